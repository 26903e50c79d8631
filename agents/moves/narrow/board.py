"""A narrow-band schedule in the making: the moves that are open, and their features."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.choosing import Turn
from agents.moves.coupling import BITS, Sketch, new_sketch, sketch_sinrs
from agents.moves.narrow.features import MOVE, STREAM
from agents.moves.narrow.models import Work, coherent, diffuse, gather_entries, new_work
from agents.moves.narrow.users import Rules, Users, nth_strongest
from beamgym.compute.dense import fill_row, gather_row, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, log1p, read, repeated_single, smaller, write
from beamgym.radio.grant import NOBODY

BEAMS_PER_USER = 3
_TO_DIFFUSE = MOVE.diffuse_others - MOVE.coherent_others
_STREAM_TO_DIFFUSE = STREAM.diffuse_rate - STREAM.coherent_rate


class Board(NamedTuple):
    """One decision's schedule and tables. An empty move follows the open ones, which are set against it."""

    turn: Turn
    places: np.ndarray  # (2, room) the moves' columns and rows in ``Users``
    taken: np.ndarray  # (2, max(N, M)) the users and the beams of the schedule
    offered: np.ndarray  # (M,) the beams that are on offer without a user
    was_selected: np.ndarray  # a table of one row (M + 1,)
    sketch: Sketch
    work: Work


@kernel
def new_board(users: int, antennas: int, streams: int, beams: int) -> Board:
    """Room for one decision."""
    room = BEAMS_PER_USER * users + streams + 2
    turn = Turn(
        table(len(MOVE) + 1, room),
        table(1, room),
        np.empty((2, room), np.int64),
        np.empty(streams, np.int64),
        np.empty(beams, np.int64),
    )
    return Board(
        turn,
        np.empty((2, room), np.int64),
        np.zeros((2, max(users, antennas)), np.bool_),
        np.zeros(antennas, np.bool_),
        table(1, antennas + 1),
        new_sketch(streams, room),
        new_work(users, streams, beams, room),
    )


@lean_kernel
def lay_out(board: Board, picks: np.ndarray) -> tuple[int, int]:
    """Put ``picks`` (2, K) on the board. Returns the number of users and of beams."""
    turn, count, size = board.turn, 0, 0
    turn.users.fill(NOBODY)
    turn.beams.fill(NOBODY)
    board.taken.fill(False)
    for place in range(picks.shape[1]):
        user, beam = picks[0, place], picks[1, place]
        if user != NOBODY:
            turn.users[count], board.taken[0, user], count = user, True, count + 1
        if beam != NOBODY:
            turn.beams[size], board.taken[1, beam], size = beam, True, size + 1
    return count, size


@lean_kernel
def list_moves(board: Board, users: Users, rules: Rules, snr: np.ndarray, count: int, vacated: int) -> int:
    """List the open moves, and count them.

    While a stream is free, each waiting user offers its strongest free beams, and the ``vacated`` one. Otherwise, or if
    a stream may stay empty, the scheduled users offer further beams.
    """
    moves, taken, listed = board.turn.moves, board.taken, 0
    has_room = count < rules.streams
    board.offered.fill(False)
    for n in range(len(snr)):
        joins = not taken[0, n]
        if joins and (not has_room or (rules.flexible and users.prices[n] <= 0.0)):
            continue
        if not joins and has_room and not rules.flexible:
            continue
        wanted, spare = 1 if has_room and not joins else BEAMS_PER_USER, vacated
        for rank in range(snr.shape[1]):
            beam = nth_strongest(users, snr, n, rank)
            if not taken[1, beam]:
                beam = (
                    spare if wanted == 1 and spare != NOBODY and (joins or not board.offered[spare]) else beam
                )
                spare, wanted = NOBODY if beam == spare else spare, wanted - 1
                if joins or not board.offered[beam]:
                    moves[0, listed], moves[1, listed], listed = n if joins else NOBODY, beam, listed + 1
                    board.offered[beam] |= not joins
                if not wanted:
                    break
    return listed


