"""The features of adding each listed user to one sub-band's partial schedule."""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.moves.cell.features import MOVE, MOVE_TRAITS, TRAIT
from agents.moves.cell.prices import MAX_RATE
from agents.moves.cell.projections import Work, add_interference, project
from agents.moves.cell.users import FULL_NEED, TERM, Users
from agents.moves.choosing import Turn
from agents.moves.perceptrons import Packed
from agents.moves.sinr_model import BITS, predict_sinrs, subtract_empty_move
from beamgym.compute.dense import copy_row, fill_row, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, log1p, read, repeated_single, smaller, write
from beamgym.radio.grant import NOBODY

SHANNON_GAP = 1.5  # An MCS needs about this many times the SINR that Shannon's formula asks for its rate.
SINR_BOOST = 4.0  # The features take log2(1 + this × SINR), which still tells SINRs under 0 dB apart.
# The risk of a block is one half where the cube of its SINR gap is this, so at a gap of 1 dB.
EVEN_RISK = 2.0
SUCCESS_RATE = 0.9  # OLLA holds the share of first tries that succeed here.
OTHERS_ROWS = tuple(getattr(MOVE, name) for name in dir(MOVE) if name.startswith(("others_", "resends_")))


class Band(NamedTuple):
    """The tables of the sub-band that is being filled."""

    chosen: np.ndarray  # (Ns,) the places of its users among the listed ones
    move_gaps: np.ndarray  # (Ns + 1, C) each user's SINR gap after each move. The new user's is in row L.
    begun: np.ndarray  # the first layer's sums over the ``BAND_FEATURES``
    sinrs: np.ndarray  # (Ns,) the users' estimated SINRs after the latest move that was made
    gaps: np.ndarray  # (Ns,) their SINR gaps


class Candidates(NamedTuple):
    """One decision's tables. The empty move follows the listed users, which are measured against it."""

    turn: Turn
    users: Users
    work: Work
    band: Band


@kernel
def new_band(network: Packed, moves: int, streams: int) -> Band:
    """Empty tables for so many ``moves``, which the ``network`` values."""
    sinrs, gaps = np.empty(streams, np.float32), np.empty(streams, np.float32)
    return Band(
        np.empty(streams, np.int64), table(streams + 1, moves), table(network[1][1], moves), sinrs, gaps
    )


@lean_kernel
def _rates(sinr: Any, interference: Any, aligned: Any, backoff: Any, need: Any) -> tuple[Any, Any, Any, Any]:
    """The predicted and the expected rate, the SINR gap, and a measure of the risk that the block fails."""
    most, held = smaller(need, MAX_RATE), aligned / (1.0 + interference)
    predicted = smaller(log1p(sinr * backoff * (1 / SHANNON_GAP)) * BITS, most)
    expected = smaller(log1p(sinr * held * (1 / SHANNON_GAP)) * BITS, most)
    gap = smaller(backoff / held, 1e3)
    cube = gap * gap * gap
    return predicted, expected, gap, cube / (cube + EVEN_RISK)


@lean_kernel
def _describe_others(candidates: Candidates, count: int, column: int, share: Any) -> None:
    """Write the sums over the sub-band's users after each move, which takes this ``share`` of the power."""
    rows, work = candidates.turn.features, candidates.work
    traits, terms = candidates.users.traits, candidates.users.terms
    predictions = expectations = at_risk = risks = resends = repeated_single(0.0)
    for j in range(count):
        place, sinr = candidates.band.chosen[j], read(work.model.sinrs, j, column)
        interference = (1.0 - share) * work.interference[j] + share * read(work.added_interference, j, column)
        aligned = repeated_single(terms[TERM.aligned, place])
        backoff = repeated_single(terms[TERM.backoff, place])
        need, price = repeated_single(terms[TERM.need, place]), terms[TERM.price, place]
        predicted, expected, gap, risk = _rates(sinr, interference, aligned, backoff, need)
        write(candidates.band.move_gaps, j, column, gap)
        if traits[TRAIT.resend, place]:
            resends = resends + expected * price
        else:
            predictions, expectations = predictions + predicted * price, expectations + expected * price
            at_risk = at_risk + predicted * risk * price
            risks = risks + risk * traits[TRAIT.priced_rate, place]
    write(rows, MOVE.others_predicted, column, predictions)
    write(rows, MOVE.others_expected, column, expectations)
    write(rows, MOVE.others_at_risk, column, at_risk)
    write(rows, MOVE.others_risk, column, risks)
    write(rows, MOVE.resends_expected, column, resends)


