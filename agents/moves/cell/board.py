"""One sub-band's schedule in the making, and the features of adding each listed user to it."""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.moves.cell.features import MOVE
from agents.moves.cell.memory import Rules
from agents.moves.cell.prices import TOP_RATE
from agents.moves.cell.projections import Work, expose, new_work, project
from agents.moves.cell.users import GAP, KEPT_POWER, NEED, PRICE, PROMISE, Users
from agents.moves.choosing import Turn
from agents.moves.coupling import BITS, Sketch, new_sketch, sketch_sinrs
from beamgym.compute.dense import copy_row, fill_row, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, log1p, read, repeated_single, smaller, write
from beamgym.radio.grant import NOBODY


class Board(NamedTuple):
    """One decision's tables. The empty move comes after the listed users, and is what they are set against."""

    turn: Turn
    chosen: np.ndarray  # (Ns,) the places of the sub-band's users among the listed
    sketch: Sketch
    work: Work
    shortfalls: np.ndarray  # (Ns + 1, C) of each user after each move, as in the sketch
    outcomes: np.ndarray  # (2, Ns) the users' SINRs and shortfalls, as of the latest move that was made


@kernel
def new_board(users: int, streams: int, beams: np.ndarray) -> Board:
    """Room for one decision, whose ``beams`` will be in that array."""
    moves = np.full((2, users + 1), NOBODY)
    turn = Turn(
        table(len(MOVE) + 1, users + 1), table(1, users + 1), moves, np.empty(streams, np.int64), beams
    )
    sketch, work = new_sketch(streams, users + 1), new_work(users, streams, len(beams))
    return Board(
        turn, np.empty(streams, np.int64), sketch, work, table(streams + 1, users + 1), table(2, streams)
    )


@lean_kernel
def _rates(sinr: Any, exposure: Any, kept: Any, promise: Any, need: Any) -> tuple[Any, Any, Any, Any]:
    """The promised and the believed rate, the shortfall of the SINR, and a measure of the risk that a block fails."""
    most, held = smaller(need, TOP_RATE), kept / (1.0 + exposure)
    promised = smaller(log1p(sinr * promise * (1 / GAP)) * BITS, most)
    believed = smaller(log1p(sinr * held * (1 / GAP)) * BITS, most)
    shortfall = smaller(promise / held, 1e3)
    cube = shortfall * shortfall * shortfall
    return promised, believed, shortfall, cube / (cube + 2.0)


@lean_kernel
def _describe_others(board: Board, users: Users, count: int, column: int, share: Any) -> None:
    """The sub-band's users after each move, which takes this ``share`` of the power."""
    rows, terms, work = board.turn.features, users.terms, board.work
    promises = beliefs = at_risk = risks = resends = repeated_single(0.0)
    for j in range(count):
        place = board.chosen[j]
        exposure = (1.0 - share) * work.exposures[j] + share * read(work.exposed, j, column)
        kept, promise = repeated_single(terms[KEPT_POWER, place]), repeated_single(terms[PROMISE, place])
        sinr, need = read(board.sketch.sinrs, j, column), repeated_single(terms[NEED, place])
        promised, believed, shortfall, risk = _rates(sinr, exposure, kept, promise, need)
        write(board.shortfalls, j, column, shortfall)
        price = terms[PRICE, place]
        if users.traits[MOVE.resend, place]:
            resends = resends + believed * price
        else:
            promises, beliefs = promises + promised * price, beliefs + believed * price
            at_risk, risks = at_risk + promised * risk * price, risks + risk * users.traits[MOVE.worth, place]
    write(rows, MOVE.others_promised, column, promises)
    write(rows, MOVE.others_believed, column, beliefs)
    write(rows, MOVE.others_at_risk, column, at_risk)
    write(rows, MOVE.others_risk, column, risks)
    write(rows, MOVE.resends_believed, column, resends)


