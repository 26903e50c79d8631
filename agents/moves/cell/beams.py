"""The analog beams, which all sub-bands share. The network takes them one at a time, before any user."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.cell.features import BEAM, TRAIT
from agents.moves.cell.memory import KEPT, Memory
from agents.moves.cell.users import TERM, Users, busy_users
from agents.moves.choosing import CLOSED, Chooser, Turn, choose, new_turn, value_moves
from agents.moves.perceptrons import Packed
from beamgym.compute.dense import copy_row, fill_row, padded
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, larger, log1p, read, repeated_single, write
from beamgym.radio.grant import NOBODY

# What a stream keeps of the SNR under all of P, among many and by itself.
SHARED_SNR, SINGLE_SNR = 1 / 24, 1 / 2
MIN_GRANTS = 0.01  # A user who has had no grants still has this weight, so that its beams can be found.
SHARED, SINGLE, USUAL = range(3)  # the measures of a user's SNR
MEASURE_ROWS = (BEAM.shared, BEAM.single, BEAM.usual)


class Coverage(NamedTuple):
    """How much the beams so far gather of C users' SNRs, by each of the three measures."""

    turn: Turn
    snr: np.ndarray  # (3, C, M padded) on each beam that is still free
    gathered: np.ndarray  # (3, C) one more than the sum on the beams so far
    by_price: np.ndarray  # (C,) the users' weights in ``GainRows``
    by_priced_rate: np.ndarray
    by_grants: np.ndarray


@kernel
def new_coverage(network: Packed, users: int, antennas: int, beams: np.ndarray) -> Coverage:
    """Empty tables for one decision, whose beams will be in the array ``beams``."""
    turn = new_turn(network, antennas, 0, beams)
    for beam in range(antennas):
        turn.move_beams[beam] = beam
    snr = np.zeros((3, users, padded(antennas, SINGLES)), np.float32)
    weights = np.empty((3, users), np.float32)
    return Coverage(turn, snr, np.empty((3, users), np.float32), weights[0], weights[1], weights[2])


@lean_kernel
def _load(coverage: Coverage, users: Users, memory: Memory, snr: np.ndarray, count: int) -> None:
    streams = users.setup.streams
    for place in range(count):
        n, scale = users.listed[place], users.terms[TERM.scale, place]
        known, usual = users.terms[TERM.aligned, place] * scale, np.float32(scale * streams * SHARED_SNR)
        for beam in range(snr.shape[1]):
            coverage.snr[SHARED, place, beam] = memory.strength[n, beam] * known * np.float32(SHARED_SNR)
            coverage.snr[SINGLE, place, beam] = memory.strength[n, beam] * known * np.float32(SINGLE_SNR)
            coverage.snr[USUAL, place, beam] = snr[n, beam] * usual
        for measure in range(len(MEASURE_ROWS)):
            coverage.gathered[measure, place] = 1.0
        coverage.by_price[place] = price = users.terms[TERM.price, place] * users.traits[TRAIT.need, place]
        coverage.by_priced_rate[place] = price * users.traits[TRAIT.priced_rate, place] ** 2
        coverage.by_grants[place] = price * (memory.kept[KEPT.grants, n] + MIN_GRANTS)


@lean_kernel
def _largest(rows: np.ndarray, row: int, antennas: int, scratch: np.ndarray) -> np.float32:
    """The largest of the beams' gains in this ``row``. The padding has no SNR, and so holds zeros."""
    most = np.float32(1e-20)
    lanes = repeated_single(most)
    for column in range(0, antennas, SINGLES):
        lanes = larger(read(rows, row, column), lanes)
    write(scratch, 0, 0, lanes)
    for lane in range(SINGLES):
        most = max(most, scratch[0, lane])
    return most


@lean_kernel
def _describe_beams(coverage: Coverage, count: int, antennas: int) -> None:
    rows = coverage.turn.features
    for measure, names in enumerate(MEASURE_ROWS):
        snr, gathered = coverage.snr[measure], coverage.gathered[measure]
        for column in range(0, antennas, SINGLES):
            by_price = by_priced_rate = by_grants = repeated_single(0.0)
            for place in range(count):
                gain = log1p(read(snr, place, column) * (np.float32(1.0) / gathered[place]))
                by_price = by_price + gain * coverage.by_price[place]
                by_priced_rate = by_priced_rate + gain * coverage.by_priced_rate[place]
                by_grants = by_grants + gain * coverage.by_grants[place]
            write(rows, names.by_price, column, by_price)
            write(rows, names.by_priced_rate, column, by_priced_rate)
            write(rows, names.by_grants, column, by_grants)
        for row in names:
            most = _largest(rows, row, antennas, coverage.turn.values)
            copy_row(rows, row, rows, row, 1 / most, antennas)
            if row == names.by_price and measure != USUAL:
                scale_row = BEAM.scale if measure == SHARED else BEAM.single_scale
                fill_row(rows, scale_row, math.log(most + 1e-4), antennas)


@lean_kernel
def choose_beams(
    chooser: Chooser, coverage: Coverage, users: Users, memory: Memory, snr: np.ndarray, count: int
) -> None:
    """Fill ``coverage.turn.beams`` for ``count`` listed users."""
    turn, setup, antennas = coverage.turn, users.setup, snr.shape[1]
    _load(coverage, users, memory, snr, count)
    turn.beams.fill(NOBODY)
    for beam in range(antennas):
        turn.features[BEAM.was_selected, beam], memory.selected[beam] = memory.selected[beam], 0.0
    fill_row(turn.features, BEAM.busy, busy_users(users, count), antennas)
    fill_row(turn.features, BEAM.real_traffic, setup.real_traffic, antennas)
    for size in range(setup.beams):
        _describe_beams(coverage, count, antennas)
        fill_row(turn.features, BEAM.size, math.log1p(size), antennas)
        value_moves(chooser, turn, antennas, chooser.hidden, 0)
        for beam in turn.beams[:size]:
            turn.values[0, beam] = CLOSED
        turn.beams[size] = beam = choose(chooser, turn, antennas, 0, False)
        memory.selected[beam] = 1.0
        for measure in range(len(MEASURE_ROWS)):
            for place in range(count):
                coverage.gathered[measure, place] += coverage.snr[measure, place, beam]
                coverage.snr[measure, place, beam] = 0.0
