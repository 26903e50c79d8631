"""The units of a path table: from an argument, else from the header, else from values that allow only one."""

import math

import numpy as np

from beamgym.channels.files.cells import Cells
from beamgym.channels.files.spare import in_db, joint_codes, of_kind
from beamgym.channels.options import ReadOptions
from beamgym.channels.paths import APART_DB, filled_in, negligible
from beamgym.channels.sets import POWER_LIMIT_DB
from beamgym.errors import InputError

_SLACK = 1.001  # for π written with few digits
_FAINTEST_DB = 200  # Tools write such a power for no path.
_RECEIVED_DB = {"dbm": 0.0, "mw": 0.0, "dbw": 30.0, "w": 30.0}  # units of a received power, in dBm


def _span(cells: Cells, role: str) -> str:
    values = cells.values[role][np.isfinite(cells.values[role])]
    return f"{cells.columns[role].header!r} runs from {values.min():g} to {values.max():g}"


def blank_padding(cells: Cells, options: ReadOptions, notes: list[str], cautions: list[str]) -> None:
    """Turn the rows that only pad the table into NaN, and warn of those that might."""
    roles = cells.angle_roles
    power, angles = cells.values[cells.power_role], [cells.values[role] for role in roles]
    owner = joint_codes(
        cells, ("user", "base_station", "drop", *of_kind(cells, "station"), *of_kind(cells, "drop"))
    )
    padding = filled_in(
        power, angles, owner, zenith="zenith" in roles and options.elevation_from != "horizon"
    )
    padding |= np.isnan(power) & np.all([np.nan_to_num(angle) == 0 for angle in angles], axis=0)
    if count := (padding & ~np.isnan(angles[0])).sum():
        notes.append(f"entries skipped as padding: {count:,}")
    for values in (power, *angles):
        values[padding] = np.nan
    unit = options.power_unit or cells.columns[cells.power_role].unit or "db"
    finite = np.isfinite(power)
    if not unit.startswith("db") or not finite.any():
        return
    for filler in (0.0, power[finite][np.abs(power[finite]).argmax()]):
        rows, others = power == filler, power[finite & (power != filler)]
        suspect = rows.sum() > (filler != 0) and (
            filler == 0 or _FAINTEST_DB <= abs(filler) <= POWER_LIMIT_DB
        )
        if suspect and others.size and np.abs(others - filler).min() > APART_DB:
            cautions.append(
                f"{cells.place(cells.rows[rows.argmax()], cells.power_role)} is {filler:g} dB, far from every "
                "other power, and is read as a path. If it is padding, make it NaN, and its angles too."
            )


def power_in_db(cells: Cells, options: ReadOptions, notes: list[str]) -> tuple[np.ndarray, bool]:
    """Each row's power in dB, −∞ or NaN for no path, and whether that is a received power in dBm."""
    role = cells.power_role
    values, column = cells.values[role], cells.columns[role]
    if not np.isfinite(values).any():
        raise InputError(f"{cells.source} has no path: {column.header!r} holds no number.")
    unit, why = options.power_unit or column.unit, ""
    if unit is None:
        # Signed amplitudes are negative too, but small.
        if not (np.median(values[np.isfinite(values)]) < 0 and values[np.isfinite(values)].min() < -10):
            raise InputError(
                f"{cells.source} does not say whether its powers are in dB or linear: {_span(cells, role)}. "
                'Say which with power_unit="db", "linear" or "amplitude".'
            )
        unit, why = "db", ", since it is negative"
    notes.append(f"{role} from {column.header!r}, unit {unit}{why}")
    if not unit.startswith("db"):
        cells.refuse(
            role, values < 0, '{} is negative, so it is not linear. If it is in dB, pass power_unit="db"'
        )
    values = in_db(values, unit)
    if role == "loss":
        if np.nanmedian(values) < 0:
            raise InputError(
                f"{cells.source} has a loss that amplifies: {_span(cells, role)}. If it is a gain, pass "
                f'columns="power:{column.header}".'
            )
        values = -values
    if (faint := negligible(values) & np.isfinite(values)).any():
        notes.append(f"paths left out for being under −{POWER_LIMIT_DB:g} dB: {faint.sum():,}")
        values = np.where(faint, -np.inf, values)
    wild = (np.abs(values) > POWER_LIMIT_DB) & (values > -np.inf)
    cells.refuse(
        role, wild, f"{{}} is beyond ±{POWER_LIMIT_DB:g} dB. Check power_unit=, and mark padding with NaN"
    )
    return values + _RECEIVED_DB.get(unit, 0.0), unit in _RECEIVED_DB


