"""One decision in the NR cell: form beliefs, set prices, take the beams, and then take each sub-band's users."""

import math

import numpy as np

from agents.moves.cell.beams import choose_beams, new_coverage
from agents.moves.cell.candidates import Candidates, close_band, describe_moves, new_candidates, open_band
from agents.moves.cell.features import BELIEF, MOVE, OUTLOOK, TRAIT, USER
from agents.moves.cell.memory import Memory, memory_of, note_grants, observe
from agents.moves.cell.prices import deadline_prices, describe_packets, file_price
from agents.moves.cell.projections import add_user, load_band
from agents.moves.cell.users import TERM, busy_users, list_users, new_users
from agents.moves.choosing import CLOSED, Chooser, Guide, Result, Sample, choose, note_inputs, value_moves
from agents.moves.inputs import SEEN, Setup
from agents.moves.perceptrons import Packed, apply, hidden_table, input_table
from agents.moves.sinr_model import BITS
from beamgym.compute.dense import fill_row, table
from beamgym.compute.jit import kernel, lean_kernel


@lean_kernel
def _load_beams(candidates: Candidates, memory: Memory, listed: int) -> None:
    """Write all that holds for every sub-band, once the beams are chosen."""
    turn, users, unknown = candidates.turn, candidates.users, candidates.work.unknown
    setup = users.setup
    unknown.fill(0.0)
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
    for count in range(min(setup.streams, listed)):
        describe_moves(candidates, count, listed)
        value_moves(chooser, turn, listed)
        for place in candidates.chosen[:count]:
            turn.values[0, place] = CLOSED
        best = choose(chooser, turn, listed, band, setup.flexible)
        if best < 0:
            return count
        candidates.chosen[count], turn.users[count] = best, turn.move_users[best]
        add_user(candidates.work, count, best, setup.beams)
        for j in range(count + 1):
            candidates.sinrs[j] = candidates.work.model.sinrs[j, best]
            candidates.gaps[j] = candidates.move_gaps[j, best]
    return min(setup.streams, listed)


@kernel
def decide(networks: tuple[Packed, Packed, Packed, Packed], given: tuple, start: int, stop: int) -> None:
    """Make decisions ``start`` to ``stop`` of the batch that ``MoveAgent.decide`` has ``given``."""
    settings, (seen_rows, snrs, estimates), state, steering, (user_sample, beam_sample), results = given
    setup, memories, guide, result = Setup(*settings), Memory(*state), Guide(*steering), Result(*results)
    (belief_network, critic, move_network, beam_network), (_, receivers, antennas) = networks, snrs.shape
    users = new_users(setup, receivers, antennas)
    coverage = new_coverage(beam_network, receivers, antennas, setup.beams)
    beams, rates = coverage.turn.beams, np.empty(receivers)
    candidates = new_candidates(move_network, users, beams)
    hidden = hidden_table(networks, max(receivers + 1, antennas))
    beliefs, packets = table(len(BELIEF), receivers), input_table(critic, receivers)
    critic_tables = table(len(OUTLOOK), receivers), hidden, np.empty(receivers, np.float32)
    for env in range(start, stop):
        memory, seen, snr = memory_of(memories, env), seen_rows[env], snrs[env]
        observe(memory, seen, snr, estimates[env], setup)
        apply(belief_network, memory.features, beliefs, hidden, receivers)
        note_inputs(result.belief_inputs[env], memory.features)

        prices, action = result.prices[env], result.actions[env]
        if setup.deadline:
            describe_packets(packets, memory, beliefs, seen, setup.deadline)
            note_inputs(result.other_inputs[env], packets)
            deadline_prices(critic, packets, seen, setup.deadline, critic_tables, prices)
        for n in range(receivers):
            if setup.real_traffic and seen[SEEN.queues, n] < 1e-6 and not seen[SEEN.resend, n]:
                prices[n] = 0.0
            elif not setup.deadline:
                prices[n] = file_price(memory, seen, n) if setup.files else seen[SEEN.weights, n]
        listed = list_users(users, memory, beliefs, seen, snr, prices)

        rates.fill(0.0)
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
