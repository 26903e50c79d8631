"""The analog beams, which all sub-bands share."""

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd import LANES
from beamgym.compute.simd_real import lane_sum, log1p, read, repeated

LEAKED_SHARE = 0.3  # of a row's error, that is taken to interfere before it is known who else is served
RESEND_DEMAND = 0.4  # A failed block needs few layers, so its user's weight counts with this share.
UNSERVED_SHARE = 0.05  # is added to the share of the sub-bands that a row has in a draft of the schedule
_DEMAND, _SCALE = range(2)  # each user's weight, and 1 over one more than its SNR on the beams so far


@lean_kernel
def _rise(table: np.ndarray, beam: int, traits: np.ndarray) -> float:
    """What one more ``beam`` adds to the sum."""
    rises = repeated(0.0)
    for column in range(0, table.shape[1], LANES):
        gain = read(table, beam, column) * read(traits, _SCALE, column)
        rises = rises + log1p(gain) * read(traits, _DEMAND, column)
    return lane_sum(rises)


@kernel
def covering_beams(snr: np.ndarray, demand: np.ndarray, count: int) -> np.ndarray:
    """``count`` beams, in the greedy order for ``Σ_n demand_n log(1 + Σ_beams snr[n, beam])``.

    What a beam adds only falls as others are taken, so it is worked out again only if it could still be the most.
    """
    wanted, antennas = 0, snr.shape[1]
    for n in range(len(demand)):
        wanted += demand[n] > 0.0
    width, place = (wanted + LANES - 1) // LANES * LANES, 0
    table, traits, gathered = np.zeros((antennas, width)), np.zeros((2, width)), np.zeros(wanted)
    for n in range(len(demand)):
        if demand[n] > 0.0:
            for beam in range(antennas):
                table[beam, place] = snr[n, beam]
            traits[_DEMAND, place], traits[_SCALE, place], place = demand[n], 1.0, place + 1
    beams, rises = np.empty(count, np.int64), np.zeros(antennas)
    for beam in range(antennas):
        rises[beam] = np.inf
    for turn in range(count):
        best = 0
        for beam in range(antennas):
            best = beam if rises[beam] > rises[best] else best
        first, rises[best] = best, _rise(table, best, traits)
        for beam in range(antennas):
            if beam != first and rises[beam] >= rises[best]:
                rises[beam] = _rise(table, beam, traits)
                if rises[beam] > rises[best] or (rises[beam] == rises[best] and beam < best):
                    best = beam
        beams[turn], rises[best] = best, -1.0
        for place in range(wanted):
            gathered[place] += table[best, place]
            traits[_SCALE, place] = 1.0 / (1.0 + gathered[place])
    return beams


@kernel
def mean_power(channels: np.ndarray) -> np.ndarray:
    """``|g|²`` (N, M), as a mean over the sub-bands of ``channels`` (F, N, M)."""
    bands, receivers, antennas = channels.shape
    flat, power = channels.reshape((bands, receivers * antennas)), np.zeros(receivers * antennas)
    share = 1.0 / bands
    for band in range(bands):
        for entry in range(len(power)):
            value = flat[band, entry]
            power[entry] += (value.real * value.real + value.imag * value.imag) * share
    return power.reshape((receivers, antennas))
