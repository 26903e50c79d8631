"""The source that is being read, and the errors that all the readers share."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from beamgym.channels.files.headers import carrier_readings
from beamgym.channels.options import ReadOptions, chosen_stations
from beamgym.errors import InputError

MAX_BYTES = 2**31  # for a text table, and for a MATLAB cell array or struct once it is unpacked

_NO_MEMORY = re.compile("alloca|out of memory|insufficient memory|failed to map|Error -4 ", re.IGNORECASE)


@dataclass
class Source:
    """A file, a folder or an array in memory, with the user's options and a record of how it is read."""

    name: str
    options: ReadOptions
    notes: list[str] = field(default_factory=list)  # a line for each decision
    warnings: list[str] = field(default_factory=list)
    carrier_ghz: float | None = None
    several: bool = False  # whether several base stations may be read, as a network

    def __str__(self) -> str:
        return self.name

    def chosen_stations(self, stations: dict[str, str]) -> dict[str, str]:
        """Those of the ``stations``, each a key and a name, that are to be read."""
        keys = chosen_stations(self.name, stations, self.options.base_station, several=self.several)
        return {key: stations[key] for key in keys}

    def find_carrier(self, candidates: Iterable[tuple[str, Iterable[float]]]) -> None:
        """Take the carrier frequency from these pairs of a name and its values, if they state exactly one."""
        found = {ghz for name, values in candidates for ghz in carrier_readings(name, values)}
        if len(found) == 1:
            self.carrier_ghz = found.pop()

    def record(self) -> dict[str, Any]:
        """The fields of a ``ChannelSet`` that describe its source."""
        notes, cautions = tuple(self.notes), tuple(self.warnings)
        return {"source": self.name, "notes": notes, "cautions": cautions, "carrier_ghz": self.carrier_ghz}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any error that a library raises for a broken file into an ``InputError``."""
    try:
        yield
    except (InputError, PermissionError, MemoryError):
        raise
    except Exception as error:
        if _NO_MEMORY.search(str(error)):  # HDF5 and zlib report a lack of memory with their own errors.
            raise MemoryError(str(error)) from error
        raise damaged(path, str(error) or type(error).__name__) from error


def damaged(path: Path, detail: str) -> InputError:
    """The error for a file that cannot be read to its end."""
    return InputError(f"{path.name} is truncated or damaged ({detail}). Copy or save it again.")


def pickled(name: object) -> InputError:
    """The error for a file that holds Python objects instead of numbers."""
    return InputError(
        f"{name} holds pickled Python objects, which are never loaded, because they can run code. "
        "Save the channels as a plain array of numbers, with numpy.save."
    )
