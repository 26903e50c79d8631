"""Small dense float32 linear algebra, for use inside kernels.

A *table* is a C-ordered float32 matrix from ``table``, padded on both axes. As in ``planar``, sizes are arguments, and
results spill into the padding.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, read, repeated_single, write
from beamgym.compute.tiles import HALF_VECTOR, TILE_ROWS, narrow_tile, wide_tile

ROW_BLOCK = 8
NO_FLOOR: Any = np.float32(-np.inf)


@lean_kernel
def padded(count: int, block: int) -> int:
    """The first multiple of ``block`` that is at least ``count``."""
    return (count + block - 1) // block * block


@kernel
def table(rows: int, columns: int) -> np.ndarray:
    """A table of zeros, aligned to a cache line."""
    height, width = padded(rows, ROW_BLOCK), padded(columns, SINGLES)
    memory = np.zeros(height * width + SINGLES, np.float32)
    start = (-(np.int64(memory.ctypes.data) // 4)) % SINGLES
    return memory[start : start + height * width].reshape((height, width))


@intrinsic
def clear(typing: Any, array: Any) -> Any:
    """``clear(array)`` zeroes a C-ordered array. ``fill`` would compile a function for each kind of array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        header = context.make_array(array)(context, builder, arguments[0])
        cgutils.memset(builder, header.data, builder.mul(header.itemsize, header.nitems), 0)

    return (types.void(array), build) if array.layout == "C" else None


@lean_kernel
def finish_product(
    out: np.ndarray,
    begun: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    rows: int,
    start: int,
    inner: int,
    columns: int,
    floor: Any,
) -> None:
    """The ``product`` from entry ``start`` of the inner axis on. Unless that is 0, the sums so far are in ``begun``."""
    column = 0
    while column < columns:
        # Wide tiles leave no remainder that is too short for a narrow one, so no tile ends past the padding.
        blocks = (columns - column + HALF_VECTOR - 1) // HALF_VECTOR
        is_wide = blocks == 3 or blocks > 4
        for row in range(0, rows, TILE_ROWS):
            if is_wide:
                wide_tile(out, begun, left, right, row, start, inner, column, floor)
            else:
                narrow_tile(out, begun, left, right, row, start, inner, column, floor)
        column += SINGLES + HALF_VECTOR * is_wide


@lean_kernel
def product(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, rows: int, inner: int, columns: int, floor: Any
) -> None:
    """``out = max(left @ right, floor)``, with ``left`` rows × inner and ``right`` inner × columns."""
    finish_product(out, out, left, right, rows, 0, inner, columns, floor)


@lean_kernel
def invert_plus_identity(matrix: np.ndarray, size: int) -> None:
    """Replace a positive semidefinite ``matrix`` by ``(matrix + I)⁻¹``, by Gauss-Jordan elimination."""
    one = np.float32(1.0)
    for row in range(size):
        matrix[row, row] += one
    last = len(matrix) - 1  # The table needs one extra row, which holds the elimination factors.
    for pivot in range(size):
        reciprocal = one / max(matrix[pivot, pivot], one)  # No pivot is under 1, except through rounding.
        for row in range(size):
            matrix[last, row], matrix[row, pivot] = matrix[row, pivot], 0.0
        matrix[pivot, pivot] = one
        for column in range(0, size, SINGLES):
            scaled = read(matrix, pivot, column) * reciprocal
            for row in range(size):
                write(matrix, row, column, read(matrix, row, column) - matrix[last, row] * scaled)
            write(matrix, pivot, column, scaled)


@lean_kernel
def fill_row(out: np.ndarray, row: int, value: float, columns: int) -> None:
    """``out[row, :columns] = value``."""
    for column in range(0, columns, SINGLES):
        write(out, row, column, repeated_single(value))


@lean_kernel
def copy_row(
    out: np.ndarray, row: int, source: np.ndarray, source_row: int, scale: Any, columns: int
) -> None:
    """``out[row, :columns] = scale · source[source_row, :columns]``."""
    for column in range(0, columns, SINGLES):
        write(out, row, column, read(source, source_row, column) * scale)


@lean_kernel
def gather_row(out: np.ndarray, row: int, source: np.ndarray, source_row: int, places: np.ndarray) -> None:
    """``out[row, :len(places)] = source[source_row, places]``, for places that are not negative."""
    target, values = out[row], source[source_row]
    for column in range(len(places)):
        target[column] = values[np.uint64(places[column])]
