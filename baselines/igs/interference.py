"""The deterministic equivalent of a growing schedule, and what one more beam would add to it.

With the chosen users j on the ``size`` chosen beams S, at power p each::

    T = (I + Σ_j c_j R_j[S, S])⁻¹,   c_j = p / (1 + e_j),   e_j = p tr(R_j[S, S] T)

Bordering T by a beam b, at the same c, is a Schur complement. With ``v = Σ_j c_j R_j[S, b]``, a user's
``tr(R_n T)`` grows by ``‖G_n[b] − vᴴ T G_n[S]‖² / (1 + Σ_j c_j R_j[b, b] − vᴴ T v)``.

Beams are bordered on demand, a *group* of eight at a time. The covariances R come as a ``form``.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.igs.forms import Form, moments, residuals, sum_blocks, sum_borders
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import invert_shifted, multiply, planar
from beamgym.compute.simd import LANES, add_inner, get, load, store, zeros

MAX_SWEEPS = 200


class FixedPoint(NamedTuple):
    """T and the c_j, for one set of users and beams at a time."""

    inverse: np.ndarray  # T, planar
    shares: np.ndarray  # c, (Ns,)
    moments: np.ndarray  # scratch, (Ns, 2)
    scratch: np.ndarray


class Borders(NamedTuple):
    """The terms that are needed to border T by each beam, (M padded,)."""

    interference: np.ndarray  # Σ_j c_j R_j[b, b]
    current: np.ndarray  # (groups,) whether a group's entries below are up to date
    predictable: np.ndarray  # vᴴ T v: the part of that interference which the chosen beams predict
    schur: np.ndarray  # the noise and the rest of the interference
    projection: np.ndarray  # T v, planar (groups · K, 8)
    gains: np.ndarray  # (8,) the result of ``beam_gains``
    scratch: np.ndarray


@kernel
def new_interference(streams: int, beams: int, width: int) -> tuple[FixedPoint, Borders]:
    """The workspace for Ns ``streams`` on K ``beams``, out of M beams padded to ``width``."""
    point = FixedPoint(
        inverse=planar(beams, beams),
        shares=np.zeros(streams),
        moments=np.zeros((streams, 2)),
        scratch=planar(2, beams),
    )
    return point, Borders(
        interference=np.zeros(width),
        current=np.zeros(width // LANES, np.bool_),
        predictable=np.zeros(width),
        schur=np.zeros(width),
        projection=planar(width // LANES * len(point.inverse), LANES),
        gains=np.zeros(LANES),
        scratch=planar(beams, LANES),
    )


@lean_kernel
def own_fixed_point(mode_sinr: float, modes: float) -> float:
    """The e of a user with ``modes`` equal eigenmodes, each with ``mode_sinr`` against the other users."""
    middle = 0.5 * (1.0 + mode_sinr - modes * mode_sinr)
    root = math.sqrt(middle * middle + modes * mode_sinr)
    return root - middle if middle < 0.0 else modes * mode_sinr / (root + middle)


@lean_kernel
def _next_estimate(estimate: float, trace: float, norm: float) -> float:
    """A user's next e, from the trace of ``p R_j T`` and that of its square.

    Plain iteration crawls at high SNR, because e_j mostly feeds back on itself. That loop is solved in closed
    form instead, for equal eigenmodes that have those two traces.
    """
    if trace <= 0.0 or norm <= 0.0:
        return 0.0
    slack = trace / norm - 1.0 / (1.0 + estimate)
    return own_fixed_point(1.0 / slack, trace * trace / norm) if slack > 0.0 else trace


@lean_kernel
def solve_fixed_point(
    point: FixedPoint,
    form: Form,
    users: np.ndarray,
    estimates: np.ndarray,
    size: int,
    power: float,
    tolerance: float,
) -> None:
    """Solve for T under ``users``. ``estimates`` holds their e: the starting values, and then the solution."""
    for _ in range(MAX_SWEEPS):
        for j in range(len(users)):
            point.shares[j] = power / (1.0 + estimates[j])
        sum_blocks(form, users, point.shares, size, point.inverse)
        invert_shifted(point.inverse, size, 1.0, point.scratch)
        moments(form, users, point.inverse, size, power, point.moments)
        change = 0.0
        for j in range(len(users)):
            updated = _next_estimate(estimates[j], point.moments[j, 0], point.moments[j, 1])
            change = max(change, abs(updated - estimates[j]) / (1.0 + updated))
            estimates[j] = updated
        if change < tolerance:
            break


@lean_kernel
def reset_borders(borders: Borders, gain: np.ndarray, users: np.ndarray, shares: np.ndarray) -> None:
    """Follow a new fixed point: sum the ``users``' interference on each beam, and mark the rest as stale."""
    for group in range(len(borders.current)):
        borders.current[group] = False
    for b in range(gain.shape[1]):
        borders.interference[b] = 0.0
    for j in range(len(users)):
        own = gain[users[j]]
        for b in range(len(own)):
            borders.interference[b] += shares[j] * own[b]


@lean_kernel
def border(borders: Borders, point: FixedPoint, form: Form, users: np.ndarray, size: int, group: int) -> None:
    """Bring one group's entries up to date."""
    first, projection = group * LANES, borders.projection[group * len(point.inverse) :]
    sum_borders(form, users, point.shares, size, first, borders.scratch)
    multiply(projection, point.inverse, borders.scratch, size, size, LANES)
    sums = zeros()
    for k in range(size):
        sums = add_inner(sums, load(borders.scratch, k, 0), load(projection, k, 0))
    store(borders.scratch, 0, 0, sums)
    for b in range(first, first + LANES):
        borders.predictable[b] = get(borders.scratch, 0, b - first).real
        borders.schur[b] = 1.0 + max(borders.interference[b] - borders.predictable[b], 0.0)
    borders.current[group] = True


@lean_kernel
def beam_gains(borders: Borders, form: Form, user: int, size: int, group: int) -> None:
    """Leave in ``gains`` what each beam of an up-to-date group adds to the ``user``'s ``tr(R_n T)``."""
    first, projection = group * LANES, borders.projection[group * len(borders.scratch) :]
    residuals(form, user, projection, size, first, borders.scratch)
    for lane in range(LANES):
        borders.gains[lane] = get(borders.scratch, 0, lane).real / borders.schur[first + lane]
