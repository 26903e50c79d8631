"""HDF5, which MATLAB's v7.3 ``.mat`` is too."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from beamgym.channels.files.stored import Stored, kind_of, reading


def hdf5_arrays(path: Path, *, matlab: bool) -> list[Stored]:
    """Every data set, by its path. MATLAB stores axes in reverse, so its arrays are turned back."""
    arrays = []

    def fetch(name: str) -> np.ndarray:
        with reading(path), h5py.File(path, "r") as file:
            values = np.asarray(file[name][()])
        return values.T if matlab else values

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.shape is None or name.startswith("#"):
            return
        shape = (*node.shape, *node.dtype.shape)
        # Values that live in other files would escape both the size limit and the check for changes.
        foreign = node.dtype.hasobject or node.external or node.is_virtual
        kind = "other" if foreign or node.attrs.get("MATLAB_class") == b"char" else kind_of(node.dtype.base)
        labels = tuple(axis.label for axis in node.dims) if "DIMENSION_LABELS" in node.attrs else ()
        arrays.append(
            Stored(name, shape[::-1] if matlab else shape, kind, partial(fetch, name), labels, matlab)
        )

    with reading(path), h5py.File(path, "r") as file:
        file.visititems(visit)
    return arrays
