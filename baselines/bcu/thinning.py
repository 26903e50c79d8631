"""Factors of a lower rank for the beams in a relaxation, so that its cost does not follow the channel's rank."""

import math

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import planar, squared
from beamgym.compute.simd import LANES, add_scaled, get, load, put, store, zeros
from beamgym.policies.view import read_only

_EXHAUSTED = 1e-12  # A remainder under this share of the user's strongest beam is rounding error.


def thinned(factors: np.ndarray, beams: np.ndarray, max_rank: int | None = None) -> np.ndarray:
    """Factors (N, M, rank) for the covariances on ``beams``, of a rank up to their number and ``max_rank``.

    Only ``max_rank`` can change those covariances. It keeps the first columns of each one's pivoted Cholesky
    factor, and scales the rows back up: every beam keeps its power, and the beams' correlations are approximate.
    """
    if max_rank is not None and max_rank < min(factors.shape[2], len(beams)):
        return read_only(_cut(factors, beams, max_rank))
    if factors.shape[2] <= len(beams):
        return factors
    thin = np.zeros((*factors.shape[:2], len(beams)), np.complex128)
    thin[:, beams] = np.asarray(np.linalg.qr(factors[:, beams].mT, mode="r")).mT
    return read_only(thin)


@lean_kernel
def _gather(rows: np.ndarray, power: np.ndarray, factor: np.ndarray, beams: np.ndarray) -> None:
    """Write one user's factor on ``beams`` with a row for each path, and its power on each beam."""
    for k in range(len(beams)):
        sum_of_paths = 0.0
        for path in range(factor.shape[1]):
            entry = factor[np.uint64(beams[k]), path]
            put(rows, path, k, entry)
            sum_of_paths += squared(entry)
        power[k] = sum_of_paths


@lean_kernel
def _append_column(rows: np.ndarray, paths: int, end: int, pivot: int, remainder: np.ndarray) -> None:
    """Write Cholesky's next column to row ``end``. Rows before ``paths`` hold G, and the rest its earlier columns."""
    scale = 1.0 / math.sqrt(remainder[pivot])
    for column in range(0, len(remainder), LANES):
        store(rows, end, column, zeros())
    for row in range(end):
        weight = get(rows, row, pivot).conjugate() * (scale if row < paths else -scale)
        for column in range(0, len(remainder), LANES):
            store(rows, end, column, add_scaled(load(rows, end, column), weight, load(rows, row, column)))
    for k in range(len(remainder)):
        remainder[k] -= squared(get(rows, end, k))


@lean_kernel
def _factorise(rows: np.ndarray, paths: int, rank: int, remainder: np.ndarray) -> int:
    """Append up to ``rank`` columns, pivoting on the beam with the most power left. Returns how many."""
    floor = 0.0
    for step in range(rank):
        pivot = 0
        for k in range(len(remainder)):
            pivot = k if remainder[k] > remainder[pivot] else pivot
        if not remainder[pivot] > floor:
            return step
        floor = max(floor, _EXHAUSTED * remainder[pivot])
        _append_column(rows, paths, paths + step, pivot, remainder)
    return rank


@lean_kernel
def _restore_power(row: np.ndarray, power: float, fallback: int) -> None:
    """Scale one beam's entries of a factor to this power. If they have none, entry ``fallback`` takes it all."""
    kept = 0.0
    for entry in row:
        kept += squared(entry)
    if kept <= _EXHAUSTED * power:
        row[fallback] = math.sqrt(power)
        return
    scale = math.sqrt(power / kept)
    for column in range(len(row)):
        row[column] *= scale


@kernel
def _cut(factors: np.ndarray, beams: np.ndarray, rank: int) -> np.ndarray:
    users, antennas, paths = factors.shape
    thin, rows = np.zeros((users, antennas, rank), np.complex128), planar(paths + rank, len(beams))
    power, remainder = np.zeros(len(beams)), np.zeros(len(beams))
    for n in range(users):
        _gather(rows, power, factors[n], beams)
        for k in range(len(beams)):
            remainder[k] = power[k]
        found = _factorise(rows, paths, rank, remainder)
        for k in range(len(beams)):
            for column in range(found):
                thin[n, beams[k], column] = get(rows, paths + column, k)
            _restore_power(thin[n, beams[k]], power[k], k % rank)
    return thin
