"""The RZF precoder of one sub-band with one more user, for eight candidates at a time.

With the chosen users' estimates as the columns of G (K, L), the precoder is ``W = G X``, where ``X = (Gᴴ G + α I)⁻¹``.
One more user makes it ``W + r vᴴ``, so a candidate needs no inverse of its own. That needs one α for all candidates, so
under ``robust-rzf`` each is taken to add as much to α as the chosen users do in the mean.
"""

from typing import Any, NamedTuple

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import invert_shifted, multiply_adjoint, planar
from beamgym.compute.simd import LANES, add_inner, add_scaled, get, load, put, scaled, store, zeros
from beamgym.compute.simd_real import conjugated, larger, powers, read, repeated, times, write


class Side(NamedTuple):
    """The channels as the base station has them, or as they are. All are planar."""

    candidates: np.ndarray  # (K, candidates)
    chosen: np.ndarray  # G (K, L)
    received: np.ndarray  # Gᴴ W (L, L)
    change: np.ndarray  # Gᴴ r (L, 8)
    newest: np.ndarray  # (L, 8) the row of ``received`` that a candidate user adds


class Update(NamedTuple):
    """A candidate makes the precoder ``W + r vᴴ``. An axis of 8 runs over the candidates in hand."""

    known: Side
    inverse: np.ndarray  # X
    precoder: np.ndarray  # W
    left: np.ndarray  # r (K, 8), or Wᴴ r (L, 8)
    right: np.ndarray  # v (L, 8)
    scratch: np.ndarray  # (L, L)
    # The rest are real.
    entry_power: np.ndarray  # (L · K, 8) of the precoder. It is empty where the estimates have no errors.
    beam_power: np.ndarray  # (K, 8)
    column_power: np.ndarray  # (L, 8) of the precoder, and then the factor ζ² that scales it


@kernel
def new_side(streams: int, beams: int, width: int) -> Side:
    """Room for so many users, beams and candidates."""
    received, change, newest = planar(streams, streams), planar(streams, 1), planar(streams, 1)
    return Side(planar(beams, width), planar(beams, streams), received, change, newest)


