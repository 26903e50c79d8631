"""The moves that can be made on a partial narrow-band schedule, and their features."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.choosing import Turn, new_turn
from agents.moves.inputs import Setup
from agents.moves.narrow.features import MOVE, STREAM, TRAIT, ModelRows, StreamRows
from agents.moves.narrow.models import Work, coherent, diffuse, gather_entries, new_work
from agents.moves.narrow.users import Users, nth_strongest
from agents.moves.perceptrons import Packed, shared_rows
from agents.moves.sinr_model import BITS, predict_sinrs, subtract_empty_move
from beamgym.compute.dense import fill_row, gather_row, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, log1p, read, repeated_single, smaller, write
from beamgym.radio.grant import NOBODY

MOVE_TRAITS, MOVE_MEANS = shared_rows(MOVE, TRAIT), shared_rows(MOVE, TRAIT, "mean_")
STREAM_TRAITS, STREAM_MEANS = shared_rows(STREAM, TRAIT), shared_rows(STREAM, TRAIT, "mean_")
BEAMS_PER_USER = 3
# The means over touched users start from this weight on a neutral user, in case none is touched.
UNTOUCHED = 0.02


class Candidates(NamedTuple):
    """One decision's schedule and tables. An empty move follows the open ones, which are measured against it."""

    turn: Turn
    users: Users
    setup: Setup
    work: Work
    user_columns: np.ndarray  # each move's column in the tables of ``Users``
    beam_rows: np.ndarray  # each move's row in those tables
    user_snrs: np.ndarray  # a table of one row: the SNR of each move's user on all beams
    has_user: np.ndarray  # (N,) whether each user is in the schedule
    has_beam: np.ndarray  # (M,)
    offered: np.ndarray  # (M,) whether each beam is on offer without a user
    was_selected: np.ndarray  # a table of one row (M + 1,)


@kernel
def new_candidates(network: Packed, users: Users, setup: Setup) -> Candidates:
    """Empty tables for one decision."""
    receivers, antennas = users.strongest.shape
    moves = BEAMS_PER_USER * receivers + setup.streams + 2
    turn = new_turn(network, moves, setup.streams, np.empty(setup.beams, np.int64))
    work = new_work(receivers, setup.streams, setup.beams, moves)
    (columns, rows), snrs = np.empty((2, moves), np.int64), table(1, moves)
    has_user, has_beam, offered = np.zeros((3, max(receivers, antennas)), np.bool_)
    selected = table(1, antennas + 1)
    return Candidates(turn, users, setup, work, columns, rows, snrs, has_user, has_beam, offered, selected)


@lean_kernel
def set_schedule(candidates: Candidates, picks: np.ndarray) -> tuple[int, int]:
    """Make ``picks`` (2, K) the schedule so far. Returns its numbers of users and of beams."""
    turn, count, size = candidates.turn, 0, 0
    turn.users.fill(NOBODY)
    turn.beams.fill(NOBODY)
    candidates.has_user.fill(False)
    candidates.has_beam.fill(False)
    for place in range(picks.shape[1]):
        user, beam = picks[0, place], picks[1, place]
        if user != NOBODY:
            turn.users[count], candidates.has_user[user], count = user, True, count + 1
        if beam != NOBODY:
            turn.beams[size], candidates.has_beam[beam], size = beam, True, size + 1
    return count, size


@lean_kernel
def list_moves(candidates: Candidates, snr: np.ndarray, count: int, vacated: int) -> int:
    """List the open moves for a schedule of ``count`` users, and return their number.

    While a stream is free, each waiting user offers its strongest free beams, the last of which gives way to the
    ``vacated`` one. Otherwise, or if a stream may stay empty, the scheduled users offer further beams.
    """
    turn, users = candidates.turn, candidates.users
    offered, flexible = candidates.offered, candidates.setup.flexible
    has_free_stream, listed = count < candidates.setup.streams, 0
    offered.fill(False)
    for n in range(len(snr)):
        joins = not candidates.has_user[n]
        if joins and (not has_free_stream or (flexible and users.prices[n] <= 0.0)):
            continue
        if not joins and has_free_stream and not flexible:
            continue
        wanted, spare = 1 if has_free_stream and not joins else BEAMS_PER_USER, vacated
        for rank in range(snr.shape[1]):
            beam = nth_strongest(users, snr, n, rank)
            if not candidates.has_beam[beam]:
                beam = spare if wanted == 1 and spare != NOBODY and (joins or not offered[spare]) else beam
                spare, wanted = NOBODY if beam == spare else spare, wanted - 1
                if joins or not offered[beam]:
                    turn.move_users[listed], turn.move_beams[listed] = n if joins else NOBODY, beam
                    offered[beam], listed = offered[beam] or not joins, listed + 1
                if not wanted:
                    break
    return listed


