"""Tell a file's format from its first bytes, and list the arrays in it."""

from pathlib import Path

from beamgym.channels.files.lazy_array import LazyArray
from beamgym.channels.files.matlab import matlab_arrays
from beamgym.channels.files.npy import npy_arrays, npz_arrays
from beamgym.channels.files.source import damaged, pickled
from beamgym.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)


def open_arrays(path: Path) -> tuple[str, list[LazyArray]]:
    """The name of a file's format and its arrays, or ``("text", [])`` if the file may be text."""
    with path.open("rb") as stream:
        head = stream.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    if not head:
        raise InputError(f"{path.name} is empty. Copy or save it again.")
    if head.startswith(b"\x93NUMPY"):
        return "NumPy .npy", npy_arrays(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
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
    if path.suffix.lower() in (".npy", ".npz", ".h5", ".hdf5"):
        raise damaged(path, f"it does not begin as a {path.suffix} file does")
    return "text", []
