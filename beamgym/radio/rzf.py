"""Rates under regularised zero-forcing (RZF).

With H the Ns × K matrix of the scheduled users' channels on the selected beams, and α = Ns / P::

    W = ζ Hᴴ (H Hᴴ + α I)⁻¹,   E = H W,   rate_n = log2(1 + |E_nn|² / (1 + Σ_{j≠n} |E_nj|²))

ζ is one scalar that makes tr(W Wᴴ) = P, or with ``per_user`` one per column that gives it the power P / Ns.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from beamgym.compute.cholesky import (
    BOTH_LOWER,
    FULL,
    UPPER_WANTED,
    adjoint_product,
    factorise,
    invert_adjoint,
    solve,
)
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd import LANES, get, load, put, scaled, store
from beamgym.compute.threads import run_in_slices
from beamgym.errors import InputError, real_number
from beamgym.radio.streams import (
    COLUMN_POWER,
    RATES,
    SCALES,
    SHARES,
    Workspace,
    gather,
    receive,
    shannon_rates,
    split_power,
    sum_columns,
    workspace,
)

__all__ = ["Workspace", "gather", "precode", "precoded_rates", "rzf_rates", "solve_precoder", "workspace"]

# The shortcut is taken while its estimated relative error, in units of the float64 epsilon, is under this.
_SHORTCUT_ERROR = 1e7


@lean_kernel
def _factorise(work: Workspace, streams: int, beams: int, alpha: float) -> float:
    """Leave the factor of ``H Hᴴ + α I`` in ``gram``. Returns that matrix's largest diagonal entry."""
    adjoint_product(
        work.gram, work.channel, work.channel, streams, beams, streams, UPPER_WANTED, work.lookahead
    )
    largest = 0.0
    for j in range(streams):
        largest = max(largest, get(work.gram, j, j).real)
    factorise(work.gram, work.table[SCALES], streams, alpha, work.lookahead)
    return largest + alpha


@lean_kernel
def _precode_by_shortcut(work: Workspace, streams: int, beams: int, alpha: float, by_shares: bool) -> bool:
    """Do as ``precode`` does, without forming W.

    With X = (H Hᴴ + α I)⁻¹, H W is I − α X and column j has the power X_jj − α ‖X_j‖². Both subtractions
    cancel when the SNR is very low or H is near singular. Returns whether the result can be trusted.
    """
    gram, table, largest = work.gram, work.table, _factorise(work, streams, beams, alpha)
    invert_adjoint(gram, table[SCALES], work.lower, streams, work.lookahead)
    adjoint_product(gram, work.lower, work.lower, streams, streams, streams, BOTH_LOWER, work.lookahead)
    sum_columns(table, COLUMN_POWER, gram, streams, streams, False)
    for column in range(0, streams, LANES):
        for row in range(streams):
            store(gram, row, column, scaled(-alpha, load(gram, row, column)))
    smallest, overall, largest_inverse = math.inf, 0.0, 0.0
    for j in range(streams):
        inverse = get(gram, j, j).real * (-1.0 / alpha)
        put(gram, j, j, 1.0 + get(gram, j, j).real)
        table[COLUMN_POWER, j] = inverse - alpha * table[COLUMN_POWER, j]
        smallest, overall = min(smallest, table[COLUMN_POWER, j]), overall + table[COLUMN_POWER, j]
        largest_inverse = max(largest_inverse, inverse)
    return largest * largest_inverse * largest_inverse < _SHORTCUT_ERROR * (
        smallest if by_shares else overall
    )


@lean_kernel
def solve_precoder(work: Workspace, streams: int, beams: int, alpha: float) -> None:
    """Replace H by ``Wᴴ = (H Hᴴ + α I)⁻¹ H`` in ``rows``, which the caller also fills. Nothing cancels."""
    _factorise(work, streams, beams, alpha)
    solve(work.gram, work.table[SCALES], work.rows, streams, beams, work.lookahead)


@lean_kernel
def _adjoint(out: np.ndarray, matrix: np.ndarray, rows: int, columns: int) -> None:
    for row in range(rows):
        for column in range(columns):
            put(out, row, column, get(matrix, column, row).conjugate())


@lean_kernel
def precode(work: Workspace, streams: int, beams: int, power: float, by_shares: bool) -> None:
    """Do as ``streams.send`` does, for the RZF precoder. ``by_shares`` is what ``split_power`` will be told."""
    if not _precode_by_shortcut(work, streams, beams, streams / power, by_shares):
        _adjoint(work.rows, work.channel, streams, beams)
        solve_precoder(work, streams, beams, streams / power)
        _adjoint(work.precoder, work.rows, beams, streams)
        sum_columns(work.table, COLUMN_POWER, work.precoder, beams, streams, False)
        # H W is Hermitian, but its rounding errors are not. With one ζ, those of a column cancel in the SINR.
        left, right = (work.precoder, work.channel) if by_shares else (work.channel, work.precoder)
        adjoint_product(work.gram, left, right, streams, beams, streams, FULL, work.lookahead)


@lean_kernel
def precoded_rates(
    work: Workspace, streams: int, beams: int, power: float, per_user: bool, rates: np.ndarray
) -> None:
    """Write to ``rates[:streams]`` the RZF rates of the channel in ``work``, which is left as it was."""
    for j in range(streams):
        work.table[SHARES, j] = 1.0 / streams
    precode(work, streams, beams, power, per_user)
    split_power(work.table, streams, power, per_user)
    receive(work, streams)
    shannon_rates(work.table, streams)
    for j in range(streams):
        rates[j] = work.table[RATES, j]


@kernel
def _batch_rates(matrices: np.ndarray, power: float, per_user: bool, rates: np.ndarray) -> None:
    count, streams, beams = matrices.shape
    work = workspace(streams, beams)
    for index in range(count):
        for i in range(streams):
            for k in range(beams):
                put(work.channel, k, i, matrices[index, i, k].conjugate())
        precoded_rates(work, streams, beams, power, per_user, rates[index])


def rzf_rates(matrices: ArrayLike, power: float, *, per_user: bool = False) -> np.ndarray:
    """The rates (..., Ns) in bit/s/Hz under regularised zero-forcing.

    Args:
        matrices: H (..., Ns, K), whose rows are the ``g_nᴴ`` of the scheduled users on the selected beams.
        power: the total power P, at unit noise.
        per_user: whether the users get equal powers, as under ``power="per_user"``.
    """
    power = real_number("power", power, 0, above=True)
    stack = np.require(matrices, np.complex128, ["C", "W"])
    if stack.ndim < 2 or 0 in stack.shape[-2:] or not np.isfinite(stack).all():
        raise InputError(
            f"Give finite matrices of shape (..., users, beams). These have shape {stack.shape}."
        )
    flat = stack.reshape(-1, *stack.shape[-2:])
    rates = np.empty(flat.shape[:2])
    run_in_slices(lambda a, b: _batch_rates(flat[a:b], power, bool(per_user), rates[a:b]), len(flat), 32)
    return rates.reshape(stack.shape[:-1])
