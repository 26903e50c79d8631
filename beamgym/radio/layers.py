"""Layers: the channel of a user who combines its antennas, seen through its strongest left singular vectors."""

import numpy as np

from beamgym.config import System
from beamgym.radio.paths import Paths


def layer_filters(config: System, channels: np.ndarray) -> np.ndarray:
    """Each user's filters (..., U, layers, A), the strongest first, for channels (..., U · A, X) by antenna.

    They are the conjugate left singular vectors, each turned so that its first entry is real and not negative.
    """
    matrices = channels.reshape(*channels.shape[:-2], config.users, config.user_antennas, -1)
    vectors = np.linalg.eigh(matrices @ matrices.conj().swapaxes(-1, -2))[1][
        ..., : -config.user_layers - 1 : -1
    ]
    return (vectors * np.exp(-1j * np.angle(vectors[..., :1, :]))).conj().swapaxes(-1, -2)


def through(filters: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Channels (..., U · A, X) by antenna as channels (..., U · layers, X) by layer."""
    *lead, users, _, antennas = filters.shape
    layers = filters @ channels.reshape(*lead, users, antennas, -1)
    return layers.reshape(*lead, -1, channels.shape[-1])


class RowStatistics:
    """The statistical CSI of the action's N rows. Unless users combine their antennas, it is that of ``paths``.

    A layer has the paths of its user, seen through an eigenvector of the covariance at that user's antennas.
    """

    def __init__(self, config: System, paths: Paths) -> None:
        self._config, self._paths = config, paths
        self.factors, self.beam_gain, self.steady = (
            np.zeros((len(each), config.receivers, *each.shape[2:]), each.dtype) if config.combines else each
            for each in (paths.factors, paths.beam_gain, paths.steady)
        )

    def update(self, env: int) -> None:
        """Follow one downlink's new paths."""
        config, paths = self._config, self._paths
        if config.combines:
            factors = paths.factors[env].reshape(config.antenna_rows, -1)
            self.factors[env] = through(layer_filters(config, factors), factors).reshape(
                self.factors.shape[1:]
            )
            parts = self.factors[env].view(np.float64)
            np.einsum("nmr,nmr->nm", parts, parts, out=self.beam_gain[env])
            self.steady[env] = paths.steady[env, :: config.user_antennas].repeat(config.user_layers, axis=0)
