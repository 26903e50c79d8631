"""The links from the other cells to a network's users, and the interference that they carry.

Each user has links from its J strongest other cells. Their paths are kept in single precision, since they are most of
a network's memory and work. A *group* is the S antennas of a user that share each path's gain: all of them, or one
where antennas fade independently. A cell has G groups.
"""

from functools import partial
from typing import Any

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import planar
from beamgym.compute.simd import LANES, add_inner, add_scaled, get, load, prefetch, store, widened, zeros_like
from beamgym.compute.threads import run_in_slices
from beamgym.config import System
from beamgym.radio.grant import Grant
from beamgym.radio.paths import aligned_zeros, subband_turns
from beamgym.radio.receivers import column_scales
from beamgym.stage import Batch, Start

_ROWS_AT_ONCE = 4  # Their sums fill half of AVX2's registers, and hide each other's latency.
_ENTRIES_PER_LINE = 8  # complex64 numbers in a cache line


def heard_cells(config: System) -> int:
    """J, the number of other cells that a user hears through their real precoders."""
    return min(config.interferers, config.cells - 1)


def network_bytes(config: System, size: int, rank: int) -> int:
    """About how much memory a batch of this ``size`` takes, with its links and the work of a reset."""
    beams, links = config.num_antennas, heard_cells(config)
    own = 16 * beams * (4 * rank + 6 * config.subbands)
    link = 8 * rank * (beams + config.subbands + 3 * LANES) + 8 * beams**2 * (
        config.precoder == "coordinated-rzf"
    )
    return size * config.antenna_rows * (own + links * link + 64 * config.cells * config.user_antennas)


