"""Layers: the channel of a user who combines its antennas, seen through its strongest left singular vectors."""

import numpy as np

from beamgym.compute.eigen import strongest_eigenvectors
from beamgym.compute.jit import lean_kernel
from beamgym.compute.planar import vdot
from beamgym.compute.simd import LANES, add_scaled, load_entries, store_entries, zeros_like
from beamgym.config import System
from beamgym.radio.paths import Paths


def layer_filters(config: System, channels: np.ndarray) -> np.ndarray:
    """Each user's filters (..., U, layers, A), the strongest first, for channels (..., U · A, X) by antenna.

    They are the conjugate left singular vectors, each turned so that its first entry is real and not negative.
    """
    antennas, lead = config.user_antennas, channels.shape[:-2]
    matrices = np.ascontiguousarray(channels).reshape(-1, antennas, channels.shape[-1])
    grams = np.empty((len(matrices), antennas, antennas), np.complex128)
    _conjugate_grams(matrices, grams)
    filters = np.empty((*lead, channels.shape[-2] // antennas, config.user_layers, antennas), np.complex128)
    by_set = (-1, filters.shape[-3])
    strongest_eigenvectors(
        grams.reshape(*by_set, antennas, antennas), filters.reshape(*by_set, *filters.shape[-2:])
    )
    return filters


def through(filters: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Channels (..., U · A, X) by antenna as channels (..., U · layers, X) by layer, in the same precision."""
    *lead, users, layers, antennas = filters.shape
    length = channels.shape[-1]
    out = np.empty((*lead, users * layers, length), channels.dtype)
    matrices = np.ascontiguousarray(channels).reshape(-1, antennas, length)
    _filter(filters.reshape(-1, layers, antennas), matrices, out.reshape(-1, layers, length))
    return out


@lean_kernel
def _conjugate_grams(matrices: np.ndarray, grams: np.ndarray) -> None:
    for index in range(len(matrices)):
        for a in range(matrices.shape[1]):
            for b in range(a + 1):
                entry = vdot(matrices[index, a], matrices[index, b])
                grams[index, b, a], grams[index, a, b] = entry.conjugate(), entry


@lean_kernel
def _filter(filters: np.ndarray, matrices: np.ndarray, out: np.ndarray) -> None:
    for index in range(len(matrices)):
        for layer in range(filters.shape[1]):
            for start in range(0, matrices.shape[2], LANES):
                total = zeros_like(out)
                for a in range(filters.shape[2]):
                    total = add_scaled(
                        total, filters[index, layer, a], load_entries(matrices[index, a], start)
                    )
                store_entries(out[index, layer], start, total)


class RowStatistics:
    """The statistical CSI of the action's N rows, in double precision.

    A layer has the paths of its user, seen through an eigenvector of the covariance at that user's antennas. Any other
    row is an antenna of ``paths``, whose arrays are shared where they have the right form.
    """

    def __init__(self, config: System, paths: Paths) -> None:
        self._config, self._paths = config, paths
        self.factors, self.beam_gain, self.steady = paths.factors, paths.beam_gain, paths.steady
        shape = (len(paths.factors), config.receivers, config.num_antennas, paths.factors.shape[3])
        if config.by_antenna or paths.factors.dtype != np.complex128:
            self.factors = np.zeros(shape, np.complex128)
        if config.combines:
            self.beam_gain, self.steady = np.zeros(shape[:3]), np.zeros((*shape[:2], shape[3]), np.bool_)

    def set_factors(self, env: int, users: slice, factors: np.ndarray) -> None:
        """Follow the new ``factors`` (users, A, M, rank) of some of one downlink's users."""
        config, width = self._config, self._config.rows_per_user
        rows = slice(users.start * width, users.stop * width)
        if config.combines:
            by_antenna = factors.reshape(len(factors) * config.user_antennas, -1)
            factors = through(layer_filters(config, by_antenna), by_antenna)
            parts = factors.reshape(-1, *self.factors.shape[2:]).view(np.float64)
            np.einsum("nmr,nmr->nm", parts, parts, out=self.beam_gain[env, rows])
        if self.factors is not self._paths.factors:
            self.factors[env, rows] = factors.reshape(-1, *self.factors.shape[2:])

    def follow_steady(self, env: int) -> None:
        """Follow which of one downlink's paths are steady."""
        config = self._config
        if config.combines:
            self.steady[env] = self._paths.steady[env, :: config.user_antennas].repeat(
                config.user_layers, axis=0
            )
