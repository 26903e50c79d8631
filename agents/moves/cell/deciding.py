"""One decision in the NR cell: form beliefs, set prices, take the beams, and then take each sub-band's users."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.cell.beams import Coverage, choose_beams, new_coverage
from agents.moves.cell.candidates import Band, Candidates, close_band, describe_moves, new_band, open_band
from agents.moves.cell.features import BAND_FEATURES, BELIEF, MOVE, OUTLOOK, TRAIT, USER
from agents.moves.cell.memory import Memory, memory_of, note_grants, observe
from agents.moves.cell.prices import deadline_prices, describe_packets, file_price
from agents.moves.cell.projections import Work, add_user, load_band, new_work
from agents.moves.cell.users import TERM, Users, busy_users, list_users, new_users
from agents.moves.choosing import (
    CLOSED,
    Chooser,
    Guide,
    Result,
    Sample,
    Turn,
    choose,
    new_turn,
    note_inputs,
    value_moves,
)
from agents.moves.inputs import SEEN, Setup
from agents.moves.perceptrons import Packed, apply, begin, hidden_table, input_table
from agents.moves.sinr_model import BITS
from beamgym.compute.dense import clear, fill_row, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.tickets import next_ticket

Networks = tuple[Packed, Packed, Packed, Packed]
"""The perceptrons for the beliefs, the critic, the users' moves and the beams."""


class _Scratch(NamedTuple):
    """The tables that belong to no other part of a decision."""

    hidden: np.ndarray
    beliefs: np.ndarray
    packets: np.ndarray  # the critic's inputs
    outlook: np.ndarray  # its outputs
    unserved_cost: np.ndarray  # (N,)
    rates: np.ndarray  # (C,) the predicted rates of each listed user's grants, summed


@lean_kernel
def _load_beams(candidates: Candidates, memory: Memory, listed: int) -> None:
    """Write all that holds for every sub-band, once the beams are chosen."""
    turn, users, unknown = candidates.turn, candidates.users, candidates.work.unknown
    setup = users.setup
    clear(unknown)
    for place in range(listed):
        n, covered = users.listed[place], 0.0
        for k in range(setup.beams):
            unknown[k, place] = users.unknown[place, turn.beams[k]]
            covered += memory.strength[n, turn.beams[k]]
        users.traits[TRAIT.mean_covered, place] = math.log1p(covered * users.terms[TERM.scale, place]) * BITS
        turn.move_users[place] = n
    for row, value in (
        (MOVE.bands, 1 / setup.subbands),
        (MOVE.age, 1.0 * memory.features[USER.age, 0]),
        (MOVE.busy, busy_users(users, listed)),
        (MOVE.per_user, 1.0 * setup.per_user),
        (MOVE.real_traffic, 1.0 * setup.real_traffic),
    ):
        fill_row(turn.features, row, value, listed)


@lean_kernel
def _fill_band(chooser: Chooser, candidates: Candidates, listed: int, band: int) -> int:
    """Add the most valuable user until none has any value, or no stream is left. Returns the number of users."""
    turn, setup = candidates.turn, candidates.users.setup
    begin(chooser.network, turn.features, candidates.band.begun, BAND_FEATURES, listed)
    for count in range(min(setup.streams, listed)):
        describe_moves(candidates, count, listed)
        value_moves(chooser, turn, listed, candidates.band.begun, BAND_FEATURES)
        for place in candidates.band.chosen[:count]:
            turn.values[0, place] = CLOSED
        best = choose(chooser, turn, listed, band, setup.flexible)
        if best < 0:
            return count
        candidates.band.chosen[count], turn.users[count] = best, turn.move_users[best]
        add_user(candidates.work, count, best, setup.beams)
        for j in range(count + 1):
            candidates.band.sinrs[j] = candidates.work.model.sinrs[j, best]
            candidates.band.gaps[j] = candidates.band.move_gaps[j, best]
    return min(setup.streams, listed)


@kernel
def decide(networks: Networks, given: tuple, tickets: np.ndarray) -> None:
    """Make decisions of the batch that ``MoveAgent.decide`` has ``given``, for as long as there are ``tickets``.

    It only makes the tables. The rest is lean, since counting references to them would take long to compile.
    """
    setup, (_, receivers, antennas) = Setup(*given[0]), given[1][1].shape
    moves, streams, beams = receivers + 1, setup.streams, np.empty(setup.beams, np.int64)
    _decide(
        networks,
        given,
        tickets,
        new_users(setup, receivers, antennas),
        new_coverage(networks[3], receivers, antennas, beams),
        new_turn(networks[2], moves, streams, beams),
        new_work(moves, streams, setup.beams),
        new_band(networks[2], moves, streams),
        _new_scratch(networks, receivers, antennas),
    )


@kernel
def _new_scratch(networks: Networks, users: int, antennas: int) -> _Scratch:
    hidden, packets = hidden_table(networks, max(users + 1, antennas)), input_table(networks[1], users)
    beliefs, outlook = table(len(BELIEF), users), table(len(OUTLOOK), users)
    return _Scratch(hidden, beliefs, packets, outlook, np.empty(users, np.float32), np.empty(users))


@lean_kernel
def _decide(
    networks: Networks,
    given: tuple,
    tickets: np.ndarray,
    users: Users,
    coverage: Coverage,
    turn: Turn,
    work: Work,
    layers: Band,
    scratch: _Scratch,
) -> None:
    _, (seen_rows, snrs, estimates), state, steering, (user_sample, beam_sample), results = given
    setup, memories, guide, result = users.setup, Memory(*state), Guide(*steering), Result(*results)
    (belief_network, critic, move_network, beam_network), receivers = networks, snrs.shape[1]
    hidden, beliefs, packets, outlook, unserved_cost, rates = scratch
    candidates, beams = Candidates(turn, users, work, layers), turn.beams
    while True:
        env = next_ticket(tickets)
        if env >= len(snrs):
            return
        memory, seen, snr = memory_of(memories, env), seen_rows[env], snrs[env]
        observe(memory, seen, snr, estimates[env], setup)
        apply(belief_network, memory.features, beliefs, hidden, receivers)
        note_inputs(result.belief_inputs[env], memory.features)

        prices, action = result.prices[env], result.actions[env]
        if setup.deadline:
            describe_packets(packets, memory, beliefs, seen, setup.deadline)
            note_inputs(result.other_inputs[env], packets)
            deadline_prices(critic, packets, seen, setup.deadline, (outlook, hidden, unserved_cost), prices)
        for n in range(receivers):
            if setup.real_traffic and seen[SEEN.queues, n] < 1e-6 and not seen[SEEN.resend, n]:
                prices[n] = 0.0
            elif not setup.deadline:
                prices[n] = file_price(memory, seen, n) if setup.files else seen[SEEN.weights, n]
        listed = list_users(users, memory, beliefs, seen, snr, prices)

        clear(rates)
        if listed:
            chooser = Chooser(beam_network, hidden, guide, Sample(*beam_sample), env)
            choose_beams(chooser, coverage, users, memory, snr, listed)
            _load_beams(candidates, memory, listed)
            for beam in beams:
                action[setup.subbands * receivers + beam] = 1.0
            chooser = Chooser(move_network, hidden, guide, Sample(*user_sample), env)
            for band in range(setup.subbands):
                load_band(candidates.work, users, estimates[env, band], beams, listed, setup.power)
                open_band(candidates, band, listed)
                count = _fill_band(chooser, candidates, listed, band)
                close_band(candidates, count, rates)
                for user in candidates.turn.users[:count]:
                    action[band * receivers + user] = 1.0
        note_grants(memory, users.listed[:listed], users.traits, rates)
