"""Safetensors files with a versioned JSON header: the container of agents and of checkpoints."""

import json
import os
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from beamgym import __version__
from beamgym.atomic import write_atomically
from beamgym.errors import InputError

HEADER_KEY = "beamgym"
VERSIONS = {"agent": 1, "checkpoint": 1}


def write_tensors(
    path: str | os.PathLike[str], kind: str, header: dict[str, Any], tensors: dict[str, torch.Tensor]
) -> None:
    """Write a file of the current version of ``kind``, atomically."""
    stamped = {"format": kind, "version": VERSIONS[kind], "beamgym": __version__, **header}
    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    write_atomically(path, save(copies, {HEADER_KEY: json.dumps(stamped, allow_nan=False)}))


def read_tensors(path: str | os.PathLike[str], kind: str) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    """The header and the tensors of a file of this ``kind``. Nothing is unpickled."""
    if not Path(path).is_file():
        raise InputError(f"There is no {kind} file at {path}. Check the path.")
    try:
        with safe_open(os.fspath(path), "pt") as file:
            header = _checked_header(path, kind, (file.metadata() or {}).get(HEADER_KEY))
            names = file.keys()
            return header, {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise InputError(
            f"{path} is not a whole safetensors file ({error}). It is truncated or of another format: "
            f"copy it again, or give a beamgym {kind}."
        ) from error


def _checked_header(path: object, kind: str, text: str | None) -> dict[str, Any]:
    try:
        header = json.loads(text or "")
    except ValueError:
        header = None
    if not isinstance(header, dict) or not isinstance(header.get("version"), int):
        raise InputError(f"{path} is a safetensors file from another program. Give a beamgym {kind}.")
    if header.get("format") != kind:
        raise InputError(f"{path} holds a beamgym {header.get('format')}. Give the run's {kind}.safetensors.")
    if header["version"] > VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format {header['version']}, and this beamgym reads up to format "
            f"{VERSIONS[kind]}. Upgrade beamgym to {header.get('beamgym', 'a newer version')}."
        )
    return header
