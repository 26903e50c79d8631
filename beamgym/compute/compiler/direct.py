"""Write a few common operations straight into a kernel.

Numba defines them in Python, and compiles a function of their own for each combination of types. Here each gives the
same result through the same instructions.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core.typing.npydecl import parse_dtype, parse_shape
from numba.cpython.builtins import max_vararg, min_vararg
from numba.extending import lower_builtin
from numba.np import arrayobj

_EXTREMES = {max: max_vararg, min: min_vararg}


def direct_call(function: Any, context: Any, arguments: Any) -> tuple[Any, Callable[..., Any]] | None:
    """The signature and the implementation of a call of a Python ``function``, if it is one of these."""
    kinds = tuple(map(types.unliteral, arguments))
    if function in _EXTREMES and len(kinds) > 1:
        if all(isinstance(kind, types.Integer | types.Float) for kind in kinds):
            signature = _EXTREMES[function]._defn(context, types.Tuple(kinds))[0]
            return signature.return_type(*kinds), _larger if function is max else _smaller
    elif function in (np.empty, np.zeros) and len(kinds) in (1, 2):
        axes, dtype = parse_shape(kinds[0]), parse_dtype(kinds[1]) if kinds[1:] else types.float64
        if axes and isinstance(dtype, types.Number | types.Boolean):
            return types.Array(dtype, axes, "C")(*kinds), _empty if function is np.empty else _zeros
    return None


def direct_implementation(function: Any, signature: Any) -> Callable[..., Any] | None:
    """The same for a call that Numba has given a ``signature``. Python 3.14's complex product also mends infinities."""
    is_complex = all(isinstance(kind, types.Complex) for kind in signature.args)
    is_plain_product = function in (operator.mul, operator.imul) and sys.version_info < (3, 14)
    return _complex_product if is_complex and is_plain_product else None


def _implementation(build: Callable[..., Any]) -> Callable[..., Any]:
    """Enter ``build`` in Numba's tables, under its own name."""
    return lower_builtin(build, types.VarArg(types.Any))(build)


def _extreme(intrinsic: Any, context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    signature, build = intrinsic._defn(context.typing_context, types.Tuple(kinds))
    return build(context, builder, signature, [context.make_tuple(builder, signature.args[0], values)])


@_implementation
def _larger(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _extreme(max_vararg, context, builder, signature.args, values)


@_implementation
def _smaller(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _extreme(min_vararg, context, builder, signature.args, values)


@_implementation
def _empty(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, shape = arrayobj._parse_empty_args(context, builder, signature, values)
    return arrayobj._empty_nd_impl(context, builder, kind, shape)._getvalue()


@_implementation
def _zeros(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = _empty(context, builder, signature, values)
    filling, fill = arrayobj._zero_fill_array_method._defn(context.typing_context, signature.return_type)
    fill(context, builder, filling, [array])
    return array


@_implementation
def _complex_product(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (a, b), (c, d) = ([builder.extract_value(value, part) for part in (0, 1)] for value in values)
    real = builder.fsub(builder.fmul(a, c), builder.fmul(b, d))
    imag = builder.fadd(builder.fmul(a, d), builder.fmul(b, c))
    return builder.insert_value(builder.insert_value(values[0], real, 0), imag, 1)
