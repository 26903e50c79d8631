"""Saving agents, and turning saved ones into policies. Each family supplies its part through ``Family``."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents.family import Family, Header, families, get_family
from agents.tensor_files import read_arrays, write_tensors
from beamgym.compat.agent_files import warn_of_assumed_level
from beamgym.compat.aliases import moved_names
from beamgym.engine.config import Config
from beamgym.errors import InputError, one_of, unknown_name
from beamgym.policies.registry import resolve, sb3_zip
from beamgym.policies.view import KNOWLEDGE, View, observed_knowledge
from beamgym.torch_files import refuse_torch_file

AGENT_FILE = "agent.safetensors"
BEST, FIRST, SECOND = "pretrained", "pretrained-1", "pretrained-2"
# The families behind each name. The first that has weights for an env plays it.
SHIPPED = {BEST: ("guide", "moves"), FIRST: ("pairs",), SECOND: ("moves",)}
Source = str | os.PathLike[str]


class Loaded(NamedTuple):
    """The content of an agent file."""

    network: str  # the name of its family
    model: Any
    header: Header


def save_agent(
    model: Any, path: Source, knows: str | None = None, notes: dict[str, Any] | None = None
) -> None:
    """Save an agent as one safetensors file, which ``make_policy`` takes.

    Args:
        model: a ``PairNetwork``, ``PairPolicy``, ``SharedPolicy``, default ``MlpPolicy``, ``MoveWeights`` or
            ``GuideWeights``. The path of an agent file saves that file's model again.
        path: the file, which is replaced atomically.
        knows: the level of what it may read. None takes it from the model: a ``SharedPolicy`` or an ``MlpPolicy``
            reads all that its env observes. A move or guide network always keeps its own level.
        notes: anything that JSON can hold, to keep with it.
    """
    if isinstance(model, str | os.PathLike):
        name, model, header = load(model)
        notes = notes or header.get("notes")
        knows = knows or (get_family(name).knows(model) and header.get("knows"))
    knows = knows or getattr(model, "knows", None)
    model = getattr(model, "network", model)
    family = _family_of(model)
    knows = one_of("knows", knows, KNOWLEDGE) if knows else family.knows(model)
    header, tensors = family.to_file(model)
    write_tensors(path, "agent", {"knows": knows, "notes": notes or {}, **header}, tensors)


def _family_of(model: Any) -> Family:
    for _, family in families():
        if isinstance(model, family.model_types):
            return family
    raise InputError(
        f"Cannot save this {type(model).__name__} as an agent file. Give one of the package's networks, or the "
        "policy attribute of a Stable-Baselines3 algorithm."
    )


def load(path: Source, config: Config | None = None, network: str | None = None) -> Loaded:
    """Read an agent file, a run's folder, or the weights that a shipped name has for an env of ``config``.

    With ``network``, the file must be of that family, and ``"pretrained"`` names that family's weights.
    """
    if path in SHIPPED and not (os.path.isfile(path) or Path(path, AGENT_FILE).exists()):
        owners = (network,) if network and path == BEST else SHIPPED[str(path)]
        path = _shipped_file(owners, config or Config()) or path
    refuse_torch_file(path)
    header, arrays = read_arrays(Path(path, AGENT_FILE) if Path(path).is_dir() else path, "agent")
    if not all(np.isfinite(each).all() for each in arrays.values()):
        raise InputError(
            f"{path} holds weights that are NaN or infinite. Train again with a lower learning rate."
        )
    stored = header.get("model")
    name = next((name for name, family in families() if stored in family.file_models), None)
    if name is None:
        raise unknown_name(
            f"model in {path}", stored, [x for _, each in families() for x in each.file_models]
        )
    if network not in (None, name):
        title = get_family(str(network)).title
        raise InputError(f"{path} holds a {stored} agent. Give one trained with the {title}.")
    try:
        return Loaded(name, get_family(name).from_file(header, arrays), header)
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"The weights in {path} do not fit its config ({error!r}). Copy the file again, or upgrade beamgym "
            f"to {header.get('beamgym', 'a newer version')}."
        ) from error


def _shipped_file(owners: tuple[str, ...], config: Config) -> Path | None:
    return next(filter(None, (get_family(name).shipped_file(config) for name in owners)), None)


def load_network(path: Source, config: Config | None = None) -> Any:
    """The ``PairNetwork`` at ``path``, an agent file or a run's folder, for further training.

    ``"pretrained-1"`` names the shipped pair network for an env of ``config``, which is the default env if None.
    So does ``"pretrained"``. A file or a run's folder of that name comes first.
    """
    return load(path, config, "pairs").model


def load_moves(path: Source, config: Config | None = None) -> Any:
    """The same as ``load_network``, for the ``MoveWeights`` of a move network."""
    return load(path, config, "moves").model


def saved_agent(view: View, path: Source, *, allow_pickle: bool = False) -> Any:
    """The policy in an agent file, in a run's folder or, with ``allow_pickle``, in a Stable-Baselines3 zip."""
    if sb3_zip(path):
        return resolve(path, allow_pickle).adapted(view)
    name, model, header = load(path, view.config)
    family, observed = get_family(name), observed_knowledge(view.config)
    knows = one_of(f"knows in {path}", header.get("knows") or observed, KNOWLEDGE)
    if family.knows(model) is None:
        warn_of_assumed_level(path, header, observed)
        if KNOWLEDGE.index(knows) > KNOWLEDGE.index(observed):
            warnings.warn(
                f'{path} was trained with knows="{knows}", but this env observes only up to "{observed}". Give '
                "the env the csi= that the agent was trained with.",
                stacklevel=2,
            )
    return family.play(model, view, knows)


def pretrained_agent(view: View) -> Any:
    """The best shipped agent for the env."""
    return _shipped_agent(view, BEST)


def _shipped_agent(view: View, name: str) -> Any:
    path: Any = _shipped_file(SHIPPED[name], view.config)
    agent = saved_agent(view, path)
    agent.weights_file = path
    return agent


def first_pretrained_agent(view: View) -> Any:
    """The first release's agent for the env's kind of traffic. Its weights never change."""
    if not view.config.stages.traffic.real and not view.config.fair:
        warnings.warn(f'"{FIRST}" was trained for utility="pf". Use "{BEST}" for this one.', stacklevel=2)
    return _shipped_agent(view, FIRST)


def second_pretrained_agent(view: View) -> Any:
    """The second release's move network for the env. Its weights never change."""
    return _shipped_agent(view, SECOND)


__getattr__ = moved_names(__name__)
