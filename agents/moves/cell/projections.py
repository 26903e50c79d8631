"""Projections of each listed user's estimate on a sub-band's users, and the interference that estimates miss.

A complex entry takes two rows, its real part and then its imaginary part. A complex factor takes a block of 2 × 2.
"""

from typing import NamedTuple

import numpy as np

from agents.moves.cell.users import TERM, Users
from agents.moves.sinr_model import SinrModel, enter_user, new_sinr_model
from beamgym.compute.dense import NO_FLOOR, clear, invert_plus_identity, product, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES, larger, read, repeated_single, write
from beamgym.compute.tiles import TILE_ROWS


class Work(NamedTuple):
    """Tables for a sub-band's L users on K beams, and for C listed users. SNRs are under all of P."""

    model: SinrModel
    channels: np.ndarray  # (2 K, C) the estimates
    covered: np.ndarray  # one row: their SNRs
    unknown: np.ndarray  # (K, C) the SNRs that the estimates are believed not to show
    adjoint: np.ndarray  # (2 L, 2 K) Gᴴ
    picked: np.ndarray  # (2 K, 2 L) G
    picked_unknown: np.ndarray  # (L, K)
    inner: np.ndarray  # (2 L, C) Gᴴ g
    inverse: np.ndarray  # (2 L + 1, 2 L)
    solved: np.ndarray  # (2 L, C)
    precoder: np.ndarray  # (2 K, 2 L)
    direction: np.ndarray  # (2 K, C), and then (K, C): the share of each one's own column on each beam
    beam_shares: np.ndarray  # (K,) the share of the power that is sent on each beam
    column_scales: np.ndarray  # (L,) what turns each column's squared entries into such shares
    interference: np.ndarray  # (L,) what each user's unknown part picks up of the other columns
    # (L + 1, C) the same of a new column. Row L is the new user's, of the others.
    added_interference: np.ndarray


@kernel
def new_work(moves: int, streams: int, beams: int) -> Work:
    """Empty tables for one decision."""
    rows, entries = 2 * streams, 2 * beams
    return Work(
        model=new_sinr_model(streams, moves),
        channels=table(entries, moves),
        covered=table(1, moves),
        unknown=table(beams, moves),
        adjoint=table(rows, entries),
        picked=table(entries, rows),
        picked_unknown=table(streams, beams),
        inner=table(rows, moves),
        inverse=table(rows + 1, rows),
        solved=table(rows, moves),
        precoder=table(entries, rows),
        direction=table(entries, moves),
        beam_shares=np.zeros(beams, np.float32),
        column_scales=np.zeros(streams, np.float32),
        interference=np.zeros(streams, np.float32),
        added_interference=table(streams + 1, moves),
    )


@lean_kernel
def load_band(
    work: Work, users: Users, estimate: np.ndarray, beams: np.ndarray, count: int, power: float
) -> None:
    """Take one sub-band's ``estimate`` (N, M, 2) of ``count`` listed users on the ``beams``."""
    clear(work.channels)
    for place in range(count):
        row = estimate[users.listed[place]]
        root = np.float32(np.sqrt(power * users.terms[TERM.scale, place]))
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
def project(work: Work, chosen: np.ndarray, beams: int, columns: int) -> None:
    """Fill the SINR model of adding each listed user to those at the places ``chosen``, after that of one fewer."""
    count, inner, inverse, scale = len(chosen), work.inner, work.inverse, np.float32(1 / (len(chosen) + 1))
    newest = (
        max(2 * count - 2, 0) // TILE_ROWS * TILE_ROWS
    )  # The rows of the earlier users are there already.
    product(
        inner[newest:], work.adjoint[newest:], work.channels, 2 * count - newest, 2 * beams, columns, NO_FLOOR
    )
    for i in range(count):
        for j in range(count):
            real, imaginary = inner[2 * i, chosen[j]] * scale, inner[2 * i + 1, chosen[j]] * scale
            inverse[2 * i, 2 * j] = inverse[2 * i + 1, 2 * j + 1] = real
            inverse[2 * i + 1, 2 * j], inverse[2 * i, 2 * j + 1] = imaginary, -imaginary
    invert_plus_identity(inverse, 2 * count)
    product(work.solved, inverse, inner, 2 * count, 2 * count, columns, NO_FLOOR)
    for j in range(count):
        enter_user(work.model, j, inverse, 2 * j, 2 * count)
    for column in range(0, columns, SINGLES):
        left = read(work.covered, 0, column)
        for j in range(count):
            real = read(work.solved, 2 * j, column) * scale
            imaginary = read(work.solved, 2 * j + 1, column) * scale
            left = left - real * read(inner, 2 * j, column) - imaginary * read(inner, 2 * j + 1, column)
            write(work.model.coupling, j, column, real * real + imaginary * imaginary)
        write(work.model.gain, 0, column, larger(left, 0.0) * scale)


@lean_kernel
def _interference_of_chosen(work: Work, count: int, beams: int, per_user: bool) -> None:
    """The power on each beam, and what each of the ``count`` users picks up of the others' columns."""
    precoder, shares, scales, whole = work.precoder, work.beam_shares, work.column_scales, np.float32(1e-30)
    product(precoder, work.picked, work.inverse, 2 * beams, 2 * count, 2 * count, NO_FLOOR)
    for j in range(count):
        used = np.float32(1e-30)
        for k in range(beams):
            precoder[2 * k, 2 * j] = precoder[2 * k, 2 * j] ** 2 + precoder[2 * k + 1, 2 * j] ** 2
            used += precoder[2 * k, 2 * j]
        scales[j], whole = used * count, whole + used
    clear(shares)
    for j in range(count):
        scales[j] = 1 / (scales[j] if per_user else whole)
        for k in range(beams):
            shares[k] += precoder[2 * k, 2 * j] * scales[j]
    for j in range(count):
        interference = np.float32(0.0)
        for k in range(beams):
            interference += work.picked_unknown[j, k] * (shares[k] - precoder[2 * k, 2 * j] * scales[j])
        work.interference[j] = max(interference, 0.0)


@lean_kernel
def add_interference(work: Work, count: int, beams: int, columns: int, per_user: bool) -> None:
    """Fill both tables of interference, after ``project``. A new column points along the part that G leaves."""
    _interference_of_chosen(work, count, beams, per_user)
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
    product(work.added_interference, work.picked_unknown, direction, count, beams, columns, NO_FLOOR)
    for column in range(0, columns, SINGLES):
        sums = repeated_single(0.0)
        for k in range(beams):
            sums = sums + read(work.unknown, k, column) * work.beam_shares[k]
        write(work.added_interference, count, column, sums)
