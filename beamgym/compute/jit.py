"""The decorator that every compiled kernel uses."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_SIMD_SOURCE = str(Path(__file__).with_name("simd.py"))
_sources_by_module: dict[str, set[str]] = {}


@cache
def _checksum(source: str) -> int:
    return zlib.crc32(Path(source).read_bytes())


def _fingerprint(function: Callable[..., Any]) -> str:
    """A digest of the function's file and of every file whose kernels its module can reach."""
    sources = {function.__code__.co_filename, _SIMD_SOURCE}
    for value in function.__globals__.values():
        if isinstance(value, numba.core.dispatcher.Dispatcher):
            sources |= _sources_by_module.get(value.py_func.__module__, set())
    _sources_by_module[function.__module__] = sources
    return f"{sum(map(_checksum, sources)) % 2**32:08x}"


def kernel(function: Function) -> Function:
    """Compile ``function`` on first use, release the GIL while it runs, and cache it on disk.

    Numba notices a change to a kernel's own file but not to a file it calls into. Its cache is named after
    the function, so a digest of those files goes into the name. Import kernels by name, not by module.
    """
    return _compiled(function, allocates=True)


def lean_kernel(function: Function) -> Function:
    """A ``kernel`` that allocates and returns no array, and so can skip Numba's reference counting.

    The counts are atomic operations on every array passed in, which outweigh the work of a short function.
    """
    return _compiled(function, allocates=False)


def _compiled(function: Function, allocates: bool) -> Function:
    function.__qualname__ += f"_{_fingerprint(function)}"
    options = {"nogil": True, "error_model": "numpy", "_nrt": allocates}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return cast(Function, numba.njit(**options)(function))
