"""From eight candidates' precoders ``W + r vᴴ`` to their users' rates, as ``Slot`` defines them."""

import math

import numpy as np

from baselines.standard.slot import Slot
from baselines.standard.work import KEPT, TOLERANCE, USABLE, WEIGHT, Work
from beamgym.compute.jit import lean_kernel
from beamgym.compute.simd_real import larger, log1p, read, repeated, smaller, write
from beamgym.radio.rank_one import behind_receiver, heard, measure_beams, of_user, picked_up, share_power


@lean_kernel
def score(work: Work, slot: Slot, chosen: np.ndarray, count: int, beams: int, column: int) -> None:
    """The ``sinrs`` and ``values`` of the candidates from ``column`` on, for ``count`` users in all."""
    gain, traits, value = work.update.column_power, work.traits, repeated(0.0)
    share_power(gain, count, slot.power, slot.per_user)
    if len(slot.error):
        measure_beams(work.update, count, beams)
    for n in range(count):
        place = chosen[n] if n < len(chosen) else -1
        signal, interference = heard(work.update.known, work.update.right, gain, n, count, place < 0)
        if len(slot.error):
            own, leaked = picked_up(work.update, work.error, n, place, column, beams)
            kept = of_user(traits, KEPT, place, column)
            signal, interference = kept * signal + own, kept * interference + leaked
        sinr = predicted = behind_receiver(signal, interference, count, slot.spare_antennas)
        if len(slot.channel):
            signal, interference = heard(work.true, work.update.right, gain, n, count, place < 0)
            sinr = behind_receiver(signal, interference, count, slot.spare_antennas)
        reach = smaller(sinr * (1 / slot.least_sinr), repeated(1.0))
        write(work.sinrs, n, column, predicted if slot.caution else sinr)
        if slot.caution:
            held = smaller(of_user(traits, TOLERANCE, place, column) * sinr / predicted, repeated(1.0))
            sinr = predicted
            for _ in range(slot.caution):
                sinr = sinr * held
        usable = sinr * reach * reach * of_user(traits, USABLE, place, column)
        write(work.usable, n, 0, larger(usable, repeated(0.0)))
    for n in range(count):  # In a loop of their own, the logarithms overlap.
        rate = smaller(log1p(read(work.usable, n, 0)) * (1 / math.log(2.0)), repeated(slot.top_rate))
        value = value + rate * of_user(traits, WEIGHT, chosen[n] if n < len(chosen) else -1, column)
    write(work.values, 0, column, value)
