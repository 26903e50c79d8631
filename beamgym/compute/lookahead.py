"""Fetching from memory what the next problem needs, a little at a time, while a kernel computes on this one.

A processor drops the requests that it has no room for, so asking for hundreds of cache lines at once fetches few of
them. A *lookahead* is an int64 array: the number of addresses that wait, and then those addresses.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from beamgym.compute.jit import lean_kernel
from beamgym.compute.simd import _INDEX

LINE_BYTES = 64
_LINES_AT_ONCE = 4  # about what memory delivers in 25 ns
MOST_LINES = 2048  # More would push the present problem out of the cache.


@intrinsic
def _prefetch_at(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(arguments[0], cgutils.voidptr_t), *map(_INDEX, (0, 2, 1))])

    return types.void(types.int64), build


@lean_kernel
def fetch_some(lookahead: np.ndarray) -> None:
    """Start to fetch the last few of the lines that wait. A wrong address does no harm."""
    if lookahead[0] >= _LINES_AT_ONCE:
        lookahead[0] -= _LINES_AT_ONCE
        first = np.uint64(lookahead[0] + 1)
        for line in range(_LINES_AT_ONCE):
            _prefetch_at(lookahead[first + np.uint64(line)])
