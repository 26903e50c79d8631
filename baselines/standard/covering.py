"""The beams of a slot: those that cover the users best, by their weights."""

import numpy as np

from baselines.standard.slot import Slot
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.mac.beams import covering_beams, mean_power

NO_USERS = np.zeros((0, 0), np.int64)


@lean_kernel
def has_beams_to_spare(slot: Slot, beams: int, pilots_cost: bool) -> bool:
    """Whether each layer can have a beam of its own, and it matters which. The beams then cover only a shortlist."""
    bands, _, antennas = slot.estimate.shape
    return bands * slot.streams <= beams and (beams < antennas or pilots_cost)


@kernel
def beams_for(slot: Slot, count: int, shortlisted: np.ndarray) -> np.ndarray:
    """So many beams, for the users (F, Ns) who are ``shortlisted``, or with ``NO_USERS`` for everybody."""
    snr = mean_power(slot.channel if len(slot.channel) else slot.estimate)
    demand = np.zeros(len(snr))
    for band in range(len(shortlisted)):
        for n in shortlisted[band]:
            demand[n] += n >= 0
    for n in range(len(snr)):
        demand[n] = slot.weights[n] * (demand[n] if len(shortlisted) else 1.0)
        scale = slot.power / slot.streams / slot.margin / slot.backoff[n]
        for beam in range(snr.shape[1]):
            snr[n, beam] *= scale
    return covering_beams(snr, demand, count)
