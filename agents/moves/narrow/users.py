"""One decision's users: their power on each beam as the agent believes it, and the price of their rates."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.limits import MOST_SNR, NO_LIMIT
from agents.moves.narrow.features import BELIEF, MOVE, USER
from agents.moves.narrow.memory import KEPT, POOLED, SEEN, Memory
from beamgym.compute.dense import table
from beamgym.compute.jit import kernel, lean_kernel

BACKLOG_PRICE = 10.0  # in slots of a user's share: delay is linear in the backlog, and not quadratic


class Rules(NamedTuple):
    """What the agent is told of its env. The fading law is not among it."""

    streams: int
    flexible: bool
    sets_powers: bool
    per_user: bool
    linear: bool
    real_traffic: bool
    queue_weights: bool  # whether the env's weights are its queues
    fair: bool
    curiosity: float
    least_price: float


class Users(NamedTuple):
    """Tables with a column for each of N users, and an empty one for nobody. Rows by beam have an empty one too."""

    power: np.ndarray  # (M + 1, N + 1) the believed SNR
    amplitude: np.ndarray  # its root, negative below the user's direction
    traits: np.ndarray  # the rows of ``MOVE`` up to ``was_selected``
    snr: np.ndarray  # (N + 1,) the believed SNR on all beams
    prices: np.ndarray  # (N + 1,)
    limits: np.ndarray  # (N + 1,) the most that each can be sent
    strongest: np.ndarray  # (N, M) each one's beams in order, as far as they have been needed, and then −1


@kernel
def new_users(users: int, antennas: int) -> Users:
    """Room for one decision."""
    return Users(
        table(antennas + 1, users + 1),
        table(antennas + 1, users + 1),
        table(MOVE.was_selected, users + 1),
        np.zeros(users + 1, np.float32),
        np.zeros(users + 1, np.float32),
        np.zeros(users + 1, np.float32),
        np.empty((users, antennas), np.int32),
    )


@lean_kernel
def describe(users: Users, features: np.ndarray, snr: np.ndarray) -> None:
    """Write what the statistical CSI ``snr`` (N, M) says of each user, and find its strongest beam."""
    antennas = snr.shape[1]
    users.strongest.fill(-1)
    for n in range(len(snr)):
        row, peak, most = snr[n], 0, np.float32(0.0)
        total = squares = 1e-30
        for beam in range(antennas):
            total, squares = total + row[beam], squares + np.float64(row[beam]) ** 2
            if row[beam] > most:
                peak, most = beam, row[beam]
        beside = math.sqrt(max(row[peak - 1], row[(peak + 1) % antennas]))
        offset = math.pi * beside / (beside + math.sqrt(most) + 1e-30) + 1e-6  # of a path from its beam
        users.snr[n], users.strongest[n, 0] = min(total, MOST_SNR), peak
        features[USER.alone, n] = math.log2(1 + users.snr[n]) / 4
        features[USER.peak_share, n] = most / total
        features[USER.concentration, n] = min(squares / total**2, 1.0)
        features[USER.path_share, n] = min(most / total * (offset / math.sin(offset)) ** 2, 1.0)


@lean_kernel
def believe(users: Users, memory: Memory, beliefs: np.ndarray, snr: np.ndarray) -> None:
    """Scale each user's power by its believed gain.

    A single path's DFT coefficients change sign at its direction, which lies beside the strongest beam.
    """
    features, traits, antennas = memory.features, users.traits, snr.shape[1]
    for n in range(len(snr)):
        row, peak, gain = snr[n], users.strongest[n, 0], min(max(beliefs[BELIEF.gain, n], -5.0), 2.0)
        users.snr[n] *= math.exp(gain)
        scale = np.float32(users.snr[n] * features[USER.peak_share, n] / (row[peak] + 1e-30))
        first_above = peak + (row[(peak + 1) % antennas] > row[peak - 1])
        for beam in range(antennas):
            users.power[beam, n] = power = row[beam] * scale
            users.amplitude[beam, n] = math.sqrt(power) if beam >= first_above else -math.sqrt(power)
        traits[MOVE.joins, n], traits[MOVE.alone, n] = 1.0, features[USER.alone, n]
        traits[MOVE.gain, n], traits[MOVE.spread, n] = gain, min(max(beliefs[BELIEF.spread, n], 0.0), 2.0)
        traits[MOVE.concentration, n] = features[USER.concentration, n]
        traits[MOVE.path_share, n] = features[USER.path_share, n]
        traits[MOVE.surprise, n] = features[USER.surprise, n]
        traits[MOVE.usual_surprise, n] = features[USER.usual_surprise, n] * features[USER.measured, n]
        traits[MOVE.was_served, n] = memory.kept[KEPT.served, n]


@lean_kernel
def set_prices(users: Users, rules: Rules, seen: np.ndarray, slots: float) -> None:
    """The price of a user's rate is the env's weight, in a unit that makes a strong move worth about 1.

    Where the weights are queues, two things are added. Real ones also pay for the backlog itself. Virtual ones grow
    too slowly for a very weak user, so no price falls under ``least_price`` of the one of proportional fairness.
    """
    count, prices, traits = seen.shape[1], users.prices, users.traits
    usual = fair_unit = 0.0
    for n in range(count):
        usual += 4 * traits[MOVE.alone, n] * rules.streams / count**2
        fair_unit += seen[SEEN.weights, n] * seen[SEEN.average_rate, n] / count
    total = squares = 1e-300
    for n in range(count):
        price, alone, limit = np.float64(seen[SEEN.weights, n]), 4 * traits[MOVE.alone, n] + 1e-12, NO_LIMIT
        if rules.real_traffic:
            limit = min(math.expm1(seen[SEEN.queues, n] * math.log(2.0)), limit) or NO_LIMIT * (price > 0.0)
            if rules.queue_weights and price > 0.0:
                price = 2.0 ** seen[SEEN.queues, n] - 1 + BACKLOG_PRICE * usual
        elif rules.queue_weights and rules.fair:
            assumed = alone * rules.streams / count / (1 + slots / 4) ** 2
            price = max(price, rules.least_price * fair_unit / (seen[SEEN.average_rate, n] + assumed))
        snr = users.snr[n] / 2.0
        worth = price * min(math.log1p(snr if rules.per_user else snr * snr / (1 + snr)) / math.log(2), limit)
        total, squares = total + worth, squares + worth**2
        prices[n], users.limits[n], traits[MOVE.worth, n] = price, limit, worth
        traits[MOVE.room, n] = min(limit / alone, 1.5)
    scale = min(total / squares, 1e20) if total > 1e-30 else 1.0
    for n in range(count):
        prices[n] *= scale
        traits[MOVE.worth, n] *= scale


@lean_kernel
def curiosity(rules: Rules, memory: Memory, seen: np.ndarray) -> float:
    """What it pays to learn a user's fading, for each unit of worth and of spread. It falls as a block runs out."""
    return rules.curiosity * (1 - seen[SEEN.block_phase, 0]) * (memory.pooled[POOLED.first_count] > 0)


@lean_kernel
def nth_strongest(users: Users, snr: np.ndarray, n: int, rank: int) -> int:
    """User ``n``'s beam of this rank. All the stronger ones must have been asked for."""
    order, row = users.strongest[n], snr[n]
    if order[rank] < 0:
        before, most = order[rank - 1], np.float32(-1.0)
        for beam in range(len(row)):
            if most < row[beam] and (row[beam] < row[before] or (row[beam] == row[before] and beam > before)):
                order[rank], most = beam, row[beam]
    return order[rank]
