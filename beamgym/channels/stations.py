"""The paths from several base stations to one set of users, from which a network is made."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from beamgym.channels.options import StationChoice, chosen_stations, listed
from beamgym.channels.sets import ChannelSet, PathTable
from beamgym.errors import InputError

POSITION_TOLERANCE_M = 0.01

_BY_PATH = ("power_db", "azimuth", "elevation", "delay", "los", "arrival", "arrival_elevation")
_SHARED = ("source", "notes", "cautions", "file_power_dbm", "drops", "carrier_ghz", "names", "test_users")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NetworkTable(ChannelSet):
    """A path table with several base stations. ``chosen(name)`` gives the table of one of them."""

    kind = "path table of a network"

    stations: tuple[str, ...]
    """The name of each base station, in the order of the cells."""
    links: PathTable
    """All the paths. What it calls user ``s · users + n`` is the link from station s to user n."""
    aliases: tuple[str, ...] = ()
    """A second name for each station, such as that of its files, or nothing."""
    positions: np.ndarray | None = None
    """Each user's x and y (users, 2) in metres, if they are known."""
    station_positions: np.ndarray | None = None
    """Each station's x and y (stations, 2) in metres on the same map, if they are known."""
    names: tuple[str, ...] = ()
    """What the source calls each user, if it names them."""
    test_users: int = 0
    """So many of the last users are drawn under test seeds, and the others under all other seeds."""

    @property
    def users(self) -> int:
        return self.links.users // len(self.stations)

    @property
    def choices(self) -> dict[str, str]:
        """Each station's name, with its alias."""
        return dict(zip(self.stations, self.aliases or self.stations, strict=True))

    def user_name(self, index: int) -> str:
        """What the source calls the user ``index``."""
        return self.names[index] if self.names else super().user_name(index)

    def chosen(self, base_station: StationChoice) -> "NetworkTable | PathTable":
        """The table of one ``base_station``, or the network of a tuple of them, in that order."""
        stations = chosen_stations(self.source, self.choices, base_station, several=True)
        kept, links = [self.stations.index(name) for name in stations], self.links
        bounds, counts = links.starts[:: self.users], links.path_counts.reshape(-1, self.users)
        rows = np.concatenate([np.arange(bounds[station], bounds[station + 1]) for station in kept])
        by_path = {name: each[rows] for name in _BY_PATH if (each := getattr(links, name)) is not None}
        starts = np.concatenate([[0], counts[kept].cumsum()]).astype(np.int64)
        places = None if self.station_positions is None else self.station_positions[kept]
        shared = _shared(self)
        shared["notes"] = (*self.notes, f"base station {listed(stations)} chosen")
        if len(kept) == 1:
            relative = None if self.positions is None or places is None else self.positions - places
            return PathTable(starts=starts, **by_path, positions=relative, **shared)
        return replace(
            self,
            stations=tuple(stations),
            aliases=self.aliases and tuple(self.aliases[station] for station in kept),
            links=PathTable(starts=starts, **by_path, source=self.source),
            station_positions=places,
            **shared,
        )

    def _content(self) -> tuple[np.ndarray | None, ...]:
        paths = [getattr(self.links, name) for name in ("starts", *_BY_PATH)]
        arrays = [*paths, self.positions, self.station_positions]
        return np.array([len(self.stations), self.test_users, *(each is None for each in arrays)]), *arrays


def network_from_rows(
    stations: Iterable[str], users: int, link: np.ndarray, *departures: np.ndarray, **fields: Any
) -> NetworkTable:
    """As ``PathTable.from_rows``, with each path's ``link`` in place of its owner."""
    stations = tuple(stations)
    by_path = {name: fields.pop(name) for name in _BY_PATH if name in fields}
    links = PathTable.from_rows(len(stations) * users, link, *departures, **by_path, source=fields["source"])
    if (links.path_counts.reshape(len(stations), users) > 0).sum(axis=0).max() < 2:
        caution = (
            f"No user of {links.source} has paths from two base stations, so the cells will not interfere. "
            "Give each user its paths from every station that reaches it, under the same name."
        )
        fields["cautions"] = (*fields.get("cautions", ()), caution)
    return NetworkTable(stations=stations, links=links, **fields)


def network_of_one(table: PathTable) -> NetworkTable:
    """The network of a single station, which stands at the origin. It can be split into sectors."""
    origin = None if table.positions is None else np.zeros((1, 2))
    return NetworkTable(
        stations=("0",),
        links=table,
        positions=table.positions,
        station_positions=origin,
        **_shared(table),
    )


def _shared(table: PathTable | NetworkTable) -> dict[str, Any]:
    return {name: getattr(table, name) for name in _SHARED}


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sorted so that BS2 comes before BS10. The order of a file's rows then has no bearing on that of the cells."""

    def key(name: str) -> tuple[list[Any], str]:
        parts = re.split(r"([0-9]{1,30})", name.casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], name

    return sorted(names, key=key)


def array_positions(source: object, given: Any, stations: Sequence[str]) -> np.ndarray:
    """The option ``array_position`` as (stations, 2), if it has a position for each of these ``stations``."""
    points = np.reshape(given, (-1, 2)).astype(np.float64)
    if len(points) != len(stations):
        wanted = (
            f"the {len(stations)} base stations {listed(stations)}. Give an (x, y) for each, in that order"
            if len(stations) > 1
            else "one base station. Give its (x, y) alone"
        )
        raise InputError(f"array_position has {len(points)} position(s), but {source} is read for {wanted}.")
    return points
