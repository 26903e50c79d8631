"""The greedy schedulers' decisions for a batch of downlinks, in one compiled call on each core."""

from functools import partial
from typing import Any

import numpy as np

from baselines.standard.covering import beams_for, has_beams_to_spare
from baselines.standard.greedy import greedy_users
from baselines.standard.slot import NO_CHANNELS, Slot
from beamgym.compute.jit import kernel
from beamgym.compute.tickets import next_ticket, run_with_tickets

_STREAMS = Slot._fields.index("streams")
_MAY_BE_EMPTY = [Slot._fields.index(name) for name in ("error", "precoder_error", "bonuses")]
_BY_DOWNLINK = _MAY_BE_EMPTY + [
    Slot._fields.index(name) for name in ("estimate", "weights", "need", "backoff", "tolerance", "kept")
]
_NO_BEAMS, _NO_SINRS = np.zeros((0, 0), np.int64), np.zeros((0, 0, 0))


def greedy_actions(
    slots: Slot,
    beams: int,
    actions: np.ndarray,
    chosen: np.ndarray = _NO_BEAMS,
    sinrs: np.ndarray = _NO_SINRS,
) -> None:
    """Mark in ``actions`` (E, F · N + M) what ``greedy_plan`` gives for each of the ``slots`` that has ``streams``.

    The slot of a single downlink needs no leading axis. If there are ``chosen`` beams (E, K), padded with −1, it
    takes those. If there is a table ``sinrs`` (E, F, N), it enters the predicted SINR of each layer.
    """
    # Numba takes plain tuples from Python faster than named ones.
    given: list[Any] = list(slots)
    for field in _BY_DOWNLINK if slots.weights.ndim == 1 else ():
        given[field] = given[field][None]
    for field in _MAY_BE_EMPTY:
        if not given[field].size:
            given[field] = np.empty((len(actions), 0, 0))
    given[_STREAMS] = np.array(slots.streams).ravel()
    run_with_tickets(partial(_decide, tuple(given), beams, chosen, actions, sinrs), len(actions))


def actions_on_beams(
    fields: dict[str, Any], chosen: np.ndarray, actions: np.ndarray, sinrs: np.ndarray
) -> None:
    """``greedy_actions`` for slots with these ``fields``, as ``beamgym.partial.Overview`` gives them."""
    slots = Slot(**fields, tolerance=np.ones(fields["kept"].shape), caution=0, channel=NO_CHANNELS)
    greedy_actions(slots, chosen.shape[1], actions, chosen, sinrs)


@kernel
def _decide(
    given: tuple, beams: int, chosen: np.ndarray, actions: np.ndarray, sinrs: np.ndarray, tickets: np.ndarray
) -> None:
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
            slots.bonuses[row],
            slots.leaked_share,
            slots.drafts,
        )
        if len(chosen):
            used = 0
            for beam in chosen[row]:
                used += beam >= 0
            selected = chosen[row, :used]
        else:
            has_spare = has_beams_to_spare(slot, beams, False)
            selected = every_beam if has_spare else beams_for(slot, beams, nobody)
            for _ in range(has_spare + slot.drafts):
                selected = beams_for(slot, beams, greedy_users(slot, selected)[0])
        users, _, predicted = greedy_users(slot, selected)
        for beam in selected:
            actions[row, bands * receivers + beam] = 1.0
        for band in range(bands):
            for place, n in enumerate(users[band]):
                if n >= 0:
                    actions[row, band * receivers + n] = 1.0
                    if len(sinrs):
                        sinrs[row, band, n] = predicted[band, place]
