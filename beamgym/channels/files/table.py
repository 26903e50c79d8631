"""Path tables: a row for each path, from CSV or TSV, or from the fields of a file of arrays."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from beamgym.channels.files.carrier import stated_carrier
from beamgym.channels.files.cells import Cells, numbers_or_nan, read_cells
from beamgym.channels.files.headers import Column, find_columns, named_columns, without_ignored
from beamgym.channels.files.spare import (
    check_groups,
    check_levels,
    joint_codes,
    of_kind,
    spare_columns,
    split_share,
    without_transmit_power,
)
from beamgym.channels.files.text import find_layout
from beamgym.channels.files.timing import path_timing
from beamgym.channels.files.units import blank_padding, departure_angles, power_in_db
from beamgym.channels.options import READ_OPTIONS, ReadOptions, chosen_station, listed
from beamgym.channels.sets import PathTable
from beamgym.errors import InputError

_POSITION_SLACK_M = 0.01


def read_table(path: Path, options: ReadOptions) -> PathTable:
    """Read delimited text."""
    named = named_columns(options.columns)
    layout = find_layout(path, named)
    options.allow("a path table", *(name for name in READ_OPTIONS if name not in ("axes", "variable")))
    read = partial(read_cells, path, layout)
    return table_of(path.name, layout.headers, named, read, options, [str(layout)], [])


def table_of(
    source: str,
    headers: Sequence[str],
    named: dict[str, str],
    read: Callable[[dict[str, Column]], Cells],
    options: ReadOptions,
    notes: list[str],
    cautions: list[str],
) -> PathTable:
    """The powers, departure angles, delays, flags and positions. Drawn fading has no use for phases.

    ``named`` gives roles their headers, and ``read`` fetches the cells of the columns that it is given.
    """
    headers = without_ignored(source, headers, options.columns)
    columns = find_columns(source, headers, named)
    spare = spare_columns(headers, columns, named)
    _fit_options(source, columns, spare, options, notes)
    if not {"zenith", "elevation"} & {*columns, *named}:
        cautions.append(
            f"{source} has no zenith or elevation column, so every path is taken as horizontal. "
            f'Name one with columns="zenith:HEADER", or pass columns="zenith:" to confirm that there is none.'
        )
    cells = read({**columns, **spare})
    blank_padding(cells, options, notes, cautions)
    stations = _keep_station(cells, options, notes)
    check_groups(cells, cautions)
    if not {"power", "loss"} & set(named):
        places = {column.place for column in columns.values()}
        check_levels(cells, [header for place, header in enumerate(headers) if place not in places], cautions)

    power_db, received = power_in_db(cells, options, notes)
    if cells.power_role == "power" and of_kind(cells, "loss"):
        as_gains = not received and options.file_power_dbm is None
        power_db = without_transmit_power(cells, power_db, as_gains, notes, cautions)
    blank = np.isnan(power_db) & ~np.isnan(cells.values["azimuth"])
    cells.refuse(cells.power_role, blank, "the path has an angle but no power. Fill it in")
    used = power_db > -np.inf
    if not used.any():
        raise InputError(f"{source} has no path: every power is zero.")
    names, owner, drops = _users(cells, used, notes)
    cells.keep(used)
    azimuth, elevation = departure_angles(cells, options, notes, cautions)
    timing = path_timing(cells, owner, notes, cautions)
    positions = None
    if options.array_position is not None:
        positions = _positions(cells, owner, len(names)) - options.array_position
        notes.append(f"positions from {columns['x'].header!r} and {columns['y'].header!r}, in metres")
    carrier = stated_carrier(
        ((cells.columns[key].header, _values(cells, key)) for key in of_kind(cells, "other")), notes
    )
    places = {column.place for key, column in cells.columns.items() if ":" not in key or key in stations}
    if unused := [repr(header) for place, header in enumerate(headers) if header and place not in places]:
        notes.append(f"columns not used: {listed(unused)}")
    if cells.skipped:
        notes.append(f"rows skipped as remarks: {listed(cells.skipped)}")
    return PathTable.from_rows(
        len(names),
        owner,
        power_db[used],
        azimuth,
        elevation,
        **timing,
        positions=positions,
        drops=drops,
        carrier_ghz=carrier,
        names=names,
        source=source,
        notes=tuple(notes),
        cautions=tuple(cautions),
        file_power_dbm=0.0 if options.file_power_dbm is None and not received else options.file_power_dbm,
    )


def _values(cells: Cells, key: str) -> Iterator[float]:
    """The different numbers in a column that was read as names."""
    names = list(cells.names[key])
    codes = np.unique(cells.values[key][cells.filled(key)])
    yield from numbers_or_nan([names[int(code)] for code in codes], {})


def _fit_options(
    source: str, columns: dict[str, Column], spare: dict[str, Column], options: ReadOptions, notes: list[str]
) -> None:
    """Refuse an option that no column answers to, and leave out positions that no option places."""
    placed = "x" in columns and "y" in columns
    for name, has in (
        ("base_station", "base_station" in columns or any(key.startswith("station:") for key in spare)),
        ("elevation_from", "zenith" in columns or "elevation" in columns),
        ("array_position", placed),
    ):
        if getattr(options, name) is not None and not has:
            raise InputError(f"{source} has no column that {name}= applies to. Name it with columns=.")
    notes.append(f"user from {columns['user'].header!r}")
    if options.array_position is None:
        if placed:
            notes.append("positions not used, since no array_position= says where the array is")
        columns.pop("x", None)
        columns.pop("y", None)


def _keep_station(cells: Cells, options: ReadOptions, notes: list[str]) -> list[str]:
    """Keep one station's rows, and return the columns that name it: a site and its sector, say."""
    keys = ["base_station"] if cells.names.get("base_station") else []
    for key in of_kind(cells, "station"):
        if split_share(cells, key, ("user", "drop", *keys)):
            keys.append(key)
    if not keys and options.base_station is not None:
        keys = of_kind(cells, "station")[:1] or ["base_station"]
    if not keys:
        return []
    for key in keys:
        unplaced = np.isnan(cells.values[key]) & ~np.isnan(cells.values["azimuth"])
        cells.refuse(key, unplaced, "the path has no base station. Name one in every row")
    placed = ~np.any([np.isnan(cells.values[key]) for key in keys], axis=0)
    codes = joint_codes(cells, keys)
    labels = {key: list(cells.names[key]) for key in keys}
    stations = {
        "/".join(labels[key][int(cells.values[key][row])] for key in keys): codes[row]
        for row in np.flatnonzero(placed)[np.unique(codes[placed], return_index=True)[1]]
    }
    headers = " and ".join(repr(cells.columns[key].header) for key in keys)
    choices = {name: name for name in stations}
    station = chosen_station(f"{cells.source}, by {headers},", choices, options.base_station)
    cells.keep(~placed | (codes == stations[station]))
    notes.append(f"base station {station}, from {headers}")
    return keys


