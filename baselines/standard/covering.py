"""The beams of a slot: those that cover the users best, by their weights."""

import numpy as np

from baselines.standard.slot import Slot
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.mac.beams import RESEND_DEMAND, UNSERVED_SHARE, covering_beams, mean_power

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
        if len(shortlisted):
            demand[n] += UNSERVED_SHARE * len(shortlisted) * (slot.drafts > 0)
        else:
            demand[n] = RESEND_DEMAND if len(slot.bonuses) and slot.bonuses[n, 1] > 0.0 else 1.0
        demand[n] *= slot.weights[n]
        scale, error = slot.power / slot.streams / slot.margin / slot.backoff[n], 0.0
        for beam in range(slot.error.shape[1]):
            error += slot.error[n, beam]
        scale /= 1.0 + slot.leaked_share * error * slot.power / slot.streams
        for beam in range(snr.shape[1]):
            snr[n, beam] *= scale
    return covering_beams(snr, demand, count)
