"""Products and triangular factors of small planar matrices, in blocks of 4 × 4 that stay in registers.

Blocks that a triangle or a symmetry makes needless are skipped. As in ``planar``, sizes are arguments, and the entries
asked for never depend on what the padding holds. A *factor* is the upper triangular U of ``Uᴴ U``. Only its entries
above the diagonal count, and ``scales`` holds the reciprocals of those on it. Each function also works
through a part of a ``lookahead``.
"""

import math

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.compute.lookahead import fetch_some
from beamgym.compute.simd import LANES, add_scaled, get, load, put, scaled, store, zeros
from beamgym.compute.simd_quad import QUAD, load_quad, minus, store_quad, zero_quad

# What ``adjoint_product`` may assume: nothing, that only the upper triangle is wanted, or that both matrices are lower
# triangular.
FULL, UPPER_WANTED, BOTH_LOWER = range(3)


@lean_kernel
def _block(
    left: np.ndarray, row: int, right: np.ndarray, column: int, start: int, stop: int, lookahead: np.ndarray
) -> tuple:
    """Four rows of the block of ``left[start:stop]ᴴ @ right[start:stop]`` that begins at (row, column)."""
    fetch_some(lookahead)
    first = second = third = fourth = zero_quad()
    for k in range(start, stop):
        vector = load_quad(right, k, column)
        first = add_scaled(first, get(left, k, row).conjugate(), vector)
        second = add_scaled(second, get(left, k, row + 1).conjugate(), vector)
        third = add_scaled(third, get(left, k, row + 2).conjugate(), vector)
        fourth = add_scaled(fourth, get(left, k, row + 3).conjugate(), vector)
    return first, second, third, fourth


@lean_kernel
def adjoint_product(
    out: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    rows: int,
    inner: int,
    columns: int,
    form: int,
    lookahead: np.ndarray,
) -> None:
    """``out = leftᴴ @ right``, with ``left`` inner × rows and ``right`` inner × columns."""
    for row in range(0, rows, QUAD):
        for column in range(row if form == UPPER_WANTED else 0, columns, QUAD):
            start = max(row, column) if form == BOTH_LOWER else 0
            first, second, third, fourth = _block(left, row, right, column, start, inner, lookahead)
            store_quad(out, row, column, first)
            store_quad(out, row + 1, column, second)
            store_quad(out, row + 2, column, third)
            store_quad(out, row + 3, column, fourth)


@lean_kernel
def _substitute(
    factor: np.ndarray,
    scales: np.ndarray,
    matrix: np.ndarray,
    row: int,
    begin: int,
    end: int,
    lower: bool,
    lookahead: np.ndarray,
) -> None:
    """The step of ``matrix ← U⁻ᴴ matrix`` for four rows and some columns, once the rows above are done."""
    for column in range(begin, end, QUAD):
        first, second, third, fourth = _block(
            factor, row, matrix, column, column if lower else 0, row, lookahead
        )
        first = scaled(scales[row], minus(load_quad(matrix, row, column), first))
        second = add_scaled(second, get(factor, row, row + 1).conjugate(), first)
        third = add_scaled(third, get(factor, row, row + 2).conjugate(), first)
        fourth = add_scaled(fourth, get(factor, row, row + 3).conjugate(), first)
        second = scaled(scales[row + 1], minus(load_quad(matrix, row + 1, column), second))
        third = add_scaled(third, get(factor, row + 1, row + 2).conjugate(), second)
        fourth = add_scaled(fourth, get(factor, row + 1, row + 3).conjugate(), second)
        third = scaled(scales[row + 2], minus(load_quad(matrix, row + 2, column), third))
        fourth = add_scaled(fourth, get(factor, row + 2, row + 3).conjugate(), third)
        fourth = scaled(scales[row + 3], minus(load_quad(matrix, row + 3, column), fourth))
        store_quad(matrix, row, column, first)
        store_quad(matrix, row + 1, column, second)
        store_quad(matrix, row + 2, column, third)
        store_quad(matrix, row + 3, column, fourth)


