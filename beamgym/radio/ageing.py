"""The base station's one estimator of how far a channel has moved from its estimate.

A channel is taken as ρ times its estimate, plus an error with ``1 − ρ²`` of the covariance of its fading paths. A turn
of the whole vector's phase does a precoder no harm, and that is all that a steady line of sight does, and much of
what a path with a narrow Doppler fan does. ``View.csi_agreement`` counts such turns, so it is not used. Instead,
``1 − ρ²`` is the power of a new estimate that is orthogonal to the one before, over the power that an independent
draw of the channel would have there.

It uses only what a base station knows: the successive estimates, the covariances, and the noise of a sounding.
"""

from typing import NamedTuple

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.radio.layers import RowStatistics
from beamgym.radio.path_sums import powers_along
from beamgym.radio.paths import Paths
from beamgym.stage import Batch

MEMORY = 0.9  # The share of the running sums that is kept at each new estimate.
FIRST_CORRELATION = 0.8  # ρ² after one sounding period, until there are two estimates
LEAST_CORRELATION = 0.17  # A lower ρ² tells only that the user is fast, and not how fast.
_TINY = 1e-300


class EstimateError(NamedTuple):
    """A channel is expected to be its estimate times ``√correlation``, plus an independent error."""

    correlation: np.ndarray
    """ρ² (..., rows): the share of each estimate's power that the channel still has."""
    power: np.ndarray
    """The error's mean power (..., rows, beams) on each beam, in the unit of ``|g|²``."""


