"""The yardstick for ``BeamSched-NR-v0``: its slot in NumPy, vectorised over users, sub-bands and MCS.

It has no checks and no observation, and makes only the scheduled channels between soundings.
"""

from typing import Any

import numpy as np

from beamgym.radio.mcs import mcs_table
from tests.oracles.nr_radio import PlainRadio
from tests.oracles.radio_draws import EnvDraws


class NumpyDraws(EnvDraws):
    """The env's rays, with errors and fates from NumPy's generator."""

    rng = np.random.default_rng(0)

    def normals(self, stage: str, number: int, shape: tuple[int, ...]) -> np.ndarray:
        return self.rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] / np.sqrt(2)

    def uniforms(self, stage: str, slot: int) -> np.ndarray:
        return self.rng.random(self.config.users)


def eesm(sinrs: np.ndarray, granted: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Over the first axis, the sub-bands, where ``granted``."""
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
        self.radio = PlainRadio(config, simulator.drops[0], draws)
        self.estimate = self.newest = self.radio.estimate(0)
        self.smoothed, (self.offset_db, self.anchor_db) = np.ones(config.users), np.zeros((2, config.users))
        shape = (config.users, config.ack_delay)  # HARQ processes
        self.tries, self.mcs, self.first_at, self.heard_at = np.zeros((4, *shape), int)
        self.share, self.information, self.draw = np.zeros((3, *shape))
        self.decoded = np.zeros(shape, bool)

    def step(self, action: np.ndarray) -> np.ndarray:
        """What each user is served."""
        config = self.config
        scores, beam_scores = action[: -config.num_antennas], action[-config.num_antennas :]
        scores, bands = scores.reshape(config.subbands, -1), np.arange(config.subbands)[:, None]
        users = np.argsort(-scores, axis=1, kind="stable")[:, : config.streams]
        beams = np.argsort(-beam_scores, kind="stable")[: config.beams]
        used, beams = scores[bands, users] > 0, beams[beam_scores[beams] > 0]
        turned = (self.radio.gains(self.slot) * self.radio.turns).transpose(1, 2, 0)
        channel = (self.radio.factors[:, beams] @ turned)[users, :, bands]
        estimate = self.estimate[bands[..., None], users[..., None], beams]
        sinrs, granted = np.zeros((2, *scores.shape)), np.zeros(scores.shape, bool)
        correlation, error = self.radio.errors(self.slot)
        matrices = np.array([channel, estimate]).conj() * used[..., None]
        sinrs[:, bands, users] = self._sinrs(
            matrices, used, correlation[users], error[users[..., None], beams]
        )
        granted[bands, users] = used
        served = self._send(*sinrs, granted)
        self.slot += 1
        self._hear()
        self._sound()
        self.smoothed = config.pf_beta * self.smoothed + (1 - config.pf_beta) * served
        self.weights = 1 / self.smoothed
        return served

    def _sinrs(
        self, matrices: np.ndarray, used: np.ndarray, correlation: np.ndarray, error: np.ndarray
    ) -> np.ndarray:
        """For the true and the estimated H (2, F, Ns, K), under RZF on the second."""
        adjoint = matrices[1].conj().swapaxes(1, 2)
        alpha = np.maximum(used.sum(axis=1), 1)[:, None, None] / self.power
        precoder = adjoint @ np.linalg.inv(matrices[1] @ adjoint + alpha * np.eye(used.shape[1]))
        spent = (np.abs(precoder) ** 2).sum(axis=(1, 2), keepdims=True)
        received = np.abs(matrices @ precoder) ** 2
        received[1] = correlation[..., None] * received[1] + error @ np.abs(precoder) ** 2
        received *= self.power / np.maximum(spent, 1e-200)
        signal = np.diagonal(received, axis1=2, axis2=3)
        return signal / (1 + received.sum(axis=3) - signal)

    def _send(self, true: np.ndarray, predicted: np.ndarray, granted: np.ndarray) -> np.ndarray:
        table, symbols, users = mcs_table(), self.config.slot_bits, np.flatnonzero(granted.any(axis=0))
        true, predicted, granted = true[:, users], predicted[:, users], granted[:, users]
        waiting, share = (self.tries[users] > 0) & (self.heard_at[users] <= self.slot), granted.mean(axis=0)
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
        self.heard_at[block] = self.slot + self.config.ack_delay
        return np.bincount(users, table.efficiency[mcs] * size * decoded, self.config.users)

    def _hear(self) -> None:
        heard = (self.tries > 0) & (self.heard_at == self.slot)
        first = heard & (self.tries == 1)
        change, mcs = (
            (np.where(self.decoded, -1 / 9, 1.0) * first).sum(axis=1),
            (self.mcs * first).sum(axis=1),
        )
        low = np.where(mcs == 27, np.minimum(self.anchor_db, self.offset_db).clip(max=0), -20)
        high = np.where(
            first.any(axis=1) & (mcs == 0), np.maximum(self.anchor_db, self.offset_db).clip(0), 20
        )
        self.offset_db = np.clip(self.offset_db + change, low, high)
        self.anchor_db = np.where((mcs > 0) & (mcs < 27), self.offset_db, self.anchor_db)
        self.tries[heard & (self.decoded | (self.tries == 4))] = 0

    def _sound(self) -> None:
        config, radio = self.config, self.radio
        if self.slot % config.csi_period == 0:
            channel = (radio.factors @ (radio.gains(self.slot) * radio.turns).transpose(1, 2, 0)).transpose(
                2, 0, 1
            )
            deviation = np.sqrt(10 ** (config.csi_error_db / 10) * radio.mean_gain / config.num_antennas)
            error = self.draws.normals("sounding", self.slot // config.csi_period, channel.shape)
            self.newest = channel + deviation[:, None] * error
        if self.slot % config.csi_period == config.csi_delay:
            self.estimate = self.newest
            if self.slot > config.csi_period:
                radio.ageing.take(self.slot - config.csi_delay, self.estimate)
