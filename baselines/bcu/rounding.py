"""From a relaxed solution to Ns users and K beams."""

from functools import lru_cache

import numpy as np

from baselines.bcu.relaxation import Relaxation
from baselines.ergodic import Link, draw_gains, ergodic_rates
from baselines.search.climbing import MAX_SCREENING_SNR
from baselines.search.moves import candidate_moves, moved
from baselines.search.screening import STAYS, move_values
from beamgym.compute.simd import LANES
from beamgym.schedule import Schedule

KEPT_SHARE = 0.5  # of the surplus users and beams, in each round of pruning
PRUNING_TOLERANCE = 1e-2
REPAIR_SAMPLES = 16
REPAIR_TRIALS = 6


def _ranked(relaxation: Relaxation, merit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The users' positions by ``merit`` and the beams' by share. Ties go to whichever would add most."""
    at = relaxation.at
    promise = relaxation.weights * np.log1p(relaxation.problem.power / relaxation.problem.streams * at.gain)
    return np.lexsort((-promise, -merit)), np.lexsort((-at.slope, -relaxation.shares))


def largest(relaxation: Relaxation) -> Schedule:
    """The paper's rounding: the Ns largest powers and the K largest shares."""
    users, beams = _ranked(relaxation, relaxation.powers)
    problem = relaxation.problem
    return Schedule(relaxation.users[users[: problem.streams]], relaxation.beams[beams[: problem.beams]])


def pruned(relaxation: Relaxation) -> Schedule:
    """Drop the users of least weighted rate and the beams of least share by turns, re-solving in between."""
    problem = relaxation.problem
    while True:
        users, beams = _ranked(
            relaxation, relaxation.weights * np.log1p(relaxation.powers * relaxation.at.gain)
        )
        spare_users = int(KEPT_SHARE * max(np.count_nonzero(relaxation.powers) - problem.streams, 0))
        spare_beams = int(KEPT_SHARE * max(np.count_nonzero(relaxation.shares) - problem.beams, 0))
        users, beams = users[: problem.streams + spare_users], beams[: problem.beams + spare_beams]
        if not (spare_users or spare_beams):
            return Schedule(relaxation.users[users], relaxation.beams[beams])
        relaxation.keep(users, beams)
        relaxation.step_powers(PRUNING_TOLERANCE)
        relaxation.step_shares(PRUNING_TOLERANCE)


@lru_cache(maxsize=8)
def _fixed_gains(users: int, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Path gains without and with fading. They are the same in every decision, so BCU is deterministic."""
    link, rng = Link(np.empty((users, 0, rank)), 1, 1, 1.0, False), np.random.default_rng(0)
    return draw_gains(link, LANES, rng)[0], draw_gains(link, REPAIR_SAMPLES, rng)


def repaired(link: Link, weights: np.ndarray, snr: np.ndarray, schedule: Schedule, rounds: int) -> Schedule:
    """Try the few most promising swaps on the RZF rate, ``rounds`` times. ``snr`` is ``(P / Ns) diag R``.

    The relaxation models dirty-paper coding, which forgives two users on one beam, or a user without one. RZF
    does not.
    """
    if not (rounds and weights.any() and snr.any()):
        return schedule
    weights = weights / weights.max()
    steady, faded = _fixed_gains(*link.factors.shape[::2])
    screening = link._replace(power=link.power * min(1.0, MAX_SCREENING_SNR / snr.sum(axis=1).max()))
    rates = ergodic_rates(link, faded, schedule.users[None], schedule.beams[None])[0]
    for _ in range(rounds):
        start, moves = schedule, candidate_moves(snr, weights, schedule, rates)
        values = move_values(screening, steady, weights, *schedule, moves)
        open_moves = values > values[0]
        for _ in range(REPAIR_TRIALS):
            if not open_moves.any():
                break
            index = np.where(open_moves, values, -np.inf).argmax()
            open_moves[index] = False
            trial = moved(schedule, moves[index])
            trial_rates = ergodic_rates(link, faded, trial.users[None], trial.beams[None])[0]
            if weights[trial.users] @ trial_rates > weights[schedule.users] @ rates:
                schedule, rates = trial, trial_rates
                open_moves &= ~((moves == moves[index]) & (moves != STAYS)).any(axis=1)
        if schedule is start:
            break
    return schedule
