"""What the narrow-band agent remembers of each user, and the features from which it forms its beliefs.

It is told no fading law. It compares each rate with the one that it expected. The size of those residuals, sorted by
the age of what it knew beforehand, reveals how much the channels fade and how fast.
"""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.inputs import SEEN
from agents.moves.narrow.features import LAST_SERVICE, LAYOUTS, USER
from agents.moves.perceptrons import numbered
from beamgym.compute.dense import fill_row
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.engine.config import Config
from beamgym.policies.episodes import SLOTS, starts_episode
from beamgym.radio.grant import NOBODY

OBSERVED = ("weights", "queues", "average_rate", "last_rate", "rate_known", "rate_age", "block_phase")
SINR_FLOOR = 0.02  # This is added to an SINR before its log is taken, so that a rate of 0 has one.
MAX_RATE = 40.0  # Higher rates would overflow when they are turned into SINRs.
# The residual and its square are clipped here, so that one deep fade does not rule a mean.
MAX_RESIDUAL = 4.0
FRESH_SLOTS, OLDER_SLOTS = 3, 8  # the greatest ages at which a rate counts as fresh, and as known at all
USER_WINDOW, POOLED_WINDOW = 20.0, 400.0  # the rates over which one user's means and all users' means run
HALF_TRUST = np.float32(40.0)  # the number of pooled rates at which ``first_count`` is one half
ASSUMED_SLOTS = 50.0  # the slots that are assumed to have passed in an episode whose start was not seen


class _Kept(NamedTuple):
    """The rows that each user has in the memory beside its features."""

    served: int
    last_rate: int
    age: int
    repeats: int
    measured: int
    expected_log_sinr: int


FIRST, FRESH, OLDER = range(3)  # the rows of ``Memory.pooled``, by the age of the user's rate before
COUNT, SQUARE, OTHER = range(3)  # its columns. The other mean is the fade for ``FIRST``, and else the bias.
KEPT = numbered(_Kept)


class Memory(NamedTuple):
    """The state of B downlinks, or of one."""

    clock: np.ndarray  # (B, 2)
    last_snrs: np.ndarray  # (B, N)
    features: np.ndarray  # an input table of ``USER`` for each
    kept: np.ndarray  # (B, KEPT, N)
    pooled: np.ndarray  # (B, 3, 3) running means of all users' residuals
    picks: np.ndarray  # (B, 2, K) the latest schedule's users and then its beams, or NOBODY


def new_memory(config: Config, batch: int) -> Memory:
    """The memory of so many downlinks before their episodes."""
    users = config.receivers
    return Memory(
        clock=np.zeros((batch, 2), np.float32),
        last_snrs=np.zeros((batch, users), np.float32),
        features=LAYOUTS["belief"].input_tables(batch, users),
        kept=np.zeros((batch, len(KEPT), users), np.float32),
        pooled=np.zeros((batch, 3, 3), np.float32),
        picks=np.full((batch, 2, config.beams), NOBODY),
    )


@kernel
def memory_of(batch: Memory, env: int) -> Memory:
    """The memory of one downlink of a ``batch``."""
    clock, last_snrs, features, kept, pooled, picks = batch
    return Memory(clock[env], last_snrs[env], features[env], kept[env], pooled[env], picks[env])


@lean_kernel
def restart(memory: Memory, seen: np.ndarray, snrs: np.ndarray, antennas: int, streams: int) -> bool:
    """Clear the memory if a new episode has begun, or if a caller's state holds no schedule. Returns whether it did."""
    is_new, count = starts_episode(memory.clock, memory.last_snrs, snrs, seen[SEEN.average_rate]), 0
    for place in range(memory.picks.shape[1]):
        user, beam = memory.picks[0, place], memory.picks[1, place]
        count += user >= 0
        is_new |= count > streams or not (NOBODY <= user < seen.shape[1] and NOBODY <= beam < antennas)
    if is_new:
        for table in (memory.features, memory.kept, memory.pooled):
            table.fill(0.0)
        memory.clock.fill(0.0)
        memory.picks.fill(NOBODY)
        for rate in seen[SEEN.average_rate]:
            memory.clock[SLOTS] = ASSUMED_SLOTS if rate > 0.0 else memory.clock[SLOTS]
    return is_new


