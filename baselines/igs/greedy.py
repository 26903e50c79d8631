"""Algorithm 2's rounds, which use upper bounds to skip the evaluation of most (user, beam) pairs."""

import math
from typing import NamedTuple

import numpy as np

from baselines.igs.explicit import explicit
from baselines.igs.factored import factored
from baselines.igs.forms import Form, extend, is_high_rank, trace
from baselines.igs.interference import (
    Borders,
    FixedPoint,
    beam_gains,
    border,
    new_interference,
    own_fixed_point,
    reset_borders,
    solve_fixed_point,
)
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd import LANES
from beamgym.mac.matching import strongest_free

# A user of weight 0 must sometimes fill a stream. It counts as this share of the top weight, so it gets a good beam.
IDLE_WEIGHT = 1e-12
KEPT_PER_RANK = 4  # cached beams per unit of rank, so the cache is at most four times the factors' size
_MARGIN = 1 + 1e-6  # widens a tight bound, so that rounding never rules out the best pair


class Bounds(NamedTuple):
    """Interference only lowers a score, so powers without it bound every pair from above."""

    free: np.ndarray  # (M padded,) whether a beam exists and is not chosen
    waiting: np.ndarray  # (N,) whether a user is not chosen
    collected: np.ndarray  # (N,) each user's power on the chosen beams
    strongest: np.ndarray  # (N,) each user's strongest free beam
    peak: np.ndarray  # (N, groups) the largest amplitude in each group of beams
    score: np.ndarray  # (N,) the bound on each user's score, or −1 once it is chosen or tried
    leak: np.ndarray  # (groups,) the largest amplitude of interference on a free beam


@lean_kernel
def _largest_root(powers: np.ndarray, free: np.ndarray, group: int) -> float:
    most = 0.0
    for beam in range(group * LANES, (group + 1) * LANES):
        most = max(most, powers[beam] * free[beam])
    return math.sqrt(most)


@kernel
def _first_bounds(gain: np.ndarray, antennas: int) -> Bounds:
    users, groups = len(gain), gain.shape[1] // LANES
    bounds = Bounds(
        free=np.zeros(gain.shape[1], np.bool_),
        waiting=np.zeros(users, np.bool_),
        collected=np.zeros(users),
        strongest=np.zeros(users, np.int64),
        peak=np.zeros((users, groups)),
        score=np.zeros(users),
        leak=np.zeros(groups),
    )
    for beam in range(antennas):
        bounds.free[beam] = True
    for n in range(users):
        bounds.waiting[n], bounds.strongest[n] = True, strongest_free(gain[n], bounds.free)
        for group in range(groups):
            bounds.peak[n, group] = _largest_root(gain[n], bounds.free, group)
    return bounds


@lean_kernel
def _bound_round(
    bounds: Bounds, gain: np.ndarray, interference: np.ndarray, weights: np.ndarray, power: float
) -> None:
    """Bound each waiting user's score, and each group's interference."""
    for n in range(len(weights)):
        most = bounds.collected[n] + gain[n, bounds.strongest[n]]
        bounds.score[n] = weights[n] * math.log1p(power * most) if bounds.waiting[n] else -1.0
    for group in range(len(bounds.leak)):
        bounds.leak[group] = _largest_root(interference, bounds.free, group)


@lean_kernel
def _take_pair(bounds: Bounds, gain: np.ndarray, user: int, beam: int) -> None:
    bounds.waiting[user] = bounds.free[beam] = False
    for n in range(len(gain)):
        bounds.collected[n] += gain[n, beam]
        if bounds.waiting[n] and bounds.strongest[n] == beam:
            bounds.strongest[n] = strongest_free(gain[n], bounds.free)


