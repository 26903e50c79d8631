"""The (user, beam) pairs that may be picked next, and their features given the picks so far.

Saved agents rely on these definitions: a change needs a new agent format version.
"""

import math
from typing import NamedTuple

import numpy as np

from agents.pairs.scene import Scene
from beamgym.compute.jit import kernel, lean_kernel

PAIR_FEATURES = 24
PAIR_FEEDBACK_FEATURES = slice(22, 24)  # zero while no rate is known

# Rows of ``Totals.by_user`` and ``Totals.by_beam``. Sums run over the picked users or the picked beams.
COVERED, COVERED_SNR, OVERLAP, WORST_OVERLAP, WORST_COLLISION, RATE_COLLISION, RESIDUAL_COLLISION = range(7)
SHARE_LOAD, SNR_LOAD, RATE_LOAD, RESIDUAL_LOAD, DEMAND = range(5)


class Totals(NamedTuple):
    """The picks of one decision so far, and running totals over them."""

    users: np.ndarray  # (Ns,) picked, in order
    beams: np.ndarray  # (K,)
    picked: np.ndarray  # (N,) bool
    free: np.ndarray  # (M,) bool
    candidates: np.ndarray  # (N, C) each user's strongest free beams, −1 when too few are left
    by_user: np.ndarray  # (7, N)
    by_beam: np.ndarray  # (5, M)
    inner: np.ndarray  # (2, N, Ns) with each picked user on the picked beams: signed, then unsigned


@lean_kernel
def _refill(share: np.ndarray, free: np.ndarray, candidates: np.ndarray) -> None:
    """Put a user's strongest free beams in ``candidates``, strongest first."""
    candidates.fill(-1)
    last = len(candidates) - 1
    for beam in range(len(share)):
        if free[beam] and (candidates[last] < 0 or share[beam] > share[candidates[last]]):
            slot = last
            while slot > 0 and (candidates[slot - 1] < 0 or share[beam] > share[candidates[slot - 1]]):
                candidates[slot] = candidates[slot - 1]
                slot -= 1
            candidates[slot] = beam


@kernel
def new_totals(scene: Scene, env: int, streams: int, beams: int, width: int) -> Totals:
    """The totals before the first pick, with ``width`` candidate beams per user."""
    _, users, antennas = scene.share.shape
    totals = Totals(
        np.zeros(streams, np.int64),
        np.zeros(beams, np.int64),
        np.zeros(users, np.bool_),
        np.ones(antennas, np.bool_),
        np.empty((users, width), np.int64),
        np.zeros((7, users), np.float32),
        np.zeros((5, antennas), np.float32),
        np.zeros((2, users, streams), np.float32),
    )
    for n in range(users):
        _refill(scene.share[env, n], totals.free, totals.candidates[n])
        for b in range(antennas):
            totals.by_beam[DEMAND, b] += scene.weighted_rate[env, n] * scene.share[env, n, b]
    return totals


@lean_kernel
def _place_user(totals: Totals, scene: Scene, env: int, turn: int, user: int) -> None:
    by_user, by_beam, amplitude = totals.by_user, totals.by_beam, scene.amplitude[env]
    weighted_rate, residual = scene.weighted_rate[env, user], scene.residual[env, user]
    totals.users[turn], totals.picked[user] = user, True
    for b in range(len(totals.free)):
        share = scene.share[env, user, b]
        by_beam[SHARE_LOAD, b] += share
        by_beam[SNR_LOAD, b] += scene.snr[env, user, b]
        by_beam[RATE_LOAD, b] += weighted_rate * share
        by_beam[RESIDUAL_LOAD, b] += residual * share
        by_beam[DEMAND, b] -= weighted_rate * share
    for n in range(len(totals.picked)):
        overlap, collision = scene.overlap[env, user, n], scene.collision[env, user, n]
        by_user[OVERLAP, n] += overlap
        by_user[WORST_OVERLAP, n] = max(by_user[WORST_OVERLAP, n], overlap)
        by_user[WORST_COLLISION, n] = max(by_user[WORST_COLLISION, n], collision)
        by_user[RATE_COLLISION, n] += weighted_rate * collision
        by_user[RESIDUAL_COLLISION, n] += residual * collision
        signed = unsigned = np.float32(0.0)
        for k in range(turn):
            product = amplitude[n, totals.beams[k]] * amplitude[user, totals.beams[k]]
            signed += product
            unsigned += abs(product)
        totals.inner[0, n, turn], totals.inner[1, n, turn] = signed, unsigned


