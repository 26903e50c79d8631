"""What an action grants in one slot."""

from typing import NamedTuple

import numpy as np

NOBODY = -1


class Grant(NamedTuple):
    """The schedules of the downlinks that play. Indices increase, and ``NOBODY`` fills the unused places."""

    envs: np.ndarray  # (E,) their places in the batch
    users: np.ndarray  # (E, F, Ns) the receivers of each sub-band
    beams: np.ndarray  # (E, K), which the sub-bands share
    sizes: np.ndarray  # (E, F, 2) how many receivers, and how many beams
    powers: np.ndarray | None  # (E, F, Ns) shares of P, if the action chooses them

    def spread(self, values: np.ndarray, receivers: int) -> np.ndarray:
        """Values (E, F, Ns) of the scheduled receivers as (E, F, N), with zeros for the others."""
        wide = np.zeros((self.users.size // self.users.shape[2], receivers + 1))
        wide[np.arange(len(wide))[:, None], self.users.reshape(len(wide), -1)] = values.reshape(len(wide), -1)
        return wide[:, :-1].reshape(*self.users.shape[:2], receivers)

    def served(self, backlog: np.ndarray, rows_per_user: int) -> np.ndarray:
        """Which users (E, F, U) are sent data on each sub-band: those with a row, a beam and a ``backlog`` (E, U)."""
        rows = self.spread(np.ones(self.users.shape), backlog.shape[1] * rows_per_user)
        granted = rows.reshape(*rows.shape[:2], -1, rows_per_user).any(axis=3)
        return granted & (backlog[:, None] > 0) & (self.sizes[..., 1:] > 0)

    def only(self, sending: np.ndarray) -> "Grant":
        """This grant, with nobody scheduled in the downlinks where ``sending`` (E,) is false."""
        by_band = sending[:, None, None]
        return Grant(
            self.envs,
            np.where(by_band, self.users, NOBODY),
            np.where(sending[:, None], self.beams, NOBODY),
            self.sizes * by_band,
            None if self.powers is None else self.powers * by_band,
        )
