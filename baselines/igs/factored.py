"""The covariances held as their factors, which suits a low rank. ``forms`` defines the operations."""

from typing import NamedTuple

import numpy as np

from baselines.igs.paths import path_rows
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import inner_product, multiply, multiply_adjoint, planar, scale_rows, squared
from beamgym.compute.simd import LANES, add_inner, add_scaled, get, load, put, store, total, zeros


class Factored(NamedTuple):
    """Planar matrices with ``rank`` rows for each user."""

    gain: np.ndarray  # diag R_n, (N, M padded)
    paths: np.ndarray  # every user's factor on all beams
    selected: np.ndarray  # every user's factor on the chosen beams
    chosen: np.ndarray  # the chosen users' rows of that
    weighted: np.ndarray  # the same, times c
    product: np.ndarray  # scratch
    rank: int


@kernel
def factored(factors: np.ndarray, beams: int) -> Factored:
    """The form of factors (N, M, rank), with the workspace for one decision on K ``beams``."""
    users, _, rank = factors.shape
    paths, gain = path_rows(factors)
    most = min(users, beams)  # the most users that can be chosen
    return Factored(
        gain=gain,
        paths=paths,
        selected=planar(users * rank + 3, beams),  # A product reads rows four at a time.
        chosen=planar(most * rank, beams),
        weighted=planar(most * rank, beams),
        product=planar(most * rank, beams),
        rank=rank,
    )


@lean_kernel
def extend(form: Factored, users: np.ndarray, beams: np.ndarray) -> None:
    """Add the last beam's column to the selected factors, and copy out the chosen users' rows."""
    rank, last = form.rank, len(beams) - 1
    for row in range(len(form.gain) * rank):
        if last % LANES == 0:  # The padding must be zero, and still holds the previous decision's entries.
            store(form.selected, row, last, zeros())
        put(form.selected, row, last, get(form.paths, row, beams[last]))
    for j in range(len(users)):
        for path in range(rank):
            for column in range(0, len(beams), LANES):
                entries = load(form.selected, users[j] * rank + path, column)
                store(form.chosen, j * rank + path, column, entries)


@lean_kernel
def sum_blocks(form: Factored, users: np.ndarray, shares: np.ndarray, size: int, out: np.ndarray) -> None:
    """``Σ_j c_j G_j G_jᴴ`` on S. It leaves the ``c_j G_j`` in ``weighted``."""
    rank = form.rank
    for j in range(len(users)):
        scale_rows(form.weighted[j * rank :], shares[j], form.chosen[j * rank :], rank, size)
    multiply_adjoint(out, form.chosen, form.weighted, size, len(users) * rank, size)


@lean_kernel
def moments(
    form: Factored, users: np.ndarray, inverse: np.ndarray, size: int, power: float, out: np.ndarray
) -> None:
    """The trace and the squared norm of each ``p G_jᴴ T G_j``."""
    rank = form.rank
    multiply(form.product, form.chosen, inverse, len(users) * rank, size, size)
    for j in range(len(users)):
        trace = norm = 0.0
        for row in range(j * rank, (j + 1) * rank):
            for other in range(j * rank, row + 1):
                entry = inner_product(form.chosen, other, form.product, row, size) * power
                trace += entry.real if other == row else 0.0
                norm += squared(entry) * (1.0 if other == row else 2.0)
        out[j, 0], out[j, 1] = trace, norm


@lean_kernel
def trace(form: Factored, user: int, inverse: np.ndarray, size: int) -> float:
    """``tr(G_nᴴ T G_n)``."""
    own, sums = form.selected[user * form.rank :], zeros()
    multiply(form.product, own, inverse, form.rank, size, size)
    for path in range(form.rank):
        for column in range(0, size, LANES):
            sums = add_inner(sums, load(own, path, column), load(form.product, path, column))
    return total(sums).real


@lean_kernel
def sum_borders(
    form: Factored, users: np.ndarray, shares: np.ndarray, size: int, first: int, out: np.ndarray
) -> None:
    """``Σ_j c_j G_j[S] G_j[b]ᴴ``, from ``weighted``."""
    rank = form.rank
    for j in range(len(users)):
        for path in range(rank):
            store(form.product, j * rank + path, 0, load(form.paths, users[j] * rank + path, first))
    multiply_adjoint(out, form.weighted, form.product, size, len(users) * rank, LANES)


@lean_kernel
def residuals(
    form: Factored, user: int, projection: np.ndarray, size: int, first: int, out: np.ndarray
) -> None:
    """The squared residuals, summed path by path."""
    rank, norms = form.rank, zeros()
    multiply(form.product, form.selected[user * rank :], projection, rank, size, LANES)
    for path in range(rank):
        residual = add_scaled(load(form.paths, user * rank + path, first), -1.0, load(form.product, path, 0))
        norms = add_inner(norms, residual, residual)
    store(out, 0, 0, norms)
