"""An array in a file. Its name, shape and type come from the header, and its values are read on demand."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from beamgym.channels.files.source import Source, pickled
from beamgym.errors import InputError

MAX_ENTRIES = 2**28
NUMERIC = ("real", "complex")

_KINDS = {"c": "complex", "f": "real", "i": "real", "u": "real", "b": "flags", "U": "text", "S": "text"}
_PART_NAMES = (("real", "imag"), ("r", "i"), ("re", "im"), ("real", "imaginary"), ("i", "q"))


@dataclass(frozen=True)
class LazyArray:
    """A variable of a file. ``docs/channels.md`` lists the layouts that become one."""

    name: str  # with the groups or structs that it is in, as in "run/H"
    shape: tuple[int, ...]
    kind: str  # a result of ``kind_of``, or "cell", "struct", "table" or "object" for MATLAB's containers
    fetch: Callable[[], np.ndarray] = lambda: np.empty(0)
    labels: tuple[str, ...] = ()  # the names that the file gives its axes
    matlab: bool = False  # MATLAB leaves out trailing axes of length 1.
    contents: "Callable[[], list[LazyArray]] | None" = None  # opens a cell array or a struct array
    stacked: int = 0  # how many leading axes count the cells or groups from which it was stacked
    layouts: tuple[tuple[str, str], ...] = ()  # its possible axes, each with a description, if they are known
    hint: str = ""  # sentences to add to an error about its axes

    @property
    def group(self) -> str:
        """The group or struct that it is in, or "" at the top of the file."""
        return self.name.rpartition("/")[0]

    @property
    def basename(self) -> str:
        """Its name within its group."""
        return self.name.rpartition("/")[2]

    @property
    def squeezed(self) -> tuple[int, ...]:
        """The shape without its axes of length 1."""
        return tuple(length for length in self.shape if length != 1)

    @property
    def is_matrix(self) -> bool:
        """Whether at least two axes are longer than 1."""
        return sum(length > 1 for length in self.shape) >= 2

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def check(self, source: Source | str) -> None:
        """Refuse a pickle or an array that is too large, from the header alone."""
        if self.kind == "pickle":
            raise pickled(source)
        if self.size > MAX_ENTRIES:
            raise InputError(
                f"{source} has an array of shape {self.shape}: {self.size:,} entries, past the limit of "
                f"{MAX_ENTRIES:,}. Save fewer users, snapshots or subcarriers."
            )

    def read(self, source: Source | str) -> np.ndarray:
        """The values, with a compound type of real and imaginary parts turned into complex numbers."""
        self.check(source)
        values = self.fetch()
        parts = _complex_fields(values.dtype)
        return as_complex(values[parts[0]], values[parts[1]]) if parts else values

    def __str__(self) -> str:
        if self.kind in ("table", "object"):
            return f"{self.name} (a MATLAB {self.kind})"
        return f"{self.name} ({self.kind}, {' × '.join(map(str, self.shape)) or 'scalar'})"


def kind_of(dtype: np.dtype) -> str:
    """``"complex"``, ``"real"``, ``"flags"``, ``"text"``, ``"pickle"`` or ``"other"``."""
    if dtype.hasobject:
        return "pickle"
    return "complex" if _complex_fields(dtype) else _KINDS.get(dtype.kind, "other")


def as_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """The complex array with these parts, in single precision if that loses nothing."""
    values = real.astype(np.result_type(real, imaginary, np.complex64))
    values.imag = imaginary
    return values


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    fields = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in _PART_NAMES:
        if set(fields) == {real, imaginary} and all(dtype[name].kind in "fiu" for name in fields.values()):
            return fields[real], fields[imaginary]
    return None
