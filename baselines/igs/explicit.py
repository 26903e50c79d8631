"""The covariances held entry by entry, which suits a high rank. ``forms`` defines the operations.

A decision needs only the rows ``R_n[b, :]`` of the beams that it chooses. Each is computed when its beam is
first chosen, and kept for later decisions on the same factors. Nothing else depends on the rank.
"""

from typing import NamedTuple

import numpy as np

from baselines.igs.paths import path_rows
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import multiply, planar
from beamgym.compute.simd import LANES, add_inner, add_scaled, get, load, put, store, total, zeros


class Explicit(NamedTuple):
    """What one drop's decisions share, and the workspace for one decision at a time."""

    gain: np.ndarray  # diag R_n, (N, M padded)
    paths: np.ndarray  # every user's factor on all beams, planar (N, rank, M)
    ranks: np.ndarray  # (N,) each user's paths, up to its last that is not zero
    rows: np.ndarray  # R_n[b, :] for the kept beams b, planar (slots, N, M)
    kept: np.ndarray  # (slots,) the beam in each slot of ``rows``, or −1
    last_use: np.ndarray  # (slots,) a count that is largest for the slot used last
    slot: np.ndarray  # (K,) the slot of each chosen beam
    blocks: np.ndarray  # R_n[S, S], planar (N, K, K)
    product: np.ndarray  # scratch


def explicit(factors: np.ndarray, beams: int, slots: int) -> Explicit:
    """The form of factors (N, M, rank) for K ``beams``, with storage for the rows of ``slots`` ≥ K beams."""
    users, _, rank = factors.shape
    paths, gain = path_rows(factors)
    product = planar(beams, beams)
    return Explicit(
        gain=gain,
        paths=paths[: users * rank].reshape(users, rank, 2, -1),
        ranks=_ranks(factors),
        rows=np.empty((slots, users, *paths.shape[1:])),
        kept=np.full(slots, -1),
        last_use=np.zeros(slots, np.int64),
        slot=np.zeros(beams, np.int64),
        blocks=planar(users * len(product), beams).reshape(users, *product.shape),
        product=product,
    )


@kernel
def _ranks(factors: np.ndarray) -> np.ndarray:
    ranks = np.zeros(len(factors), np.int64)
    for n in range(len(factors)):
        for b in range(factors.shape[1]):
            for path in range(ranks[n], factors.shape[2]):
                if factors[n, b, path] != 0.0:
                    ranks[n] = path + 1
    return ranks


@lean_kernel
def _compute_rows(form: Explicit, beam: int, out: np.ndarray) -> None:
    """Write every user's ``R_n[beam, :]``."""
    for n in range(len(form.gain)):
        paths = form.paths[n]
        for column in range(0, form.gain.shape[1], LANES):
            store(out, n, column, zeros())
        for path in range(form.ranks[n]):
            weight = get(paths, path, beam).conjugate()
            for column in range(0, form.gain.shape[1], LANES):
                store(out, n, column, add_scaled(load(out, n, column), weight, load(paths, path, column)))


@lean_kernel
def _slot_of(form: Explicit, beam: int) -> int:
    """The slot with a beam's rows. New rows replace the least recently used, which are never a chosen beam's."""
    found, oldest, now = -1, 0, 0
    for slot in range(len(form.kept)):
        found = slot if form.kept[slot] == beam else found
        oldest = slot if form.last_use[slot] < form.last_use[oldest] else oldest
        now = max(now, form.last_use[slot])
    if found < 0:
        found, form.kept[oldest] = oldest, beam
        _compute_rows(form, beam, form.rows[found])
    form.last_use[found] = now + 1
    return found


@lean_kernel
def extend(form: Explicit, users: np.ndarray, beams: np.ndarray) -> None:
    """Add the last beam's row and column to every user's block."""
    last = len(beams) - 1
    form.slot[last] = _slot_of(form, beams[last])
    rows = form.rows[form.slot[last]]
    for n in range(len(form.gain)):
        block = form.blocks[n]
        # The padding must be zero, and still holds the previous decision's entries.
        for column in range(0, last + 1, LANES):
            store(block, last, column, zeros())
        for k in range(last if last % LANES == 0 else 0):
            store(block, k, last, zeros())
        for k in range(last):
            put(block, last, k, get(rows, n, beams[k]))
            put(block, k, last, get(rows, n, beams[k]).conjugate())
        put(block, last, last, form.gain[n, beams[last]])


@lean_kernel
def sum_blocks(form: Explicit, users: np.ndarray, shares: np.ndarray, size: int, out: np.ndarray) -> None:
    """The chosen users' blocks, times c, summed."""
    for row in range(size):
        for column in range(0, size, LANES):
            sums = zeros()
            for j in range(len(users)):
                sums = add_scaled(sums, shares[j], load(form.blocks[users[j]], row, column))
            store(out, row, column, sums)


@lean_kernel
def moments(
    form: Explicit, users: np.ndarray, inverse: np.ndarray, size: int, power: float, out: np.ndarray
) -> None:
    """The traces of each ``p R_j T`` and of its square."""
    product = form.product
    for j in range(len(users)):
        multiply(product, form.blocks[users[j]], inverse, size, size, size)
        trace = on_diagonal = off_diagonal = 0.0
        for row in range(size):
            entry = get(product, row, row)
            trace, on_diagonal = trace + entry.real, on_diagonal + (entry * entry).real
            for column in range(row):
                off_diagonal += (get(product, row, column) * get(product, column, row)).real
        out[j, 0], out[j, 1] = power * trace, power * power * (on_diagonal + 2.0 * off_diagonal)


@lean_kernel
def trace(form: Explicit, user: int, inverse: np.ndarray, size: int) -> float:
    """The inner product of the user's block and T."""
    block, sums = form.blocks[user], zeros()
    for row in range(size):
        for column in range(0, size, LANES):
            sums = add_inner(sums, load(block, row, column), load(inverse, row, column))
    return total(sums).real


@lean_kernel
def sum_borders(
    form: Explicit, users: np.ndarray, shares: np.ndarray, size: int, first: int, out: np.ndarray
) -> None:
    """The chosen users' kept rows on one group, times c, summed."""
    for k in range(size):
        rows, sums = form.rows[form.slot[k]], zeros()
        for j in range(len(users)):
            sums = add_scaled(sums, shares[j], load(rows, users[j], first))
        store(out, k, 0, sums)


@lean_kernel
def residuals(
    form: Explicit, user: int, projection: np.ndarray, size: int, first: int, out: np.ndarray
) -> None:
    """With ``u = T v``, the square expands to ``R[b, b] + Re uᴴ (R[S, S] u − 2 R[S, b])``."""
    multiply(form.product, form.blocks[user], projection, size, size, LANES)
    sums = zeros()
    for k in range(size):
        entries = add_scaled(load(form.product, k, 0), -2.0, load(form.rows[form.slot[k]], user, first))
        sums = add_inner(sums, load(projection, k, 0), entries)
    store(out, 0, 0, sums)
    for lane in range(LANES):
        put(out, 0, lane, max(form.gain[user, first + lane] + get(out, 0, lane).real, 0.0))
