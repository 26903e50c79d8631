"""A channel model that gives the same users at every reset, for cases that no random drop produces."""

from dataclasses import dataclass

import numpy as np

from beamgym.channels.model import Drop


@dataclass
class FixedChannels:
    factors: np.ndarray  # (users, M, rank), in the antenna domain
    reference_gain: float = 1.0

    @property
    def rank(self):
        return self.factors.shape[2]

    def draw(self, rng):
        return Drop(self.factors)


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)
