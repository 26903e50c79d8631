"""Check the columns that have no role but could change a table's meaning: stations, drops, gains and losses."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from beamgym.channels.files.headers import ID_SUFFIX, Column, normalised, recognise
from beamgym.channels.files.raw_table import RawTable
from beamgym.channels.files.units import to_db
from beamgym.channels.options import listed
from beamgym.errors import InputError

_STATION = re.compile(
    "(?:serving)?(?:bs|bts|tx|basestation|transmitter|cell|site|sector|ap|accesspoint|[ge]?nodeb|[ge]nb|trp"
    f"|trxp|rru|rrh|oru|pci){ID_SUFFIX}"
)
_DROP = re.compile(
    "(?:drop|snap|snapshot|scene|frame|slot|episode|run|trial|reali[sz]ation|seed|iter|iteration"
    f"|time(?:step|slot|idx|index|id)){ID_SUFFIX}"
)
_TIME = re.compile("t|time(?:stamp)?(?:m?s|sec)?")
_GAIN_OR_LOSS = re.compile("gain|loss|shadow|attenuation|dbi$")
_PATH_PROPERTY = re.compile(  # The paths of one user are expected to differ in these.
    "path|ray|mpc|cluster|tap|bounce|order|depth|refl|diffr|scatter|inter|type|kind|material|phase|doppler"
    "|delay|toa|los|dist|length|ao[ad]|[zed]oa|arriv|azim|zenith|elev|theta|phi|power|gain|note|comment"
    "|^(?:re|im|real|imag|x|y|z)$"
)
_MIN_ANTENNA_GAIN_DB = -20  # An antenna's gain is above this, and a path's gain is below it.
_MIN_PATH_LOSS_DB = 40
_ROUNDING_DB = 0.25  # Two columns that were saved with one decimal agree to within this.
_CLEAR_DB = 1.0  # A greater difference is not due to rounding, even to whole numbers.


def columns_to_check(
    headers: Sequence[str], used: dict[str, Column], named: dict[str, str]
) -> dict[str, Column]:
    """The unused columns to read, by keys such as ``"station:4"``. A role that the user ruled out has none."""
    taken, found = {column.position for column in used.values()}, {}
    for position, header in enumerate(headers):
        text, (role, unit) = normalised(header), recognise(header)
        if _STATION.fullmatch(text):
            kind, wanted = "station", named.get("base_station") != ""
        elif _DROP.fullmatch(text):
            kind, wanted = "drop", named.get("drop") != ""
        elif role == "loss":
            kind, wanted = "loss", "power" in used and not {"power", "loss"} & set(named)
        else:
            kind, wanted = "other", role is None and not _PATH_PROPERTY.search(text)
        if wanted and text and position not in taken:
            found[f"{kind}:{position}"] = Column(position, header, unit)
    return found


def share_of_split_users(table: RawTable, key: str, *stations: str) -> float:
    """The share of the users whose paths differ in a column, within each drop and each of ``stations``."""
    rows = table.has_path & ~np.isnan(table.values[key])
    if not rows.any():
        return 0.0
    users, labels = table.groups("user", "drop", *stations)[rows], table.values[key][rows]
    last_label = np.zeros(users.max() + 1)
    last_label[users] = labels
    return len(np.unique(users[labels != last_label[users]])) / len(np.unique(users))


def follows_station(table: RawTable, key: str) -> bool:
    """Whether all the paths of a base station have the same label in a column."""
    rows = table.has_path & ~np.isnan(table.values[key])
    stations, pairs = (table.groups("base_station", *keys)[rows] for keys in ((), (key,)))
    return len(np.unique(pairs)) == len(np.unique(stations))


def check_grouping(table: RawTable) -> None:
    """Refuse a user with paths in several snapshots, and warn of any other column that seems to group the rows."""
    for key in table.unused("drop", "station", "other"):
        kind, header, labels = key.partition(":")[0], table.header(key), table.labels_in(key)
        if len(labels) < 2 or follows_station(table, key):
            continue
        split = share_of_split_users(table, key, "base_station")
        repeats = (table.has_path & ~np.isnan(table.values[key])).sum() >= 1.5 * len(labels)
        found = f"{table.source} has {len(labels):,} values of {header!r} ({listed(labels, 4)})"
        as_drops, ignore = f'columns="drop:{header}" makes a drop of each', f'columns="ignore:{header}"'
        as_station = f'columns="base_station:{header}" with base_station= picks one'
        if kind == "drop" and split:
            raise InputError(
                f"{found}, and a user has paths under several. Say what they are: {as_drops}, whose users "
                f"stay together at a reset; {as_station}; and {ignore} sums them into one channel."
            )
        if kind != "other":
            fix = as_drops if kind == "drop" else as_station
            table.source.warnings.append(f"{found}, whose users form one pool. {fix}, and {ignore} confirms.")
        elif (split >= 0.5 and repeats) or (split and _TIME.fullmatch(normalised(header))):
            table.source.warnings.append(
                f"{found}, and a user's paths under all of them are summed into one channel. If they are "
                f"stations or snapshots, {as_station}, and {as_drops}. {ignore} confirms the sum."
            )


def warn_of_other_gains(table: RawTable, unused: Sequence[str]) -> None:
    """Warn of columns such as shadowing or an antenna gain, which the power may or may not include."""
    if gains := [
        name for name in unused if _GAIN_OR_LOSS.search(normalised(name)) and not recognise(name)[0]
    ]:
        table.source.warnings.append(
            f"In {table.source}, {table.header(table.power_role)!r} alone gives the power, without "
            f'{listed(map(repr, gains))}. Add in what it lacks, or confirm with columns="ignore:{gains[0]}".'
        )


def replace_equipment_gain(table: RawTable) -> None:
    """Read the path loss instead of the power column if that holds an antenna gain or a transmit power."""
    if not (found := _beside_loss(table, None)):
        return
    key, power, loss, users = found
    is_gain = "gain" in normalised(table.header("power")) and np.median(power) > _MIN_ANTENNA_GAIN_DB
    if _follows(power, loss) and not (is_gain and np.ptp(loss) == 0):
        return
    # A loss that is the same on all of a user's paths goes with their relative powers, and cannot replace them.
    per_user = len(np.unique(np.column_stack([users, loss]), axis=0)) == len(np.unique(users)) < len(users)
    if (is_gain or np.ptp(power) == 0) and np.median(loss) > _MIN_PATH_LOSS_DB and not per_user:
        power_name, loss_name = table.header("power"), table.header(key)
        table.source.warnings.append(
            f"In {table.source}, {power_name!r} looks like a gain or power of the equipment, so the paths are "
            f'read from {loss_name!r} alone. Confirm with columns="loss:{loss_name}", or pass "power:{power_name}".'
        )
        table.columns["loss"], table.values["loss"] = table.columns[key], table.values[key]
        del table.columns["power"], table.values["power"]


def compare_with_loss(table: RawTable, power_db: np.ndarray, as_gains: bool) -> np.ndarray:
    """Check the powers against a path loss beside them. With ``as_gains``, take off any transmit power.

    A received power is often called a gain. It then exceeds the negated loss by a constant, the transmit power.
    The loss may be that of each path, or that of all of a user's paths together.
    """
    if not (found := _beside_loss(table, power_db)):
        return power_db
    key, power, loss, users = found
    source, power_name, loss_name = table.source, table.header("power"), table.header(key)
    excesses = power + loss, to_db(np.bincount(users, 10 ** (power / 10))[users], "linear") + loss
    constant = [excess for excess in excesses if np.ptp(excess) <= _ROUNDING_DB]
    offset = min((round(float(np.median(excess)), 6) for excess in constant or excesses), key=abs)
    if constant and abs(offset) <= _CLEAR_DB:
        return power_db
    if constant and np.ptp(loss) > _CLEAR_DB:  # The match could be chance if the loss did not vary.
        if as_gains:
            source.notes.append(f"{offset:g} dB taken off {power_name!r}, to agree with {loss_name!r}")
        return power_db - offset if as_gains else power_db
    if not _follows(power, loss) or (as_gains and abs(offset) > _CLEAR_DB):
        problem = f"is about {offset:+.1f} dB off" if _follows(power, loss) else "does not follow"
        source.warnings.append(
            f"In {source}, {power_name!r} {problem} {loss_name!r}, which is not used. If both count, add them "
            f'up in one column. Otherwise choose with columns="power:{power_name}" or "loss:{loss_name}".'
        )
    return power_db


def warn_of_unequal_powers(table: RawTable, power_db: np.ndarray) -> None:
    """Warn if a path loss beside the powers shows that they include another transmit power at each base station."""
    if "power" not in table.columns or not (keys := table.unused("loss")):
        return
    excess, stations = power_db + np.abs(_guess_db(table, keys[0])), table.values["base_station"]
    excess, stations = excess[np.isfinite(excess)], stations[np.isfinite(excess)]
    groups = [excess[stations == station] for station in np.unique(stations)]
    offsets = [float(np.median(group)) for group in groups if np.ptp(group) <= _ROUNDING_DB]
    if len(offsets) == len(groups) > 1 and np.ptp(offsets) > _CLEAR_DB:
        power_name, loss_name = table.header("power"), table.header(keys[0])
        table.source.warnings.append(
            f"In {table.source}, {power_name!r} exceeds what {loss_name!r} gives by {min(offsets):.1f} to "
            f"{max(offsets):.1f} dB, depending on the base station, so some stations will be that much stronger. "
            f'Confirm with columns="power:{power_name}", or give them equal powers with "loss:{loss_name}".'
        )


def _beside_loss(table: RawTable, power_db: np.ndarray | None) -> tuple[str, Any, Any, Any] | None:
    """The key of an unused path loss, and the power, the loss and the user of the rows that have both."""
    if "power" not in table.columns or not (keys := table.unused("loss")):
        return None
    power, loss = _guess_db(table, "power") if power_db is None else power_db, _guess_db(table, keys[0])
    rows, links = np.isfinite(power) & np.isfinite(loss), table.groups("user", "drop", "base_station")
    return (keys[0], power[rows], abs(loss[rows]), links[rows]) if rows.any() else None


def _follows(power_db: np.ndarray, loss_db: np.ndarray) -> bool:
    """Whether the loss explains most of the variation in the power."""
    return bool(np.std(power_db + loss_db) <= 0.5 * np.std(loss_db) + 1e-6)


def _guess_db(table: RawTable, key: str) -> np.ndarray:
    values = table.values[key]
    return to_db(
        values, table.columns[key].unit or ("db" if ((values < 0) | (values >= 1)).any() else "linear")
    )
