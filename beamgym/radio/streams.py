"""What the kernels of the linear precoders share: their matrices, the split of the power, and what users receive."""

import math
from typing import NamedTuple

import numpy as np

from beamgym.compute.cholesky import FULL, adjoint_product
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.lookahead import MOST_LINES
from beamgym.compute.planar import planar, squared
from beamgym.compute.simd import LANES, get, load, put
from beamgym.compute.simd_real import log1p, powers, read, repeated, write

# The rows of ``Workspace.table``, each with a number for every stream.
SCALES, COLUMN_POWER, SHARES, GAIN, SIGNAL, INTERFERENCE, RATES = range(7)


class Workspace(NamedTuple):
    """Planar matrices for one problem of L users on K beams at a time. The caller fills ``channel``."""

    channel: np.ndarray  # Hᴴ: entry (k, i) is scheduled user i's g on selected beam k
    gram: (
        np.ndarray
    )  # (L, L). In the end it holds (H W)ᴴ, with a row for each stream, before the power is split.
    lower: np.ndarray  # (L, L)
    rows: np.ndarray  # (L, K)
    precoder: np.ndarray  # W, (K, L)
    table: np.ndarray
    lookahead: np.ndarray  # The caller may fill it.


@kernel
def workspace(streams: int, beams: int) -> Workspace:
    """Room for problems of up to this size."""
    channel, precoder, rows = planar(beams, streams), planar(beams, streams), planar(streams, beams)
    gram, lower, lookahead = (
        planar(streams, streams),
        planar(streams, streams),
        np.empty(MOST_LINES + 1, np.int64),
    )
    lookahead[0] = 0
    return Workspace(channel, gram, lower, rows, precoder, np.zeros((RATES + 1, gram.shape[2])), lookahead)


@lean_kernel
def gather(work: Workspace, channel: np.ndarray, users: np.ndarray, beams: np.ndarray) -> None:
    """Fill ``work`` with the given users' entries of ``channel`` (N, M) on the given beams."""
    for i in range(len(users)):
        for k in range(len(beams)):
            put(work.channel, k, i, channel[users[i], beams[k]])


@lean_kernel
def sum_columns(
    table: np.ndarray, out: int, matrix: np.ndarray, rows: int, columns: int, lower: bool
) -> None:
    """Write the power of each column of ``matrix``, which may be ``lower`` triangular, to that row of the ``table``."""
    for column in range(0, columns, LANES):
        sums = repeated(0.0)
        for row in range(column if lower else 0, rows):
            sums = sums + powers(load(matrix, row, column))
        write(table, out, column, sums)


@lean_kernel
def send(work: Workspace, precoder: np.ndarray, streams: int, beams: int) -> None:
    """Work out ``gram`` and the ``COLUMN_POWER`` of a planar ``precoder`` W."""
    sum_columns(work.table, COLUMN_POWER, precoder, beams, streams, False)
    adjoint_product(work.gram, precoder, work.channel, streams, beams, streams, FULL, work.lookahead)


@lean_kernel
def split_power(table: np.ndarray, streams: int, power: float, by_shares: bool) -> None:
    """Work out the ``GAIN`` ζ² that gives each column of W its part of the ``SHARES``, or else one for all of W."""
    overall = 0.0
    for j in range(streams):
        overall += table[COLUMN_POWER, j]
    for j in range(streams):
        used, share = (table[COLUMN_POWER, j], table[SHARES, j]) if by_shares else (overall, 1.0)
        table[GAIN, j] = power * share / used if used > 1e-280 else 0.0


@lean_kernel
def receive(work: Workspace, streams: int) -> None:
    """Work out each user's ``SIGNAL`` and ``INTERFERENCE``, from ``gram`` and the ``GAIN``."""
    gram, table = work.gram, work.table
    for j in range(streams):
        table[SIGNAL, j] = table[GAIN, j] * squared(get(gram, j, j))
        put(gram, j, j, 0.0)
    for column in range(0, streams, LANES):
        interference = repeated(0.0)
        for j in range(streams):
            interference = interference + powers(load(gram, j, column)) * table[GAIN, j]
        write(table, INTERFERENCE, column, interference)


@lean_kernel
def shannon_rates(table: np.ndarray, streams: int) -> None:
    """Work out the ``RATES`` in bit/s/Hz, at unit noise."""
    for column in range(0, streams, LANES):
        sinrs = read(table, SIGNAL, column) / (read(table, INTERFERENCE, column) + 1.0)
        write(table, RATES, column, log1p(sinrs) / math.log(2.0))
