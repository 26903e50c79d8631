"""A table's powers and angles. A unit comes from an argument, else from the header, else from the values."""

import math

import numpy as np

from beamgym.channels.files.raw_table import RawTable
from beamgym.channels.paths import OUTLIER_DB, is_negligible, is_padding
from beamgym.channels.sets import POWER_LIMIT_DB
from beamgym.errors import InputError

ANGLE_SLACK = 1.001  # This factor allows for π written with few digits.
_NO_PATH_DB = 200  # Some tools write a loss of at least this much where there is no path.
_TO_DBM = {"dbm": 0.0, "mw": 0.0, "dbw": 30.0, "w": 30.0}  # the units of a received power, and what to add


def to_db(values: np.ndarray, unit: str) -> np.ndarray:
    """Convert powers or amplitudes from one of the units of ``power_unit`` to dB."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return values if unit.startswith("db") else (20 if unit == "amplitude" else 10) * np.log10(values)


def _range_of(table: RawTable, role: str) -> str:
    values = table.values[role][np.isfinite(table.values[role])]
    return f"{table.header(role)!r} runs from {values.min():g} to {values.max():g}"


def remove_padding(table: RawTable) -> None:
    """Turn the rows that only pad the table into NaN, and warn of those that might be padding."""
    source, role = table.source, table.power_role
    power, angles = table.values[role], [table.values[angle] for angle in table.angle_roles]
    owner = table.groups("user", "base_station", "drop", *table.unused("station", "drop"))
    zenith = "zenith" in table.columns and source.options.elevation_from != "horizon"
    padding = is_padding(power, angles, owner, zenith=zenith)
    padding |= np.isnan(power) & np.all([np.nan_to_num(angle) == 0 for angle in angles], axis=0)
    if count := (padding & table.has_path).sum():
        source.notes.append(f"entries skipped as padding: {count:,}")
    for values in (power, *angles):
        values[padding] = np.nan
    finite = power[np.isfinite(power)]
    if (
        not (source.options.power_unit or table.columns[role].unit or "db").startswith("db")
        or not finite.size
    ):
        return
    extreme = finite[np.abs(finite).argmax()]
    for filler in (0.0, extreme) if _NO_PATH_DB <= abs(extreme) <= POWER_LIMIT_DB else (0.0,):
        rows, others = power == filler, finite[finite != filler]
        if rows.sum() >= (2 if filler else 1) and others.size and np.abs(others - filler).min() > OUTLIER_DB:
            source.warnings.append(
                f"{table.locate(table.rows[rows.argmax()], role)} is {filler:g} dB, far from every other "
                "power, and is read as a path. If it is padding, make it NaN, and its angles too."
            )


def power_in_db(table: RawTable) -> tuple[np.ndarray, bool]:
    """Each row's power in dB, which is −∞ or NaN for no path, and whether it is a received power in dBm."""
    source, role = table.source, table.power_role
    values, header = table.values[role], table.header(role)
    if not (finite := values[np.isfinite(values)]).size:
        raise InputError(f"{source} has no path: {header!r} holds no number.")
    stated = source.options.power_unit or table.columns[role].unit
    if not stated and not (np.median(finite) < 0 and finite.min() < -10):  # Signed amplitudes are small.
        raise InputError(
            f"{source} does not say whether its powers are in dB or linear: {_range_of(table, role)}. "
            'Say which with power_unit="db", "linear" or "amplitude".'
        )
    unit = stated or "db"
    source.notes.append(f"{role} from {header!r}, unit {unit}{'' if stated else ', since it is negative'}")
    if not unit.startswith("db"):
        table.refuse(role, values < 0, '{} is negative, so it is not linear. For dB, pass power_unit="db"')
    power_db = -to_db(values, unit) if role == "loss" else to_db(values, unit)
    if role == "loss" and np.nanmedian(power_db) > 0:
        fix = f'If it is a gain, pass columns="power:{header}".'
        raise InputError(f"{source} has a loss that amplifies: {_range_of(table, role)}. {fix}")
    if (faint := is_negligible(power_db) & np.isfinite(power_db)).any():
        source.notes.append(f"paths left out for being under −{POWER_LIMIT_DB:g} dB: {faint.sum():,}")
        power_db = np.where(faint, -np.inf, power_db)
    problem = f"{{}} is beyond ±{POWER_LIMIT_DB:g} dB. Check power_unit=, and mark padding with NaN"
    table.refuse(role, (np.abs(power_db) > POWER_LIMIT_DB) & (power_db > -np.inf), problem)
    return power_db + _TO_DBM.get(unit, 0.0), unit in _TO_DBM


