"""Build a ``PathTable`` or a ``NetworkTable`` from a row for each path, as text or as the fields of a file."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from beamgym.channels.files import station_columns, units, unused_columns
from beamgym.channels.files.headers import match_columns, without_ignored
from beamgym.channels.files.optional_columns import read_optional_columns
from beamgym.channels.files.raw_table import RawTable, parse_numbers
from beamgym.channels.files.source import Source
from beamgym.channels.options import listed
from beamgym.channels.sets import PathTable
from beamgym.channels.stations import POSITION_TOLERANCE_M, NetworkTable, array_positions, network_from_rows
from beamgym.errors import InputError


def find_columns(source: Source, headers: Sequence[str], named: dict[str, str]) -> RawTable:
    """An empty table with the columns to read. The reader fills in their values and calls ``build_table``."""
    options = source.options
    headers = without_ignored(source.name, headers, options.columns)
    columns = match_columns(source.name, headers, named)
    for role in ("user", "loss" if "loss" in columns else "power", "azimuth"):
        if role not in columns:
            raise InputError(
                f"{source} has no column for the {role.replace('azimuth', 'azimuth of departure')}. Its "
                f'headers are: {listed(map(repr, headers), 20)}. Name it with columns="{role}:HEADER".'
            )
    to_check = unused_columns.columns_to_check(headers, columns, named)
    has_positions = "x" in columns and "y" in columns
    for name, applies in (
        ("base_station", "base_station" in columns or any(key.startswith("station:") for key in to_check)),
        ("elevation_from", "zenith" in columns or "elevation" in columns),
        ("array_position", has_positions or np.ndim(options.array_position or ()) > 1),
    ):
        if getattr(options, name) is not None and not applies:
            raise InputError(f"{source} has no column that {name}= applies to. Name it with columns=.")
    source.notes.append(f"user from {columns['user'].header!r}")
    if options.array_position is None or not has_positions:
        # Only a network's map can use them, so they are read apart, and a bad cell does not stop the reading.
        to_check |= {f"position:{role}": columns[role] for role in "xy" if has_positions}
        columns = {role: column for role, column in columns.items() if role not in ("x", "y")}
    if not {"zenith", "elevation"} & {*columns, *named}:
        source.warnings.append(
            f"{source} has no zenith or elevation column, so every path is taken as horizontal. "
            f'Name one with columns="zenith:HEADER", or pass columns="zenith:" to confirm that there is none.'
        )
    table, used = RawTable(source, columns | to_check), {column.position for column in columns.values()}
    if unused := [header for position, header in enumerate(headers) if header and position not in used]:
        source.notes.append(f"other columns: {listed(map(repr, unused))}")
        if not {"power", "loss"} & set(named):
            unused_columns.warn_of_other_gains(table, unused)
    return table


def build_table(table: RawTable) -> PathTable | NetworkTable:
    """Convert the columns to the units of a ``PathTable``. Phases are not read, since the env draws the fading."""
    source, options = table.source, table.source.options
    units.remove_padding(table)
    stations = station_columns.keep_stations(table)
    unused_columns.check_grouping(table)
    unused_columns.replace_equipment_gain(table)
    power_db, received = units.power_in_db(table)
    power_db = unused_columns.compare_with_loss(
        table, power_db, not received and options.file_power_dbm is None
    )
    if len(stations) > 1:
        unused_columns.warn_of_unequal_powers(table, power_db)
    blank = np.isnan(power_db) & table.has_path
    table.refuse(table.power_role, blank, "the path has an angle but no power. Fill it in")
    used = power_db > -np.inf
    if not used.any():
        raise InputError(f"{source} has no path: every power is zero.")
    names, owner, drops = _users(table, used)
    table.keep(used)
    azimuth, elevation = units.departure_angles(table)
    station = table.values["base_station"].astype(np.int64) if len(stations) > 1 else 0
    link = station * len(names) + owner
    fields = read_optional_columns(table, link, power_db[used])
    if len(stations) > 1:
        fields |= _map(table, stations, owner, len(names))
    elif options.array_position is not None:
        origin = array_positions(source, options.array_position, ["one"])
        fields["positions"] = _positions(table, owner, len(names)) - origin
    elif table.unused("position"):
        source.notes.append("positions not used, since no array_position= says where the array is")
    source.find_carrier((table.header(key), _possible_numbers(table, key)) for key in table.unused("other"))
    file_power_dbm = 0.0 if options.file_power_dbm is None and not received else options.file_power_dbm
    fields |= source.record() | {"drops": drops, "names": names, "file_power_dbm": file_power_dbm}
    if len(stations) > 1:
        return network_from_rows(stations, len(names), link, power_db[used], azimuth, elevation, **fields)
    return PathTable.from_rows(len(names), owner, power_db[used], azimuth, elevation, **fields)


def _map(table: RawTable, stations: list[str], owner: np.ndarray, users: int) -> dict[str, np.ndarray | None]:
    """The positions of a network's users and stations, as far as they are known."""
    source, given, positions = table.source, table.source.options.array_position, None
    if "x" in table.columns:
        positions = _positions(table, owner, users)
    elif keys := table.unused("position"):
        try:
            positions = _positions(table, owner, users, keys)
        except InputError as error:
            source.warnings.append(
                f"{error} The positions are left off the map. Note that rows with the same user are one user, "
                "whichever base station they are from."
            )
    if given is None:
        return {"positions": positions, "station_positions": station_columns.positions(table, len(stations))}
    return {"positions": positions, "station_positions": array_positions(source, given, stations)}


