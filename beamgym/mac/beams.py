"""The analog beams, which all sub-bands share."""

import numpy as np

from beamgym.compute.jit import kernel
from beamgym.compute.simd import LANES
from beamgym.compute.simd_real import log1p, read, write


@kernel
def covering_beams(snr: np.ndarray, demand: np.ndarray, count: int) -> np.ndarray:
    """``count`` beams, in the greedy order for ``Σ_n demand_n log(1 + Σ_beams snr[n, beam])``."""
    users, found, antennas = np.empty(len(demand), np.int64), 0, snr.shape[1]
    for user in range(len(demand)):  # np.flatnonzero would take longer to compile than all the rest.
        users[found] = user
        found += demand[user] > 0.0
    users = users[:found]
    width = (antennas + LANES - 1) // LANES * LANES
    table, values = np.zeros((len(users), width)), np.empty((1, width))
    for row, n in enumerate(users):
        for beam in range(antennas):
            table[row, beam] = snr[n, beam]
    beams, gathered = np.empty(count, np.int64), np.ones(len(users))
    for turn in range(count):
        values.fill(0.0)
        for row, n in enumerate(users):
            scale = 1.0 / gathered[row]
            for column in range(0, width, LANES):
                rise = log1p(read(table, row, column) * scale) * demand[n]
                write(values, 0, column, read(values, 0, column) + rise)
        for beam in beams[:turn]:
            values[0, beam] = -1.0
        best = 0
        for beam in range(antennas):
            if values[0, beam] > values[0, best]:
                best = beam
        beams[turn] = best
        for row in range(len(users)):
            gathered[row] += table[row, best]
    return beams


@kernel
def mean_power(channels: np.ndarray) -> np.ndarray:
    """``|g|²`` (N, M), as a mean over the sub-bands of ``channels`` (F, N, M)."""
    bands, receivers, antennas = channels.shape
    flat, power = channels.reshape((bands, receivers * antennas)), np.zeros(receivers * antennas)
    for band in range(bands):
        for entry in range(len(power)):
            value = flat[band, entry]
            power[entry] += (value.real * value.real + value.imag * value.imag) / bands
    return power.reshape((receivers, antennas))
