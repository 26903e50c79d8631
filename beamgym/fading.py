"""Block fading: user n's channel is ``g_n = G_n β_n``, with β_n from CN(0, I) anew in each block."""

import numpy as np

from beamgym.compute.draws import complex_normal
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd import prefetch, put
from beamgym.precoding import Workspace


@lean_kernel
def _draw_paths(key: np.uint64, block: int, user: int, users: int, gains: np.ndarray) -> None:
    for path in range(len(gains)):
        gains[path] = complex_normal(key, (block * users + user) * len(gains) + path)


@kernel
def faded_channel(factors: np.ndarray, key: np.uint64, block: int) -> np.ndarray:
    """Every user's channel (N, M) in one block, from factors (N, M, rank)."""
    users, antennas, rank = factors.shape
    channel = np.zeros((users, antennas), np.complex128)
    gains = np.empty(rank, np.complex128)
    for user in range(users):
        _draw_paths(key, block, user, users, gains)
        for beam in range(antennas):
            for path in range(rank):
                channel[user, beam] += factors[user, beam, path] * gains[path]
    return channel


@lean_kernel
def gather_faded(
    work: Workspace,
    factors: np.ndarray,
    key: np.uint64,
    block: int,
    users: np.ndarray,
    beams: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Fill ``work`` with just the scheduled entries of ``faded_channel``. ``gains`` (Ns, rank) is scratch."""
    _, antennas, rank = factors.shape
    for i in range(len(users)):  # A batch's factors outgrow the cache, so they are fetched during the draws.
        for k in range(len(beams)):
            prefetch(factors, (users[i] * antennas + beams[k]) * rank)
            prefetch(factors, (users[i] * antennas + beams[k] + 1) * rank - 1)
        _draw_paths(key, block, users[i], len(factors), gains[i])
    for i in range(len(users)):
        rows, own = factors[np.uint64(users[i])], gains[i]
        for k in range(len(beams)):
            row = rows[np.uint64(beams[k])]
            if rank == 3:  # The default, spelled out: a loop this short costs more than its arithmetic.
                entry = row[0] * own[0] + row[1] * own[1] + row[2] * own[2]
            else:
                entry = 0j
                for path in range(rank):
                    entry += row[path] * own[path]
            put(work.channel, k, i, entry)
