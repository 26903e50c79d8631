"""What the simulator needs from a channel model."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from beamgym.radio.doppler import Motion


@dataclass
class Drop:
    """The users of one episode, in the antenna domain.

    ``factors`` (users, M, rank) gives user n the covariance ``F_n F_nᴴ`` and the channel ``F_n β``, with β
    from the fading stage. ``positions`` (users, 2) is in metres from an array that faces +x, if known. Where
    each column of a factor is one path, ``delays`` (users, rank) in seconds allow ``subbands``, and the booleans
    ``los`` (users, rank) mark the lines of sight for ``los="steady"``. ``arrivals`` (users, rank), the
    azimuths in radians from which the paths reach their users, set their Doppler shifts.

    Users who combine their antennas need a factor for each antenna, and a user's antennas then share β. Either
    ``factors`` is (users × user_antennas, M, rank), with a user's antennas side by side, or the env makes those
    for a half-wavelength linear array at the user. For that, ``user_cosines`` (users, rank) is the cosine between
    each path and the array's axis, and without it the ``arrivals`` meet an array along y. ``noise_covariance``
    (users, user_antennas, user_antennas) is that of the noise and the other cells' interference, with a mean
    diagonal of 1. Without it the noise is white. ``motion`` gives each user's speed and each path's Doppler
    spectrum, in place of ``arrivals``.
    """

    factors: np.ndarray
    positions: np.ndarray | None = None
    delays: np.ndarray | None = None
    los: np.ndarray | None = None
    arrivals: np.ndarray | None = None
    user_cosines: np.ndarray | None = None
    noise_covariance: np.ndarray | None = None
    motion: Motion | None = None

    def factors_of(self, users: slice) -> np.ndarray:
        """The rows (count, M, rank) of ``factors`` for a slice of ``users``.

        A drop that can make them on demand spares a large system their memory.
        """
        return self.factors[users]

    def moved(self, seconds: float) -> "Drop":
        """The same users, ``seconds`` after the reset. It is called at each block if the users move."""
        return self

    def replayed(self, block: int) -> np.ndarray | None:
        """The recorded channels (N, M) of a ``block``, counted from 0, or None to draw the fading."""
        return None


@runtime_checkable
class ChannelModel(Protocol):
    """A source of drops. ``channels=`` takes any object of this form.

    One whose drops have a factor for each user antenna even under ``receiver="separate"`` sets ``by_antenna = True``.
    One with several base stations sets ``cells`` to their number, and draws a ``beamgym.NetworkDrop``.
    """

    @property
    def rank(self) -> int:
        """The most columns that a drop's factors can have."""

    @property
    def reference_gain(self) -> float:
        """The absolute power gain that a factor entry of magnitude 1 stands for, for link budgets."""

    def draw(self, rng: np.random.Generator) -> Drop:
        """A new drop, using no randomness but ``rng``."""
