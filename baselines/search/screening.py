"""The weighted rate after each of many moves from one schedule."""

from typing import NamedTuple

import numpy as np

from baselines.ergodic import Link, RZFLink, ergodic_rates
from beamgym.compute.inlining import inlined
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import planar
from beamgym.compute.simd import LANES, load, store
from beamgym.radio.rzf_samples import (
    Lanes,
    add_rates,
    add_user,
    change_beam,
    fade,
    invert,
    new_lanes,
    remove_user,
)

STAYS = -1
"""A move is a row (user's slot, new user, beam's slot, new beam). Either half may hold this instead."""
USER_SLOT, NEW_USER, BEAM_SLOT, NEW_BEAM = range(4)


class _Channels(NamedTuple):
    """The sampled channels of the users and beams in play, so that none is summed over its paths twice."""

    stack: np.ndarray  # user n on beam b is row ``user_offset[n] + beam_offset[b]``
    user_offset: np.ndarray  # (N,)
    beam_offset: np.ndarray  # (M,)


@kernel
def _numbered(chosen: np.ndarray, moves: np.ndarray, column: int, total: int) -> tuple[np.ndarray, int]:
    """Number from 0 those of ``total`` that are chosen or in a column of moves, and count them. Others get −1."""
    numbers, count = np.zeros(total, np.int64), 0
    for each in chosen:
        numbers[each] = 1
    for index in range(len(moves)):
        if moves[index, column] != STAYS:
            numbers[moves[index, column]] = 1
    for each in range(total):
        numbers[each], count = (count, count + 1) if numbers[each] else (-1, count)
    return numbers, count


@inlined
@kernel
def _channels_in_play(
    factors: np.ndarray, gains: np.ndarray, users: np.ndarray, beams: np.ndarray, moves: np.ndarray
) -> _Channels:
    user_offset, height = _numbered(users, moves, NEW_USER, factors.shape[0])
    beam_offset, width = _numbered(beams, moves, NEW_BEAM, factors.shape[1])
    stack = planar(height * width, LANES)
    for user in range(len(user_offset)):
        user_offset[user] *= width
        for beam in range(len(beam_offset)):
            if user_offset[user] >= 0 and beam_offset[beam] >= 0:
                fade(stack, user_offset[user] + beam_offset[beam], factors, gains, user, beam)
    return _Channels(stack, user_offset, beam_offset)


@lean_kernel
def _exchange(lanes: Lanes, known: _Channels, users: np.ndarray, beams: np.ndarray, move: np.ndarray) -> None:
    """Make a move in the schedule and its channel. ``move`` then holds the reverse move, which undoes it."""
    row, column = move[USER_SLOT], move[BEAM_SLOT]
    if column != STAYS:
        beams[column], move[NEW_BEAM] = move[NEW_BEAM], beams[column]
    if row != STAYS:
        users[row], move[NEW_USER] = move[NEW_USER], users[row]
        for k in range(len(beams)):
            entry = load(known.stack, known.user_offset[users[row]] + known.beam_offset[beams[k]], 0)
            store(lanes.channel, row * len(beams) + k, 0, entry)
    if column != STAYS:
        for i in range(len(users)):
            entry = load(known.stack, known.user_offset[users[i]] + known.beam_offset[beams[column]], 0)
            store(lanes.channel, i * len(beams) + column, 0, entry)


@lean_kernel
def _vacate(lanes: Lanes, out: np.ndarray, inverse: np.ndarray, user_slot: int, beam_slot: int) -> None:
    """Write the inverse without the user and the beam that leave these slots."""
    if user_slot != STAYS:
        remove_user(lanes, out, inverse, user_slot)
    if beam_slot != STAYS:
        change_beam(lanes, out, inverse if user_slot == STAYS else out, beam_slot, -1.0)


@lean_kernel
def _occupy(
    lanes: Lanes, out: np.ndarray, inverse: np.ndarray, user_slot: int, beam_slot: int, alpha: float
) -> None:
    """Write the inverse with the user and the beam that the channel now has in these vacated slots."""
    if beam_slot != STAYS:
        change_beam(lanes, out, inverse, beam_slot, 1.0)
    if user_slot != STAYS:
        add_user(lanes, out, inverse if beam_slot == STAYS else out, lanes.streams, user_slot, alpha)


def move_values(
    link: Link,
    gains: np.ndarray,
    weights: np.ndarray,
    users: np.ndarray,
    beams: np.ndarray,
    moves: np.ndarray,
) -> np.ndarray:
    """The weighted rate (count,) after each of ``moves`` (count, 4) from the ``users`` and ``beams``.

    Rates are means over one stack of ``gains``, in bit/s/Hz.
    """
    if link.scorer is None:
        return _updated_values(link.rzf, gains, weights, users, beams, moves)
    who, where = np.tile(users, (len(moves), 1)), np.tile(beams, (len(moves), 1))
    for chosen, slot, new in ((who, USER_SLOT, NEW_USER), (where, BEAM_SLOT, NEW_BEAM)):
        rows = np.flatnonzero(moves[:, slot] != STAYS)
        chosen[rows, moves[rows, slot]] = moves[rows, new]
    return (weights[who] * ergodic_rates(link, gains[None], who, where)).sum(axis=1)


@kernel
def _updated_values(
    link: RZFLink,
    gains: np.ndarray,
    weights: np.ndarray,
    users: np.ndarray,
    beams: np.ndarray,
    moves: np.ndarray,
) -> np.ndarray:
    """``move_values`` under RZF, by rank-one updates of one schedule's inverse.

    Consecutive moves that vacate the same slots share work.
    The last three arrays are changed during the call, and restored.
    """
    n, alpha = link.streams, link.streams / link.power
    lanes, rates, values = new_lanes(n, link.beams), np.zeros(n), np.zeros(len(moves))
    start, vacated, trial = planar(n * n, LANES), planar(n * n, LANES), planar(n * n, LANES)
    largest = invert(lanes, start, link.factors, gains, users, beams, alpha)
    known, vacant = _channels_in_play(link.factors, gains, users, beams, moves), (STAYS, STAYS)
    for index in range(len(moves)):
        user_slot, beam_slot = moves[index, USER_SLOT], moves[index, BEAM_SLOT]
        if (user_slot, beam_slot) != vacant:
            _vacate(lanes, vacated, start, user_slot, beam_slot)
            vacant = user_slot, beam_slot
        _exchange(lanes, known, users, beams, moves[index])
        _occupy(lanes, trial, vacated, user_slot, beam_slot, alpha)
        inverse = start if user_slot == beam_slot == STAYS else trial
        add_rates(lanes, inverse, link.power, link.per_user, largest, rates)
        for i in range(n):
            values[index] += weights[users[i]] * rates[i]
            rates[i] = 0.0
        _exchange(lanes, known, users, beams, moves[index])
    return values