@lean_kernel
def describe_moves(candidates: Candidates, count: int, listed: int) -> None:
    """Write the features of adding each ``listed`` user to the ``count`` chosen ones, after ``open_band``."""
    rows, work = candidates.turn.features, candidates.work
    setup, terms = candidates.users.setup, candidates.users.terms
    project(work, candidates.band.chosen[:count], setup.beams, listed + 1)
    add_interference(work, count, setup.beams, listed + 1, setup.per_user)
    for column in range(0, listed + 1, SINGLES):
        joins, need = read(rows, MOVE.joins, column), read(terms, TERM.need, column)
        share = predict_sinrs(work.model, count, column, joins, count + 1, setup.per_user)
        _describe_others(candidates, count, column, share)
        sinr, price = read(work.model.sinrs, count, column), read(terms, TERM.price, column)
        interference = (1.0 - share) * read(work.added_interference, count, column)
        aligned, backoff = read(terms, TERM.aligned, column) + 1e-9, read(terms, TERM.backoff, column)
        predicted, expected, gap, risk = _rates(sinr, interference, aligned, backoff, need)
        write(candidates.band.move_gaps, count, column, gap)
        log_sinr = log1p(sinr * SINR_BOOST) * BITS
        above = log_sinr - read(rows, MOVE.granted_sinr, column)
        write(rows, MOVE.gain, column, log1p(read(work.model.gain, 0, column) * SINR_BOOST) * BITS)
        write(rows, MOVE.sinr, column, log_sinr)
        write(rows, MOVE.sinr_to_granted, column, above * read(rows, MOVE.any_granted, column))
        write(rows, MOVE.power_share, column, share * np.float32(count + 1) - 1.0)
        write(rows, MOVE.precoder_gain, column, read(work.model.precoder_gain, 0, column))
        write(rows, MOVE.interference, column, log1p(interference))
        write(rows, MOVE.sinr_gap, column, log1p(gap) * 2.0 - 1.0)
        write(rows, MOVE.own_predicted, column, predicted * price)
        write(rows, MOVE.own_expected, column, expected * price)
        write(rows, MOVE.own_at_risk, column, predicted * risk * price)
        write(rows, MOVE.own_risk, column, risk * read(rows, MOVE.priced_rate, column))
    for row in OTHERS_ROWS:
        subtract_empty_move(rows, row, row, listed, 2.0)
    subtract_empty_move(rows, MOVE.precoder_loss, MOVE.precoder_gain, listed, -1.0 * count)
    total = 0.0
    for place in candidates.band.chosen[:count]:
        total += rows[MOVE.priced_rate, place]
    fill_row(rows, MOVE.layers, math.log1p(count), listed)
    fill_row(rows, MOVE.total_priced_rate, total, listed)


@lean_kernel
def open_band(candidates: Candidates, band: int, listed: int) -> None:
    """Write the features that hold for a whole sub-band, whose estimates have been loaded."""
    rows = candidates.turn.features
    candidates.turn.users.fill(NOBODY)
    for row, trait in MOVE_TRAITS:
        copy_row(rows, row, candidates.users.traits, trait, 1.0, listed + 1)
    for column in range(0, listed, SINGLES):
        write(rows, MOVE.covered, column, log1p(read(candidates.work.covered, 0, column)) * BITS)
    fill_row(rows, MOVE.bands_left, 1 - (band + 1) / candidates.users.setup.subbands, listed)


@lean_kernel
def close_band(candidates: Candidates, count: int, rates: np.ndarray) -> None:
    """Enter the grants of the sub-band's ``count`` users in their traits, and add their predicted ``rates`` (C,)."""
    for j in range(count):
        place, sinr, gap = candidates.band.chosen[j], candidates.band.sinrs[j], candidates.band.gaps[j]
        traits, terms = candidates.users.traits[:, place], candidates.users.terms[:, place]
        rate = min(math.log2(1 + sinr * terms[TERM.backoff] / SHANNON_GAP), MAX_RATE)
        traits[TRAIT.granted], traits[TRAIT.any_granted] = traits[TRAIT.granted] + 1, 1.0
        share = 1 / traits[TRAIT.granted]
        traits[TRAIT.granted_sinr] += share * (math.log2(1 + SINR_BOOST * sinr) - traits[TRAIT.granted_sinr])
        traits[TRAIT.granted_sinr_gap] += share * (2 * math.log1p(gap) - 1 - traits[TRAIT.granted_sinr_gap])
        terms[TERM.need], rates[place] = max(terms[TERM.need] - SUCCESS_RATE * rate, 0.0), rates[place] + rate
        traits[TRAIT.need] = min(terms[TERM.need] / FULL_NEED, 1.0)
