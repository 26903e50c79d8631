"""The weighted sum rate of one sub-band under RZF with one more user or beam, for eight candidates at a time.

With the chosen users' estimates as the columns of G (K, L), the precoder is ``W = G X``, where ``X = (Gᴴ G + α I)⁻¹``.
One more user or beam makes it ``W + r vᴴ``, so a candidate needs no inverse of its own. That needs one α for all
candidates, so under ``robust-rzf`` each is taken to add as much to α as the chosen users do in the mean.
"""

from typing import Any

import numpy as np

from baselines.standard.rates import measure_columns, score
from baselines.standard.slot import Slot
from baselines.standard.work import NORM, REGULARISER, Side, Work, load_candidates, new_work
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import invert_shifted, multiply, multiply_adjoint, planar, squared
from beamgym.compute.simd import LANES, add_inner, add_scaled, get, load, put, scaled, store, zeros
from beamgym.compute.simd_real import conjugated, larger, powers, read, real_parts, repeated, times, write

SHORTCUT_SNR = 1e7  # The shortcut's rounding grows as the square of the SNR, and is harmless up to this one.


@lean_kernel
def _regulariser(work: Work, slot: Slot, chosen: np.ndarray, layers: int) -> float:
    """α for so many ``layers``, of which the ``chosen`` are known."""
    errors = 0.0
    for place in chosen:
        errors += work.traits[REGULARISER, place]
    return layers / slot.power + layers * errors / max(len(chosen), 1)


@lean_kernel
def _precode(work: Work, slot: Slot, chosen: np.ndarray, beams: int, alpha: float) -> None:
    """W and what it delivers, for the ``chosen`` candidates, bordered with zeros where one more user or beam goes."""
    count, known, true = len(chosen), work.known, work.true
    for k in range(beams):
        for j in range(count):
            put(known.chosen, k, j, get(known.candidates, k, chosen[j]))
        for j in range(count if len(slot.channel) else 0):
            put(true.chosen, k, j, get(true.candidates, k, chosen[j]))
    multiply_adjoint(work.inverse, known.chosen, known.chosen, count, beams, count)
    invert_shifted(work.inverse, count, alpha, work.scratch)
    multiply(work.precoder, known.chosen, work.inverse, beams, count, count)
    for k in range(beams if count < slot.streams else 0):
        put(work.precoder, k, count, 0.0)
    columns = min(count + 1, slot.streams)
    multiply_adjoint(known.received, known.chosen, work.precoder, count, beams, columns)
    if len(slot.channel):
        multiply_adjoint(true.received, true.chosen, work.precoder, count, beams, columns)


