"""Join the files of a ray tracer's folder, each of which has the paths from one base station to one grid of users."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from beamgym.channels.files.source import Source
from beamgym.channels.options import listed
from beamgym.channels.paths import LONGEST_DELAY_S, is_negligible
from beamgym.channels.sets import POWER_LIMIT_DB, PathTable
from beamgym.channels.stations import POSITION_TOLERANCE_M, NetworkTable, network_from_rows
from beamgym.errors import InputError

QUANTITIES = ("power_db", "azimuth_deg", "zenith_deg", "delay_s", "los", "arrival_deg", "arrival_zenith_deg")
"""The rows of a grid's paths, by their names in ``path_table``. Only the first three are required."""

GRID_STRIDE = 2**32  # User n of grid g has the id g · GRID_STRIDE + n.


class Grid(NamedTuple):
    """The users of one file or receiver grid. What is unknown is NaN."""

    ids: np.ndarray  # (users,), the same for a user under every station
    path_counts: np.ndarray  # (users,)
    paths: np.ndarray  # (quantity, path)
    positions: np.ndarray  # (users, 2)
    station_position: np.ndarray  # (2,), or (users, 2) if each user's paths state it
    placed_by_links: bool = False  # The station's position comes from the file of links between stations.


def grid_table(
    source: Source, stations: dict[str, str], grids: Iterable[Sequence[Grid]], file_power_dbm: float | None
) -> PathTable | NetworkTable:
    """The table of these ``stations``, which have a key and a name each. ``grids`` yields the grids of each in turn."""
    if source.options.file_power_dbm is not None:
        file_power_dbm = source.options.file_power_dbm
    if len(stations) > 1:
        return _network(source, stations, [_joined(source, each) for each in grids], file_power_dbm)
    (own,) = grids
    whole = _joined(source, own)
    owner = np.arange(len(whole.ids)).repeat(whole.path_counts)
    positions = np.concatenate([grid.positions - grid.station_position for grid in own])
    power_db, azimuth, elevation = _departures(whole.paths)
    return PathTable.from_rows(
        len(whole.ids),
        owner,
        power_db,
        azimuth,
        elevation,
        **_details(whole.paths),
        positions=positions if np.isfinite(positions[owner]).all() else None,
        positions_in_fingerprint=not whole.placed_by_links,
        file_power_dbm=file_power_dbm,
        **source.record(),
    )


def _joined(source: Source, grids: Sequence[Grid]) -> Grid:
    """One station's grids as one, without the padding."""
    counts = np.concatenate([grid.path_counts for grid in grids])
    paths = np.concatenate([grid.paths for grid in grids], axis=1, dtype=np.float64)
    used = (paths[0] > -np.inf) & ~is_negligible(paths[0])  # NaN is padding.
    owner, paths = np.repeat(np.arange(len(counts)), counts)[used], paths[:, used]
    if (bad := ~(np.isfinite(paths[:3]).all(axis=0) & (np.abs(paths[0]) <= POWER_LIMIT_DB))).any():
        raise InputError(
            f"User {owner[bad.argmax()]} of {source} has a path with the power, azimuth and zenith "
            f"{listed(paths[:3, bad.argmax()])}. All three must be finite. Convert or download it again."
        )
    places = np.vstack([*(grid.station_position for grid in grids), np.full(2, np.nan)])
    return Grid(
        np.concatenate([grid.ids for grid in grids]),
        np.bincount(owner, minlength=len(counts)),
        paths,
        np.concatenate([grid.positions for grid in grids]),
        places[np.isfinite(places).all(axis=1).argmax()],
        any(grid.placed_by_links for grid in grids),
    )


def _departures(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return paths[0], np.radians(paths[1]), np.radians(90 - paths[2])


def _details(paths: np.ndarray) -> dict[str, Any]:
    """The optional fields of a table. Each is kept only if every path has it."""
    delay, los, arrival, arrival_zenith = paths[3:]
    return {
        "delay": delay if ((delay >= 0) & (delay <= LONGEST_DELAY_S)).all() else None,
        "los": los == 1 if np.isin(los, (0, 1)).all() else None,
        "arrival": np.radians(arrival) if np.isfinite(arrival).all() else None,
        "arrival_elevation": np.radians(90 - arrival_zenith) if np.isfinite(arrival_zenith).all() else None,
    }


def _network(
    source: Source, stations: dict[str, str], grids: list[Grid], file_power_dbm: float | None
) -> NetworkTable:
    ids = np.unique(np.concatenate([grid.ids for grid in grids]))
    positions, links, reached = np.full((len(ids), 2), np.nan), [], np.zeros(len(ids), np.bool_)
    for index, (name, grid) in enumerate(zip(stations.values(), grids, strict=True)):
        users = np.searchsorted(ids, grid.ids)
        moved = (np.abs(positions[users] - grid.positions) > POSITION_TOLERANCE_M).any()
        if moved or len(np.unique(users)) < len(users):
            raise InputError(
                f"In {source}, the files of {name} {'have their users in other places' if moved else 'overlap'}, so "
                "its users cannot be matched with those of the other base stations. Copy the scenario again, or "
                "leave the station out by naming the others in base_station=."
            )
        if len(users) < len(ids):
            source.warnings.append(
                f"In {source}, the files of {name} have only {len(users):,} of the {len(ids):,} users, so it is taken "
                "not to reach the others. If files are missing, copy the whole folder."
            )
        positions[users] = np.where(np.isnan(positions[users]), grid.positions, positions[users])
        reached[users] |= grid.path_counts > 0
        links.append(index * len(ids) + users.repeat(grid.path_counts))
    paths = np.concatenate([grid.paths for grid in grids], axis=1)
    places = np.array([grid.station_position for grid in grids])
    return network_from_rows(
        stations,
        len(ids),
        np.concatenate(links),
        *_departures(paths),
        **_details(paths),
        aliases=tuple(stations.values()),
        positions=positions if np.isfinite(positions[reached]).all() else None,
        station_positions=places if np.isfinite(places).all() else None,
        file_power_dbm=file_power_dbm,
        **source.record(),
    )
