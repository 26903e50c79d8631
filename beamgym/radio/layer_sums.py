"""Kernels for users who combine their antennas: from the paths to each layer's g and Z, and to its SINR under MMSE-IRC.

A vector's lanes are the layers of one sub-band. The planar *moments* (A · A + A, Ns) have entry (a, b) of the lower
triangle of Z in row ``a · A + b``, and g in the last A rows. They have double precision, so that a covariance stays
positive under any interference.
"""

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import planar, planar_like, squared
from beamgym.compute.simd import LANES, add_inner, get, load, put, store, widened
from beamgym.compute.simd_real import conjugated, larger, powers, real_parts, repeated, times, write
from beamgym.radio.path_sums import line_up, list_rows, responses, turn


@lean_kernel
def column_scales(
    precoder: np.ndarray, shares: np.ndarray, layers: int, beams: int, power: float, out: np.ndarray
) -> None:
    """The factors that give each column of W its share of the power, or with no ``shares`` all of W the power."""
    overall = 0.0
    out.fill(0.0)
    for k in range(beams):
        for j in range(layers):
            out[j] += squared(precoder[k, j])
    for j in range(layers):
        overall += out[j]
    for j in range(layers):
        used, share = (out[j], shares[j]) if len(shares) else (overall, 1.0)
        out[j] = np.sqrt(power * share / used) if used > 1e-280 else 0.0


@lean_kernel
def add_outer_products(received: np.ndarray, layers: int, column: int, sums: np.ndarray) -> None:
    """Add to the lower triangle in ``sums`` the covariance of what A antennas have ``received`` (A, layers, ...)."""
    antennas = len(received)
    for a in range(antennas):
        for b in range(a + 1):
            total = load(sums, a * antennas + b, column)
            for j in range(layers):
                left, right = load(received[b], j, column), load(received[a], j, column)
                total = add_inner(total, widened(left), widened(right))
            store(sums, a * antennas + b, column, total)


@lean_kernel
def _place_layers(response: np.ndarray, places: np.ndarray, beams: int, channels: np.ndarray) -> None:
    """Copy one user's ``response`` to the lanes that its layers have, at ``places`` (layers, F), in (F, A, K, Ns)."""
    antennas = channels.shape[1]
    for layer in range(len(places)):
        for band, place in enumerate(places[layer]):
            for antenna in range(antennas if place >= 0 else 0):
                matrix = channels[band, antenna]
                for k in range(beams):
                    put(matrix, k, place, get(response, k * antennas + antenna, band).conjugate())


@lean_kernel
def _fill_channels(
    factors: np.ndarray,
    turns: np.ndarray,
    gains: np.ndarray,
    scheduled: np.ndarray,
    beams: np.ndarray,
    work: tuple,
) -> None:
    """Write one downlink's H at each antenna of each scheduled layer's user."""
    turned, response, rows, places, queue, channels = work
    antennas, width = channels.shape[1], len(places) // len(queue)
    used, count = list_rows(beams, antennas, rows), line_up(scheduled, width, places, queue)
    for index in range(count):
        user, following = queue[index], queue[min(index + 1, count - 1)]
        turn(turns[user], gains[user], turned, turns[following])
        responses(factors[user], turned, rows, used * antennas, response, factors[following], rows)
        _place_layers(response, places[user * width : (user + 1) * width], used, channels)


@lean_kernel
def _receive(
    channels: np.ndarray,
    precoder: np.ndarray,
    scales: np.ndarray,
    size: np.ndarray,
    work: tuple,
    moments: np.ndarray,
) -> None:
    """Write each layer's g to the ``moments``, and add the other layers to its Z."""
    (columns, rows, received), antennas = work, len(channels)
    layers, beams = size[0], size[1]
    columns.fill(0.0)
    for k in range(beams):
        for j in range(layers):
            columns[j, k] = complex(precoder[k, j].real * scales[j], precoder[k, j].imag * scales[j])
    for a in range(antennas):
        responses(columns, channels[a], rows, layers, received[a], columns, rows)
        for i in range(layers):  # A layer is left out, and not subtracted, since it may dwarf the rest.
            put(moments, antennas * antennas + a, i, get(received[a], i, i))
            put(received[a], i, i, 0.0)
    for column in range(0, layers, LANES):
        add_outer_products(received, layers, column, moments)


