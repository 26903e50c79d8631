"""The arguments of ``load_channels`` that say how to read a source."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamgym.errors import InputError, one_of, real_number, unknown_name, whole_number

_CHOICES = {
    "angle_unit": ("deg", "rad"),
    "power_unit": ("db", "dbm", "dbw", "linear", "w", "mw", "amplitude"),
    "elevation_from": ("horizon", "zenith"),
}
_SPELLINGS = {"degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad"}
HELP = {
    "axes": "what each axis of an array is, such as time,user,antenna",
    "variable": "the array to read, or two names for the real and imaginary parts",
    "base_station": "which base station, or which of them for a network, such as 1,3,4",
    "columns": "which column of a table is which, such as power:Pr,azimuth:Heading",
    "angle_unit": "deg or rad",
    "power_unit": ", ".join(_CHOICES["power_unit"]),
    "elevation_from": "horizon or zenith: where a table's vertical angle is zero",
    "array_position": "x,y of the array in the frame of a table's positions, or (x,y),(x,y) for several",
    "file_power_dbm": "the transmit power that the source's values include",
}

StationChoice = str | tuple[str, ...] | None


class SeveralStations(InputError):
    """One base station is needed, and the source has several."""


@dataclass(frozen=True)
class ReadOptions:
    """Each is a keyword of ``gym.make`` and a flag of ``beamgym inspect`` too. None leaves it to the file."""

    axes: str | None = None
    variable: str | None = None
    base_station: StationChoice = None
    columns: str | None = None
    angle_unit: str | None = None
    power_unit: str | None = None
    elevation_from: str | None = None
    array_position: tuple[Any, ...] | None = None  # (x, y), or one of those for each base station
    file_power_dbm: float | None = None

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "ReadOptions":
        """Build the options, suggesting the nearest name for one that is unknown."""
        for name in keywords:
            if name not in READ_OPTIONS:
                raise unknown_name("argument of load_channels", name, READ_OPTIONS)
        return cls(**keywords)

    def given(self) -> list[str]:
        """The names of the options that are set."""
        return [name for name in READ_OPTIONS if getattr(self, name) is not None]

    def allow(self, what: str, *names: str) -> None:
        """Refuse every option that is set but for ``names``, since ``what`` has no use for it."""
        for name in self.given():
            if name not in names:
                raise InputError(f"{name}= does not apply to {what}. Leave it out.")

    def __post_init__(self) -> None:
        for name in self.given():
            object.__setattr__(self, name, _normalised(name, getattr(self, name)))


READ_OPTIONS = tuple(option.name for option in dataclasses.fields(ReadOptions))


def _normalised(name: str, value: Any) -> Any:
    """One hashable form for each of the ways to write an option."""
    if name in _CHOICES:
        word = value.lower() if isinstance(value, str) else value
        return one_of(name, _SPELLINGS.get(str(word), word), _CHOICES[name])
    if name == "file_power_dbm":
        return real_number(name, value, -300, 300)
    if name == "base_station":
        return _one_or_several([_station_name(each) for each in (value if _is_list(value) else [value])])
    if name == "array_position":
        points = value if _is_list(value) and all(map(_is_list, value)) else [value]
        if not all(_is_list(point) and len(point) in (2, 3) for point in points):
            raise InputError(
                f"array_position={value!r} is not valid. Use (x, y), in metres, or a list of one for each base station."
            )
        return _one_or_several([tuple(real_number(name, each) for each in point[:2]) for point in points])
    if isinstance(value, Mapping) and name == "columns":
        value = [f"{role}:{header}" for role, header in value.items()]
    words = value.split(",") if isinstance(value, str) else value
    if not isinstance(words, tuple | list) or not words or not all(isinstance(word, str) for word in words):
        raise InputError(f"{name}={value!r} is not valid. Give text: {HELP[name]}.")
    return ",".join(word.replace(",", " ").strip() for word in words)


def _is_list(value: Any) -> bool:
    is_sequence = isinstance(value, tuple | list | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )
    return is_sequence and len(value) > 0


def _one_or_several(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else tuple(values)


def _station_name(value: Any) -> str:
    return str(value).strip() if isinstance(value, str) else str(whole_number("base_station", value, 0))


def listed(names: Any, most: int = 12) -> str:
    """Names for a message, cut short if there are many."""
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def chosen_stations(
    source: str, stations: Mapping[str, str], choice: StationChoice, *, several: bool = False
) -> list[str]:
    """The keys of the base stations to read. ``stations`` gives each key a name, which may be chosen too.

    Without a ``choice``, that is all of them. More than one is an error, unless ``several`` are allowed.
    """
    keys: dict[str, str] = {}
    for key, name in stations.items():
        keys |= {word: key for word in (key.lower(), name.lower()) if word not in keys} | {key: key}
    found = listed(key if key == name else f"{key} ({name})" for key, name in stations.items())
    fix = f"Choose {'one or more' if several else 'one'} with base_station=, from: {found}."
    if choice is not None:  # A flag gives its list as one text, and a station's name may have a comma too.
        text = choice if isinstance(choice, str) else ",".join(choice)
        words = tuple(map(str.strip, text.split(","))) if isinstance(choice, str) else choice
        choice = (text,) if text.lower() in keys else words
    chosen = []
    for word in stations if choice is None else choice:
        if (match := keys.get(word, keys.get(word.lower()))) is None:
            raise InputError(f"{source} has no base station {word}. {fix}")
        if match in chosen:
            raise InputError(f"base_station= names {word} twice. Name each station once.")
        chosen.append(match)
    if not chosen:
        raise InputError(f"{source} names no base station. Name one in every row.")
    if len(chosen) > 1 and not several:
        raise SeveralStations(f"{source} has {len(stations)} base stations. {fix}")
    return chosen


def chosen_station(source: str, stations: Mapping[str, str], choice: StationChoice) -> str:
    """The key of the one base station to read."""
    return chosen_stations(source, stations, choice)[0]
