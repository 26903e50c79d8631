"""What every stage of a step has: settings, state, a random stream and entries in the observation.

Shapes: B downlinks in the batch and E of them in a step; U users with N rows (antennas or layers) in all;
M beams; F sub-bands.
"""

from collections.abc import Set
from typing import Any, ClassVar, NamedTuple

import numpy as np

from beamgym.config import System, settings_of

KNOWLEDGE = ("statistical", "feedback", "reported", "instantaneous")
LOG_LIMIT = 64.0  # bounds the rates and logarithms in an observation
AMPLITUDE_LIMIT = 1e6  # bounds its channel entries


class Batch(NamedTuple):
    """What the stages of one simulator share."""

    config: System
    size: int
    rank: int
    """The number of columns of a user's factor, which is usually its number of paths."""
    power: float
    """P, at unit noise."""
    steps: np.ndarray
    """Each downlink's slots since its reset, (B,)."""


class Start(NamedTuple):
    """What a stage is told when one downlink is reset."""

    key: np.uint64
    """The key of this stage's own random stream, for ``compute.draws`` or ``numpy.random.default_rng``."""
    mean_gain: np.ndarray
    """Each user's ``tr R_n``, (U,)."""
    arrivals: Any
    """The azimuth (N, rank) in radians from which each path reaches its user, or a ``radio.doppler.Motion``.

    It is None if the source gives neither.
    """
    speeds: np.ndarray | None = None
    """Each user's speed (U,) in m/s, where it is settled already."""


class Entry(NamedTuple):
    """A float32 box in the observation, and the level that a policy needs to see it."""

    shape: tuple[int, ...]
    low: float
    high: float
    knows: str = "statistical"


class Stage:
    """One part of a step, for a whole batch. A keyword that it declares with ``setting`` is its attribute.

    Its methods take ``envs`` (E,), the indices of the downlinks that play, and arrays with a row for each.
    """

    keyword: ClassVar[str]
    """The keyword of ``gym.make`` that chooses among stages of this kind."""
    changing: ClassVar[tuple[str, ...]] = ()
    """The arrays that a step changes. They are put back if a user's own stage fails later in that step."""
    uses: ClassVar[tuple[str, ...]] = ()
    """Keywords declared elsewhere that have an effect through this stage."""
    own: ClassVar[bool] = False
    """Whether it runs a user's code."""
    not_inherited: ClassVar[tuple[str, ...]] = ()
    """Flags such as ``is_rzf``, which let a fast path stand in for one exact class. A subclass gets False for them."""

    def __init_subclass__(cls) -> None:
        for name in cls.not_inherited:
            if name not in vars(cls):
                setattr(cls, name, False)

    def __init__(self, batch: Batch) -> None:
        self.batch, self.config, self.steps = batch, batch.config, batch.steps
        self.keys = np.zeros(batch.size, np.uint64)
        for name in settings_of(type(self)):
            setattr(self, name, getattr(batch.config, name))

    @classmethod
    def check(cls, config: System) -> None:
        """Raise ``InputError`` if this stage cannot work with the other keywords."""

    @classmethod
    def entries(cls, config: System) -> dict[str, Entry]:
        """What this stage adds to the observation."""
        return {}

    def reset(self, env: int, start: Start) -> None:
        """Begin an episode in one downlink."""
        self.keys[env] = start.key

    def observe(self, wanted: Set[str]) -> dict[str, np.ndarray]:
        """The ``entries`` of every downlink, in new float32 arrays with a leading axis (B,).

        It is called only if one of them is ``wanted``, and may leave out those that are not.
        """
        return {}

    def metrics(self, envs: np.ndarray) -> dict[str, Any]:
        """What this stage has measured so far, by the metrics' names, over all users of the downlinks ``envs``."""
        return {}

    def per_user(self, value: Any = 0.0) -> np.ndarray:
        """A new array (B, U) of one value."""
        return np.full((self.batch.size, self.config.users), value)

    def by_user(self, rows: np.ndarray) -> np.ndarray:
        """Sum values (..., N) over each user's rows, to (..., U)."""
        width = self.config.rows_per_user
        return rows if width == 1 else rows.reshape(*rows.shape[:-1], -1, width).sum(axis=-1)

    def by_receiver(self, values: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        """Repeat values (..., U) for each of a user's rows, to a new array (..., N)."""
        width = self.config.rows_per_user
        return (values if width == 1 else values.repeat(width, axis=-1)).astype(dtype)


def as_pairs(values: np.ndarray) -> np.ndarray:
    """Complex values as float32 (..., 2)."""
    pairs = values.view(np.float64).reshape(*values.shape, 2)
    return pairs.clip(-AMPLITUDE_LIMIT, AMPLITUDE_LIMIT).astype(np.float32)
