"""Small dense float32 linear algebra, for use inside kernels.

A *table* is a C-ordered float32 matrix from ``table``, padded on both axes. As in ``planar``, sizes are arguments, and
results spill into the padding.
"""

from typing import Any

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, larger, read, repeated_single, write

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


@lean_kernel
def product(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, rows: int, inner: int, columns: int, floor: Any
) -> None:
    """``out = max(left @ right, floor)``, with ``left`` rows × inner and ``right`` inner × columns."""
    for column in range(0, columns, SINGLES):
        for row in range(0, rows, ROW_BLOCK):
            block = left[row:]
            a = b = c = d = e = f = g = h = repeated_single(0.0)
            for k in range(inner):
                vector, at = read(right, k, column), np.uint64(k)
                a, b = a + block[0, at] * vector, b + block[1, at] * vector
                c, d = c + block[2, at] * vector, d + block[3, at] * vector
                e, f = e + block[4, at] * vector, f + block[5, at] * vector
                g, h = g + block[6, at] * vector, h + block[7, at] * vector
            for offset, sums in enumerate((a, b, c, d, e, f, g, h)):
                write(out, row + offset, column, larger(sums, floor))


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
