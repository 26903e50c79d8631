"""One decision's users who may be served: their prices, and their channels as the agent believes them."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.cell.features import BELIEF, TRAIT, TRAIT_COUNT, USER
from agents.moves.cell.memory import KEPT, Memory
from agents.moves.inputs import MAX_SNR, NO_LIMIT, SEEN, Setup, amount, price_scale
from agents.moves.perceptrons import numbered
from beamgym.compute.dense import clear, table
from beamgym.compute.jit import kernel, lean_kernel

# Beliefs are clipped, so that their exponentials stay sane.
ERROR_RANGE, ALIGNED_RANGE = (-9.0, 2.0), (-5.0, 1.0)
# What a layer can expect of its user's SNR under all of P, and at most.
USUAL_SNR_SHARE, USUAL_MAX_RATE = 1 / 16, 7.0
FULL_NEED = 8  # A backlog of this rate on one sub-band counts as no limit.
STILL_SHARE = 0.01  # This share of the mean power stands in for a user's motion until some has been seen.


class _Term(NamedTuple):
    """What the rates of a user's moves are computed from."""

    price: int
    aligned: int  # the share of the estimate's power that the channel is believed to have along it
    backoff: int  # the factor by which OLLA scales the estimated SINR
    need: int  # the backlog, as a rate on one sub-band
    scale: int  # the factor that holds the SNR under ``MAX_SNR``


TERM = numbered(_Term)


class Users(NamedTuple):
    """Tables with a column or a row for each of C listed users. An empty column follows them."""

    setup: Setup
    listed: np.ndarray  # (N,) who they are
    traits: np.ndarray  # (TRAIT, C + 1)
    terms: np.ndarray  # (TERM, C + 1)
    unknown: np.ndarray  # (C, M) the SNR that the estimate is believed not to show, under all of P


@kernel
def new_users(setup: Setup, users: int, antennas: int) -> Users:
    """Empty tables for one decision."""
    traits, terms = table(TRAIT_COUNT, users + 1), table(len(TERM), users + 1)
    return Users(setup, np.empty(users, np.int64), traits, terms, table(users, antennas))


@lean_kernel
def _spread_error(
    out: np.ndarray, motion: np.ndarray, snr: np.ndarray, error: float, mean: float, setup: Setup
) -> None:
    """The sounding's noise is white. The rest of the ``error`` lies where the estimates have been seen to move."""
    noise, total = setup.csi_noise * mean / len(snr), 1e-30
    for beam in range(len(snr)):
        out[beam] = max(motion[beam] - 2 * noise, 0.0) + STILL_SHARE * setup.streams * snr[beam]
        total += out[beam]
    white = min(setup.csi_noise * mean, error)
    scale, floor = np.float32((error - white) / total), np.float32(white / len(snr))
    for beam in range(len(snr)):
        out[beam] = out[beam] * scale + floor


@lean_kernel
def list_users(
    users: Users, memory: Memory, beliefs: np.ndarray, seen: np.ndarray, snr: np.ndarray, prices: np.ndarray
) -> int:
    """List the users who may be served, and return their number. The ``prices`` are multiplied by ``price_scale``."""
    features, kept, setup, count = memory.features, memory.kept, users.setup, 0
    clear(users.traits)
    clear(users.terms)
    total = squares = 1e-300
    for n in range(len(prices)):
        if prices[n] <= 0.0 and setup.flexible:
            continue
        traits, terms, resend = users.traits[:, count], users.terms[:, count], seen[SEEN.resend, n]
        scale = min(MAX_SNR / (kept[KEPT.estimated_snr, n] + 1e-30), 1.0)
        error = min(max(beliefs[BELIEF.error, n], ERROR_RANGE[0]), ERROR_RANGE[1])
        aligned = min(max(beliefs[BELIEF.aligned, n], ALIGNED_RANGE[0]), ALIGNED_RANGE[1])
        mean = kept[KEPT.mean_snr, n] * scale
        _spread_error(users.unknown[count], memory.motion[n], snr[n], math.exp(error) * mean, mean, setup)
        has_limit = setup.real_traffic and not resend
        need = amount(seen, SEEN.queues, n) * setup.subbands if has_limit else NO_LIMIT
        terms[TERM.aligned], terms[TERM.need] = math.exp(aligned), min(need, NO_LIMIT)
        terms[TERM.scale] = scale
        terms[TERM.backoff] = 10 ** (-seen[SEEN.link_offset_db, n] / 10)
        traits[TRAIT.single_user_rate] = rate = math.log2(1 + mean * USUAL_SNR_SHARE)
        traits[TRAIT.priced_rate] = priced_rate = prices[n] * min(rate, USUAL_MAX_RATE, need)
        total, squares = total + priced_rate, squares + priced_rate**2
        traits[TRAIT.joins], traits[TRAIT.error], traits[TRAIT.aligned] = 1.0, error / 2 + 1, aligned
        traits[TRAIT.uncertainty] = min(max(3 * beliefs[BELIEF.uncertainty, n], 0.0), 4.0)
        traits[TRAIT.drift], traits[TRAIT.offset] = features[USER.drift, n], features[USER.offset, n]
        traits[TRAIT.nacks], traits[TRAIT.resend] = features[USER.nacks, n], resend
        traits[TRAIT.link_rate] = min(seen[SEEN.link_rate, n] / (traits[TRAIT.single_user_rate] + 0.1), 3.0)
        traits[TRAIT.failed_bands] = resend * kept[KEPT.failed_bands, n]
        traits[TRAIT.failed_rate] = resend * kept[KEPT.failed_rate, n]
        traits[TRAIT.failed_twice] = resend * kept[KEPT.failed_twice, n]
        slots_left = setup.deadline + 0.5 - amount(seen, SEEN.head_age, n)
        traits[TRAIT.urgent] = setup.deadline > 0 and slots_left < len(memory.sent)
        traits[TRAIT.need] = min(need / FULL_NEED, 1.0)
        users.listed[count], count = n, count + 1
    for n in range(len(prices)):
        prices[n] *= price_scale(total, squares)
    for place in range(count):
        users.terms[TERM.price, place] = prices[users.listed[place]]
        users.traits[TRAIT.priced_rate, place] *= price_scale(total, squares)
    return count


@lean_kernel
def busy_users(users: Users, count: int) -> float:
    """The log of the number of users who matter. After ``price_scale``, the priced rates sum to that number."""
    total = 0.0
    for place in range(count):
        total += users.traits[TRAIT.priced_rate, place]
    return math.log1p(total)
