"""From a relaxed solution to Ns users and K beams."""

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import linear_sum_assignment

from baselines.bcu.relaxation import Relaxation
from baselines.ergodic import Link, draw_gains, ergodic_rates
from baselines.search.climbing import MAX_SCREENING_SNR
from baselines.search.moves import candidate_moves, moved
from baselines.search.screening import STAYS, move_values
from beamgym.compute.simd import LANES
from beamgym.mac.schedule import Schedule

SPARE_PAIRS = 0.2  # The first matching keeps this share of Ns as extra pairs.
RESOLVE_TOLERANCE = 3e-3
REPAIR_SAMPLES = 16
REPAIR_TRIALS = 6
_OUTSIDER = 0.01  # Added to each relaxed power and share, so that zeros still rank by their channels.


def _beams_by_share(relaxation: Relaxation) -> np.ndarray:
    return np.lexsort((-relaxation.at.slope, -relaxation.shares))


def largest(relaxation: Relaxation) -> Schedule:
    """The paper's rounding: the Ns largest powers and K largest shares. Ties go to the larger marginal gain."""
    problem = relaxation.problem
    promise = relaxation.weights * np.log1p(problem.power / problem.streams * relaxation.at.gain)
    users = np.lexsort((-promise, -relaxation.powers))[: problem.streams]
    return Schedule(relaxation.users[users], relaxation.beams[_beams_by_share(relaxation)[: problem.beams]])


def best_matching(scores: np.ndarray, pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the ``pairs`` disjoint entries with the largest sum. No score is negative."""
    rows, columns = scores.shape
    dummies = np.full((rows, rows - pairs), 2 * scores.max() or 1.0)  # Unmatched rows take these columns.
    row, column = linear_sum_assignment(np.hstack([scores, dummies]), maximize=True)
    return row[column < columns], column[column < columns]


def _paired(relaxation: Relaxation, snr: np.ndarray, extra: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions of Ns + ``extra`` users and of a beam for each, then of K − Ns more beams by share.

    A pair's SINR is taken as the geometric mean of its SNR and its SINR in the relaxed solution.
    """
    problem, pair_snr = relaxation.problem, snr[relaxation.users[:, None], relaxation.beams]
    sinr_over_snr = relaxation.cap * relaxation.at.gain / np.maximum(pair_snr @ relaxation.shares, 1e-300)
    user_scale = np.sqrt(np.minimum(sinr_over_snr, 1.0) * (relaxation.powers / relaxation.cap + _OUTSIDER))
    sinr = pair_snr * np.outer(user_scale, np.sqrt(relaxation.shares + _OUTSIDER))
    users, beams = best_matching(relaxation.weights[:, None] * np.log1p(sinr), problem.streams + extra)
    if problem.beams > problem.streams:
        ranked = _beams_by_share(relaxation)
        beams = np.append(beams, ranked[~np.isin(ranked, beams)][: problem.beams - problem.streams])
    return users, beams


def matched(relaxation: Relaxation, snr: np.ndarray) -> Schedule:
    """Round users and beams as pairs: first to a few more than Ns, and after one more step to exactly Ns.

    ``snr`` (N, M) is ``(P / Ns) diag R``. Rounding them separately would leave many users without their beam.
    """
    problem = relaxation.problem
    unscheduled = min(len(relaxation.users) - problem.streams, len(relaxation.beams) - problem.beams)
    extra = min(math.ceil(SPARE_PAIRS * problem.streams), unscheduled)
    if extra:
        relaxation.keep(*_paired(relaxation, snr, extra))
        relaxation.step_powers(RESOLVE_TOLERANCE)
        relaxation.step_shares(RESOLVE_TOLERANCE)
    users, beams = _paired(relaxation, snr, 0)
    return Schedule(relaxation.users[users], relaxation.beams[beams])


@lru_cache(maxsize=8)
def _fixed_gains(users: int, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the fading for screening swaps, and for confirming them. They are fixed, so BCU is deterministic."""
    link, rng = Link(np.empty((users, 0, rank)), 1, 1, 1.0, False), np.random.default_rng(0)
    return draw_gains(link, LANES, rng)[0], draw_gains(link, REPAIR_SAMPLES, rng)


def repaired(link: Link, weights: np.ndarray, snr: np.ndarray, schedule: Schedule, rounds: int) -> Schedule:
    """Try the few most promising swaps on the RZF rate, ``rounds`` times. ``snr`` is ``(P / Ns) diag R``.

    The relaxation models dirty-paper coding, under which overlapping users lose less than under RZF.
    """
    if not (rounds and weights.any() and snr.any()):
        return schedule
    weights = weights / weights.max()
    screening_gains, gains = _fixed_gains(*link.factors.shape[::2])
    screening = link._replace(power=link.power * min(1.0, MAX_SCREENING_SNR / snr.sum(axis=1).max()))
    rates = ergodic_rates(link, gains, schedule.users[None], schedule.beams[None])[0]
    for _ in range(rounds):
        start, moves = schedule, candidate_moves(snr, weights, schedule, rates)
        values = move_values(screening, screening_gains, weights, *schedule, moves)
        open_moves = values > values[0]
        for _ in range(REPAIR_TRIALS):
            if not open_moves.any():
                break
            index = np.where(open_moves, values, -np.inf).argmax()
            open_moves[index] = False
            trial = moved(schedule, moves[index])
            trial_rates = ergodic_rates(link, gains, trial.users[None], trial.beams[None])[0]
            if weights[trial.users] @ trial_rates > weights[schedule.users] @ rates:
                schedule, rates = trial, trial_rates
                open_moves &= ~((moves == moves[index]) & (moves != STAYS)).any(axis=1)
        if schedule is start:
            break
    return schedule
