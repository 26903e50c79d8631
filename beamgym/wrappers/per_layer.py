"""A ``PartialSchedule`` as an env: a step adds a layer to each sub-band, and is paid what those layers add."""

from typing import Any, SupportsFloat, cast

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from beamgym.engine.observation import PER_USER_KEYS, Observation
from beamgym.engine.request import Request
from beamgym.errors import InputError
from beamgym.partial.features import FEATURE_LIMIT, FEATURES
from beamgym.partial.schedule import PartialSchedule
from beamgym.wrappers.scored import scored_simulators

_NO_DROP = "The environment has no drop yet. Call reset() first."


def _spaces(env: Any, action_space: spaces.Space, observation_space: spaces.Space) -> tuple[Any, Any]:
    """The action and observation spaces of one sub-env under the wrapper, from those without it."""
    config = scored_simulators(env, action_space)[0].config
    if not isinstance(observation_space, spaces.Dict) or not {"beam_power", *PER_USER_KEYS} <= set(
        observation_space
    ):
        raise InputError(
            "PerLayer makes its features from the env's own Dict observation, but a wrapper under it has changed "
            "that. Put PerLayer first, and other observation wrappers after it."
        )
    shape = (config.subbands, config.receivers, len(FEATURES))
    features = spaces.Box(-FEATURE_LIMIT, FEATURE_LIMIT, shape, np.float32)
    return spaces.MultiDiscrete([config.receivers + 1] * config.subbands), features


