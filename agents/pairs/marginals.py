"""What each (user, beam) pair adds to a schedule, on the fading that the schedule really met."""

from typing import Any, NamedTuple

import numpy as np

from beamgym.compute.jit import kernel
from beamgym.radio.rzf import Workspace, gather, precoded_rates, workspace

NONE: Any = np.int64(-1)  # A plain −1 would make Numba compile a copy of each kernel for that constant.


class Slot(NamedTuple):
    """One slot of one downlink. Sending a user the amount s has the value ``s · (weight − curvature · s)``."""

    channel: np.ndarray  # (N, M)
    weights: np.ndarray  # (N,)
    curvatures: np.ndarray  # (N,)
    limits: np.ndarray  # (N,) the most that each user can be sent
    stream_power: float
    per_user_power: bool


@kernel
def _value(
    slot: Slot, work: Workspace, picks: np.ndarray, streams: int, skip: tuple[int, int], add: int
) -> float:
    """The users' total value under ``picks``, without those at the turns ``skip`` and with ``add``.

    The power per stream stays the same whatever their number. An added pair whose user is already there
    brings only its beam.
    """
    antennas = slot.channel.shape[1]
    users, beams = np.empty(len(picks) + 1, np.int64), np.empty(len(picks) + 1, np.int64)
    count = size = 0
    present = False
    for turn in range(len(picks)):
        if turn != skip[0] and turn != skip[1]:
            beams[size] = picks[turn] % antennas
            size += 1
            if turn < streams:
                users[count] = picks[turn] // antennas
                present |= users[count] == add // antennas
                count += 1
    if add >= 0:
        users[count], beams[size] = add // antennas, add % antennas
        count, size = count + (not present), size + 1
    if count == 0:
        return 0.0
    rates = np.empty(count)
    gather(work, slot.channel, users[:count], beams[:size])
    precoded_rates(work, count, size, slot.stream_power * count, slot.per_user_power, rates)
    value = 0.0
    for i in range(count):
        sent = min(rates[i], slot.limits[users[i]])
        value += sent * (slot.weights[users[i]] - slot.curvatures[users[i]] * sent)
    return value


@kernel
def marginal_values(
    slot: Slot, picks: np.ndarray, streams: int, pairs: np.ndarray, values: np.ndarray
) -> None:
    """Write to ``values`` the value of each of ``pairs`` as a pick, given the schedule ``picks``.

    A pair that shares its user or its beam with a pick takes that pick's place, and is measured against the
    schedule without it. A pair that displaces two picks frees a stream, which gets the value of the last pick.
    """
    antennas = slot.channel.shape[1]
    work = workspace(streams + 1, len(picks) + 1)
    whole = _value(slot, work, picks, streams, (NONE, NONE), NONE)
    without = np.empty(len(picks))
    for turn in range(len(picks)):
        without[turn] = _value(slot, work, picks, streams, (turn, NONE), NONE)
    for index in range(len(pairs)):
        pair, first, second = pairs[index], NONE, NONE
        for turn in range(len(picks)):
            same_user = turn < streams and picks[turn] // antennas == pair // antennas
            if same_user or picks[turn] % antennas == pair % antennas:
                first, second = (turn, NONE) if first < 0 else (first, turn)
        if first >= 0 and picks[first] == pair:
            values[index] = whole - without[first]
        else:
            values[index] = _value(slot, work, picks, streams, (first, second), pair)
            values[index] -= whole if first < 0 else without[first]
            values[index] += whole - without[streams - 1] if second >= 0 else 0.0


@kernel
def extra_beam_values(slot: Slot, picks: np.ndarray, streams: int, values: np.ndarray) -> None:
    """Write to ``values`` (M,) the value of each beam as one of the K − Ns that bring no user.

    The beams that came with a user are left as they are.
    """
    antennas = slot.channel.shape[1]
    work = workspace(streams + 1, len(picks) + 1)
    whole = _value(slot, work, picks, streams, (NONE, NONE), NONE)
    for beam in range(antennas):
        holder = NONE
        for turn in range(len(picks)):
            if picks[turn] % antennas == beam:
                holder = turn
        if holder >= streams:
            values[beam] = whole - _value(slot, work, picks, streams, (holder, NONE), NONE)
        elif holder < 0:
            pair = picks[0] - picks[0] % antennas + beam
            values[beam] = _value(slot, work, picks, streams, (NONE, NONE), pair) - whole
