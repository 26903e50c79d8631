"""The links from the other cells to a network's users, and the interference that they carry.

Each user has links from its J strongest other cells. Their paths are kept in single precision, since they are most of
a network's memory and work. They are laid out in groups of S antennas, as ``path_sums.py`` describes.
"""

from functools import partial

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import planar_like
from beamgym.compute.simd import LANES, add_inner, add_scaled, get, load, store, widened, zeros_like
from beamgym.compute.threads import run_in_slices
from beamgym.config import System
from beamgym.radio.grant import Grant
from beamgym.radio.layer_sums import add_outer_products, column_scales
from beamgym.radio.path_sums import ROWS_AT_ONCE, list_rows, responses, turn
from beamgym.radio.paths import aligned_zeros, subband_turns
from beamgym.stage import Batch, Start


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

    def send(self, grant: Grant, precoders: np.ndarray, shares: np.ndarray, served: np.ndarray) -> None:
        """Note what the cells send: ``precoders`` and ``shares`` as ``Precoder`` gives them, to users (B, F, U)."""
        self._beams[grant.envs] = grant.beams
        arrays = self._precoders, self._sending, self._layers
        _load(grant.envs, grant.sizes, precoders, shares, served, self._batch.power, *arrays)

    def sent_power(self, env: int) -> np.ndarray:
        """The power (F, K) that one cell sent on each of its selected beams, in its latest downlink slot."""
        config = self._config
        parts = self._precoders[env, :, :, : config.subbands].reshape(config.beams, -1, config.subbands)
        return np.einsum("kjf,kjf->fk", parts, parts)

    def receive(self, envs: np.ndarray, thermal: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """Write what was sent, plus the ``thermal`` noise, to these downlinks' ``covariances`` (B, F, G, S, S).

        Returns the mean (E, F, G) of each one's diagonal.
        """
        shape = (len(envs), self.count, self.groups, self._batch.rank)
        gains = np.empty(shape, np.complex128)
        if self.count and len(envs):
            gains = self.fading.gains(self._fading_rows(envs)).reshape(shape)
        levels = np.empty((len(envs), *covariances.shape[1:3]))
        links = self.sources, self.factors, self._turns, self.others
        sent = self._precoders, self._sending, self._layers, self._beams
        run_in_slices(partial(_receive, *links, *sent, envs, gains, thermal, covariances, levels), len(envs))
        return levels

    def _fading_rows(self, envs: np.ndarray) -> np.ndarray:
        self._steps[:] = self._batch.steps.repeat(self.count)
        return (envs[:, None] * self.count + np.arange(self.count)).ravel()


def _padded(rows: int) -> int:
    return -(-rows // ROWS_AT_ONCE) * ROWS_AT_ONCE


@kernel
def _load(
    envs: np.ndarray,
    sizes: np.ndarray,
    precoders: np.ndarray,
    shares: np.ndarray,
    served: np.ndarray,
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
            if served[env, band].any():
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
def _layers_received(
    channel: np.ndarray, precoder: np.ndarray, column: int, beams: int, layers: int, out: np.ndarray
) -> None:
    """``gᴴ w`` for each antenna and layer, on the eight sub-bands from ``column`` on. ``out`` is planar (S, layers)."""
    antennas, stride = out.shape[0], out.shape[1]
    for antenna in range(antennas):
        for j in range(0, layers, ROWS_AT_ONCE):
            first = second = third = fourth = zeros_like(channel)
            for k in range(beams):
                vector, at = load(channel, k * antennas + antenna, column), k * stride + j
                first = add_inner(first, vector, load(precoder, at, column))
                second = add_inner(second, vector, load(precoder, at + 1, column))
                third = add_inner(third, vector, load(precoder, at + 2, column))
                fourth = add_inner(fourth, vector, load(precoder, at + 3, column))
            store(out[antenna], j, column, first)
            store(out[antenna], j + 1, column, second)
            store(out[antenna], j + 2, column, third)
            store(out[antenna], j + 3, column, fourth)


@lean_kernel
def _others_as_noise(others: np.ndarray, on: np.ndarray, column: int, sums: np.ndarray) -> None:
    """Write the lower triangle of the sum of the mean covariances (cells, S, S) of the cells that are ``on``."""
    antennas = others.shape[1]
    for a in range(antennas):
        for b in range(a + 1):
            total = zeros_like(on)
            for cell in range(len(others)):
                total = add_scaled(total, others[cell, a, b], load(on, cell, column))
            store(sums, a * antennas + b, column, widened(total))


@lean_kernel
def _queue_links(sources: np.ndarray, first: int, cells: int, layers: np.ndarray, queue: np.ndarray) -> int:
    """Write (j, group) for each of one cell's links (J, G) that carries something, and count those.

    They go sender by sender, so that a sender's precoders stay in the nearest cache.
    """
    count = 0
    for source in range(first, first + cells):
        for j in range(len(sources) if layers[source] else 0):
            for group in range(sources.shape[1]):
                queue[count, 0], queue[count, 1] = j, group
                count += sources[j, group] == source
    return count


@lean_kernel
def _unpack(sums: np.ndarray, thermal: np.ndarray, covariances: np.ndarray, levels: np.ndarray) -> None:
    """One cell's ``covariances`` (F, G, S, S) and their ``levels`` (F, G), from each group's planar lower triangle."""
    bands, groups, antennas, _ = covariances.shape
    for band in range(bands):
        for group in range(groups):
            covariance, trace = covariances[band, group], 0.0
            for a in range(antennas):
                for b in range(a):
                    entry = thermal[group, a, b] + get(sums[group], a * antennas + b, band)
                    covariance[a, b], covariance[b, a] = entry, entry.conjugate()
                power = thermal[group, a, a].real + get(sums[group], a * antennas + a, band).real
                covariance[a, a], trace = power, trace + power
            levels[band, group] = trace / antennas


@lean_kernel
def _add_links(queue: np.ndarray, links: tuple, sent: tuple, work: tuple, sums: np.ndarray) -> None:
    """Add to each group's ``sums`` the covariances that one cell's queued links bring."""
    (sources, factors, turns, gains), (precoders, layers, rows, used) = links, sent
    turned, channel, received = work
    for index in range(len(queue)):
        following = min(index + 1, len(queue) - 1)
        link, later = (queue[index, 0], queue[index, 1]), (queue[following, 0], queue[following, 1])
        source, height = sources[link], used[sources[link]] * len(received)
        turn(turns[link], gains[link], turned, turns[later])
        responses(factors[link], turned, rows[source], height, channel, factors[later], rows[sources[later]])
        for column in range(0, turned.shape[2], LANES):
            _layers_received(channel, precoders[source], column, used[source], layers[source], received)
            add_outer_products(received, layers[source], column, sums[link[1]])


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
    thermal: np.ndarray,
    covariances: np.ndarray,
    levels: np.ndarray,
    start: int,
    stop: int,
) -> None:
    _, bands, groups, antennas, _ = covariances.shape
    cells, rank, width = others.shape[2], factors.shape[4], on.shape[2]
    turned, channel = planar_like(turns, rank, bands), planar_like(turns, beams.shape[1] * antennas, bands)
    rows, used = np.empty((len(beams), len(channel)), np.int64), np.empty(len(beams), np.int64)
    for env in range(len(beams)):
        used[env] = list_rows(beams[env], antennas, rows[env])
    received = np.empty((antennas, precoders.shape[1] // beams.shape[1], 2, width), np.float32)
    sums, queue = (
        np.empty((groups, antennas * antennas, 2, width)),
        np.empty((sources[0].size + 1, 2), np.int64),
    )
    for row in range(start, stop):
        env = envs[row]
        first = env - env % cells
        for group in range(groups):
            for column in range(0, bands, LANES):
                _others_as_noise(others[env, group], on[first:], column, sums[group])
        count = _queue_links(sources[env], first, cells, layers, queue)
        links, sent = (sources[env], factors[env], turns[env], gains[row]), (precoders, layers, rows, used)
        _add_links(queue[:count], links, sent, (turned, channel, received), sums)
        _unpack(sums, thermal[env, 0], covariances[env], levels[row])
