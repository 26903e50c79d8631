"""The jobs of a data set: recording one episode of a policy, with all its observations and actions."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from beamgym.engine.config import Config
from beamgym.engine.lookup import simulators_of
from beamgym.evaluation.episode import play_episode
from beamgym.evaluation.scenarios import Scenario
from beamgym.mac.schedule import encode_action


class _Recorder(gym.Wrapper):
    """Keeps in ``history`` a copy of what the env has returned since its latest reset."""

    def __init__(self, env: gym.Env, history: list[Any]) -> None:
        super().__init__(env)
        self._history = history
        self._masks = _takes_masks(env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        self._history[:] = [{"observation": copy.deepcopy(observation)}]
        return observation, info

    def step(self, action: Any) -> Any:
        nested = isinstance(self.action_space, gym.spaces.Dict | gym.spaces.Tuple)
        kept = copy.deepcopy(action if nested else np.asarray(action))
        result = observation, reward, terminated, truncated, info = self.env.step(action)
        if self._masks:
            kept = _mask(info["users"], info["beams"], self.get_wrapper_attr("config"))
        step = {"action": kept, "reward": reward, "terminated": terminated, "truncated": truncated}
        self._history.append(copy.deepcopy({**step, "observation": observation, "info": info}))
        return result


def _mask(users: np.ndarray, beams: np.ndarray, config: Config) -> np.ndarray:
    """The action for a schedule, or for that of each cell of a network."""
    if config.cells == 1:
        return encode_action(users, beams, config)
    return np.array([encode_action(*cell, config) for cell in zip(users, beams, strict=True)])


def _takes_masks(env: gym.Env) -> bool:
    """Whether the mask of a schedule, given to ``env``, plays the same slot as the action that made it."""
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.ActionWrapper) or env.action_space is not env.env.action_space:
            return False
        env = env.env
    return not simulators_of(env)[0].config.stages.action.sets_powers


@dataclass(frozen=True)
class _RecordedScenario(Scenario):
    history: list[Any] = field(default_factory=list)

    def make_env(self) -> gym.Env:
        return _Recorder(super().make_env(), self.history)


def demonstrate(policy: Any, scenario: Scenario, seed: int, allow_pickle: bool) -> dict[str, Any]:
    """The episode that an evaluation would play, as arrays over its T steps, under Minari's names.

    ``observations`` and ``infos`` have T + 1 rows, the first for the reset. Its info is zeros, with -1 for
    whole numbers such as the users and beams. Repeated observations are left out: see ``restore_repeats``.
    """
    recorded = _RecordedScenario(**vars(scenario))
    play_episode(policy, recorded, seed, allow_pickle)
    steps = recorded.history[1:]
    terminations = np.array([step["terminated"] for step in steps], bool)
    truncations = np.array([step["truncated"] for step in steps], bool)
    truncations[-1] |= not terminations[-1]
    return {
        "observations": _stacked([each["observation"] for each in recorded.history], _drop_repeats),
        "actions": _stacked([step["action"] for step in steps], np.asarray),
        "rewards": np.array([step["reward"] for step in steps], float),
        "terminations": terminations,
        "truncations": truncations,
        "infos": _infos([step["info"] for step in steps]),
    }


def _stacked(rows: list[Any], finish: Callable[[np.ndarray], Any]) -> Any:
    """Values of one space as arrays over time, in dicts as Minari nests them."""
    if isinstance(rows[0], tuple):
        rows = [{f"_index_{index}": part for index, part in enumerate(row)} for row in rows]
    if isinstance(rows[0], dict):
        return {key: _stacked([row[key] for row in rows], finish) for key in rows[0]}
    return finish(np.stack(rows))


def _infos(infos: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """The entries that every step has, as numbers of one shape. A user's wrapper may add others."""
    kept = {}
    for key in infos[0]:
        with suppress(KeyError, ValueError):
            rows = np.stack([info[key] for info in infos])
            if rows.dtype.kind in "biufc":
                kept[key] = np.concatenate([np.full_like(rows[:1], -(rows.dtype.kind == "i")), rows])
    return kept


def episode_return(policy: Any, scenario: Scenario, seed: int) -> float:
    """The sum of one episode's rewards."""
    return play_episode(policy, scenario, seed)["episode_return"]


def _drop_repeats(rows: np.ndarray) -> list[np.ndarray]:
    """The rows that differ from the one before, and a mask of their places. Statistical CSI rarely changes."""
    flat = rows.reshape(len(rows), -1)
    changed = np.concatenate([[True], (flat[1:] != flat[:-1]).any(axis=1)])
    return [rows[changed], changed]


def restore_repeats(stored: list[np.ndarray]) -> np.ndarray:
    """All the rows of an observation from which ``_drop_repeats`` left some out."""
    rows, changed = stored
    return rows[np.cumsum(changed) - 1]
