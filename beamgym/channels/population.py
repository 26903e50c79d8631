"""Which users of a channel set are in coverage, how they are scaled, and how a reset draws them."""

from typing import Any

import numpy as np

from beamgym.channels.sets import ChannelSet
from beamgym.errors import InputError


class Population:
    """The users of ``channels``, whose mean power gains per antenna are ``gains`` (users,).

    The median is over the users who have a channel at all, and is taken before the coverage cut.
    """

    def __init__(self, channels: ChannelSet, gains: np.ndarray, coverage_db: float | None) -> None:
        if not (gains > 0).any():
            raise InputError(f"No user in {channels.source} has a channel: every gain is zero or missing.")
        self.channels, self.gains = channels, gains
        self.median_gain = float(np.median(gains[gains > 0]))
        floor = 0.0 if coverage_db is None else self.median_gain * 10 ** (-coverage_db / 10)
        self.covered = np.flatnonzero((gains > 0) & (gains >= floor))

    @property
    def reference_gain(self) -> float:
        """The median user's absolute gain per antenna."""
        return self.median_gain / 10 ** ((self.channels.file_power_dbm or 0.0) / 10)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The indices of ``count`` different users in coverage, all equally likely."""
        return self.covered[rng.choice(len(self.covered), count, replace=False)]

    def amplitudes(self, users: np.ndarray, pathloss: bool) -> np.ndarray:
        """The factors on these users' channels that give ``tr R = M`` to the median user, or to each."""
        return (np.full(len(users), self.median_gain) if pathloss else self.gains[users]) ** -0.5

    def __deepcopy__(self, memo: dict[int, Any]) -> "Population":
        return self
