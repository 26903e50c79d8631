"""The analog beams, which all sub-bands share. The network takes them one at a time, before any user."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.cell.features import BEAM, MOVE
from agents.moves.cell.memory import KEPT, Memory, Rules
from agents.moves.cell.users import KEPT_POWER, PRICE, SCALE, Users, busy_users
from agents.moves.choosing import CLOSED, Guide, Sample, Turn, choose
from agents.moves.perceptrons import Packed, apply
from beamgym.compute.dense import copy_row, fill_row, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, log1p, read, repeated_single, write
from beamgym.radio.grant import NOBODY

SHARED_SNR, SINGLE_SNR = 1 / 24, 1 / 2  # of the SNR under all of P
_MEASURES = 3  # shared, single and usual


class Cover(NamedTuple):
    """What the beams so far gather of C users' SNRs, by each measure."""

    turn: Turn
    snr: np.ndarray  # (3 C, M)
    gathered: np.ndarray  # (3 C,) one more than the sum on the beams so far
    demands: np.ndarray  # (C, 3) by price, by worth and by grants


@kernel
def new_cover(users: int, antennas: int, beams: int) -> Cover:
    """Room for one decision."""
    moves = np.full((2, antennas), NOBODY)
    for beam in range(antennas):
        moves[1, beam] = beam
    turn = Turn(
        table(len(BEAM) + 1, antennas),
        table(1, antennas),
        moves,
        np.empty(0, np.int64),
        np.empty(beams, np.int64),
    )
    gathered, demands = np.empty(_MEASURES * users, np.float32), np.empty((users, 3), np.float32)
    return Cover(turn, table(_MEASURES * users, antennas), gathered, demands)


@lean_kernel
def _load(cover: Cover, users: Users, memory: Memory, snr: np.ndarray, count: int, rules: Rules) -> None:
    cover.gathered.fill(1.0)
    for place in range(count):
        n, scale, row = users.listed[place], users.terms[SCALE, place], _MEASURES * place
        known, usual = users.terms[KEPT_POWER, place] * scale, np.float32(scale * rules.streams * SHARED_SNR)
        for beam in range(snr.shape[1]):
            cover.snr[row + 1, beam] = memory.strength[n, beam] * known
            cover.snr[row + 2, beam] = snr[n, beam] * usual
        copy_row(cover.snr, row, cover.snr, row + 1, SHARED_SNR, snr.shape[1])
        copy_row(cover.snr, row + 1, cover.snr, row + 1, SINGLE_SNR, snr.shape[1])
        price = users.terms[PRICE, place] * users.traits[MOVE.room, place]
        cover.demands[place, 0], cover.demands[place, 1] = price, price * users.traits[MOVE.worth, place] ** 2
        cover.demands[place, 2] = price * (memory.kept[KEPT.grants, n] + 0.01)


@lean_kernel
def _describe(cover: Cover, count: int, antennas: int) -> None:
    rows, demands = cover.turn.features, cover.demands
    for measure in range(_MEASURES):
        for column in range(0, antennas, SINGLES):
            by_price = by_worth = by_grants = repeated_single(0.0)
            for place in range(count):
                row = _MEASURES * place + measure
                rise = log1p(read(cover.snr, row, column) * (np.float32(1.0) / cover.gathered[row]))
                by_price, by_worth = by_price + rise * demands[place, 0], by_worth + rise * demands[place, 1]
                by_grants = by_grants + rise * demands[place, 2]
            write(rows, 3 * measure, column, by_price)
            write(rows, 3 * measure + 1, column, by_worth)
            write(rows, 3 * measure + 2, column, by_grants)
    for row in range(3 * _MEASURES):
        most = np.float32(1e-20)
        for beam in range(antennas):
            most = max(most, rows[row, beam])
        copy_row(rows, row, rows, row, 1 / most, antennas)
        if row == BEAM.shared or row == BEAM.single:
            fill_row(
                rows,
                BEAM.scale if row == BEAM.shared else BEAM.single_scale,
                math.log(most + 1e-4) / 2,
                antennas,
            )


@lean_kernel
def choose_beams(
    network: Packed,
    cover: Cover,
    users: Users,
    memory: Memory,
    snr: np.ndarray,
    count: int,
    rules: Rules,
    steering: tuple[Guide, Sample, int],
    scratch: np.ndarray,
) -> None:
    """Fill ``cover.turn.beams`` for ``count`` listed users."""
    turn, antennas, (guide, sample, env) = cover.turn, snr.shape[1], steering
    _load(cover, users, memory, snr, count, rules)
    turn.beams.fill(NOBODY)
    for beam in range(antennas):
        turn.features[BEAM.was_selected, beam], memory.selected[beam] = memory.selected[beam], 0.0
    fill_row(turn.features, BEAM.busy, busy_users(users, count), antennas)
    fill_row(turn.features, BEAM.real_traffic, rules.real_traffic, antennas)
    for size in range(rules.beams):
        _describe(cover, count, antennas)
        fill_row(turn.features, BEAM.size, math.log1p(size) / 2, antennas)
        apply(network, turn.features, turn.values, scratch, antennas)
        for beam in range(antennas):
            value = turn.values[0, beam]
            turn.values[0, beam] = CLOSED if memory.selected[beam] else value if value > -1e9 else -1e9
        turn.beams[size] = beam = choose(turn, antennas, 0, False, guide, sample, env)
        memory.selected[beam] = 1.0
        for row in range(_MEASURES * count):
            cover.gathered[row] += cover.snr[row, beam]
            cover.snr[row, beam] = 0.0
