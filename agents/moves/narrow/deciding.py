"""One narrow-band decision: take in the feedback, form beliefs, and then make each of the K picks anew."""

import math

import numpy as np

from agents.moves.choosing import Chooser, Guide, Result, Sample, choose, note_inputs, value_moves
from agents.moves.inputs import SEEN, Setup
from agents.moves.narrow.candidates import (
    Candidates,
    describe_moves,
    describe_streams,
    list_moves,
    new_candidates,
    set_schedule,
)
from agents.moves.narrow.features import BELIEF, MOVE, OUTCOME, STREAM, TRAIT, USER
from agents.moves.narrow.memory import COUNT, FIRST, KEPT, Memory, memory_of, restart, take_feedback
from agents.moves.narrow.users import Users, apply_beliefs, describe_users, new_users, set_prices
from agents.moves.perceptrons import Packed, apply, hidden_table, input_table
from beamgym.compute.dense import fill_row, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, read, write
from beamgym.compute.tickets import next_ticket
from beamgym.policies.episodes import SLOTS
from beamgym.radio.grant import NOBODY

EXPLORATION = 0.1  # Serving a user reveals its fading. That earns this share of priced rate × uncertainty.
# The outputs are clipped, so that no exponential overflows.
MAX_LOG_POWER, LOG_SINR_RANGE = 4.0, (-10.0, 30.0)


@lean_kernel
def _share(users: Users, user: int, beam: int) -> float:
    return 0.0 if user == NOBODY or beam == NOBODY else users.power[beam, user] / (users.snr[user] + 1e-30)


@lean_kernel
def _sort_picks(users: Users, of: np.ndarray, on: np.ndarray) -> None:
    """Order the picks ``of`` users ``on`` beams by their priced rates, the highest last.

    First each user is paired with a beam that serves it, so that taking back a pick frees both.
    """
    for a in range(len(of)):
        for b in range(a):
            now = _share(users, of[a], on[a]) + _share(users, of[b], on[b])
            swapped = _share(users, of[a], on[b]) + _share(users, of[b], on[a])
            if swapped > now and NOBODY not in (on[a], on[b]):
                on[a], on[b] = on[b], on[a]
    rates = users.traits[TRAIT.priced_rate]
    for a in range(len(of)):
        for b in range(a, 0, -1):
            if (of[b] != NOBODY) * rates[max(of[b], 0)] < (of[b - 1] != NOBODY) * rates[max(of[b - 1], 0)]:
                of[b], of[b - 1], on[b], on[b - 1] = of[b - 1], of[b], on[b - 1], on[b]


@lean_kernel
def _sweep(
    chooser: Chooser, candidates: Candidates, snr: np.ndarray, picks: np.ndarray, bonus: float
) -> None:
    """Take back each pick in turn, and make the best move in its place."""
    turn, rows = candidates.turn, candidates.turn.features
    _sort_picks(candidates.users, picks[0], picks[1])
    for place in range(picks.shape[1]):
        vacated, picks[0, place], picks[1, place] = picks[1, place], NOBODY, NOBODY
        count, size = set_schedule(candidates, picks)
        moves = list_moves(candidates, snr, count, vacated)
        if moves:
            describe_moves(candidates, count, size, moves)
            value_moves(chooser, turn, moves, chooser.hidden, 0)
            for column in range(0, moves, SINGLES):
                unknown = read(rows, MOVE.priced_rate, column) * read(rows, MOVE.uncertainty, column)
                write(turn.values, 0, column, read(turn.values, 0, column) + unknown * bonus)
            best = max(choose(chooser, turn, moves, 0, False), 0)
            picks[0, place], picks[1, place] = turn.move_users[best], turn.move_beams[best]


