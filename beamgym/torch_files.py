"""Telling a file of torch's own from an agent file or a Stable-Baselines3 zip, without loading it."""

import os
import zipfile
from contextlib import suppress
from pathlib import PurePosixPath

from beamgym.errors import InputError

# Before torch 1.6 a file was a series of pickles, the first of which holds this number.
_LEGACY_MARK = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_SAVED = (
    "a file from torch.save",
    "Build your network, load it with network.load_state_dict(torch.load(path))",
)
_SCRIPTED = "a TorchScript file", "Load it with network = torch.jit.load(path)"


def refuse_torch_file(path: str | os.PathLike[str]) -> None:
    """Raise ``InputError`` if torch wrote the file at ``path``. Only its first bytes and its index are read."""
    if kind := _kind_of(path):
        raise InputError(
            f"{path} is {kind[0]}, which beamgym never loads: it cannot tell how the network is to be used, and "
            f'loading can run code. {kind[1]}, and pass the object, as in beamgym.compare({{"mine": network}}). '
            'On the command line, name a function that returns it, as "module:function".'
        )


def _kind_of(path: str | os.PathLike[str]) -> tuple[str, str] | None:
    if not os.path.isfile(path):
        return None
    with suppress(OSError, zipfile.BadZipFile), open(path, "rb") as file:
        if _LEGACY_MARK in file.read(32):
            return _SAVED
        with zipfile.ZipFile(file) as archive:  # Torch puts all members in one folder.
            members = {PurePosixPath(name).parts[1:] for name in archive.namelist()}
        if ("data.pkl",) in members:
            return _SCRIPTED if ("constants.pkl",) in members else _SAVED
    return None
