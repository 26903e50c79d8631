"""Policy names, and the lazy ``"module:Class"`` entries behind them."""

import copy
import inspect
import os
import sys
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from beamgym.engine.lookup import simulators_of
from beamgym.errors import InputError, one_of, unknown_name
from beamgym.own import load_entry
from beamgym.policies.bound import ObservingPolicy, Policy, SchedulerPolicy
from beamgym.policies.cells import Cell, PerCellPolicy
from beamgym.policies.functions import (
    FunctionModel,
    ModuleModel,
    acts_on_observations,
    is_action,
    is_module,
    role_of,
)
from beamgym.policies.layers import downlinks_of, fits, is_central_env, normalises
from beamgym.policies.view import KNOWLEDGE, View, observed_knowledge
from beamgym.torch_files import refuse_torch_file

Entry = str | Callable[..., Any]

SHIPPED: dict[str, str] = {
    "random": "baselines.heuristics:RandomScheduler",
    "round-robin": "baselines.heuristics:RoundRobin",
    "max-weight": "baselines.heuristics:MaxWeight",
    "greedy-pair": "baselines.heuristics:GreedyPair",
    "greedy-pair-pf": "baselines.heuristics:FairGreedyPair",
    "bdma": "baselines.bdma:BDMA",
    "ia-bs": "baselines.iabs:IABS",
    "igs": "baselines.igs:IGS",
    "igs-pf": "baselines.igs:FairIGS",
    "igs-feedback": "baselines.igs:IGSFeedback",
    "igs-feedback-learned": "baselines.igs:IGSLearnedFeedback",
    "igs-instant": "baselines.igs:IGSInstant",
    "bcu": "baselines.bcu:BCU",
    "bcu-paper": "baselines.bcu:BCUPaper",
    "rzf-search": "baselines.search:RZFSearch",
    "exhaustive": "baselines.exhaustive:Exhaustive",
    "single-user": "baselines.standard:SingleUser",
    "sus": "baselines.standard:SUS",
    "pf-greedy": "baselines.standard:PFGreedy",
    "robust-greedy": "baselines.standard:RobustGreedy",
    "greedy-instant": "baselines.standard:GreedyInstant",
    "pretrained": "agents.loading:pretrained_agent",
    "pretrained-1": "agents.loading:first_pretrained_agent",
    "pretrained-2": "agents.loading:second_pretrained_agent",
}
_AGENT_LOADER = "agents.loading:saved_agent"
_SB3_LOADER = "agents.sb3.models:sb3_model"
# These names are earlier versions of another policy, so "all" leaves them out.
ARCHIVED = ("pretrained-1", "pretrained-2")
_entries: dict[str, Entry] = dict(SHIPPED)


def policy_names() -> list[str]:
    """Every registered name."""
    return list(_entries)


def policy_entry(policy: Any) -> Any:
    """What a registered name stands for, in a form that another process can use. Anything else is kept."""
    return _entries.get(policy, policy) if isinstance(policy, str) else policy


def register_policy(name: str, entry: Entry) -> None:
    """Give a ``name`` to an ``entry``: a class, a factory or a ``"module:Class"`` string.

    What it makes has ``schedule(view)``, returning users and beams, or ``predict(observation)``, returning an
    action. A constructor that needs an argument is given the ``View``. See ``docs/policies.md``.
    """
    if not isinstance(name, str) or not name or name in SHIPPED:
        raise InputError(f"Cannot register a policy as {name!r}. Use a name that no shipped policy has.")
    if not (callable(entry) or (isinstance(entry, str) and ":" in entry)):
        raise InputError(f'Cannot register {entry!r}. Give a class, a factory or a "module:Class" string.')
    _entries[name] = entry


def make_policy(policy: Any, env: Any, *, allow_pickle: bool = False, **options: Any) -> Policy:
    """A policy that follows ``env``, single or vector, across its resets.

    ``policy`` is a registered name, ``"module:name"``, the path of a saved agent, a class, a function that
    makes a policy, an object with ``schedule`` or ``predict``, or a function or ``torch.nn.Module`` from
    observation to action. ``options`` go to its constructor. A Stable-Baselines3 zip can run code when it is
    loaded, so it needs ``allow_pickle=True``.

    In a network, each cell gets a copy of the policy. A model plays the whole network instead if it has the env's
    spaces, or sets ``central = True``.
    """
    source = resolve(policy, allow_pickle)
    if getattr(source, "trained_normalised", False) and not normalises(env):
        warnings.warn(
            "This model was trained on normalised observations, and this env gives raw ones. Put it under the "
            "same VecNormalize, or use beamgym.evaluate, which applies the statistics.",
            stacklevel=2,
        )

    def bound(source: Any, env: Any) -> SchedulerPolicy | ObservingPolicy:
        if sb3_zip(policy_entry(policy)):
            source = source.adapted(View(*downlinks_of(env)[0], "statistical"), env)
        return bind(source, env, options)

    if not is_central_env(env):
        return bound(source, env)
    if getattr(source, "central", False) or fits(source, env):
        return bind(source, env, options)
    in_cells = (bound(copy_for_cell(source), Cell(*each)) for each in downlinks_of(env))
    if isinstance(first := next(in_cells), SchedulerPolicy):  # One of these has a scheduler for every cell.
        return bind(source, env, options)
    return PerCellPolicy([first, *in_cells])


