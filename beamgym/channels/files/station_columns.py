"""The columns of a table that say which base station a path is from, and where that station stands."""

import numpy as np

from beamgym.channels.files.headers import names_carrier, station_coordinate
from beamgym.channels.files.raw_table import RawTable, parse_numbers
from beamgym.channels.files.unused_columns import follows_station, share_of_split_users
from beamgym.channels.options import chosen_stations, listed
from beamgym.channels.stations import POSITION_TOLERANCE_M, in_natural_order


def keep_stations(table: RawTable) -> list[str]:
    """Keep the rows of the chosen base stations, and return their names. There are none if no column names any.

    Several columns may name a station together, such as a site and its sector. If several stations are kept, those
    columns become one, ``"base_station"``, whose values are indices into the names.
    """
    source, choice = table.source, table.source.options.base_station
    keys = ["base_station"] if table.labels.get("base_station") else []
    for key in table.unused("station"):
        if share_of_split_users(table, key, *keys):
            keys.append(key)
    if not keys and choice is None:
        return []
    keys = keys or table.unused("station")[:1] or ["base_station"]
    for key in keys:
        missing = np.isnan(table.values[key]) & table.has_path
        table.refuse(key, missing, "the path has no base station. Name one in every row")
    labelled = ~np.any([np.isnan(table.values[key]) for key in keys], axis=0)
    groups, labels = table.groups(*keys), {key: list(table.labels[key]) for key in keys}
    group_of = {
        "/".join(labels[key][int(table.values[key][row])] for key in keys): groups[row]
        for row in np.flatnonzero(labelled)[np.unique(groups[labelled], return_index=True)[1]]
    }
    headers, names = " and ".join(repr(table.header(key)) for key in keys), in_natural_order(group_of)
    if source.several and choice is None:  # Rows of padding may name a station that does not exist.
        with_paths = set(np.unique(groups[table.has_path]).tolist())
        if with_paths and (empty := [name for name in names if group_of[name] not in with_paths]):
            source.notes.append(f"base stations left out for having no path: {listed(empty)}")
            names = [name for name in names if name not in empty]
    names = chosen_stations(
        f"{source}, by {headers},", dict(zip(names, names, strict=True)), choice, several=source.several
    )
    source.notes.append(f"base station{'s' * (len(names) > 1)} {listed(names)}, from {headers}")
    index = np.full(groups.max() + 1, np.nan)
    index[[group_of[name] for name in names]] = range(len(names))
    if len(names) > 1:
        column = table.columns[keys[0]]
        for key in keys:
            del table.columns[key], table.values[key]
        table.columns["base_station"], table.values["base_station"] = column, index[groups]
        table.labels["base_station"] = {name: code for code, name in enumerate(names)}
    table.keep(~labelled | ~np.isnan(index[groups]))
    if len(names) > 1:
        _warn_of_other_carriers(table)
    return names


def _warn_of_other_carriers(table: RawTable) -> None:
    for key in table.unused("other"):
        if (
            names_carrier(table.header(key))
            and len(labels := table.labels_in(key)) > 1
            and follows_station(table, key)
        ):
            table.source.warnings.append(
                f"The base stations of {table.source} differ in {table.header(key)!r} ({listed(labels, 4)}), but all "
                "the cells of a network share one band. Choose those of one carrier with base_station=, or confirm "
                f'with columns="ignore:{table.header(key)}".'
            )


def positions(table: RawTable, stations: int) -> np.ndarray | None:
    """Each station's x and y (stations, 2), from columns such as ``tx_x`` and ``tx_y``. Every row must hold a path."""
    keys = {station_coordinate(table.header(key)): key for key in table.unused("other")}
    if not {"x", "y"} <= set(keys):
        table.source.notes.append(
            "the stations are not on the map, since no array_position= says where they are"
        )
        return None
    points, station = np.full((stations, 2), np.nan), table.values["base_station"].astype(np.int64)
    headers, agree = f"{table.header(keys['x'])!r} and {table.header(keys['y'])!r}", True
    for axis, key in enumerate((keys["x"], keys["y"])):
        given = ~np.isnan(table.values[key])
        numbers = np.array(parse_numbers(list(table.labels[key]), {}))
        values = numbers[table.values[key][given].astype(np.int64)]
        points[station[given], axis] = values
        agree &= np.allclose(points[station[given], axis], values, rtol=0, atol=POSITION_TOLERANCE_M)
    if not (agree and np.isfinite(points).all()):
        table.source.warnings.append(
            f"In {table.source}, {headers} do not give each base station one position, so the stations are left off "
            "the map. Correct them, or give array_position=."
        )
        return None
    table.source.notes.append(f"the stations' positions from {headers}, in metres")
    return points
