"""Exhaustive search: max-weight over the ergodic rates of every schedule."""

import math
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from baselines.ergodic import (
    CHOOSING,
    Link,
    checked_samples,
    draw_gains,
    ergodic_rates,
    link_of,
    require_ergodic,
    sample_stream,
    viewed_link,
)
from baselines.problem import Problem, checked_problem
from baselines.solver import Solver
from beamgym.errors import InputError, whole_number
from beamgym.mac.schedule import Schedule
from beamgym.policies.view import View, read_only

MAX_SCHEDULES = 100_000
MAX_WORK = 20_000_000  # limits schedules × Ns² K, to which the time is proportional
TABLE_SAMPLES = 512


class Table(NamedTuple):
    """Every schedule of one drop, with the ergodic rates of its users."""

    users: np.ndarray  # (schedules, Ns)
    beams: np.ndarray  # (schedules, K)
    rates: np.ndarray  # (schedules, Ns)

    def values(self, weights: np.ndarray) -> np.ndarray:
        """Each schedule's weighted rate."""
        return np.einsum("sn,sn->s", weights[self.users], self.rates)

    def best(self, weights: np.ndarray) -> Schedule:
        """The first schedule of the largest weighted rate."""
        index = self.values(weights).argmax()
        return Schedule(self.users[index].copy(), self.beams[index].copy())


def schedule_count(users: int, antennas: int, streams: int, beams: int) -> int:
    """The number of ways to choose the users and the beams."""
    return math.comb(users, streams) * math.comb(antennas, beams)


def schedule_limit(streams: int, beams: int) -> int:
    """The most schedules of this size that are listed."""
    return min(MAX_SCHEDULES, MAX_WORK // (streams**2 * beams))


def require_listable(users: int, antennas: int, streams: int, beams: int) -> None:
    """Refuse a system with too many schedules."""
    count, limit = schedule_count(users, antennas, streams, beams), schedule_limit(streams, beams)
    if count > limit:
        shown = f"{count:,}" if count < 10**12 else f"about 10^{math.log10(count):.0f}"
        raise InputError(
            f"{streams} of {users} users on {beams} of {antennas} beams make {shown} schedules, past the "
            f"limit of {limit:,} for exhaustive search. Use a smaller system such as BeamSched-Small-v0, or "
            "the policy rzf-search and the best-known utility."
        )


def rate_table(link: Link, samples: int, seed: int) -> Table:
    """The table of one drop. The latest few are kept, so ``exhaustive`` and ``optimum`` list a drop once."""
    users, antennas, _ = link.factors.shape
    require_listable(users, antennas, link.streams, link.beams)
    sampling = checked_samples(samples), whole_number("seed", seed, 0)
    if link.scorer is not None or link.steady is not None:
        return _table(link, *sampling)
    return _remembered_table(link.factors.tobytes(), link.factors.shape, link.rzf[1:], *sampling)


@lru_cache(maxsize=16)
def _remembered_table(
    factors: bytes, shape: tuple[int, ...], rest: tuple[int, int, float, bool], samples: int, seed: int
) -> Table:
    return _table(Link(np.frombuffer(factors, np.complex128).reshape(shape), *rest), samples, seed)


def _table(link: Link, samples: int, seed: int) -> Table:
    shape = link.factors.shape
    user_sets = np.array(list(combinations(range(shape[0]), link.streams)))
    beam_sets = np.array(list(combinations(range(shape[1]), link.beams)))
    users, beams = user_sets.repeat(len(beam_sets), axis=0), np.tile(beam_sets, (len(user_sets), 1))
    rates = ergodic_rates(link, draw_gains(link, samples, sample_stream(seed, CHOOSING)), users, beams)
    return Table(read_only(users), read_only(beams), read_only(rates))


def exhaustive(
    factors: ArrayLike,
    weights: ArrayLike,
    streams: int,
    beams: int | None = None,
    *,
    power: float,
    per_user: bool = False,
    samples: int = TABLE_SAMPLES,
    seed: int = 0,
) -> Schedule:
    """The schedule with the largest weighted RZF rate, averaged over the fading.

    Args:
        factors: G_n (N, M, rank), with ``R_n = G_n G_nᴴ`` on the beams. Channels (N, M) count as rank one.
        weights: w (N,), none negative, at any scale.
        streams: Ns, the users to schedule.
        beams: K, the beams to select. None is Ns.
        power: the total power P, at unit noise.
        per_user: whether the users get equal powers, as under ``power="per_user"``.
        samples: the draws of the fading.
        seed: fixes those draws.

    Returns:
        The indices of the users (Ns,) and of the beams (K,).
    """
    problem = checked_problem(factors, weights, streams, beams, power)
    return rate_table(link_of(problem, per_user), samples, seed).best(problem.weights)


class Exhaustive(Solver):
    """``exhaustive`` as a policy, on the env's own precoder and link. It lists the schedules once a drop."""

    def __init__(self, view: View, samples: int = TABLE_SAMPLES, weighting: Any = None) -> None:
        super().__init__(weighting)
        config = view.config
        require_listable(config.receivers, config.num_antennas, config.streams, config.beams)
        require_ergodic(view)
        self._samples = checked_samples(samples)
        self._table: Table | None = None
        self._revision = -1

    def solve(self, problem: Problem, view: View) -> Schedule:
        if self._table is None or view.revision != self._revision:
            self._table = rate_table(viewed_link(view), self._samples, view.seed)
            self._revision = view.revision
        return self._table.best(problem.weights)
