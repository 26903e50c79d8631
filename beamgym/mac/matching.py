"""A beam of its own for each user."""

import math

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel


@lean_kernel
def strongest_free(gain: np.ndarray, free: np.ndarray) -> int:
    """The free beam with the most gain."""
    best, most = 0, -1.0
    for beam in range(len(gain)):
        if free[beam] and gain[beam] > most:
            best, most = beam, gain[beam]
    return best


@kernel
def strongest_free_beams(gain: np.ndarray, users: np.ndarray, count: int) -> np.ndarray:
    """``count`` beams: the users take their strongest free one in turn, by ``gain`` (N, M), round after round."""
    free = np.ones(gain.shape[1], np.bool_)
    beams = np.empty(count, np.int64)
    for turn in range(count):
        beams[turn] = strongest_free(gain[users[turn % len(users)]], free)
        free[beams[turn]] = False
    return beams


@kernel
def best_pairs(gain: np.ndarray, weights: np.ndarray, streams: int, stream_power: float) -> np.ndarray:
    """The users of the best free pairs, in order. Each one's beam is its strongest free one."""
    free = np.ones(gain.shape[1], np.bool_)
    beam, score = np.full(len(gain), -1), np.zeros(len(gain))
    users, taken = np.empty(streams, np.int64), -1
    for turn in range(streams):
        best = 0
        for n in range(len(gain)):
            if score[n] >= 0.0 and beam[n] == taken:
                beam[n] = strongest_free(gain[n], free)
                score[n] = weights[n] * math.log1p(stream_power * gain[n, beam[n]])
            if score[n] > score[best]:
                best = n
        users[turn], taken, score[best] = best, beam[best], -1.0
        free[taken] = False
    return users
