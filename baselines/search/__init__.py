"""A local search on the ergodic rate itself, from the statistical CSI alone."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.ergodic import (
    CHOOSING,
    SEARCHING,
    Link,
    checked_samples,
    draw_gains,
    link_of,
    require_ergodic,
    sample_stream,
    viewed_link,
)
from baselines.problem import Problem, checked_problem
from baselines.search.pool import Pool
from baselines.solver import Solver
from beamgym.mac.schedule import Schedule
from beamgym.policies.view import View

SEARCH_SAMPLES = 32
JUDGING_MULTIPLE = 8
POOL_CAPACITY = 1024


def rzf_search(
    factors: ArrayLike,
    weights: ArrayLike,
    streams: int,
    beams: int | None = None,
    *,
    power: float,
    per_user: bool = False,
    samples: int = SEARCH_SAMPLES,
    seed: int = 0,
) -> Schedule:
    """Start from IGS's schedule, and swap users and beams while the weighted RZF rate rises.

    Args:
        factors: G_n (N, M, rank), with ``R_n = G_n G_nᴴ`` on the beams. Channels (N, M) count as rank one.
        weights: w (N,), none negative, at any scale.
        streams: Ns, the users to schedule.
        beams: K, the beams to select. None is Ns.
        power: the total power P, at unit noise.
        per_user: whether the users get equal powers, as under ``power="per_user"``.
        samples: the draws of the fading on which it searches. Eight times as many others then compare its result
            with its start, so that a gain which was only noise is dropped.
        seed: fixes those draws.

    Returns:
        The indices of the users (Ns,) and of the beams (K,).
    """
    problem = checked_problem(factors, weights, streams, beams, power)
    samples = checked_samples(samples)
    pool = _new_pool(link_of(problem, per_user), samples, seed, capacity=2)
    return _decide(pool, problem.weights, samples, sample_stream(seed, SEARCHING))


def _new_pool(link: Link, samples: int, seed: int, capacity: int) -> Pool:
    return Pool(link, draw_gains(link, JUDGING_MULTIPLE * samples, sample_stream(seed, CHOOSING)), capacity)


def _decide(pool: Pool, weights: np.ndarray, samples: int, rng: np.random.Generator) -> Schedule:
    pool.add_greedy(weights)
    pool.add_climbed(pool.best(weights), weights, samples, rng)
    users, beams = pool.schedules[pool.best(weights)]
    return Schedule(users.copy(), beams.copy())


class RZFSearch(Solver):
    """``rzf_search`` as a policy, on the env's own precoder and link, whether or not that is RZF.

    The schedules that it found earlier in the drop are candidates too, as starting points and as answers.
    """

    def __init__(self, samples: int = SEARCH_SAMPLES, weighting: Any = None) -> None:
        super().__init__(weighting)
        self._samples = checked_samples(samples)
        self._pool: Pool | None = None
        self._drop = (-1, -1)

    def require_fit(self, view: View) -> None:
        super().require_fit(view)
        require_ergodic(view)

    def solve(self, problem: Problem, view: View) -> Schedule:
        if self._pool is None or self._drop != (view.revision, view.seed):
            link = viewed_link(view)
            self._pool = _new_pool(link, self._samples, view.seed, POOL_CAPACITY)
            self._drop = (view.revision, view.seed)
        # A copied or unpickled pool holds writable factors, for which the kernels would compile anew.
        self._pool.link = viewed_link(view)
        return _decide(
            self._pool, problem.weights, self._samples, sample_stream(view.seed, SEARCHING, view.step)
        )