def departure_angles(
    cells: Cells, options: ReadOptions, notes: list[str], cautions: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The azimuth, and the elevation from the horizon, in radians, for rows that all hold a path."""
    roles = cells.angle_roles
    for role in roles:
        cells.refuse(
            role, ~np.isfinite(cells.values[role]), "the path has a power but no finite angle. Fill it in"
        )
    large = {role: np.abs(cells.values[role]).max() > 2 * math.pi * _SLACK for role in roles}
    stated = {role: options.angle_unit or cells.columns[role].unit for role in roles}
    known = {role: stated[role] or ("deg" if large[role] else None) for role in roles}
    degrees = {}
    for role in roles:
        unit = known[role] or next((other for other in known.values() if other), None)
        # Zeniths that are all within 6° of straight up are more likely radians beside an azimuth in degrees.
        if unit is None or (role == "zenith" and unit == "deg" and not known[role]):
            raise InputError(
                f"{cells.source} does not say whether its angles are in degrees or radians: "
                f'{_span(cells, role)}. Say which with angle_unit="deg" or "rad", or put the unit in each '
                "header."
            )
        why = "" if stated[role] else ", since it passes 2π" if known[role] else ", like the other angle"
        notes.append(f"{role} from {cells.columns[role].header!r}, unit {unit}{why}")
        cells.columns[role] = cells.columns[role]._replace(unit=unit)
        degrees[role] = cells.values[role] * (1.0 if unit == "deg" else 180 / math.pi)
        wild = np.abs(degrees[role]) > (720 if role == "azimuth" else 180) * _SLACK
        cells.refuse(role, wild, f"{{}} {unit} is out of range. Correct it, or check angle_unit=")
    azimuth = np.radians(degrees["azimuth"])
    if len(roles) == 1:
        return azimuth, np.zeros_like(azimuth)
    role, angle = roles[1], degrees[roles[1]]
    origin = options.elevation_from or _origin(cells, role, angle)
    if role == "elevation":
        cells.elevation_from = origin
    if role != origin:
        notes.append(f"{cells.columns[role].header!r} is measured from the {origin}")
    if role == "elevation" and origin == "zenith" and options.elevation_from is None:
        cautions.append(
            f"In {cells.source}, {_span(cells, role)}, which no elevation can, so it is read as a zenith "
            'angle. Pass elevation_from="zenith" to confirm that.'
        )
    elevation = 90 - angle if origin == "zenith" else angle
    problem = f"{{}} cannot be an angle from the {origin}. Correct it, or check elevation_from="
    cells.refuse(role, np.abs(elevation) > 90 * _SLACK, problem)
    return azimuth, np.radians(elevation)


def _origin(cells: Cells, role: str, degrees: np.ndarray) -> str:
    """Many tools, DeepMIMO among them, call the zenith angle an elevation. Paths keep near the horizon."""
    if role == "zenith":
        return "zenith"
    if np.median(degrees) < 45:
        return "horizon"
    if np.mean(degrees > 90 * _SLACK) > 0.1:
        return "zenith"
    raise InputError(
        f"In {cells.source}, {_span(cells, role)}, which is steep for an elevation and may be a zenith "
        'angle. Say where it is zero, with elevation_from="horizon" or "zenith".'
    )