def copy_for_cell(source: Any) -> Any:
    """A resolved ``source`` for one of a network's cells. An object is copied, since it may keep state."""
    if inspect.isclass(source) or inspect.isroutine(source) or isinstance(source, partial):
        return source
    try:
        return copy.deepcopy(source)
    except Exception as error:
        raise InputError(
            f"Each cell needs a policy of its own, and this {type(source).__name__} cannot be copied ({error}). Give "
            "its class, or a function that makes one."
        ) from error


def resolve(policy: Any, allow_pickle: bool = False) -> Any:
    """The class, function or object that ``policy`` stands for. A Stable-Baselines3 model is wrapped."""
    source = policy_entry(policy)
    if zipped := sb3_zip(source):
        return load_entry(_SB3_LOADER)(zipped, allow_pickle)
    if isinstance(source, str | os.PathLike):
        text = os.fspath(source)
        if ":" in text and not Path(text).exists():
            source = load_entry(text)
        elif Path(text).exists() or Path(text).suffix or os.sep in text:
            return SavedAgent(text)
        else:
            raise unknown_name("policy", text, _entries)
    return load_entry(_SB3_LOADER)(source) if is_sb3_object(source) else source


class SavedAgent:
    """Loads the agent in the file or the run's folder at ``path``."""

    def __init__(self, path: str) -> None:
        self.path = path

    def __call__(self, view: View) -> Any:
        return load_entry(_AGENT_LOADER)(view, self.path)


def sb3_zip(source: Any) -> Path | None:
    """The Stable-Baselines3 zip that ``source`` names, if it names one. SB3 adds the suffix when it saves."""
    if not isinstance(source, str | os.PathLike):
        return None
    path, text = Path(source), os.fspath(source)
    if not path.exists() and os.path.isfile(f"{text}.zip"):
        return Path(f"{text}.zip")
    if not path.exists() and ":" in text and os.sep not in text:
        return None
    refuse_torch_file(path)
    zipped = path.suffix == ".zip" or (path.suffix != ".safetensors" and zipfile.is_zipfile(path))
    return path if zipped and not path.is_dir() else None


def is_sb3_object(source: Any) -> bool:
    """Whether ``source`` is an algorithm or a policy of Stable-Baselines3, which is not imported to find out."""
    if "stable_baselines3" not in sys.modules:
        return False
    common = sys.modules["stable_baselines3"].common
    return isinstance(source, common.base_class.BaseAlgorithm | common.policies.BasePolicy)


def bind(source: Any, env: Any, options: dict[str, Any] | None = None) -> SchedulerPolicy | ObservingPolicy:
    """The policy that a resolved ``source`` makes for ``env``, with ``options`` for its constructor."""
    simulators, downlinks, options = simulators_of(env), downlinks_of(env), options or {}
    declared = getattr(source, "knows", "statistical")

    def build(downlink: tuple[Any, int]) -> Any:
        if callable(source) and not is_ready(source):
            return _called(source, View(*downlink, declared), options, env)
        if options:
            raise InputError(
                f"This policy is already made, so it takes no {', '.join(options)}. Give its class."
            )
        # A scheduler may keep state about its downlink, so the others get copies.
        return source if downlink is downlinks[0] else copy.deepcopy(source)

    first = build(downlinks[0])
    if hasattr(first, "schedule"):
        views = [View(*downlink, getattr(first, "knows", declared)) for downlink in downlinks]
        return SchedulerPolicy([first, *map(build, downlinks[1:])], views, simulators, env)
    whole_observation = observed_knowledge(simulators[0].config)
    knows = one_of("knows", getattr(first, "knows", getattr(source, "knows", whole_observation)), KNOWLEDGE)
    if not hasattr(first, "predict"):
        if not callable(first) or inspect.isclass(first):
            raise InputError(
                f"{source!r} is not a policy. Give it a schedule(view) or a predict(observation) method, or "
                "give a function whose argument is named observation."
            )
        first = ModuleModel(first, env) if is_module(first) else FunctionModel(first)
    return ObservingPolicy(first, knows, env, View(*downlinks[0], knows))


def is_ready(source: Any) -> bool:
    """Whether ``source`` is a ready policy object, rather than a class or a function."""
    has_method = hasattr(source, "schedule") or hasattr(source, "predict")
    return not inspect.isclass(source) and (has_method or is_module(source))


def _called(function: Callable[..., Any], view: View, options: dict[str, Any], env: Any) -> Any:
    """Call a class or a factory to make a policy. A function from observation to action is returned as it is."""
    role = role_of(function)
    if role == "makes" or options:
        return _construct(function, view, options)
    if role == "acts":
        return function
    try:
        made = _construct(function, view, options)
    except InputError:
        raise
    except Exception as error:
        try:
            if acts_on_observations(function, env):
                return function
        except Exception:
            if "View" in str(error):  # It does take an observation, so this error is the one to show.
                raise
        raise error from error.__cause__
    return function if is_action(made) else made


def _construct(factory: Callable[..., Any], view: View, options: dict[str, Any]) -> Any:
    parameters = inspect.signature(factory).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        for name in options:
            if name not in parameters:
                raise unknown_name("policy option", name, parameters)
    first = next(iter(parameters.values()), None)
    needs_view = (
        first is not None
        and first.default is first.empty
        and first.kind in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD)
        and first.name not in options
    )
    arguments = (view,) if needs_view else ()
    try:
        inspect.signature(factory).bind(*arguments, **options)
    except TypeError as error:
        raise InputError(
            f"Cannot make the policy: {error}. Give it a default, or pass it as an option."
        ) from None
    return factory(*arguments, **options)
