"""The yardstick for ``BeamSched-NR-v0`` and ``-v1``: their slot in NumPy, vectorised over users, sub-bands and MCS.

It has no checks and no observation, makes only the selected beams' channels between soundings, and skips uplink slots.
"""

from typing import Any

import numpy as np

from beamgym.radio.frame import DOWNLINK_SHARE
from beamgym.radio.mcs import mcs_table
from tests.oracles.nr_link import next_uplink
from tests.oracles.nr_radio import PlainRadio
from tests.oracles.plain_ageing import PlainAgeing
from tests.oracles.radio_draws import EnvDraws
from tests.oracles.receiver import left_by_irc


class NumpyDraws(EnvDraws):
    """The env's rays, with errors and fates from NumPy's generator."""

    rng = np.random.default_rng(0)

    def normals(self, stage: str, number: int, shape: tuple[int, ...]) -> np.ndarray:
        return self.rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] / np.sqrt(2)

    def uniforms(self, stage: str, slot: int) -> np.ndarray:
        return self.rng.random(self.config.users)


class AgeingByFactors(PlainAgeing):
    """The estimator without its products with full covariances."""

    def __init__(self, config: Any, factors: np.ndarray, steady: np.ndarray) -> None:
        super().__init__(config, factors, steady)
        self.factors, self.fades = factors, ~steady

    def along(self, unit: np.ndarray) -> list[np.ndarray]:
        powers = (np.abs(unit.conj() @ self.factors) ** 2).mean(axis=1)
        return [powers.sum(axis=1), (powers * self.fades).sum(axis=1)]