@lean_kernel
def _project(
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
def _border(work: Work, count: int, alpha: float, distance: Any, spread: Any) -> Any:
    """Turn u, in ``right``, into v, and find what the estimates receive. Returns the scale of r."""
    known, scale = work.known, 1.0 / (distance + alpha * (1.0 + spread))
    for j in range(count):
        vector = load(work.right, j, 0)
        store(known.newest, j, 0, conjugated(vector))
        store(known.change, j, 0, times(alpha * scale, vector))  # Gᴴ d = α u
        store(work.right, j, 0, scaled(-1.0, vector))
    store(known.newest, count, 0, zeros())
    store(known.change, count, 0, times((distance + alpha * spread) * scale, repeated(1 + 0j)))
    store(work.right, count, 0, repeated(1 + 0j))
    return scale


@lean_kernel
def _add_users(work: Work, count: int, beams: int, column: int, alpha: float) -> None:
    """With ``u = Wᴴ g`` and ``d = g − G u``: ``r = d / (α + ‖d‖² + α ‖u‖²)`` and ``v = (−u, 1)``."""
    known, spread, distance = work.known, repeated(0.0), repeated(0.0)
    _project(work.right, work.precoder, known.candidates, column, beams, count)
    for j in range(count):
        spread = spread + powers(load(work.right, j, 0))
    for k in range(beams):
        vector = load(known.candidates, k, column)
        for j in range(count):
            vector = add_scaled(vector, -get(known.chosen, k, j), load(work.right, j, 0))
        store(work.left, k, 0, vector)
        distance = distance + powers(vector)
    scale = _border(work, count, alpha, distance, spread)
    for k in range(beams):
        store(work.left, k, 0, times(scale, load(work.left, k, 0)))


@lean_kernel
def _add_truly(work: Work, count: int, beams: int, column: int) -> None:
    """What the same change does on the true channels."""
    true, own = work.true, zeros()
    _project(true.change, true.chosen, work.left, 0, beams, count)
    _project(true.newest, work.precoder, true.candidates, column, beams, count + 1)
    for j in range(count + 1):
        store(true.newest, j, 0, conjugated(load(true.newest, j, 0)))
    for k in range(beams):
        own = add_inner(own, load(true.candidates, k, column), load(work.left, k, 0))
    store(true.change, count, 0, own)


@lean_kernel
def _invert_by_gram(
    work: Work, chosen: np.ndarray, known_rows: int, candidates: int, beams: int, alpha: float
) -> None:
    """X, ``Gᴴ W = I − α X``, and in the first row of ``scratch`` the columns' powers ``X_jj − α ‖X_j‖²``."""
    count, known = len(chosen), work.known
    for j in range(known_rows, count):
        for column in range(0, candidates, LANES):
            inner = zeros()
            for k in range(beams):
                entry = get(known.candidates, k, chosen[j]).conjugate()
                inner = add_scaled(inner, entry, load(known.candidates, k, column))
            store(work.gram, j, column, inner)
    for i in range(count):
        for j in range(count):
            put(work.inverse, i, j, get(work.gram, i, chosen[j]))
    invert_shifted(work.inverse, count, alpha, work.scratch)
    for i in range(count):
        norm = 0.0
        for j in range(count):
            norm += squared(get(work.inverse, i, j))
            put(known.received, i, j, (i == j) - alpha * get(work.inverse, i, j))
        put(known.received, i, count, 0.0)
        put(work.scratch, 0, i, get(work.inverse, i, i).real - alpha * norm)


@lean_kernel
def _add_users_by_gram(work: Work, count: int, column: int, alpha: float) -> None:
    """``_add_users`` and the columns' powers in O(L²), without r: ``u = X Gᴴ g``, and ``Wᴴ d = α X u``."""
    spread, explained, floor = repeated(0.0), zeros(), repeated(1e-14 / alpha)
    _project(work.right, work.inverse, work.gram, column, count, count)
    for j in range(count):
        spread = spread + powers(load(work.right, j, 0))
        explained = add_inner(explained, load(work.gram, j, column), load(work.right, j, 0))
    distance = larger(read(work.traits, NORM, column) - real_parts(explained) - alpha * spread, repeated(0.0))
    scale = _border(work, count, alpha, distance, spread)
    _project(work.left, work.inverse, work.known.change, 0, count, count)  # Wᴴ r
    added = distance * scale * scale
    for j in range(count):
        right = load(work.right, j, 0)
        rise = 2.0 * real_parts(add_inner(zeros(), right, load(work.left, j, 0))) + powers(right) * added
        write(work.column_power, j, 0, larger(get(work.scratch, 0, j).real + rise, floor))
    write(work.column_power, count, 0, added)


@lean_kernel
def _has_shortcut(work: Work, slot: Slot, candidates: int) -> bool:
    """Whether the loaded candidates' inner products tell all, and safely."""
    strongest = 0.0
    for place in range(candidates):
        strongest = max(strongest, work.traits[NORM, place])
    return not (len(slot.channel) or len(slot.error)) and slot.power * strongest < SHORTCUT_SNR


@lean_kernel
def try_users(
    work: Work, slot: Slot, chosen: np.ndarray, known_rows: int, candidates: int, beams: int
) -> None:
    """Leave in ``values`` and ``sinrs`` what the ``chosen`` would get with each candidate, who comes last.

    The first ``known_rows`` of the chosen are those of the call before.
    """
    count, shortcut = len(chosen), _has_shortcut(work, slot, candidates)
    alpha = _regulariser(work, slot, chosen, count + 1)
    if shortcut:
        _invert_by_gram(work, chosen, known_rows, candidates, beams, alpha)
    else:
        _precode(work, slot, chosen, beams, alpha)
    for column in range(0, candidates, LANES):
        if shortcut:
            _add_users_by_gram(work, count, column, alpha)
        else:
            _add_users(work, count, beams, column, alpha)
            measure_columns(work, slot, count + 1, beams)
            if len(slot.channel):
                _add_truly(work, count, beams, column)
        score(work, slot, chosen, count + 1, beams, column)


@lean_kernel
def _extend(work: Work, entries: np.ndarray, count: int, beams: int, column: int) -> None:
    """For conjugate ``entries`` a on a new beam: ``v = (Gᴴ G + α I)⁻¹ a``, ``r = (−W a, 1) / (1 + aᴴ v)``."""
    _project(work.right, work.inverse, entries, column, count, count)
    inner = zeros()
    for j in range(count):
        inner = add_inner(inner, load(entries, j, column), load(work.right, j, 0))
    scale = 1.0 / (1.0 + larger(real_parts(inner), repeated(0.0)))
    for k in range(beams):
        vector = zeros()
        for j in range(count):
            vector = add_scaled(vector, -get(work.precoder, k, j), load(entries, j, column))
        store(work.left, k, 0, times(scale, vector))
    store(work.left, beams, 0, times(scale, repeated(1 + 0j)))


@lean_kernel
def _extend_side(
    side: Side, left: np.ndarray, entries: np.ndarray, count: int, beams: int, column: int
) -> None:
    _project(side.change, side.chosen, left, 0, beams, count)
    for j in range(count):
        vector = add_inner(load(side.change, j, 0), load(left, beams, 0), load(entries, j, column))
        store(side.change, j, 0, vector)


@lean_kernel
def _conjugate_rows(out: np.ndarray, channels: np.ndarray, users: np.ndarray) -> None:
    for j in range(len(users)):
        for beam in range(channels.shape[1]):
            put(out, j, beam, channels[users[j], beam].conjugate())


@kernel
def try_beams(slot: Slot, users: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """The weighted sum rate (M,) of ``users`` (F, Ns), padded with −1, on these ``beams`` and each further one.

    The slot must have ``NO_ERROR``, and so no ``caution`` unless the link takes its estimate as exact.
    """
    antennas, size = slot.estimate.shape[2], len(beams)
    work = new_work(slot, size + 1, max(antennas, slot.streams))
    entries, true_entries = planar(slot.streams, antennas), planar(slot.streams, antennas)
    values, places = np.zeros(antennas), np.arange(slot.streams)
    for band in range(len(users)):
        count = 0
        while count < users.shape[1] and users[band, count] >= 0:
            count += 1
        if not count:
            continue
        load_candidates(work, slot, band, users[band, :count], beams, slot.need)
        _precode(work, slot, places[:count], size, _regulariser(work, slot, places[:count], count))
        for j in range(count):
            put(work.precoder, size, j, 0.0)
        _conjugate_rows(entries, slot.estimate[band], users[band, :count])
        if len(slot.channel):
            _conjugate_rows(true_entries, slot.channel[band], users[band, :count])
        for column in range(0, antennas, LANES):
            _extend(work, entries, count, size, column)
            _extend_side(work.known, work.left, entries, count, size, column)
            if len(slot.channel):
                _extend_side(work.true, work.left, true_entries, count, size, column)
            measure_columns(work, slot, count, size + 1)
            score(work, slot, places[:count], count, size + 1, column)
        for beam in range(antennas):
            values[beam] += work.values[0, beam]
    return values