@lean_kernel
def place(totals: Totals, scene: Scene, env: int, turn: int, user: int, beam: int) -> None:
    """Make pick number ``turn``. Past the first Ns, a pick adds only its beam."""
    if turn < len(totals.users):
        _place_user(totals, scene, env, turn, user)
    totals.beams[turn], totals.free[beam] = beam, False
    amplitude, inner = scene.amplitude[env], totals.inner
    for n in range(len(totals.picked)):
        totals.by_user[COVERED, n] += scene.share[env, n, beam]
        totals.by_user[COVERED_SNR, n] += scene.snr[env, n, beam]
        for j in range(min(turn + 1, len(totals.users))):
            product = amplitude[n, beam] * amplitude[totals.users[j], beam]
            inner[0, n, j] += product
            inner[1, n, j] += abs(product)
        for slot in range(totals.candidates.shape[1]):
            if totals.candidates[n, slot] == beam:
                _refill(scene.share[env, n], totals.free, totals.candidates[n])


@lean_kernel
def list_pairs(totals: Totals, scene: Scene, env: int, turn: int, pairs: np.ndarray, rows: np.ndarray) -> int:
    """Write the pairs open at this turn (as ``user * M + beam``) and their features. Returns their number.

    The first Ns turns offer the users not yet picked, and later turns the picked ones.
    """
    by_user, by_beam, inner = totals.by_user, totals.by_beam, totals.inner
    shares, amplitude = scene.share[env], scene.amplitude[env]
    streams, count = len(totals.users), 0
    for n in range(len(totals.picked)):
        if totals.picked[n] != (turn >= streams):
            continue
        crowded = 0.0  # how much of the user's power on the picked beams meets the picked users' power
        for k in range(turn):
            crowded += shares[n, totals.beams[k]] * by_beam[SHARE_LOAD, totals.beams[k]]
        for slot in range(totals.candidates.shape[1]):
            b = totals.candidates[n, slot]
            if b < 0:
                break
            share, own = shares[n, b], amplitude[n, b]
            # Squared cosines with the picked users, on the picked beams and this one.
            worst = overall = worst_unsigned = harm = np.float32(0.0)
            for j in range(min(turn, streams)):
                other = totals.users[j]
                product = own * amplitude[other, b]
                scale = np.float32(other != n) / (
                    by_user[COVERED, other] + shares[other, b] + np.float32(1e-3)
                )
                cosine = (inner[0, n, j] + product) ** 2 * scale
                worst, overall = max(worst, cosine), overall + cosine
                harm += cosine * scene.weighted_rate[env, other]
                worst_unsigned = max(worst_unsigned, (inner[1, n, j] + abs(product)) ** 2 * scale)
            scale = np.float32(1.0) / (by_user[COVERED, n] + share + np.float32(1e-3))
            rate = math.log2(np.float32(1.0) + by_user[COVERED_SNR, n] + scene.snr[env, n, b])
            rows[count, 0] = scene.beam_power[env, n, b] / 4
            rows[count, 1] = share
            rows[count, 2] = shares[n, totals.candidates[n, 0]] - share
            rows[count, 3] = by_user[COVERED, n]
            rows[count, 4] = rate / 4
            rows[count, 5] = min(scene.weight[env, n] * scene.beam_power[env, n, b], 5.0)
            rows[count, 6] = min(scene.weight[env, n] * rate, 5.0)
            rows[count, 7] = min(by_beam[SHARE_LOAD, b], 3.0)
            rows[count, 8] = math.log2(np.float32(1.0) + by_beam[SNR_LOAD, b]) / 4
            rows[count, 9] = min(by_beam[RATE_LOAD, b], 5.0)
            rows[count, 10] = min(by_beam[DEMAND, b], 8.0) / 2
            rows[count, 11] = min(by_user[OVERLAP, n], 8.0) / 2
            rows[count, 12] = by_user[WORST_OVERLAP, n]
            rows[count, 13] = by_user[WORST_COLLISION, n]
            rows[count, 14] = min(by_user[RATE_COLLISION, n], 8.0) / 2
            rows[count, 15] = min(crowded, 3.0)
            rows[count, 16] = worst * scale
            rows[count, 17] = min(overall * scale, 4.0)
            rows[count, 18] = worst_unsigned * scale
            rows[count, 19] = min(harm * scale, 5.0)
            rows[count, 20] = min(turn / streams, 1.0)
            rows[count, 21] = turn >= streams
            rows[count, 22] = by_beam[RESIDUAL_LOAD, b]
            rows[count, 23] = by_user[RESIDUAL_COLLISION, n]
            pairs[count] = n * len(totals.free) + b
            count += 1
    return count
