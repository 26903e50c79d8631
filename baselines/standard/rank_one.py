"""The weighted sum rate of one sub-band under RZF with one more user or beam, for eight candidates at a time.

``beamgym.radio.rank_one`` adds a user. One more beam also makes the precoder ``W + r vᴴ``.
"""

from typing import Any

import numpy as np

from baselines.standard.rates import score
from baselines.standard.slot import Slot
from baselines.standard.work import NORM, REGULARISER, Work, load_candidates, new_work
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import invert_shifted, planar
from beamgym.compute.simd import LANES, add_inner, add_scaled, get, load, put, scaled, store, zeros
from beamgym.compute.simd_real import conjugated, larger, powers, read, real_parts, repeated, times, write
from beamgym.radio.rank_one import (
    Side,
    close_border,
    form_precoder,
    measure_columns,
    measure_new_column,
    open_border,
    project,
    regulariser,
    take_chosen,
    take_residuals,
    transform,
)

SHORTCUT_SNR = 1e7  # The shortcut's rounding grows as the square of the SNR, and is harmless up to this one.


@lean_kernel
def _invert(
    work: Work, chosen: np.ndarray, known_rows: int, candidates: int, beams: int, alpha: float
) -> None:
    """G, X, ``Gᴴ W = I − α X``, and in the first row of ``scratch`` the columns' powers ``X_jj − α ‖X_j‖²``."""
    count, known, inverse = len(chosen), work.update.known, work.update.inverse
    for j in range(known_rows, count):
        for k in range(beams):
            put(known.chosen, k, j, get(known.candidates, k, chosen[j]))
        for column in range(0, candidates, LANES):
            inner = zeros()
            for k in range(beams):
                inner = add_scaled(
                    inner, get(known.chosen, k, j).conjugate(), load(known.candidates, k, column)
                )
            store(work.gram, j, column, inner)
    for i in range(count):
        for j in range(count):
            put(inverse, i, j, get(work.gram, i, chosen[j]))
    invert_shifted(inverse, count, alpha, work.update.scratch)
    for i in range(count):
        for column in range(0, count, LANES):
            store(known.received, i, column, scaled(-alpha, load(inverse, i, column)))
        norm = own = 0.0
        for j in range(count):
            entry, inner_product = get(inverse, i, j), get(work.gram, i, chosen[j])
            norm += entry.real * entry.real + entry.imag * entry.imag
            own += entry.real * inner_product.real + entry.imag * inner_product.imag
        rest = alpha * get(inverse, i, i).real
        put(
            known.received, i, i, 1.0 - rest if rest < 0.5 else own
        )  # Each form cancels where the other does not.
        put(known.received, i, count, 0.0)
        put(work.update.scratch, 0, i, get(inverse, i, i).real - alpha * norm)


@lean_kernel
def _precode(work: Work, slot: Slot, chosen: np.ndarray, beams: int) -> None:
    """W for the ``chosen`` candidates, after ``_invert``, and what it truly delivers."""
    count, true = len(chosen), work.true
    form_precoder(work.update, count, beams, slot.streams)
    if len(slot.channel):
        take_chosen(true, chosen, beams)
        for column in range(0, min(count + 1, slot.streams), LANES):
            project(true.change, true.chosen, work.update.precoder, column, beams, count)
            for j in range(count):
                store(true.received, j, column, load(true.change, j, 0))


@lean_kernel
def _add_truly(work: Work, count: int, beams: int, column: int) -> None:
    """What the same change does on the true channels."""
    true, own = work.true, zeros()
    project(true.change, true.chosen, work.update.left, 0, beams, count)
    project(true.newest, work.update.precoder, true.candidates, column, beams, count + 1)
    for j in range(count + 1):
        store(true.newest, j, 0, conjugated(load(true.newest, j, 0)))
    for k in range(beams):
        own = add_inner(own, load(true.candidates, k, column), load(work.update.left, k, 0))
    store(true.change, count, 0, own)


