"""One narrow-band decision: hear the feedback, form beliefs, then make each of the K picks anew."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.choosing import Guide, Sample, choose
from agents.moves.narrow.board import Board, describe_moves, describe_streams, lay_out, list_moves, new_board
from agents.moves.narrow.features import BELIEF, MOVE, OUTCOME, STREAM, USER
from agents.moves.narrow.memory import KEPT, POOLED, Memory, continues, fits, forget, hear
from agents.moves.narrow.users import Rules, Users, believe, curiosity, describe, new_users, set_prices
from agents.moves.perceptrons import Packed, apply, scratch_rows
from beamgym.compute.dense import fill_row, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, read, write
from beamgym.radio.grant import NOBODY

POWER_RANGE = 4.0  # of a user's log power


class Result(NamedTuple):
    """What B decisions give beside their picks."""

    actions: np.ndarray  # (B, N + M)
    prices: np.ndarray  # (B, N)
    streams: np.ndarray  # (B, STREAM and one more, Ns padded) the scheduled users, in their picks' order
    beliefs: np.ndarray  # (B, USER, N) the features from which the beliefs were formed, or (0, 0, 0)


@lean_kernel
def _share(users: Users, user: int, beam: int) -> float:
    return 0.0 if user == NOBODY or beam == NOBODY else users.power[beam, user] / (users.snr[user] + 1e-30)


@lean_kernel
def _tidy(users: Users, picks: np.ndarray) -> None:
    """Pair each user with a beam that serves it, so that taking back a pick frees both, and put the worthiest last."""
    of, on = picks[0], picks[1]
    for a in range(len(of)):
        for b in range(a):
            now = _share(users, of[a], on[a]) + _share(users, of[b], on[b])
            if (
                NOBODY not in (on[a], on[b])
                and _share(users, of[a], on[b]) + _share(users, of[b], on[a]) > now
            ):
                on[a], on[b] = on[b], on[a]
    worth = users.traits[MOVE.worth]
    for a in range(len(of)):
        for b in range(a, 0, -1):
            if (of[b] != NOBODY) * worth[max(of[b], 0)] < (of[b - 1] != NOBODY) * worth[max(of[b - 1], 0)]:
                of[b], of[b - 1], on[b], on[b - 1] = of[b - 1], of[b], on[b - 1], on[b]


@lean_kernel
def _sweep(
    network: Packed,
    board: Board,
    users: Users,
    rules: Rules,
    snr: np.ndarray,
    picks: np.ndarray,
    bonus: float,
    steering: tuple[Guide, Sample, int],
    scratch: np.ndarray,
) -> None:
    """Take back each pick in turn, and make the best move in its place."""
    turn, (guide, sample, env) = board.turn, steering
    _tidy(users, picks)
    for place in range(picks.shape[1]):
        vacated, picks[0, place], picks[1, place] = picks[1, place], NOBODY, NOBODY
        count, size = lay_out(board, picks)
        moves = list_moves(board, users, rules, snr, count, vacated)
        if moves:
            describe_moves(board, users, rules, count, size, moves)
            apply(network, turn.features, turn.values, scratch, moves)
            for column in range(0, moves, SINGLES):
                doubt = read(turn.features, MOVE.worth, column) * read(turn.features, MOVE.spread, column)
                write(turn.values, 0, column, read(turn.values, 0, column) + doubt * bonus)
            best = max(choose(turn, moves, 0, False, guide, sample, env), 0)
            picks[0, place], picks[1, place] = turn.moves[0, best], turn.moves[1, best]


@lean_kernel
def _commit(
    memory: Memory,
    users: Users,
    rules: Rules,
    board: Board,
    streams: np.ndarray,
    count: int,
    action: np.ndarray,
) -> None:
    """Write the action, and remember what is expected of it. The streams' outcomes are in the board's values."""
    features, outcomes, most, mean = memory.features, board.turn.values, -math.inf, 0.0
    for j in range(count):
        power = min(max(outcomes[OUTCOME.log_power, j], -POWER_RANGE), POWER_RANGE) * rules.sets_powers
        outcomes[OUTCOME.log_power, j], most, mean = power, max(most, power), mean + power / count
    memory.kept[KEPT.served].fill(0.0)
    for j in range(count):
        n, expected = board.turn.users[j], min(max(outcomes[OUTCOME.log_sinr, j], -10.0), 30.0)
        action[n] = math.exp(outcomes[OUTCOME.log_power, j] - most)
        memory.kept[KEPT.served, n], memory.kept[KEPT.expected_log_sinr, n] = 1.0, expected
        features[USER.expected_rate, n] = expected / 3
        features[USER.log_power, n] = outcomes[OUTCOME.log_power, j] - mean
        features[USER.prior_gain, n] = streams[STREAM.gain, j]
        features[USER.prior_spread, n] = streams[STREAM.spread, j]
        features[USER.coherent_error, n] = streams[STREAM.coherent_error, j]
        features[USER.diffuse_error, n] = streams[STREAM.diffuse_error, j]
        features[USER.level, n] = streams[STREAM.diffuse_level, j]
    for beam in board.turn.beams:
        if beam != NOBODY:
            action[len(users.snr) - 1 + beam] = 1.0


@kernel
def decide(
    networks: tuple[Packed, Packed, Packed],
    settings: tuple,
    seen: np.ndarray,
    snr: np.ndarray,
    state: tuple,
    steering: tuple,
    samples: tuple,
    results: tuple,
    start: int,
    stop: int,
) -> None:
    """Make decisions ``start`` to ``stop``, from the rows ``seen`` (B, SEEN, N) and the ``snr`` (B, N, M).

    The plain tuples hold the fields of ``Rules``, ``Memory``, ``Guide``, ``Sample`` and ``Result``: Numba takes those
    from Python faster than named ones.
    """
    rules, guide, sample, result = Rules(*settings), Guide(*steering), Sample(*samples[0]), Result(*results)
    (belief_network, move_network, stream_network), (_, receivers, antennas) = networks, snr.shape
    users = new_users(receivers, antennas)
    board = new_board(receivers, antennas, rules.streams, state[3].shape[2])
    scratch = table(scratch_rows(networks), board.turn.values.shape[1])
    beliefs = table(len(BELIEF), receivers)
    for env in range(start, stop):
        memory = Memory(state[0][env], state[1][env], state[2][env], state[3][env])
        describe(users, memory.features, snr[env])
        is_new = not (
            continues(memory, seen[env], users.snr) and fits(memory.picks, receivers, antennas, rules.streams)
        )
        if is_new:
            forget(memory, seen[env])
            describe(users, memory.features, snr[env])
        hear(memory, seen[env])
        fill_row(memory.features, USER.per_user, rules.per_user, receivers)
        apply(belief_network, memory.features, beliefs, scratch, receivers)
        for n in range(receivers):
            memory.kept[KEPT.power, n] = users.snr[n]
            for row in range(result.beliefs.shape[1]):
                result.beliefs[env, row, n] = memory.features[row, n]
        believe(users, memory, beliefs, snr[env])
        set_prices(users, rules, seen[env], memory.pooled[POOLED.slots])

        board.was_selected.fill(0.0)
        for place in range(memory.picks.shape[1]):
            if memory.picks[1, place] != NOBODY:
                board.was_selected[0, memory.picks[1, place]] = 1.0
        bonus = curiosity(rules, memory, seen[env])
        for _ in range(1 + is_new):
            steer = guide, sample, env
            _sweep(move_network, board, users, rules, snr[env], memory.picks, bonus, steer, scratch)
        count, size = lay_out(board, memory.picks)
        if count:
            describe_streams(board, users, rules, count, size, result.streams[env])
            apply(stream_network, result.streams[env], board.turn.values, scratch, count)
        _commit(memory, users, rules, board, result.streams[env], count, result.actions[env])
        for n in range(receivers):
            result.prices[env, n] = users.prices[n]
