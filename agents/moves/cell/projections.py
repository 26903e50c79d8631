"""How each listed user's estimate lies to those of a sub-band's users, and what the unknown part would pick up.

A complex entry takes two rows, its real part and then its imaginary part. A complex factor takes a block of 2 × 2.
"""

from typing import NamedTuple

import numpy as np

from agents.moves.cell.users import SCALE, Users
from agents.moves.coupling import Sketch, enter_user
from beamgym.compute.dense import NO_FLOOR, invert_plus_identity, product, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, larger, read, repeated_single, write


class Work(NamedTuple):
    """Tables for a sub-band's L users on K beams, and for C listed users. SNRs are under all of P."""

    channels: np.ndarray  # (2 K, C) the estimates
    covered: np.ndarray  # one row: their SNRs
    unknown: np.ndarray  # (K, C)
    adjoint: np.ndarray  # (2 L, 2 K) Gᴴ
    picked: np.ndarray  # (2 K, 2 L) G
    picked_unknown: np.ndarray  # (L, K)
    inner: np.ndarray  # (2 L, C) Gᴴ g
    inverse: np.ndarray  # (2 L + 1, 2 L)
    solved: np.ndarray  # (2 L, C)
    precoder: np.ndarray  # (2 K, 2 L)
    direction: np.ndarray  # (2 K, C), and then (K, C): the share of each one's own column on each beam
    sent: np.ndarray  # (2, K + L) the share of the power on each beam; each column's scale
    exposed: (
        np.ndarray
    )  # (L + 1, C) what each user would pick up of a new column. The last: a new user, of the others.
    exposures: np.ndarray  # (L,) what each picks up of the others


@kernel
def new_work(users: int, streams: int, beams: int) -> Work:
    """Room for one decision."""
    moves, rows, entries = users + 1, 2 * streams, 2 * beams
    return Work(
        table(entries, moves),
        table(1, moves),
        table(beams, moves),
        table(rows, entries),
        table(entries, rows),
        table(streams, beams),
        table(rows, moves),
        table(rows + 1, rows),
        table(rows, moves),
        table(entries, rows),
        table(entries, moves),
        table(2, beams + streams),
        table(streams + 1, moves),
        np.zeros(streams, np.float32),
    )


@lean_kernel
def load_band(
    work: Work, users: Users, estimate: np.ndarray, beams: np.ndarray, count: int, power: float
) -> None:
    """Take one sub-band's ``estimate`` (N, M, 2) of ``count`` listed users on the ``beams``."""
    work.channels.fill(0.0)
    for place in range(count):
        row = estimate[users.listed[place]]
        root = np.float32(np.sqrt(power * users.terms[SCALE, place]))
        at = np.uint64(place)
        for k in range(len(beams)):
            beam = np.uint64(beams[k])
            work.channels[np.uint64(2 * k), at] = row[beam, 0] * root
            work.channels[np.uint64(2 * k + 1), at] = row[beam, 1] * root
    for column in range(0, count + 1, SINGLES):
        sums = repeated_single(0.0)
        for k in range(2 * len(beams)):
            sums = sums + read(work.channels, k, column) * read(work.channels, k, column)
        write(work.covered, 0, column, sums)


@lean_kernel
def add_user(work: Work, j: int, place: int, beams: int) -> None:
    """Make the listed user at ``place`` the sub-band's user number ``j``."""
    for k in range(beams):
        real, imaginary = work.channels[2 * k, place], work.channels[2 * k + 1, place]
        for row, column, value in ((0, 0, real), (1, 1, real), (0, 1, imaginary), (1, 0, -imaginary)):
            work.adjoint[2 * j + row, 2 * k + column] = work.picked[2 * k + column, 2 * j + row] = value
        work.picked_unknown[j, k] = work.unknown[k, place]


