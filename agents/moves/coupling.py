"""A first-order sketch of what one more user or beam does to the SINRs of RZF, for sixteen moves at a time.

Let the L users' channels be the columns of G, scaled so that a stream has unit power, and ``X = (I + Gᴴ G)⁻¹``. User
j then has the *error* ``x_j = X_jj`` and the *leak* ``Σ_{i≠j} |X_ij|²``. Before it is scaled, its column of the
precoder has the power ``x_j (1 − x_j) − leak_j``, and brings it the signal ``(1 − x_j)²``. The change in the errors
is exact, and that in the leaks is not. A move network learns what the sketch leaves out.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from beamgym.compute.dense import table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import larger, read, repeated_single, smaller, write

BITS = 1 / math.log(2)
LEAST_ERROR = 1e-7
LEAST_USE = 0.1  # A column's power is kept over this share of x (1 − x).


class Sketch(NamedTuple):
    """Tables with a row for each of the L users, and a column for each move."""

    errors: np.ndarray  # (Ns,) before the move
    leaks: np.ndarray  # (Ns,)
    helped: np.ndarray  # how far the move's beam lowers each error
    coupled: np.ndarray  # |u_j|², where u is the new user's channel as the precoder's columns meet it
    gain: np.ndarray  # one row: the new user's ``gᴴ (I + G Gᴴ)⁻¹ g``, whose error is 1 / (1 + gain)
    sinrs: np.ndarray  # after the move. The new user's is in row L.
    scratch: np.ndarray


@kernel
def new_sketch(streams: int, moves: int) -> Sketch:
    """Room for up to so many users and moves."""
    errors, leaks = np.ones(streams + 1, np.float32), np.zeros(streams + 1, np.float32)
    rows = streams + 1
    return Sketch(
        errors,
        leaks,
        table(rows, moves),
        table(rows, moves),
        table(1, moves),
        table(rows, moves),
        table(3 * rows, 1),
    )


@lean_kernel
def enter_user(sketch: Sketch, j: int, inverse: np.ndarray, row: int, size: int) -> None:
    """Take user ``j``'s error and leak from its ``row`` of X, which is the first ``size`` columns of ``inverse``."""
    error, squares = inverse[row, row], np.float32(0.0)
    for i in range(size):
        squares += inverse[row, i] ** 2
    sketch.errors[j], sketch.leaks[j] = min(max(error, LEAST_ERROR), 1.0), max(squares - error**2, 0.0)


@lean_kernel
def _note(scratch: np.ndarray, j: int, error: Any, leak: Any) -> Any:
    """Keep a user's signal, column power and leak. Returns the power."""
    rest = 1.0 - error
    power = larger(error * rest - leak, LEAST_USE * error * rest)
    write(scratch, 3 * j, 0, rest * rest)
    write(scratch, 3 * j + 1, 0, power)
    write(scratch, 3 * j + 2, 0, error * rest - power)
    return power


@lean_kernel
def sketch_sinrs(sketch: Sketch, count: int, column: int, joins: Any, streams: int, per_user: bool) -> Any:
    """Fill ``sinrs`` for ``count`` users and the moves from ``column`` on, under the power of so many ``streams``.

    ``joins`` is 1 where a move brings a user. Returns the columns' power for each stream, and the new user's share.
    """
    scratch, own = sketch.scratch, 1.0 / (1.0 + read(sketch.gain, 0, column))
    used, own_leak = repeated_single(1e-12), repeated_single(0.0)
    for j in range(count):
        helped = larger(sketch.errors[j] - read(sketch.helped, j, column), LEAST_ERROR)
        rise = read(sketch.coupled, j, column) * own
        leak = helped * (sketch.leaks[j] / sketch.errors[j]) + rise * own
        used, own_leak = used + _note(scratch, j, smaller(helped + rise, 1.0), leak), own_leak + rise * own
    power = _note(scratch, count, own, own_leak)
    used, users = used + power, joins + np.float32(count)
    level = used * np.float32(1 / streams)
    for j in range(count + 1):
        noise = read(scratch, 3 * j + 1, 0) * users * np.float32(1 / streams) + 1e-12 if per_user else level
        write(sketch.sinrs, j, column, read(scratch, 3 * j, 0) / (noise + read(scratch, 3 * j + 2, 0)))
    return level, joins / larger(users, 1.0) if per_user else power / used
