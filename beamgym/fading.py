"""Block fading: user n's channel is ``g_n = G_n β_n``, with β_n from CN(0, I) anew in each block."""

import numpy as np

from beamgym.compute.draws import complex_normal
from beamgym.compute.jit import kernel
from beamgym.compute.simd import put
from beamgym.precoding import Workspace


@kernel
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


@kernel
def gather_faded(
    work: Workspace,
    factors: np.ndarray,
    key: np.uint64,
    block: int,
    users: np.ndarray,
    beams: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Fill ``work`` with just the scheduled entries of ``faded_channel``. ``gains`` (rank,) is scratch."""
    for i in range(len(users)):
        user = np.uint64(users[i])
        _draw_paths(key, block, users[i], len(factors), gains)
        for k in range(len(beams)):
            beam = np.uint64(beams[k])
            entry = 0j
            for path in range(len(gains)):
                entry += factors[user, beam, path] * gains[path]
            put(work.channel, k, i, entry)
