"""Block coordinate update (BCU): Algorithm 1 of the paper, with its own rounding and with a better one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.bcu.powers import final_powers
from baselines.bcu.relaxation import Relaxation
from baselines.bcu.rounding import largest, matched, repaired
from baselines.ergodic import link_of
from baselines.igs.greedy import IDLE_WEIGHT
from baselines.problem import Problem, checked_problem
from baselines.solver import Solver
from beamgym.errors import real_number, whole_number
from beamgym.mac.schedule import PoweredSchedule, Schedule
from beamgym.policies.view import View

TOLERANCE = 1e-2
PAPER_TOLERANCE = 1e-3
MAX_ITERATIONS = 50
REPAIRS = 1
WHOLE_RANK, CUT_RANK = 10, 6  # By default, the relaxation cuts a rank above 10 down to 6.
MAX_BLOCK_STEPS = 50
SHORTLIST = 1.7  # The relaxation considers this multiple of K beams, plus four.
WARM_SHARE = 0.5  # The previous solution's share in the start. With all of it, no new user could enter.


@dataclass(frozen=True, eq=False)
class BCUResult:
    """A schedule and the relaxed solution behind it. It unpacks as ``users, beams``, like a ``Schedule``."""

    users: np.ndarray
    """The indices (Ns,) of the scheduled users."""
    beams: np.ndarray
    """The indices (K,) of the selected beams."""
    powers: np.ndarray
    """The relaxed powers (N,) at unit noise, with a sum of at most P."""
    beam_shares: np.ndarray
    """The relaxed shares (M,), each in [0, 1], with a sum of at most K."""
    objective: np.ndarray
    """The relaxed weighted rate (iterations + 1,) in bit/s/Hz, at the start and after each iteration."""
    converged: bool
    """Whether it met its tolerance."""

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.users, self.beams))

    @property
    def iterations(self) -> int:
        """Iterations run. If BCU converged, the last one only confirmed it."""
        return len(self.objective) - 1


def _shortlist(problem: Problem, snr: np.ndarray) -> np.ndarray:
    """The most promising beams, ranked by the weighted rate that they give or add to each user's strongest beam."""
    rows, strongest = np.arange(len(snr)), snr.argmax(axis=1)
    peak = snr[rows, strongest]
    added = snr / (1 + peak[:, None])
    added[rows, strongest] = peak
    weights = np.maximum(problem.weights / (problem.weights.max() or 1.0), IDLE_WEIGHT)
    return np.argsort(-(weights @ np.log1p(added)), kind="stable")[: int(SHORTLIST * problem.beams) + 4]


def _start(
    problem: Problem, shortlist: np.ndarray, previous: BCUResult | None
) -> tuple[np.ndarray, np.ndarray]:
    """Equal powers and equal shares on the shortlist, or a point between those and the previous solution."""
    users, antennas, _ = problem.factors.shape
    powers, shares = np.full(users, problem.power / users), np.zeros(antennas)
    shares[shortlist] = problem.beams / len(shortlist)
    if previous is None:
        return powers, shares
    powers += WARM_SHARE * (previous.powers - powers)
    return powers, shares + WARM_SHARE * (previous.beam_shares - shares)


def _bcu(
    problem: Problem,
    beam_gain: np.ndarray,
    per_user: bool,
    repairs: int,
    tolerance: float = TOLERANCE,
    iterations: int = MAX_ITERATIONS,
    previous: BCUResult | None = None,
    max_rank: int | None = None,
) -> BCUResult:
    stream_power = problem.power / problem.streams
    snr = stream_power * beam_gain
    shortlist = _shortlist(problem, snr)
    if max_rank is None and problem.factors.shape[2] > WHOLE_RANK:
        max_rank = CUT_RANK
    relaxation = Relaxation(problem, shortlist, *_start(problem, shortlist, previous), stream_power, max_rank)
    history, converged = relaxation.solve(tolerance, 1, iterations)
    powers, shares = relaxation.solution()
    users, beams = repaired(
        link_of(problem, per_user), problem.weights, snr, matched(relaxation, snr), repairs
    )
    return BCUResult(np.sort(users), np.sort(beams), powers, shares, np.array(history), converged)


def _bcu_paper(
    problem: Problem,
    beam_gain: np.ndarray,
    tolerance: float = PAPER_TOLERANCE,
    iterations: int = MAX_ITERATIONS,
) -> BCUResult:
    start = _start(problem, _shortlist(problem, problem.power / problem.streams * beam_gain), None)
    relaxation = Relaxation(problem, np.arange(beam_gain.shape[1]), *start, problem.power)
    history, converged = relaxation.solve(tolerance, MAX_BLOCK_STEPS, iterations)
    users, beams = largest(relaxation)
    return BCUResult(np.sort(users), np.sort(beams), *relaxation.solution(), np.array(history), converged)