def _paid_pick(schedule: PartialSchedule, choices: Any, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pick in the sub-envs ``which`` (B,). Returns the choices that were made and their values, each (B, F)."""
    checked = schedule._checked(choices, which)
    values = schedule._values_of(checked)
    schedule._pick(checked, which)
    return checked, values


class PerLayer(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Spreads each slot of ``env`` over the picks of a ``PartialSchedule`` with these ``priorities``.

    The action is ``MultiDiscrete([N + 1] * F)``: for each sub-band a row, or N to stop. A masked one raises an error.
    The observation is a float32 box (F, N, C) of the features that ``PerLayer.FEATURES`` names. The reward is the sum
    of the picks' values, which the info has as ``values`` (F,), with their ``unit``.

    The step that completes the schedule also plays the slot. Its info has the env's own too, and that reward as
    ``slot_reward``. A slot with nothing to pick takes one step, in which every sub-band stops.
    """

    FEATURES = FEATURES
    """The names of the C features."""

    def __init__(self, env: gym.Env, priorities: str = "env") -> None:
        gym.utils.RecordConstructorArgs.__init__(self, priorities=priorities)
        gym.Wrapper.__init__(self, env)
        self.action_space, self.observation_space = _spaces(env, env.action_space, env.observation_space)
        self._request = Request(cast(spaces.Dict, env.observation_space))
        self._schedule, self._started = PartialSchedule(env, priorities), False

    def action_masks(self) -> np.ndarray:
        """Which choices are allowed now: booleans in the shape of ``PartialSchedule.mask``, flattened."""
        if not self._started:
            raise ResetNeeded(_NO_DROP)
        return self._schedule.mask.ravel()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Reset the env, and forget the picks of an unfinished slot."""
        observation, info = self.env.reset(seed=seed, options=options)
        self._schedule._memory, self._started = None, True
        self._schedule.begin(observation)
        return self._schedule.features[0], info

    def step(self, action: Any) -> tuple[np.ndarray, SupportsFloat, bool, bool, dict[str, Any]]:
        """Make one choice (F,) for each sub-band. A bad one raises an error and changes nothing."""
        if not self._started:
            raise ResetNeeded(_NO_DROP)
        schedule, terminated, truncated = self._schedule, False, False
        values = _paid_pick(schedule, action, np.ones(1, np.bool_))[1][0]
        info = {"values": values, "unit": schedule.unit[0]}
        if schedule.done:
            observation, reward, terminated, truncated, played = self._request.step(self.env, schedule.action)
            info |= {**played, "slot_reward": reward}
            schedule.begin(observation)
        return schedule.features[0], float(values.sum()), terminated, truncated, info


class VectorPerLayer(VectorWrapper):
    """``PerLayer`` with these ``priorities`` over a vector ``env``, in any autoreset mode.

    All sub-envs play their slots together. One whose schedule is complete waits for the others: its only choice is to
    stop, and its reward is 0.
    """

    FEATURES = FEATURES
    """The names of the C features."""

    def __init__(self, env: VectorEnv, priorities: str = "env") -> None:
        super().__init__(env)
        single = _spaces(env, env.single_action_space, env.single_observation_space)
        self.single_action_space, self.single_observation_space = single
        self._request = Request(cast(spaces.Dict, env.single_observation_space))
        self.action_space, self.observation_space = (batch_space(each, self.num_envs) for each in single)
        self._schedule = PartialSchedule(env, priorities)
        self._ended = np.zeros(self.num_envs, np.bool_)
        self._picks: list[tuple[np.ndarray, np.ndarray]] | None = (
            None  # this slot's choices, and who made them
        )

    def action_masks(self) -> np.ndarray:
        """Which choices are allowed now: booleans in the shape of ``PartialSchedule.mask``, a row for each sub-env."""
        if self._picks is None:
            raise ResetNeeded(_NO_DROP)
        return self._schedule.mask.reshape(self.num_envs, -1)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset all sub-envs, or those in ``options["reset_mask"]``. The others keep the picks that they have made."""
        kept = ~np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs)), np.bool_)
        observations, info = self.env.reset(seed=seed, options=options)
        earlier, self._ended = self._picks or [], self._ended & kept
        if not kept.any():
            self._schedule._memory = None
        self._begin(observations)
        self._picks = [(choices, which & kept) for choices, which in earlier if (which & kept).any()]
        for choices, which in self._picks:
            self._schedule._pick(choices, which)
        return self._schedule.features, info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Make one choice (num_envs, F) for each sub-band. A bad one raises an error and changes nothing."""
        if self._picks is None:
            raise ResetNeeded(_NO_DROP)
        schedule, playing = self._schedule, ~self._ended
        if not playing.all():
            if self.metadata.get("autoreset_mode") is AutoresetMode.DISABLED:
                raise ResetNeeded(
                    f"Sub-envs {np.flatnonzero(self._ended).tolist()} have ended and autoreset is disabled. "
                    'Call reset(options={"reset_mask": truncated}) first.'
                )
            schedule._checked(actions, playing)
            self.reset(options={"reset_mask": self._ended.copy()} if playing.any() else None)
        choices, values = _paid_pick(schedule, actions, playing)
        self._picks.append((choices, playing))
        info: dict[str, Any] = {"values": values, "_values": playing, "unit": schedule.unit, "_unit": playing}
        terminated, truncated = np.zeros((2, self.num_envs), np.bool_)
        if schedule.done and playing.all():
            observations, rewards, terminated, truncated, played = self._request.step(
                self.env, schedule.action
            )
            info |= {**played, "slot_reward": rewards, "_slot_reward": playing}
            if "final_obs" in info:
                info["final_obs"] = self._final_features(observations, info["final_obs"], info["_final_obs"])
            else:
                self._ended = terminated | truncated
            self._begin(observations)
        return schedule.features, values.sum(axis=1), terminated, truncated, info

    def _begin(self, observations: Observation) -> None:
        self._schedule.begin(observations)
        self._picks = []

    def _final_features(self, observations: Observation, final: np.ndarray, ended: np.ndarray) -> np.ndarray:
        """The features of the ``final`` observations of the sub-envs that have ``ended`` and started again."""
        last = {key: values.copy() for key, values in observations.items()}
        for env in np.flatnonzero(ended):
            for key, values in last.items():
                values[env] = final[env][key]
        self._schedule.begin(last)
        features, final = self._schedule.features, final.copy()
        for env in np.flatnonzero(ended):
            final[env] = features[env]
        return final
