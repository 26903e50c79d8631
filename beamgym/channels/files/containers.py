"""Files of arrays: their format, from their first bytes, and which of their variables is the channels."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from beamgym.channels.files.matlab import matlab_arrays
from beamgym.channels.files.npy import npy_arrays, npz_arrays
from beamgym.channels.files.stored import Stored, damaged, joined, pickled
from beamgym.channels.options import listed
from beamgym.errors import InputError, unknown_name

_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)


def open_arrays(path: Path) -> tuple[str, list[Stored]] | None:
    """The name of a file's format and its arrays, not yet read, or None if it may be text."""
    with path.open("rb") as stream:
        head = stream.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    if not head:
        raise InputError(f"{path.name} is empty. Copy or save it again.")
    if head.startswith(b"\x93NUMPY"):
        return "NumPy .npy", npy_arrays(path)
    if head.startswith(b"PK") and head[2:4] in (b"\x03\x04", b"\x05\x06"):
        return "NumPy .npz", npz_arrays(path)
    matlab = head.startswith(b"MATLAB 7.")
    if matlab or any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        from beamgym.channels.files.hdf5 import hdf5_arrays

        return "MATLAB v7.3" if matlab else "HDF5", hdf5_arrays(path, matlab=matlab)
    if head.startswith(b"MATLAB 5.0 MAT-file") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB v5", matlab_arrays(path)
    if head[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05") or path.suffix in (".pkl", ".pickle"):
        raise pickled(path.name)
    if head.startswith((b"\x1f\x8b", b"\xfd7zXZ", b"7z\xbc\xaf")):
        raise InputError(f"{path.name} is compressed. Unpack it first.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path.name} is a Git LFS pointer, not the data. Fetch the file with git lfs pull.")
    if path.suffix.lower() == ".mat":
        raise InputError(f"{path.name} is not a MATLAB v5 to v7.3 file, or is truncated. Save it with -v7.")
    if path.suffix.lower() in _SUFFIXES:
        raise damaged(path, f"it does not begin as a {path.suffix} file does")
    return None


def arrays_by_name(path: Path) -> dict[str, Stored]:
    """The variables of a file that must be one of arrays."""
    opened = open_arrays(path)
    if opened is None:
        raise InputError(f"{path.name} is not a NumPy, MATLAB or HDF5 file. Save the array with numpy.save.")
    return {array.name: array for array in opened[1]}


def choose_variable(
    source: str, arrays: Sequence[Stored], variable: str | None, *, split: bool = False
) -> tuple[Stored, list[str]]:
    """The array that ``variable`` names, or else the only one that can be channels, and a note on why.

    ``split`` says that the real and imaginary parts are on an axis, so that the array itself is real.
    """
    if variable is not None:
        return _named(source, arrays, variable.split(",")), [f"variable {variable}"]
    matrices = [array for array in arrays if array.kind in ("real", "complex") and _is_matrix(array)]
    fitting = [array for array in matrices if array.kind == ("real" if split else "complex")]
    # Beside cells or objects, a real matrix is more likely the users' positions than their channels.
    if not fitting and not any(array.kind in ("cell", "struct", "pickle") for array in arrays):
        fitting = matrices
    if not fitting and len(arrays) == 1 and arrays[0].kind in ("real", "complex"):
        fitting = list(arrays)
    if len(fitting) > 1:
        raise InputError(
            f"{source} has several arrays that could be the channels: {listed(fitting)}. Choose one, as in "
            f'variable="{fitting[0].name}", or give two names, "real,imaginary", if they are the parts of '
            "one."
        )
    if not fitting:
        if any(array.kind == "pickle" for array in arrays):
            raise pickled(source)
        raise InputError(
            f"{source} has no plain matrix that could be the channels. It holds: "
            f"{listed(arrays) or 'nothing'}. Save the channels as one plain array. For a DeepMIMO scenario, "
            "give its folder."
        )
    others = [array for array in arrays if array is not fitting[0]]
    note = f"variable {fitting[0].name}, the only {fitting[0].kind} matrix; not used: {listed(others)}"
    return fitting[0], [note] if others else []


def _is_matrix(array: Stored) -> bool:
    return sum(side > 1 for side in array.shape) >= 2


def _named(source: str, arrays: Sequence[Stored], names: list[str]) -> Stored:
    by_name = {array.name: array for array in arrays}
    parts = []
    for name in names:
        part = by_name.get(name.lstrip("/")) or by_name.get(name.replace(".", "/"))
        if part is None:
            raise unknown_name(f"variable of {source}", name, by_name)
        part.check(source)
        if part.kind not in ("real", "complex"):
            raise InputError(f"{part} in {source} is not a plain array of numbers. Save the channels as one.")
        parts.append(part)
    if len(parts) == 1:
        return parts[0]
    real, imaginary = parts[:2]
    if len(parts) > 2 or real.shape != imaginary.shape or {real.kind, imaginary.kind} != {"real"}:
        raise InputError(
            f"variable= takes one array, or a real and an imaginary part of one shape. Got {listed(parts)}."
        )
    return replace(real, kind="complex", fetch=lambda: joined(real.read(source), imaginary.read(source)))
