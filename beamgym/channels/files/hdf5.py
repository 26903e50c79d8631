"""HDF5 files, which include MATLAB's v7.3 ``.mat`` files."""

import math
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from beamgym.channels.files.headers import names_carrier
from beamgym.channels.files.lazy_array import LazyArray, kind_of
from beamgym.channels.files.matlab import opaque_kind
from beamgym.channels.files.source import reading
from beamgym.channels.files.stacks import stack_cells

_MAX_CELL_DEPTH = 3  # References between cells can form a loop.
_MAX_CELLS = 2**22
_REVERSED_AXES = (
    " A column-major writer (MATLAB's h5write, Julia, Fortran, Armadillo) shows the axes in reverse: name "
    "them in the order given here."
)


def hdf5_arrays(path: Path, *, matlab: bool) -> list[LazyArray]:
    """Every data set, named by its path, and any attribute of the file that gives the carrier frequency.

    MATLAB stores axes in reverse, so its arrays are transposed.
    """

    def arrays_in(node: Any, prefix: str, depth: int) -> list[LazyArray]:
        names: list[str] = []
        if isinstance(node, h5py.Group):
            node.visit(names.append)
        members = ((prefix + name, node[name]) for name in names if not name.startswith("#"))
        return [
            describe(member, name, depth)
            for name, member in (members if names else [(prefix.rstrip("/"), node)])
            if isinstance(member, h5py.Dataset) and member.shape is not None
        ]

    def describe(node: Any, name: str, depth: int) -> LazyArray:
        shape = (*node.shape, *node.dtype.shape)[:: -1 if matlab else 1]
        fetch, matlab_class = partial(read, node.ref), node.attrs.get("MATLAB_class")
        if node.attrs.get("MATLAB_object_decode") == 3:
            return LazyArray(name, (), opaque_kind(bytes(matlab_class)))
        if "MATLAB_empty" in node.attrs:  # MATLAB stores the shape of an empty array as its values.
            return LazyArray(name, (0, 0), "real", partial(np.empty, (0, 0)), matlab=True)
        if matlab and h5py.check_ref_dtype(node.dtype) is h5py.Reference:
            small = depth < _MAX_CELL_DEPTH and node.size <= _MAX_CELLS
            contents = cache(partial(open_cells, name, node.ref, depth)) if small else None
            return LazyArray(name, shape, "cell", fetch, matlab=True, contents=contents)
        # Values that are kept in other files would escape both the size limit and the check for changes.
        unreadable = node.dtype.hasobject or node.external or node.is_virtual or matlab_class == b"char"
        kind = "other" if unreadable else kind_of(node.dtype.base)
        labels = tuple(axis.label for axis in node.dims) if "DIMENSION_LABELS" in node.attrs else ()
        return LazyArray(name, shape, kind, fetch, labels, matlab, hint="" if matlab else _REVERSED_AXES)

    def read(reference: Any) -> np.ndarray:
        with reading(path), h5py.File(path, "r") as file:
            node = file[reference]
            try:
                return np.asarray(node[()]).T if matlab else np.asarray(node[()])
            except OSError:
                # A compression filter does not say why it failed. This raises MemoryError if that was the cause.
                np.empty(node.nbytes + 2 * math.prod(node.chunks or ()) * node.dtype.itemsize, np.uint8)
                raise

    def open_cells(name: str, reference: Any, depth: int) -> list[LazyArray]:
        references = read(reference)
        with reading(path), h5py.File(path, "r") as file:
            cells = [arrays_in(file[cell], "/", depth + 1) if cell else [] for cell in references.ravel()]
        return stack_cells(name, references.shape, cells)

    with reading(path), h5py.File(path, "r") as file:
        carriers = {name: np.asarray(file.attrs[name]) for name in file.attrs if names_carrier(name)}
        attributes = [
            LazyArray(name, (), kind_of(value.dtype), value.copy) for name, value in carriers.items()
        ]
        return arrays_in(file, "", 0) + [array for array in attributes if array.kind == "real"]