@lean_kernel
def _write_sketch(board: Board, users: Users, rules: Rules, count: int, moves: int, shift: int) -> None:
    """The features from ``coherent_others`` to ``coherent_harm``, or with a ``shift`` their diffuse twins."""
    rows, sketch, picked = board.turn.features, board.sketch, board.turn.users
    prices, limits, streams = users.prices, users.limits, min(count + 1, rules.streams)
    for column in range(0, moves + 1, SINGLES):
        level, _ = sketch_sinrs(
            sketch, count, column, read(rows, MOVE.joins, column), streams, rules.per_user
        )
        gain = read(sketch.gain, 0, column)
        others = helps = harms = repeated_single(0.0)
        for j in range(count):
            n = picked[j]
            others = others + smaller(log1p(read(sketch.sinrs, j, column)) * BITS, limits[n]) * prices[n]
            helps = helps + read(sketch.helped, j, column) * (prices[n] / sketch.errors[j])
            rise = read(sketch.coupled, j, column)
            harms = harms + rise / (rise + (1.0 + gain) * sketch.errors[j]) * prices[n]
        write(rows, MOVE.coherent_others + shift, column, others)
        write(rows, MOVE.coherent_rate + shift, column, log1p(read(sketch.sinrs, count, column)) * (BITS / 4))
        write(rows, MOVE.coherent_gain + shift, column, log1p(gain) * (BITS / 4))
        write(rows, MOVE.coherent_level + shift, column, log1p(1.0 / (level + 1e-6)) * (BITS / 4))
        write(rows, MOVE.coherent_help + shift, column, helps)
        write(rows, MOVE.coherent_harm + shift, column, harms)
    others, level = rows[MOVE.coherent_others + shift, moves], rows[MOVE.coherent_level + shift, moves]
    for column in range(0, moves + 1, SINGLES):
        write(
            rows,
            MOVE.coherent_others + shift,
            column,
            read(rows, MOVE.coherent_others + shift, column) - others,
        )
        rise = (level - read(rows, MOVE.coherent_level + shift, column)) * np.float32(count)
        write(rows, MOVE.coherent_rise + shift, column, rise)
    for move in range(moves):
        n = np.uint64(board.places[0, move])
        rate = np.float32(4.0) * rows[MOVE.coherent_rate + shift, move]
        rows[MOVE.coherent_own + shift, move] = prices[n] * min(rate, limits[n])


@lean_kernel
def _write_neighbours(board: Board, users: Users, count: int, moves: int) -> None:
    """The means over the users whom each move touches, as the diffuse sketch has it."""
    rows, sketch, traits = board.turn.features, board.sketch, users.traits
    for column in range(0, moves, SINGLES):
        own = 1.0 / (1.0 + read(sketch.gain, 0, column))
        total, paths = repeated_single(0.02), repeated_single(0.01)
        spread = surprise = repeated_single(0.0)
        for j in range(count):
            n = board.turn.users[j]
            touch = (read(sketch.coupled, j, column) * own + read(sketch.helped, j, column)) * (
                1 / sketch.errors[j]
            )
            total, paths = total + touch, paths + touch * traits[MOVE.path_share, n]
            spread = spread + touch * traits[MOVE.spread, n]
            surprise = surprise + touch * traits[MOVE.surprise, n]
        write(rows, MOVE.touched_path_share, column, paths / total)
        write(rows, MOVE.touched_spread, column, spread / total)
        write(rows, MOVE.touched_surprise, column, surprise / total)


@lean_kernel
def _mean_trait(users: Users, row: int, picked: np.ndarray) -> float:
    total = 0.0
    for n in picked:
        total += users.traits[row, n]
    return total / max(len(picked), 1)


@lean_kernel
def describe_moves(board: Board, users: Users, rules: Rules, count: int, size: int, moves: int) -> None:
    """Write the features of so many listed ``moves``, for a schedule of ``count`` users on ``size`` beams."""
    turn, places, work, rows = board.turn, board.places, board.work, board.turn.features
    picked = turn.users[:count]
    beams = turn.beams[:size]
    scale = rules.streams / min(count + 1, rules.streams)
    nobody, no_beam = len(users.snr) - 1, len(board.offered)
    for move in range(moves):
        places[0, move] = nobody if turn.moves[0, move] == NOBODY else turn.moves[0, move]
        places[1, move] = turn.moves[1, move]
    places[0, moves], places[1, moves] = nobody, no_beam
    of = places[0, : moves + 1]
    for row in range(MOVE.was_selected):
        gather_row(rows, row, users.traits, row, of)
    gather_row(rows, MOVE.was_selected, board.was_selected, 0, places[1, :moves])
    for move in range(moves):
        rows[MOVE.beam_share, move] = users.snr[np.uint64(of[move])]
    gather_entries(work, users, picked, places, moves + 1, scale)
    coherent(board.sketch, work, users, picked, beams, of, scale)
    _write_sketch(board, users, rules, count, moves, 0)
    diffuse(board.sketch, work, users, picked, beams, of, scale)
    _write_sketch(board, users, rules, count, moves, _TO_DIFFUSE)
    _write_neighbours(board, users, count, moves)
    for column in range(0, moves, SINGLES):
        on_beam = read(work.entries, count, column) * read(work.entries, count, column)
        covered = read(work.covered, 0, column) + on_beam
        whole = read(rows, MOVE.beam_share, column) * scale + 1e-20
        write(rows, MOVE.on_beam, column, log1p(on_beam) * (BITS / 4))
        write(rows, MOVE.covered, column, log1p(covered) * (BITS / 4))
        write(rows, MOVE.beam_share, column, on_beam / whole)
        write(rows, MOVE.covered_share, column, covered / whole)
    for row, value in (
        (MOVE.filled, count / rules.streams),
        (MOVE.spare_beams, min((size - count) / (count + 1), 2.0)),
        (MOVE.size, math.log1p(count) / 3),
        (MOVE.total_worth, _mean_trait(users, MOVE.worth, picked)),
        (MOVE.mean_spread, _mean_trait(users, MOVE.spread, picked)),
        (MOVE.mean_path_share, _mean_trait(users, MOVE.path_share, picked)),
        (MOVE.mean_concentration, _mean_trait(users, MOVE.concentration, picked)),
        (MOVE.per_user, 1.0 * rules.per_user),
        (MOVE.linear, 1.0 * rules.linear),
        (MOVE.real_traffic, 1.0 * rules.real_traffic),
    ):
        fill_row(rows, row, value, moves)


