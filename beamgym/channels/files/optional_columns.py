"""Delays, line-of-sight flags and angles of arrival. Few envs need them, so bad ones do not stop the reading."""

from typing import Any

import numpy as np

from beamgym.channels.files.raw_table import BLANK_FLAG, RawTable
from beamgym.channels.files.units import ANGLE_SLACK
from beamgym.channels.paths import LONGEST_DELAY_S

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}

_SURELY_SECONDS = 1e-4  # This is 30 km. In any smaller unit, no path would be longer than 30 m.


def read_optional_columns(table: RawTable, owner: np.ndarray, power: np.ndarray) -> dict[str, Any]:
    """The optional fields of a ``PathTable`` that can be kept. Every row must hold a path."""
    delay = _delays(table) if "delay" in table.columns else None
    found = {"delay": delay, "los": _flags(table, owner, power, delay) if "los" in table.columns else None}
    vertical = "arrival_zenith" if "arrival_zenith" in table.columns else "arrival_elevation"
    for name, role in (("arrival", "arrival"), ("arrival_elevation", vertical)):
        found[name] = _arrival_angles(table, role) if role in table.columns else None
    return {name: values for name, values in found.items() if values is not None}


def _delays(table: RawTable) -> np.ndarray | None:
    source, values, (_, header, stated) = table.source, table.values["delay"], table.columns["delay"]
    unit = stated or ("s" if 0 < values.max() < _SURELY_SECONDS else None)
    delay = values * SECONDS[unit or "ps"]
    if (bad := ~((delay >= 0) & (delay <= LONGEST_DELAY_S))).any():
        source.warnings.append(f"{table.locate(table.rows[bad][0], 'delay')} is no delay, so none is kept.")
    elif unit is None:
        fix = f'give one, as in columns="delay_ns:{header}"'
        source.notes.append(f"delays not kept, since {header!r} has no unit: {fix}")
    else:
        source.notes.append(f"delay from {header!r}, unit {unit}{'' if stated else ', since it is so small'}")
        table.columns["delay"] = table.columns["delay"]._replace(unit=unit)
        return delay
    return None


def _flags(table: RawTable, owner: np.ndarray, power: np.ndarray, delay: Any) -> np.ndarray | None:
    source, values, header = table.source, table.values["los"], table.header("los")
    if (values == BLANK_FLAG).all():
        return None
    if (bad := ~np.isin(values, (0, 1, BLANK_FLAG))).any():
        cell = table.locate(table.rows[bad][0], "los")
        source.warnings.append(f"{cell} is neither 0 nor 1, so no line of sight is kept.")
        return None
    los = values == 1
    marked, paths = np.bincount(owner, los), np.bincount(owner)
    if not (marked > 1).any() or not ((marked == 0) | (marked == paths)).all():
        source.notes.append(f"line of sight from {header!r}")
        return los
    # The flag marks a user, in all of its rows. Its line of sight is the earliest path, or the strongest of those.
    if delay is None:
        source.notes.append(
            f"line of sight not kept, since {header!r} marks whole users and there is no delay"
        )
        return None
    source.notes.append(f"line of sight from {header!r}, which marks whole users: the earliest path of each")
    order, earliest = np.lexsort((-power, delay, owner)), np.zeros(len(owner), bool)
    earliest[order[np.diff(owner[order], prepend=-1) > 0]] = True
    return los & earliest


def _arrival_angles(table: RawTable, role: str) -> np.ndarray | None:
    """The azimuths, or the elevations from the horizon, in radians."""
    values, (_, header, unit) = table.values[role], table.columns[role]
    unit = unit or ("deg" if (np.abs(values) > 7).any() else table.columns["azimuth"].unit)
    angles, note = np.radians(values) if unit == "deg" else values, f"{role} from {header!r}, unit {unit}"
    if role == "arrival" and np.isfinite(angles).all():
        table.source.notes.append(f"azimuth of {note}")
        return angles
    # An "elevation" of arrival is measured as that of departure is, unless its values rule that out.
    origins = {"arrival_zenith": ["zenith"], "arrival_elevation": [table.elevation_from, "horizon", "zenith"]}
    for origin in origins.get(role, []):
        elevation = np.pi / 2 - angles if origin == "zenith" else angles
        if (np.abs(elevation) <= ANGLE_SLACK * np.pi / 2).all():
            table.source.notes.append(f"{note}, measured from the {origin}")
            return elevation
    table.source.notes.append(f"{header!r} not kept, since it is not a valid angle of arrival in every path")
    return None
