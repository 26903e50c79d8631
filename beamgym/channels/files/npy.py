"""NumPy's ``.npy`` and ``.npz`` files."""

import math
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from beamgym.channels.files.lazy_array import LazyArray, kind_of
from beamgym.channels.files.source import damaged, pickled, reading
from beamgym.errors import InputError


def npy_arrays(path: Path) -> list[LazyArray]:
    """The one array of a ``.npy`` file."""
    with reading(path), path.open("rb") as stream:
        return [_array(path, path.stem, stream, path.stat().st_size, lambda: path.open("rb"))]


def npz_arrays(path: Path) -> list[LazyArray]:
    """The arrays of a ``.npz`` file."""

    def reopen(name: str) -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:  # The file stays open until the member is closed.
            return archive.open(name)

    arrays = []
    with reading(path), zipfile.ZipFile(path) as archive:
        for name in (names := archive.namelist()):
            if name.endswith(".npy") and not name.startswith("__MACOSX"):
                with archive.open(name) as stream:
                    size = archive.getinfo(name).file_size
                    arrays.append(_array(path, name[:-4], stream, size, partial(reopen, name)))
    if arrays:
        return arrays
    if any(name.endswith(".pkl") for name in names):
        raise pickled(path.name)
    if "xl/workbook.xml" in names or "content.xml" in names:
        raise InputError(f"{path.name} is a spreadsheet. Save its sheet of paths as CSV.")
    raise InputError(f"{path.name} is a zip archive with no NumPy array in it. Unpack it first.")


def _array(path: Path, name: str, stream: IO[bytes], size: int, reopen: Callable[[], IO[bytes]]) -> LazyArray:
    old = npy_format.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(stream)
    needed, present = math.prod(shape) * dtype.itemsize, size - stream.tell()

    def fetch() -> np.ndarray:
        if present < needed:
            raise damaged(path, f"shape {shape} takes {needed:,} bytes, and there are {present:,}")
        with reading(path), reopen() as stream:
            return npy_format.read_array(stream, allow_pickle=False)

    return LazyArray(name, shape, kind_of(dtype), fetch)
