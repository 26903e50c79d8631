"""One decision's users: their power on each beam as the agent believes it, and the prices of their rates."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.inputs import MAX_SNR, NO_LIMIT, SEEN, Setup, amount, power_profile, price_scale
from agents.moves.narrow.features import BELIEF, TRAIT, TRAIT_COUNT, USER
from agents.moves.narrow.memory import KEPT, Memory
from agents.moves.perceptrons import shared_rows
from beamgym.compute.dense import table
from beamgym.compute.jit import kernel, lean_kernel

USER_TRAITS = shared_rows(TRAIT, USER)
GAIN_RANGE, MAX_UNCERTAINTY = (-5.0, 2.0), 2.0  # Beliefs are clipped to what Rayleigh fading makes likely.
# Delay is linear in the backlog, so a real queue's price gains so many slots of a usual share.
BACKLOG_PRICE = 10.0
# Virtual queues grow too slowly for a very weak user, who gets this share of the PF price at least.
MIN_PRICE = 0.35
PRIOR_SLOTS = 4  # An equal share stands in for a user's average rate at first, and fades over so many slots.
RATE_BACKOFF = 2.0  # A scheduled user is expected to keep one part in so many of its SNR.


class Users(NamedTuple):
    """Tables with a column for each of N users, and an empty one for nobody. Rows by beam have an empty one too."""

    power: np.ndarray  # (M + 1, N + 1) the believed SNR
    amplitude: np.ndarray  # its root, negative below the user's direction
    traits: np.ndarray  # (TRAIT, N + 1)
    snr: np.ndarray  # (N + 1,) the SNR on all beams: its mean, and after ``apply_beliefs`` the believed one
    prices: np.ndarray  # (N + 1,)
    limits: np.ndarray  # (N + 1,) the most that each user can be sent
    strongest: np.ndarray  # (N, M) each user's beams in order, as far as they have been needed, and then −1


@kernel
def new_users(users: int, antennas: int) -> Users:
    """Empty tables for one decision."""
    power, amplitude = table(antennas + 1, users + 1), table(antennas + 1, users + 1)
    snr, prices, limits = np.zeros((3, users + 1), np.float32)
    strongest = np.empty((users, antennas), np.int32)
    return Users(power, amplitude, table(TRAIT_COUNT, users + 1), snr, prices, limits, strongest)


@lean_kernel
def describe_users(users: Users, features: np.ndarray, snr: np.ndarray) -> None:
    """Write what the statistical CSI ``snr`` (N, M) says of each user, and find its strongest beam."""
    users.strongest.fill(-1)
    for n in range(len(snr)):
        row, (total, peak, concentration) = snr[n], power_profile(snr[n])
        beside = math.sqrt(max(row[peak - 1], row[(peak + 1) % len(row)]))
        # A single path at this phase from the strongest beam would put sinc² of its power there.
        offset = math.pi * beside / (beside + math.sqrt(row[peak]) + 1e-30) + 1e-6
        users.snr[n], users.strongest[n, 0] = min(total, MAX_SNR), peak
        features[USER.single_user_rate, n] = math.log2(1 + users.snr[n])
        features[USER.peak_share, n], features[USER.concentration, n] = row[peak] / total, concentration
        features[USER.path_share, n] = min(row[peak] / total * (offset / math.sin(offset)) ** 2, 1.0)


@lean_kernel
def apply_beliefs(users: Users, memory: Memory, beliefs: np.ndarray, snr: np.ndarray) -> None:
    """Scale each user's power by its believed gain, and write its traits.

    A single path's DFT coefficients change sign at its direction, which lies beside the strongest beam.
    """
    features, traits, antennas = memory.features, users.traits, snr.shape[1]
    for n in range(len(snr)):
        row, peak = snr[n], users.strongest[n, 0]
        gain = min(max(beliefs[BELIEF.gain, n], GAIN_RANGE[0]), GAIN_RANGE[1])
        users.snr[n] *= math.exp(gain)
        scale = np.float32(users.snr[n] * features[USER.peak_share, n] / (row[peak] + 1e-30))
        first_above = peak + (row[(peak + 1) % antennas] > row[peak - 1])
        for beam in range(antennas):
            users.power[beam, n] = power = row[beam] * scale
            users.amplitude[beam, n] = math.sqrt(power) if beam >= first_above else -math.sqrt(power)
        for trait, feature in USER_TRAITS:
            traits[trait, n] = features[feature, n]
        traits[TRAIT.usual_residual, n] *= features[USER.measured, n]
        traits[TRAIT.joins, n], traits[TRAIT.gain, n] = 1.0, gain
        traits[TRAIT.uncertainty, n] = min(max(beliefs[BELIEF.uncertainty, n], 0.0), MAX_UNCERTAINTY)
        traits[TRAIT.was_served, n] = memory.kept[KEPT.served, n]


@lean_kernel
def set_prices(users: Users, setup: Setup, seen: np.ndarray, slots: float) -> None:
    """The price of a user's rate is the env's weight. Queues also get ``BACKLOG_PRICE`` or ``MIN_PRICE``."""
    count, prices, traits = seen.shape[1], users.prices, users.traits
    usual_share = fair_unit = 0.0
    for n in range(count):
        usual_share += traits[TRAIT.single_user_rate, n] * setup.streams / count**2
        fair_unit += seen[SEEN.weights, n] * seen[SEEN.average_rate, n] / count
    total = squares = 1e-300
    for n in range(count):
        price, rate = np.float64(seen[SEEN.weights, n]), traits[TRAIT.single_user_rate, n] + 1e-12
        limit = NO_LIMIT
        if setup.real_traffic:
            limit = min(amount(seen, SEEN.queues, n), limit) or NO_LIMIT * (price > 0.0)
            if setup.queue_weights and price > 0.0:
                price = 2.0 ** seen[SEEN.queues, n] - 1 + BACKLOG_PRICE * usual_share
        elif setup.queue_weights and setup.fair:
            prior = rate * setup.streams / count / (1 + slots / PRIOR_SLOTS) ** 2
            price = max(price, MIN_PRICE * fair_unit / (seen[SEEN.average_rate, n] + prior))
        snr = users.snr[n] / RATE_BACKOFF
        # Under a total power, RZF neglects weak users.
        sinr = snr if setup.per_user else snr * snr / (1 + snr)
        priced_rate = price * min(math.log1p(sinr) / math.log(2), limit)
        total, squares = total + priced_rate, squares + priced_rate**2
        prices[n], users.limits[n], traits[TRAIT.priced_rate, n] = price, limit, priced_rate
        traits[TRAIT.backlog_ratio, n] = min(limit / rate, 1.5)
    for n in range(count):
        prices[n] *= price_scale(total, squares)
        traits[TRAIT.priced_rate, n] *= price_scale(total, squares)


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
