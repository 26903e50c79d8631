"""Two channel models that need only the beam powers. Each fills a ``SinrModel``.

In the *coherent* one, each user is a single path, whose channel is its signed amplitudes. In the *diffuse* one, each
beam of each user fades on its own. Real channels lie between, and the network learns where.
"""

from typing import NamedTuple

import numpy as np

from agents.moves.narrow.users import Users
from agents.moves.sinr_model import MIN_ERROR, SinrModel, enter_user, new_sinr_model
from beamgym.compute.dense import NO_FLOOR, copy_row, gather_row, invert_plus_identity, product, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, lane_sum, larger, read, repeated_single, write

PASSES = 4  # of belief propagation between users and beams
# The share of a user's SNR on a beam that it is assumed to load it with, before the first pass.
FIRST_LOAD = 0.25


class Work(NamedTuple):
    """Tables for a schedule of L users and K beams, and C moves."""

    model: SinrModel
    picked: np.ndarray  # (L + 1, K) the schedule's amplitudes or powers
    messages: np.ndarray  # (L, K)
    loads: np.ndarray  # one row (K,)
    on_beams: np.ndarray  # (K, N + 1) everyone's amplitudes or powers on the schedule's beams
    by_user: np.ndarray  # (L + 1, N + 1) the products of those two tables
    inverse: np.ndarray  # (L + 1, L)
    by_move: np.ndarray  # (L + 1, C) for the move's user
    entries: np.ndarray  # (L + 1, C) the amplitudes on the move's beam. The last is its own user's.
    covered: np.ndarray  # one row: the SNR of the move's user on the schedule's beams


@kernel
def new_work(users: int, streams: int, beams: int, moves: int) -> Work:
    """Empty tables for one decision."""
    return Work(
        model=new_sinr_model(streams, moves),
        picked=table(streams + 1, beams),
        messages=table(streams, beams),
        loads=table(1, beams),
        on_beams=table(beams, users + 1),
        by_user=table(streams + 1, users + 1),
        inverse=table(streams + 1, streams),
        by_move=table(streams + 1, moves),
        entries=table(streams + 1, moves),
        covered=table(1, moves),
    )


@lean_kernel
def gather_entries(
    work: Work, users: Users, picked: np.ndarray, of: np.ndarray, on: np.ndarray, scale: float
) -> None:
    """Fill ``entries`` for the moves ``of`` some users ``on`` some beams, with the SNRs multiplied by ``scale``."""
    root = np.float32(np.sqrt(scale))
    for move in range(len(of)):
        row, at = users.amplitude[on[move]], np.uint64(move)
        for j in range(len(picked)):
            work.entries[np.uint64(j), at] = row[np.uint64(picked[j])] * root
        work.entries[len(picked), at] = row[of[move]] * root


@lean_kernel
def _gather_schedule(
    work: Work, source: np.ndarray, picked: np.ndarray, beams: np.ndarray, scale: float
) -> None:
    """Fill ``on_beams`` and ``picked`` from the table ``source`` (M + 1, N + 1)."""
    for k in range(len(beams)):
        copy_row(work.on_beams, k, source, beams[k], scale, source.shape[1])
        for j in range(len(picked)):
            work.picked[np.uint64(j), np.uint64(k)] = work.on_beams[np.uint64(k), np.uint64(picked[j])]