class Ageing:
    """Learns how fast the channel of each of the R user antennas ages, and gives the errors of the N rows."""

    def __init__(self, batch: Batch, paths: Paths, rows: RowStatistics, first_lag: int) -> None:
        config = self._config = batch.config
        self._paths, self._rows, self._first_lag = paths, rows, first_lag
        self._noise_share = 0.0 if config.csi_error_db is None else 10 ** (config.csi_error_db / 10)
        antennas = (batch.size, config.antenna_rows)
        self.correlation = np.ones(antennas)
        """ρ² (B, R) between two successive estimates."""
        self.noise = np.zeros(antennas)
        """The power (B, R) of a sounding's error on each beam."""
        self._fading_share = np.zeros(antennas)  # of the power, that the paths which fade have
        self._fading_gain = np.zeros(rows.beam_gain.shape)  # those paths' power (B, N, M) on each beam
        self._scale, self._sums = np.ones(antennas), np.zeros((batch.size, 3, config.antenna_rows))
        self._lag = np.ones(batch.size)  # the mean number of slots between two estimates

    def reset(self, env: int) -> None:
        """Forget all that was learned in one downlink, whose new paths are in place."""
        self.correlation[env], self._scale[env], self._sums[env] = FIRST_CORRELATION, 1.0, 0.0
        self._lag[env] = self._first_lag
        self.read_statistics(env)

    def read_statistics(self, env: int) -> None:
        """Take in the covariances of one downlink's users, where they are now."""
        config, paths, gain = self._config, self._paths, self._paths.mean_gains(env)
        parts, fades = paths.factors[env].view(np.float64), (1.0 - paths.steady[env]).repeat(2, axis=1)
        fading_gain = np.einsum("nmr,nmr,nr->nm", parts, parts, fades)
        self._fading_share[env] = fading_gain.sum(axis=1) / (gain + _TINY)
        self.noise[env] = self._noise_share * gain / config.num_antennas
        if config.combines:  # A layer has the share of its user's error that it has of its user's mean power.
            shares = self._rows.beam_gain[env].sum(axis=1) / (self.by_row(gain) + _TINY)
            fading_gain = self.by_row(fading_gain.T).T * shares[:, None]
        self._fading_gain[env] = fading_gain

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Values (..., R) of the antennas as values (..., N) of the rows. A layer has its user's mean."""
        config = self._config
        if not config.combines:
            return values
        means = values.reshape(*values.shape[:-1], config.users, -1).mean(axis=-1)
        return means.repeat(config.user_layers, axis=-1)

    def errors(
        self, envs: np.ndarray, ages: np.ndarray, rows: np.ndarray, beams: np.ndarray
    ) -> EstimateError:
        """The errors of ``rows`` (E, F, L) on ``beams`` (E, K), for estimates of ``ages`` (E,). −1 gives zeros."""
        correlation = self.correlation[envs]
        # 1 − ρ² starts as the square of the age. Narrow fans then level it off, so a low ρ² stands for a steep start.
        odds = (1 - correlation) / correlation**2 * ((ages / self._lag[envs]) ** 2)[:, None]
        # The error, as a share of the power of the paths that fade.
        stale = odds / (1 + odds) * self._scale[envs]
        by_row = self.by_row(np.array([stale, stale * self._fading_share[envs], self.noise[envs]]))
        out = EstimateError(np.zeros(rows.shape), np.zeros((*rows.shape, beams.shape[1])))
        _gather(by_row, self._fading_gain, envs, rows, beams, *out)
        return out

    def learn(self, env: int, older: np.ndarray, newer: np.ndarray, lag: int) -> None:
        """Compare two successive estimates (F, R, M) of one downlink, which were measured ``lag`` slots apart."""
        old, new, paths = older.transpose(1, 0, 2), newer.transpose(1, 0, 2), self._paths
        old_power, new_power = _powers(old) + _TINY, _powers(new)
        # A channel that stood still would show the noise of the new estimate, and the blur of the old direction.
        noise = (new.shape[2] - 1) * self.noise[env, :, None]
        blur = (noise * np.maximum(old_power - noise, 0) / old_power).mean(axis=1)
        orthogonal = new_power - _squared(np.vecdot(old, new)) / old_power
        along = self._powers_along(env, older, np.ascontiguousarray(1 / (len(older) * old_power)))
        gain = paths.mean_gains(env)
        self._sums[env] = MEMORY * self._sums[env] + (
            (orthogonal - noise).mean(axis=1) - blur,
            gain - blur - along.sum(axis=1),
            (gain - blur) * self._fading_share[env] - (along * ~paths.steady[env]).sum(axis=1),
        )
        self._lag[env] += (1 - MEMORY) * (lag - self._lag[env])
        moved, (independent, faded) = self._sums[env, 0], np.maximum(self._sums[env, 1:], 1e-9 * gain + _TINY)
        self.correlation[env] = np.clip(1 - moved / independent, LEAST_CORRELATION, 1.0)
        # Beside a steady path the old fading stays in the estimate, so the error can reach twice the fading's power.
        self._scale[env] = np.clip(independent / faded, 1.0, 2.0)

    def _powers_along(self, env: int, estimate: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each path's mean power (R, rank) along an ``estimate`` (F, R, M), summed with ``weights`` (R, F)."""
        return powers_along(self._paths.factors[env], estimate, weights)


@lean_kernel
def _gather(
    by_row: np.ndarray,
    fading_gain: np.ndarray,
    envs: np.ndarray,
    rows: np.ndarray,
    beams: np.ndarray,
    correlation: np.ndarray,
    power: np.ndarray,
) -> None:
    stale, lost, noise = by_row[0], by_row[1], by_row[2]
    for index, env in enumerate(envs):
        for band in range(rows.shape[1]):
            for place, row in enumerate(rows[index, band]):
                if row >= 0:
                    correlation[index, band, place] = max(1.0 - lost[index, row], 0.0)
                    for k, beam in enumerate(beams[index]):
                        error = stale[index, row] * fading_gain[env, row, beam] + noise[index, row]
                        power[index, band, place, k] = error * (beam >= 0)


def _squared(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _powers(vectors: np.ndarray) -> np.ndarray:
    return np.vecdot(vectors, vectors).real
