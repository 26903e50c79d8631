"""The greedy schedulers' decisions for a batch of downlinks, in one compiled call on each core."""

from functools import partial
from typing import Any

import numpy as np

from baselines.standard.covering import beams_for, has_beams_to_spare
from baselines.standard.greedy import greedy_users
from baselines.standard.slot import Slot
from beamgym.compute.jit import kernel
from beamgym.compute.tickets import next_ticket, run_with_tickets

_STREAMS = Slot._fields.index("streams")
_MAY_BE_EMPTY = [Slot._fields.index(name) for name in ("error", "precoder_error")]
_BY_DOWNLINK = _MAY_BE_EMPTY + [
    Slot._fields.index(name) for name in ("estimate", "weights", "need", "backoff", "tolerance", "kept")
]


def greedy_actions(slots: Slot, beams: int, actions: np.ndarray) -> None:
    """Mark in ``actions`` (E, F · N + M) what ``greedy_plan`` gives for each of the ``slots`` that has ``streams``.

    The slot of a single downlink needs no leading axis.
    """
    # Numba takes plain tuples from Python faster than named ones.
    given: list[Any] = list(slots)
    for field in _BY_DOWNLINK if slots.weights.ndim == 1 else ():
        given[field] = given[field][None]
    for field in _MAY_BE_EMPTY:
        if not given[field].size:
            given[field] = np.empty((len(actions), 0, 0))
    given[_STREAMS] = np.array(slots.streams).ravel()
    run_with_tickets(partial(_decide, tuple(given), beams, actions), len(actions))


@kernel
def _decide(given: tuple, beams: int, actions: np.ndarray, tickets: np.ndarray) -> None:
    slots = Slot(*given)
    count, bands, receivers, antennas = slots.estimate.shape
    every_beam, nobody = np.empty(antennas, np.int64), np.empty((0, 0), np.int64)
    for beam in range(antennas):
        every_beam[beam] = beam
    while True:
        row = next_ticket(tickets)
        if row >= count:
            return
        if not slots.streams[row]:  # type: ignore[index]
            continue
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
        shortlisted = nobody
        if has_beams_to_spare(slot, beams, False):
            shortlisted = greedy_users(slot, every_beam)[0]
        selected = beams_for(slot, beams, shortlisted)
        users = greedy_users(slot, selected)[0]
        for beam in selected:
            actions[row, bands * receivers + beam] = 1.0
        for band in range(bands):
            for n in users[band]:
                if n >= 0:
                    actions[row, band * receivers + n] = 1.0
