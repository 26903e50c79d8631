"""From eight candidates' precoders ``W + r vᴴ`` to their users' rates, as ``Slot`` defines them."""

import math
from typing import Any

import numpy as np

from baselines.standard.slot import Slot
from baselines.standard.work import KEPT, TOLERANCE, USABLE, WEIGHT, Side, Work
from beamgym.compute.jit import lean_kernel
from beamgym.compute.simd import add_inner, get, load
from beamgym.compute.simd_real import larger, log1p, powers, read, repeated, smaller, write
from beamgym.radio.precoding import left_by_receiver


@lean_kernel
def measure_columns(work: Work, slot: Slot, count: int, beams: int) -> None:
    """The power of each of ``count`` columns, and where the estimate errs that of each entry."""
    for j in range(count):
        used, right = repeated(0.0), load(work.right, j, 0)
        for k in range(beams):
            entry = powers(add_inner(repeated(get(work.precoder, k, j)), right, load(work.left, k, 0)))
            used = used + entry
            if len(slot.error):
                write(work.entry_power, j * beams + k, 0, entry)
        write(work.column_power, j, 0, used)


@lean_kernel
def _share_power(gain: np.ndarray, count: int, power: float, per_user: bool) -> None:
    """Replace each column's power by its ζ²."""
    overall = tiny = repeated(1e-280)
    for j in range(count):
        overall = overall + read(gain, j, 0)
    shared = power / overall
    for j in range(count):
        write(gain, j, 0, power / count / (read(gain, j, 0) + tiny) if per_user else shared)


@lean_kernel
def _heard(side: Side, right: np.ndarray, gain: np.ndarray, n: int, count: int, is_new: bool) -> Any:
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
def _sinr(slot: Slot, signal: Any, interference: Any, layers: int) -> Any:
    if slot.spare_antennas:
        return signal / (1.0 + left_by_receiver(interference, layers - 1, slot.spare_antennas))
    return signal / (1.0 + interference)


@lean_kernel
def _of_user(table: np.ndarray, row: int, place: int, column: int) -> Any:
    """The entry of the chosen user at ``place``, or with −1 those of the candidates."""
    return repeated(table[row, np.uint64(place)]) if place >= 0 else read(table, row, column)


@lean_kernel
def score(work: Work, slot: Slot, chosen: np.ndarray, count: int, beams: int, column: int) -> None:
    """The ``sinrs`` and ``values`` of the candidates from ``column`` on, for ``count`` users in all."""
    gain, traits, value = work.column_power, work.traits, repeated(0.0)
    _share_power(gain, count, slot.power, slot.per_user)
    for k in range(beams if len(slot.error) else 0):
        sent = repeated(0.0)
        for j in range(count):
            sent = sent + read(gain, j, 0) * read(work.entry_power, j * beams + k, 0)
        write(work.beam_power, k, 0, sent)
    for n in range(count):
        place = chosen[n] if n < len(chosen) else -1
        signal, interference = _heard(work.known, work.right, gain, n, count, place < 0)
        if len(slot.error):
            leaked = own = repeated(0.0)
            for k in range(beams):
                error = _of_user(work.error, k, place, column)
                leaked = leaked + error * read(work.beam_power, k, 0)
                own = own + error * read(work.entry_power, n * beams + k, 0)
            own, kept = own * read(gain, n, 0), _of_user(traits, KEPT, place, column)
            signal, interference = (
                kept * signal + own,
                kept * interference + larger(leaked - own, repeated(0.0)),
            )
        sinr = predicted = _sinr(slot, signal, interference, count)
        if len(slot.channel):
            signal, interference = _heard(work.true, work.right, gain, n, count, place < 0)
            sinr = _sinr(slot, signal, interference, count)
        reach = smaller(sinr * (1 / slot.least_sinr), repeated(1.0))
        write(work.sinrs, n, column, predicted if slot.caution else sinr)
        if slot.caution:
            held = smaller(_of_user(traits, TOLERANCE, place, column) * sinr / predicted, repeated(1.0))
            sinr = predicted
            for _ in range(slot.caution):
                sinr = sinr * held
        usable = sinr * reach * reach * _of_user(traits, USABLE, place, column)
        write(work.usable, n, 0, larger(usable, repeated(0.0)))
    for n in range(count):  # In a loop of their own, the logarithms overlap.
        rate = smaller(log1p(read(work.usable, n, 0)) * (1 / math.log(2.0)), repeated(slot.top_rate))
        value = value + rate * _of_user(traits, WEIGHT, chosen[n] if n < len(chosen) else -1, column)
    write(work.values, 0, column, value)
