"""Block-coordinate ascent on the relaxed problem (P4): powers for the users, shares for the beams."""

import math

import numpy as np

from baselines.bcu.filling import water_fill
from baselines.bcu.sweep import Sweep, sweep
from baselines.bcu.thinning import thinned
from baselines.igs.greedy import IDLE_WEIGHT
from baselines.problem import Problem

_SUFFICIENT = 0.1  # A step must gain this share of what the gradient promises.


class Relaxation:
    """A feasible point of P4 on the remaining ``users`` and ``beams``. No step ever lowers its objective.

    ``users`` are in decoding order. ``weights``, ``powers`` and ``shares`` have an entry for each of those
    users or beams, and no user's power passes ``cap``. Covariances are cut to ``max_rank``, as in ``thinned``.
    """

    def __init__(
        self,
        problem: Problem,
        beams: np.ndarray,
        powers: np.ndarray,
        shares: np.ndarray,
        cap: float,
        max_rank: int | None = None,
    ) -> None:
        self.problem, self.cap = problem, cap
        self.users, self.beams = np.argsort(-problem.weights, kind="stable"), beams
        self._factors = thinned(problem.factors, beams, max_rank)
        self._unit = problem.weights.max() or 1.0
        self.weights = np.maximum(problem.weights[self.users] / self._unit, IDLE_WEIGHT)
        self.powers, self.shares = powers[self.users], shares[beams]
        self.at = self._sweep(self.powers, self.shares)

    @property
    def objective(self) -> float:
        """The weighted sum rate here, in bit/s/Hz."""
        return float(self.at.value * self._unit / math.log(2))

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """The powers (N,) and the shares (M,) of all users and beams."""
        users, antennas, _ = self.problem.factors.shape
        powers, shares = np.zeros(users), np.zeros(antennas)
        powers[self.users], shares[self.beams] = self.powers, self.shares
        return powers, shares

    def solve(self, tolerance: float, block_steps: int, iterations: int) -> tuple[list[float], bool]:
        """Alternate the blocks until an iteration raises the objective by less than the share ``tolerance``.

        Returns the objective at the start and after each iteration, and whether it converged.
        """
        history = [self.objective]
        for _ in range(iterations):
            for step in (self.step_powers, self.step_shares):
                for _ in range(block_steps):
                    if not step(tolerance):
                        break
            history.append(self.objective)
            if history[-1] <= history[-2] * (1 + tolerance):
                return history, True
        return history, False

    def step_powers(self, tolerance: float) -> bool:
        """Move toward the water-filling powers, with a price on each user's interference with later users."""
        at = self.at
        step = water_fill(self.weights, at.gain, at.price, self.problem.power, self.cap) - self.powers
        slope = self.weights * at.gain / (1 + self.powers * at.gain) - at.price
        return self._climb(step, 0.0, slope @ step, tolerance)

    def step_shares(self, tolerance: float) -> bool:
        """Move toward the best shares, modelling each beam's term as a logarithm with the objective's slope."""
        at = self.at
        used = at.slope * self.shares
        weights = np.maximum(at.mean_weight, 1.001 * used)
        gains = at.slope / np.maximum(weights - used, 1e-300)
        step = water_fill(weights, gains, np.zeros(len(gains)), float(self.problem.beams), 1.0) - self.shares
        return self._climb(0.0, step, at.slope @ step, tolerance)

    def keep(self, users: np.ndarray, beams: np.ndarray) -> None:
        """Drop all but the users and beams at these positions."""
        users = np.sort(users)
        self.users, self.weights, self.powers = self.users[users], self.weights[users], self.powers[users]
        self.beams, self.shares = self.beams[beams], self.shares[beams]
        self.at = self._sweep(self.powers, self.shares)

    def _climb(
        self, in_powers: np.ndarray | float, in_shares: np.ndarray | float, slope: float, tolerance: float
    ) -> bool:
        """Backtrack along a direction. Returns False, without moving, once too little is left to gain."""
        length = 1.0
        while length * slope > max(tolerance, 1e-14) * self.at.value and length > 1e-12:
            powers, shares = self.powers + length * in_powers, self.shares + length * in_shares
            trial = self._sweep(powers, shares)
            achieved = (trial.value - self.at.value) / (length * slope)
            if achieved >= _SUFFICIENT:
                self.powers, self.shares, self.at = powers, shares, trial
                return True
            length *= max(0.2, 0.5 / (1 - achieved))  # the maximum of the interpolating parabola
        return False

    def _sweep(self, powers: np.ndarray, shares: np.ndarray) -> Sweep:
        return sweep(self._factors, self.users, self.beams, self.weights, powers, shares)