def departure_angles(table: RawTable) -> tuple[np.ndarray, np.ndarray]:
    """The azimuth, and the elevation from the horizon, in radians. Every row must hold a path."""
    source, roles = table.source, table.angle_roles
    for role in roles:
        table.refuse(role, ~np.isfinite(table.values[role]), "the path has no finite angle. Fill it in")
    large = {role: np.abs(table.values[role]).max() > 2 * math.pi * ANGLE_SLACK for role in roles}
    stated = {role: source.options.angle_unit or table.columns[role].unit for role in roles}
    known = {role: stated[role] or ("deg" if large[role] else None) for role in roles}
    degrees = {}
    for role in roles:
        unit = known[role] or next(filter(None, known.values()), None)
        # Zeniths that are all within 6° of straight up are more likely radians beside an azimuth in degrees.
        if unit is None or (role == "zenith" and unit == "deg" and not known[role]):
            raise InputError(
                f"{source} does not say whether its angles are in degrees or radians: {_range_of(table, role)}. "
                'Say which with angle_unit="deg" or "rad", or put the unit in each header.'
            )
        why = "" if stated[role] else ", since it passes 2π" if known[role] else ", like the other angle"
        source.notes.append(f"{role} from {table.header(role)!r}, unit {unit}{why}")
        table.columns[role] = table.columns[role]._replace(unit=unit)
        degrees[role] = table.values[role] * (1.0 if unit == "deg" else 180 / math.pi)
        too_large = np.abs(degrees[role]) > (720 if role == "azimuth" else 180) * ANGLE_SLACK
        table.refuse(role, too_large, f"{{}} {unit} is out of range. Correct it, or check angle_unit=")
    elevation = _elevation(table, roles[1], degrees[roles[1]]) if roles[1:] else np.zeros(len(table.rows))
    return np.radians(degrees["azimuth"]), np.radians(elevation)


def _elevation(table: RawTable, role: str, degrees: np.ndarray) -> np.ndarray:
    """Many tools, such as DeepMIMO, call the zenith angle an elevation. Most paths stay near the horizon."""
    source = table.source
    if source.options.elevation_from or role == "zenith":
        origin = source.options.elevation_from or "zenith"
    elif np.median(degrees) < 45:
        origin = "horizon"
    elif np.mean(degrees > 90 * ANGLE_SLACK) > 0.1:
        origin = "zenith"
        source.warnings.append(
            f"In {source}, {_range_of(table, role)}, which no elevation can, so it is read as a zenith angle. "
            'Pass elevation_from="zenith" to confirm that.'
        )
    else:
        raise InputError(
            f"In {source}, {_range_of(table, role)}, which is steep for an elevation and may be a zenith "
            'angle. Say where it is zero, with elevation_from="horizon" or "zenith".'
        )
    source.notes[-1] += f", measured from the {origin}"
    if role == "elevation":
        table.elevation_from = origin
    elevation = 90 - degrees if origin == "zenith" else degrees
    problem = f"{{}} cannot be an angle from the {origin}. Correct it, or check elevation_from="
    table.refuse(role, np.abs(elevation) > 90 * ANGLE_SLACK, problem)
    return elevation
