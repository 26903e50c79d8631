"""Two models of a schedule that the beam powers alone can give, each of which fills a ``Sketch``.

In the *coherent* one, each user is a single path, whose channel is its signed amplitudes. In the *diffuse* one, each
beam of each user fades on its own. Real channels lie between, and the network learns where.
"""

from typing import NamedTuple

import numpy as np

from agents.moves.coupling import LEAST_ERROR, Sketch, enter_user
from agents.moves.narrow.users import Users
from beamgym.compute.dense import NO_FLOOR, copy_row, gather_row, invert_plus_identity, product, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, lane_sum, larger, read, repeated_single, write

PASSES = 4  # of the messages between users and beams


class Work(NamedTuple):
    """Tables for a schedule of L users and K beams, and C moves."""

    picked: np.ndarray  # (L, K)
    messages: np.ndarray  # (L, K)
    loads: np.ndarray  # two rows (K,)
    on_beams: np.ndarray  # (K, N + 1)
    by_user: np.ndarray  # (L + 1, N + 1)
    inverse: np.ndarray  # (L + 1, L)
    by_move: np.ndarray  # (L + 1, C) for the move's user
    entries: np.ndarray  # (L + 1, C) the amplitudes on the move's beam. The last is its own user's.
    covered: np.ndarray  # one row: the SNR of the move's user on the schedule's beams


@kernel
def new_work(users: int, streams: int, beams: int, moves: int) -> Work:
    """Room for one decision."""
    return Work(
        table(streams + 1, beams),
        table(streams, beams),
        table(2, beams),
        table(beams, users + 1),
        table(streams + 1, users + 1),
        table(streams + 1, streams),
        table(streams + 1, moves),
        table(streams + 1, moves),
        table(1, moves),
    )


@lean_kernel
def gather_entries(
    work: Work, users: Users, picked: np.ndarray, moves: np.ndarray, count: int, scale: float
) -> None:
    """Fill ``entries`` for the first ``count`` of the ``moves`` (2, C), whose SNRs are multiplied by ``scale``."""
    root, amplitude = np.float32(np.sqrt(scale)), users.amplitude
    for move in range(count):
        row, at = amplitude[moves[1, move]], np.uint64(move)
        for j in range(len(picked)):
            work.entries[np.uint64(j), at] = row[np.uint64(picked[j])] * root
        work.entries[len(picked), at] = row[moves[0, move]] * root


@lean_kernel
def coherent(
    sketch: Sketch,
    work: Work,
    users: Users,
    picked: np.ndarray,
    beams: np.ndarray,
    of: np.ndarray,
    scale: float,
) -> None:
    """Sketch the moves ``of`` these users, whose ``entries`` are in place, and fill ``covered``."""
    count, everyone, inverse = len(picked), len(users.snr), work.inverse
    for k in range(len(beams)):
        copy_row(work.on_beams, k, users.amplitude, beams[k], np.sqrt(scale), everyone)
        for j in range(count):
            work.picked[np.uint64(j), np.uint64(k)] = work.on_beams[np.uint64(k), np.uint64(picked[j])]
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
        enter_user(sketch, j, inverse, j, count)
    product(sketch.coupled, inverse, work.by_move, count, count, len(of), NO_FLOOR)
    product(sketch.helped, inverse, work.entries, count, count, len(of), NO_FLOOR)
    for column in range(0, len(of), SINGLES):
        left = read(work.covered, 0, column)
        load = repeated_single(1.0)
        new = read(work.entries, count, column)
        for j in range(count):
            inner, solved = read(work.by_move, j, column), read(sketch.helped, j, column)
            left, new = left - inner * read(sketch.coupled, j, column), new - inner * solved
            load = load + read(work.entries, j, column) * solved
        free = 1.0 / larger(load, 1.0)
        write(sketch.gain, 0, column, larger(left, 0.0) + new * new * free)
        for j in range(count):
            solved = read(sketch.helped, j, column)
            meets = read(sketch.coupled, j, column) + solved * new * free
            write(sketch.helped, j, column, solved * solved * free)
            write(sketch.coupled, j, column, meets * meets)


@lean_kernel
def _propagate(sketch: Sketch, work: Work, count: int, beams: int) -> None:
    """Belief propagation on the SNRs in ``picked``, which become the powers of the precoder's entries.

    A user tells each beam the load that it puts there, given what the other beams offer it. Row L gets what each beam
    has left for a newcomer.
    """
    powers, messages, loads, errors = work.picked, work.messages, work.loads, sketch.errors
    for j in range(count):
        copy_row(messages, j, powers, j, 0.25, beams)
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
                errors[j] = error = max(1.0 / whole, LEAST_ERROR)
                sketch.leaks[j] = max(error * (1.0 - error) - lane_sum(sums), 0.0)


@lean_kernel
def diffuse(
    sketch: Sketch,
    work: Work,
    users: Users,
    picked: np.ndarray,
    beams: np.ndarray,
    of: np.ndarray,
    scale: float,
) -> None:
    """Sketch the moves ``of`` these users, whose ``entries`` are in place, by their means over the fading."""
    count, everyone = len(picked), len(users.snr)
    work.picked.fill(0.0)
    for k in range(len(beams)):
        copy_row(work.on_beams, k, users.power, beams[k], scale, everyone)
        for j in range(count):
            work.picked[np.uint64(j), np.uint64(k)] = work.on_beams[np.uint64(k), np.uint64(picked[j])]
    _propagate(sketch, work, count, len(beams))
    product(work.by_user, work.picked, work.on_beams, count + 1, len(beams), everyone, NO_FLOOR)
    gather_row(sketch.gain, 0, work.by_user, count, of)
    for j in range(count):
        gather_row(sketch.coupled, j, work.by_user, j, of)
    for column in range(0, len(of), SINGLES):
        load, own = repeated_single(1.0), read(work.entries, count, column)
        for j in range(count):
            load = load + read(work.entries, j, column) * read(work.entries, j, column) * sketch.errors[j]
        free = 1.0 / load
        new = own * own * free
        write(sketch.gain, 0, column, read(sketch.gain, 0, column) + new)
        for j in range(count):
            entry = read(work.entries, j, column) * sketch.errors[j]
            write(sketch.helped, j, column, entry * entry * free)
            write(sketch.coupled, j, column, read(sketch.coupled, j, column) + entry * entry * free * new)