@lean_kernel
def _may_gain(
    borders: Borders, gain: np.ndarray, free: np.ndarray, group: int, own_trace: float, needed: float
) -> bool:
    """Whether a free beam of an up-to-date group may add more than ``needed`` to the user's ``own_trace``.

    By Cauchy-Schwarz, ``‖vᴴ T G‖² ≤ vᴴ T v · tr(R T)``. The inequality is squared twice, to avoid square roots.
    """
    possible = False
    for b in range(group * LANES, (group + 1) * LANES):
        own, predicted = _MARGIN * gain[b], _MARGIN * borders.predictable[b] * own_trace
        shortfall = needed * borders.schur[b] - own - predicted
        possible |= free[b] & ~((shortfall > 0.0) & (shortfall * shortfall > 4.0 * own * predicted))
    return possible


@lean_kernel
def _best_pair(
    form: Form,
    point: FixedPoint,
    borders: Borders,
    bounds: Bounds,
    chosen: np.ndarray,
    weights: np.ndarray,
    power: float,
) -> tuple[int, int, float]:
    """The user and the beam of the best score, and that user's ``tr(R_n T)``. Users are tried best bound first."""
    size, groups = len(chosen), len(bounds.leak)
    best_user, best_beam, best_trace, best_score = -1, -1, 0.0, -1.0
    while True:
        user = strongest_free(bounds.score, bounds.waiting)
        if bounds.score[user] <= best_score:
            return best_user, best_beam, best_trace
        bounds.score[user] = -1.0
        own_trace = max(trace(form, user, point.inverse, size), 0.0)
        amplitude = math.sqrt(own_trace)
        needed = math.expm1(best_score / weights[user]) / power - own_trace if best_user >= 0 else -1.0
        first = bounds.strongest[user] // LANES
        for turn in range(first, first + groups):
            group = turn if turn < groups else turn - groups
            # The bound of ``_may_gain``, loosened to need no border: vᴴ T v is at most the interference.
            if (bounds.peak[user, group] + bounds.leak[group] * amplitude) ** 2 <= needed:
                continue
            if not borders.current[group]:
                border(borders, point, form, chosen, size, group)
            if not _may_gain(borders, form.gain[user], bounds.free, group, own_trace, needed):
                continue
            beam_gains(borders, form, user, size, group)
            for lane in range(LANES):
                if bounds.free[group * LANES + lane] and borders.gains[lane] > needed:
                    best_user, best_beam, needed = user, group * LANES + lane, borders.gains[lane]
        if best_user == user:
            best_trace = own_trace + needed
            best_score = weights[user] * math.log1p(power * best_trace)


@kernel
def _relative(weights: np.ndarray) -> np.ndarray:
    """The weights as shares of the largest, and no less than ``IDLE_WEIGHT``."""
    heaviest, relative = 1e-300, np.zeros(len(weights))
    for weight in weights:
        heaviest = max(heaviest, weight)
    for n in range(len(weights)):
        relative[n] = max(weights[n] / heaviest, IDLE_WEIGHT)
    return relative


