"""Build a path table from plain arrays. This is the way to load a format that has no reader."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from beamgym.channels.options import ReadOptions
from beamgym.channels.sets import POWER_LIMIT_DB, PathTable
from beamgym.channels.stations import NetworkTable, array_positions, in_natural_order, network_from_rows
from beamgym.errors import InputError, real_number

LONGEST_DELAY_S = 1.0  # This is longer than a hop to any satellite, so a greater number is in another unit.
CARRIER_RANGE_GHZ = (0.1, 1000.0)
OUTLIER_DB = 30.0  # A power this far from every other one may be padding.

_AZIMUTHS = (-720.5, 720.5, "Give degrees, from −720 to 720")
_ZENITHS = (0, 180.1, "Give degrees from straight up, which is 90 minus the elevation")
_RANGES = {  # the lowest and the highest value of each argument, and the advice for one outside them
    "power_db": (-POWER_LIMIT_DB, POWER_LIMIT_DB, "Give dB, and mark padding with NaN"),
    **dict.fromkeys(("azimuth_deg", "arrival_deg"), _AZIMUTHS),
    **dict.fromkeys(("zenith_deg", "arrival_zenith_deg"), _ZENITHS),
    "delay_s": (0, LONGEST_DELAY_S, "Give seconds, from 0 to 1"),
    "los": (0, 1, "Give 1 or True for a line of sight, and otherwise 0 or False"),
}


def path_table(
    power_db: Any,
    azimuth_deg: Any,
    zenith_deg: Any = None,
    *,
    user: Any = None,
    delay_s: Any = None,
    los: Any = None,
    arrival_deg: Any = None,
    arrival_zenith_deg: Any = None,
    positions: Any = None,
    drop: Any = None,
    base_station: Any = None,
    array_position: Any = None,
    file_power_dbm: float | None = 0.0,
    carrier_ghz: float | None = None,
    source: str = "the paths",
) -> PathTable | NetworkTable:
    """Channels for ``gym.make(..., channels=)`` from arrays that have an entry for each path.

    The arrays share one of three forms: a matrix (users, paths), a list of each user's paths, or flat
    (paths,) beside ``user``. A power of NaN or −∞ is padding, and so are zeros in the power and
    both angles. A path under −1000 dB is left out.

    Args:
        power_db: each path's power gain, in dB.
        azimuth_deg: its azimuth of departure, in degrees from +x towards +y.
        zenith_deg: its zenith of departure, in degrees from +z. None makes every path horizontal.
        user: for flat arrays, the number or name of each path's user. Users are sorted by it.
        delay_s: each path's delay, in seconds.
        los: whether each path is a line of sight, as booleans or as 0 and 1.
        arrival_deg: each path's azimuth of arrival at the user, in degrees from +x towards +y.
        arrival_zenith_deg: each path's zenith of arrival, in degrees from +z.
        positions: (users, 2), each user's x and y in metres, from the array or on the map of ``array_position``. A
            third column is ignored.
        drop: (users,), the number or name of each user's drop. A reset draws its users from one drop.
        base_station: the number or name of each path's base station. With several, the result is a ``NetworkTable``
            for ``BeamSched-Network-v0``, whose stations are sorted by it.
        array_position: where the array stands among the ``positions``, or (stations, 2) for a network's map.
        file_power_dbm: the transmit power that ``power_db`` includes: 0 for gains, None if it is unknown.
        carrier_ghz: the carrier frequency at which the paths hold, if it is known.
        source: what messages and results call these channels.
    """
    given = {
        "azimuth_deg": azimuth_deg,
        "zenith_deg": zenith_deg,
        "delay_s": delay_s,
        "los": los,
        "arrival_deg": arrival_deg,
        "arrival_zenith_deg": arrival_zenith_deg,
    }
    power, counts = _flatten("power_db", power_db)
    paths = {"power_db": power}
    for name, values in given.items():
        if values is not None or name == "azimuth_deg":
            paths[name], own_counts = _flatten(name, values)
            if len(paths[name]) != len(power) or not np.array_equal(own_counts, counts):
                raise InputError(f"{name} and power_db differ in shape. Give each an entry for every path.")
    owner, names = _owners(user, counts, len(power))
    users = len(names or counts)
    angles = [paths[name] for name in ("azimuth_deg", "zenith_deg") if name in paths]
    labels, link = np.zeros(len(power)), owner
    if base_station is not None:
        labels = _station_labels(base_station, counts, len(power))
        link = owner + users * np.unique(labels.astype(str), return_inverse=True)[1]
    used = (power > -np.inf) & ~is_padding(power, angles, link, zenith="zenith_deg" in paths)
    used &= ~is_negligible(power)
    if not used.any():
        raise InputError(f"There is no path in {source}: every power is padding.")
    owner, paths = owner[used], {name: values[used] for name, values in paths.items()}
    _check_paths(paths, owner, names, source)
    if file_power_dbm is not None:
        file_power_dbm = real_number("file_power_dbm", file_power_dbm, -300, 300)
    if carrier_ghz is not None:
        carrier_ghz = real_number("carrier_ghz", carrier_ghz, *CARRIER_RANGE_GHZ)
    station, stations = _label_indices("base_station", labels[used], len(owner), "path")
    order = in_natural_order(stations)
    link = np.array([order.index(name) for name in stations])[station] * users + owner
    departures = (
        paths["power_db"],
        np.radians(paths["azimuth_deg"]),
        np.radians(90 - paths.get("zenith_deg", np.full(len(owner), 90.0))),
    )
    points = None if positions is None else _positions(positions, owner, users)
    stated = ReadOptions(array_position=array_position).array_position
    places = None if stated is None else array_positions(source, stated, order)
    fields: dict[str, Any] = {
        "delay": paths.get("delay_s"),
        "los": paths["los"] == 1 if "los" in paths else None,
        "arrival": np.radians(paths["arrival_deg"]) if "arrival_deg" in paths else None,
        "arrival_elevation": None
        if arrival_zenith_deg is None
        else np.radians(90 - paths["arrival_zenith_deg"]),
        "drops": None if drop is None else _label_indices("drop", drop, users, "user")[0],
        "names": names,
        "source": source,
        "file_power_dbm": file_power_dbm,
        "carrier_ghz": carrier_ghz,
    }
    if len(order) == 1:
        relative = points if points is None or places is None else points - places
        return PathTable.from_rows(users, owner, *departures, positions=relative, **fields)
    table = network_from_rows(
        order, users, link, *departures, positions=points, station_positions=places, **fields
    )
    for caution in table.cautions:
        warnings.warn(caution, stacklevel=2)
    return table


def is_negligible(power_db: np.ndarray) -> np.ndarray:
    """Which paths are too faint to compute with, and so are left out.

    If most of the different powers are that faint, their unit is wrong. Then none is marked, and the caller's
    range check reports them.
    """
    faint = power_db < -POWER_LIMIT_DB
    levels = np.unique(power_db[np.isfinite(power_db)]) if faint.any() else np.zeros(1)
    return faint & (2 * (levels < -POWER_LIMIT_DB).sum() <= len(levels))


def is_padding(power: np.ndarray, angles: list[np.ndarray], owner: np.ndarray, *, zenith: bool) -> np.ndarray:
    """Which paths are padding, with one filler value (0, −1, ±999 or beyond) as their power and every angle.

    Where powers are relative, a path of 0 dB at broadside can be real. So the filler must also lie far from every
    other power, or occur twice for one user, or be a ``zenith`` angle, for which it would point straight up.
    """
    alike = np.all([angle == power for angle in angles], axis=0)
    alike &= np.isin(power, (0, -1)) | (np.abs(power) >= 999)
    others = power[np.isfinite(power) & ~alike]
    padding = np.zeros(len(power), bool)
    for filler in np.unique(power[alike])[:8]:
        rows = alike & (power == filler)
        apart = others.size > 0 and np.abs(others - filler).min() > OUTLIER_DB
        if apart or zenith or len(np.unique(owner[rows])) < rows.sum():
            padding |= rows
    return padding


def _flatten(name: str, values: Any) -> tuple[np.ndarray, Any]:
    """The values as one flat array, and how many each user has, which is None if they were already flat."""
    try:
        rows = [values] if np.ndim(next(iter(values), 0)) == 0 else list(values)
        flat = np.concatenate([np.ravel(row) for row in rows])
        if flat.dtype.kind != "c" and all(sum(side > 1 for side in np.shape(row)) <= 1 for row in rows):
            counts = None if rows[0] is values else [np.size(row) for row in rows]
            return flat.astype(np.float64), counts
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name} must hold real numbers: a matrix (users, paths), a list of each user's paths, or a flat "
        "array beside user=."
    )


def _owners(user: Any, counts: list[int] | None, paths: int) -> tuple[np.ndarray, tuple[str, ...]]:
    if (user is None) == (counts is None):
        raise InputError(
            "Flat arrays of paths need user=, the user of each path."
            if user is None
            else "user= is for flat arrays of paths. These have a row for each user, so leave it out."
        )
    if counts is None:
        return _label_indices("user", user, paths, "path")
    return np.repeat(np.arange(len(counts)), counts), ()


def _station_labels(labels: Any, counts: list[int] | None, paths: int) -> np.ndarray:
    """``base_station`` as a flat array (paths,)."""
    with suppress(TypeError, ValueError):
        rows = [np.ravel(row) for row in ([labels] if counts is None else labels)]
        if [len(row) for row in rows] == ([paths] if counts is None else counts):
            return np.concatenate([row for row in rows if len(row)] or rows)
    raise InputError(
        "base_station and power_db differ in shape. Give every path the number or name of its station."
    )


def _label_indices(name: str, labels: Any, count: int, each: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each label's index among the sorted labels, and the sorted labels as text."""
    labels = np.asarray(labels)
    if labels.dtype.hasobject and all(isinstance(label, str) for label in labels.flat):
        labels = labels.astype(str)
    if labels.shape != (count,) or labels.dtype.hasobject or (labels != labels).any():
        raise InputError(f"{name}= needs a number or a name for each {each}: {count:,} of them, and no NaN.")
    found, indices = np.unique(labels, return_inverse=True)
    whole = found.dtype.kind == "f" and (found % 1 == 0).all()
    return indices.astype(np.int64), tuple(str(int(label) if whole else label) for label in found.tolist())


def _check_paths(
    paths: dict[str, np.ndarray], owner: np.ndarray, names: tuple[str, ...], source: str
) -> None:
    for name, values in paths.items():
        low, high, fix = _RANGES[name]
        good = np.isin(values, (0, 1)) if name == "los" else (values >= low) & (values <= high)
        if not good.all():
            who = owner[good.argmin()]
            raise InputError(
                f"User {names[who] if names else who} of {source} has a path with "
                f"{name}={values[good.argmin()]:g}. {fix}."
            )
        if name.endswith("zenith_deg") and values.max() <= 3.15:
            raise InputError(
                f"Every {name} of {source} is under 3.15, which is straight up. If the angles are in "
                "radians, convert them with numpy.degrees."
            )


def _positions(positions: Any, owner: np.ndarray, users: int) -> np.ndarray:
    points = np.array(positions)
    if points.shape not in ((users, 2), (users, 3)) or points.dtype.kind not in "fiu":
        raise InputError(f"positions= needs x and y for each user: shape ({users}, 2), not {points.shape}.")
    if not np.isfinite(points[owner, :2]).all():
        raise InputError("positions= needs a finite x and y for every user who has a path.")
    return points[:, :2].astype(np.float64)
