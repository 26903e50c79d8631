"""What the narrow-band agent remembers of each user, and the features from which it forms its beliefs.

It is told no fading law. It compares each rate with the one that it expected, and the size of those surprises, by
the age of what it knew, tells how much the channels fade and how fast.
"""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.limits import SAME_DROP
from agents.moves.narrow.features import USER
from agents.moves.perceptrons import numbered
from beamgym.compute.dense import fill_row
from beamgym.compute.jit import lean_kernel

SINR_FLOOR = 0.02  # added to an SINR before its log is taken
FRESH_SLOTS, OLDER_SLOTS = 2, 8
USER_MEMORY, POOLED_MEMORY = 20.0, 400.0  # in rates heard
LOST_CLOCK = 50.0  # the slots that are assumed of an episode whose start was not seen


class _Seen(NamedTuple):
    """The entries of the observation that it reads beside ``beam_power``."""

    weights: int
    queues: int
    average_rate: int
    last_rate: int
    rate_known: int
    rate_age: int
    block_phase: int


class _Kept(NamedTuple):
    """Rows of memory beside the features. Those of ``USER`` from ``tracked`` to ``usual_square`` persist too."""

    power: int
    served: int
    last_rate: int
    age: int
    repeats: int
    measured: int
    expected_log_sinr: int


class _Pooled(NamedTuple):
    slots: int
    delivered: int
    first_count: int
    first_square: int
    first_fade: int
    fresh_count: int
    fresh_square: int
    fresh_bias: int
    older_count: int
    older_square: int
    older_bias: int


SEEN, KEPT, POOLED = numbered(_Seen), numbered(_Kept), numbered(_Pooled)


class Memory(NamedTuple):
    """The state of B decisions, or of one."""

    features: np.ndarray  # (B, USER and one more, N padded)
    kept: np.ndarray  # (B, KEPT, N)
    pooled: np.ndarray  # (B, POOLED)
    picks: np.ndarray  # (B, 2, K) the latest schedule's users and beams, or NOBODY


@lean_kernel
def log_sinr(rate: float) -> float:
    """The scale on which rates are compared."""
    return math.log(math.expm1(min(rate, 40.0) * math.log(2.0)) + SINR_FLOOR)


@lean_kernel
def continues(memory: Memory, seen: np.ndarray, power: np.ndarray) -> bool:
    """Whether the observation can follow the one that was remembered: the same users, and no new start."""
    moved, delivered, pooled = 0, 0.0, memory.pooled
    for n in range(seen.shape[1]):
        moved += abs(power[n] - memory.kept[KEPT.power, n]) > SAME_DROP * power[n]
        delivered += seen[SEEN.average_rate, n]
    restarts, pooled[POOLED.delivered] = pooled[POOLED.delivered] > 0.0 and not delivered, delivered
    return pooled[POOLED.slots] > 0 and 2 * moved < seen.shape[1] and not restarts


@lean_kernel
def fits(picks: np.ndarray, users: int, antennas: int, streams: int) -> bool:
    """Whether remembered ``picks`` can be a schedule of this env. The caller may have handed in any state."""
    count = 0
    for place in range(picks.shape[1]):
        user, beam = picks[0, place], picks[1, place]
        if not (-1 <= user < users and -1 <= beam < antennas):
            return False
        count += user >= 0
    return count <= streams


@lean_kernel
def forget(memory: Memory, seen: np.ndarray) -> None:
    """Start afresh."""
    memory.features.fill(0.0)
    memory.kept.fill(0.0)
    memory.pooled.fill(0.0)
    memory.picks.fill(-1)
    for n in range(seen.shape[1]):
        if seen[SEEN.average_rate, n] > 0.0:
            memory.pooled[POOLED.slots] = LOST_CLOCK


@lean_kernel
def _pool(pooled: np.ndarray, first: int, square: float, other: float) -> None:
    """Move the two means that follow the count at ``first``."""
    pooled[first] = min(pooled[first] + 1.0, POOLED_MEMORY)
    pooled[first + 1] += (square - pooled[first + 1]) / pooled[first]
    pooled[first + 2] += (other - pooled[first + 2]) / pooled[first]


