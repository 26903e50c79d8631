"""Which users of a channel set are in coverage, how they are scaled, and how a reset draws them."""

import warnings
from typing import Any

import numpy as np

from beamgym.channels.sets import ChannelSet
from beamgym.errors import InputError


class Population:
    """The users of ``channels``, whose mean power gains per antenna are ``gains`` (users,).

    The median is over the users of every drop who have a channel at all, and is taken before the coverage cut.
    """

    def __init__(self, channels: ChannelSet, gains: np.ndarray, coverage_db: float | None) -> None:
        if not (gains > 0).any():
            raise InputError(f"No user in {channels.source} has a channel: every gain is zero or missing.")
        self.channels, self.gains, self.coverage_db = channels, gains, coverage_db
        self.median_gain = float(np.median(gains[gains > 0]))
        floor = 0.0 if coverage_db is None else self.median_gain * 10 ** (-coverage_db / 10)
        self.covered = np.flatnonzero((gains > 0) & (gains >= floor))
        self.drops = [self.covered]
        """The users in coverage of each drop that has any. A set without drops is one pool."""
        if channels.drops is not None:
            ordered = self.covered[np.argsort(channels.drops[self.covered], kind="stable")]
            self.drops = np.split(ordered, np.flatnonzero(np.diff(channels.drops[ordered])) + 1)
        self.drop_sizes = np.array([len(users) for users in self.drops])

    @property
    def reference_gain(self) -> float:
        """The median user's absolute gain per antenna."""
        return self.median_gain / 10 ** ((self.channels.file_power_dbm or 0.0) / 10)

    @property
    def usual_size(self) -> int:
        """The most users that nine in ten of the drops have in coverage, or all those of one pool."""
        return int(np.sort(self.drop_sizes)[len(self.drops) // 10])

    @property
    def too_weak(self) -> int:
        """How many users have a channel, but are out of coverage."""
        return int((self.gains > 0).sum()) - len(self.covered)

    def check_size(self, users: int) -> None:
        """Refuse more users than any drop has, and warn if some drops have too few."""
        source, most = self.channels.source, int(self.drop_sizes.max())
        weak = self.too_weak
        hint = f", or raise coverage_db={self.coverage_db:g} to let in the {weak} weaker ones" if weak else ""
        if users > most:
            has = f"{most} users in coverage, of {self.channels.users}"
            has = has if self.channels.drops is None else f"at most {most} users in coverage in a drop"
            raise InputError(f"users={users}, but {source} has {has}. Lower users to {most} or less{hint}.")
        if small := int((self.drop_sizes < users).sum()):
            warnings.warn(
                f"{small:,} of the {len(self.drops):,} drops of {source} have fewer than users={users} in "
                f"coverage, and are never drawn. To use them all, lower users to {self.drop_sizes.min()}{hint}.",
                stacklevel=2,
            )

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The indices of ``count`` different users in coverage, all equally likely.

        If the set has drops, they come from one, drawn from among those that have enough.
        """
        users = self.covered
        if self.channels.drops is not None:
            users = self.drops[rng.choice(np.flatnonzero(self.drop_sizes >= count))]
        return users[rng.choice(len(users), count, replace=False)]

    def amplitudes(self, users: np.ndarray, pathloss: bool) -> np.ndarray:
        """The factors on these users' channels that give ``tr R = M`` to the median user, or to each."""
        return (np.full(len(users), self.median_gain) if pathloss else self.gains[users]) ** -0.5

    def __deepcopy__(self, memo: dict[int, Any]) -> "Population":
        return self
