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
    """Learns how fast the channel of each user antenna ages. Its arrays have a row for each, (B, R)."""

    def __init__(self, batch: Batch, paths: Paths, first_lag: int) -> None:
        config, self._paths, self._first_lag = batch.config, paths, first_lag
        self._noise_share = 0.0 if config.csi_error_db is None else 10 ** (config.csi_error_db / 10)
        rows = paths.beam_gain.shape[:2]
        self.correlation = np.ones(rows)
        """ρ² between two successive estimates."""
        self.fading_gain = np.zeros(paths.beam_gain.shape)
        """The mean power (B, R, M) on each beam of the paths that fade."""
        self.fading_share, self.noise = np.zeros((2, *rows))
        """Those paths' share of the whole power, and the power of a sounding's error on each beam."""
        self._scale, self._sums = np.ones(rows), np.zeros((batch.size, 3, rows[1]))
        self._lag = np.ones(batch.size)  # the mean number of slots between two estimates

    def reset(self, env: int) -> None:
        """Forget all that was learned in one downlink, whose new paths are in place."""
        self.correlation[env], self._scale[env], self._sums[env] = FIRST_CORRELATION, 1.0, 0.0
        self._lag[env] = self._first_lag
        self.read_statistics(env)

    def read_statistics(self, env: int) -> None:
        """Take in the covariances of one downlink's users, where they are now."""
        paths, gain = self._paths, self._paths.mean_gains(env)
        self.fading_gain[env] = np.einsum(
            "nmr,nr->nm", _squared(paths.factors[env]), ~paths.steady[env] * 1.0
        )
        self.fading_share[env] = self.fading_gain[env].sum(axis=1) / (gain + _TINY)
        self.noise[env] = self._noise_share * gain / paths.beam_gain.shape[2]

    def stale_shares(self, envs: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """The error (E, R) of estimates of these ``ages`` (E,), as a share of the power of the paths that fade."""
        correlation = self.correlation[envs]
        # 1 − ρ² starts as the square of the age. Narrow fans then level it off, so a low ρ² stands for a steep start.
        odds = (1 - correlation) / correlation**2 * ((ages / self._lag[envs]) ** 2)[:, None]
        return odds / (1 + odds) * self._scale[envs]

    def learn(self, env: int, older: np.ndarray, newer: np.ndarray, lag: int) -> None:
        """Compare two successive estimates (F, R, M) of one downlink, which were measured ``lag`` slots apart."""
        old, new, paths = older.transpose(1, 0, 2), newer.transpose(1, 0, 2), self._paths
        old_power, new_power = _powers(old) + _TINY, _powers(new)
        # A channel that stood still would show the noise of the new estimate, and the blur of the old direction.
        noise = (new.shape[2] - 1) * self.noise[env, :, None]
        blur = (noise * np.maximum(old_power - noise, 0) / old_power).mean(axis=1)
        orthogonal = new_power - _squared(np.vecdot(old, new)) / old_power
        along = (_squared(old.conj() @ paths.factors[env]) / old_power[..., None]).mean(axis=1)
        gain = paths.mean_gains(env)
        self._sums[env] = MEMORY * self._sums[env] + (
            (orthogonal - noise).mean(axis=1) - blur,
            gain - blur - along.sum(axis=1),
            (gain - blur) * self.fading_share[env] - (along * ~paths.steady[env]).sum(axis=1),
        )
        self._lag[env] += (1 - MEMORY) * (lag - self._lag[env])
        moved, (independent, faded) = self._sums[env, 0], np.maximum(self._sums[env, 1:], 1e-9 * gain + _TINY)
        self.correlation[env] = np.clip(1 - moved / independent, LEAST_CORRELATION, 1.0)
        # Beside a steady path the old fading stays in the estimate, so the error can reach twice the fading's power.
        self._scale[env] = np.clip(independent / faded, 1.0, 2.0)


def _squared(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _powers(vectors: np.ndarray) -> np.ndarray:
    return np.vecdot(vectors, vectors).real