@lean_kernel
def _load_moves(candidates: Candidates, count: int, moves: int, scale: float) -> None:
    """Gather the amplitudes of so many ``moves`` and of the empty one."""
    turn, columns, rows = candidates.turn, candidates.user_columns, candidates.beam_rows
    nobody, no_beam = candidates.users.strongest.shape
    for move in range(moves):
        columns[move] = nobody if turn.move_users[move] == NOBODY else turn.move_users[move]
        rows[move] = turn.move_beams[move]
    columns[moves], rows[moves] = nobody, no_beam
    gather_entries(candidates.work, candidates.users, turn.users[:count], columns[: moves + 1], rows, scale)


@lean_kernel
def _write_prediction(candidates: Candidates, count: int, moves: int, names: ModelRows) -> None:
    """Write the rows ``names`` from the channel model that was run last."""
    rows, model, setup = candidates.turn.features, candidates.work.model, candidates.setup
    prices, limits, streams = candidates.users.prices, candidates.users.limits, min(count + 1, setup.streams)
    for column in range(0, moves + 1, SINGLES):
        joins, gain = read(rows, MOVE.joins, column), read(model.gain, 0, column)
        predict_sinrs(model, count, column, joins, streams, setup.per_user)
        others = helps = harms = repeated_single(0.0)
        for j in range(count):
            n, coupling = candidates.turn.users[j], read(model.coupling, j, column)
            others = others + smaller(log1p(read(model.sinrs, j, column)) * BITS, limits[n]) * prices[n]
            helps = helps + read(model.error_drop, j, column) * (prices[n] / model.errors[j])
            harms = harms + coupling / (coupling + (1.0 + gain) * model.errors[j]) * prices[n]
        write(rows, names.others, column, others)
        write(rows, names.rate, column, log1p(read(model.sinrs, count, column)) * BITS)
        write(rows, names.gain, column, log1p(gain) * BITS)
        write(rows, names.precoder_gain, column, read(model.precoder_gain, 0, column))
        write(rows, names.help, column, helps)
        write(rows, names.harm, column, harms)
    for move in range(moves):
        n = np.uint64(candidates.user_columns[move])
        rows[names.own, move] = prices[n] * min(rows[names.rate, move], limits[n])
    subtract_empty_move(rows, names.others, names.others, moves, 1.0)
    subtract_empty_move(rows, names.precoder_loss, names.precoder_gain, moves, -1.0 * count)


@lean_kernel
def _write_touched(candidates: Candidates, count: int, moves: int) -> None:
    """Write the means over the users whom each move touches, by the channel model that was run last."""
    rows, model, traits = candidates.turn.features, candidates.work.model, candidates.users.traits
    for column in range(0, moves, SINGLES):
        own_error = 1.0 / (1.0 + read(model.gain, 0, column))
        total, paths = repeated_single(UNTOUCHED), repeated_single(UNTOUCHED / 2)
        uncertainty = residual = repeated_single(0.0)
        for j in range(count):
            change = read(model.coupling, j, column) * own_error + read(model.error_drop, j, column)
            n, touch = candidates.turn.users[j], change * (1 / model.errors[j])
            total, paths = total + touch, paths + touch * traits[TRAIT.path_share, n]
            uncertainty = uncertainty + touch * traits[TRAIT.uncertainty, n]
            residual = residual + touch * traits[TRAIT.residual, n]
        write(rows, MOVE.touched_path_share, column, paths / total)
        write(rows, MOVE.touched_uncertainty, column, uncertainty / total)
        write(rows, MOVE.touched_residual, column, residual / total)


@lean_kernel
def _write_means(
    rows: np.ndarray, means: tuple, traits: np.ndarray, picked: np.ndarray, columns: int
) -> None:
    """For each row and trait in ``means``, fill the row with the trait's mean over the ``picked`` users."""
    for row, trait in means:
        total = 0.0
        for n in picked:
            total += traits[trait, n]
        fill_row(rows, row, total / max(len(picked), 1), columns)


