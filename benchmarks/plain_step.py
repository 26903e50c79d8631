"""The yardstick for the env: one step as anyone would write it in NumPy, with no checks and no observation."""

import numpy as np


def plain_rates(matrices: np.ndarray, power: float) -> np.ndarray:
    """RZF rates for one H (Ns, K), or for a stack of them."""
    streams, adjoint = matrices.shape[-2], matrices.conj().swapaxes(-1, -2)
    precoder = adjoint @ np.linalg.inv(matrices @ adjoint + streams / power * np.eye(streams))
    precoder *= np.sqrt(power / (np.abs(precoder) ** 2).sum(axis=(-2, -1), keepdims=True))
    received = np.abs(matrices @ precoder) ** 2
    signal = np.diagonal(received, axis1=-2, axis2=-1)
    return np.log2(1 + signal / (1 + received.sum(axis=-1) - signal))


class PlainDownlink:
    """Draw the fading, take the top users and beams, precode with ``inv``, update the queues."""

    def __init__(self, factors: np.ndarray, streams: int, power: float) -> None:
        self.factors, self.streams, self.power = factors, streams, power
        self.units = np.log2(1 + power / streams * (np.abs(factors) ** 2).sum(axis=(1, 2)))
        self.queues = np.full(len(factors), 4.0)
        self.rng = np.random.default_rng(0)

    def step(self, action: np.ndarray) -> np.ndarray:
        count, _, rank = self.factors.shape
        gains = self.rng.standard_normal((count, rank, 2)).view(np.complex128) / np.sqrt(2)
        channel = (self.factors @ gains)[..., 0]
        users = np.argsort(-action[:count], kind="stable")[: self.streams]
        beams = np.argsort(-action[count:], kind="stable")[: self.streams]
        rates = np.zeros(count)
        rates[users] = plain_rates(channel[users][:, beams].conj(), self.power)
        self.queues = np.maximum(self.queues - rates / self.units, 0) + np.minimum(10 / self.queues, 4)
        return rates
