"""The receiver stage: what a user does with its antennas, and so the SINR of each of its layers.

If g is a layer's precoded channel at the user's antennas, and Z the covariance there of all other layers, the other
cells and the noise, then a combiner v gives the SINR ``|vᴴ g|² / (vᴴ Z v)``. The user knows g and Z exactly.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np

from beamgym.compute.simd import LANES
from beamgym.compute.threads import run_in_slices
from beamgym.config import System
from beamgym.own import OwnCode
from beamgym.radio.grant import NOBODY, Grant
from beamgym.radio.layer_sums import receive_layers
from beamgym.radio.paths import PRODUCTS_PER_THREAD, Paths
from beamgym.stage import Batch, Stage

_NO_MOMENTS, _NO_SINRS = np.empty((0, 0, 2, 0)), np.empty((0, 0))


class Receiver(Stage):
    """Each antenna is a receiver of its own, so the precoder's SINRs stand."""

    keyword = "receiver"
    cancels: ClassVar[bool] = False
    """Whether it uses its further antennas to cancel interference."""

    def __init__(self, batch: Batch, paths: Paths) -> None:
        super().__init__(batch)
        self._paths = paths

    @classmethod
    def spare_antennas(cls, config: System) -> int:
        """How many interfering layers a user can cancel, as far as the base station can tell."""
        return (config.user_antennas - 1) * cls.cancels


class Combiner(Receiver, ABC):
    """A user combines its antennas linearly, for each of its layers."""

    def __init__(self, batch: Batch, paths: Paths) -> None:
        super().__init__(batch, paths)
        config = self.config
        products = config.subbands * config.streams * config.user_antennas * config.beams * batch.rank
        self._least_slice = -(-PRODUCTS_PER_THREAD // products)

    def sinrs(
        self,
        grant: Grant,
        gains: np.ndarray,
        precoders: np.ndarray,
        shares: np.ndarray,
        noise: np.ndarray | None,
    ) -> np.ndarray:
        """The SINRs (E · F, Ns) of a grant's layers, under the path ``gains``.

        ``precoders`` (E · F, K, Ns) and their ``shares`` of the power are as ``Precoder`` gives them. ``noise``
        (B, F, U, A, A) has the covariances of this slot, where they are not the paths' steady ones.
        """
        antennas, streams = self.config.user_antennas, self.config.streams
        moments = np.empty((len(precoders), antennas * antennas + antennas, 2, -(-streams // LANES) * LANES))
        self._receive(grant, gains, noise, precoders, shares, _NO_SINRS, moments)
        entries = (moments[:, :, 0, :streams] + 1j * moments[:, :, 1, :streams]).swapaxes(1, 2)
        entries[grant.users.reshape(-1, streams) == NOBODY] = 0.0
        lower = entries[..., :-antennas].reshape(-1, streams, antennas, antennas)
        return self.combine(entries[..., -antennas:], lower + np.tril(lower, -1).conj().swapaxes(2, 3))

    @abstractmethod
    def combine(self, signals: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """The SINRs (count, Ns) for g (count, Ns, A) and Z (count, Ns, A, A). They are 0 where g is."""

    def _receive(
        self, grant: Grant, gains: np.ndarray, noise: np.ndarray | None, *arrays: np.ndarray
    ) -> None:
        """Call ``receive_layers``, whose last four ``arrays`` these are."""
        paths, width = self._paths, self.config.user_layers
        noise = paths.noise_covariance[:, None] if noise is None else noise
        schedules = grant.envs, gains, grant.users, grant.beams, grant.sizes
        radio = paths.factors, paths.turns, noise, width, self.batch.power
        arguments: tuple[Any, ...] = (*radio, *schedules, *arrays)
        run_in_slices(partial(receive_layers, *arguments), len(gains), self._least_slice)


class InterferenceRejection(Combiner):
    """MMSE-IRC: ``v = Z⁻¹ g``, which gives the best SINR of any combiner, ``gᴴ Z⁻¹ g``."""

    cancels = True

    def sinrs(
        self,
        grant: Grant,
        gains: np.ndarray,
        precoders: np.ndarray,
        shares: np.ndarray,
        noise: np.ndarray | None,
    ) -> np.ndarray:
        sinrs = np.empty((len(precoders), self.config.streams))
        self._receive(grant, gains, noise, precoders, shares, sinrs, _NO_MOMENTS)
        return sinrs

    def combine(self, signals: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        # Under interference that is 150 dB above the noise, rounding could make Z singular.
        floor = 1e-15 * np.abs(covariances).max(axis=(2, 3), keepdims=True) + 1e-300
        whitened = np.linalg.solve(covariances + floor * np.eye(signals.shape[2]), signals[..., None])
        return np.vecdot(signals, whitened[..., 0]).real


class MaximumRatioCombining(Combiner):
    """MRC: ``v = g``, which ignores the interference."""

    def combine(self, signals: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        return _combined_sinrs(signals, signals, covariances)


class OwnReceiver(Combiner):
    """``f(g, Z) -> v``, on the scheduled layers: g and v are (count, A), and Z is (count, A, A)."""

    own = True

    def __init__(self, batch: Batch, paths: Paths) -> None:
        super().__init__(batch, paths)
        self._code = OwnCode(self.keyword, self.config.receiver, "f(g, Z) -> v")
        if self._code.has_state:
            raise self._code.fault("has reset(), but a receiver can keep no state", "Remove that method")

    def combine(self, signals: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        combiners, sent = np.zeros_like(signals), signals.any(axis=2)
        if sent.any():
            shape = signals[sent].shape
            combiners[sent] = self._code.call(None, shape, signals[sent], covariances[sent], values="complex")
        return _combined_sinrs(combiners, signals, covariances)


def _combined_sinrs(combiners: np.ndarray, signals: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    # A combiner's scale does not matter. It is brought near 1, so that its squares stay in range.
    combiners = combiners / np.maximum(np.abs(combiners).max(axis=2, keepdims=True), 1e-300)
    noise = np.einsum("cla,clab,clb->cl", combiners.conj(), covariances, combiners).real
    return np.abs(np.vecdot(combiners, signals)) ** 2 / np.where(noise > 0, noise, np.inf)
