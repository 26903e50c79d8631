"""Ergodic rates of schedules, as means over samples of the fading."""

from typing import NamedTuple

import numpy as np

from baselines.problem import Problem
from beamgym.compute.jit import kernel
from beamgym.compute.planar import planar
from beamgym.compute.simd import LANES
from beamgym.engine.scorer import Scorer
from beamgym.errors import InputError, whole_number
from beamgym.policies.view import View
from beamgym.radio.rzf import rzf_rates
from beamgym.radio.rzf_samples import add_rates, invert, new_lanes

MAX_SAMPLES = 2**20
ENTRIES_AT_ONCE = 2**17
CHOOSING, SCORING, SEARCHING = range(3)  # Independent streams of samples under one seed.


class RZFLink(NamedTuple):
    """What the compiled RZF reads of a ``Link``."""

    factors: np.ndarray
    streams: int
    beams: int
    power: float
    per_user: bool


class Link(NamedTuple):
    """Everything that a schedule's ergodic rates depend on."""

    factors: np.ndarray  # (N, M, rank), read-only
    streams: int
    beams: int
    power: float
    per_user: bool
    steady: np.ndarray | None = None  # (N, rank), if any paths keep their amplitude
    scorer: Scorer | None = None  # the env's own, unless it is RZF with Shannon's rates

    @property
    def rzf(self) -> RZFLink:
        """The part that kernels take."""
        return RZFLink(self.factors, self.streams, self.beams, self.power, self.per_user)


def link_of(problem: Problem, per_user: bool) -> Link:
    """A problem without its weights, under RZF and Shannon's rates."""
    return Link(problem.factors, problem.streams, problem.beams, problem.power, bool(per_user))


def viewed_link(view: View) -> Link:
    """The link of a downlink's present drop, with the env's own precoder and rates."""
    require_ergodic(view)
    config, scorer = view.config, view.scorer
    per_user = config.power == "per_user" or config.stages.action.sets_powers  # with equal powers
    steady = view.steady if config.steady_los else None
    own = None if scorer.is_rzf_shannon else scorer
    return Link(view.factors, config.streams, config.beams, view.power, per_user, steady, own)


def require_ergodic(view: View) -> None:
    """Refuse an env in which sampling the fading does not tell what a schedule gets."""
    if reason := view.scorer.why_not_ergodic():
        raise InputError(
            f"A search on ergodic rates cannot score this env's schedules: {reason}. Use a policy such as igs."
        )


def checked_samples(samples: int) -> int:
    """A user's number of samples, rounded up to whole sets of lanes."""
    return -(-whole_number("samples", samples, high=MAX_SAMPLES) // LANES) * LANES


def sample_stream(seed: int, *purpose: int) -> np.random.Generator:
    """The generator of one purpose under a seed."""
    return np.random.default_rng(np.random.SeedSequence(whole_number("seed", seed, 0), spawn_key=purpose))


def draw_gains(link: Link, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Path gains from CN(0, 1), or of modulus 1 for steady paths, as stacks (samples / 8, N · rank, 2, 8).

    The powers form a Latin hypercube: each path meets every quantile of its fading once. Means stay unbiased,
    and vary far less than under independent draws.
    """
    shape = (link.factors.shape[0] * link.factors.shape[2], samples)
    strata = rng.permuted(np.broadcast_to(np.arange(samples), shape), axis=1)
    modulus = np.sqrt(-np.log((strata + 1 - rng.random(shape)) / samples))
    if link.steady is not None:
        modulus[link.steady.ravel()] = 1.0
    phase = rng.random(shape, np.float32) * np.float32(2 * np.pi)
    parts = np.stack([modulus * np.cos(phase), modulus * np.sin(phase)], axis=1)
    return np.ascontiguousarray(parts.reshape(shape[0], 2, -1, LANES).transpose(2, 0, 1, 3))


def as_complex(link: Link, gains: np.ndarray) -> np.ndarray:
    """Stacks of gains as an array (samples, N, rank)."""
    users, _, rank = link.factors.shape
    return (gains[:, :, 0] + 1j * gains[:, :, 1]).transpose(0, 2, 1).reshape(-1, users, rank)


@kernel
def _mean_rates(
    link: RZFLink,
    gains: np.ndarray,
    users: np.ndarray,
    beams: np.ndarray,
    rates: np.ndarray,
    trusted: np.ndarray,
) -> None:
    lanes, inverse = new_lanes(link.streams, link.beams), planar(link.streams**2, LANES)
    alpha = link.streams / link.power
    for index in range(len(users)):
        who, where, total = users[index], beams[index], rates[index]
        for batch in range(len(gains)):
            largest = invert(lanes, inverse, link.factors, gains[batch], who, where, alpha)
            if not add_rates(lanes, inverse, link.power, link.per_user, largest, total):
                trusted[index] = False
                break


def ergodic_rates(link: Link, gains: np.ndarray, users: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """The mean rates (schedules, Ns) of the ``users`` (schedules, Ns) on the ``beams`` (schedules, K)."""
    if link.scorer is not None:
        return _scored_one_by_one(link, gains, users, beams)
    rates, trusted = np.zeros(users.shape), np.ones(len(users), np.bool_)
    _mean_rates(link.rzf, gains, users, beams, rates, trusted)
    rates /= len(gains)
    doubtful = np.flatnonzero(~(trusted & np.isfinite(rates).all(axis=1)))
    if len(doubtful):  # Extreme SNRs and near-singular channels go through the env's own precoder.
        rates[doubtful] = _scored_one_by_one(link, gains, users[doubtful], beams[doubtful])
    return np.maximum(rates, 0.0)


def _scored_one_by_one(link: Link, gains: np.ndarray, users: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """The ergodic rates from the env's scorer, which gets each sample's matrix, a small stack at a time."""
    paths, totals = as_complex(link, gains), np.zeros(users.shape)
    at_once = max(ENTRIES_AT_ONCE // (link.streams * link.beams), 1)
    schedules = max(at_once // len(paths), 1)
    equal = np.ones(link.streams) if link.per_user else None
    for first in range(0, len(users), schedules):
        who, where = users[first : first + schedules], beams[first : first + schedules]
        factors = link.factors[who[:, :, None], where[:, None]]
        for start in range(0, len(paths), at_once):
            drawn = paths[start : start + at_once, who].transpose(1, 2, 3, 0)
            channels = (factors @ drawn).conj().transpose(0, 3, 1, 2)
            if link.scorer is None:
                rates = rzf_rates(channels, link.power, per_user=link.per_user)
            else:
                rates = link.scorer.rates(channels, equal)
            totals[first : first + schedules] += rates.sum(axis=1)
    return totals / len(paths)


def by_receiver(link: Link, users: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Rates (schedules, Ns) spread over all the receivers, (schedules, N)."""
    spread = np.zeros((len(users), len(link.factors)))
    np.put_along_axis(spread, users, rates, axis=1)
    return spread
