"""The sizes, SNRs and channels that the families draw under ``--varied``, so that an agent generalises."""

import math
from dataclasses import dataclass

import numpy as np

from beamgym.channels.model import Drop
from beamgym.radio.arrays import steering_vectors

# Antennas, users and streams. Tests of generalisation use sizes and SNRs that are not listed here.
SIZES = ((16, 16, 8), (32, 20, 10), (32, 30, 10), (64, 40, 20), (64, 40, 20), (64, 32, 20), (128, 50, 20))
SMALL = {"antennas": 8, "users": 8, "streams": 4, "coherence_steps": 1}
SNRS_DB = (18, 24, 30, 36, 42)


@dataclass(frozen=True)
class StreetChannel:
    """Users along a few streets, reached over shared reflectors, with widely spread gains."""

    antennas: int
    users: int
    rank: int = 6
    reference_gain: float = 1.0

    def draw(self, rng: np.random.Generator) -> Drop:
        shape = (self.users, self.rank)
        streets = rng.integers(2, 12)
        street = rng.integers(streets, size=self.users)
        azimuth = rng.uniform(-math.pi / 2, math.pi / 2, (streets, self.rank))[street]
        azimuth += rng.normal(size=shape) * rng.uniform(0.01, 0.25, (streets, 1))[street]
        path_db = -rng.uniform(2, 12, (self.users, 1)) * np.arange(self.rank) + rng.normal(0, 3, shape)
        power = 10 ** (path_db / 10)
        user_db = (rng.normal(size=streets)[street] + rng.normal(size=self.users)) * rng.uniform(2, 7)
        gain = self.antennas * 10 ** (user_db.clip(-20, 20) / 10)
        amplitude = np.sqrt(power / power.sum(axis=1, keepdims=True) * gain[:, None])
        vectors = steering_vectors((1, self.antennas), np.sin(azimuth)) * amplitude[..., None]
        return Drop(vectors.transpose(0, 2, 1))
