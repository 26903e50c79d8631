"""The greedy schedulers' decisions for a batch of downlinks, in one compiled call on each core."""

from functools import partial

import numpy as np

from baselines.standard.covering import beams_for, has_beams_to_spare
from baselines.standard.greedy import greedy_users
from baselines.standard.slot import Slot
from beamgym.compute.jit import kernel
from beamgym.compute.threads import run_in_slices


def greedy_actions(slots: Slot, beams: int, actions: np.ndarray) -> None:
    """Mark in ``actions`` (E, F · N + M) what ``greedy_plan`` gives for each of the ``slots`` that has ``streams``."""
    count, streams = len(actions), np.ravel(slots.streams)
    error, precoder_error = (
        each if len(each) else np.zeros((count, 0, 0)) for each in (slots.error, slots.precoder_error)
    )
    rows = np.flatnonzero(streams)
    slots = slots._replace(streams=streams, error=error, precoder_error=precoder_error)  # type: ignore[arg-type]
    run_in_slices(partial(_decide, slots, rows, beams, actions), len(rows))


@kernel
def _decide(slots: Slot, rows: np.ndarray, beams: int, actions: np.ndarray, start: int, stop: int) -> None:
    _, bands, receivers, antennas = slots.estimate.shape
    for row in rows[start:stop]:
        slot = Slot(
            slots.estimate[row],
            slots.weights[row],
            slots.streams[row],  # type: ignore[index]
            slots.power,
            slots.fill,
            slots.per_user,
            slots.need[row],
            slots.backoff[row],
            slots.margin,
            slots.tolerance[row],
            slots.caution,
            slots.least_sinr,
            slots.top_rate,
            slots.kept[row],
            slots.error[row],
            slots.channel,
            slots.spare_antennas,
            slots.precoder_error[row],
        )
        shortlisted = np.empty((0, 0), np.int64)
        if has_beams_to_spare(slot, beams, False):
            shortlisted = greedy_users(slot, np.arange(antennas))[0]
        selected = beams_for(slot, beams, shortlisted)
        users = greedy_users(slot, selected)[0]
        for beam in selected:
            actions[row, bands * receivers + beam] = 1.0
        for band in range(bands):
            for n in users[band]:
                if n >= 0:
                    actions[row, band * receivers + n] = 1.0
