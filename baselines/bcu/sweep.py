"""The relaxed objective (P4) and its gradient, from one factorisation.

User n has the power p_n, and beam k passes the share b_k of its power. From ``Z = diag b``, for each user in
order of weight::

    S = G_nᴴ Z G_n,   β_n = tr S,   Z ← (Z⁻¹ + c_n R_n)⁻¹,   c_n = p_n / (1 + e_n),   e_n = p_n tr(R_n Z)

with the new Z in e_n. The objective is ``Σ w_n ln(1 + p_n β_n)``: the deterministic equivalent with each e_n
solved when its user joins, and shared by all longer prefixes. A pass in reverse gives the exact gradient.

Z has rows only for the active beams, whose share is not 0. An inactive beam's slope needs only its column of Z,
which is kept divided by its share. Factors are held as rows, one per path, so the matrices here are the conjugates
of those above.
"""

import math
from typing import NamedTuple

import numpy as np

from beamgym.compute.inlining import inlined
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import (
    add_adjoint_product,
    inner_product,
    invert_shifted,
    multiply,
    planar,
    scale_rows,
    squared,
)
from beamgym.compute.simd import LANES, add_inner, add_scaled, get, load, put, store, zeros

SMALLEST_SHARE = 1e-12  # A beam with a smaller share is inactive.
_PLAIN, _WEIGHTED = range(2)  # the rows of the beams' sums


class Sweep(NamedTuple):
    """The objective and its slopes at one point. The slope in p_n is ``w_n β_n / (1 + p_n β_n) − price_n``."""

    value: float
    gain: np.ndarray  # β_n
    price: np.ndarray  # what a unit of user n's power costs the users decoded after it
    slope: np.ndarray  # the objective's slope in b_k
    mean_weight: np.ndarray  # of the users that gain from beam k. It sets the curvature in b_k.


class _Columns(NamedTuple):
    """Where the beams stand in a matrix: the active ones first, and the others from the next whole vector on."""

    of_beam: np.ndarray
    active: int  # the number of active beams
    first_inactive: int
    width: int


class _Users(NamedTuple):
    """What the forward pass leaves for the reverse one. A planar matrix has ``rank`` rows for each user."""

    factors: np.ndarray  # G
    filtered: np.ndarray  # G Z, with Z as the user finds it
    updates: np.ndarray  # −c (I + c S)⁻¹, by which Z changes
    gain: np.ndarray  # β
    effective_power: np.ndarray  # c
    derivative: np.ndarray  # of c's equation, in ln c
    rank: int


class _Scratch(NamedTuple):
    wide: np.ndarray  # rank × width
    square: np.ndarray  # rank × rank
    pivots: np.ndarray


@inlined
@kernel
def _columns(shares: np.ndarray) -> _Columns:
    of_beam, active = np.zeros(len(shares), np.int64), 0
    for k in range(len(shares)):
        if shares[k] > SMALLEST_SHARE:
            of_beam[k], active = active, active + 1
    width = first_inactive = (active + LANES - 1) // LANES * LANES
    for k in range(len(shares)):
        if not shares[k] > SMALLEST_SHARE:
            of_beam[k], width = width, width + 1
    return _Columns(of_beam, active, first_inactive, width)


@inlined
@kernel
def _gather(factors: np.ndarray, users: np.ndarray, beams: np.ndarray, columns: _Columns) -> _Users:
    count, rank = len(users), factors.shape[2]
    height = count * rank + 3  # A product reads rows four at a time.
    rows = planar(height, columns.width)
    for n in range(count):
        for k in range(len(beams)):
            for path in range(rank):
                entry = factors[np.uint64(users[n]), np.uint64(beams[k]), np.uint64(path)]
                put(rows, n * rank + path, columns.of_beam[k], entry)
    return _Users(
        factors=rows,
        filtered=planar(height, columns.width),
        updates=planar(height, rank),
        gain=np.zeros(count),
        effective_power=np.zeros(count),
        derivative=np.zeros(count),
        rank=rank,
    )


@lean_kernel
def _trace(left: np.ndarray, right: np.ndarray, rank: int, columns: int) -> float:
    """``tr(right leftᴴ)``, where no term of it can be negative but through rounding."""
    trace = 0.0
    for path in range(rank):
        trace += max(inner_product(left, path, right, path, columns).real, 0.0)
    return trace


@inlined
@lean_kernel
def _effective_power(
    update: np.ndarray, scratch: _Scratch, rank: int, snr: float, power: float
) -> tuple[float, float]:
    """Solve ``c / p + tr(I − (I + c S)⁻¹) = 1`` by Newton's method, for the S in ``scratch.square``.

    Returns c and the left side's derivative in ln c, and writes ``update``. It starts from rank one's solution.
    """
    effective = power / (0.5 + math.sqrt(0.25 + snr))
    for _ in range(60):
        scale_rows(update, effective, scratch.square, rank, rank)
        invert_shifted(update, rank, 1.0, scratch.pivots)
        trace = norm = 0.0
        for row in range(rank):
            trace += get(update, row, row).real
            for column in range(rank):
                norm += squared(get(update, row, column))
        derivative = effective / power + max(trace - norm, 0.0)
        step = (effective / power + rank - trace - 1.0) / derivative
        if abs(step) < 1e-9:
            break
        effective = max(effective * max(1.0 - step, 0.1), power / (1.0 + snr))
    scale_rows(update, -effective, update, rank, rank)
    return effective, derivative


