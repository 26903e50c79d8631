"""The channels of one episode in plain NumPy: fading at each user antenna, sounding, and layers."""

import math

import numpy as np
from scipy.stats import norm

from tests.oracles.nr_link import next_uplink
from tests.oracles.plain_ageing import PlainAgeing


def dft(shape, polarisations=1):
    """Bᴴ, for antennas numbered row by row, one polarisation after the other."""
    rows, columns = (np.exp(2j * np.pi * np.outer(range(n), range(n)) / n) / math.sqrt(n) for n in shape)
    return np.kron(np.eye(polarisations), np.kron(rows, columns))


def antenna_factors(config, drop):
    """A factor (U · A, M, rank) for each user antenna, before the beams."""
    if len(drop.factors) == config.antenna_rows:
        return drop.factors
    factors = drop.factors.repeat(config.user_antennas, axis=0)
    if not config.combines:
        return factors
    cosines = np.sin(drop.arrivals) if drop.user_cosines is None else drop.user_cosines
    responses = [
        np.exp(-1j * np.pi * place * own) for own in cosines for place in range(config.user_antennas)
    ]
    return factors * np.array(responses)[:, None]


def as_layers(config, measured, channels):
    """``channels`` (..., U · A, X), each user's seen through the strongest left singular vectors of ``measured``."""
    if not config.combines:
        return channels
    shape = (*channels.shape[:-2], config.users, config.user_antennas, -1)
    left = np.linalg.svd(measured.reshape(shape), full_matrices=False)[0][..., : config.user_layers]
    left = left * np.exp(-1j * np.angle(left[..., :1, :]))
    layers = left.conj().swapaxes(-1, -2) @ channels.reshape(shape)
    return layers.reshape(*channels.shape[:-2], config.receivers, -1)


class PlainRadio:
    """The true channels (F, U · A, M) and their estimates (F, N, M), in any slot."""

    def __init__(self, config, drop, draws):
        self.config, self.draws, width = config, draws, config.user_antennas
        self.owner = np.arange(config.receivers) // config.rows_per_user
        self.factors = dft(config.array_shape, config.polarisations) @ antenna_factors(config, drop)
        self.antenna_gain = (abs(self.factors) ** 2).sum(axis=(1, 2))
        flat = self.factors.reshape(config.antenna_rows, -1)
        self.mean_gain = (abs(as_layers(config, flat, flat)) ** 2).sum(axis=1)
        self.noise = drop.noise_covariance
        if self.noise is None:
            self.noise = np.tile(np.eye(width), (config.users, 1, 1))
        nothing = np.zeros((config.users, self.factors.shape[2]))
        steady = (drop.los if config.los == "steady" else nothing) > 0
        edges = np.linspace(-0.5, 0.5, config.subbands + 1) * config.bandwidth_mhz * 1e6
        delays = (drop.delays if config.subbands > 1 else nothing).repeat(width, axis=0)
        self.turns = np.exp(-2j * np.pi * np.multiply.outer((edges[1:] + edges[:-1]) / 2, delays))
        self.measurements, self.estimates = {}, {}
        self.ageing = PlainAgeing(config, self.factors, steady.repeat(width, axis=0))
        # A user's antennas share their paths' gains, or else each draws its own.
        self.sharing = width if config.combines or len(drop.factors) > config.users else 1
        drawing = np.arange(config.users).repeat(width // self.sharing)
        self.steady = steady[drawing]
        if config.fading == "doppler":
            self.phases, *others = draws.sinusoids(len(drawing))
            rays, direct = self._shifts_hz(drop, *others)
            self.ray_hz, self.direct_hz = rays[:, drawing], direct[drawing]

    def _shifts_hz(self, drop, shifts, headings, speeds):
        """The Doppler shifts of each path's 16 rays (16, U, rank), and of the path if it is steady (U, rank)."""
        quantiles = (np.arange(16)[:, None, None] + shifts) / 16
        if drop.motion is not None:
            speeds, direct, spreads = drop.motion
            rays = np.clip(direct + spreads * norm.ppf(quantiles), -1, 1)
        elif drop.arrivals is None:
            rays, direct = np.cos(np.pi * quantiles), np.cos(np.pi * shifts)
        else:
            angles = drop.arrivals - headings[:, None]
            rays, direct = np.cos(angles + math.radians(15) * norm.ppf(quantiles)), np.cos(angles)
        largest = speeds[:, None] * self.config.carrier_ghz * 1e9 / 299_792_458
        return largest * rays, largest * direct

    def gains(self, slot):
        if self.config.fading == "block":
            gains = self.draws.normals("fading", slot // self.config.coherence_steps, self.steady.shape)
            gains = np.where(self.steady, gains / abs(gains), gains)
        else:
            seconds = slot * self.config.slot_ms / 1000
            scattered = np.exp(1j * (2 * np.pi * self.ray_hz * seconds + self.phases)).sum(axis=0) / 4
            direct = np.exp(1j * (2 * np.pi * self.direct_hz * seconds + self.phases[0]))
            gains = np.where(self.steady, direct, scattered)
        return gains.repeat(self.sharing, axis=0)

    def channel(self, slot):
        return (self.factors @ (self.gains(slot) * self.turns).transpose(1, 2, 0)).transpose(2, 0, 1)

    def measured_at(self, slot):
        """The latest sounding that is usable. That of slot 0 is from the start."""
        config = self.config
        taken = (
            next_uplink(config.frame, due) for due in range(config.csi_period, slot + 1, config.csi_period)
        )
        return max((when for when in taken if when + config.csi_delay <= slot), default=0)

    def measure(self, slot):
        """The channel of this slot with a sounding's error, by antenna."""
        config, channel = self.config, self.channel(slot)
        if config.csi_error_db is None:
            return channel
        variance = 10 ** (config.csi_error_db / 10) * self.antenna_gain / config.num_antennas
        noise = self.draws.normals("sounding", slot // config.csi_period, channel.shape)
        return channel + np.sqrt(variance)[:, None] * noise

    def estimate(self, slot):
        when = self.measured_at(slot)
        if when not in self.estimates:
            self.measurements[when] = measured = self.measure(when)
            self.estimates[when] = as_layers(self.config, measured, measured)
            self.ageing.take(when, measured)
        return self.estimates[when]

    def channel_by_row(self, slot):
        self.estimate(slot)
        return as_layers(self.config, self.measurements[self.measured_at(slot)], self.channel(slot))

    def by_row(self, values):
        """Values (U · A, ...) of the antennas. A layer has the mean over its user's."""
        if not self.config.combines:
            return values
        return values.reshape(self.config.users, -1, *values.shape[1:]).mean(axis=1)[self.owner]

    def errors(self, slot):
        """ρ² (N,) and the error's power (N, M) that the base station expects of the estimate in use."""
        ageing, stale = self.ageing, self.ageing.stale(slot)
        # The part that ageing adds to a layer's error grows with the layer's mean power.
        fading = self.by_row(ageing.fading_gain) * (self.mean_gain / self.by_row(self.antenna_gain))[:, None]
        power = self.by_row(stale)[:, None] * fading + self.by_row(ageing.noise)[:, None]
        return np.maximum(1 - self.by_row(stale * ageing.share), 0), power

    def agreement(self):
        estimates = [*self.measurements.values()][-2:]
        old, new = (e / np.linalg.norm(e, axis=(0, 2), keepdims=True) for e in (estimates[0], estimates[-1]))
        return self.by_row((old.conj() * new).real.sum(axis=(0, 2)))
