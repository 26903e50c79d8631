"""The deterministic equivalent of a growing schedule, and what one more beam would add to it.

With the chosen users j on the chosen beams S, at power p each::

    T = (I + Σ_j c_j R_j[S, S])⁻¹,   c_j = p / (1 + e_j),   e_j = p tr(R_j[S, S] T)

Bordering T by a beam b, at the same c, is a Schur complement. With ``v = Σ_j c_j R_j[S, b]``, a user's
``tr(R_n T)`` grows by ``‖G_n[b] − vᴴ T G_n[S]‖² / (1 + Σ_j c_j R_j[b, b] − vᴴ T v)``.

Factors are held as rows, one per path, so the matrices here are the conjugates of those above.
"""

import math
from typing import NamedTuple

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import invert_shifted, multiply, multiply_adjoint, planar, squared
from beamgym.compute.simd import LANES, add_inner, add_scaled, get, load, put, scaled, store, total, zeros

MAX_SWEEPS = 200


class Interference(NamedTuple):
    """Planar matrices for one decision. Beams are bordered a *group* of eight at a time, on demand."""

    factors: np.ndarray  # (N · rank, M)
    gain: np.ndarray  # diag R_n, (N, M padded)
    users: np.ndarray  # chosen, in order
    beams: np.ndarray
    shares: np.ndarray  # c
    selected: np.ndarray  # every user's factor on the chosen beams
    chosen: np.ndarray  # the chosen users' rows of that
    weighted: np.ndarray  # the same, times c
    solved: np.ndarray  # the same, times T
    inverse: np.ndarray  # T
    load: np.ndarray  # Σ_j c_j R_j[b, b], (M padded,)
    bordered: np.ndarray  # whether ``projection`` and ``schur`` are current, per group
    projection: np.ndarray  # T v, (groups, K, 2, 8)
    schur: np.ndarray  # (M padded,)
    group_factors: np.ndarray  # scratch
    group_border: np.ndarray  # scratch
    product: np.ndarray  # scratch
    scratch: np.ndarray


@kernel
def empty_interference(factors: np.ndarray, streams: int, beams: int) -> Interference:
    """The state before the first pick, from factors (N, M, rank)."""
    users, antennas, rank = factors.shape
    rows = planar(users * rank, antennas)
    width = rows.shape[2]
    gain = np.zeros((users, width))
    for n in range(users):
        for b in range(antennas):
            for path in range(rank):
                put(rows, n * rank + path, b, factors[n, b, path])
                gain[n, b] += squared(factors[n, b, path])
    group_border = planar(beams, LANES)
    groups, height = width // LANES, len(group_border)
    return Interference(
        rows,
        gain,
        np.zeros(streams, np.int64),
        np.zeros(beams, np.int64),
        np.zeros(streams),
        planar(users * rank + 3, beams),  # A product reads rows four at a time.
        planar(streams * rank, beams),
        planar(streams * rank, beams),
        planar(streams * rank, beams),
        planar(beams, beams),
        np.zeros(width),
        np.zeros(groups, np.bool_),
        planar(groups * height, LANES).reshape((groups, height, 2, LANES)),
        np.ones(width),
        planar(streams * rank, LANES),
        group_border,
        planar(rank, beams),
        planar(1, beams),
    )


@lean_kernel
def add_user(state: Interference, user: int, count: int, size: int, rank: int) -> None:
    """Append ``user`` to the ``count`` chosen ones, on ``size`` chosen beams."""
    state.users[count] = user
    for path in range(rank):
        for column in range(0, size, LANES):
            store(state.chosen, count * rank + path, column, load(state.selected, user * rank + path, column))


@lean_kernel
def add_beam(state: Interference, beam: int, count: int, size: int, rank: int) -> None:
    """Append ``beam`` to the ``size`` chosen ones, for ``count`` chosen users."""
    state.beams[size] = beam
    for row in range(len(state.gain) * rank):
        put(state.selected, row, size, get(state.factors, row, beam))
    for j in range(count):
        for path in range(rank):
            put(state.chosen, j * rank + path, size, get(state.selected, state.users[j] * rank + path, size))


@kernel
def own_fixed_point(alone: float, modes: float) -> float:
    """The e of a user with ``modes`` equal eigenmodes, each of SNR ``alone`` against the other users."""
    middle = 0.5 * (1.0 + alone - modes * alone)
    root = math.sqrt(middle * middle + modes * alone)
    return root - middle if middle < 0.0 else modes * alone / (root + middle)


