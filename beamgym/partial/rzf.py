"""The SINRs of each sub-band's layers under RZF with each further row, by ``radio.rank_one``.

Channels are scaled to a total power of 1. The S sub-bands of all sub-envs lie along one axis.
"""

from typing import Any, NamedTuple

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import multiply_adjoint, planar
from beamgym.compute.simd import LANES, add_inner, get, load, put, store, zeros
from beamgym.compute.simd_real import conjugated, powers, read, real_parts, repeated, times, write
from beamgym.radio.rank_one import (
    Update,
    add_users,
    behind_receiver,
    heard,
    measure_beams,
    measure_columns,
    new_update,
    of_user,
    picked_up,
    precode,
    project,
    regulariser,
    share_power,
)

# The SINR that link adaptation predicts; the same if the estimate were exact; and the same with no interference.
PREDICTED, EXACT, CLEAR = range(3)
MAX_SNR = 1e9  # Past this SNR, the inverse of Gᴴ G loses too many digits.


class Problem(NamedTuple):
    """The estimates, and the layers so far."""

    estimate: np.ndarray  # (S, K, 2, W) planar
    added: np.ndarray  # (S, W) what each row's error adds to the regulariser
    layers: np.ndarray  # (S, Ns) the rows that have been picked
    counts: np.ndarray  # (S,) how many they are
    wanted: np.ndarray  # (S, N) the candidates. Other rows that share a vector with one get results too.
    per_user: bool  # whether the layers get equal powers. If not, one factor scales the precoder.


@lean_kernel
def any_wanted(wanted: np.ndarray, start: int, count: int) -> bool:
    """Whether any of so many rows from ``start`` on is a candidate."""
    found = False
    for row in range(start, min(start + count, len(wanted))):
        found |= wanted[row]
    return found


@lean_kernel
def to_planar(values: np.ndarray, scale: float, conjugate: bool, repeats: int, out: np.ndarray) -> None:
    """Write ``values`` (S, R, X) times ``scale`` to ``out`` (S, X, 2, W), with each of the R rows so many times."""
    sign = -scale if conjugate else scale
    for band in range(len(values)):
        source, target = values[band], out[band]
        for x in range(source.shape[1]):
            for row in range(len(source)):
                for place in range(row * repeats, (row + 1) * repeats):
                    put(target, x, place, complex(source[row, x].real * scale, source[row, x].imag * sign))


@lean_kernel
def _open_band(update: Update, problem: Problem, band: int, layers: np.ndarray) -> float:
    """Find the precoder of one sub-band's ``layers``. Returns α."""
    estimate = problem.estimate[band]
    for k in range(len(estimate)):
        for column in range(0, estimate.shape[2], LANES):
            store(update.known.candidates, k, column, load(estimate, k, column))
    alpha = regulariser(problem.added[band], layers, len(layers) + 1, 1.0)
    precode(update, layers, len(estimate), len(layers) + 1, alpha)
    return alpha


@lean_kernel
def _add_candidates(
    update: Update, count: int, beams: int, column: int, alpha: float, per_user: bool
) -> None:
    add_users(update, count, beams, column, alpha)
    measure_columns(update, count + 1, beams)
    share_power(update.column_power, count + 1, 1.0, per_user)


