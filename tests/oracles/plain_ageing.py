"""The base station's estimator of its channel estimates' error, an antenna at a time, with full covariances."""

import numpy as np


class PlainAgeing:
    def __init__(self, config, factors, steady):
        self.exact, self.rows = config.stages.sounding.exact, range(len(factors))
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
        self.sums, self.lag, self.latest = np.zeros((len(factors), 3)), max(config.csi_period, gap), None

    def take(self, slot, estimate):
        """A new estimate (F, N, M), which was measured in ``slot``."""
        if self.latest is not None and not self.exact:
            self.lag = 0.9 * self.lag + 0.1 * (slot - self.measured_at)
            for n in self.rows:
                self.sums[n] = 0.9 * self.sums[n] + self._powers(n, self.latest[:, n], estimate[:, n])
                independent, faded = np.maximum(self.sums[n, 1:], 1e-9 * self.gain[n].sum())
                self.correlation[n] = min(max(1 - self.sums[n, 0] / independent, 0.17), 1)
                self.scale[n] = min(max(independent / faded, 1), 2)
        self.latest, self.measured_at = estimate, slot

    def stale(self, slot):
        """Each antenna's error, as a share of the power of its paths that fade."""
        odds = (1 - self.correlation) * ((slot - self.measured_at) / self.lag / self.correlation) ** 2
        return self.scale * odds / (1 + odds)

    def _powers(self, n, old, new):
        """Off the old direction: the power that came, that of an independent channel, and that of its fading paths."""
        length = np.linalg.norm(old, axis=1)
        unit, noise = old / length[:, None], (old.shape[1] - 1) * self.noise[n]
        blur = np.mean(noise * np.maximum(1 - noise / length**2, 0))
        beside = new - unit * (unit.conj() * new).sum(axis=1, keepdims=True)
        along = [
            ((unit.conj() @ each[n]) * unit).real.sum(axis=1).mean()
            for each in (self.covariance, self.fading)
        ]
        rest = self.gain[n].sum() - blur
        moved = np.mean(np.linalg.norm(beside, axis=1) ** 2) - noise - blur
        return np.array([moved, rest - along[0], rest * self.share[n] - along[1]])
