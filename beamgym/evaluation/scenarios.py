"""What policies are compared on: a scenario is an env with its keywords and seeds, and a suite is a fixed list."""

import dataclasses
import inspect
import itertools
import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, load_env_creator

from beamgym.channels.settings import BUNDLED
from beamgym.engine.config import Config
from beamgym.errors import InputError, one_of, unknown_name, whole_number
from beamgym.identity import identify, short_name
from beamgym.radio import codebooks
from beamgym.registration import ALL_IDS, make_env, users_envs

MAX_EPISODES = 100_000
EPISODES, NETWORK_EPISODES = 10, 3  # the defaults. One drop of a network has hundreds of users.
MAX_SWEEP_POINTS = 1000
_KEYWORDS = [*(each.name for each in dataclasses.fields(Config)), "max_episode_steps"]
# The keywords that take a path, each with the values that stay names even if a file of that name exists.
_NAMES = {"channels": BUNDLED, "codebook": codebooks.NAMES}


@dataclass(frozen=True)
class Scenario:
    """Episode ``i`` is ``gym.make(env_id, **keywords, **sweep).reset(seed=seed + i)``."""

    env_id: str = "BeamSched-v0"
    """The env, or ``"module:id"`` for one that a module registers."""
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """The keywords of ``gym.make``."""
    episodes: int = EPISODES
    """The number of episodes that each policy plays."""
    seed: int = 0
    """The seed of the first episode."""
    title: str = ""
    """Its name in reports, which is the env's id by default."""
    sweep: Mapping[str, Any] = field(default_factory=dict)
    """The keywords that make it one point of a sweep."""
    specs: tuple[EnvSpec, ...] = field(default=(), compare=False, repr=False, kw_only=True)
    """Users' registered envs, for a worker that has not run the code that registers them."""
    network_episodes: int | None = field(default=None, compare=False, repr=False, kw_only=True)
    """If set, it replaces ``episodes`` where the env turns out to be a network and all its cells are scored."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "episodes", whole_number("episodes", self.episodes, high=MAX_EPISODES))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, low=0))
        if not isinstance(self.env_id, str):
            raise InputError(
                f'Give the id of an environment, such as "BeamSched-v0", not a {type(self.env_id).__name__}. '
                "Its keywords go beside the id."
            )
        object.__setattr__(self, "title", self.title or self.env_id)
        for key in (*self.keywords, *self.sweep):
            if key not in _KEYWORDS and (self.shipped or key in ("env_id", "id", "disable_env_checker")):
                raise unknown_name("keyword", key, _KEYWORDS)

    @property
    def shipped(self) -> bool:
        """Whether the env is one of beamgym's own. A user's may take keywords of its own."""
        return self.env_id.removeprefix("beamgym:") in ALL_IDS

    @property
    def name(self) -> str:
        """The title, and the point of the sweep if there is one."""
        return " ".join([self.title, *(f"{key}={value_text(value)}" for key, value in self.sweep.items())])

    @property
    def seeds(self) -> range:
        """The seed of each episode."""
        return range(self.seed, self.seed + self.episodes)

    def make_env(self) -> gym.Env:
        """A new env."""
        gym.registry.update({spec.id: spec for spec in self.specs})
        keywords = {**self.keywords, **self.sweep}
        try:
            return make_env(self.env_id, **keywords)
        except TypeError as error:
            unknown = re.search(r"unexpected keyword argument '(\w+)'", str(error))
            if isinstance(error, InputError) or not unknown or unknown[1] not in keywords:
                raise
            raise InputError(
                f"{self.env_id} takes no keyword {unknown[1]!r}. Correct it, or let its entry point pass it on."
            ) from error

    def make_env_again(self) -> gym.Env:
        """A new env, without the warnings that making the first one has already given."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return self.make_env()

    def anchored(self) -> "Scenario":
        """The same scenario for a worker in another directory, with absolute paths and the user's own envs."""
        keywords = {**self.keywords, **self.sweep}
        spec = gym.registry.get(self.env_id.rpartition(":")[2])
        for key, value in {**({} if spec is None else spec.kwargs), **keywords}.items():
            if key in _NAMES and isinstance(value, str | os.PathLike) and value not in _NAMES[key]:
                path = os.path.abspath(os.path.expanduser(value))
                keywords |= {key: path} if os.path.exists(path) else {}
        specs = () if self.shipped else tuple(_portable_specs())
        return dataclasses.replace(self, keywords=keywords, sweep={}, specs=specs)