@lean_kernel
def _measure(memory: Memory, n: int, rate: float) -> float:
    """Take in the rate that user ``n`` has just earned. Returns the surprise."""
    features, kept = memory.features, memory.kept
    surprise = min(max(log_sinr(rate) - kept[KEPT.expected_log_sinr, n], -4.0), 4.0)
    square, gap = min(surprise**2, 4.0), kept[KEPT.age, n] + 1 if kept[KEPT.repeats, n] else math.inf
    if gap > OLDER_SLOTS:
        _pool(memory.pooled, POOLED.first_count, square, min(surprise, 0.0) ** 2)
    else:
        first = POOLED.fresh_count if gap <= FRESH_SLOTS + 1 else POOLED.older_count
        _pool(memory.pooled, first, square, surprise * features[USER.prior_gain, n])
    kept[KEPT.repeats, n], kept[KEPT.age, n] = kept[KEPT.repeats, n] + 1, 0.0
    kept[KEPT.measured, n] = count = min(kept[KEPT.measured, n] + 1, USER_MEMORY)
    features[USER.usual_surprise, n] += (surprise - features[USER.usual_surprise, n]) / count
    features[USER.usual_square, n] += (square - features[USER.usual_square, n]) / count
    features[USER.tracked, n], features[USER.surprise, n] = 1.0, surprise
    features[USER.gap, n], features[USER.measured, n] = 1 / gap, count / USER_MEMORY
    features[USER.repeats, n] = 1 - 1 / kept[KEPT.repeats, n]
    return surprise


@lean_kernel
def hear(memory: Memory, seen: np.ndarray) -> None:
    """Take in the feedback on the latest schedule. If another one was played, its rates teach nothing."""
    features, kept, rates, users = memory.features, memory.kept, seen[SEEN.last_rate], seen.shape[1]
    played, heard, shared, best = True, 0, 0.0, 1e-9
    for n in range(users):
        known, served = seen[SEEN.rate_known, n] > 0.0, kept[KEPT.served, n] > 0.0
        played &= served or not known or rates[n] == kept[KEPT.last_rate, n]
    for n in range(users):
        known, served = seen[SEEN.rate_known, n] > 0.0, kept[KEPT.served, n] > 0.0
        if known and served and played and seen[SEEN.rate_age, n] <= 1.0:
            heard, shared, best = heard + 1, shared + _measure(memory, n, rates[n]), max(best, rates[n])
        elif served or not known or rates[n] != kept[KEPT.last_rate, n]:
            kept[KEPT.repeats, n] = kept[KEPT.age, n] = 0.0
            for row in range(USER.tracked, USER.measured):
                features[row, n] = 0.0
        else:
            kept[KEPT.age, n] += 1
        kept[KEPT.last_rate, n] = rates[n]
    for n in range(users):
        if kept[KEPT.served, n] and features[USER.tracked, n]:
            features[USER.shared_surprise, n] = shared / heard
            features[USER.rate_to_best, n] = rates[n] / best
        alone = 4 * features[USER.alone, n] + 1e-9
        features[USER.known, n], features[USER.age, n] = seen[SEEN.rate_known, n], seen[SEEN.rate_age, n] / 3
        features[USER.rate, n], features[USER.relative_rate, n] = rates[n] / 4, min(rates[n] / alone, 3.0)
    pooled = memory.pooled
    pooled[POOLED.slots] += 1
    for row, value in (
        (USER.block_phase, seen[SEEN.block_phase, 0]),
        (USER.first_count, pooled[POOLED.first_count] / (pooled[POOLED.first_count] + np.float32(40.0))),
        (USER.first_square, pooled[POOLED.first_square]),
        (USER.first_fade, pooled[POOLED.first_fade]),
        (USER.fresh_square, pooled[POOLED.fresh_square]),
        (USER.fresh_bias, pooled[POOLED.fresh_bias] * np.float32(4.0)),
        (USER.older_square, pooled[POOLED.older_square]),
        (USER.older_bias, pooled[POOLED.older_bias] * np.float32(4.0)),
    ):
        fill_row(features, row, value, users)
