"""The base station's estimator of its channel estimates' error, with full covariances."""

import numpy as np


class PlainAgeing:
    def __init__(self, config, factors, steady):
        self.exact = config.stages.sounding.exact
        self.covariance = factors @ factors.conj().swapaxes(1, 2)
        fading = factors * ~steady[:, None]
        self.fading = fading @ fading.conj().swapaxes(1, 2)
        self.gain, self.fading_gain = (
            np.einsum("nmm->nm", each).real for each in (self.covariance, self.fading)
        )
        share = 0 if config.csi_error_db is None else 10 ** (config.csi_error_db / 10)
        self.noise = share * self.gain.mean(axis=1)
        self.share = self.fading_gain.sum(axis=1) / self.gain.sum(axis=1)
        self.correlation, self.scale = np.full(len(factors), 0.8), np.ones(len(factors))
        gap = 1 if config.frame == "D" else max(map(len, (config.frame * 2).split("U"))) + 1
        self.sums, self.lag, self.latest = np.zeros((3, len(factors))), max(config.csi_period, gap), None

    def take(self, slot, estimate):
        """A new estimate (F, N, M), which was measured in ``slot``."""
        if self.latest is not None and not self.exact:
            self.lag = 0.9 * self.lag + 0.1 * (slot - self.measured_at)
            self.sums = 0.9 * self.sums + self._powers(self.latest.swapaxes(0, 1), estimate.swapaxes(0, 1))
            independent, faded = np.maximum(self.sums[1:], 1e-9 * self.gain.sum(axis=1))
            self.correlation = np.clip(1 - self.sums[0] / independent, 0.17, 1)
            self.scale = np.clip(independent / faded, 1, 2)
        self.latest, self.measured_at = estimate, slot

    def stale(self, slot):
        """Each antenna's error, as a share of the power of its paths that fade."""
        odds = (1 - self.correlation) * ((slot - self.measured_at) / self.lag / self.correlation) ** 2
        return self.scale * odds / (1 + odds)

    def along(self, unit):
        """The mean power (N,) of the channel in the directions ``unit`` (N, F, M), and that of its fading paths."""
        return [
            ((unit.conj() @ each) * unit).real.sum(axis=2).mean(axis=1)
            for each in (self.covariance, self.fading)
        ]

    def _powers(self, old, new):
        """Off the old direction: the power that came, that of an independent channel, and that of its fading paths."""
        length = np.linalg.norm(old, axis=2)
        unit, noise = old / length[..., None], (old.shape[2] - 1) * self.noise
        blur = noise * np.maximum(1 - noise[:, None] / length**2, 0).mean(axis=1)
        beside = new - unit * np.vecdot(unit, new)[..., None]
        along, rest = self.along(unit), self.gain.sum(axis=1) - blur
        moved = np.vecdot(beside, beside).real.mean(axis=1) - noise - blur
        return np.array([moved, rest - along[0], rest * self.share - along[1]])
