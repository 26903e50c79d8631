"""One decision's users who have something to send: their prices, and their channels as the agent believes them."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.cell.features import BELIEF, MOVE, USER
from agents.moves.cell.memory import KEPT, SEEN, Memory, Rules
from agents.moves.cell.prices import amount
from agents.moves.limits import MOST_SNR, NO_LIMIT
from beamgym.compute.dense import table
from beamgym.compute.jit import kernel, lean_kernel

GAP = 1.5  # what the MCS need beyond Shannon's SINR
PRICE, KEPT_POWER, PROMISE, NEED, SCALE = range(5)


class Users(NamedTuple):
    """Tables with a column or a row for each of C listed users. An empty column follows them."""

    listed: np.ndarray  # (N,) who they are
    traits: np.ndarray  # the rows of ``MOVE`` up to ``covered``
    terms: np.ndarray  # rows by the names above. A promised SINR is the estimated one times ``PROMISE``.
    unknown: np.ndarray  # (C, M) the SNR that the estimate is believed not to show, under all of P


@kernel
def new_users(users: int, antennas: int) -> Users:
    """Room for one decision."""
    return Users(
        np.empty(users, np.int64), table(MOVE.covered, users + 1), table(5, users + 1), table(users, antennas)
    )


@lean_kernel
def _spread_error(
    out: np.ndarray, motion: np.ndarray, snr: np.ndarray, error: float, mean: float, rules: Rules
) -> None:
    """The sounding's noise is white. The rest of the ``error`` lies where the estimates have been seen to move."""
    noise, total = rules.noise * mean / len(snr), 1e-30
    for beam in range(len(snr)):
        out[beam] = max(motion[beam] - 2 * noise, 0.0) + 0.01 * rules.streams * snr[beam]
        total += out[beam]
    white = min(rules.noise * mean, error)
    scale, floor = np.float32((error - white) / total), np.float32(white / len(snr))
    for beam in range(len(snr)):
        out[beam] = out[beam] * scale + floor


@lean_kernel
def list_users(
    users: Users,
    memory: Memory,
    beliefs: np.ndarray,
    seen: np.ndarray,
    snr: np.ndarray,
    prices: np.ndarray,
    rules: Rules,
) -> int:
    """List those who may be served, and count them. ``prices`` get a unit that makes a strong move worth about 1."""
    features, kept, traits, terms, count = memory.features, memory.kept, users.traits, users.terms, 0
    traits.fill(0.0)
    terms.fill(0.0)
    total = squares = 1e-300
    for n in range(len(prices)):
        if prices[n] <= 0.0 and rules.flexible:
            continue
        scale, resend = min(MOST_SNR / (kept[KEPT.estimated, n] + 1e-30), 1.0), seen[SEEN.resend, n]
        error = min(max(beliefs[BELIEF.error, n], -9.0), 2.0)
        along = min(max(beliefs[BELIEF.kept, n], -5.0), 1.0)
        mean = kept[KEPT.power, n] * scale
        _spread_error(users.unknown[count], memory.motion[n], snr[n], math.exp(error) * mean, mean, rules)
        need = (
            amount(seen, SEEN.queues, n) * len(memory.estimate)
            if rules.real_traffic and not resend
            else NO_LIMIT
        )
        terms[KEPT_POWER, count] = math.exp(along)
        terms[NEED, count] = min(need, NO_LIMIT)
        terms[SCALE, count] = scale
        terms[PROMISE, count] = 10 ** (-seen[SEEN.link_offset_db, n] / 10)
        worth = prices[n] * min(math.log2(1 + mean / 16), 7.0, need)
        total, squares = total + worth, squares + worth**2
        traits[MOVE.joins, count], traits[MOVE.worth, count] = 1.0, worth
        traits[MOVE.alone, count] = math.log2(1 + mean / 16) / 4
        traits[MOVE.error, count], traits[MOVE.kept, count] = error / 2 + 1, along
        traits[MOVE.spread, count] = min(max(3 * beliefs[BELIEF.spread, n], 0.0), 4.0)
        traits[MOVE.drift, count] = features[USER.drift, n]
        traits[MOVE.offset, count] = features[USER.offset, n]
        traits[MOVE.nacks, count], traits[MOVE.resend, count] = features[USER.nacks, n], resend
        traits[MOVE.link_rate, count] = min(
            seen[SEEN.link_rate, n] / (4 * traits[MOVE.alone, count] + 0.1), 3.0
        )
        traits[MOVE.failed_bands, count] = resend * kept[KEPT.failed_bands, n] / 4
        traits[MOVE.failed_rate, count] = resend * kept[KEPT.failed_rate, n] / 2
        traits[MOVE.failed_twice, count] = resend * kept[KEPT.failed_twice, n]
        slots_left = rules.deadline + 0.5 - amount(seen, SEEN.head_age, n)
        traits[MOVE.urgent, count] = rules.deadline > 0 and slots_left < len(memory.sent)
        traits[MOVE.room, count] = min(need / 8, 1.0)
        users.listed[count], count = n, count + 1
    unit = min(total / squares, 1e20) if total > 1e-30 else 1.0
    for n in range(len(prices)):
        prices[n] *= unit
    for place in range(count):
        terms[PRICE, place] = prices[users.listed[place]]
        traits[MOVE.worth, place] *= unit
    return count


@lean_kernel
def busy_users(users: Users, count: int) -> float:
    """The log of the number of users who count. The unit of the prices makes that the sum of their worths."""
    total = 0.0
    for place in range(count):
        total += users.traits[MOVE.worth, place]
    return math.log1p(total) / 2
