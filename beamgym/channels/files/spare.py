"""Columns that have no role, but could change what a table means: stations, snapshots, gains and losses."""

import re
from collections.abc import Sequence

import numpy as np

from beamgym.channels.files.cells import Cells
from beamgym.channels.files.headers import LABEL, Column, compact, recognise
from beamgym.channels.options import listed
from beamgym.errors import InputError

_STATION = re.compile(
    "(?:serving)?(?:bs|bts|tx|basestation|transmitter|cell|site|sector|ap|accesspoint|[ge]?nodeb|[ge]nb|trp"
    f"|trxp|rru|rrh|oru|pci){LABEL}"
)
_DROP = re.compile(
    "(?:drop|snap|snapshot|scene|frame|slot|episode|run|trial|reali[sz]ation|seed|iter|iteration"
    f"|time(?:step|slot|idx|index|id)){LABEL}"
)
_TIME = re.compile("t|time(?:stamp)?(?:m?s|sec)?")
_LEVEL = re.compile("gain|loss|shadow|attenuation|dbi$")
# What paths of one user are expected to differ in.
_OF_A_PATH = re.compile(
    "path|ray|mpc|cluster|tap|bounce|order|depth|refl|diffr|scatter|inter|type|kind|material|phase|doppler"
    "|delay|toa|los|dist|length|ao[ad]|[zed]oa|arriv|azim|zenith|elev|theta|phi|power|gain|note|comment"
    "|^(?:re|im|real|imag|x|y|z)$"
)
_ROUNDING_DB = 0.25  # Two columns that were saved with one decimal agree to within this.
_ANTENNA_GAIN_DB = 20  # An antenna's gain is over minus this, and a path's is under.


def spare_columns(
    headers: Sequence[str], columns: dict[str, Column], named: dict[str, str]
) -> dict[str, Column]:
    """The unused columns to look at, by keys of the form ``kind:place``."""
    places = {column.place for column in columns.values()}
    spare = {}
    for place, header in enumerate(headers):
        text, (role, unit) = compact(header), recognise(header) or (None, None)
        if not text or place in places:
            continue
        if _STATION.fullmatch(text):
            kind = "station" * (named.get("base_station") != "")
        elif _DROP.fullmatch(text):
            kind = "drop" * (named.get("drop") != "")
        elif role == "loss":
            kind = "loss" * ("power" in columns and not {"power", "loss"} & set(named))
        else:
            kind = "other" * (role is None and not _OF_A_PATH.search(text))
        if kind:
            spare[f"{kind}:{place}"] = Column(place, header, unit)
    return spare


def of_kind(cells: Cells, kind: str) -> list[str]:
    """The keys of the spare columns of one kind."""
    return [key for key in cells.values if key.startswith(f"{kind}:")]


def joint_codes(cells: Cells, keys: Sequence[str]) -> np.ndarray:
    """A number for each row, from 0, that two rows share if they agree in these columns of names."""
    codes = np.zeros(len(cells.rows), np.int64)
    for key in keys:
        if key in cells.values:
            own = np.nan_to_num(cells.values[key] + 1).astype(np.int64)
            codes = np.unique(codes * (len(cells.names[key]) + 1) + own, return_inverse=True)[1]
    return codes


def split_share(cells: Cells, key: str, within: Sequence[str]) -> float:
    """The share of the users whose paths differ in a column. ``within`` is what tells users apart."""
    rows = cells.filled(key)
    if not rows.any():
        return 0.0
    users, labels = joint_codes(cells, within)[rows], cells.values[key][rows]
    one = np.zeros(users.max() + 1)
    one[users] = labels
    return len(np.unique(users[labels != one[users]])) / len(np.unique(users))


def check_groups(cells: Cells, cautions: list[str]) -> None:
    """Ask about rows of several snapshots, and warn of any other column that seems to group the rows."""
    for key in (*of_kind(cells, "drop"), *of_kind(cells, "station"), *of_kind(cells, "other")):
        kind, header, names = key.partition(":")[0], cells.columns[key].header, list(cells.names[key])
        codes = cells.values[key][cells.filled(key)]
        labels = [names[int(code)] for code in np.unique(codes)]
        if len(labels) < 2:
            continue
        split = split_share(cells, key, ("user", "drop"))
        found = f"{cells.source} has {len(labels):,} values of {header!r} ({listed(labels, 4)})"
        as_drops = f'columns="drop:{header}" makes a drop of each'
        as_station = f'columns="base_station:{header}" with base_station= picks one'
        ignored = f'columns="ignore:{header}"'
        if kind == "drop" and split:
            raise InputError(
                f"{found}, and a user has paths under several. Say what they are: {as_drops}, whose users "
                f"stay together at a reset; {as_station}; and {ignored} sums them into one channel."
            )
        if kind != "other":
            fix = as_drops if kind == "drop" else as_station
            cautions.append(f"{found}, whose users are read as one pool. {fix}, and {ignored} confirms.")
        elif (split >= 0.5 and len(codes) >= 1.5 * len(labels)) or (
            split and _TIME.fullmatch(compact(header))
        ):
            cautions.append(
                f"{found}, and a user's paths under all of them are summed into one channel. If they are "
                f"stations or snapshots, {as_station}, and {as_drops}. {ignored} confirms the sum."
            )


