"""Numba's passes over a kernel, without the work whose outcome is known."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import types
from numba.core import errors, ir
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.targetconfig import ConfigStack
from numba.core.typed_passes import NativeLowering, NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

from beamgym.compute.compiler.direct import direct_call, direct_implementation
from beamgym.compute.compiler.lowering import KernelContext, KernelLower

_PLAIN = (types.Number, types.Boolean, types.Array, types.SliceType)
_calls: dict[tuple[Any, ...], tuple[Any, Any]] = {}


@contextmanager
def remembering_calls() -> Iterator[None]:
    """In this block, type each operator and library function once for the same plain types of arguments.

    Numba tries every candidate again at each use, in each round of its inference, and once more in lowering.
    """
    if "get_call_type" in vars(types.Function):  # This kernel is compiled for another.
        yield
        return
    types.Function.get_call_type = _remembered_call
    try:
        yield
    finally:
        del types.Function.get_call_type


@contextmanager
def plain_errors() -> Iterator[None]:
    """In this block, leave Numba's errors uncoloured. It makes one for each candidate that does not fit a call."""
    colours = vars(errors.termcolor())
    is_outermost = "_markup" not in colours
    colours["_markup"] = lambda message, *_, **__: message
    try:
        yield
    finally:
        if is_outermost:
            del colours["_markup"]


def _remembered_call(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    resolve, flags = super(types.Function, function).get_call_type, ConfigStack.top_or_none()
    if not keywords and (direct := direct_call(function.typing_key, context, arguments)):
        signature, function._impl_keys[direct[0].args] = direct
        return signature
    if keywords or flags is None or not all(map(_is_plain, arguments)):
        return resolve(context, arguments, keywords)
    key = (
        function,
        context,
        tuple(arguments),
        repr(flags._values),
    )  # An implementation inherits the caller's flags.
    if key not in _calls:
        signature = resolve(context, arguments, keywords)
        own = direct_implementation(function.typing_key, signature)
        _calls[key] = signature, own or function.get_impl_key(signature)
    signature, implementation = _calls[key]
    function._impl_keys[signature.args] = implementation  # Resolving a call leaves this for the lowering.
    return signature


def _is_plain(kind: Any) -> bool:
    return all(map(_is_plain, kind)) if isinstance(kind, types.BaseTuple) else isinstance(kind, _PLAIN)


def _expressions(state: Any) -> Iterator[tuple[str, str]]:
    """The kind of each expression in a function, and the variable that it sets."""
    for block in state.func_ir.blocks.values():
        for each in block.find_insts(ir.Assign):
            if isinstance(each.value, ir.Expr):
                yield each.value.op, each.target.name


@register_pass(mutates_CFG=True, analysis_only=False)
class _Closures(InlineClosureLikes):
    """Runs only on a function that has closures or comprehensions."""

    _name = "beamgym_closures"

    def run_pass(self, state: Any) -> bool:
        needed = any(kind in ("make_function", "build_list") for kind, _ in _expressions(state))
        return needed and super().run_pass(state)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Rewrites(NopythonRewrites):
    """Runs only on a function that has arithmetic on whole arrays, lists or text."""

    _name = "beamgym_rewrites"

    def run_pass(self, state: Any) -> bool:
        kinds = state.typemap
        results = (kinds.get(name) for kind, name in _expressions(state) if kind in ("unary", "binop"))
        needed = any(isinstance(each, types.Array) for each in results) or any(
            isinstance(each, types.List | types.StringLiteral)
            or isinstance(getattr(each, "typing_key", None), np.ufunc)
            for each in kinds.values()
        )
        return needed and super().run_pass(state)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "beamgym_lowering"
    lowering_class = KernelLower


_OWN_PASSES = {InlineClosureLikes: _Closures, NopythonRewrites: _Rewrites, NativeLowering: _Lowering}


class KernelCompiler(Compiler):
    """Numba's compiler, with these passes in place of its own."""

    def define_pipelines(self) -> list[Any]:
        """The one pipeline of a function without Python objects."""
        self.state.targetctx.__class__ = KernelContext  # It is this compilation's own copy.
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [(_OWN_PASSES.get(step, step), text) for step, text in pipeline.passes]
        pipeline.finalize()
        return [pipeline]
