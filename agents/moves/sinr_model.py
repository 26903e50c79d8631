"""A first-order model of what one more user or beam does to the SINRs of RZF, for sixteen moves at a time.

Let the L users' channels be the columns of G, scaled so that a stream has unit power, and ``X = (I + Gᴴ G)⁻¹``. User
j then has the *error* ``x_j = X_jj`` and the *leak* ``Σ_{i≠j} |X_ij|²``. Before it is scaled, its column of the
precoder has the power ``x_j (1 − x_j) − leak_j``, and brings it the signal ``(1 − x_j)²``. The change in the errors
is exact, and that in the leaks is not. A move network learns what this model leaves out.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from beamgym.compute.dense import table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, larger, log1p, read, repeated_single, smaller, write

BITS = 1 / math.log(2)
SIGNAL, POWER, LEAK = range(3)
MIN_ERROR = 1e-7  # float32 cannot tell a smaller error from 0.
MIN_POWER = 0.1  # The leak is approximate, so a column's power is kept over this share of x (1 − x).


class SinrModel(NamedTuple):
    """Tables with a row for each of the L users, and a column for each move."""

    errors: np.ndarray  # (Ns,) before the move
    leaks: np.ndarray  # (Ns,)
    error_drop: np.ndarray  # how far the move's beam lowers each error
    coupling: np.ndarray  # |u_j|², where u is the new user's channel as the precoder's columns meet it
    gain: np.ndarray  # one row: the new user's ``gᴴ (I + G Gᴴ)⁻¹ g``, whose error is 1 / (1 + gain)
    sinrs: np.ndarray  # after the move. The new user's is in row L.
    # One row: log2(1 + 1 / p), where p is the unscaled columns' power for each stream.
    precoder_gain: np.ndarray
    # (Ns + 1, 3, SINGLES) each user's signal, column power and leak after the moves in hand.
    terms: np.ndarray


@kernel
def new_sinr_model(streams: int, moves: int) -> SinrModel:
    """Empty tables for up to so many users and moves."""
    errors, leaks = np.zeros(streams + 1, np.float32), np.zeros(streams + 1, np.float32)
    for j in range(streams + 1):
        errors[j] = 1.0
    drop, coupling, sinrs = table(streams + 1, moves), table(streams + 1, moves), table(streams + 1, moves)
    terms = table(3 * (streams + 1), 1)[: 3 * (streams + 1)].reshape((streams + 1, 3, SINGLES))
    return SinrModel(errors, leaks, drop, coupling, table(1, moves), sinrs, table(1, moves), terms)


@lean_kernel
def enter_user(model: SinrModel, j: int, inverse: np.ndarray, row: int, size: int) -> None:
    """Take user ``j``'s error and leak from its ``row`` of X, which is the first ``size`` columns of ``inverse``."""
    error, squares = inverse[row, row], np.float32(0.0)
    for i in range(size):
        squares += inverse[row, i] ** 2
    model.errors[j], model.leaks[j] = min(max(error, MIN_ERROR), 1.0), max(squares - error**2, 0.0)


@lean_kernel
def _write_terms(terms: np.ndarray, error: Any, leak: Any) -> Any:
    """Write one user's signal, column power and leak. Returns the power."""
    rest = 1.0 - error
    power = larger(error * rest - leak, MIN_POWER * error * rest)
    write(terms, SIGNAL, 0, rest * rest)
    write(terms, POWER, 0, power)
    write(terms, LEAK, 0, error * rest - power)
    return power


@lean_kernel
def predict_sinrs(model: SinrModel, count: int, column: int, joins: Any, streams: int, per_user: bool) -> Any:
    """Fill ``sinrs`` for ``count`` users and the moves from ``column`` on, under the power of so many ``streams``.

    ``joins`` is 1 where a move brings a user. Returns the new user's share of the power.
    """
    terms, own = model.terms, 1.0 / (1.0 + read(model.gain, 0, column))
    used, own_leak = repeated_single(1e-12), repeated_single(0.0)
    for j in range(count):
        error = larger(model.errors[j] - read(model.error_drop, j, column), MIN_ERROR)
        rise = read(model.coupling, j, column) * own
        leak = error * (model.leaks[j] / model.errors[j]) + rise * own
        used = used + _write_terms(terms[j], smaller(error + rise, 1.0), leak)
        own_leak = own_leak + rise * own
    power = _write_terms(terms[count], own, own_leak)
    used, users = used + power, joins + np.float32(count)
    level = used * np.float32(1 / streams)
    write(model.precoder_gain, 0, column, log1p(1.0 / (level + 1e-6)) * BITS)
    for j in range(count + 1):
        noise = read(terms[j], POWER, 0) * users * np.float32(1 / streams) + 1e-12 if per_user else level
        write(model.sinrs, j, column, read(terms[j], SIGNAL, 0) / (noise + read(terms[j], LEAK, 0)))
    return joins / larger(users, 1.0) if per_user else power / used


@lean_kernel
def subtract_empty_move(rows: np.ndarray, target: int, source: int, moves: int, factor: float) -> None:
    """Write to one row how each of the ``moves`` differs in another from the empty move, which follows them."""
    unmoved = rows[source, moves]
    for column in range(0, moves + 1, SINGLES):
        write(rows, target, column, (read(rows, source, column) - unmoved) * factor)
