"""Recognise the role and the unit of a table's column from its header."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from beamgym.channels.options import listed
from beamgym.channels.paths import CARRIER_RANGE_GHZ
from beamgym.errors import InputError, unknown_name

ID_SUFFIX = "(?:id|idx|index|name|no|nr|num|number|label)?"
_USER = "(?:user|usr|ue|ut|rx|receiver|terminal)"
_DEPARTURE = "(?:aod|dod|departure|depart|dep|tx|bs|t|d)?"
_ARRIVAL = "(?:aoa|doa|arrival|arr|r)"
_AZIMUTH = "(?:azimuth|azim|azi|az|phi|φ)"
_ZENITH = "(?:zenith|zen|theta|θ)"
_ELEVATION = "(?:elevation|elev|ele|el)"
_POSITION = f"{_USER}?(?:position|pos|location|loc)?"
_SPELLINGS = {
    "user": f"{_USER}{ID_SUFFIX}",
    "power": "(?:rx|received|receive|channel)?(?:power|pwr|pow|gain|powergain|amplitude|magnitude)|prx",
    "loss": "loss|pl|attenuation",
    "azimuth": f"{_DEPARTURE}{_AZIMUTH}{_DEPARTURE}|aod|dod",
    "zenith": f"{_DEPARTURE}{_ZENITH}{_DEPARTURE}|zod",
    "elevation": f"{_DEPARTURE}{_ELEVATION}{_DEPARTURE}|eod",
    "x": f"{_POSITION}x(?:position|pos|coordinate|coord)?{_USER}?",
    "y": f"{_POSITION}y(?:position|pos|coordinate|coord)?{_USER}?",
    "base_station": f"(?:bs|tx|basestation|transmitter|gnb|cell|site){ID_SUFFIX}",
    "delay": "(?:propagation|prop|excess|abs|absolute|rel|relative)?(?:delays?|dly|tau|τ)|toa|tof"
    "|timeof(?:arrival|flight)|arrivaltime",
    "los": "(?:is|has)?(?:los|lineofsight)(?:flag|status|indicator)?",
    "arrival": f"{_ARRIVAL}{_AZIMUTH}|{_AZIMUTH}(?:of)?{_ARRIVAL}|aoa|doa",
    "arrival_zenith": f"{_ARRIVAL}{_ZENITH}|{_ZENITH}(?:of)?{_ARRIVAL}|zoa",
    "arrival_elevation": f"{_ARRIVAL}{_ELEVATION}|{_ELEVATION}(?:of)?{_ARRIVAL}|eoa",
}
ROLES = (*_SPELLINGS, "drop", "ignore")
_ARRIVAL_ROLES = ("arrival", "arrival_zenith", "arrival_elevation")
OPTIONAL_ROLES = (
    "delay",
    "los",
    *_ARRIVAL_ROLES,
)  # If one of these is unclear, the table is read without it.
_ALTERNATIVES = (("power", "loss"), ("zenith", "elevation"))  # The second is read if the first is absent.
_TIME_UNITS = {
    "s": "s|sec(?:ond)?s?",
    "ms": "ms|m(?:illi)?sec(?:ond)?s?",
    "us": "[uμ]s|(?:u|μ|micro)sec(?:ond)?s?",
    "ns": "ns|n(?:ano)?sec(?:ond)?s?",
    "ps": "ps|p(?:ico)?sec(?:ond)?s?",
}
_ANGLE_UNITS = {"deg": "deg(?:rees?|s)?", "rad": "rad(?:ians?|s)?"}
_POWER_UNITS = {
    "dbm": "dbm",
    "dbw": "dbw",
    "db": "db",
    "linear": "lin(?:ear)?",
    "mw": "mw",
    "w": "w(?:atts?)?",
}
_UNITS = {
    **dict.fromkeys(("azimuth", "zenith", "elevation", *_ARRIVAL_ROLES), _ANGLE_UNITS),
    **dict.fromkeys(("power", "loss"), _POWER_UNITS),
    **{axis: {"m": "m(?:eters?|etres?)?"} for axis in "xy"},
    "delay": _TIME_UNITS,
}
_CARRIER = re.compile(
    "(?:((?:carrier|cent(?:er|re))freq(?:uency)?|carrier|fc)|freq(?:uency)?)(?:in)?([kmg]?hz)?"
)
_STATION_COORDINATE = re.compile(
    "(?:{station}{place}([xy])|{place}([xy]){station})m?".format(
        station="(?:bs|tx|basestation|transmitter|gnb|cell|site|ap|trp)",
        place="(?:position|pos|location|loc)?",
    )
)
_PER_GHZ = {"hz": 1e9, "khz": 1e6, "mhz": 1e3, "ghz": 1.0}
_USUAL_CARRIER_GHZ = (
    0.4,
    300.0,
)  # This is narrow enough that a number without a unit fits it in only one way.
# The degree sign, and what it turns into when a file in another encoding is read as Windows-1252.
_ENCODINGS = ("utf-8", "gbk", "cp932", "cp949", "big5", "mac-roman", "cp850", "cp1252")
_DEGREE_SIGNS = ["°".encode(encoding).decode("cp1252", "backslashreplace") for encoding in _ENCODINGS]
_DEGREE_SIGN = re.compile("|".join(map(re.escape, [*_DEGREE_SIGNS, "º"])))


class Column(NamedTuple):
    """A column of a table. ``unit`` is what its header says, if anything."""

    position: int
    header: str
    unit: str | None


def normalised(header: str) -> str:
    """A header in lower case, without its spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", _DEGREE_SIGN.sub("deg", header)).lower())