@lean_kernel
def _whiten(moments: np.ndarray, antennas: int, layers: int, sinrs: np.ndarray) -> None:
    """Write ``gᴴ Z⁻¹ g`` to ``sinrs`` (1, Ns), by Gaussian elimination. It overwrites the ``moments``."""
    signals = antennas * antennas
    for column in range(0, layers, LANES):
        largest = total = repeated(0.0)
        for p in range(antennas):
            largest = larger(real_parts(load(moments, p * antennas + p, column)), largest)
        for p in range(antennas):
            # Under interference that is 150 dB above the noise, rounding could make a pivot 0 or negative.
            pivot = larger(real_parts(load(moments, p * antennas + p, column)), 1e-15 * largest + 1e-300)
            signal, reciprocal = load(moments, signals + p, column), 1.0 / pivot
            total = total + powers(signal) * reciprocal
            for a in range(p + 1, antennas):
                factor = times(0.0 - reciprocal, load(moments, a * antennas + p, column))
                rest = add_inner(load(moments, signals + a, column), conjugated(factor), signal)
                store(moments, signals + a, column, rest)
                for b in range(p + 1, a + 1):
                    entry, other = (
                        load(moments, a * antennas + b, column),
                        load(moments, b * antennas + p, column),
                    )
                    store(moments, a * antennas + b, column, add_inner(entry, other, factor))
        write(sinrs, 0, column, total)


@lean_kernel
def _start_with_noise(noise: np.ndarray, scheduled: np.ndarray, width: int, moments: np.ndarray) -> None:
    antennas = noise.shape[1]
    moments.fill(0.0)
    for i, layer in enumerate(scheduled):
        own = noise[layer // width]
        for a in range(antennas):
            for b in range(a + 1):
                put(moments, a * antennas + b, i, own[a, b])


@kernel
def receive_layers(
    factors: np.ndarray,
    turns: np.ndarray,
    noise: np.ndarray,
    width: int,
    power: float,
    envs: np.ndarray,
    gains: np.ndarray,
    scheduled: np.ndarray,
    beams: np.ndarray,
    sizes: np.ndarray,
    precoders: np.ndarray,
    shares: np.ndarray,
    sinrs: np.ndarray,
    all_moments: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill ``all_moments`` (E · F, ...) if it has room, and otherwise the ``sinrs`` (E · F, Ns) under MMSE-IRC.

    A user has ``width`` rows. ``noise`` is (B, F or 1, U, A, A). Past a sub-band's layers the moments mean nothing.
    """
    (_, bands, streams), most_beams, (_, _, users, antennas, _) = scheduled.shape, beams.shape[1], noise.shape
    turned, response = (
        planar_like(turns, gains.shape[2], bands),
        planar_like(turns, most_beams * antennas, bands),
    )
    moments = planar(antennas * antennas + antennas, streams)
    lanes = moments.shape[2]
    channels = np.zeros((bands, antennas, most_beams, 2, lanes), turns.dtype)
    places, queue = np.empty((users * width, bands), np.int64), np.empty(users, np.int64)
    paths_work = turned, response, np.empty(len(response), np.int64), places, queue, channels
    received, rows = np.empty((antennas, lanes, 2, lanes), turns.dtype), np.empty(lanes, np.int64)
    layers_work = np.zeros((lanes, most_beams), factors.dtype), rows, received
    scales, found = np.empty(streams), np.empty((1, lanes))
    for j in range(lanes):
        rows[j] = j
    for row in range(start, stop):
        env = envs[row]
        _fill_channels(factors[env], turns[env], gains[row], scheduled[row], beams[row], paths_work)
        for band in range(bands):
            index, layers = row * bands + band, sizes[row, band, 0]
            into = all_moments[index] if len(all_moments) else moments
            _start_with_noise(
                noise[env, min(band, noise.shape[1] - 1)], scheduled[row, band, :layers], width, into
            )
            column_scales(precoders[index], shares[index], layers, sizes[row, band, 1], power, scales)
            _receive(channels[band], precoders[index], scales, sizes[row, band], layers_work, into)
            if not len(all_moments):
                _whiten(moments, antennas, layers, found)
                for i in range(streams):
                    sinrs[index, i] = found[0, i] if i < layers else 0.0