@lean_kernel
def describe_streams(
    board: Board, users: Users, rules: Rules, count: int, size: int, rows: np.ndarray
) -> None:
    """Write to ``rows`` the features of the whole schedule's users: those of its empty move."""
    turn, sketch, work, traits = board.turn, board.sketch, board.work, users.traits
    picked, beams, scale = turn.users[:count], turn.beams[:size], rules.streams / count
    board.places[0, 0], board.places[1, 0] = len(users.snr) - 1, len(board.offered)
    gather_entries(work, users, picked, board.places, 1, scale)
    mean_rate, mean_price = 0.0, 1e-30
    for shift in (0, _STREAM_TO_DIFFUSE):
        if shift:
            diffuse(sketch, work, users, picked, beams, board.places[0, :1], scale)
        else:
            coherent(sketch, work, users, picked, beams, board.places[0, :1], scale)
            for j in range(count):
                rows[STREAM.covered, j] = math.log2(1 + work.by_user[count, picked[j]]) / 4
                mean_price += users.prices[picked[j]] / count
        level, _ = sketch_sinrs(sketch, count, 0, repeated_single(0.0), count, rules.per_user)
        write(turn.values, 0, 0, log1p(1.0 / (level + 1e-6)) * (BITS / 4))
        for j in range(count):
            error, rate = sketch.errors[j], math.log2(1 + sketch.sinrs[j, 0]) / 4
            rows[STREAM.coherent_rate + shift, j], mean_rate = rate, mean_rate + rate / (2 * count)
            rows[STREAM.coherent_error + shift, j] = math.log(1 / error - 0.99) / 3
            rows[STREAM.coherent_leak + shift, j] = min(sketch.leaks[j] / (error * (1 - error) + 1e-9), 1.0)
            rows[STREAM.coherent_level + shift, j] = turn.values[0, 0]
    for j in range(count):
        rows[STREAM.price, j] = math.log(users.prices[picked[j]] / mean_price + 0.02)
    for row, trait in (
        (STREAM.alone, MOVE.alone),
        (STREAM.gain, MOVE.gain),
        (STREAM.spread, MOVE.spread),
        (STREAM.concentration, MOVE.concentration),
        (STREAM.path_share, MOVE.path_share),
        (STREAM.room, MOVE.room),
        (STREAM.surprise, MOVE.surprise),
    ):
        gather_row(rows, row, traits, trait, picked)
    for row, value in (
        (STREAM.mean_rate, mean_rate),
        (STREAM.mean_room, _mean_trait(users, MOVE.room, picked)),
        (STREAM.mean_spread, _mean_trait(users, MOVE.spread, picked)),
        (STREAM.mean_path_share, _mean_trait(users, MOVE.path_share, picked)),
        (STREAM.mean_concentration, _mean_trait(users, MOVE.concentration, picked)),
        (STREAM.filled, count / rules.streams),
        (STREAM.size, math.log1p(count) / 3),
        (STREAM.per_user, 1.0 * rules.per_user),
        (STREAM.sets_powers, 1.0 * rules.sets_powers),
        (STREAM.linear, 1.0 * rules.linear),
    ):
        fill_row(rows, row, value, count)
