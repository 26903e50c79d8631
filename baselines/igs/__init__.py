"""Incremental greedy scheduling (IGS): Algorithm 2 of the paper, and two better-informed variants."""

import numpy as np
from numpy.typing import ArrayLike

from baselines.igs.greedy import greedy_schedule
from baselines.problem import Problem, checked_problem, problem_of
from beamgym.errors import real_number
from beamgym.policies.view import View, read_only
from beamgym.schedule import Schedule

TOLERANCE = 0.02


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

    ``factors`` (N, M, rank) are the G_n, and ``power`` is P. The fixed point behind T is solved once a round,
    until no ``1 + e_j`` moves by more than the share ``tolerance``. If K > Ns, the beams that add most to the
    weighted sum rate follow one by one. Users and beams are returned in the order of picking.
    """
    problem = checked_problem(factors, weights, streams, beams, power)
    return _solve(problem, real_number("tolerance", tolerance, 0, above=True))


def _solve(problem: Problem, tolerance: float = TOLERANCE) -> Schedule:
    return Schedule(*greedy_schedule(*problem, tolerance))


class IGS:
    """IGS on the statistical CSI."""

    knows = "statistical"
    threaded = True

    def schedule(self, view: View) -> Schedule:
        return _solve(problem_of(view))


class IGSInstant:
    """IGS on the instantaneous channel, as a covariance of rank one: what knowing the fading is worth."""

    knows = "instantaneous"
    threaded = True

    def schedule(self, view: View) -> Schedule:
        return _solve(problem_of(view)._replace(factors=read_only(view.channel[..., None])))


class IGSFeedback:
    """IGS with each weight multiplied by (the user's rate in this block) / (the rate expected of it)."""

    knows = "feedback"
    threaded = True

    def schedule(self, view: View) -> Schedule:
        problem = problem_of(view)
        expected = np.log2(1 + view.power / problem.streams * view.beam_gain.max(axis=1))
        known = view.rate_known & (expected > 0)
        surprise = np.divide(view.last_rate, expected, out=np.ones_like(expected), where=known)
        return _solve(problem._replace(weights=problem.weights * surprise))
