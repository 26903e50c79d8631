"""Records of what a result came from: its software, config, env and policy, as JSON values and digests."""

import hashlib
import os
import platform
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from beamgym import __version__
from beamgym.compat.stores import OWN_CODE
from beamgym.engine.config import FIRST_KEYWORDS, Config
from beamgym.engine.lookup import simulators_of
from beamgym.engine.simulator import Simulator
from beamgym.engine.stages import STAGES
from beamgym.evaluation.scenarios import Scenario, episode_steps
from beamgym.identity import files_digest, identify, name_of, short_name
from beamgym.policies.layers import is_central_env
from beamgym.policies.view import View

ENV_PARTS = (Simulator, View, Config, EnvSpec)
"""Identities skip these parts of an env, since ``env_identity`` covers them through the config."""

_PACKAGES = ("gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")
_AGENT_SUFFIXES = (".safetensors", ".zip")
_LONGEST_LIST = 12


def versions() -> dict[str, str]:
    """The versions of beamgym, Python and the packages that results depend on."""
    found = {"beamgym": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


@cache
def processor() -> str:
    """The name of this machine's processor."""
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def env_record(scenario: Scenario, env: gym.Env) -> dict[str, Any]:
    """The scenario and its env, as the JSON report and a data set's metadata describe them."""
    simulator = simulators_of(env)[0]
    config = {name: plain_value(value) for name, value in vars(simulator.config).items()}
    own = [key for key in scenario.keywords if key not in (*config, "max_episode_steps")]
    return {
        "env": scenario.env_id,
        "sweep": {key: plain_value(value) for key, value in scenario.sweep.items()},
        "episodes": scenario.episodes,
        "seed": scenario.seed,
        "steps": episode_steps(env),
        "config": config,
        "own_keywords": {key: plain_value(scenario.keywords[key]) for key in own},
        "channels_fingerprint": getattr(simulator.model, "fingerprint", None),
    }


def config_settings(config: Config) -> dict[str, Any]:
    """The config as a store keeps it. Newer keywords are listed only if set, so that older stores still match."""
    try:
        unset = Config(**{name: getattr(config, name) for name in FIRST_KEYWORDS})
    except ValueError:
        unset = Config()
    return {
        name: setting(name, value)
        for name, value in vars(config).items()
        if name in FIRST_KEYWORDS or setting(name, value) != setting(name, getattr(unset, name))
    }


def setting(name: str, value: Any) -> Any:
    """A keyword's value for a store. A user's stage goes by its name alone: the jobs' identities cover its code."""
    is_data = name in FIRST_KEYWORDS and name not in STAGES
    return _described(value, state_digest if is_data else lambda _: OWN_CODE)


def plain_value(value: Any) -> Any:
    """A keyword's value for JSON. An array, a function or an object is named, with a digest of its content."""
    is_short_list = isinstance(value, tuple | list) and len(value) <= _LONGEST_LIST
    if is_short_list and all(isinstance(each, int | float | str) for each in value):
        return list(value)
    return _described(value, identify)


def _described(value: Any, digest: Callable[[Any], str | None]) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, tuple | list) and len(value) <= 2:
        return [_described(each, digest) for each in value]
    with suppress(ValueError):  # a list of lists of several lengths
        if isinstance(value, np.ndarray | tuple | list) and not (array := np.asarray(value)).dtype.hasobject:
            return f"array {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:16]}"
    return f"{short_name(value)} {getattr(value, 'fingerprint', None) or digest(value)}"


def env_identity(env: gym.Env) -> str | None:
    """The identity of an env that has not been reset: its class, wrappers, keywords, stages and files."""
    simulator = simulators_of(env)[0]
    config = dict(vars(simulator.config))
    if isinstance(config["channels"], str) and hasattr(simulator.model, "fingerprint"):
        config["channels"] = simulator.model.fingerprint
    config.pop("render_mode")
    if is_central_env(env):  # Batching its spaces has given them generators from fresh entropy.
        for space in vars(env.unwrapped).values():
            if isinstance(space, gym.Space):
                space.seed(0)
    spec = env.unwrapped.spec
    own = {} if spec is None else {key: value for key, value in spec.kwargs.items() if key not in config}
    return identify(env, config, own, None if spec is None else spec.entry_point, opaque=ENV_PARTS)


def is_pinned_env(scenario: Scenario, settings: Mapping[str, Any], stored: Mapping[str, Any]) -> bool:
    """Whether this is a shipped env that its ``settings`` describe in full, and the one that a run ``stored``."""
    config = settings["config"]
    has_own_stage = any(config[key] not in names for key, names in STAGES.items() if key in config)
    if not scenario.shipped or has_own_stage or str(config["codebook"]).lower().endswith(".npy"):
        return False
    same = all(settings[key] == stored.get(key) for key in ("config", "channels_fingerprint"))
    return same and bool(config["channels"] is None or settings["channels_fingerprint"])


def agent_files(source: Any) -> list[Path]:
    """The files of weights that a policy's path names. A training run's folder also holds logs, which may change."""
    if not isinstance(source, str | os.PathLike):
        return []
    if Path(source).is_dir():
        return [each for each in Path(source).rglob("*") if each.suffix in _AGENT_SUFFIXES]
    paths = Path(source), Path(f"{os.fspath(source)}.zip")  # Stable-Baselines3 adds that suffix.
    return [path for path in paths if path.is_file()][:1]


def policy_record(source: Any) -> dict[str, Any]:
    """The ``source`` of a policy as text, and a ``fingerprint`` of its saved weights or of its module's file."""
    text = os.fspath(source) if isinstance(source, str | os.PathLike) else name_of(source)
    return {"source": text, "fingerprint": files_digest(agent_files(source) or _module_files(text))}


def state_digest(value: Any) -> str | None:
    """A digest of an object's pickle, as the settings of stores hold it. Use ``identify`` for anything new."""
    try:
        return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()[:16]
    except Exception:
        return None


def _module_files(entry: str) -> list[Path]:
    try:
        spec = find_spec(entry.partition(":")[0])
    except Exception:  # A package that fails to import fails again, with a report, in its episodes.
        return []
    return [Path(spec.origin)] if spec is not None and spec.origin else []
