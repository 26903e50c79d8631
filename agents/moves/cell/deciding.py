"""One decision in the NR cell: form beliefs, set prices, take the beams, then each sub-band's users."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.cell.beams import choose_beams, new_cover
from agents.moves.cell.board import Board, close_band, describe_moves, new_board, open_band
from agents.moves.cell.features import BELIEF, MOVE, OUTLOOK, PACKET, USER
from agents.moves.cell.memory import KEPT, POOLED, SEEN, Memory, Rules, describe, hear, sound
from agents.moves.cell.prices import deadline_prices, describe_packets, file_price
from agents.moves.cell.projections import add_user, load_band
from agents.moves.cell.users import SCALE, Users, busy_users, list_users, new_users
from agents.moves.choosing import CLOSED, Guide, Sample, choose
from agents.moves.coupling import BITS
from agents.moves.perceptrons import Packed, apply, scratch_rows
from beamgym.compute.dense import fill_row, table
from beamgym.compute.jit import kernel, lean_kernel

GRANT_MEMORY = 0.7


class Result(NamedTuple):
    """What B decisions give."""

    actions: np.ndarray  # (B, F · N + M)
    prices: np.ndarray  # (B, N)
    beliefs: np.ndarray  # (B, USER, N) the features from which the beliefs were formed, or (0, 0, 0)
    packets: np.ndarray  # (B, PACKET, N) those of the critic, or (0, 0, 0)


@lean_kernel
def _note(out: np.ndarray, env: int, rows: np.ndarray) -> None:
    for row in range(out.shape[1]):
        for n in range(out.shape[2]):
            out[env, row, n] = rows[row, n]


@lean_kernel
def _load_beams(board: Board, users: Users, memory: Memory, rules: Rules, listed: int) -> None:
    """Put in place all that holds for every sub-band."""
    rows, beams = board.turn.features, board.turn.beams
    board.work.unknown.fill(0.0)
    for place in range(listed):
        n, covered = users.listed[place], 0.0
        for k in range(rules.beams):
            board.work.unknown[k, place] = users.unknown[place, beams[k]]
            covered += memory.strength[n, beams[k]]
        users.traits[MOVE.mean_covered, place] = math.log1p(covered * users.terms[SCALE, place]) * (BITS / 4)
        board.turn.moves[0, place] = n
    for row, value in (
        (MOVE.bands, 1 / len(memory.estimate)),
        (MOVE.age, 1.0 * memory.features[USER.age, 0]),
        (MOVE.busy, busy_users(users, listed)),
        (MOVE.per_user, 1.0 * rules.per_user),
        (MOVE.real_traffic, 1.0 * rules.real_traffic),
    ):
        fill_row(rows, row, value, listed)


@lean_kernel
def _fill_band(
    network: Packed,
    board: Board,
    users: Users,
    rules: Rules,
    listed: int,
    band: int,
    steering: tuple[Guide, Sample, int],
    scratch: np.ndarray,
) -> int:
    """Add the user of most value until none has any, or no stream is left. Returns their number."""
    turn, (guide, sample, env) = board.turn, steering
    for count in range(min(rules.streams, listed)):
        describe_moves(board, users, rules, count, listed)
        apply(network, turn.features, turn.values, scratch, listed)
        for place in range(listed):
            turn.values[0, place] = turn.values[0, place] if turn.values[0, place] > -1e9 else -1e9
        for j in range(count):
            turn.values[0, board.chosen[j]] = CLOSED
        best = choose(turn, listed, band, rules.flexible, guide, sample, env)
        if best < 0:
            return count
        board.chosen[count], turn.users[count] = best, users.listed[best]
        add_user(board.work, count, best, rules.beams)
        for j in range(count + 1):
            board.outcomes[0, j] = board.sketch.sinrs[j, best]
            board.outcomes[1, j] = board.shortfalls[j, best]
    return min(rules.streams, listed)


@lean_kernel
def _commit(memory: Memory, users: Users, listed: int, rates: np.ndarray) -> None:
    """Remember the grants until their ACKs come."""
    sent, grants = memory.sent[int(memory.pooled[POOLED.slots]) % len(memory.sent)], memory.kept[KEPT.grants]
    sent.fill(0.0)
    for place in range(listed):
        n, bands = users.listed[place], 4 * users.traits[MOVE.granted, place]
        sent[0, n] = bands
        sent[1, n] = rates[place] / max(bands, 1.0)
        sent[2, n] = users.traits[MOVE.resend, place]
    for n in range(len(grants)):
        grants[n] += (1 - GRANT_MEMORY) * (sent[0, n] / len(memory.estimate) - grants[n])
    cycle = 1000 * len(memory.sent)  # The count goes round, so that it stays exact in float32.
    memory.pooled[POOLED.slots] = memory.pooled[POOLED.slots] % cycle + 1


@kernel
def decide(
    networks: tuple[Packed, Packed, Packed, Packed],
    settings: tuple,
    seen: np.ndarray,
    csi: tuple[np.ndarray, np.ndarray],
    state: tuple,
    steering: tuple,
    samples: tuple,
    results: tuple,
    start: int,
    stop: int,
) -> None:
    """Make decisions ``start`` to ``stop``, from the rows ``seen`` (B, SEEN, N) and the ``csi``.

    That is the SNRs (B, N, M) and the estimates (B, F, N, M, 2). The plain tuples hold the fields of ``Rules``,
    ``Memory``, ``Guide``, two ``Sample`` and ``Result``: Numba takes those from Python faster than named ones.
    """
    rules, guide, result, (snrs, estimates) = Rules(*settings), Guide(*steering), Result(*results), csi
    (belief_network, critic, beam_network, move_network), (_, receivers, antennas) = networks, snrs.shape
    users, cover = new_users(receivers, antennas), new_cover(receivers, antennas, rules.beams)
    board = new_board(receivers, rules.streams, cover.turn.beams)
    scratch = table(scratch_rows(networks), max(receivers + 1, antennas))
    beliefs = table(len(BELIEF), receivers)
    packets = table(len(PACKET) + 1, receivers)
    rates = np.empty(receivers)
    critic_tables = table(len(OUTLOOK), receivers), scratch, table(1, receivers)
    for env in range(start, stop):
        a, b, c, d, e, f, g, h = state
        memory = Memory(a[env], b[env], c[env], d[env], e[env], f[env], g[env], h[env])
        rows, snr, prices, action = seen[env], snrs[env], result.prices[env], result.actions[env]
        describe(memory, rows, snr, rules)
        sound(memory, rows, estimates[env], rules)
        hear(memory, rows)
        apply(belief_network, memory.features, beliefs, scratch, receivers)
        _note(result.beliefs, env, memory.features)

        if rules.deadline:
            describe_packets(packets, memory, beliefs, rows, rules)
            _note(result.packets, env, packets)
            deadline_prices(critic, packets, rows, rules.deadline, critic_tables, prices)
        for n in range(receivers):
            if rules.real_traffic and rows[SEEN.queues, n] < 1e-6 and not rows[SEEN.resend, n]:
                prices[n] = 0.0
            elif not rules.deadline:
                prices[n] = file_price(memory, rows, n) if rules.files else rows[SEEN.weights, n]
        listed = list_users(users, memory, beliefs, rows, snr, prices, rules)

        rates.fill(0.0)
        if listed:
            steer = guide, Sample(*samples[1]), env
            choose_beams(beam_network, cover, users, memory, snr, listed, rules, steer, scratch)
            _load_beams(board, users, memory, rules, listed)
            for beam in cover.turn.beams:
                action[len(action) - antennas + beam] = 1.0
        for band in range(estimates.shape[1] if listed else 0):
            load_band(board.work, users, estimates[env, band], cover.turn.beams, listed, rules.power)
            open_band(board, users, listed)
            fill_row(board.turn.features, MOVE.bands_left, 1 - (band + 1) / estimates.shape[1], listed)
            steer = guide, Sample(*samples[0]), env
            count = _fill_band(move_network, board, users, rules, listed, band, steer, scratch)
            close_band(board, users, count, rates)
            for j in range(count):
                action[band * receivers + board.turn.users[j]] = 1.0
        _commit(memory, users, listed, rates)
