"""The relaxed objective (P4) and its gradient, from one factorisation.

User n has the power p_n, and beam k passes the share b_k of its power. From ``Z = diag b``, for each user in
order of weight::

    S = G_nᴴ Z G_n,   β_n = tr S,   Z ← (Z⁻¹ + c_n R_n)⁻¹,   c_n = p_n / (1 + e_n),   e_n = p_n tr(R_n Z)

with the new Z in e_n. The objective is ``Σ w_n ln(1 + p_n β_n)``: the deterministic equivalent with each e_n
solved when its user joins, and shared by all longer prefixes. A pass in reverse gives the exact gradient.

Factors are held as rows, one per path, so the matrices here are the conjugates of those above.
"""

import math
from typing import NamedTuple

import numpy as np

from beamgym.compute.jit import kernel
from beamgym.compute.planar import add_adjoint_product, invert_shifted, multiply, planar, squared
from beamgym.compute.simd import LANES, add_inner, add_scaled, get, load, put, scaled, store, total, zeros

SMALLEST_SHARE = 1e-12  # A beam under it counts as switched off.


class Sweep(NamedTuple):
    """The objective and its slopes at one point. That in p_n is ``w_n β_n / (1 + p_n β_n) − price_n``."""

    value: float
    gain: np.ndarray  # β_n
    price: np.ndarray  # what a unit of user n's power costs the users decoded after it
    slope: np.ndarray  # in b_k
    worth: np.ndarray  # the mean weight of the users that gain from beam k, which sets the curvature in b_k


@kernel
def _inner(left: np.ndarray, row: int, right: np.ndarray, other: int, columns: int) -> complex:
    lanes = zeros()
    for column in range(0, columns, LANES):
        lanes = add_inner(lanes, load(left, row, column), load(right, other, column))
    return total(lanes)


@kernel
def _damping(
    out: np.ndarray, schur: np.ndarray, rank: int, snr: float, power: float, scratch: np.ndarray
) -> tuple[float, float]:
    """Solve ``c / p + tr(I − (I + c S)⁻¹) = 1`` by Newton's method, and leave ``−c (I + c S)⁻¹`` in ``out``.

    Returns c, and the left side's derivative in ln c. The start is the solution for rank one.
    """
    damped = power / (0.5 + math.sqrt(0.25 + snr))
    for _ in range(60):
        for row in range(rank):
            for column in range(0, rank, LANES):
                store(out, row, column, scaled(damped, load(schur, row, column)))
        invert_shifted(out, rank, 1.0, scratch)
        trace = norm = 0.0
        for row in range(rank):
            trace += get(out, row, row).real
            for column in range(rank):
                norm += squared(get(out, row, column))
        stiffness = damped / power + max(trace - norm, 0.0)
        step = (damped / power + rank - trace - 1.0) / stiffness
        if abs(step) < 1e-9:
            break
        damped = max(damped * max(1.0 - step, 0.1), power / (1.0 + snr))
    for row in range(rank):
        for column in range(0, rank, LANES):
            store(out, row, column, scaled(-damped, load(out, row, column)))
    return damped, stiffness


@kernel
def sweep(
    factors: np.ndarray,
    users: np.ndarray,
    beams: np.ndarray,
    weights: np.ndarray,
    powers: np.ndarray,
    shares: np.ndarray,
) -> Sweep:
    """Evaluate ``users``, given in decoding order, on ``beams``. The other arrays have an entry for each.

    Z has rows for the lit beams alone. A dark beam's slope needs only its column, kept divided by its share.
    """
    count, rank = len(users), factors.shape[2]
    place, lit = np.empty(len(beams), np.int64), 0
    for k in range(len(beams)):
        if shares[k] > SMALLEST_SHARE:
            place[k], lit = lit, lit + 1
    width = dark = (lit + LANES - 1) // LANES * LANES
    for k in range(len(beams)):
        if not shares[k] > SMALLEST_SHARE:
            place[k], width = width, width + 1

    rows, solved = planar(count * rank + 3, width), planar(count * rank + 3, width)  # G and G Z
    # An odd number of vectors to a row spreads each column over all the cache's sets.
    inverse = planar(lit, (width + LANES - 1) // LANES * LANES | LANES)
    mixed, sums = planar(rank, width), planar(2, width)
    dampers, square, scratch = planar(count * rank + 3, rank), planar(rank, rank), planar(1, rank)
    gain, price, damped, stiffness = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    for k in range(len(beams)):
        if place[k] < lit:
            put(inverse, place[k], place[k], shares[k])
    value = 0.0
    for n in range(count):
        own, seen, damper, factor = (
            rows[n * rank :],
            solved[n * rank :],
            dampers[n * rank :],
            factors[users[n]],
        )
        for k in range(len(beams)):
            for path in range(rank):
                put(own, path, place[k], factor[np.uint64(beams[k]), path])
        multiply(seen, own, inverse, rank, lit, width if powers[n] > 0.0 else lit)
        for path in range(rank):
            gain[n] += max(_inner(own, path, seen, path, lit).real, 0.0)
        if powers[n] > 0.0:
            value += weights[n] * math.log1p(powers[n] * gain[n])
            for path in range(rank):
                for column in range(dark, width, LANES):
                    store(
                        seen, path, column, add_scaled(load(seen, path, column), 1.0, load(own, path, column))
                    )
                for other in range(path + 1):
                    entry = _inner(own, other, seen, path, lit)
                    put(square, path, other, entry)
                    put(square, other, path, entry.conjugate())
            damped[n], stiffness[n] = _damping(damper, square, rank, powers[n] * gain[n], powers[n], scratch)
            multiply(mixed, damper, seen, rank, rank, width)
            add_adjoint_product(inverse, seen, mixed, lit, rank, width)

    harm = planar(lit, dark | LANES)  # minus the later users' slope in the interference covariance
    for n in range(count - 1, -1, -1):
        own, seen, damper = rows[n * rank :], solved[n * rank :], dampers[n * rank :]
        multiply(mixed, own, harm, rank, lit, lit)
        for path in range(rank):
            price[n] += max(_inner(own, path, mixed, path, lit).real, 0.0)
        if powers[n] > 0.0:
            multiply(square, damper, damper, rank, rank, rank)  # becomes the slope in S
            direct = weights[n] * powers[n] / (1.0 + powers[n] * gain[n])
            for path in range(rank):
                for column in range(0, rank, LANES):
                    store(square, path, column, scaled(price[n] / stiffness[n], load(square, path, column)))
                put(square, path, path, get(square, path, path).real + direct)
            price[n] *= (damped[n] / powers[n]) ** 2 / stiffness[n]
            multiply(mixed, square, seen, rank, rank, width)
            add_adjoint_product(harm, seen, mixed, lit, rank, lit)
            for column in range(0, width, LANES):
                lanes = zeros()
                for path in range(rank):
                    lanes = add_inner(lanes, load(seen, path, column), load(mixed, path, column))
                store(sums, 0, column, add_scaled(load(sums, 0, column), 1.0, lanes))
                store(sums, 1, column, add_scaled(load(sums, 1, column), weights[n], lanes))

    slope, worth = np.zeros(len(beams)), np.zeros(len(beams))
    for k in range(len(beams)):
        plain = get(sums, 0, place[k]).real
        if plain > 0.0:
            slope[k] = plain / shares[k] ** 2 if place[k] < lit else plain
            worth[k] = get(sums, 1, place[k]).real / plain
    return Sweep(value, gain, price, slope, worth)