def eesm(sinrs: np.ndarray, granted: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Over the first axis, the sub-bands and layers, where ``granted``."""
    sinrs = np.where(granted, sinrs, np.inf)
    least = sinrs.min(axis=0)
    return least - beta * np.log(np.exp((least - sinrs) / beta).sum(axis=0) / granted.sum(axis=0))


def bler(mcs: np.ndarray, sinr: np.ndarray, symbols: np.ndarray) -> np.ndarray:
    table = mcs_table()
    bits = table.efficiency[mcs] * symbols
    bits = bits + np.where(bits <= 3824, 16, 24)
    longest = np.where(table.code_rate[mcs] <= 0.25, 3840, 8448)
    count = np.ceil((bits - 24 * (bits <= longest)) / (longest - 24))
    width = table.width_db[mcs] * np.sqrt(2000 / np.clip(bits / count + 24 * (count > 1), 100, 2000))
    z = (10 * np.log10(np.maximum(sinr, 1e-30)) - table.midpoint_db[mcs]) / width
    return 1 - (1 + np.exp(np.minimum(-z, 700))) ** -count


class PlainNR:
    """The episode that ``simulator`` has just begun."""

    def __init__(self, simulator: Any, draws: EnvDraws) -> None:
        config = self.config = simulator.config
        self.power, self.draws, self.slot = simulator.power, draws, 0
        radio = self.radio = PlainRadio(config, simulator.drops[0], draws)
        radio.ageing = AgeingByFactors(config, radio.factors, radio.steady.repeat(radio.sharing, axis=0))
        self._adopt(0)
        self.smoothed, (self.offset_db, self.anchor_db) = np.ones(config.users), np.zeros((2, config.users))
        shape = (config.users, config.ack_delay + len(config.frame) - 1)  # HARQ processes
        self.tries, self.mcs, self.first_at, self.heard_at = np.zeros((4, *shape), int)
        self.share, self.information, self.draw = np.zeros((3, *shape))
        self.decoded = np.zeros(shape, bool)

    def step(self, action: np.ndarray) -> np.ndarray:
        """What each user is served."""
        config = self.config
        data_share = DOWNLINK_SHARE[config.frame[self.slot % len(config.frame)]] * (1 - config.overhead)
        served = self._send(*self._sinrs(action), data_share) if data_share else np.zeros(config.users)
        self.slot += 1
        self._hear()
        if self.slot - config.csi_delay == self.next_sounding:
            self._adopt(self.next_sounding)
        self.smoothed = config.pf_beta * self.smoothed + (1 - config.pf_beta) * served
        self.weights = 1 / self.smoothed
        return served

    def _sinrs(self, action: np.ndarray) -> list[np.ndarray]:
        """The true and the predicted SINRs, and the grants, each as (F · layers, users)."""
        config, radio = self.config, self.radio
        scores, beam_scores = action[: -config.num_antennas], action[-config.num_antennas :]
        scores, bands = scores.reshape(config.subbands, -1), np.arange(config.subbands)[:, None]
        rows = np.argsort(-scores, axis=1, kind="stable")[:, : config.streams]
        beams = np.argsort(-beam_scores, kind="stable")[: config.beams]
        used, beams = scores[bands, rows] > 0, beams[beam_scores[beams] > 0]

        known = self.estimate[bands[..., None], rows[..., None], beams].conj() * used[..., None]
        correlation, error = radio.errors(self.slot)
        error, count = error[rows[..., None], beams] * used[..., None], used.sum(axis=1)[:, None]
        precoder = self._precoder(known, error, count)
        expected = correlation[rows, None] * np.abs(known @ precoder) ** 2 + error @ np.abs(precoder) ** 2
        signal = np.diagonal(expected, axis1=1, axis2=2)
        leak = left_by_irc(expected.sum(axis=2) - signal, count - 1, config.user_antennas - 1)

        turned = (radio.gains(self.slot) * radio.turns).transpose(1, 2, 0)
        channels = (radio.factors[:, beams] @ turned).reshape(
            config.users, config.user_antennas, len(beams), len(bands)
        )
        users = radio.owner[rows]
        true = self._received(channels[users, :, :, bands].conj(), precoder, users)
        found = np.zeros((3, *scores.shape))
        found[:, bands, rows] = true, signal / (1 + leak), used
        found = found.reshape(3, len(bands), config.users, -1).swapaxes(2, 3).reshape(3, -1, config.users)
        return [found[0], found[1], found[2] > 0]

    def _precoder(self, known: np.ndarray, error: np.ndarray, count: np.ndarray) -> np.ndarray:
        """W (F, K, Ns) with all of the power, for the estimated H (F, Ns, K) of ``count`` (F, 1) layers."""
        adjoint, alpha = known.conj().swapaxes(1, 2), np.maximum(count, 1)[..., None] / self.power
        if self.config.precoder == "robust-rzf":
            alpha = alpha + error.sum(axis=(1, 2), keepdims=True) / max(known.shape[2], 1)
        precoder = adjoint @ np.linalg.inv(known @ adjoint + alpha * np.eye(known.shape[1]))
        spent = (np.abs(precoder) ** 2).sum(axis=(1, 2), keepdims=True)
        return precoder * np.sqrt(self.power / np.maximum(spent, 1e-200))

    def _received(self, channels: np.ndarray, precoder: np.ndarray, users: np.ndarray) -> np.ndarray:
        """The SINRs (F, Ns) under MMSE-IRC, for the true H (F, Ns, A, K) of each layer's user."""
        bands, streams, antennas, beams = channels.shape
        received = channels.reshape(bands, streams * antennas, beams) @ precoder
        if antennas == 1:
            powers = np.abs(received) ** 2
            signal = np.diagonal(powers, axis1=1, axis2=2)
            return signal / (1 + powers.sum(axis=2) - signal)
        received = received.reshape(bands, streams, antennas, streams)
        signals, others = np.einsum("flal->fla", received), received * (1 - np.eye(streams))[:, None]
        covariances = others @ others.conj().swapaxes(2, 3) + self.radio.noise[users]
        return np.vecdot(signals, np.linalg.solve(covariances, signals[..., None])[..., 0]).real

    def _send(
        self, true: np.ndarray, predicted: np.ndarray, granted: np.ndarray, data_share: float
    ) -> np.ndarray:
        config, table, users = self.config, mcs_table(), np.flatnonzero(granted.any(axis=0))
        true, predicted, granted = true[:, users], predicted[:, users], granted[:, users]
        waiting = (self.tries[users] > 0) & (self.heard_at[users] <= self.slot)
        share, symbols = granted.sum(axis=0) * (data_share / config.subbands), config.slot_bits
        oldest, new = np.where(waiting, self.first_at[users], np.inf).argmin(axis=1), ~waiting.any(axis=1)
        block = users, np.where(new, self.tries[users].argmin(axis=1), oldest)

        fresh, schemes = (users[new], block[1][new]), np.arange(len(table.beta))
        expected = eesm(predicted[:, new, None], granted[:, new, None], table.beta)
        expected /= 10 ** (self.offset_db[users[new], None] / 10)
        self.mcs[fresh] = ((bler(schemes, expected, share[new, None] * symbols) <= 0.1) * schemes).max(axis=1)
        self.share[fresh], self.information[fresh], self.first_at[fresh] = share[new], 0.0, self.slot
        self.draw[fresh] = self.draws.uniforms("link", self.slot)[users[new]]

        mcs, size = self.mcs[block], self.share[block]
        sinr = eesm(true, granted, table.beta[mcs])
        self.information[block] += np.minimum(np.log2(1 + sinr), table.modulation_order[mcs]) * share / size
        sinr = np.where(new, sinr, 2 ** self.information[block] - 1)
        self.decoded[block] = decoded = self.draw[block] >= bler(mcs, sinr, size * symbols)
        self.tries[block] += 1
        self.heard_at[block] = next_uplink(config.frame, self.slot + config.ack_delay - 1) + 1
        return np.bincount(users, table.efficiency[mcs] * size * decoded, config.users)

    def _hear(self) -> None:
        heard = (self.tries > 0) & (self.heard_at == self.slot)
        first = heard & (self.tries == 1)
        while first.any():  # Under TDD a user hears of several blocks, the oldest first.
            now = first & (self.first_at == self.first_at[first].min())
            change, mcs = (
                (np.where(self.decoded, -1 / 9, 1.0) * now).sum(axis=1),
                (self.mcs * now).sum(axis=1),
            )
            low = np.where(mcs == 27, np.minimum(self.anchor_db, self.offset_db).clip(max=0), -20)
            high = np.where(mcs == 0, np.maximum(self.anchor_db, self.offset_db).clip(0), 20)
            self.offset_db = np.clip(self.offset_db + change, low, high)
            self.anchor_db = np.where((mcs > 0) & (mcs < 27), self.offset_db, self.anchor_db)
            first &= ~now
        self.tries[heard & (self.decoded | (self.tries == 4))] = 0

    def _adopt(self, slot: int) -> None:
        """Take the sounding of this earlier slot into use."""
        config = self.config
        self.estimate = measured = self.radio.measure(slot)
        self.radio.ageing.take(slot, measured)
        if config.combines:  # The eigenvectors of G Gᴴ are several times quicker than an SVD of G.
            matrices = measured.reshape(config.subbands, config.users, config.user_antennas, -1)
            vectors = np.linalg.eigh(matrices @ matrices.conj().swapaxes(2, 3))[1][..., ::-1]
            layers = vectors[..., : config.user_layers].conj().swapaxes(2, 3) @ matrices
            self.estimate = layers.reshape(config.subbands, config.receivers, -1)
        self.next_sounding = next_uplink(config.frame, (slot // config.csi_period + 1) * config.csi_period)
