"""Small dense complex linear algebra on planar matrices (see ``simd``), for use inside kernels.

Sizes are arguments, so one allocation serves a problem that grows or shrinks. Results spill into the padding
up to the next multiple of eight; the entries asked for never depend on what the padding holds.
"""

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd import (
    LANES,
    add_inner,
    add_scaled,
    get,
    load,
    load_entries,
    put,
    scaled,
    store,
    total,
    widened,
    zeros,
)


@kernel
def planar(rows: int, columns: int) -> np.ndarray:
    """A zero matrix, padded on both axes and aligned to a cache line."""
    height = (rows + LANES - 1) // LANES * LANES
    width = (columns + LANES - 1) // LANES * LANES
    memory = np.zeros(height * 2 * width + LANES)
    start = (-(np.int64(memory.ctypes.data) // 8)) % LANES
    return memory[start : start + height * 2 * width].reshape((height, 2, width))


@kernel
def planar_like(array: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """As ``planar``, in the precision of a real ``array``."""
    height = (rows + LANES - 1) // LANES * LANES
    width = (columns + LANES - 1) // LANES * LANES
    memory = np.zeros(height * 2 * width + 2 * LANES, array.dtype)
    start = (-np.int64(memory.ctypes.data)) % 64 // memory.itemsize
    return memory[start : start + height * 2 * width].reshape((height, 2, width))


@lean_kernel
def vdot(left: np.ndarray, right: np.ndarray) -> complex:
    """``conj(left) · right`` in double precision, for two ordinary complex arrays (n,)."""
    sums = zeros()
    for start in range(0, len(left), LANES):
        sums = add_inner(sums, widened(load_entries(left, start)), widened(load_entries(right, start)))
    return total(sums)


@lean_kernel
def inner_product(left: np.ndarray, row: int, right: np.ndarray, other: int, columns: int) -> complex:
    """``conj(left[row]) · right[other]``. The padding counts, so one of the two must have zeros there."""
    sums = zeros()
    for column in range(0, columns, LANES):
        sums = add_inner(sums, widened(load(left, row, column)), widened(load(right, other, column)))
    return total(sums)


@lean_kernel
def scale_rows(out: np.ndarray, scalar: float, matrix: np.ndarray, rows: int, columns: int) -> None:
    """``out = scalar · matrix``, for a real scalar. ``out`` may be ``matrix``."""
    for row in range(rows):
        for column in range(0, columns, LANES):
            store(out, row, column, scaled(scalar, load(matrix, row, column)))


@lean_kernel
def multiply(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, rows: int, inner: int, columns: int
) -> None:
    """``out = left @ right``, with ``left`` rows × inner and ``right`` inner × columns."""
    for column in range(0, columns, LANES):
        for row in range(0, rows, 4):
            first = second = third = fourth = zeros()
            for k in range(inner):
                vector = load(right, k, column)
                first = add_scaled(first, get(left, row, k), vector)
                second = add_scaled(second, get(left, row + 1, k), vector)
                third = add_scaled(third, get(left, row + 2, k), vector)
                fourth = add_scaled(fourth, get(left, row + 3, k), vector)
            store(out, row, column, first)
            store(out, row + 1, column, second)
            store(out, row + 2, column, third)
            store(out, row + 3, column, fourth)


@lean_kernel
def _adjoint_product(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, rows: int, inner: int, columns: int, add: bool
) -> None:
    for column in range(0, columns, LANES):
        for row in range(0, rows, 4):
            first = second = third = fourth = zeros()
            if add:
                first, second = load(out, row, column), load(out, row + 1, column)
                third, fourth = load(out, row + 2, column), load(out, row + 3, column)
            for k in range(inner):
                vector = load(right, k, column)
                first = add_scaled(first, get(left, k, row).conjugate(), vector)
                second = add_scaled(second, get(left, k, row + 1).conjugate(), vector)
                third = add_scaled(third, get(left, k, row + 2).conjugate(), vector)
                fourth = add_scaled(fourth, get(left, k, row + 3).conjugate(), vector)
            store(out, row, column, first)
            store(out, row + 1, column, second)
            store(out, row + 2, column, third)
            store(out, row + 3, column, fourth)


@lean_kernel
def multiply_adjoint(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, rows: int, inner: int, columns: int
) -> None:
    """``out = leftᴴ @ right``, with ``left`` inner × rows and ``right`` inner × columns."""
    _adjoint_product(out, left, right, rows, inner, columns, False)


@lean_kernel
def add_adjoint_product(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, rows: int, inner: int, columns: int
) -> None:
    """``out += leftᴴ @ right``, with the sizes of ``multiply_adjoint``."""
    _adjoint_product(out, left, right, rows, inner, columns, True)


@lean_kernel
def invert_shifted(matrix: np.ndarray, size: int, shift: float, scratch: np.ndarray) -> None:
    """Replace a positive semidefinite ``matrix`` by ``(matrix + shift I)⁻¹``, by Gauss-Jordan elimination.

    ``scratch`` comes from ``planar``, which pads it to the two rows of ``size`` entries that are needed.
    """
    for row in range(size):
        put(matrix, row, row, get(matrix, row, row).real + shift)
    # Pivots go two at a time, which halves the stores. A last odd one is paired with a dummy.
    for first in range(0, size, 2):
        paired = first + 1 < size
        second = first + paired
        # No pivot is under the shift, except through rounding.
        reciprocal = 1.0 / max(get(matrix, first, first).real, shift)
        above = get(matrix, first, second) * reciprocal if paired else 0j
        below = -get(matrix, second, first) if paired else 0j
        next_reciprocal = (
            1.0 / max((get(matrix, second, second) + below * above).real, shift) if paired else 0.0
        )
        for row in range(size):
            factor = -get(matrix, row, first)
            put(scratch, 0, row, factor)
            put(scratch, 1, row, -get(matrix, row, second) - factor * above)
            put(matrix, row, first, 0.0)
            put(matrix, row, second, 0.0)
        put(matrix, second, second, 1.0)
        put(matrix, first, first, 1.0)
        for column in range(0, size, LANES):
            upper = scaled(reciprocal, load(matrix, first, column))
            lower = scaled(next_reciprocal, add_scaled(load(matrix, second, column), below, upper))
            for row in range(size):
                vector = add_scaled(load(matrix, row, column), get(scratch, 0, row), upper)
                store(matrix, row, column, add_scaled(vector, get(scratch, 1, row), lower))
            store(matrix, second, column, lower)
            store(matrix, first, column, add_scaled(upper, -above, lower))


@kernel
def squared(value: complex) -> float:
    """``|value|²``."""
    return value.real * value.real + value.imag * value.imag