def _checked_stop(tolerance: float, max_iterations: int) -> tuple[float, int]:
    return real_number("tolerance", tolerance, 0, above=True), whole_number("max_iterations", max_iterations)


def _checked_rank(max_rank: int | None) -> int | None:
    return None if max_rank is None else whole_number("max_rank", max_rank)


def bcu(
    factors: ArrayLike,
    weights: ArrayLike,
    streams: int,
    beams: int | None = None,
    *,
    power: float,
    per_user: bool = False,
    repairs: int = REPAIRS,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    max_rank: int | None = None,
) -> BCUResult:
    """Block coordinate update, changed to give a better schedule than the paper's rounding does.

    It relaxes over a shortlist of beams, with at most P / Ns for a user and one step in each block. It rounds users and
    beams as matched pairs, and ends with swaps on the RZF rate.

    Args:
        factors: G_n (N, M, rank), with ``R_n = G_n G_nᴴ`` on the beams. Channels (N, M) count as rank one.
        weights: w (N,), none negative, at any scale.
        streams: Ns, the users to schedule.
        beams: K, the beams to select. None is Ns.
        power: the total power P, at unit noise.
        per_user: whether the users get equal powers, as under ``power="per_user"``. Only the swaps use it.
        repairs: the rounds of swaps.
        tolerance: it stops when an iteration raises the objective by less than this share.
        max_iterations: it stops after this many in any case.
        max_rank: the relaxation, and so ``objective``, sees each covariance cut to this rank. By default, a rank
            over 10 is cut to 6. The swaps see the whole covariance.
    """
    problem = checked_problem(factors, weights, streams, beams, power)
    stop, repairs = _checked_stop(tolerance, max_iterations), whole_number("repairs", repairs, 0)
    beam_gain, max_rank = (abs(problem.factors) ** 2).sum(axis=2), _checked_rank(max_rank)
    return _bcu(problem, beam_gain, per_user, repairs, *stop, max_rank=max_rank)


def bcu_paper(
    factors: ArrayLike,
    weights: ArrayLike,
    streams: int,
    beams: int | None = None,
    *,
    power: float,
    tolerance: float = PAPER_TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> BCUResult:
    """Algorithm 1: solve each block of P4 in turn, then take the Ns largest powers and the K largest shares.

    Args:
        factors: G_n (N, M, rank), with ``R_n = G_n G_nᴴ`` on the beams. Channels (N, M) count as rank one.
        weights: w (N,), none negative, at any scale.
        streams: Ns, the users to schedule.
        beams: K, the beams to select. None is Ns.
        power: the total power P, at unit noise.
        tolerance: it stops when an iteration raises the objective by less than this share.
        max_iterations: it stops after this many in any case.
    """
    problem = checked_problem(factors, weights, streams, beams, power)
    return _bcu_paper(
        problem, (abs(problem.factors) ** 2).sum(axis=2), *_checked_stop(tolerance, max_iterations)
    )


class BCU(Solver):
    """``bcu`` as a policy. It starts near its previous solution until the statistical CSI changes.

    Under ``action="powers"`` it also returns powers, solved anew for the users and beams that it has chosen.

    ``repairs`` and ``max_rank`` are as for ``bcu``. ``weighting`` takes what the env's keyword does, and None
    follows the env's weights.
    """

    def __init__(self, repairs: int = REPAIRS, max_rank: int | None = None, weighting: Any = None) -> None:
        super().__init__(weighting)
        self._max_rank = _checked_rank(max_rank)
        self._repairs = whole_number("repairs", repairs, 0)
        self._previous: BCUResult | None = None
        self._drop = (-1, -1)

    def solve(self, problem: Problem, view: View) -> Schedule | PoweredSchedule:
        drop, sets_powers = (view.revision, view.seed), view.config.stages.action.sets_powers
        per_user = sets_powers or view.config.power == "per_user"
        previous = self._previous if drop == self._drop else None
        result = _bcu(
            problem, view.beam_gain, per_user, self._repairs, previous=previous, max_rank=self._max_rank
        )
        self._previous, self._drop = result, drop
        schedule = Schedule(*result)
        return PoweredSchedule(*schedule, final_powers(problem, schedule)) if sets_powers else schedule


class BCUPaper(Solver):
    """``bcu_paper`` as a policy. Like Algorithm 1, it starts afresh in each slot, and its powers are P4's."""

    def solve(self, problem: Problem, view: View) -> Schedule | PoweredSchedule:
        result = _bcu_paper(problem, view.beam_gain)
        if view.config.stages.action.sets_powers:
            return PoweredSchedule(result.users, result.beams, result.powers[result.users])
        return Schedule(*result)