@kernel
def real_table(rows: int, columns: int) -> np.ndarray:
    """A real matrix of zeros, padded and aligned as a planar one is."""
    room = planar((rows + 1) // 2, columns)
    return room.reshape((2 * room.shape[0], room.shape[2]))


@kernel
def new_update(streams: int, beams: int, candidates: int, has_errors: bool) -> Update:
    """Room for so many users, beams and candidates."""
    return Update(
        known=new_side(streams, beams, candidates),
        inverse=planar(streams, streams),
        precoder=planar(beams, streams),
        left=planar(max(beams, streams), 1),
        right=planar(streams, 1),
        scratch=planar(streams, streams),
        entry_power=real_table((beams * streams + 3) * has_errors, 1),
        beam_power=real_table(beams, 1),
        column_power=real_table(streams, 1),
    )


@lean_kernel
def gather(out: np.ndarray, channels: np.ndarray, users: np.ndarray, beams: np.ndarray) -> None:
    """Write the ``users``' ``channels`` (N, M) on the ``beams`` as the columns of the planar ``out``."""
    for k in range(len(beams)):
        beam = np.uint64(beams[k])
        for place in range(len(users)):
            put(out, k, place, channels[np.uint64(users[place]), beam])


@lean_kernel
def regulariser(added: np.ndarray, chosen: np.ndarray, layers: int, power: float) -> float:
    """α for so many ``layers``, of which the ``chosen`` are known. ``added`` has what each candidate's error adds."""
    errors = 0.0
    for place in chosen:
        errors += added[place]
    return layers / power + layers * errors / max(len(chosen), 1)


@lean_kernel
def take_chosen(side: Side, chosen: np.ndarray, beams: int) -> None:
    """Make the ``chosen`` candidates the columns of G."""
    for k in range(beams):
        for j in range(len(chosen)):
            put(side.chosen, k, j, get(side.candidates, k, chosen[j]))


@lean_kernel
def add_products(
    first: Any, second: Any, matrix: np.ndarray, row: int, vectors: np.ndarray, column: int, count: int
) -> tuple[Any, Any]:
    """Add to two sums this ``row`` of ``matrix`` and the next, each times eight of the ``vectors`` (count, ·).

    Two sums hide each other's latency, and more would not fit in the registers of AVX2.
    """
    for j in range(count):
        vector = load(vectors, j, column)
        first = add_scaled(first, get(matrix, row, j), vector)
        second = add_scaled(second, get(matrix, row + 1, j), vector)
    return first, second


@lean_kernel
def transform(
    out: np.ndarray, at: int, matrix: np.ndarray, vectors: np.ndarray, column: int, rows: int, count: int
) -> None:
    """Write ``matrix`` (rows × count) times eight of the ``vectors`` to ``out``, from its column ``at`` on."""
    for row in range(0, rows, 2):
        first, second = add_products(zeros(), zeros(), matrix, row, vectors, column, count)
        store(out, row, at, first)
        store(out, row + 1, at, second)


@lean_kernel
def form_precoder(update: Update, count: int, beams: int, streams: int) -> None:
    """``W = G X`` for ``count`` users, with a column of zeros where one more goes."""
    for column in range(0, count, LANES):
        transform(update.precoder, column, update.known.chosen, update.inverse, column, beams, count)
    for k in range(beams if count < streams else 0):
        put(update.precoder, k, count, 0.0)


@lean_kernel
def precode(update: Update, chosen: np.ndarray, beams: int, streams: int, alpha: float) -> None:
    """G, X and W for the ``chosen`` candidates."""
    count, known = len(chosen), update.known
    take_chosen(known, chosen, beams)
    multiply_adjoint(update.inverse, known.chosen, known.chosen, count, beams, count)
    invert_shifted(update.inverse, count, alpha, update.scratch)
    form_precoder(update, count, beams, streams)


@lean_kernel
def project(
    out: np.ndarray, matrix: np.ndarray, vectors: np.ndarray, column: int, rows: int, count: int
) -> None:
    """``out = matrixᴴ vectors`` for eight of the vectors, with ``matrix`` rows × count."""
    for j in range(0, count, 2):  # Two sums at a time hide the latency of each.
        first = second = zeros()
        for k in range(rows):
            vector = load(vectors, k, column)
            first = add_scaled(first, get(matrix, k, j).conjugate(), vector)
            second = add_scaled(second, get(matrix, k, j + 1).conjugate(), vector)
        store(out, j, 0, first)
        store(out, j + 1, 0, second)


@lean_kernel
def open_border(update: Update, count: int, alpha: float) -> Any:
    """Find what the estimates receive from u, which is in ``right``, and negate it. Returns ``‖u‖²``."""
    known, spread = update.known, repeated(0.0)
    for j in range(count):
        vector = load(update.right, j, 0)
        spread = spread + powers(vector)
        store(known.newest, j, 0, conjugated(vector))
        store(known.change, j, 0, scaled(alpha, vector))  # Gᴴ r = α u
        store(update.right, j, 0, scaled(-1.0, vector))
    return spread


@lean_kernel
def close_border(update: Update, count: int, alpha: float, distance: Any, spread: Any) -> None:
    """Complete v and what the candidates receive, from ``‖r‖²`` and ``‖u‖²``."""
    own, one = distance + alpha * spread, repeated(1 + 0j)
    scale = 1.0 / (own + alpha)
    for j in range(count):
        store(update.right, j, 0, times(scale, load(update.right, j, 0)))
    store(update.right, count, 0, times(scale, one))
    store(update.known.newest, count, 0, zeros())
    store(update.known.change, count, 0, times(own, one))


@lean_kernel
def take_residuals(update: Update, count: int, beams: int, column: int) -> Any:
    """Write ``r = g − G u``, after ``open_border``. Returns ``‖r‖²``. The rows past the ``beams`` must be 0."""
    known, distance = update.known, repeated(0.0)
    for k in range(0, beams, 2):
        first, second = load(known.candidates, k, column), load(known.candidates, k + 1, column)
        first, second = add_products(first, second, known.chosen, k, update.right, 0, count)
        store(update.left, k, 0, first)
        store(update.left, k + 1, 0, second)
        distance = distance + (powers(first) + powers(second))
    return distance


@lean_kernel
def add_users(update: Update, count: int, beams: int, column: int, alpha: float) -> None:
    """With ``u = Wᴴ g``: ``r = g − G u`` and ``v = (−u, 1) / (α + ‖r‖² + α ‖u‖²)``."""
    project(update.right, update.precoder, update.known.candidates, column, beams, count)
    spread = open_border(update, count, alpha)
    close_border(update, count, alpha, take_residuals(update, count, beams, column), spread)


@lean_kernel
def measure_columns(update: Update, count: int, beams: int) -> None:
    """The power of each of ``count`` columns, and where the estimate errs that of each entry."""
    for j in range(count):
        used, right = repeated(0.0), load(update.right, j, 0)
        for k in range(beams):
            entry = powers(add_inner(repeated(get(update.precoder, k, j)), right, load(update.left, k, 0)))
            used = used + entry
            if len(update.entry_power):
                write(update.entry_power, j * beams + k, 0, entry)
        write(update.column_power, j, 0, used)


@lean_kernel
def measure_new_column(update: Update, count: int, beams: int, distance: Any) -> None:
    """The same for the column that follows those, which is a multiple of r, whose power is ``distance``."""
    scale = powers(load(update.right, count, 0))
    write(update.column_power, count, 0, scale * distance)
    for k in range(beams if len(update.entry_power) else 0):
        write(update.entry_power, count * beams + k, 0, scale * powers(load(update.left, k, 0)))


@lean_kernel
def share_power(gain: np.ndarray, count: int, power: float, per_user: bool) -> None:
    """Replace each column's power by its ζ²."""
    overall = tiny = repeated(1e-280)
    for j in range(count):
        overall = overall + read(gain, j, 0)
    shared = power / overall
    for j in range(count):
        write(gain, j, 0, power / count / (read(gain, j, 0) + tiny) if per_user else shared)


@lean_kernel
def heard(side: Side, right: np.ndarray, gain: np.ndarray, n: int, count: int, is_new: bool) -> Any:
    """The signal and the interference at the n-th user."""
    signal, interference, change = repeated(0.0), repeated(0.0), load(side.change, n, 0)
    for j in range(count):
        before = load(side.newest, j, 0) if is_new else repeated(get(side.received, n, j))
        arrives = read(gain, j, 0) * powers(add_inner(before, load(right, j, 0), change))
        if j == n:
            signal = arrives
        else:
            interference = interference + arrives
    return signal, interference


@lean_kernel
def behind_receiver(signal: Any, interference: Any, layers: int, spare_antennas: int) -> Any:
    """The SINR that can be expected of a receiver with so many ``spare_antennas``."""
    if (
        spare_antennas
    ):  # This is ``signal / (1 + left_by_receiver(...))``, in one division where that has three.
        whole = 1.0 + interference
        divisor = whole + spare_antennas / max(layers - 1, 1) * interference
        return signal * divisor / (divisor + interference * whole)
    return signal / (1.0 + interference)


@lean_kernel
def of_user(table: np.ndarray, row: int, place: int, column: int) -> Any:
    """The entry of the chosen user at ``place``, or with −1 those of the candidates."""
    return repeated(table[row, np.uint64(place)]) if place >= 0 else read(table, row, column)


@lean_kernel
def measure_beams(update: Update, count: int, beams: int) -> None:
    """The power that is sent on each beam, after ``share_power``."""
    entries = update.entry_power
    for k in range(0, beams, 4):  # The sums past the last beam go to the padding.
        first = second = third = fourth = repeated(0.0)
        for j in range(count):
            gain, row = read(update.column_power, j, 0), j * beams + k
            first, second = first + gain * read(entries, row, 0), second + gain * read(entries, row + 1, 0)
            third, fourth = (
                third + gain * read(entries, row + 2, 0),
                fourth + gain * read(entries, row + 3, 0),
            )
        write(update.beam_power, k, 0, first)
        write(update.beam_power, k + 1, 0, second)
        write(update.beam_power, k + 2, 0, third)
        write(update.beam_power, k + 3, 0, fourth)


@lean_kernel
def picked_up(update: Update, errors: np.ndarray, n: int, place: int, column: int, beams: int) -> Any:
    """What the n-th user's error picks up of its own column, and of the others, after ``measure_beams``.

    ``errors`` (K, candidates) has its power at ``place``, as for ``of_user``.
    """
    sent, entries, first = update.beam_power, update.entry_power, n * beams
    leaked = own = odd_leaked = odd_own = repeated(0.0)
    paired, at = beams // 2 * (place >= 0), np.uint64(place)
    for pair in range(paired):  # Sums over the even and the odd beams hide each other's latency.
        k = 2 * pair
        even, odd = errors[np.uint64(k), at], errors[np.uint64(k + 1), at]
        leaked, own = leaked + even * read(sent, k, 0), own + even * read(entries, first + k, 0)
        odd_leaked = odd_leaked + odd * read(sent, k + 1, 0)
        odd_own = odd_own + odd * read(entries, first + k + 1, 0)
    for k in range(2 * paired, beams):
        error = of_user(errors, k, place, column)
        leaked, own = leaked + error * read(sent, k, 0), own + error * read(entries, first + k, 0)
    leaked, own = leaked + odd_leaked, own + odd_own
    own = own * read(update.column_power, n, 0)
    return own, larger(leaked - own, repeated(0.0))
