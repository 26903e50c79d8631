"""The other cells as noise: their mean power at a user's antennas, and its covariance.

Each sends on both polarisations, and beams its power as a sector does on average over its own users. It reaches the
user through the clusters of its link, with their directions at both ends. The mean is over the fading and the beams.
"""

import math

import numpy as np

from beamgym.channels.tr38901.antennas import SectorArray, UserArray, cosine_to
from beamgym.channels.tr38901.clusters import AOA, AOD, ZOA, ZOD, Clusters, folded
from beamgym.channels.tr38901.layout import SECTOR_BEARINGS

_BINS_PER_BEAM = 16


class MeanPattern:
    """A sector's gain in each direction, if it beams the same power at each of a sample of its users.

    Its transmit covariance is then the mean of their covariances, each scaled to a trace of 1. The sample's clusters
    leave at ``azimuth`` and ``zenith`` (users, clusters) with the shares ``power``.
    """

    def __init__(
        self, array: SectorArray, azimuth: np.ndarray, zenith: np.ndarray, power: np.ndarray
    ) -> None:
        self._array = array
        self._size = [1 if side == 1 else _BINS_PER_BEAM * side for side in array.shape]
        seen = power * array.port_gain(azimuth, zenith)
        spectrum = np.zeros(self._size)
        np.add.at(spectrum, self._bins(azimuth, zenith), seen / seen.sum(axis=1, keepdims=True) / len(seen))
        # A beam's pattern is the Fourier transform of the array's autocorrelation.
        lags = [np.abs(np.fft.fftfreq(size, 1 / size)) for size in self._size]
        pairs = np.outer(
            *(np.maximum(1 - lag / side, 0) for lag, side in zip(lags, array.shape, strict=True))
        )
        self._beam_gain = spectrum.size * np.fft.ifft2(np.fft.fft2(spectrum) * pairs).real

    def gain(self, azimuth: np.ndarray, zenith: np.ndarray) -> np.ndarray:
        """The linear gain, that of a port included."""
        return self._array.port_gain(azimuth, zenith) * self._beam_gain[self._bins(azimuth, zenith)]

    def _bins(self, azimuth: np.ndarray, zenith: np.ndarray) -> tuple[np.ndarray, ...]:
        steps = self._array.phase_steps(azimuth, zenith)[::-1]
        return tuple(
            np.rint(step * size / 2).astype(int) % size for step, size in zip(steps, self._size, strict=True)
        )


def polarisation_gains(clusters: Clusters, sector: SectorArray, user: UserArray) -> np.ndarray:
    """The mean power (..., C, user polarisations) that each cluster carries over, from the sector's polarisations."""
    mean, deviation = np.moveaxis(clusters.xpr_db * (math.log(10) / 10), -1, 0)
    leak = np.exp(deviation**2 / 2 - mean)[..., None] * (np.arange(clusters.power.shape[-1]) > 0)
    sent = (sector.fields**2).mean(axis=0)
    return clusters.power[..., None] * ((sent + leak[..., None] * sent[::-1]) @ user.fields.T**2)


def sector_covariances(
    clusters: Clusters,
    gains: np.ndarray,
    axis: np.ndarray,
    pattern: MeanPattern,
    sector: SectorArray,
    user: UserArray,
) -> np.ndarray:
    """The covariance (users, cells, A, A) at each user's antennas, while a sector sends a power of 1.

    The ``clusters`` and their ``gains`` are of the links (users, sites). A user's array lies along the azimuth
    ``axis`` (users,).
    """
    azimuth, zenith = clusters.angles[..., AOD, :, None], folded(clusters.angles[..., ZOD, :, None])
    sent = (pattern.gain(azimuth - SECTOR_BEARINGS, zenith) * gains[..., None, None]).swapaxes(2, 3)
    power = polarisation_gains(clusters, sector, user)
    arrival, axis = (clusters.angles[..., AOA, :], folded(clusters.angles[..., ZOA, :])), axis[:, None, None]
    step = np.pi * cosine_to(axis, *arrival)
    # A cluster's rays fan out in azimuth, which blurs the phase from one antenna to the next.
    blur = np.pi * cosine_to(axis + np.pi / 2, *arrival) * clusters.ray_spreads[..., AOA, None]
    blur[..., 0] = 0.0
    by_lag = np.array(
        [
            sent @ (power * np.exp(1j * lag * step - (lag * blur) ** 2 / 2)[..., None])
            for lag in range(user.places)
        ]
    ).reshape(user.places, -1, user.polarisations)
    lags = np.subtract.outer(np.arange(user.places), np.arange(user.places))
    blocks = np.where((lags >= 0)[..., None, None], by_lag[np.abs(lags)], by_lag[np.abs(lags)].conj())
    covariance = np.einsum("abup,pq->uapbq", blocks, np.eye(user.polarisations))
    return covariance.reshape(len(gains), -1, user.antennas, user.antennas)
