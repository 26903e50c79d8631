"""Eigenvectors of many small Hermitian matrices, by Jacobi's rotations on eight matrices at a time.

LAPACK takes them one by one, and at this size most of its time is overhead.
"""

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import planar, squared
from beamgym.compute.simd import LANES, add_inner, get, load, put, store, zeros
from beamgym.compute.simd_real import (
    conjugated,
    lane_sum,
    powers,
    real_parts,
    repeated,
    root,
    times,
    with_sign,
)

_MOST_SWEEPS = 30  # They converge quadratically, in about five.
# Entries of 10⁻⁹ off the diagonal of a matrix with unit trace are down to rounding once the sweep has ended.
_LAST_SWEEP = 1e-18


@lean_kernel
def _rotate(work: np.ndarray, size: int, p: int, q: int) -> float:
    """Make the entries (p, q) zero, and return the sum of their former powers.

    ``work`` has entry (i, j) of the matrices in row ``i · size + j``, and below them the products of the rotations.
    """
    first, second, entry = (
        load(work, p * size + p, 0),
        load(work, q * size + q, 0),
        load(work, p * size + q, 0),
    )
    half = 0.5 * (real_parts(second) - real_parts(first))
    tangent = times(1.0 / (half + with_sign(root(half * half + powers(entry) + 1e-200), half)), entry)
    cosine = 1.0 / root(1.0 + powers(tangent))
    sine, minus_sine = times(cosine, tangent), times(0.0 - cosine, tangent)
    for i in range(2 * size):
        left, right = load(work, i * size + p, 0), load(work, i * size + q, 0)
        left, right = (
            add_inner(times(cosine, left), minus_sine, right),
            add_inner(times(cosine, right), conjugated(sine), left),
        )
        if i != p and i != q:
            store(work, i * size + p, 0, left)
            store(work, i * size + q, 0, right)
            if i < size:
                store(work, p * size + i, 0, conjugated(left))
                store(work, q * size + i, 0, conjugated(right))
    store(work, p * size + p, 0, add_inner(first, times(repeated(-1.0), tangent), entry))
    store(work, q * size + q, 0, add_inner(second, tangent, entry))
    store(work, p * size + q, 0, zeros())
    store(work, q * size + p, 0, zeros())
    return lane_sum(powers(entry))


@lean_kernel
def _take_strongest(work: np.ndarray, lane: int, vectors: np.ndarray) -> None:
    size = vectors.shape[1]
    for vector in vectors:
        best = 0
        for j in range(1, size):
            if get(work, j * size + j, lane).real > get(work, best * size + best, lane).real:
                best = j
        put(work, best * size + best, lane, -1.0)
        first = get(work, size * size + best, lane)
        turn = first.conjugate() * (1.0 / np.sqrt(squared(first))) if squared(first) > 1e-280 else 1.0 + 0j
        for i in range(size):
            vector[i] = get(work, (size + i) * size + best, lane) * turn


@kernel
def strongest_eigenvectors(matrices: np.ndarray, vectors: np.ndarray) -> None:
    """Fill ``vectors`` (sets, count, L, n) for positive semidefinite ``matrices`` (sets, count, n, n).

    The strongest comes first, and each has a first entry that is real and not negative. What one set gets does not
    depend on the others, even in its rounding.
    """
    sets, count, size, _ = matrices.shape
    work = planar(2 * size * size, LANES)
    for index in range(sets):
        for start in range(0, count, LANES):
            work.fill(0.0)
            for lane in range(min(LANES, count - start)):
                matrix, trace = matrices[index, start + lane], 1e-300
                for i in range(size):
                    trace += matrix[i, i].real
                for i in range(size):
                    put(work, (size + i) * size + i, lane, 1.0)
                    for j in range(size):
                        put(work, i * size + j, lane, matrix[i, j] * (1.0 / trace))
            for _ in range(_MOST_SWEEPS):
                removed = 0.0
                for p in range(size):
                    for q in range(p + 1, size):
                        removed += _rotate(work, size, p, q)
                if removed < _LAST_SWEEP:
                    break
            for lane in range(min(LANES, count - start)):
                _take_strongest(work, lane, vectors[index, start + lane])
