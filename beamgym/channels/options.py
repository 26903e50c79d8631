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
    "base_station": "which base station, if the source has several",
    "columns": "which column of a table is which, such as power:Pr,azimuth:Heading",
    "angle_unit": "deg or rad",
    "power_unit": ", ".join(_CHOICES["power_unit"]),
    "elevation_from": "horizon or zenith: where a table's vertical angle is zero",
    "array_position": "x,y of the array, in the frame of a table's positions",
    "file_power_dbm": "the transmit power that the source's values include",
}


@dataclass(frozen=True)
class ReadOptions:
    """Each is a keyword of ``gym.make`` and a flag of ``beamgym inspect`` too. None leaves it to the file."""

    axes: str | None = None
    variable: str | None = None
    base_station: str | None = None
    columns: str | None = None
    angle_unit: str | None = None
    power_unit: str | None = None
    elevation_from: str | None = None
    array_position: tuple[float, float] | None = None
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
        return value.strip() if isinstance(value, str) else str(whole_number(name, value, 0))
    if name == "array_position":
        if not isinstance(value, tuple | list | np.ndarray) or np.shape(value) not in ((2,), (3,)):
            raise InputError(f"array_position={value!r} is not valid. Use (x, y), in metres.")
        return tuple(real_number(name, coordinate) for coordinate in value[:2])
    if isinstance(value, Mapping) and name == "columns":
        value = [f"{role}:{header}" for role, header in value.items()]
    words = value.split(",") if isinstance(value, str) else value
    if not isinstance(words, tuple | list) or not words or not all(isinstance(word, str) for word in words):
        raise InputError(f"{name}={value!r} is not valid. Give text: {HELP[name]}.")
    return ",".join(word.replace(",", " ").strip() for word in words)


def listed(names: Any, most: int = 12) -> str:
    """Names for a message, cut short if there are many."""
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def chosen_station(source: str, stations: Mapping[str, str], choice: str | None) -> str:
    """The key of the base station to read. ``stations`` gives each key a name, which may be chosen too."""
    if choice is None and len(stations) == 1:
        return next(iter(stations))
    for key, name in stations.items():
        if choice is not None and choice.lower() in (key.lower(), name.lower()):
            return key
    found = listed(key if key == name else f"{key} ({name})" for key, name in stations.items())
    problem = f"has {len(stations)} base stations" if choice is None else f"has no base station {choice}"
    raise InputError(f"{source} {problem}. Choose one with base_station=, from: {found}.")