@lean_kernel
def _decode(
    inverse: np.ndarray, users: _Users, n: int, power: float, columns: _Columns, scratch: _Scratch
) -> None:
    """Find user n's gain under the Z in ``inverse``, then add its interference to Z."""
    rank, active, width = users.rank, columns.active, columns.width
    own, filtered, update = users.factors[n * rank :], users.filtered[n * rank :], users.updates[n * rank :]
    multiply(filtered, own, inverse, rank, active, width if power > 0.0 else active)
    users.gain[n] = _trace(own, filtered, rank, active)
    if not power > 0.0:
        return
    for path in range(rank):
        for at in range(
            columns.first_inactive, width, LANES
        ):  # Z's diagonal entry there, over the share, is 1.
            store(filtered, path, at, add_scaled(load(filtered, path, at), 1.0, load(own, path, at)))
        for other in range(path + 1):
            entry = inner_product(own, other, filtered, path, active)
            put(scratch.square, path, other, entry)
            put(scratch.square, other, path, entry.conjugate())
    snr = power * users.gain[n]
    users.effective_power[n], users.derivative[n] = _effective_power(update, scratch, rank, snr, power)
    multiply(scratch.wide, update, filtered, rank, rank, width)
    add_adjoint_product(inverse, filtered, scratch.wide, active, rank, width)


@lean_kernel
def _differentiate(
    harm: np.ndarray, users: _Users, n: int, weight: float, power: float, columns: _Columns, scratch: _Scratch
) -> float:
    """User n's price. ``harm`` is minus the later users' slope in the interference, and gets user n's added.

    If the user has power, ``scratch.wide`` is left as the objective's slope in its S, times its G Z.
    """
    rank, active, slope = users.rank, columns.active, scratch.square
    own, filtered, update = users.factors[n * rank :], users.filtered[n * rank :], users.updates[n * rank :]
    multiply(scratch.wide, own, harm, rank, active, active)
    price = _trace(own, scratch.wide, rank, active)
    if not power > 0.0:
        return price
    multiply(slope, update, update, rank, rank, rank)
    scale_rows(slope, price / users.derivative[n], slope, rank, rank)  # through c
    direct = weight * power / (1.0 + power * users.gain[n])  # through β
    for path in range(rank):
        put(slope, path, path, get(slope, path, path).real + direct)
    multiply(scratch.wide, slope, filtered, rank, rank, columns.width)
    add_adjoint_product(harm, filtered, scratch.wide, active, rank, active)
    return price * ((users.effective_power[n] / power) ** 2 / users.derivative[n])


@lean_kernel
def _add_beam_terms(
    sums: np.ndarray, filtered: np.ndarray, sloped: np.ndarray, rank: int, width: int, weight: float
) -> None:
    """Add one user's term of each beam's slope to ``sums``: as it is, and times the user's weight."""
    for column in range(0, width, LANES):
        terms = zeros()
        for path in range(rank):
            terms = add_inner(terms, load(filtered, path, column), load(sloped, path, column))
        store(sums, _PLAIN, column, add_scaled(load(sums, _PLAIN, column), 1.0, terms))
        store(sums, _WEIGHTED, column, add_scaled(load(sums, _WEIGHTED, column), weight, terms))


@inlined
@kernel
def _beam_slopes(sums: np.ndarray, shares: np.ndarray, columns: _Columns) -> tuple[np.ndarray, np.ndarray]:
    """``Sweep.slope`` and ``Sweep.mean_weight``."""
    slope, mean_weight = np.zeros(len(shares)), np.zeros(len(shares))
    for k in range(len(shares)):
        column = columns.of_beam[k]
        plain = get(sums, _PLAIN, column).real
        if plain > 0.0:
            slope[k] = plain / shares[k] ** 2 if column < columns.active else plain
            mean_weight[k] = get(sums, _WEIGHTED, column).real / plain
    return slope, mean_weight


@kernel
def sweep(
    factors: np.ndarray,
    users: np.ndarray,
    beams: np.ndarray,
    weights: np.ndarray,
    powers: np.ndarray,
    shares: np.ndarray,
) -> Sweep:
    """Evaluate ``users``, given in decoding order, on ``beams``, for the factors (N, M, rank).

    ``weights`` and ``powers`` have an entry for each of those users, and ``shares`` for each of those beams.
    """
    columns = _columns(shares)
    rank, active, width = factors.shape[2], columns.active, columns.width
    decoded = _gather(factors, users, beams, columns)
    scratch = _Scratch(wide=planar(rank, width), square=planar(rank, rank), pivots=planar(2, rank))
    # An odd number of vectors to a row spreads each column over all the cache's sets.
    inverse = planar(active, (width + LANES - 1) // LANES * LANES | LANES)
    for k in range(len(beams)):
        if columns.of_beam[k] < active:
            put(inverse, columns.of_beam[k], columns.of_beam[k], shares[k])
    value = 0.0
    for n in range(len(users)):
        _decode(inverse, decoded, n, powers[n], columns, scratch)
        if powers[n] > 0.0:
            value += weights[n] * math.log1p(powers[n] * decoded.gain[n])
    harm, sums, price = planar(active, columns.first_inactive | LANES), planar(2, width), np.zeros(len(users))
    for n in range(len(users) - 1, -1, -1):
        price[n] = _differentiate(harm, decoded, n, weights[n], powers[n], columns, scratch)
        if powers[n] > 0.0:
            _add_beam_terms(sums, decoded.filtered[n * rank :], scratch.wide, rank, width, weights[n])
    slope, mean_weight = _beam_slopes(sums, shares, columns)
    return Sweep(value, decoded.gain, price, slope, mean_weight)
