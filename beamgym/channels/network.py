"""What the simulator needs from a channel model with several base stations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from beamgym.channels.model import Drop
from beamgym.errors import InputError
from beamgym.radio.doppler import Motion

_BY_USER = ("positions", "delays", "los", "arrivals", "user_cosines", "noise_covariance")


class NetworkDrop:
    """The users of a network in one episode. A channel model that sets ``cells`` draws these in place of drops.

    There are cells × ``users`` users in all, of whom the first ``users`` belong to cell 0, the next to cell 1, and so
    on. A subclass can make its channels on demand, by overriding ``paths`` and ``mean_interference``.

    Args:
        stations: for each cell, a ``Drop`` of all the network's users as that cell's array sees them. All share the
            model's ``reference_gain``, and hold no interference. A user that a cell does not reach has zeros.
        users: how many users each cell serves.
        site_positions: (cells, 2), the x and y of each cell's array in metres, for the map.
        bearings: (cells,), the azimuth in radians that each array faces. Without them, all face +x.
        user_positions: (cells × users, 2), in metres on the same map.
    """

    def __init__(
        self,
        stations: Sequence[Drop],
        users: int,
        site_positions: np.ndarray | None = None,
        bearings: np.ndarray | None = None,
        user_positions: np.ndarray | None = None,
    ) -> None:
        self.stations, self.users = stations, users
        self.site_positions, self.bearings, self.user_positions = site_positions, bearings, user_positions

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.stations)

    def paths(self, cell: int, users: np.ndarray) -> Drop:
        """The drop of the paths from one ``cell`` to some ``users``, which are indices (count,) into the network's."""
        drop = self.stations[cell]

        def part(values: Any) -> Any:
            return None if values is None else self._by_user(cell, np.asarray(values), 1)[users, 0]

        factors = self._by_user(cell, drop.factors)[users]
        details = {name: part(getattr(drop, name)) for name in _BY_USER}
        motion = drop.motion and Motion(*map(part, drop.motion))
        return Drop(factors.reshape(-1, *factors.shape[2:]), **details, motion=motion)

    def mean_interference(self, antennas: int) -> np.ndarray:
        """The covariance (cells × users, cells, A, A) at each user's A ``antennas``, while a cell sends a power of 1.

        It is a mean over the fading and the cell's precoders. Here a cell spreads its power evenly over its antennas,
        and the interference is white.
        """
        gains = [
            (np.abs(self._by_user(cell, drop.factors)) ** 2).sum(axis=3).mean(axis=(1, 2))
            for cell, drop in enumerate(self.stations)
        ]
        return np.transpose(gains)[..., None, None] * np.eye(antennas)

    def _by_user(self, cell: int, values: np.ndarray, rows: int | None = None) -> np.ndarray:
        """An array of one station as (cells × users, rows for each user, ...)."""
        count = self.cells * self.users
        if not values.ndim or len(values) % count or rows not in (None, len(values) // count):
            raise InputError(
                f"The drop of station {cell} has an array of shape {values.shape}, but the network has {self.cells} "
                f"cells of {self.users} users. Give each station the paths to all {count} users, with zeros for "
                "those that it does not reach."
            )
        return values.reshape(count, -1, *values.shape[1:])