def _possible_numbers(table: RawTable, key: str) -> Iterator[float]:
    """The numbers that a column's labels may stand for. For 3,500 these are both 3.5 and 3500."""
    for label in table.labels_in(key):
        yield from parse_numbers([label], {})
        if re.fullmatch(r"[1-9]\d{0,2}(?:[.,' ]\d{3})+", label):
            yield float(re.sub(r"\D", "", label))


def _users(table: RawTable, used: np.ndarray) -> tuple[tuple[str, ...], np.ndarray, np.ndarray | None]:
    """The users' names, the user of each row that is ``used``, and each user's drop if there are drops."""
    names, user = _sorted_labels(table, "user", used)
    if "drop" not in table.columns:
        return names, user[used], None
    drop_names, drop = _sorted_labels(table, "drop", used)
    pair = drop * len(names) + user
    pairs = np.unique(pair[(drop >= 0) & (user >= 0)])
    drops, users = np.divmod(pairs, len(names))
    table.source.notes.append(f"{len(drop_names):,} drops, from {table.header('drop')!r}")
    names = tuple(
        f"{names[user]} of drop {drop_names[drop]}" for user, drop in zip(users, drops, strict=True)
    )
    return names, np.searchsorted(pairs, pair[used]), drops


def _sorted_labels(table: RawTable, role: str, used: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    """A column's labels, and each row's index among them or −1. Only numbers are sorted; names keep their order."""
    labels, codes = list(table.labels[role]), table.values[role]
    table.refuse(role, used & np.isnan(codes), f"the path has no {role}. Name one in every row")
    order = np.unique(codes[~np.isnan(codes)]).astype(np.int64).tolist()
    numbers = {code: int(labels[code]) for code in order if re.fullmatch(r"[+-]?\d{1,30}", labels[code])}
    if all(code in numbers for code in np.unique(codes[used]).astype(np.int64).tolist()):
        order.sort(key=lambda code: numbers.get(code, np.inf))
    index = np.full(len(labels) + 1, -1)
    index[order] = np.arange(len(order))
    return tuple(labels[code] for code in order), index[np.nan_to_num(codes, nan=-1).astype(np.int64)]


def _positions(table: RawTable, owner: np.ndarray, users: int, keys: Sequence[str] = "xy") -> np.ndarray:
    """Each user's x and y, which may stand in all of its rows or in only some."""
    positions = np.full((users, 2), np.nan)
    for axis, role in enumerate(keys):
        values, given = table.values[role], np.isfinite(table.values[role])
        positions[owner[given][::-1], axis] = values[given][::-1]
        table.refuse(role, np.isnan(positions[owner, axis]), "the user has no position. Fill it in")
        differs = np.abs(values - positions[owner, axis]) > POSITION_TOLERANCE_M
        table.refuse(role, differs, "{} differs from another row of this user. Give a user one position")
    table.source.notes.append(
        f"positions from {table.header(keys[0])!r} and {table.header(keys[1])!r}, in metres"
    )
    return positions
