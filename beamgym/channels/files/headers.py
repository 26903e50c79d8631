"""Which column of a path table is which, from the usual spellings of their headers."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from beamgym.channels.options import listed
from beamgym.errors import InputError, unknown_name

_USER = "(?:user|usr|ue|ut|rx|receiver|terminal)"
LABEL = "(?:id|idx|index|name|no|nr|num|number|label)?"
_DEPARTURE = "(?:aod|dod|departure|depart|dep|tx|bs|t|d)?"
_ARRIVAL = "(?:aoa|doa|arrival|arr|r)"
_AZIMUTH = "(?:azimuth|azim|azi|az|phi|φ)"
_ZENITH = "(?:zenith|zen|theta|θ)"
_ELEVATION = "(?:elevation|elev|ele|el)"
_PLACE = f"{_USER}?(?:position|pos|location|loc)?"
_SPELLINGS = {
    "user": f"{_USER}{LABEL}",
    "power": "(?:rx|received|receive|channel)?(?:power|pwr|pow|gain|powergain|amplitude|magnitude)|prx",
    "loss": "loss|pl|attenuation",
    "azimuth": f"{_DEPARTURE}{_AZIMUTH}{_DEPARTURE}|aod|dod",
    "zenith": f"{_DEPARTURE}{_ZENITH}{_DEPARTURE}|zod",
    "elevation": f"{_DEPARTURE}{_ELEVATION}{_DEPARTURE}|eod",
    "x": f"{_PLACE}x(?:position|pos|coordinate|coord)?{_USER}?",
    "y": f"{_PLACE}y(?:position|pos|coordinate|coord)?{_USER}?",
    "base_station": f"(?:bs|tx|basestation|transmitter|gnb|cell|site){LABEL}",
    "delay": "(?:propagation|prop|excess|abs|absolute|rel|relative)?(?:delays?|dly|tau|τ)|toa|tof"
    "|timeof(?:arrival|flight)|arrivaltime",
    "los": "(?:is|has)?(?:los|lineofsight)(?:flag|status|indicator)?",
    "arrival": f"{_ARRIVAL}{_AZIMUTH}|{_AZIMUTH}(?:of)?{_ARRIVAL}|aoa|doa",
    "arrival_zenith": f"{_ARRIVAL}{_ZENITH}|{_ZENITH}(?:of)?{_ARRIVAL}|zoa",
    "arrival_elevation": f"{_ARRIVAL}{_ELEVATION}|{_ELEVATION}(?:of)?{_ARRIVAL}|eoa",
}
ROLES = (*_SPELLINGS, "drop", "ignore")
_ARRIVAL_ROLES = ("arrival", "arrival_zenith", "arrival_elevation")
TIMING_ROLES = ("delay", "los", *_ARRIVAL_ROLES)  # A table is read without them if they are unclear.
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
    **dict.fromkeys(("x", "y"), {"m": "m(?:eters?|etres?)?"}),  # noqa: RUF024
    "delay": _TIME_UNITS,
}
_RIVALS = (("power", "loss"), ("zenith", "elevation"))  # The second stands in for the first.
# The sign, and what becomes of it in another encoding when that is read as Windows-1252.
_GARBLED = [
    "°".encode(encoding).decode("cp1252", "backslashreplace")
    for encoding in ("utf-8", "gbk", "cp932", "cp949", "big5", "mac-roman", "cp850")
]
_DEGREE_SIGN = re.compile("|".join(map(re.escape, [*_GARBLED, "°", "º"])))


class Column(NamedTuple):
    """A column in use. ``unit`` is what its header says, if anything."""

    place: int
    header: str
    unit: str | None


def compact(header: str) -> str:
    """A header in lower case, without its spaces and punctuation."""
    text = unicodedata.normalize("NFKC", _DEGREE_SIGN.sub("deg", header)).lower()
    return re.sub(r"[\W_]", "", text)


def recognise(header: str) -> tuple[str, str | None] | None:
    """The role and the unit that a header names, or None for a column of no use here."""
    text = re.sub("angles?of|ofdeparture|angles?|path", "", compact(header))
    if not re.search(r"delays\b", header.lower()):  # The s of delay_s is a unit.
        text = re.sub("delays$", "delaysec", text)
    for role, spelling in _SPELLINGS.items():
        if re.fullmatch(spelling, text):
            return role, "amplitude" if text.endswith(("amplitude", "magnitude")) else None
        for unit, written in _UNITS.get(role, {}).items():
            if re.fullmatch(f"(?:{spelling})(?:in)?(?:{written})", text):
                of_field = unit == "linear" and re.search("amplitude|magnitude", text)
                return role, "amplitude" if of_field else unit
    return None


def named_like(role: str, headers: Iterable[str]) -> list[str]:
    """The headers that are recognised as naming this role."""
    return [header for header in headers if (recognise(header) or ("",))[0] == role]


def is_unit(cell: str) -> bool:
    """Whether a cell holds a unit and nothing else, as in a second row of headers."""
    return any(re.fullmatch(unit, compact(cell)) for units in _UNITS.values() for unit in units.values())


def named_columns(pairs: str | None) -> dict[str, str]:
    """The headers that ``columns=`` gives to roles."""
    named = {}
    for pair in pairs.split(",") if pairs else ():
        role, colon, header = (part.strip() for part in pair.partition(":"))
        if not colon:
            raise InputError(f'columns= takes role:header pairs, as in "power:Pr,user:Name". Got {pair!r}.')
        if role not in ROLES and role.removeprefix("delay_") not in _TIME_UNITS.keys() - {role}:
            raise unknown_name("role in columns=", role, ROLES)
        if role != "ignore":
            named[role] = header
    return named


def without_ignored(source: str, headers: Sequence[str], pairs: str | None) -> list[str]:
    """The headers, with a blank for each that ``columns=`` says to ignore."""
    given = [pair.partition(":") for pair in (pairs or "").split(",")]
    places = [_named(source, headers, "", name.strip()).place for role, _, name in given if role == "ignore"]
    return ["" if place in places else header for place, header in enumerate(headers)]


def header_score(cells: Sequence[str], named: dict[str, str]) -> int:
    """How many roles a row would fill as the header."""
    short = [cell for cell in cells if len(cell) < 80]
    roles = {found[0] for cell in short if (found := recognise(cell))} - set(TIMING_ROLES)
    written = {compact(cell) for cell in short}
    return len(roles | {role for role, header in named.items() if header and compact(header) in written})


def find_columns(source: str, headers: Sequence[str], named: dict[str, str]) -> dict[str, Column]:
    """The column of each role that a path table has, which must include those that it needs."""
    columns = matched_columns(source, headers, named, ROLES)
    for role in ("user", "power", "azimuth"):
        if role not in columns and not (role == "power" and "loss" in columns):
            raise InputError(
                f"{source} has no column for the {'departure ' * (role == 'azimuth')}{role}. Its headers "
                f'are: {listed(map(repr, headers), 20)}. Name it with columns="{role}:HEADER".'
            )
    return columns


def matched_columns(
    source: str, headers: Sequence[str], named: dict[str, str], roles: Iterable[str]
) -> dict[str, Column]:
    """The column of each of ``roles`` that has one. A role named with no header is left out."""
    columns = {role: _named(source, headers, role, header) for role, header in named.items() if header}
    for unit in _TIME_UNITS:
        if column := columns.pop(f"delay_{unit}", None):
            columns["delay"] = column._replace(unit=unit)
    taken, wanted = {column.place for column in columns.values()}, set(roles) - {*named, *columns}
    found: dict[str, list[Column]] = {}
    for place, header in enumerate(headers):
        if place not in taken and (match := recognise(header)) and match[0] in wanted:
            found.setdefault(match[0], []).append(Column(place, header, match[1]))
    for first, second in _RIVALS:
        if first in columns and second in columns:
            raise InputError(f"columns= names both {first} and {second}. Name one of them.")
        if second in columns:
            found.pop(first, None)
        elif first in columns or first in found:
            found.pop(second, None)
    for role, rivals in found.items():
        if len(rivals) > 1 and role in TIMING_ROLES:
            continue
        if len(rivals) > 1:
            raise InputError(
                f"{source} has several columns that could be the {role}: "
                f"{listed(repr(c.header) for c in rivals)}. Choose one, as in "
                f'columns="{role}:{rivals[0].header}".'
            )
        columns[role] = rivals[0]
    return columns


def _named(source: str, headers: Sequence[str], role: str, header: str) -> Column:
    places = [place for place, cell in enumerate(headers) if cell == header]
    places = places or [place for place, cell in enumerate(headers) if compact(cell) == compact(header)]
    if not places:
        raise unknown_name(f"column of {source}", header, headers)
    if len(places) > 1:
        raise InputError(f"{source} has {len(places)} columns named {header!r}. Rename all but one of them.")
    last_word = re.findall(r"[^\W_]+", _DEGREE_SIGN.sub(" deg", headers[places[0]]).lower())[-1:]
    units = [unit for unit, form in _UNITS.get(role, {}).items() if re.fullmatch(form, "".join(last_word))]
    known = recognise(headers[places[0]])
    return Column(
        places[0], headers[places[0]], known[1] if known and known[0] == role else (*units, None)[0]
    )
