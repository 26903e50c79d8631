"""Incremental greedy scheduling (IGS): Algorithm 2 of the paper, and better-informed variants."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.igs.greedy import CovarianceCache, greedy_schedule
from baselines.problem import Problem, checked_problem, instant_factors
from baselines.solver import Solver
from beamgym.errors import real_number
from beamgym.mac.schedule import Schedule
from beamgym.policies.view import View

TOLERANCE = 0.02
PRIOR_SLOTS = 10


def igs(
    factors: ArrayLike,
    weights: ArrayLike,
    streams: int,
    beams: int | None = None,
    *,
    power: float,
    tolerance: float = TOLERANCE,
) -> Schedule:
    """Add, Ns times, the (user, beam) pair with the largest ``w_n log(1 + (P / Ns) tr(R_n T))``.

    If K > Ns, the beams that add most to the weighted sum rate follow one by one.

    Args:
        factors: G_n (N, M, rank), with ``R_n = G_n G_nᴴ`` on the beams. Channels (N, M) count as rank one.
        weights: w (N,), none negative, at any scale.
        streams: Ns, the users to schedule.
        beams: K, the beams to select. None is Ns.
        power: the total power P, at unit noise.
        tolerance: the fixed point behind T is solved once a round, until no ``1 + e_j`` moves by more than this
            share.

    Returns:
        The indices of the users (Ns,) and of the beams (K,), in the order of picking.
    """
    problem = checked_problem(factors, weights, streams, beams, power)
    return _solve(problem, real_number("tolerance", tolerance, 0, above=True))


def _solve(problem: Problem, tolerance: float = TOLERANCE) -> Schedule:
    return Schedule(*greedy_schedule(*problem, tolerance))


class IGS(Solver):
    """IGS on the statistical CSI. It caches its form of the covariances until they change."""

    @cached_property
    def _cache(self) -> CovarianceCache:
        return CovarianceCache()

    def solve(self, problem: Problem, view: View) -> Schedule:
        return Schedule(*greedy_schedule(*problem, TOLERANCE, self._cache, (view.revision, view.seed)))


class FairIGS(IGS):
    """IGS under proportional-fair weights, whatever the env's own are."""

    weighting = "pf"


class IGSInstant(Solver):
    """IGS on the instantaneous channel, as a covariance of rank one. With sub-bands it has a column for each."""

    knows = "instantaneous"

    def solve(self, problem: Problem, view: View) -> Schedule:
        return _solve(problem._replace(factors=instant_factors(view)))


class IGSFeedback(IGS):
    """IGS with each weight multiplied by (the user's latest rate) / (the rate expected of it).

    Where the fading ages, that ratio is drawn back towards 1 as the feedback grows old.
    """

    knows = "feedback"

    def solve(self, problem: Problem, view: View) -> Schedule:
        expected, fading = self.expected_rates(view), view.config.stages.fading
        known = view.rate_known & (expected > 0)
        ratio = np.divide(view.last_rate, expected, out=np.ones_like(expected), where=known)
        if not fading.in_blocks:
            ratio = 1 + fading.power_correlation(view.config, view.rate_age) * (ratio - 1)
        return super().solve(problem._replace(weights=problem.weights * ratio), view)

    def expected_rates(self, view: View) -> np.ndarray:
        """``log2(1 + (P / Ns) tr R_n)``, the rate without interference."""
        return np.log2(1 + view.power / view.config.streams * view.beam_gain.sum(axis=1))


class IGSLearnedFeedback(IGSFeedback):
    """``IGSFeedback`` that expects what each user has fed back so far. It must be asked at every step."""

    def __init__(self, weighting: Any = None) -> None:
        super().__init__(weighting)
        self._seed = self._step = -1
        self._sums = self._counts = np.zeros(0)

    def expected_rates(self, view: View) -> np.ndarray:
        """Each user's mean feedback, shrunk towards its rate on its best beam, scaled to match all users' feedback."""
        seen, known = view.last_rate, view.rate_known
        if view.seed != self._seed or view.step < self._step:
            self._seed, self._step = view.seed, -1
            self._sums, self._counts = np.zeros((2, len(seen)))
        if view.step > self._step:
            self._step, self._sums, self._counts = view.step, self._sums + seen, self._counts + known
        peak = np.log2(1 + view.power / view.config.streams * view.beam_gain.max(axis=1))
        prior = peak * (seen.sum() / peak[known].sum() if peak[known].any() else 1.0)
        return (self._sums + PRIOR_SLOTS * prior) / (self._counts + PRIOR_SLOTS)