def check_levels(cells: Cells, unused: Sequence[str], cautions: list[str]) -> None:
    """Warn of gains and losses that are left out, and read the path loss if the power is an antenna's."""
    column = cells.columns[cells.power_role]
    if levels := [header for header in unused if _LEVEL.search(compact(header)) and not recognise(header)]:
        cautions.append(
            f"In {cells.source}, {column.header!r} alone gives the power, without "
            f'{listed(map(repr, levels))}. Add in what it lacks, or confirm with columns="ignore:{levels[0]}".'
        )
    for key in of_kind(cells, "loss")[:1]:
        _weigh_loss(cells, key, cautions)


def without_transmit_power(
    cells: Cells, power_db: np.ndarray, as_gains: bool, notes: list[str], cautions: list[str]
) -> np.ndarray:
    """Compare the powers with the path loss beside them, and return them as gains if ``as_gains`` is true.

    A received power is often called a gain. It then exceeds the negated loss by a constant, the transmit power.
    The loss may be that of each path, or that of all of a user's paths together.
    """
    key = of_kind(cells, "loss")[0]
    power_name, loss_name = cells.columns["power"].header, cells.columns[key].header
    loss = np.abs(_in_db(cells, key))
    rows = np.isfinite(power_db) & np.isfinite(loss)
    if not rows.any():
        return power_db
    users = joint_codes(cells, ("user", "drop"))[rows]
    total_db = in_db(np.bincount(users, 10 ** (power_db[rows] / 10))[users], "linear")
    of_paths, of_users = power_db[rows] + loss[rows], total_db + loss[rows]
    for excess in (of_paths, of_users):
        if np.ptp(excess) <= _ROUNDING_DB:
            offset = round(float(np.median(excess)), 6)
            if not as_gains or abs(offset) <= _ROUNDING_DB:
                return power_db
            notes.append(
                f"{power_name!r} includes {offset:g} dB of transmit power or antenna gain, by {loss_name!r}, "
                "which is taken off"
            )
            return power_db - offset
    follows = np.std(of_paths) <= 0.5 * np.std(loss[rows])
    offset = min(float(np.median(of_paths)), float(np.median(of_users)), key=abs)
    if not follows or (as_gains and abs(offset) > _ROUNDING_DB):
        problem = f"is about {offset:+.1f} dB off" if follows else "does not follow"
        cautions.append(
            f"In {cells.source}, {power_name!r} {problem} {loss_name!r}, which is not used. If both count, add "
            f'them up in one column. Otherwise choose with columns="power:{power_name}" or "loss:{loss_name}".'
        )
    return power_db


def _weigh_loss(cells: Cells, key: str, cautions: list[str]) -> None:
    column, rival = cells.columns["power"], cells.columns[key]
    power, loss = _in_db(cells, "power"), _in_db(cells, key)
    rows = np.isfinite(power) & np.isfinite(loss)
    if not rows.any():
        return
    power, loss = power[rows], np.abs(loss[rows])
    is_gain = "gain" in compact(column.header) and np.median(power) > -_ANTENNA_GAIN_DB
    follows = np.std(power + loss) <= 0.5 * np.std(loss) + 1e-6
    if follows and not (is_gain and np.ptp(loss) == 0):
        return
    # A loss that is the same on all of a user's paths goes with their relative powers, and cannot replace them.
    users = joint_codes(cells, ("user", "drop"))[rows]
    of_users = len(np.unique(np.column_stack([users, loss]), axis=0)) == len(np.unique(users)) < len(users)
    if (is_gain or np.ptp(power) == 0) and np.median(loss) > 2 * _ANTENNA_GAIN_DB and not of_users:
        cautions.append(
            f"In {cells.source}, {column.header!r} looks like a gain or power of the equipment, so the paths "
            f'are read from {rival.header!r} alone. Confirm with columns="loss:{rival.header}", or pass '
            f'columns="power:{column.header}".'
        )
        cells.columns["loss"], cells.values["loss"] = rival, cells.values[key]
        del cells.columns["power"], cells.values["power"]


def _in_db(cells: Cells, key: str) -> np.ndarray:
    values, unit = cells.values[key], cells.columns[key].unit
    small = not ((values < 0) | (values >= 1)).any()
    return in_db(values, unit or ("linear" if small else "db"))


def in_db(values: np.ndarray, unit: str) -> np.ndarray:
    """Powers or amplitudes, in one of the units of ``power_unit``, in dB."""
    if unit.startswith("db"):
        return values
    with np.errstate(divide="ignore", invalid="ignore"):
        return (20 if unit == "amplitude" else 10) * np.log10(values)
