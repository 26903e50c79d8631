"""What the simulator needs from a channel model."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np


@dataclass
class Drop:
    """The users of one episode, in the antenna domain.

    ``factors`` (users, M, rank) gives user n the covariance ``F_n F_nᴴ`` and the channel ``F_n β``, with β
    drawn from CN(0, I) in each block. ``positions`` (users, 2) is in metres from an array that faces +x, if
    known.
    """

    factors: np.ndarray
    positions: np.ndarray | None = None

    def moved(self, seconds: float) -> "Drop":
        """The same users this long after the reset. It is called at each block if ``speed_mps`` is set."""
        return self

    def replayed(self, block: int) -> np.ndarray | None:
        """The recorded channels (receivers, M) of this block, or None in every block to draw the fading."""
        return None


@runtime_checkable
class ChannelModel(Protocol):
    """A source of drops. ``channels=`` takes any object of this form."""

    @property
    def rank(self) -> int:
        """The most columns that a drop's factors can have."""

    @property
    def reference_gain(self) -> float:
        """The absolute power gain that a factor entry of magnitude 1 stands for, for link budgets."""

    def draw(self, rng: np.random.Generator) -> Drop:
        """A new drop, using no randomness but ``rng``."""