@lean_kernel
def describe_moves(board: Board, users: Users, rules: Rules, count: int, listed: int) -> None:
    """Write the features of adding each listed user to the ``count`` who are chosen. The traits are in place."""
    rows, sketch, work, terms = board.turn.features, board.sketch, board.work, users.terms
    project(sketch, work, board.chosen[:count], rules.beams, listed + 1)
    expose(work, count, rules.beams, listed + 1, rules.per_user)
    for column in range(0, listed + 1, SINGLES):
        level, share = sketch_sinrs(
            sketch, count, column, read(rows, MOVE.joins, column), count + 1, rules.per_user
        )
        _describe_others(board, users, count, column, share)
        sinr, exposure = read(sketch.sinrs, count, column), (1.0 - share) * read(work.exposed, count, column)
        kept, promise = read(terms, KEPT_POWER, column) + 1e-9, read(terms, PROMISE, column)
        promised, believed, shortfall, risk = _rates(sinr, exposure, kept, promise, read(terms, NEED, column))
        price, log_sinr = read(terms, PRICE, column), log1p(sinr * 4.0) * (BITS / 4)
        write(board.shortfalls, count, column, shortfall)
        write(rows, MOVE.gain, column, log1p(read(sketch.gain, 0, column) * 4.0) * (BITS / 4))
        write(rows, MOVE.sinr, column, log_sinr)
        above = log_sinr - read(rows, MOVE.granted_sinr, column)
        write(rows, MOVE.sinr_to_granted, column, above * read(rows, MOVE.any_granted, column) * 2.0)
        write(rows, MOVE.power_share, column, share * np.float32(count + 1) - 1.0)
        write(rows, MOVE.level, column, log1p(1.0 / (level + 1e-6)) * (BITS / 4))
        write(rows, MOVE.exposure, column, log1p(exposure))
        write(rows, MOVE.shortfall, column, log1p(shortfall) * 2.0 - 1.0)
        write(rows, MOVE.own_promised, column, promised * price)
        write(rows, MOVE.own_believed, column, believed * price)
        write(rows, MOVE.own_at_risk, column, promised * risk * price)
        write(rows, MOVE.own_risk, column, risk * read(rows, MOVE.worth, column))
    level, worth = rows[MOVE.level, listed], 0.0
    for row in range(MOVE.others_promised, MOVE.layers):
        unmoved = rows[row, listed]
        for column in range(0, listed + 1, SINGLES):
            write(rows, row, column, (read(rows, row, column) - unmoved) * 2.0)
    for column in range(0, listed + 1, SINGLES):
        write(rows, MOVE.rise, column, (level - read(rows, MOVE.level, column)) * np.float32(count))
    for j in range(count):
        worth += users.traits[MOVE.worth, board.chosen[j]] / 4
    fill_row(rows, MOVE.layers, math.log1p(count) / 2, listed)
    fill_row(rows, MOVE.total_worth, worth, listed)


@lean_kernel
def open_band(board: Board, users: Users, listed: int) -> None:
    """Put in place the features that hold for a whole sub-band, which has been loaded."""
    rows = board.turn.features
    board.turn.users.fill(NOBODY)
    for row in range(MOVE.covered):
        copy_row(rows, row, users.traits, row, 1.0, listed + 1)
    for column in range(0, listed, SINGLES):
        write(rows, MOVE.covered, column, log1p(read(board.work.covered, 0, column)) * (BITS / 4))


@lean_kernel
def close_band(board: Board, users: Users, count: int, rates: np.ndarray) -> None:
    """Enter the grants of the sub-band's ``count`` users in their traits, and their promised ``rates`` (C,)."""
    traits, terms = users.traits, users.terms
    for j in range(count):
        place, sinr, shortfall = board.chosen[j], board.outcomes[0, j], board.outcomes[1, j]
        rate = min(math.log2(1 + sinr * terms[PROMISE, place] / GAP), TOP_RATE)
        traits[MOVE.granted, place], traits[MOVE.any_granted, place] = traits[MOVE.granted, place] + 0.25, 1.0
        share = 0.25 / traits[MOVE.granted, place]
        traits[MOVE.granted_sinr, place] += share * (
            math.log2(1 + 4 * sinr) / 4 - traits[MOVE.granted_sinr, place]
        )
        traits[MOVE.granted_shortfall, place] += share * (
            2 * math.log1p(shortfall) - 1 - traits[MOVE.granted_shortfall, place]
        )
        terms[NEED, place], rates[place] = max(terms[NEED, place] - 0.9 * rate, 0.0), rates[place] + rate
        traits[MOVE.room, place] = min(terms[NEED, place] / 8, 1.0)