@lean_kernel
def coherent(
    work: Work, users: Users, picked: np.ndarray, beams: np.ndarray, of: np.ndarray, scale: float
) -> None:
    """Model the moves ``of`` these users, whose ``entries`` are in place, and fill ``covered``."""
    count, everyone, inverse, model = len(picked), len(users.snr), work.inverse, work.model
    _gather_schedule(work, users.amplitude, picked, beams, np.sqrt(scale))
    product(work.by_user, work.picked, work.on_beams, count, len(beams), everyone, NO_FLOOR)
    for column in range(0, everyone, SINGLES):
        sums = repeated_single(0.0)
        for k in range(len(beams)):
            sums = sums + read(work.on_beams, k, column) * read(work.on_beams, k, column)
        write(work.by_user, count, column, sums)
    gather_row(work.covered, 0, work.by_user, count, of)
    for j in range(count):
        gather_row(inverse, j, work.by_user, j, picked)
        gather_row(work.by_move, j, work.by_user, j, of)
    invert_plus_identity(inverse, count)
    for j in range(count):
        enter_user(model, j, inverse, j, count)
    product(model.coupling, inverse, work.by_move, count, count, len(of), NO_FLOOR)
    product(model.error_drop, inverse, work.entries, count, count, len(of), NO_FLOOR)
    for column in range(0, len(of), SINGLES):
        left = read(work.covered, 0, column)
        load = repeated_single(1.0)
        new = read(work.entries, count, column)
        for j in range(count):
            inner, solved = read(work.by_move, j, column), read(model.error_drop, j, column)
            left, new = left - inner * read(model.coupling, j, column), new - inner * solved
            load = load + read(work.entries, j, column) * solved
        free = 1.0 / larger(load, 1.0)
        write(model.gain, 0, column, larger(left, 0.0) + new * new * free)
        for j in range(count):
            solved = read(model.error_drop, j, column)
            meets = read(model.coupling, j, column) + solved * new * free
            write(model.error_drop, j, column, solved * solved * free)
            write(model.coupling, j, column, meets * meets)


@lean_kernel
def _propagate(work: Work, count: int, beams: int) -> None:
    """Belief propagation on the SNRs in ``picked``, which become the powers of the precoder's entries.

    A user tells each beam the load that it puts there, given what the other beams offer it. Row L gets what each beam
    has left for a newcomer.
    """
    powers, messages, loads, errors = work.picked, work.messages, work.loads, work.model.errors
    for j in range(count):
        copy_row(messages, j, powers, j, FIRST_LOAD, beams)
    for done in range(PASSES + 1):
        for column in range(0, beams, SINGLES):
            load = repeated_single(1.0)
            for j in range(count):
                load = load + read(messages, j, column)
            write(loads, 0, column, load)
            write(powers, count, column, 1.0 / load)
        for j in range(count):
            sums = repeated_single(0.0)
            for column in range(0, beams, SINGLES):
                free = 1.0 / larger(read(loads, 0, column) - read(messages, j, column), 1.0)
                write(messages, j, column, free)
                sums = sums + read(powers, j, column) * free
            errors[j] = np.float32(1.0) + lane_sum(sums)
        for j in range(count):
            whole, sums = errors[j], repeated_single(0.0)
            for column in range(0, beams, SINGLES):
                power, free = read(powers, j, column), read(messages, j, column)
                if done < PASSES:
                    write(messages, j, column, power / larger(whole - power * free, 1.0))
                else:
                    write(powers, j, column, power * free * free * (1.0 / whole**2))
                    sums = sums + read(powers, j, column)
            if done == PASSES:
                errors[j] = error = max(1.0 / whole, MIN_ERROR)
                work.model.leaks[j] = max(error * (1.0 - error) - lane_sum(sums), 0.0)


@lean_kernel
def diffuse(
    work: Work, users: Users, picked: np.ndarray, beams: np.ndarray, of: np.ndarray, scale: float
) -> None:
    """Model the moves ``of`` these users, whose ``entries`` are in place, by their means over the fading."""
    count, everyone, model = len(picked), len(users.snr), work.model
    work.picked.fill(0.0)
    _gather_schedule(work, users.power, picked, beams, scale)
    _propagate(work, count, len(beams))
    product(work.by_user, work.picked, work.on_beams, count + 1, len(beams), everyone, NO_FLOOR)
    gather_row(model.gain, 0, work.by_user, count, of)
    for j in range(count):
        gather_row(model.coupling, j, work.by_user, j, of)
    for column in range(0, len(of), SINGLES):
        load, own = repeated_single(1.0), read(work.entries, count, column)
        for j in range(count):
            load = load + read(work.entries, j, column) * read(work.entries, j, column) * model.errors[j]
        free = 1.0 / load
        new = own * own * free
        write(model.gain, 0, column, read(model.gain, 0, column) + new)
        for j in range(count):
            entry = read(work.entries, j, column) * model.errors[j]
            write(model.error_drop, j, column, entry * entry * free)
            write(model.coupling, j, column, read(model.coupling, j, column) + entry * entry * free * new)
