"""The decorator that every compiled kernel uses."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba import types
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import CPUDispatcher

from beamgym.compute.kernel_cache import KernelCache, cache_key
from beamgym.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

# The versions on which the tests have passed with the shortcuts. Any other compiles the same kernels, more slowly.
SHORTCUT_VERSIONS = ((0, 68),)
if numba.version_info.short in SHORTCUT_VERSIONS:
    from beamgym.compute.compiler import KernelCompiler, has_records, shortcuts
else:
    KernelCompiler, shortcuts = Compiler, nullcontext  # type: ignore[misc, assignment]

    def has_records(kinds: Any) -> bool:
        return False


def kernel(function: Function) -> Function:
    """Compile ``function`` on first use, release the GIL while it runs, and cache it on disk.

    It is compiled again only when its code changes, or that of a kernel, constant or named tuple that it uses.
    """
    return _compiled(function, allocates=True)


def lean_kernel(function: Function) -> Function:
    """A ``kernel`` that allocates and returns no array, and so can skip Numba's reference counting.

    The counts are atomic operations on every array passed in, which outweigh the work of a short function.
    """
    return _compiled(function, allocates=False)


def _compiled(function: Function, allocates: bool) -> Function:
    if numba.config.DISABLE_JIT:
        return cast(Function, wraps(function)(lambda *_, **__: _refuse_to_interpret()))
    options = {"nopython": True, "nogil": True, "error_model": "numpy"}
    options |= _if_known(_nrt=allocates, no_cfunc_wrapper=True)
    return cast(Function, _Kernel(function, {}, options))


def _if_known(**options: bool) -> dict[str, bool]:
    """Undocumented options of Numba's, which only save time. One that a version lacks is left out."""
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def _refuse_to_interpret() -> NoReturn:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but beamgym's kernels use vector instructions that Python cannot run. "
        "Unset it. To step through a Numba function of your own, call its py_func; to find a bad index, set "
        "NUMBA_BOUNDSCHECK=1."
    )


def _general(kind: Any) -> Any:
    return kind.literal_type if isinstance(kind, types.IntegerLiteral | types.BooleanLiteral) else kind


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Pause the garbage collector, which would scan the compiler's millions of small objects over and over."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Cached(CPUDispatcher):
    """A Numba function that is kept in a ``KernelCache``."""

    def __init__(self, function: Any, local_types: dict[str, Any], options: dict[str, Any]) -> None:
        super().__init__(function, local_types, options, KernelCompiler)
        self._cache = KernelCache(function)

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock:
            if not isinstance(signature, tuple) or signature in self.overloads:
                return super().compile(signature)
            # How a kernel takes its arguments is part of the key, since its callers are compiled apart from it.
            key = cache_key(self, (*signature, "by address") if has_records(signature) else signature)
            # The linker treats equally named symbols as one function, even if they come from different caches.
            name, self.py_func.__qualname__ = self.py_func.__qualname__, f"{self.__name__}_{key}"
            try:
                with (
                    self._cache.entry(signature, key),
                    _no_garbage_collection(),
                    shortcuts(self.targetctx.codegen()),
                ):
                    return super().compile(signature)
            finally:
                self.py_func.__qualname__ = name

    def get_call_template(self, arguments: Any, keywords: dict[str, Any]) -> Any:
        """Give constants their general type. Numba would otherwise compile the kernel again for each constant."""
        general = {name: _general(kind) for name, kind in keywords.items()}
        return super().get_call_template(tuple(map(_general, arguments)), general)


class _Kernel(_Cached):
    """A kernel with a second copy for other kernels to call, which is compiled without the costly Python wrapper."""

    def __init__(self, function: Any, local_types: dict[str, Any], options: dict[str, Any]) -> None:
        self._inner = _Cached(function, local_types, options | _if_known(no_cpython_wrapper=True))
        super().__init__(function, local_types, options)

    @property
    def _numba_type_(self) -> Any:
        return self._inner._numba_type_