class CrossLinks:
    """The links of a batch of networks. ``engine/networks.py`` fills the arrays at each reset."""

    def __init__(self, batch: Batch) -> None:
        config = self._config = batch.config
        self._batch, self.count = batch, heard_cells(config)
        self.sharing = sharing = config.user_antennas if config.by_antenna else 1
        self.groups = config.antenna_rows // sharing
        links, width = (batch.size, self.count, self.groups), -(-config.subbands // LANES) * LANES
        self.sources = np.zeros(links, np.int64)
        """The row of the batch that sends on each link, (B, J, G). The strongest come first."""
        self.factors = aligned_zeros((*links, config.num_antennas * sharing, batch.rank), np.complex64)
        """(B, J, G, M · S, rank), in the sender's beams. The antennas of one beam are neighbours."""
        self.beam_gain = np.zeros((*links, config.num_antennas), np.float32)
        """Each link's mean gain on each beam, to one antenna."""
        self.others = np.zeros((batch.size, self.groups, config.cells, sharing, sharing), np.complex64)
        """The mean covariance from each cell that has no link, while it sends. It is 0 for the rest."""
        self._turns = aligned_zeros((*links, batch.rank, 2, width), np.float32)
        self._precoders = aligned_zeros(
            (batch.size, config.beams * _padded(config.streams), 2, width), np.float32
        )
        self._sending = aligned_zeros((batch.size, 2, width), np.float32)
        self._layers = np.zeros(batch.size, np.int64)
        self._beams = np.zeros((batch.size, config.beams), np.int64)
        # The links of one rank j fade as the users of a further downlink would.
        self._steps = np.zeros(batch.size * self.count, np.int64)
        self.steady = np.zeros((len(self._steps), config.antenna_rows, batch.rank), np.bool_)
        self.fading = config.stages.fading(
            batch._replace(size=len(self._steps), steps=self._steps), self.steady
        )

    def set_paths(self, places: tuple[np.ndarray, ...], beams: np.ndarray, delays: np.ndarray) -> None:
        """Give the links at ``places`` (row, j, user) factors (links, A, M, rank) and delays (links, rank)."""
        row, j, user = (each[:, None] for each in places)
        per_user, (count, _, antennas, rank) = self.groups // self._config.users, beams.shape
        index = row, j, user * per_user + np.arange(per_user)
        grouped = beams.astype(np.complex64).reshape(count, per_user, self.sharing, antennas, rank)
        self.factors[index] = grouped.swapaxes(2, 3).reshape(count, per_user, -1, rank)
        parts = np.ascontiguousarray(grouped).view(np.float32)
        self.beam_gain[index] = np.einsum("lgsmr,lgsmr->lgm", parts, parts) / self.sharing
        self._turns[(*index, Ellipsis, slice(self._config.subbands))] = subband_turns(self._config, delays)[
            :, None
        ]

    def start_fading(self, env: int, j: int, start: Start) -> None:
        """Begin an episode on the links of rank ``j`` to one cell's users."""
        self._steps[env * self.count + j] = 0
        self.fading.reset(env * self.count + j, start)

    def advance(self, envs: np.ndarray) -> None:
        """Called once the clocks of these downlinks have moved on."""
        if self.count:
            self.fading.advance(self._fading_rows(envs))

    def send(self, grant: Grant, precoders: np.ndarray, shares: np.ndarray, sending: np.ndarray) -> None:
        """Note what the cells send: ``precoders`` and ``shares`` as ``Precoder`` gives them, on sub-bands (E, F)."""
        self._beams[grant.envs] = grant.beams
        arrays = self._precoders, self._sending, self._layers
        _load(grant.envs, grant.sizes, precoders, shares, sending, self._batch.power, *arrays)

    def sent_power(self, env: int) -> np.ndarray:
        """The power (F, K) that one cell sent on each of its selected beams, in its latest downlink slot."""
        config = self._config
        parts = self._precoders[env, :, :, : config.subbands].reshape(config.beams, -1, config.subbands)
        return np.einsum("kjf,kjf->fk", parts, parts)

    def add_interference(self, envs: np.ndarray, covariances: np.ndarray) -> None:
        """Add what was sent to these downlinks' rows of ``covariances`` (B, F, G, S, S)."""
        gains = np.empty((len(envs), self.count, self.groups, self._batch.rank), np.complex64)
        if self.count:
            gains[:] = self.fading.distinct_gains(self._fading_rows(envs)).reshape(gains.shape)
        links = self.sources, self.factors, self._turns, self.others
        sent = self._precoders, self._sending, self._layers, self._beams
        run_in_slices(partial(_receive, *links, *sent, envs, gains, covariances), len(envs))

    def _fading_rows(self, envs: np.ndarray) -> np.ndarray:
        self._steps[:] = self._batch.steps.repeat(self.count)
        return (envs[:, None] * self.count + np.arange(self.count)).ravel()


def _padded(rows: int) -> int:
    return -(-rows // _ROWS_AT_ONCE) * _ROWS_AT_ONCE


@kernel
def _load(
    envs: np.ndarray,
    sizes: np.ndarray,
    precoders: np.ndarray,
    shares: np.ndarray,
    sending: np.ndarray,
    power: float,
    out: np.ndarray,
    on: np.ndarray,
    most_layers: np.ndarray,
) -> None:
    """Write each cell's precoders at their true power. A row is a beam and a layer, and a lane is a sub-band."""
    bands, scales = sizes.shape[1], np.empty(precoders.shape[2])
    stride = out.shape[1] // precoders.shape[1]
    for row, env in enumerate(envs):
        out[env].fill(0.0)
        on[env].fill(0.0)
        most_layers[env] = 0
        for band in range(bands):
            index, layers, beams = row * bands + band, sizes[row, band, 0], sizes[row, band, 1]
            if sending[row, band]:
                column_scales(precoders[index], shares[index], layers, beams, power, scales)
                on[env, 0, band], most_layers[env] = 1.0, max(most_layers[env], layers)
                for k in range(beams):
                    for j in range(layers):
                        entry = precoders[index, k, j] * scales[j]
                        out[env, k * stride + j, 0, band], out[env, k * stride + j, 1, band] = (
                            entry.real,
                            entry.imag,
                        )


@lean_kernel
def _channel(
    factor: np.ndarray, turned: np.ndarray, rows: np.ndarray, out: np.ndarray, upcoming: Any
) -> None:
    """One link's channel on these ``rows`` of its factor, whose number is padded, and on eight sub-bands."""
    rank = factor.shape[1]
    next_factor, next_rows = upcoming
    for at in range(0, len(rows), _ROWS_AT_ONCE):
        for row in range(at, at + _ROWS_AT_ONCE):
            for path in range(0, rank, _ENTRIES_PER_LINE):
                prefetch(next_factor, next_rows[row] * rank + path)
        a, b, c, d = factor[rows[at]], factor[rows[at + 1]], factor[rows[at + 2]], factor[rows[at + 3]]
        first = second = third = fourth = zeros_like(turned)
        for path in range(rank):
            vector = load(turned, path, 0)
            first, second = (
                add_scaled(first, a[path], vector),
                add_scaled(second, b[path], vector),
            )
            third, fourth = (
                add_scaled(third, c[path], vector),
                add_scaled(fourth, d[path], vector),
            )
        store(out, at, 0, first)
        store(out, at + 1, 0, second)
        store(out, at + 2, 0, third)
        store(out, at + 3, 0, fourth)


@lean_kernel
def _layers_received(
    channel: np.ndarray, precoder: np.ndarray, column: int, beams: int, layers: int, out: np.ndarray
) -> None:
    """``gᴴ w`` for each antenna and layer, on the eight sub-bands from ``column`` on. ``out`` is planar (S, layers)."""
    antennas, stride = out.shape[0], out.shape[1]
    for antenna in range(antennas):
        for j in range(0, layers, _ROWS_AT_ONCE):
            first = second = third = fourth = zeros_like(channel)
            for k in range(beams):
                vector, at = load(channel, k * antennas + antenna, 0), k * stride + j
                first = add_inner(first, vector, load(precoder, at, column))
                second = add_inner(second, vector, load(precoder, at + 1, column))
                third = add_inner(third, vector, load(precoder, at + 2, column))
                fourth = add_inner(fourth, vector, load(precoder, at + 3, column))
            store(out[antenna], j, 0, widened(first))
            store(out[antenna], j + 1, 0, widened(second))
            store(out[antenna], j + 2, 0, widened(third))
            store(out[antenna], j + 3, 0, widened(fourth))


@lean_kernel
def _add_outer_products(received: np.ndarray, layers: int, sums: np.ndarray) -> None:
    """The lower triangle, in double precision, so that a covariance stays positive under any interference."""
    antennas = len(received)
    for a in range(antennas):
        for b in range(a + 1):
            total = load(sums, a * antennas + b, 0)
            for j in range(layers):
                total = add_inner(total, load(received[b], j, 0), load(received[a], j, 0))
            store(sums, a * antennas + b, 0, total)


@lean_kernel
def _others_as_noise(others: np.ndarray, on: np.ndarray, column: int, sums: np.ndarray) -> None:
    """Write the lower triangle of the sum of the mean covariances (cells, S, S) of the cells that are ``on``."""
    antennas = others.shape[1]
    for a in range(antennas):
        for b in range(a + 1):
            total = zeros_like(on)
            for cell in range(len(others)):
                total = add_scaled(total, others[cell, a, b], load(on, cell, column))
            store(sums, a * antennas + b, 0, widened(total))


@lean_kernel
def _list_rows(beams: np.ndarray, antennas: int, rows: np.ndarray) -> int:
    """The rows of a factor that a cell's beams use, padded with row 0. Returns the number of beams."""
    count = 0
    rows.fill(0)
    while count < len(beams) and beams[count] >= 0:
        for antenna in range(antennas):
            rows[count * antennas + antenna] = beams[count] * antennas + antenna
        count += 1
    return count


@kernel
def _receive(
    sources: np.ndarray,
    factors: np.ndarray,
    turns: np.ndarray,
    others: np.ndarray,
    precoders: np.ndarray,
    on: np.ndarray,
    layers: np.ndarray,
    beams: np.ndarray,
    envs: np.ndarray,
    gains: np.ndarray,
    covariances: np.ndarray,
    start: int,
    stop: int,
) -> None:
    _, bands, groups, antennas, _ = covariances.shape
    cells, count, rank = others.shape[2], sources.shape[1], factors.shape[4]
    height = (beams.shape[1] * antennas + _ROWS_AT_ONCE - 1) // _ROWS_AT_ONCE * _ROWS_AT_ONCE
    rows, used = np.empty((len(beams), height), np.int64), np.empty(len(beams), np.int64)
    for env in range(len(beams)):
        used[env] = _list_rows(beams[env], antennas, rows[env])
    turned, channel = np.empty((rank, 2, LANES), np.float32), np.empty((height, 2, LANES), np.float32)
    received = np.empty((antennas, precoders.shape[1] // beams.shape[1], 2, LANES))
    sums = planar(antennas * antennas, LANES)
    for row in range(start, stop):
        env = envs[row]
        for group in range(groups):
            for column in range(0, bands, LANES):
                _others_as_noise(others[env, group], on[env - env % cells :], column, sums)
                for j in range(count):
                    source, later, after = sources[env, j, group], (j + 1) % count, group + (j + 1) // count
                    if not layers[source]:
                        continue
                    for path in range(rank):
                        turn = load(turns[env, j, group], path, column)
                        store(
                            turned,
                            path,
                            0,
                            add_scaled(zeros_like(turned), gains[row, j, group, path], turn),
                        )
                    after = min(after, groups - 1)
                    upcoming = factors[env, later, after], rows[sources[env, later, after]]
                    _channel(factors[env, j, group], turned, rows[source], channel, upcoming)
                    _layers_received(
                        channel, precoders[source], column, used[source], layers[source], received
                    )
                    _add_outer_products(received, layers[source], sums)
                for band in range(column, min(column + LANES, bands)):
                    covariance = covariances[env, band, group]
                    for a in range(antennas):
                        covariance[a, a] += get(sums, a * antennas + a, band - column).real
                        for b in range(a):
                            covariance[a, b] += get(sums, a * antennas + b, band - column)
                            covariance[b, a] = covariance[a, b].conjugate()