@lean_kernel
def _next_estimate(
    solved: np.ndarray, chosen: np.ndarray, first: int, rank: int, size: int, power: float, estimate: float
) -> float:
    """A user's next e, from the rows that start at ``first``.

    Plain iteration crawls at high SNR, because e_j mostly feeds back on itself. That loop is solved in closed
    form instead, for equal eigenmodes that match the trace and the norm of ``p G_jᴴ T G_j``.
    """
    trace = norm = 0.0
    for row in range(first, first + rank):
        for other in range(first, row + 1):
            lanes = zeros()
            for column in range(0, size, LANES):
                lanes = add_inner(lanes, load(chosen, other, column), load(solved, row, column))
            entry = total(lanes) * power
            trace += entry.real if other == row else 0.0
            norm += squared(entry) * (1.0 if other == row else 2.0)
    if trace <= 0.0 or norm <= 0.0:
        return 0.0
    slack = trace / norm - 1.0 / (1.0 + estimate)
    return own_fixed_point(1.0 / slack, trace * trace / norm) if slack > 0.0 else trace


@lean_kernel
def settle(
    state: Interference, estimates: np.ndarray, size: int, rank: int, power: float, tolerance: float
) -> None:
    """Solve for T under the first ``len(estimates)`` chosen users, from and into their e."""
    count, rows = len(estimates), len(estimates) * rank
    shares = state.shares
    for _ in range(MAX_SWEEPS):
        for j in range(count):
            shares[j] = power / (1.0 + estimates[j])
            for row in range(j * rank, (j + 1) * rank):
                for column in range(0, size, LANES):
                    store(state.weighted, row, column, scaled(shares[j], load(state.chosen, row, column)))
        multiply_adjoint(state.inverse, state.chosen, state.weighted, size, rows, size)
        invert_shifted(state.inverse, size, 1.0, state.scratch)
        multiply(state.solved, state.chosen, state.inverse, rows, size, size)
        change = 0.0
        for j in range(count):
            updated = _next_estimate(state.solved, state.chosen, j * rank, rank, size, power, estimates[j])
            change = max(change, abs(updated - estimates[j]) / (1.0 + updated))
            estimates[j] = updated
        if change < tolerance:
            break
    state.bordered.fill(False)
    state.load.fill(0.0)
    for j in range(count):
        gain = state.gain[state.users[j]]
        for b in range(len(gain)):
            state.load[b] += shares[j] * gain[b]


@lean_kernel
def user_trace(state: Interference, user: int, size: int, rank: int) -> float:
    """A user's ``tr(R_n T)`` on the chosen beams."""
    own, lanes = state.selected[user * rank :], zeros()
    multiply(state.product, own, state.inverse, rank, size, size)
    for path in range(rank):
        for column in range(0, size, LANES):
            lanes = add_inner(lanes, load(own, path, column), load(state.product, path, column))
    return max(total(lanes).real, 0.0)


@lean_kernel
def _border(state: Interference, group: int, count: int, size: int, rank: int) -> None:
    start, projection = group * LANES, state.projection[group]
    for j in range(count):
        for path in range(rank):
            store(
                state.group_factors,
                j * rank + path,
                0,
                load(state.factors, state.users[j] * rank + path, start),
            )
    multiply_adjoint(state.group_border, state.weighted, state.group_factors, size, count * rank, LANES)
    multiply(projection, state.inverse, state.group_border, size, size, LANES)
    explained = zeros()
    for k in range(size):
        explained = add_inner(explained, load(state.group_border, k, 0), load(projection, k, 0))
    store(state.scratch, 0, 0, explained)
    for lane in range(LANES):
        state.schur[start + lane] = 1.0 + max(
            state.load[start + lane] - get(state.scratch, 0, lane).real, 0.0
        )
    state.bordered[group] = True


@lean_kernel
def beam_gains(
    state: Interference, user: int, group: int, count: int, size: int, rank: int, gains: np.ndarray
) -> None:
    """Write to ``gains`` (8,) what each beam of a group adds to the ``user``'s ``tr(R_n T)``."""
    if not state.bordered[group]:
        _border(state, group, count, size, rank)
    multiply(state.product, state.selected[user * rank :], state.projection[group], rank, size, LANES)
    norms = zeros()
    for path in range(rank):
        own = load(state.factors, user * rank + path, group * LANES)
        residual = add_scaled(own, -1.0, load(state.product, path, 0))
        norms = add_inner(norms, residual, residual)
    store(state.scratch, 0, 0, norms)
    for lane in range(LANES):
        gains[lane] = get(state.scratch, 0, lane).real / state.schur[group * LANES + lane]
