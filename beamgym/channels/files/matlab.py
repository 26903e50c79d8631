"""MATLAB's v5 to v7 ``.mat`` files.

SciPy reads the values. The headers are parsed here, because SciPy cannot tell from a header whether a variable
is complex, or how large it is once unpacked.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from beamgym.channels.files.lazy_array import NUMERIC, LazyArray, kind_of
from beamgym.channels.files.source import MAX_BYTES, damaged, reading
from beamgym.channels.files.stacks import stack_cells
from beamgym.errors import InputError

_FILE_HEADER_BYTES = 128
_PEEK_BYTES = 4096  # enough for a variable's header, compressed or not
_MATRIX, _COMPRESSED, _COMPLEX_FLAG = 14, 15, 0x800
_DATA_TYPES = {*range(1, 8), 9, 12, 13, _MATRIX, 16, 17, 18}
_CLASSES = {1: "cell", 2: "struct", 3: "object", **dict.fromkeys(range(6, 16), "real")}
_OPAQUE_CLASS = 17  # a string or a table, for example, whose header has another form
_NOT_CHANNELS = (b"string", b"datetime", b"duration", b"categorical", b"function_handle")


def matlab_arrays(path: Path) -> list[LazyArray]:
    """The variables of a file. The fields of a single struct are listed as ``struct/field``."""

    def load(name: str, kind: str, size: int) -> np.ndarray:
        from scipy.io import loadmat

        if kind not in NUMERIC and size > MAX_BYTES:
            raise InputError(
                f"{name} in {path.name} unpacks to {size:,} bytes, past the limit of {MAX_BYTES:,}. "
                "Save fewer users."
            )
        with reading(path), path.open("rb") as stream:
            return loadmat(stream, variable_names=[name])[name]

    arrays: list[LazyArray] = []
    with reading(path), path.open("rb") as stream:
        for name, shape, kind, size in _headers(path, stream):
            fetch = partial(load, name, kind, size)
            can_open = kind in ("cell", "struct") and size <= MAX_BYTES and 0 not in shape
            if can_open and kind == "struct" and shape == (1, 1):
                arrays += _fields(name, fetch())
            else:
                contents = cache(partial(_open_cells, name, fetch)) if can_open else None
                arrays.append(LazyArray(name, shape, kind, fetch, matlab=True, contents=contents))
    return arrays


def opaque_kind(class_name: bytes) -> str:
    """The kind of a variable whose class only MATLAB can open."""
    if class_name in (b"table", b"timetable"):
        return "table"
    return "other" if class_name in _NOT_CHANNELS else "object"


def _headers(path: Path, stream: BinaryIO) -> Iterator[tuple[str, tuple[int, ...], str, int]]:
    """Each variable's name, shape, kind and unpacked size in bytes."""
    end = path.stat().st_size
    order = {b"IM": "<", b"MI": ">"}.get(stream.read(_FILE_HEADER_BYTES)[_FILE_HEADER_BYTES - 2 :])
    if order is None:
        raise damaged(path, "its header is incomplete")
    while (start := stream.tell()) < end:
        head = stream.read(_PEEK_BYTES)
        code, length = struct.unpack_from(f"{order}II", head)
        if (stop := start + 8 + length) > end:
            raise damaged(path, f"its last variable lacks {stop - end:,} bytes")
        if code == _COMPRESSED:
            head = zlib.decompressobj().decompress(head[8:], _PEEK_BYTES)
        else:
            _check_data_types(path, stream, start, stop, order)
        stream.seek(stop)
        _, size, _, _, flags = struct.unpack_from(f"{order}5I", head)
        elements = _elements(head, 24, order)
        first, second = next(elements), next(elements)
        if flags & 0xFF == _OPAQUE_CLASS:  # The elements are its name, its type system and its class.
            yield first.decode("latin-1"), (), opaque_kind(next(elements)), size
        elif second:  # The elements are its shape and its name.
            kind = _CLASSES.get(flags & 0xFF, "other")
            kind = "complex" if kind == "real" and flags & _COMPLEX_FLAG else kind
            yield second.decode("latin-1"), struct.unpack(f"{order}{len(first) // 4}I", first), kind, size


def _check_data_types(path: Path, stream: BinaryIO, offset: int, end: int, order: str) -> None:
    """SciPy crashes the interpreter on an unknown type code, and only compressed variables have a checksum."""
    while offset + 8 <= end:
        stream.seek(offset)
        code, length = struct.unpack(f"{order}II", stream.read(8))
        if code & 0xFFFF not in _DATA_TYPES or (code >> 16 and code & 0xFFFF == _MATRIX):
            raise damaged(path, f"an unknown type of data at byte {offset:,}")
        offset += 8 if code == _MATRIX or code >> 16 else 8 + -(-length // 8) * 8


def _elements(data: bytes, offset: int, order: str) -> Iterator[bytes]:
    """The contents of the data elements from ``offset`` on. Up to four bytes are stored within the tag."""
    while True:
        code, length = struct.unpack_from(f"{order}II", data, offset)
        yield data[offset + 4 :][: code >> 16] if code >> 16 else data[offset + 8 :][:length]
        offset += 8 if code >> 16 else 8 + -(-length // 8) * 8


def _fields(name: str, value: np.ndarray) -> list[LazyArray]:
    """A loaded value as one array, or as the fields of the single struct that it is."""
    if type(value).__name__ == "MatlabOpaque":
        return [LazyArray(name, (), opaque_kind(value.item()[2]))]
    if value.dtype.names and value.size == 1:
        parts = [(f"{name}/{field}", value[field].item()) for field in value.dtype.names]
        return [array for part, inner in parts for array in _fields(part, np.asanyarray(inner))]
    if not value.dtype.hasobject:
        return [LazyArray(name, value.shape, kind_of(value.dtype), lambda: value, matlab=True)]
    if value.ndim == 0:  # A sparse matrix, for example.
        return [LazyArray(name, (), "other")]
    contents = partial(_open_cells, name, lambda: value)
    return [LazyArray(name, value.shape, "cell", lambda: value, matlab=True, contents=contents)]


def _open_cells(name: str, fetch: Callable[[], np.ndarray]) -> list[LazyArray]:
    value = fetch()
    cells = value.reshape(-1, 1) if value.dtype.names else value.ravel()
    return stack_cells(name, value.shape, [_fields("", np.asanyarray(cell)) for cell in cells])