@lean_kernel
def _commit(memory: Memory, candidates: Candidates, count: int, tables: tuple, action: np.ndarray) -> None:
    """Write the action, with the same users on every sub-band, and remember what is expected of it."""
    features, setup, users = memory.features, candidates.setup, len(memory.last_snrs)
    (streams, outcomes), most, mean = tables, -math.inf, 0.0
    for j in range(count):
        power = min(max(outcomes[OUTCOME.log_power, j], -MAX_LOG_POWER), MAX_LOG_POWER) * setup.sets_powers
        outcomes[OUTCOME.log_power, j], most, mean = power, max(most, power), mean + power / count
    memory.kept[KEPT.served].fill(0.0)
    for j in range(count):
        n = candidates.turn.users[j]
        expected = min(max(outcomes[OUTCOME.log_sinr, j], LOG_SINR_RANGE[0]), LOG_SINR_RANGE[1])
        for band in range(setup.subbands):
            action[band * users + n] = math.exp(outcomes[OUTCOME.log_power, j] - most)
        memory.kept[KEPT.served, n], memory.kept[KEPT.expected_log_sinr, n] = 1.0, expected
        features[USER.expected_log_sinr, n] = expected / 3
        features[USER.log_power, n] = outcomes[OUTCOME.log_power, j] - mean
        features[USER.prior_gain, n] = streams[STREAM.gain, j]
        features[USER.prior_uncertainty, n] = streams[STREAM.uncertainty, j]
        features[USER.coherent_error, n] = streams[STREAM.coherent.error, j]
        features[USER.diffuse_error, n] = streams[STREAM.diffuse.error, j]
        features[USER.precoder_gain, n] = streams[STREAM.diffuse.precoder_gain, j]
    for beam in candidates.turn.beams:
        if beam != NOBODY:
            action[setup.subbands * users + beam] = 1.0


@kernel
def decide(networks: tuple[Packed, Packed, Packed], given: tuple, tickets: np.ndarray) -> None:
    """Make decisions of the batch that ``MoveAgent.decide`` has ``given``, for as long as there are ``tickets``."""
    settings, (seen_rows, snrs), state, steering, samples, results = given
    setup, memories, result = Setup(*settings), Memory(*state), Result(*results)
    (belief_network, stream_network, move_network), (_, receivers, antennas) = networks, snrs.shape
    users = new_users(receivers, antennas)
    candidates = new_candidates(move_network, users, setup)
    hidden = hidden_table(networks, candidates.turn.values.shape[1])
    beliefs, outcomes = table(len(BELIEF), receivers), table(len(OUTCOME), receivers)
    streams = input_table(stream_network, receivers)
    while True:
        env = next_ticket(tickets)
        if env >= len(snrs):
            return
        memory, seen, snr = memory_of(memories, env), seen_rows[env], snrs[env]
        describe_users(users, memory.features, snr)
        is_new = restart(memory, seen, users.snr, antennas, setup.streams)
        if is_new:
            describe_users(users, memory.features, snr)
        take_feedback(memory, seen)
        fill_row(memory.features, USER.per_user, setup.per_user, receivers)
        apply(belief_network, memory.features, beliefs, hidden, receivers)
        note_inputs(result.belief_inputs[env], memory.features)
        apply_beliefs(users, memory, beliefs, snr)
        set_prices(users, setup, seen, memory.clock[SLOTS])
        for n in range(receivers):
            result.prices[env, n] = users.prices[n]

        candidates.was_selected.fill(0.0)
        for beam in memory.picks[1]:
            if beam != NOBODY:
                candidates.was_selected[0, beam] = 1.0
        # What a user's fading is now matters less as the block runs out, and nothing until any rate has been heard.
        bonus = EXPLORATION * (1 - seen[SEEN.block_phase, 0]) * (memory.pooled[FIRST, COUNT] > 0)
        chooser = Chooser(move_network, hidden, Guide(*steering), Sample(*samples[0]), env)
        for _ in range(1 + is_new):  # A new episode needs one sweep to have a schedule at all.
            _sweep(chooser, candidates, snr, memory.picks, bonus)
        count, size = set_schedule(candidates, memory.picks)
        if count:
            describe_streams(candidates, count, size, streams)
            apply(stream_network, streams, outcomes, hidden, count)
            note_inputs(result.other_inputs[env], streams)
        _commit(memory, candidates, count, (streams, outcomes), result.actions[env])