@kernel
def _pick_pairs(
    form: Form, given: np.ndarray, streams: int, size: int, antennas: int, power: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The users, and ``size`` beams with the first Ns filled. Row t of the last array is the first t users' e."""
    users, beams = np.zeros(streams, np.int64), np.zeros(size, np.int64)
    weights, estimates = _relative(given), np.zeros((streams + 1, streams))
    point, borders = new_interference(streams, size, form.gain.shape[1])
    bounds = _first_bounds(form.gain, antennas)
    for turn in range(streams):
        chosen = users[:turn]
        solve_fixed_point(point, form, chosen, estimates[turn], turn, power, tolerance)
        reset_borders(borders, form.gain, chosen, point.shares)
        _bound_round(bounds, form.gain, borders.interference, weights, power)
        users[turn], beams[turn], own_trace = _best_pair(form, point, borders, bounds, chosen, weights, power)
        _take_pair(bounds, form.gain, users[turn], beams[turn])
        extend(form, users[: turn + 1], beams[: turn + 1])
        for j in range(turn):
            estimates[turn + 1, j] = estimates[turn, j]
        estimates[turn + 1, turn] = own_fixed_point(power * own_trace, 1.0)
    return users, beams, estimates


@lean_kernel
def _add_gains(
    gains: np.ndarray,
    form: Form,
    point: FixedPoint,
    borders: Borders,
    users: np.ndarray,
    size: int,
    weight: float,
    power: float,
) -> None:
    """Add to ``gains`` what each beam adds to the last user's weighted rate, under the others' interference."""
    user, others = users[-1], users[:-1]
    reset_borders(borders, form.gain, others, point.shares)
    own_trace = max(trace(form, user, point.inverse, size), 0.0)
    for group in range(len(borders.current)):
        border(borders, point, form, others, size, group)
        beam_gains(borders, form, user, size, group)
        for lane in range(LANES):
            gains[group * LANES + lane] += weight * math.log1p(borders.gains[lane] / (1 / power + own_trace))


@kernel
def _pick_extra_beams(
    form: Form,
    given: np.ndarray,
    users: np.ndarray,
    beams: np.ndarray,
    estimates: np.ndarray,
    antennas: int,
    power: float,
    tolerance: float,
) -> None:
    """Fill the other ``beams``, one by one, with the beam that adds most to the weighted sum rate."""
    weights, width = _relative(given), form.gain.shape[1]
    point, borders = new_interference(len(users), len(beams), width)
    free = np.zeros(width, np.bool_)
    for beam in range(antennas):
        free[beam] = True
    for size in range(len(users), len(beams)):
        gains = np.zeros(width)
        for count in range(len(users)):
            solve_fixed_point(point, form, users[:count], estimates[count], size, power, tolerance)
            _add_gains(gains, form, point, borders, users[: count + 1], size, weights[users[count]], power)
        for beam in beams[:size]:
            free[beam] = False
        beams[size] = strongest_free(gains, free)
        extend(form, users, beams[: size + 1])


def _new_form(factors: np.ndarray, beams: int, cached: bool) -> Form:
    if not is_high_rank(factors, beams, cached):
        return factored(factors, beams)
    _, antennas, rank = factors.shape
    return explicit(factors, beams, max(beams, min(antennas, KEPT_PER_RANK * rank)) if cached else beams)


class CovarianceCache:
    """Keeps IGS's form of the covariances from one decision to the next. One thread may use it at a time.

    It holds a copy of the factors and the workspace for one decision. At a high rank, it also holds rows of the
    covariances, of up to four times the factors' size.
    """

    def __init__(self) -> None:
        self._key: object = None
        self._factors: np.ndarray | None = None  # Kept alive, so that no other array gets its address.
        self._form: Form | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy starts empty: revisions mean nothing in another process."""
        return type(self), ()

    def form(self, factors: np.ndarray, beams: int, revision: object) -> Form:
        """The form of ``factors`` for K ``beams``, made anew for another array or another ``revision``."""
        key = revision, beams, factors.ctypes.data, factors.shape, factors.strides
        if self._form is None or key != self._key:
            self._form = None  # Free the old one first.
            self._form, self._key, self._factors = _new_form(factors, beams, cached=True), key, factors
        return self._form


def greedy_schedule(
    factors: np.ndarray,
    weights: np.ndarray,
    streams: int,
    beams: int,
    power: float,
    tolerance: float,
    cache: CovarianceCache | None = None,
    revision: object = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The users (Ns,) and the beams (K,) that IGS picks, in the order of picking.

    ``factors`` (N, M, rank) are the G_n, ``weights`` (N,) are not negative, Ns ``streams`` ≤ K ``beams``, and
    ``power`` is the total P. A fixed point is solved until no ``1 + e_j`` moves by the share ``tolerance``.
    With a ``cache``, give a ``revision`` that changes whenever that array's values do, such as ``view.revision``.
    """
    form = _new_form(factors, beams, cached=False) if cache is None else cache.form(factors, beams, revision)
    settings = factors.shape[1], power / max(streams, 1), float(tolerance)
    users, chosen, estimates = _pick_pairs(form, weights, streams, beams, *settings)
    if beams > streams:
        _pick_extra_beams(form, weights, users, chosen, estimates, *settings)
    return users, chosen
