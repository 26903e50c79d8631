"""A source's delays, line-of-sight flags and angles of arrival. Few envs use them, so bad ones are left out."""

from typing import Any

import numpy as np

from beamgym.channels.files.cells import Cells
from beamgym.channels.paths import LONGEST_DELAY_S

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}

_SURELY_SECONDS = 1e-4  # 30 km. In any smaller unit, no path would be longer than 30 m.


def path_timing(cells: Cells, owner: np.ndarray, notes: list[str], cautions: list[str]) -> dict[str, Any]:
    """A ``PathTable``'s ``delay``, ``los`` and angles of arrival, for rows that all hold a path."""
    delay = _delays(cells, notes, cautions) if "delay" in cells.columns else None
    los = _flags(cells, owner, delay, notes, cautions) if "los" in cells.columns else None
    arrival = _arrivals(cells, "arrival", notes) if "arrival" in cells.columns else None
    return {
        "delay": delay,
        "los": los,
        "arrival": arrival,
        "arrival_elevation": _arrival_elevations(cells, notes),
    }


def _arrival_elevations(cells: Cells, notes: list[str]) -> np.ndarray | None:
    role = "arrival_zenith" if "arrival_zenith" in cells.columns else "arrival_elevation"
    if role not in cells.columns or (angle := _arrivals(cells, role, notes)) is None:
        return None
    # An "elevation" is measured as that of departure is, unless its values rule that out.
    origins = ["zenith"] if role == "arrival_zenith" else [cells.elevation_from, "horizon", "zenith"]
    for origin in origins:
        elevation = np.pi / 2 - angle if origin == "zenith" else angle
        if np.abs(elevation).max() <= 1.001 * np.pi / 2:
            notes[-1] += f", measured from the {origin}"
            return elevation
    notes[-1] = f"elevations of arrival not kept, since {cells.columns[role].header!r} is out of range"
    return None


def _arrivals(cells: Cells, role: str, notes: list[str]) -> np.ndarray | None:
    values, column = cells.values[role], cells.columns[role]
    unit = column.unit or ("deg" if (np.abs(values) > 7).any() else cells.columns["azimuth"].unit)
    if not np.isfinite(values).all():
        notes.append(f"angles of arrival not kept, since {column.header!r} is not a number in every path")
        return None
    notes.append(f"{role.partition('_')[2] or 'azimuth'} of arrival from {column.header!r}, unit {unit}")
    return np.radians(values) if unit == "deg" else values


def _delays(cells: Cells, notes: list[str], cautions: list[str]) -> np.ndarray | None:
    values, column = cells.values["delay"], cells.columns["delay"]
    unit = column.unit or ("s" if 0 < values.max() < _SURELY_SECONDS else None)
    delay = values * SECONDS[unit or "ps"]
    bad = ~((delay >= 0) & (delay <= LONGEST_DELAY_S))
    if bad.any():
        cautions.append(f"{cells.place(cells.rows[bad.argmax()], 'delay')} is no delay, so none is kept.")
        return None
    if unit is None:
        notes.append(
            f"delays not kept, since {column.header!r} has no unit: give one, as in "
            f'columns="delay_ns:{column.header}"'
        )
        return None
    notes.append(
        f"delay from {column.header!r}, unit {unit}{'' if column.unit else ', since it is so small'}"
    )
    cells.columns["delay"] = column._replace(unit=unit)
    return delay


def _flags(
    cells: Cells, owner: np.ndarray, delay: np.ndarray | None, notes: list[str], cautions: list[str]
) -> np.ndarray | None:
    values, header = cells.values["los"], cells.columns["los"].header
    blank = values == -np.inf
    if blank.all():
        return None
    bad = ~np.isin(values, (0, 1)) & ~blank
    if bad.any():
        cautions.append(
            f"{cells.place(cells.rows[bad.argmax()], 'los')} is neither 0 nor 1, so no line of sight is kept."
        )
        return None
    los = values == 1
    marked, paths = np.bincount(owner, los), np.bincount(owner)
    if not (marked > 1).any() or not ((marked == 0) | (marked == paths)).all():
        notes.append(f"line of sight from {header!r}")
        return los
    # The flag is the user's, and stands in each of its rows.
    if delay is None:
        notes.append(f"line of sight not kept: {header!r} marks whole users, and no delay tells which path")
        return None
    notes.append(f"line of sight from {header!r}, which marks whole users: the earliest path of each")
    order = np.lexsort((delay, owner))
    earliest = np.zeros(len(owner), bool)
    earliest[order[np.diff(owner[order], prepend=-1) > 0]] = True
    return los & earliest
