"""Simple schedulers that ignore interference, which every comparison should include."""

import numpy as np
from numpy.typing import ArrayLike

from baselines.igs.greedy import IDLE_WEIGHT
from baselines.problem import Problem, checked_problem
from baselines.solver import Solver
from beamgym.mac.matching import best_pairs, strongest_free_beams
from beamgym.mac.schedule import Schedule
from beamgym.policies.view import View, read_only


def _greedy_pair(problem: Problem, gain: np.ndarray) -> Schedule:
    weights = np.maximum(problem.weights / (problem.weights.max() or 1.0), IDLE_WEIGHT)
    users = best_pairs(gain, weights, problem.streams, problem.power / problem.streams)
    return Schedule(users, strongest_free_beams(gain, users, problem.beams))


def _max_weight(problem: Problem, gain: np.ndarray) -> Schedule:
    weighted_rates = problem.weights * np.log1p(problem.power / problem.streams * gain.sum(axis=1))
    users = np.argsort(-weighted_rates, kind="stable")[: problem.streams]
    return Schedule(users, strongest_free_beams(gain, users, problem.beams))


def _gain(problem: Problem) -> np.ndarray:
    return read_only((np.abs(problem.factors) ** 2).sum(axis=2))


def greedy_pair(
    factors: ArrayLike, weights: ArrayLike, streams: int, beams: int | None = None, *, power: float
) -> Schedule:
    """Repeatedly take the free pair with the largest ``w_n log2(1 + (P / Ns) R_n[b, b])``.

    Args:
        factors: G_n (N, M, rank), with ``R_n = G_n G_nᴴ`` on the beams. Channels (N, M) count as rank one.
        weights: w (N,), none negative, at any scale.
        streams: Ns, the users to schedule.
        beams: K, the beams to select. None is Ns.
        power: the total power P, at unit noise.

    Returns:
        The indices of the users (Ns,) and of the beams (K,).
    """
    problem = checked_problem(factors, weights, streams, beams, power)
    return _greedy_pair(problem, _gain(problem))


def max_weight(
    factors: ArrayLike, weights: ArrayLike, streams: int, beams: int | None = None, *, power: float
) -> Schedule:
    """Take the Ns users of best weighted rate without interference, each with its strongest free beam.

    Args:
        factors: G_n (N, M, rank), with ``R_n = G_n G_nᴴ`` on the beams. Channels (N, M) count as rank one.
        weights: w (N,), none negative, at any scale.
        streams: Ns, the users to schedule.
        beams: K, the beams to select. None is Ns.
        power: the total power P, at unit noise.

    Returns:
        The indices of the users (Ns,) and of the beams (K,).
    """
    problem = checked_problem(factors, weights, streams, beams, power)
    return _max_weight(problem, _gain(problem))


class GreedyPair(Solver):
    """``greedy_pair`` as a policy."""

    threaded = False

    def solve(self, problem: Problem, view: View) -> Schedule:
        return _greedy_pair(problem, view.beam_gain)


class FairGreedyPair(GreedyPair):
    """``greedy_pair`` under proportional-fair weights, whatever the env's own are."""

    weighting = "pf"


class MaxWeight(Solver):
    """``max_weight`` as a policy."""

    threaded = False

    def solve(self, problem: Problem, view: View) -> Schedule:
        return _max_weight(problem, view.beam_gain)


def _with_data(order: np.ndarray, view: View) -> np.ndarray:
    """The first Ns users in ``order``. Where the action allows it, those with nothing to send are passed over."""
    stages = view.config.stages
    if stages.action.flexible and stages.traffic.real:
        order = order[view.backlog[order] > 0]
    return order[: view.config.streams]


class RoundRobin:
    """The next Ns users in turn, each with its strongest free beam."""

    knows = "statistical"

    def schedule(self, view: View) -> Schedule:
        config = view.config
        users = _with_data(
            (view.step * config.streams + np.arange(config.receivers)) % config.receivers, view
        )
        return Schedule(users, strongest_free_beams(view.beam_gain, users, config.beams if len(users) else 0))


class RandomScheduler:
    """Users and beams drawn uniformly and independently, from the episode's own seed."""

    knows = "statistical"

    def schedule(self, view: View) -> Schedule:
        config, rng = view.config, np.random.default_rng([view.seed, view.step])
        users = _with_data(rng.permutation(config.receivers), view)
        return Schedule(users, rng.permutation(config.num_antennas)[: config.beams])