@lean_kernel
def _add_users_by_gram(work: Work, count: int, column: int, alpha: float, spread: Any) -> None:
    """The rest of ``add_users``, and the columns' powers, in O(L²) and without r, since ``Wᴴ r = α X u``."""
    update, explained, floor = work.update, zeros(), repeated(1e-14 / alpha)
    for j in range(count):
        explained = add_inner(explained, load(work.gram, j, column), load(update.right, j, 0))
    distance = larger(read(work.traits, NORM, column) + real_parts(explained) - alpha * spread, repeated(0.0))
    close_border(update, count, alpha, distance, spread)
    transform(update.left, 0, update.inverse, update.known.change, 0, count, count)
    for j in range(count):
        right = load(update.right, j, 0)
        rise = 2.0 * real_parts(add_inner(zeros(), right, load(update.left, j, 0))) + powers(right) * distance
        write(update.column_power, j, 0, larger(get(update.scratch, 0, j).real + rise, floor))
    write(update.column_power, count, 0, powers(load(update.right, count, 0)) * distance)


@lean_kernel
def _has_shortcut(work: Work, slot: Slot, candidates: int) -> bool:
    """Whether the loaded candidates' inner products tell all, and safely."""
    if len(slot.channel) or len(slot.error):
        return False
    strongest = 0.0
    for place in range(candidates):
        strongest = max(strongest, work.traits[NORM, place])
    return slot.power * strongest < SHORTCUT_SNR


@lean_kernel
def try_users(
    work: Work, slot: Slot, chosen: np.ndarray, known_rows: int, tried: int, candidates: int, beams: int
) -> None:
    """Leave in ``values`` and ``sinrs`` what the ``chosen`` would get with each candidate, who comes last.

    Only the first of the ``candidates`` are ``tried``. The first ``known_rows`` of the chosen are those of the call
    before.
    """
    update, count, shortcut = work.update, len(chosen), _has_shortcut(work, slot, candidates)
    alpha = regulariser(work.traits[REGULARISER], chosen, count + 1, slot.power)
    _invert(work, chosen, known_rows, candidates, beams, alpha)
    if not shortcut:
        _precode(work, slot, chosen, beams)
    for column in range(0, tried, LANES):
        transform(update.right, 0, update.inverse, work.gram, column, count, count)  # u = X Gᴴ g
        spread = open_border(update, count, alpha)
        if shortcut:
            _add_users_by_gram(work, count, column, alpha, spread)
        else:
            distance = take_residuals(update, count, beams, column)
            close_border(update, count, alpha, distance, spread)
            measure_columns(update, count, beams)
            measure_new_column(update, count, beams, distance)
            if len(slot.channel):
                _add_truly(work, count, beams, column)
        score(work, slot, chosen, count + 1, beams, column)


@lean_kernel
def _extend(work: Work, entries: np.ndarray, count: int, beams: int, column: int) -> None:
    """For conjugate ``entries`` a on a new beam: ``v = (Gᴴ G + α I)⁻¹ a``, ``r = (−W a, 1) / (1 + aᴴ v)``."""
    project(work.update.right, work.update.inverse, entries, column, count, count)
    inner = zeros()
    for j in range(count):
        inner = add_inner(inner, load(entries, j, column), load(work.update.right, j, 0))
    scale = 1.0 / (1.0 + larger(real_parts(inner), repeated(0.0)))
    for k in range(beams):
        vector = zeros()
        for j in range(count):
            vector = add_scaled(vector, -get(work.update.precoder, k, j), load(entries, j, column))
        store(work.update.left, k, 0, times(scale, vector))
    store(work.update.left, beams, 0, times(scale, repeated(1 + 0j)))


@lean_kernel
def _extend_side(
    side: Side, left: np.ndarray, entries: np.ndarray, count: int, beams: int, column: int
) -> None:
    project(side.change, side.chosen, left, 0, beams, count)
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
        alpha = regulariser(work.traits[REGULARISER], places[:count], count, slot.power)
        _invert(work, places[:count], 0, count, size, alpha)
        _precode(work, slot, places[:count], size)
        for j in range(count):
            put(work.update.precoder, size, j, 0.0)
        _conjugate_rows(entries, slot.estimate[band], users[band, :count])
        if len(slot.channel):
            _conjugate_rows(true_entries, slot.channel[band], users[band, :count])
        for column in range(0, antennas, LANES):
            _extend(work, entries, count, size, column)
            _extend_side(work.update.known, work.update.left, entries, count, size, column)
            if len(slot.channel):
                _extend_side(work.true, work.update.left, true_entries, count, size, column)
            measure_columns(work.update, count, size + 1)
            score(work, slot, places[:count], count, size + 1, column)
        for beam in range(antennas):
            values[beam] += work.values[0, beam]
    return values