def scenario_of(env_id: str, keywords: Mapping[str, Any], episodes: int | None, seed: int = 0) -> Scenario:
    """A scenario, which has the default number of episodes for its env if ``episodes`` is None."""
    if episodes is None:
        return Scenario(env_id, keywords, seed=seed, network_episodes=NETWORK_EPISODES)
    return Scenario(env_id, keywords, episodes, seed)


def episode_steps(env: gym.Env) -> int:
    """The env's time limit."""
    if env.spec is None or env.spec.max_episode_steps is None:
        raise InputError(f"{env.spec.id if env.spec else env} has no time limit. Set max_episode_steps.")
    return env.spec.max_episode_steps


def _portable_specs() -> Iterator[EnvSpec]:
    """Each of the user's envs that can be sent to a worker. All are sent, since one may be made from another."""
    for spec in users_envs():
        with suppress(Exception):
            entry = spec.entry_point
            if isinstance(entry, str) and entry.startswith("__main__:"):  # A worker cannot import a script.
                creator: Any = load_env_creator(entry)
                spec = dataclasses.replace(spec, entry_point=creator)
            cloudpickle.dumps(spec)
            yield spec


def value_text(value: Any) -> str:
    """A keyword's value as the command line writes it. A function or an object goes by its name."""
    if isinstance(value, tuple | list):
        return "x".join(map(str, value))
    if isinstance(value, partial):
        bound = [*map(value_text, value.args), *(f"{k}={value_text(v)}" for k, v in value.keywords.items())]
        return f"{short_name(value)}({', '.join(bound)})"
    if inspect.isclass(value):
        return value.__name__
    if " at 0x" not in str(value):
        return str(value)
    # An address would change from run to run, and a name alone may not tell two of them apart.
    named = inspect.isfunction(value) and value.__closure__ is None and value.__name__ != "<lambda>"
    return short_name(value) if named else f"{short_name(value)}-{(identify(value) or f'{id(value):x}')[-6:]}"


def swept(scenario: Scenario, sweep: Mapping[str, Iterable[Any]]) -> list[Scenario]:
    """``scenario`` at every combination of the values that ``sweep`` lists by keyword, all on the same seeds."""
    lists = {}
    for key, given in sweep.items():
        listed = isinstance(given, Iterable) and not isinstance(given, str)
        values = [each.item() if isinstance(each, np.generic) else each for each in given] if listed else []
        if not values:
            raise InputError(f"The sweep of {key} needs a list of values, such as snr_db=10,20,30.")
        if len(set(map(value_text, values))) < len(values):
            raise InputError(f"The sweep of {key} repeats a value: {values}. List each once.")
        lists[key] = values
    if (points := math.prod(map(len, lists.values()))) > MAX_SWEEP_POINTS:
        raise InputError(
            f"The sweep has {points:,} points, past the limit of {MAX_SWEEP_POINTS:,}. Split it."
        )
    return [
        dataclasses.replace(scenario, sweep=dict(zip(lists, point, strict=True)))
        for point in itertools.product(*lists.values())
    ]


def require_not_swept(keywords: Mapping[str, Any], sweep: Mapping[str, Any]) -> None:
    """Raise if a keyword is both set and swept."""
    for key in sweep:
        if key in keywords:
            raise InputError(f"{key} is both set and swept. Leave one of them out.")


