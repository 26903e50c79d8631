"""Interference-aware beam selection (IA-BS) of Gao, Dai, Chen, Wang and Zhang (2016).

It sees the instantaneous channel. A user whose strongest beam is nobody else's keeps it. Each remaining beam
is the one that minimises ``tr((H Hᴴ + ε I)⁻¹)``. The criterion is restated without that paper at hand.
"""

import numpy as np
from numpy.typing import ArrayLike

from baselines.problem import Problem, checked_problem, instant_factors
from baselines.solver import Solver
from beamgym.compute.jit import kernel
from beamgym.compute.planar import squared
from beamgym.mac.schedule import Schedule
from beamgym.policies.view import View

# ε is the users' mean channel power times a factor: this constant over their mean SNR, clipped to the range.
REGULARISER = 64.0
REGULARISER_RANGE = (1e-3, 1.0)


@kernel
def _select_beams(channels: np.ndarray, kept: np.ndarray, count: int, epsilon: float) -> np.ndarray:
    """A mask of ``kept`` and the best further beams, ``count`` in all, for ``channels`` (Ns, M).

    With A = (H Hᴴ + ε I)⁻¹ on the beams so far, a beam with the column h lowers the trace by
    ``‖A h‖² / (1 + hᴴ A h)``. ``solved`` holds A h for every beam, and each choice changes it by rank one.
    """
    users, antennas = channels.shape
    solved = channels * (1.0 / epsilon)
    taken = np.zeros(antennas, np.bool_)
    for turn in range(count):
        best = -1
        if turn < len(kept):
            best = kept[turn]
        else:
            fall, scale = np.zeros(antennas), np.ones(antennas)
            for user in range(users):
                for beam in range(antennas):
                    fall[beam] += squared(solved[user, beam])
                    scale[beam] += (channels[user, beam].conjugate() * solved[user, beam]).real
            for beam in range(antennas):
                if not taken[beam] and (best < 0 or fall[beam] * scale[best] > fall[best] * scale[beam]):
                    best = beam
        taken[best] = True
        overlap = np.zeros(antennas, np.complex128)
        for user in range(users):
            entry = channels[user, best].conjugate()
            for beam in range(antennas):
                overlap[beam] += entry * solved[user, beam]
        for user in range(users):
            entry = solved[user, best] * (1.0 / (1.0 + overlap[best].real))
            for beam in range(antennas):
                solved[user, beam] -= entry * overlap[beam]
    return taken


def _schedule(
    channels: np.ndarray, priority: np.ndarray | None, streams: int, beams: int, power: float
) -> Schedule:
    gain = channels.real**2 + channels.imag**2
    strength = gain.sum(axis=1)
    users = np.sort(np.lexsort((-strength,) if priority is None else (-strength, -priority))[:streams])
    claims = np.bincount(gain[users[strength[users] > 0]].argmax(axis=1))
    mean = strength[users].mean() or 1.0
    epsilon = np.clip(REGULARISER * streams / (power * mean), *REGULARISER_RANGE)
    taken = _select_beams(channels[users] / np.sqrt(mean), np.flatnonzero(claims == 1), beams, epsilon)
    return Schedule(users, np.flatnonzero(taken))


def iabs(
    factors: ArrayLike,
    weights: ArrayLike,
    streams: int,
    beams: int | None = None,
    *,
    power: float,
    by_weight: bool = False,
) -> Schedule:
    """Interference-aware beam selection, for the strongest users.

    Args:
        factors: the channels g_n (N, M) on the beams. Of factors (N, M, rank) it takes each user's principal
            component.
        weights: w (N,), none negative, at any scale.
        streams: Ns, the users to schedule.
        beams: K, the beams to select. None is Ns.
        power: the total power P, at unit noise.
        by_weight: serve the users of largest weight instead, the stronger winning a tie.

    Returns:
        The indices of the users (Ns,) and of the beams (K,).
    """
    problem = checked_problem(factors, weights, streams, beams, power)
    return _schedule(_principal(problem.factors), problem.weights if by_weight else None, *problem[2:])


def _principal(factors: np.ndarray) -> np.ndarray:
    if factors.shape[2] == 1:
        return factors[..., 0]
    directions, lengths, _ = np.linalg.svd(factors, full_matrices=False)
    return directions[..., 0] * lengths[:, :1]


class IABS(Solver):
    """IA-BS for the strongest users, or for those of most weight under real traffic or a ``weighting`` of its own."""

    knows = "instantaneous"

    def solve(self, problem: Problem, view: View) -> Schedule:
        by_weight = view.config.stages.traffic.real or self.weighting is not None
        return _schedule(
            _principal(instant_factors(view)), problem.weights if by_weight else None, *problem[2:]
        )