@lean_kernel
def project(sketch: Sketch, work: Work, chosen: np.ndarray, beams: int, columns: int) -> None:
    """Fill the ``sketch`` of adding each listed user to those at the places ``chosen``."""
    count, inner, inverse, scale = len(chosen), work.inner, work.inverse, np.float32(1 / (len(chosen) + 1))
    product(inner, work.adjoint, work.channels, 2 * count, 2 * beams, columns, NO_FLOOR)
    for i in range(count):
        for j in range(count):
            real, imaginary = inner[2 * i, chosen[j]] * scale, inner[2 * i + 1, chosen[j]] * scale
            inverse[2 * i, 2 * j] = inverse[2 * i + 1, 2 * j + 1] = real
            inverse[2 * i + 1, 2 * j], inverse[2 * i, 2 * j + 1] = imaginary, -imaginary
    invert_plus_identity(inverse, 2 * count)
    product(work.solved, inverse, inner, 2 * count, 2 * count, columns, NO_FLOOR)
    for j in range(count):
        enter_user(sketch, j, inverse, 2 * j, 2 * count)
    for column in range(0, columns, SINGLES):
        left = read(work.covered, 0, column)
        for j in range(count):
            real = read(work.solved, 2 * j, column) * scale
            imaginary = read(work.solved, 2 * j + 1, column) * scale
            left = left - real * read(inner, 2 * j, column) - imaginary * read(inner, 2 * j + 1, column)
            write(sketch.coupled, j, column, real * real + imaginary * imaginary)
        write(sketch.gain, 0, column, larger(left, 0.0) * scale)


@lean_kernel
def _expose_chosen(work: Work, count: int, beams: int, per_user: bool) -> None:
    """The power on each beam, and what each of the ``count`` users picks up of the others' columns."""
    precoder, sent, whole = work.precoder, work.sent, np.float32(1e-30)
    product(precoder, work.picked, work.inverse, 2 * beams, 2 * count, 2 * count, NO_FLOOR)
    for j in range(count):
        used = np.float32(1e-30)
        for k in range(beams):
            precoder[2 * k, 2 * j] = precoder[2 * k, 2 * j] ** 2 + precoder[2 * k + 1, 2 * j] ** 2
            used += precoder[2 * k, 2 * j]
        sent[1, j], whole = used * count, whole + used
    sent[0].fill(0.0)
    for j in range(count):
        sent[1, j] = 1 / (sent[1, j] if per_user else whole)
        for k in range(beams):
            sent[0, k] += precoder[2 * k, 2 * j] * sent[1, j]
    for j in range(count):
        exposure = np.float32(0.0)
        for k in range(beams):
            exposure += work.picked_unknown[j, k] * (sent[0, k] - precoder[2 * k, 2 * j] * sent[1, j])
        work.exposures[j] = max(exposure, 0.0)


@lean_kernel
def expose(work: Work, count: int, beams: int, columns: int, per_user: bool) -> None:
    """Fill ``exposed`` and ``exposures``, after ``project``. A new column points along the part that G leaves."""
    _expose_chosen(work, count, beams, per_user)
    direction, scale = work.direction, np.float32(1 / (count + 1))
    product(direction, work.picked, work.solved, 2 * beams, 2 * count, columns, NO_FLOOR)
    for column in range(0, columns, SINGLES):
        whole = repeated_single(1e-20)
        for k in range(beams):
            real = read(work.channels, 2 * k, column) - read(direction, 2 * k, column) * scale
            imaginary = read(work.channels, 2 * k + 1, column) - read(direction, 2 * k + 1, column) * scale
            write(direction, k, column, real * real + imaginary * imaginary)
            whole = whole + read(direction, k, column)
        share = 1.0 / whole
        for k in range(beams):
            write(direction, k, column, read(direction, k, column) * share)
    product(work.exposed, work.picked_unknown, direction, count, beams, columns, NO_FLOOR)
    for column in range(0, columns, SINGLES):
        sums = repeated_single(0.0)
        for k in range(beams):
            sums = sums + read(work.unknown, k, column) * work.sent[0, k]
        write(work.exposed, count, column, sums)