@dataclass(frozen=True)
class Suite:
    """Fixed scenarios and test seeds, so that results from different people can be compared."""

    name: str
    """The name that reports show."""
    version: int
    """It goes up whenever the scenarios or their seeds change."""
    scenarios: tuple[Scenario, ...]
    """The scenarios, each with a title of its own."""
    policies: tuple[str, ...] = ("all",)
    """The policies that ``beamgym bench`` plays on it unless others are named."""

    def choose(self, titles: Iterable[str]) -> list[Scenario]:
        """The scenarios with these ``titles``, in the suite's order. A title may be a pattern, such as ``network*``."""
        known, chosen = [scenario.title for scenario in self.scenarios], set[str]()
        for title in titles:
            is_pattern = isinstance(title, str) and title not in known
            matches = [each for each in known if is_pattern and fnmatchcase(each, title)]
            chosen.update(matches or [one_of("scenario", title, known)])
        return [scenario for scenario in self.scenarios if scenario.title in chosen]


# The suites avoid the default seeds of ``evaluate``, which people see every day while they develop a policy.
_SEED = 100_000

_BLOCK_FADING = (
    Scenario("BeamSched-Small-v0", {"max_episode_steps": 1000}, 20, _SEED, "small"),
    Scenario("BeamSched-v0", {}, 20, _SEED, "default"),
    Scenario("BeamSched-Large-v0", {}, 10, _SEED, "large"),
    Scenario("BeamSched-Traffic-v0", {}, 20, _SEED, "traffic"),
    Scenario("BeamSched-Munich-v0", {}, 20, _SEED, "munich"),
    Scenario("BeamSched-v0", {"scenario": "clustered", "paths": 6}, 20, _SEED, "clustered"),
)
_REALISTIC = (
    Scenario("BeamSched-v0", {"los": "steady"}, 20, _SEED, "steady"),
    # At 28 GHz, this speed turns a path by 0.04 of a cycle in a slot.
    Scenario("BeamSched-v0", {"fading": "doppler", "speed_mps": 0.43}, 20, _SEED, "doppler"),
    Scenario("BeamSched-NR-v0", {}, 10, _SEED, "nr"),
    Scenario("BeamSched-NR-FTP-v0", {}, 10, _SEED, "nr-ftp"),
    Scenario("BeamSched-NR-XR-v0", {}, 10, _SEED, "nr-xr"),
)
# These spell out what the id would otherwise assume of such channels, with a warning.
_UMI = {"channels": "38901-umi", "site_distance_m": 200.0, "site_height_m": 10.0}
_MUNICH = {
    **{"channels": "munich", "carrier_ghz": 28.0, "tx_power_dbm": 47.0, "polarisations": 1},
    **{"user_antennas": 1, "user_layers": 1, "receiver": "separate"},
}
# Episodes keep their ids' lengths, since a shorter video would change what it takes to satisfy a user.
_CALIBRATED = (
    Scenario("BeamSched-NR-v1", {}, 30, _SEED, "nr-v1"),
    Scenario("BeamSched-NR-v1", _UMI, 30, _SEED, "nr-v1-umi"),
    Scenario("BeamSched-NR-v1", _MUNICH, 30, _SEED, "nr-v1-munich"),
    Scenario("BeamSched-NR-v1", {"speed_mps": 30 / 3.6}, 30, _SEED, "nr-v1-30-kmh"),
    Scenario("BeamSched-NR-FTP-v1", {}, 30, _SEED, "nr-v1-ftp"),
    Scenario("BeamSched-NR-XR-v1", {}, 30, _SEED, "nr-v1-xr"),
    Scenario("BeamSched-Network-v0", {}, 5, _SEED, "network"),
    Scenario("BeamSched-Network-FTP-v0", {}, 3, _SEED, "network-ftp"),
    Scenario("BeamSched-Network-XR-v0", {}, 3, _SEED, "network-xr"),
)

SUITES = {
    "standard": Suite("standard", version=1, scenarios=_BLOCK_FADING),
    "standard-v2": Suite("standard", version=2, scenarios=(*_BLOCK_FADING, *_REALISTIC)),
    "standard-v3": Suite(
        "standard",
        version=3,
        scenarios=(*_BLOCK_FADING, *_REALISTIC, *_CALIBRATED),
        # It asks each policy for over a million decisions, which would take the slower solvers many hours.
        policies=("robust-greedy", "round-robin", "pretrained"),
    ),
}
"""The suites, by the name that ``--suite`` takes. A name always stands for the same version."""
