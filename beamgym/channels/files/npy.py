"""NumPy's ``.npy`` and ``.npz``."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from beamgym.channels.files.stored import Stored, damaged, kind_of, pickled, reading
from beamgym.errors import InputError


def npy_arrays(path: Path) -> list[Stored]:
    """The one array of a ``.npy`` file."""

    def fetch() -> np.ndarray:
        with reading(path), path.open("rb") as stream:
            return _values(path, stream, path.stat().st_size)

    with reading(path), path.open("rb") as stream:
        shape, dtype = _header(stream)
    return [Stored(path.stem, shape, kind_of(dtype), fetch)]


def npz_arrays(path: Path) -> list[Stored]:
    """The arrays of a ``.npz`` file."""

    def fetch(member: zipfile.ZipInfo) -> np.ndarray:
        with reading(path), zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return _values(path, stream, member.file_size)

    arrays = []
    with reading(path), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX"):
                with archive.open(member) as stream:
                    shape, dtype = _header(stream)
                arrays.append(Stored(member.filename[:-4], shape, kind_of(dtype), partial(fetch, member)))
        names = archive.namelist()
    if arrays:
        return arrays
    if any(name.endswith(".pkl") for name in names):
        raise pickled(path.name)
    if "xl/workbook.xml" in names or "content.xml" in names:
        raise InputError(f"{path.name} is a spreadsheet. Save its sheet of paths as CSV.")
    raise InputError(f"{path.name} is a zip archive with no NumPy array in it. Unpack it first.")


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = npy_format.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(stream)
    return shape, dtype


def _values(path: Path, stream: IO[bytes], length: int) -> np.ndarray:
    shape, dtype = _header(stream)
    needed, present = math.prod(shape) * dtype.itemsize, length - stream.tell()
    if present < needed:
        raise damaged(path, f"shape {shape} takes {needed:,} bytes, and there are {present:,}")
    stream.seek(0)
    return npy_format.read_array(stream, allow_pickle=False)
