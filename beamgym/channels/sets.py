"""What ``load_channels`` returns: the channels of a population of users, as the source gave them."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

POWER_LIMIT_DB = 1000.0  # Sums of such powers, and their ratios, stay finite.


def _digest(title: str, arrays: Iterable[np.ndarray | None]) -> str:
    digest = hashlib.sha256(title.encode())
    for array in arrays:
        if array is not None:
            digest.update(f"{array.dtype.str}{array.shape}".encode())
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChannelSet(ABC):
    """What ``load_channels`` returns.

    It never changes, so envs share one. Two sets are equal if their ``fingerprint`` is.
    """

    kind: ClassVar[str]

    source: str
    """The name of the file, without its folder."""
    notes: tuple[str, ...] = ()
    """How the source was read, a line for each decision."""
    cautions: tuple[str, ...] = ()
    """What ``load_channels`` warns of."""
    file_power_dbm: float | None = 0.0
    """The transmit power in dBm that the values include: 0 for gains, and None if there is one but it is unknown."""
    drops: np.ndarray | None = None
    """Each user's drop (users,), counted from 0, if users belong together. A reset draws from one drop."""
    carrier_ghz: float | None = None
    """The carrier frequency, if the source states it. It is in no fingerprint, since an env's config records it."""

    @property
    @abstractmethod
    def users(self) -> int:
        """The users in the source, those without a channel included."""

    @abstractmethod
    def _content(self) -> tuple[np.ndarray | None, ...]:
        """The arrays of this kind of set on which every env depends."""

    def _timing(self) -> dict[str, np.ndarray | None]:
        return {}

    def user_name(self, index: int) -> str:
        """What the source calls the user ``index``."""
        if self.drops is None:
            return str(index)
        return f"{(self.drops[:index] == self.drops[index]).sum()} of drop {self.drops[index]}"

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the values that were read. The file's name and layout do not enter it."""
        return _digest(f"{self.kind} {self.file_power_dbm}", (*self._content(), self.drops))

    @cached_property
    def timing_fingerprint(self) -> str | None:
        """A digest of any delays, line-of-sight flags, angles of arrival and ``Taps``, or else None.

        They stay out of ``fingerprint``, which stored results hold, because only some envs depend on them.
        """
        known = {name: array for name, array in self._timing().items() if array is not None}
        return _digest(" ".join(known), known.values()) if known else None

    def __post_init__(self) -> None:
        for array in (*self._content(), self.drops, *self._timing().values()):
            if array is not None:
                array.flags.writeable = False

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.source!r}, users={self.users}, fingerprint={self.fingerprint!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ChannelSet) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ChannelSet":
        return self


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PathTable(ChannelSet):
    """The paths of every user, end to end: user n has those from ``starts[n]`` to ``starts[n + 1]``."""

    kind = "path table"

    starts: np.ndarray  # (users + 1,)
    power_db: np.ndarray  # (paths,), strongest first within a user
    azimuth: np.ndarray  # (paths,) radians from +x
    elevation: np.ndarray  # (paths,) radians from the horizon
    positions: np.ndarray | None = None  # (users, 2) in metres from the array
    names: tuple[str, ...] = ()
    delay: np.ndarray | None = None  # (paths,) seconds
    los: np.ndarray | None = None  # (paths,) bool: the path is a line of sight
    arrival: np.ndarray | None = None  # (paths,) azimuth of arrival, radians from +x
    arrival_elevation: np.ndarray | None = None  # (paths,) radians from the horizon; in no fingerprint
    positions_in_fingerprint: bool = True
    """False for a layout whose stored results hold a fingerprint without them. The other digest has them."""
    test_users: int = 0  # so many of the last users are drawn under test seeds, and the others under the rest

    @classmethod
    def from_rows(
        cls,
        users: int,
        owner: np.ndarray,
        power_db: np.ndarray,
        azimuth: np.ndarray,
        elevation: np.ndarray,
        *,
        delay: np.ndarray | None = None,
        los: np.ndarray | None = None,
        arrival: np.ndarray | None = None,
        arrival_elevation: np.ndarray | None = None,
        **fields: Any,
    ) -> "PathTable":
        """Build a table from paths in any order. ``owner`` is each path's user, from 0 to ``users`` − 1."""
        order = np.lexsort((elevation, azimuth, -power_db, owner))
        starts = np.concatenate([[0], np.bincount(owner, minlength=users).cumsum()]).astype(np.int64)
        return cls(
            starts=starts,
            power_db=power_db[order],
            azimuth=azimuth[order],
            elevation=elevation[order],
            delay=None if delay is None else delay[order],
            los=None if los is None else los[order],
            arrival=None if arrival is None else arrival[order],
            arrival_elevation=None if arrival_elevation is None else arrival_elevation[order],
            **fields,
        )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.arrival_elevation is not None:
            self.arrival_elevation.flags.writeable = False

    @property
    def users(self) -> int:
        return len(self.starts) - 1

    @property
    def path_counts(self) -> np.ndarray:
        """How many paths each user has."""
        return np.diff(self.starts)

    @property
    def owners(self) -> np.ndarray:
        """The user of each path."""
        return np.repeat(np.arange(self.users), self.path_counts)

    def user_name(self, index: int) -> str:
        return self.names[index] if self.names else super().user_name(index)

    def _content(self) -> tuple[np.ndarray | None, ...]:
        positions = self.positions if self.positions_in_fingerprint else None
        return self.starts, self.power_db, self.azimuth, self.elevation, positions

    def _timing(self) -> dict[str, np.ndarray | None]:
        positions = None if self.positions_in_fingerprint else self.positions
        return {"delay": self.delay, "los": self.los, "arrival": self.arrival, "positions": positions}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Taps:
    """The paths whose sums are a set's snapshots, in the order of a ``PathTable``: by user, strongest first."""

    source: str
    starts: np.ndarray  # (users + 1,)
    values: np.ndarray  # (path, time, subcarrier or other sample, receive antenna, antenna)
    delay: np.ndarray | None  # (paths,) seconds
    los: np.ndarray | None  # (paths,) bool: the path is a line of sight

    @property
    def owners(self) -> np.ndarray:
        """The user of each path."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Snapshots(ChannelSet):
    """Samples of each user's channel h_n, in the antenna domain."""

    kind = "snapshots"

    values: np.ndarray  # (user, time, subcarrier or other sample, receive antenna, antenna)
    array_shape: tuple[int, int] | None = None  # if the source has an axis for rows and one for columns
    taps: Taps | None = None  # if the source has a path axis, and delays or line-of-sight flags for it

    @property
    def users(self) -> int:
        return len(self.values)

    def _timing(self) -> dict[str, np.ndarray | None]:
        names = ("starts", "values", "delay", "los") if self.taps else ()
        return {name: getattr(self.taps, name) for name in names}

    def _content(self) -> tuple[np.ndarray | None, ...]:
        return (self.values,)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Covariances(ChannelSet):
    """Each user's covariance ``E[h_n h_nᴴ]``, in the antenna domain."""

    kind = "covariances"

    values: np.ndarray  # (user, antenna, antenna)

    @property
    def users(self) -> int:
        return len(self.values)

    def _content(self) -> tuple[np.ndarray | None, ...]:
        return (self.values,)