@kernel
def predicted_sinrs(
    given: tuple,
    errors: np.ndarray,
    levels: np.ndarray,
    spare_antennas: int,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill ``out`` (3, S, Ns, W) with each layer's three SINRs, for a ``given`` ``Problem``. A candidate's come last.

    ``errors`` (B, K + 1, W) has each row's error on each beam and then its ρ². It is empty for exact estimates.
    ``levels`` (S, W) has 1 over each row's reported noise.
    """
    problem = Problem(*given)
    _, beams, _, width = problem.estimate.shape
    update = new_update(problem.layers.shape[1], beams, width, len(errors) > 0)
    known = update.known
    for band in range(start, stop):
        if not any_wanted(problem.wanted[band], 0, width):
            continue
        layers, error = (
            problem.layers[band, : problem.counts[band]],
            errors[band * len(errors) // len(levels) :],
        )
        count, alpha = len(layers), _open_band(update, problem, band, layers)
        predicted, exact, clear = out[PREDICTED, band], out[EXACT, band], out[CLEAR, band]
        multiply_adjoint(known.received, known.chosen, update.precoder, count, beams, count + 1)
        for column in range(0, width, LANES):
            if not any_wanted(problem.wanted[band], column, LANES):
                continue
            _add_candidates(update, count, beams, column, alpha, problem.per_user)
            if len(errors):
                measure_beams(update, count + 1, beams)
            for j in range(count + 1):
                row = layers[j] if j < count else -1
                level = of_user(levels, band, row, column)
                signal, interference = heard(known, update.right, update.column_power, j, count + 1, row < 0)
                sinr = behind_receiver(signal * level, interference * level, count + 1, spare_antennas)
                write(exact, j, column, sinr)
                if len(errors):
                    own, leaked = picked_up(update, error[0], j, row, column, beams)
                    kept = of_user(error[0], beams, row, column)
                    signal, interference = kept * signal + own, kept * interference + leaked
                    sinr = behind_receiver(signal * level, interference * level, count + 1, spare_antennas)
                write(predicted, j, column, sinr)
                write(clear, j, column, signal * level)


class _Antennas(NamedTuple):
    """What the A antennas of each layer's user truly receive. All are planar, and a layer has A rows in a row."""

    chosen: np.ndarray  # T (K, L · A)
    received: np.ndarray  # Tᴴ W (L · A, L)
    change: np.ndarray  # Tᴴ r (L · A, 8)
    # For the layer in hand, with a vector for each entry:
    arrivals: np.ndarray  # (A, L) what each column brings to each antenna
    scaled: np.ndarray  # (1, L) one antenna's, times the columns' gains
    covariance: np.ndarray  # Z (A, A), in its lower triangle
    signal: np.ndarray  # g (A, 1)


@kernel
def _new_antennas(streams: int, beams: int, antennas: int) -> _Antennas:
    rows, wide = streams * antennas, LANES * streams
    shared = planar(beams, rows), planar(rows, streams), planar(rows + 1, 1)
    return _Antennas(
        *shared,
        planar(antennas, wide),
        planar(1, wide),
        planar(antennas, LANES * antennas),
        planar(antennas, 1),
    )


@lean_kernel
def _hear_layer(true: _Antennas, update: Update, antennas: int, layer: int, size: int) -> None:
    for a in range(antennas):
        row = layer * antennas + a
        change = load(true.change, row, 0)
        for j in range(size):
            before = repeated(get(true.received, row, j))
            store(true.arrivals, a, LANES * j, add_inner(before, load(update.right, j, 0), change))


@lean_kernel
def _hear_candidates(true: _Antennas, update: Update, channel: np.ndarray, column: int, size: int) -> None:
    """The same for the candidates from ``column`` on, whose antennas have the ``channel`` (A, K, 2, W)."""
    for a in range(len(channel)):
        antenna, change = channel[a], zeros()
        for k in range(len(antenna)):
            change = add_inner(change, load(antenna, k, column), load(update.left, k, 0))
        project(true.change, update.precoder, antenna, column, len(antenna), size)
        for j in range(size):
            before = conjugated(load(true.change, j, 0))
            store(true.arrivals, a, LANES * j, add_inner(before, load(update.right, j, 0), change))


@lean_kernel
def _combined(true: _Antennas, gains: np.ndarray, antennas: int, own: int, size: int) -> Any:
    """The SINR ``gᴴ Z⁻¹ g`` of layer ``own``, by Gaussian elimination. ``true.covariance`` comes with the noise."""
    arrivals, covariance, signal = true.arrivals, true.covariance, true.signal
    for a in range(antennas):  # The layer is left out, and not subtracted, since it may dwarf the rest.
        store(signal, a, 0, load(arrivals, a, LANES * own))
        store(arrivals, a, LANES * own, zeros())
        for j in range(size):
            store(true.scaled, 0, LANES * j, times(read(gains, j, 0), load(arrivals, a, LANES * j)))
        for b in range(a + 1):
            entry = load(covariance, a, LANES * b)
            for j in range(size):
                entry = add_inner(entry, load(arrivals, b, LANES * j), load(true.scaled, 0, LANES * j))
            store(covariance, a, LANES * b, entry)
    sinr = repeated(0.0)
    for p in range(antennas):
        reciprocal, pivot = 1.0 / real_parts(load(covariance, p, LANES * p)), load(signal, p, 0)
        sinr = sinr + powers(pivot) * reciprocal
        for a in range(p + 1, antennas):
            factor = times(-1.0 * reciprocal, load(covariance, a, LANES * p))
            store(signal, a, 0, add_inner(load(signal, a, 0), conjugated(factor), pivot))
            for b in range(p + 1, a + 1):
                entry = add_inner(load(covariance, a, LANES * b), load(covariance, b, LANES * p), factor)
                store(covariance, a, LANES * b, entry)
    return sinr * read(gains, own, 0)


@kernel
def true_sinrs(
    given: tuple, channels: np.ndarray, noise: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """Fill ``out`` (S, Ns, W) with each layer's SINR behind MMSE-IRC, for a ``given`` ``Problem``.

    ``channels`` (S, A, K, 2, W) are those of each row's A antennas, and ``noise`` (S, A, A, 2, W) is their covariance.
    """
    problem, (_, antennas, beams, _, width) = Problem(*given), channels.shape
    streams = problem.layers.shape[1]
    update, true = new_update(streams, beams, width, False), _new_antennas(streams, beams, antennas)
    for band in range(start, stop):
        if not any_wanted(problem.wanted[band], 0, width):
            continue
        layers, channel, sinrs = problem.layers[band, : problem.counts[band]], channels[band], out[band]
        count, alpha = len(layers), _open_band(update, problem, band, layers)
        for a in range(antennas):
            antenna = channel[a]
            for k in range(beams):
                for j in range(count):
                    put(true.chosen, k, j * antennas + a, get(antenna, k, layers[j]))
        multiply_adjoint(true.received, true.chosen, update.precoder, count * antennas, beams, count + 1)
        for column in range(0, width, LANES):
            if not any_wanted(problem.wanted[band], column, LANES):
                continue
            _add_candidates(update, count, beams, column, alpha, problem.per_user)
            project(true.change, true.chosen, update.left, 0, beams, count * antennas)
            for j in range(count + 1):
                if j < count:
                    _hear_layer(true, update, antennas, j, count + 1)
                else:
                    _hear_candidates(true, update, channel, column, count + 1)
                for a in range(antennas):
                    row = noise[band, a]
                    for b in range(a + 1):
                        entry = repeated(get(row, b, layers[j])) if j < count else load(row, b, column)
                        store(true.covariance, a, LANES * b, entry)
                write(sinrs, j, column, _combined(true, update.column_power, antennas, j, count + 1))
