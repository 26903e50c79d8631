"""The receiver stage: what a user does with its antennas, and so the SINR of each of its layers.

If g is a layer's precoded channel at the user's antennas, and Z the covariance there of all other layers, the other
cells and the noise, then a combiner v gives the SINR ``|vᴴ g|² / (vᴴ Z v)``. The user knows g and Z exactly.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import inner_product, planar_like, squared
from beamgym.compute.simd import get, put
from beamgym.config import System
from beamgym.own import OwnCode
from beamgym.radio.grant import NOBODY, Grant
from beamgym.radio.path_sums import responses
from beamgym.radio.paths import Paths
from beamgym.radio.precoding import in_slices
from beamgym.stage import Batch, Stage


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

    def sinrs(
        self,
        grant: Grant,
        gains: np.ndarray,
        precoders: np.ndarray,
        shares: np.ndarray,
        noise: np.ndarray | None = None,
    ) -> np.ndarray:
        """The SINRs (E · F, Ns) of a grant's layers, under the path ``gains``.

        ``precoders`` (E · F, K, Ns) and their ``shares`` of the power are as ``Precoder`` gives them. ``noise``
        (B, F, U, A, A) has the covariances of this slot, where they are not the paths' steady ones.
        """
        config, antennas = self.config, self.config.user_antennas
        rows = np.empty((*grant.users.shape[:2], config.streams * antennas), np.int64)
        users, places = np.empty((2, len(precoders), config.streams), np.int64)
        _list_antennas(grant.users, config.user_layers, rows, users, places)
        channels = self._paths.scheduled(grant._replace(users=rows), gains).reshape(
            -1, rows.shape[2], config.beams
        )
        signals = np.empty((*users.shape, antennas), np.complex128)
        covariances = np.empty((*signals.shape, antennas), np.complex128)
        at = grant.envs.repeat(config.subbands)
        if noise is None:
            noise = self._paths.noise_covariance
        else:
            at = at * config.subbands + np.tile(np.arange(config.subbands), len(grant.envs))
            noise = noise.reshape(-1, *noise.shape[2:])
        inputs = channels, precoders, grant.sizes.reshape(-1, 2), shares, at
        add_layers = partial(_add_layers, noise, self.batch.power)
        in_slices(add_layers, *inputs, users, places, signals, covariances)
        return self.combine(signals, covariances)

    @abstractmethod
    def combine(self, signals: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """The SINRs (count, Ns) for g (count, Ns, A) and Z (count, Ns, A, A). They are 0 where g is."""


class InterferenceRejection(Combiner):
    """MMSE-IRC: ``v = Z⁻¹ g``, which gives the best SINR of any combiner, ``gᴴ Z⁻¹ g``."""

    cancels = True

    def combine(self, signals: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        sinrs = np.zeros(signals.shape[:2])
        in_slices(_whitened_powers, signals, covariances, sinrs)
        return sinrs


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


@lean_kernel
def _list_antennas(
    scheduled: np.ndarray, layers: int, rows: np.ndarray, users: np.ndarray, places: np.ndarray
) -> None:
    """Write to ``rows`` (E, F, Ns · A) the antennas of the users of the ``scheduled`` layers (E, F, Ns), each once.

    ``users`` (E · F, Ns) gets each layer's user, and ``places`` where in ``rows`` that user's antennas begin.
    """
    bands, antennas = scheduled.shape[1], rows.shape[2] // scheduled.shape[2]
    rows.fill(NOBODY)
    for index in range(len(users)):
        env, band, place = index // bands, index % bands, -antennas
        for j, layer in enumerate(scheduled[env, band]):
            user = max(layer, 0) // layers
            if layer != NOBODY and (j == 0 or user != users[index, j - 1]):
                place += antennas
                for antenna in range(antennas):
                    rows[env, band, place + antenna] = user * antennas + antenna
            users[index, j], places[index, j] = user, place


@kernel
def _add_layers(
    noise: np.ndarray,
    power: float,
    channels: np.ndarray,
    precoders: np.ndarray,
    sizes: np.ndarray,
    shares: np.ndarray,
    envs: np.ndarray,
    users: np.ndarray,
    places: np.ndarray,
    signals: np.ndarray,
    covariances: np.ndarray,
) -> None:
    """Write each layer's g to ``signals``, and to ``covariances`` its user's ``noise`` plus the other layers."""
    (_, most_rows, most_beams), (_, most_layers, antennas) = channels.shape, signals.shape
    precoder, received = (
        planar_like(channels.real, most_beams, most_layers),
        planar_like(channels.real, most_rows, most_layers),
    )
    scales, rows = np.empty(most_layers), np.zeros(len(received), np.int64)
    for row in range(most_rows):
        rows[row] = row
    for index in range(len(channels)):
        layers, beams = sizes[index, 0], sizes[index, 1]
        signals[index].fill(0.0)
        for i in range(most_layers):
            own = noise[envs[index], users[index, i]]
            for a in range(antennas):
                for b in range(antennas):
                    covariances[index, i, a, b] = own[a, b]
        if not layers:
            continue
        column_scales(precoders[index], shares[index], layers, beams, power, scales)
        precoder.fill(0.0)  # The inner products below take in the padding.
        for k in range(beams):
            for j in range(layers):
                put(precoder, k, j, precoders[index, k, j] * scales[j])
        count, upcoming = places[index, layers - 1] + antennas, channels[min(index + 1, len(channels) - 1)]
        responses(channels[index], precoder, rows, count, received, upcoming, rows)  # H W
        for i in range(layers):
            first, signal, covariance = places[index, i], signals[index, i], covariances[index, i]
            for a in range(antennas):  # A layer is left out, and not subtracted, since it may dwarf the rest.
                signal[a] = get(received, first + a, i)
                put(received, first + a, i, 0.0)
            for a in range(antennas):
                for b in range(a + 1):
                    entry = covariance[a, b] + inner_product(received, first + b, received, first + a, layers)
                    covariance[b, a], covariance[a, b] = entry.conjugate(), entry
            for a in range(antennas):
                put(received, first + a, i, signal[a])


@lean_kernel
def column_scales(
    precoder: np.ndarray, shares: np.ndarray, layers: int, beams: int, power: float, out: np.ndarray
) -> None:
    """The factors that give each column of W its share of the power, or with no ``shares`` all of W the power."""
    overall = 0.0
    for j in range(layers):
        out[j] = 0.0
        for k in range(beams):
            out[j] += squared(precoder[k, j])
        overall += out[j]
    for j in range(layers):
        used, share = (out[j], shares[j]) if len(shares) else (overall, 1.0)
        out[j] = (power * share / used) ** 0.5 if used > 1e-280 else 0.0


@kernel
def _whitened_powers(signals: np.ndarray, covariances: np.ndarray, sinrs: np.ndarray) -> None:
    """``gᴴ Z⁻¹ g``, by Gaussian elimination. It overwrites both inputs."""
    antennas = signals.shape[2]
    for index in range(len(signals)):
        for layer in range(signals.shape[1]):
            signal, covariance, largest = signals[index, layer], covariances[index, layer], 0.0
            for p in range(antennas):
                largest = max(largest, covariance[p, p].real)
            for p in range(antennas):
                # Under interference that is 150 dB above the noise, rounding could make a pivot 0 or negative.
                reciprocal = 1.0 / max(covariance[p, p].real, 1e-15 * largest)
                sinrs[index, layer] += squared(signal[p]) * reciprocal
                for a in range(p + 1, antennas):
                    factor = covariance[a, p] * reciprocal
                    signal[a] -= factor * signal[p]
                    for b in range(p + 1, a + 1):
                        covariance[a, b] -= factor * covariance[b, p].conjugate()
