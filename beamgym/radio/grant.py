"""What an action grants in one slot."""

from typing import NamedTuple

import numpy as np

from beamgym.compute.jit import lean_kernel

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
        wide = np.zeros((*self.users.shape[:2], receivers))
        _spread(self.users, np.ascontiguousarray(values, np.float64).reshape(self.users.shape), wide)
        return wide

    def served(self, backlog: np.ndarray, rows_per_user: int) -> np.ndarray:
        """Which users (E, F, U) are sent data on each sub-band: those with a row, a beam and a ``backlog`` (E, U)."""
        served = np.zeros((*self.users.shape[:2], backlog.shape[1]), np.bool_)
        _mark_served(self.users, self.sizes, backlog, rows_per_user, served)
        return served

    def part(self, start: int, stop: int) -> "Grant":
        """The schedules in these rows."""
        return Grant._make(None if each is None else each[start:stop] for each in self)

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


@lean_kernel
def _spread(users: np.ndarray, values: np.ndarray, wide: np.ndarray) -> None:
    for row in range(len(users)):
        for band in range(users.shape[1]):
            for place, receiver in enumerate(users[row, band]):
                if receiver != NOBODY:
                    wide[row, band, receiver] = values[row, band, place]


@lean_kernel
def _mark_served(
    users: np.ndarray, sizes: np.ndarray, backlog: np.ndarray, width: int, served: np.ndarray
) -> None:
    for row in range(len(users)):
        for band in range(users.shape[1]):
            for receiver in users[row, band]:
                if receiver != NOBODY and sizes[row, band, 1]:
                    served[row, band, receiver // width] = backlog[row, receiver // width] > 0