@lean_kernel
def describe_moves(candidates: Candidates, count: int, size: int, moves: int) -> None:
    """Write the features of so many listed ``moves``, for a schedule of ``count`` users on ``size`` beams."""
    users, setup, work, rows = candidates.users, candidates.setup, candidates.work, candidates.turn.features
    picked, beams = candidates.turn.users[:count], candidates.turn.beams[:size]
    scale = setup.streams / min(count + 1, setup.streams)  # Fewer users than Ns share the whole power.
    columns = candidates.user_columns[: moves + 1]
    _load_moves(candidates, count, moves, scale)
    for row, trait in MOVE_TRAITS:
        gather_row(rows, row, users.traits, trait, columns)
    gather_row(rows, MOVE.was_selected, candidates.was_selected, 0, candidates.beam_rows[:moves])
    for move in range(moves):
        candidates.user_snrs[0, move] = users.snr[np.uint64(columns[move])]
    coherent(work, users, picked, beams, columns, scale)
    _write_prediction(candidates, count, moves, MOVE.coherent)
    diffuse(work, users, picked, beams, columns, scale)
    _write_prediction(candidates, count, moves, MOVE.diffuse)
    _write_touched(candidates, count, moves)
    for column in range(0, moves, SINGLES):
        on_beam = read(work.entries, count, column) * read(work.entries, count, column)
        covered = read(work.covered, 0, column) + on_beam
        whole = read(candidates.user_snrs, 0, column) * scale + 1e-20
        write(rows, MOVE.on_beam, column, log1p(on_beam) * BITS)
        write(rows, MOVE.covered, column, log1p(covered) * BITS)
        write(rows, MOVE.beam_share, column, on_beam / whole)
        write(rows, MOVE.covered_share, column, covered / whole)
    _write_means(rows, MOVE_MEANS, users.traits, picked, moves)
    for row, value in (
        (MOVE.filled, count / setup.streams),
        (MOVE.spare_beams, min((size - count) / (count + 1), 2.0)),
        (MOVE.size, math.log1p(count) / 3),
        (MOVE.per_user, 1.0 * setup.per_user),
        (MOVE.linear, 1.0 * setup.linear),
        (MOVE.real_traffic, 1.0 * setup.real_traffic),
    ):
        fill_row(rows, row, value, moves)


@lean_kernel
def _write_streams(candidates: Candidates, count: int, rows: np.ndarray, names: StreamRows) -> float:
    """Write the rows ``names`` from the channel model that was run last. Returns the mean rate."""
    model, mean_rate = candidates.work.model, 0.0
    predict_sinrs(model, count, 0, repeated_single(0.0), count, candidates.setup.per_user)
    for j in range(count):
        error, rate = model.errors[j], math.log2(1 + model.sinrs[j, 0])
        rows[names.rate, j], rows[names.precoder_gain, j] = rate, model.precoder_gain[0, 0]
        rows[names.error, j], mean_rate = math.log(1 / error - 0.99) / 3, mean_rate + rate / count
        rows[names.leak, j] = min(model.leaks[j] / (error * (1 - error) + 1e-9), 1.0)
    return mean_rate


@lean_kernel
def describe_streams(candidates: Candidates, count: int, size: int, rows: np.ndarray) -> None:
    """Write to ``rows`` the features of the finished schedule's users, from the predictions for its empty move."""
    users, setup, work = candidates.users, candidates.setup, candidates.work
    picked, beams, scale = candidates.turn.users[:count], candidates.turn.beams[:size], setup.streams / count
    columns, mean_price = candidates.user_columns[:1], 1e-30
    _load_moves(candidates, count, 0, scale)
    coherent(work, users, picked, beams, columns, scale)
    for j in range(count):
        rows[STREAM.covered, j] = math.log2(1 + work.by_user[count, picked[j]])
        mean_price += users.prices[picked[j]] / count
    coherent_rate = _write_streams(candidates, count, rows, STREAM.coherent)
    diffuse(work, users, picked, beams, columns, scale)
    diffuse_rate = _write_streams(candidates, count, rows, STREAM.diffuse)
    for j in range(count):
        rows[STREAM.price, j] = math.log(users.prices[picked[j]] / mean_price + 0.02)
    for row, trait in STREAM_TRAITS:
        gather_row(rows, row, users.traits, trait, picked)
    _write_means(rows, STREAM_MEANS, users.traits, picked, count)
    for row, value in (
        (STREAM.mean_rate, (coherent_rate + diffuse_rate) / 2),
        (STREAM.filled, count / setup.streams),
        (STREAM.size, math.log1p(count) / 3),
        (STREAM.per_user, 1.0 * setup.per_user),
        (STREAM.sets_powers, 1.0 * setup.sets_powers),
        (STREAM.linear, 1.0 * setup.linear),
    ):
        fill_row(rows, row, value, count)