def recognise(header: str) -> tuple[str | None, str | None]:
    """The role and the unit that a header names. Each is None if it names none."""
    text = re.sub("angles?of|ofdeparture|angles?|path", "", normalised(header))
    if not re.search(
        r"delays\b", header.lower()
    ):  # The s of "delay_s" is a unit, and that of "delays" is not.
        text = re.sub("delays$", "delaysec", text)
    is_amplitude = re.search("amplitude|magnitude", text)
    for role, spelling in _SPELLINGS.items():
        if re.fullmatch(spelling, text):
            return role, "amplitude" if is_amplitude else None
        for unit, written in _UNITS.get(role, {}).items():
            if re.fullmatch(f"(?:{spelling})(?:in)?(?:{written})", text):
                return role, "amplitude" if is_amplitude and unit == "linear" else unit
    return None, None


def headers_for(role: str, headers: Iterable[str]) -> list[str]:
    """The headers that are recognised as naming this role."""
    return [header for header in headers if recognise(header)[0] == role]


def is_unit(cell: str) -> bool:
    """Whether a cell holds a unit and nothing else, as in a second row of headers."""
    return any(re.fullmatch(unit, normalised(cell)) for units in _UNITS.values() for unit in units.values())


def station_coordinate(header: str) -> str | None:
    """``"x"`` or ``"y"``, if a header such as ``tx_x`` stands for that coordinate of a base station."""
    match = _STATION_COORDINATE.fullmatch(normalised(header))
    return match and (match[1] or match[2])


def names_carrier(header: str) -> re.Match[str] | None:
    """The match, if a header stands for the carrier frequency. Its second group is the unit."""
    return _CARRIER.fullmatch(normalised(header))


def carrier_readings(header: str, values: Iterable[float]) -> list[float]:
    """The carrier frequencies in GHz that these values stand for, if their header names the carrier."""
    if not (match := names_carrier(header)):
        return []
    # A bare "frequency" with a small value may be a Doppler shift, so it counts only in hertz.
    units = [match[2]] if match[2] else ["hz", "mhz", "ghz"] if match[1] else ["hz"]
    low, high = CARRIER_RANGE_GHZ if match[2] else _USUAL_CARRIER_GHZ
    readings = (float(value) / _PER_GHZ[unit] for value in values for unit in units)
    return [float(f"{ghz:.7g}") for ghz in readings if low <= ghz <= high]  # Single precision has 7 digits.


def named_columns(option: str | None) -> dict[str, str]:
    """The header that ``columns=`` gives to each role. It is "" for a role that is to be left out."""
    named = {}
    for pair in option.split(",") if option else ():
        role, colon, header = (part.strip() for part in pair.partition(":"))
        if not colon:
            raise InputError(f'columns= takes role:header pairs, as in "power:Pr,user:Name". Got {pair!r}.')
        if role not in (*ROLES, *(f"delay_{unit}" for unit in _TIME_UNITS)):
            raise unknown_name("role in columns=", role, ROLES)
        if role != "ignore":
            named[role] = header
    return named


def without_ignored(source: str, headers: Sequence[str], option: str | None) -> list[str]:
    """The headers, with a blank for each that ``columns=`` says to ignore."""
    pairs = [pair.partition(":") for pair in (option or "").split(",")]
    ignored = [
        _find(source, headers, "", name.strip()).position for role, _, name in pairs if role == "ignore"
    ]
    return ["" if position in ignored else header for position, header in enumerate(headers)]


def match_columns(
    source: str, headers: Sequence[str], named: dict[str, str], roles: Iterable[str] = ROLES
) -> dict[str, Column]:
    """The column of each of ``roles`` that has one: the one that is ``named``, or else the one recognised."""
    columns = {role: _find(source, headers, role, header) for role, header in named.items() if header}
    for delay_unit in _TIME_UNITS:
        if column := columns.pop(f"delay_{delay_unit}", None):
            columns["delay"] = column._replace(unit=delay_unit)
    taken, wanted = {column.position for column in columns.values()}, set(roles) - {*named, *columns}
    found: dict[str, list[Column]] = {}
    for position, (role, unit) in enumerate(map(recognise, headers)):
        if role and role in wanted and position not in taken:
            found.setdefault(role, []).append(Column(position, headers[position], unit))
    for first, second in _ALTERNATIVES:
        if first in columns and second in columns:
            raise InputError(f"columns= names both {first} and {second}. Name one of them.")
        if first in columns or first in found:
            found.pop(first if second in columns else second, None)
    for role, candidates in found.items():
        if len(candidates) == 1:
            columns[role] = candidates[0]
        elif role not in OPTIONAL_ROLES:
            raise InputError(
                f"{source} has several columns that could be the {role}: "
                f"{listed(repr(column.header) for column in candidates)}. Choose one, as in "
                f'columns="{role}:{candidates[0].header}".'
            )
    return columns


def _find(source: str, headers: Sequence[str], role: str, name: str) -> Column:
    """The column that the user named. Its header gives the unit, if only by its last word."""
    matches = [position for position, header in enumerate(headers) if header == name]
    matches = matches or [i for i, header in enumerate(headers) if normalised(header) == normalised(name)]
    if not matches:
        raise unknown_name(f"column of {source}", name, headers)
    if len(matches) > 1:
        raise InputError(f"{source} has {len(matches)} columns named {name!r}. Rename all but one of them.")
    header = headers[matches[0]]
    recognised, unit = recognise(header)
    if recognised != role:
        last_word = "".join(re.findall(r"[^\W_]+", _DEGREE_SIGN.sub(" deg", header).lower())[-1:])
        unit = next(
            (u for u, written in _UNITS.get(role, {}).items() if re.fullmatch(written, last_word)), None
        )
    return Column(matches[0], header, unit)
