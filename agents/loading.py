"""Saving agents, and turning saved ones into policies. Only a model that runs on torch imports it."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from agents.moves import move_agent
from agents.moves.weights import KNOWS, MOVE_NETWORK, MoveWeights, from_file, kind_for, to_file
from agents.tensor_files import as_tensors, read_arrays, write_tensors
from beamgym.compat.agent_files import warn_of_assumed_level
from beamgym.engine.config import Config
from beamgym.errors import InputError, one_of
from beamgym.policies.registry import sb3_zip
from beamgym.policies.view import KNOWLEDGE, View, observed_knowledge

if TYPE_CHECKING:
    from agents.agent import PairAgent
    from agents.network import PairNetwork

AGENT_FILE = "agent.safetensors"
PAIR_NETWORK = "pair-network"
WEIGHTS = Path(__file__).with_name("weights")
BEST, FIRST = "pretrained", "pretrained-1"


def save_agent(
    model: Any,
    path: str | os.PathLike[str],
    knows: str | None = None,
    notes: dict[str, Any] | None = None,
) -> None:
    """Save an agent as one safetensors file, which ``make_policy`` takes.

    Args:
        model: a ``PairNetwork``, ``PairPolicy``, ``SharedPolicy`` or default ``MlpPolicy``, or a move network's
            ``MoveWeights``. The path of an agent file saves that file's model again.
        path: the file, which is replaced atomically.
        knows: the level of what it may read. None takes it from the model: a policy of Stable-Baselines3 reads
            all that its env observes.
        notes: anything that JSON can hold, to keep with it.
    """
    if isinstance(model, str | os.PathLike):
        header, arrays = _read(model)
        own = None if header["model"] not in (PAIR_NETWORK, MOVE_NETWORK) else header["knows"]
        header |= {"version": 3, "knows": one_of("knows", knows, KNOWLEDGE) if knows else own}
        write_tensors(path, "agent", header, arrays)
        return
    if isinstance(model, MoveWeights):
        header, arrays = to_file(model)
        write_tensors(path, "agent", header | {"knows": KNOWS[model.kind], "notes": notes or {}}, arrays)
        return
    from agents.network import PairNetwork

    knows = knows or getattr(model, "knows", None)
    model = getattr(model, "network", model)
    if isinstance(model, PairNetwork):
        header = {"model": PAIR_NETWORK, "architecture": dataclasses.asdict(model.architecture)}
        header["version"], knows = 1, knows or "feedback"
    else:
        from agents.shared_agent import SharedPolicy, shared_header
        from agents.stock import stock_header

        header = shared_header(model) if isinstance(model, SharedPolicy) else stock_header(model)
    header |= {"knows": knows and one_of("knows", knows, KNOWLEDGE), "notes": notes or {}}
    write_tensors(path, "agent", header, model.state_dict())


def load_network(path: str | os.PathLike[str], config: Config | None = None) -> "PairNetwork":
    """The pair network at ``path``, an agent file or a run's folder, for further training.

    ``"pretrained-1"`` names the shipped pair network for an env of ``config``, which is the default env if None.
    So does ``"pretrained"``. A file or a run's folder of that name comes first.
    """
    path = shipped_weights(FIRST, config or Config()) if is_shipped(path) else path
    return _network(path, *_read(path, PAIR_NETWORK))


def load_moves(path: str | os.PathLike[str], config: Config | None = None) -> MoveWeights:
    """The move network at ``path``, an agent file or a run's folder, for further training.

    ``"pretrained"`` names the shipped one for an env of ``config``, which is the default env if None.
    """
    path = shipped_weights(str(path), config or Config()) if is_shipped(path) else path
    return from_file(path, *_read(path, MOVE_NETWORK))


def model_of(path: str | os.PathLike[str]) -> Any:
    """The ``model`` in the header of an agent file, a run's folder or a shipped name."""
    return _read(shipped_weights(str(path), Config()) if is_shipped(path) else path)[0].get("model")


def saved_agent(view: View, path: str | os.PathLike[str], *, allow_pickle: bool = False) -> Any:
    """The policy in an agent file, in a run's folder or, with ``allow_pickle``, in a Stable-Baselines3 zip."""
    if zipped := sb3_zip(path):
        from agents.sb3_models import sb3_model

        return sb3_model(zipped, allow_pickle).adapted(view)
    header, arrays = _read(path)
    if header.get("model") == MOVE_NETWORK:
        return move_agent(from_file(path, header, arrays), view)
    if header.get("model") == PAIR_NETWORK:
        from agents.agent import PairAgent

        knows = one_of(f"knows in {path}", header.get("knows"), KNOWLEDGE)
        return PairAgent(_network(path, header, arrays), view.config, knows)
    from agents.shared_agent import SHARED_NETWORK, shared_agent
    from agents.stock import stock_agent

    warn_of_assumed_level(path, header, observed := observed_knowledge(view.config))
    header["knows"] = header.get("knows") or observed
    make = shared_agent if header.get("model") == SHARED_NETWORK else stock_agent
    return make(view, path, header, as_tensors(arrays))


def is_shipped(path: str | os.PathLike[str]) -> bool:
    """Whether this is the name of shipped weights, and of no file or run."""
    return path in (BEST, FIRST) and not (os.path.isfile(path) or Path(path, AGENT_FILE).exists())


def shipped_weights(name: str, config: Config) -> Path:
    """The file behind ``"pretrained"`` or ``"pretrained-1"``, for an env of ``config``. The latter's never change."""
    first = "traffic" if config.stages.traffic.real else "full-buffer"
    return WEIGHTS / f"{kind_for(config) if name == BEST else first}.safetensors"


def pretrained_agent(view: View) -> Any:
    """The best shipped agent for the env."""
    return _shipped_agent(BEST, view)


def first_pretrained_agent(view: View) -> "PairAgent":
    """The first release's agent for the env's kind of traffic."""
    if not view.config.stages.traffic.real and not view.config.fair:
        warnings.warn(f'"{FIRST}" was trained for utility="pf". Use "{BEST}" for this one.', stacklevel=2)
    return _shipped_agent(FIRST, view)


def _shipped_agent(name: str, view: View) -> Any:
    agent = saved_agent(view, path := shipped_weights(name, view.config))
    agent.weights_file = path
    return agent


def untrained_agent(view: View, seed: int = 0) -> "PairAgent":
    """The pair network as ``seed`` initialises it, for the env of ``view``. It shows what learning adds."""
    import torch

    from agents.agent import PairAgent
    from agents.network import PairNetwork

    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return PairAgent(PairNetwork(), view.config, "statistical")


def _read(
    path: str | os.PathLike[str], model: str | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header, arrays = read_arrays(Path(path, AGENT_FILE) if Path(path).is_dir() else path, "agent")
    if not all(np.isfinite(each).all() for each in arrays.values()):
        raise InputError(
            f"{path} holds weights that are NaN or infinite. Train again with a lower learning rate."
        )
    if model not in (None, header.get("model")):
        raise InputError(
            f"{path} holds a {header.get('model')} agent. Give one trained with the {str(model).replace('-', ' ')}."
        )
    return header, arrays


def _network(path: object, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "PairNetwork":
    import torch

    from agents.network import Architecture, PairNetwork

    try:
        with torch.random.fork_rng():
            network = PairNetwork(Architecture(**header["architecture"]))
        network.load_state_dict(as_tensors(arrays))
    except (KeyError, TypeError, RuntimeError, InputError) as error:
        raise InputError(
            f"The weights in {path} do not fit its config ({error}). Copy the file again."
        ) from error
    return network