def _users(
    cells: Cells, used: np.ndarray, notes: list[str]
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray | None]:
    """The users' names, the user of each row that is ``used``, and each user's drop if there are drops."""
    names, place = _ordered(cells, "user", used)
    if "drop" not in cells.columns:
        return names, place[used], None
    drop_names, drop = _ordered(cells, "drop", used)
    pair = drop * len(names) + place
    pairs = np.unique(pair[(drop >= 0) & (place >= 0)])
    drops, users = np.divmod(pairs, len(names))
    notes.append(f"{len(drop_names):,} drops, from {cells.columns['drop'].header!r}")
    joined = tuple(f"{names[user]} of drop {drop_names[own]}" for user, own in zip(users, drops, strict=True))
    return joined, np.searchsorted(pairs, pair[used]), drops


def _ordered(cells: Cells, role: str, used: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    """A column's names, by value if they are numbers and else as they come, and each row's place or −1."""
    names, codes = list(cells.names[role]), cells.values[role]
    cells.refuse(role, used & np.isnan(codes), f"the path has no {role}. Name one in every row")
    order = np.unique(codes[~np.isnan(codes)]).astype(np.int64).tolist()
    numbers = {code: int(names[code]) for code in order if re.fullmatch(r"[+-]?\d{1,30}", names[code])}
    if all(code in numbers for code in np.unique(codes[used]).astype(np.int64).tolist()):
        order.sort(key=lambda code: numbers.get(code, np.inf))
    place_of = np.full(len(names) + 1, -1)
    place_of[order] = np.arange(len(order))
    return tuple(names[code] for code in order), place_of[np.nan_to_num(codes, nan=-1).astype(np.int64)]


def _positions(cells: Cells, owner: np.ndarray, users: int) -> np.ndarray:
    """A user's position may stand in every one of its rows, or in some."""
    positions = np.full((users, 2), np.nan)
    for axis, role in enumerate(("x", "y")):
        values = cells.values[role]
        given = np.isfinite(values)
        positions[owner[given][::-1], axis] = values[given][::-1]
        cells.refuse(role, np.isnan(positions[owner, axis]), "the user has no position. Fill it in")
        apart = np.abs(values - positions[owner, axis]) > _POSITION_SLACK_M
        cells.refuse(
            role, apart, "{} differs from the same user's position in another row. Give a user one position"
        )
    return positions
