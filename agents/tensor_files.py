"""Safetensors files with a versioned JSON header: the container of agents and of checkpoints."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from beamgym import __version__
from beamgym.atomic import write_atomically
from beamgym.errors import InputError

HEADER_KEY = "beamgym"
VERSIONS = {"agent": 3, "checkpoint": 2}
_NUMPY_TYPES = ("BOOL", "U8", "I8", "I16", "I32", "I64", "F16", "F32", "F64")


def write_tensors(
    path: str | os.PathLike[str], kind: str, header: dict[str, Any], tensors: dict[str, Any]
) -> None:
    """Write NumPy's or torch's ``tensors`` atomically, as the latest version of ``kind`` unless the header has one."""
    stamped = {"format": kind, "version": VERSIONS[kind], "beamgym": __version__, **header}
    arrays = {name: np.array(_on_cpu(each), order="C") for name, each in tensors.items()}
    write_atomically(path, save(arrays, {HEADER_KEY: json.dumps(stamped, allow_nan=False)}))


def read_arrays(path: str | os.PathLike[str], kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file of this ``kind``. Nothing is unpickled."""
    if not Path(path).is_file():
        raise InputError(f"There is no {kind} file at {path}. Check the path.")
    try:
        with safe_open(os.fspath(path), "np") as file:
            header = _checked_header(path, kind, (file.metadata() or {}).get(HEADER_KEY))
            types = {name: file.get_slice(name).get_dtype() for name in file.keys()}  # noqa: SIM118
            if all(each in _NUMPY_TYPES for each in types.values()):
                return header, {name: np.array(file.get_tensor(name)) for name in types}
        with safe_open(os.fspath(path), "pt") as file:
            return header, {name: _on_cpu(file.get_tensor(name)).copy() for name in types}
    except SafetensorError as error:
        raise InputError(
            f"{path} is not a whole safetensors file ({error}). It is truncated or of another format: "
            f"copy it again, or give a beamgym {kind}."
        ) from error


def read_tensors(path: str | os.PathLike[str], kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The same as ``read_arrays``, with torch's tensors."""
    import torch

    header, arrays = read_arrays(path, kind)
    return header, {name: torch.from_numpy(each) for name, each in arrays.items()}


def with_weights(make_module: Callable[[], Any], arrays: dict[str, np.ndarray]) -> Any:
    """A new torch module that holds the weights ``arrays``. torch's random generator is left as it was."""
    import torch

    with torch.random.fork_rng():
        module = make_module()
    module.load_state_dict({name: torch.from_numpy(each) for name, each in arrays.items()})
    return module


def _on_cpu(tensor: Any) -> np.ndarray:
    """NumPy has no bfloat16 or float8, so torch's narrow floats become float32, which holds them exactly."""
    if isinstance(tensor, np.ndarray):
        return tensor
    is_narrow = tensor.is_floating_point() and tensor.element_size() < 4
    return (tensor.float() if is_narrow else tensor).detach().cpu().numpy()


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