@lean_kernel
def factorise(matrix: np.ndarray, scales: np.ndarray, size: int, shift: float, lookahead: np.ndarray) -> None:
    """Replace the upper triangle of a positive semidefinite ``matrix`` by the factor of ``matrix + shift I``."""
    for row in range(0, size, QUAD):
        sums = _block(matrix, row, matrix, row, 0, row, lookahead)
        for i in range(QUAD):
            store_quad(matrix, row + i, row, minus(load_quad(matrix, row + i, row), sums[i]))
        for p in range(row, row + QUAD):
            pivot = (
                max(get(matrix, p, p).real, 0.0) + shift
            )  # None is under the shift, except through rounding.
            fetch_some(lookahead)
            vector, reciprocal = load_quad(matrix, p, row), 1.0 / pivot
            for i in range(p + 1, row + QUAD):
                factor = get(matrix, p, i)
                factor = complex(-reciprocal * factor.real, reciprocal * factor.imag)
                store_quad(matrix, i, row, add_scaled(load_quad(matrix, i, row), factor, vector))
            scales[p] = math.sqrt(pivot) * reciprocal
            store_quad(matrix, p, row, scaled(scales[p], vector))
        _substitute(matrix, scales, matrix, row, row + QUAD, size, False, lookahead)


@lean_kernel
def solve(
    factor: np.ndarray, scales: np.ndarray, matrix: np.ndarray, size: int, columns: int, lookahead: np.ndarray
) -> None:
    """Replace ``matrix`` by ``(Uᴴ U)⁻¹ matrix``."""
    for row in range(0, size, QUAD):
        _substitute(factor, scales, matrix, row, 0, columns, False, lookahead)
    for row in range(size - 1, -1, -1):
        for column in range(0, columns, LANES):
            sums = zeros()
            for k in range(size - 1, row, -1):  # The newest row comes last, so the sum can begin without it.
                sums = add_scaled(sums, get(factor, row, k), load(matrix, k, column))
            store(matrix, row, column, scaled(scales[row], minus(load(matrix, row, column), sums)))


@lean_kernel
def invert_adjoint(
    factor: np.ndarray, scales: np.ndarray, lower: np.ndarray, size: int, lookahead: np.ndarray
) -> None:
    """Write the triangular ``U⁻ᴴ`` to ``lower``, so that ``(Uᴴ U)⁻¹`` is ``lowerᴴ @ lower``."""
    for column in range(0, size, LANES):
        for row in range(column, size):
            store(lower, row, column, zeros())
    for row in range(size):
        put(lower, row, row, 1.0)
    for row in range(0, size, QUAD):
        _substitute(factor, scales, lower, row, 0, row + QUAD, True, lookahead)


@lean_kernel
def orthogonalise(
    matrix: np.ndarray, factor: np.ndarray, scales: np.ndarray, rows: int, size: int, lookahead: np.ndarray
) -> None:
    """Write the factor of ``matrixᴴ @ matrix``, by modified Gram-Schmidt, which overwrites ``matrix``.

    Unlike ``factorise``, this does not square the condition number. Dependent columns give huge or infinite ``scales``.
    """
    for p in range(size):
        first = p // LANES * LANES
        for column in range(first, size, LANES):
            fetch_some(lookahead)
            even = odd = zeros()  # Two sums hide each other's latency.
            for k in range(1, rows, 2):
                even = add_scaled(even, get(matrix, k - 1, p).conjugate(), load(matrix, k - 1, column))
                odd = add_scaled(odd, get(matrix, k, p).conjugate(), load(matrix, k, column))
            if rows % 2:
                even = add_scaled(even, get(matrix, rows - 1, p).conjugate(), load(matrix, rows - 1, column))
            store(factor, p, column, add_scaled(even, 1.0, odd))
        reciprocal = 1.0 / get(factor, p, p).real
        scales[p] = math.sqrt(reciprocal)
        # The vector that holds column p goes last, since the others need that column as it is.
        for column in range((size - 1) // LANES * LANES, first - 1, -LANES):
            fetch_some(lookahead)
            products = load(factor, p, column)
            store(factor, p, column, scaled(scales[p], products))
            products = scaled(-reciprocal, products)
            for k in range(rows if column + LANES > p + 1 else 0):
                store(matrix, k, column, add_scaled(load(matrix, k, column), get(matrix, k, p), products))