@lean_kernel
def _measure(memory: Memory, n: int, rate: float) -> float:
    """Take in the rate that user ``n`` has just earned. Returns its residual."""
    features, kept = memory.features, memory.kept
    log_sinr = math.log(math.expm1(min(rate, MAX_RATE) * math.log(2.0)) + SINR_FLOOR)
    residual = min(max(log_sinr - kept[KEPT.expected_log_sinr, n], -MAX_RESIDUAL), MAX_RESIDUAL)
    square, gap = min(residual**2, MAX_RESIDUAL), kept[KEPT.age, n] + 1 if kept[KEPT.repeats, n] else math.inf
    pooled = memory.pooled[FIRST if gap > OLDER_SLOTS else FRESH if gap <= FRESH_SLOTS else OLDER]
    other = min(residual, 0.0) ** 2 if gap > OLDER_SLOTS else residual * features[USER.prior_gain, n]
    pooled[COUNT] = min(pooled[COUNT] + 1.0, POOLED_WINDOW)
    pooled[SQUARE] += (square - pooled[SQUARE]) / pooled[COUNT]
    pooled[OTHER] += (other - pooled[OTHER]) / pooled[COUNT]
    kept[KEPT.repeats, n], kept[KEPT.age, n] = kept[KEPT.repeats, n] + 1, 0.0
    kept[KEPT.measured, n] = count = min(kept[KEPT.measured, n] + 1, USER_WINDOW)
    features[USER.usual_residual, n] += (residual - features[USER.usual_residual, n]) / count
    features[USER.usual_square, n] += (square - features[USER.usual_square, n]) / count
    features[USER.tracked, n], features[USER.residual, n] = 1.0, residual
    features[USER.gap, n], features[USER.measured, n] = 1 / gap, count / USER_WINDOW
    features[USER.repeats, n] = 1 - 1 / kept[KEPT.repeats, n]
    return residual


@lean_kernel
def take_feedback(memory: Memory, seen: np.ndarray) -> None:
    """Take in the rates of the latest schedule. If the env played another one, its rates teach nothing."""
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
            for row in LAST_SERVICE:
                features[row, n] = 0.0
        else:
            kept[KEPT.age, n] += 1
        kept[KEPT.last_rate, n] = features[USER.rate, n] = rates[n]
    for n in range(users):
        if kept[KEPT.served, n] and features[USER.tracked, n]:
            features[USER.shared_residual, n] = shared / heard
            features[USER.rate_to_best, n] = rates[n] / best
        features[USER.known, n], features[USER.age, n] = seen[SEEN.rate_known, n], seen[SEEN.rate_age, n] / 3
        features[USER.relative_rate, n] = min(rates[n] / (features[USER.single_user_rate, n] + 1e-9), 3.0)
    memory.clock[SLOTS] += 1
    pooled = memory.pooled
    for row, value in (
        (USER.block_phase, seen[SEEN.block_phase, 0]),
        (USER.first_count, pooled[FIRST, COUNT] / (pooled[FIRST, COUNT] + HALF_TRUST)),
        (USER.first_square, pooled[FIRST, SQUARE]),
        (USER.first_fade, pooled[FIRST, OTHER]),
        (USER.fresh_square, pooled[FRESH, SQUARE]),
        (USER.fresh_bias, pooled[FRESH, OTHER] * np.float32(4.0)),
        (USER.older_square, pooled[OLDER, SQUARE]),
        (USER.older_bias, pooled[OLDER, OTHER] * np.float32(4.0)),
    ):
        fill_row(features, row, value, users)
