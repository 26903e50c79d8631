"""The carrier frequency that a file states, in a column or a variable."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from beamgym.channels.files.headers import compact
from beamgym.channels.files.stored import Stored
from beamgym.channels.paths import CARRIER_RANGE_GHZ
from beamgym.errors import InputError

_NAME = re.compile(
    "(?:(?P<carrier>(?:carrier|cent(?:er|re))freq(?:uency)?|carrier|fc)|freq(?:uency)?)(?:in)?(?P<unit>[kmg]?hz)?"
)
_PER_GHZ = {"hz": 1e9, "khz": 1e6, "mhz": 1e3, "ghz": 1.0}
_USUAL_GHZ = (
    0.4,
    300.0,
)  # This range is narrow enough for a number without a unit to fit it in only one way.


def stated_carrier(candidates: Iterable[tuple[str, Iterable[float]]], notes: list[str]) -> float | None:
    """The carrier in GHz, if the candidates whose names stand for it agree. Each is a name and its values."""
    found: dict[float, str] = {}
    for name, values in candidates:
        if match := _NAME.fullmatch(compact(name.rpartition("/")[2])):
            # A bare "frequency" with a small value may be a Doppler shift, so it counts only in hertz.
            units = [match["unit"]] if match["unit"] else ["hz", "mhz", "ghz"] if match["carrier"] else ["hz"]
            low, high = CARRIER_RANGE_GHZ if match["unit"] else _USUAL_GHZ
            readings = (float(value) / _PER_GHZ[unit] for value in values for unit in units)
            found |= {float(f"{ghz:.7g}"): name for ghz in readings if low <= ghz <= high}
    if len(found) != 1:
        return None
    carrier, name = found.popitem()
    notes.append(f"carrier {carrier:g} GHz, from {name!r}")
    return carrier


def carrier_of_arrays(source: str, arrays: Iterable[Stored], notes: list[str]) -> float | None:
    """The carrier in GHz that a variable such as ``fc`` gives."""

    def values(array: Stored) -> Iterable[float]:
        with suppress(InputError):
            yield from np.unique(array.read(source))

    return stated_carrier(((array.name, values(array)) for array in arrays if array.kind == "real"), notes)
