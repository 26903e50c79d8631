"""Nested training state, such as an optimiser's, as safetensors and JSON rather than a pickle."""

import os
from typing import Any

import torch

from agents.tensor_files import read_tensors, write_tensors
from beamgym.compat.agent_files import upgraded_checkpoint
from beamgym.errors import InputError


def save_checkpoint(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Write dicts, lists, tuples, tensors and JSON's scalars, atomically."""
    tensors: dict[str, torch.Tensor] = {}

    def pack(value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            tensors[name := str(len(tensors))] = value
            return {"tensor": name}
        if isinstance(value, dict):  # As pairs, since an optimiser's keys are integers.
            return {"dict": [[key, pack(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return {"list" if isinstance(value, list) else "tuple": [pack(item) for item in value]}
        return value

    write_tensors(path, "checkpoint", {"state": pack(state)}, tensors)


def load_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The state that ``save_checkpoint`` wrote to ``path``."""
    header, tensors = read_tensors(path, "checkpoint")

    def unpack(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "tensor":
            return tensors[content]
        if kind == "dict":
            return {key: unpack(item) for key, item in content}
        return {"list": list, "tuple": tuple}[kind](unpack(item) for item in content)

    try:
        return upgraded_checkpoint(unpack(header["state"]), header["version"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The checkpoint {path} is damaged ({error!r}). Restore it from a copy.") from error
