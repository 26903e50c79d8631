"""A row of features for each user in, and a score for each user out."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from beamgym.engine.config import Config
from beamgym.engine.lookup import simulators_of
from beamgym.engine.observation import PER_USER_KEYS, Observation
from beamgym.engine.request import Request
from beamgym.errors import InputError
from beamgym.wrappers.features import FEATURE_LIMIT, FEATURES, READ_KEYS, UserFeatures
from beamgym.wrappers.scored import over_cells
from beamgym.wrappers.users_only import UsersOnly, VectorUsersOnly


def rows_space(rows: int) -> spaces.Box:
    """The observation space of ``PerUser``, for an action of ``rows`` scores."""
    low = np.array(list(FEATURES.values()), np.float32)
    return spaces.Box(np.tile(low, (rows, 1)), FEATURE_LIMIT, dtype=np.float32)


def _require_own_observation(space: spaces.Space) -> None:
    if not isinstance(space, spaces.Dict) or not {"beam_power", *PER_USER_KEYS} <= set(space):
        raise InputError(
            "PerUser makes its features from the env's own Dict observation, but a wrapper under it has changed "
            "that. Put PerUser first, and other observation wrappers after it."
        )


def _one(features: UserFeatures, observation: Observation, config: Config, *more: Any) -> np.ndarray:
    return features({key: value[None] for key, value in observation.items()}, config, *more)[0]


class PerUser(UsersOnly):
    """``UsersOnly`` over ``env``, with an observation for one small network that all users share.

    The action is ``Box(-1, 1, (N,))``. The observation is a float32 box (N, C): row n describes the user
    that score n is for, in the C columns that ``PerUser.FEATURES`` names and ``docs/wrappers.md`` defines. They
    come from the env's observation alone. Rewards and infos are the env's own. With F sub-bands
    there are F · N scores and rows, one sub-band after another. On a network's central env both have a leading
    axis of cells.
    """

    FEATURES = tuple(FEATURES)

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        _require_own_observation(env.observation_space)
        self._features, self._simulator = UserFeatures(), simulators_of(env)[0]
        self._request = Request(READ_KEYS)
        self.observation_space = over_cells(rows_space(spaces.flatdim(self._matcher.space)), env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Reset the env, and return the users' rows."""
        observation, info = self.env.reset(seed=seed, options=options)
        return self.observation(observation), info

    def step(self, action: Any) -> tuple[np.ndarray, SupportsFloat, bool, bool, dict[str, Any]]:
        """Play one slot with a score for each row."""
        if type(self) is not PerUser or "observation" in vars(
            self
        ):  # Other code may want the whole observation.
            observation, *rest = super().step(action)
            return self.observation(observation), *rest  # type: ignore[return-value]
        observation, *rest = self._request.step(self.env, self.action(action))
        return self._rows(observation, self._request.lasting), *rest  # type: ignore[return-value]

    def observation(self, observation: Observation) -> np.ndarray:
        """The rows (F · N, C) for one ``observation`` of the env."""
        return self._rows(observation, {})

    def _rows(self, observation: Observation, lasting: Observation) -> np.ndarray:
        arguments = observation, self._simulator.config, self._simulator.power, lasting
        return self._features(*arguments) if self._cells else _one(self._features, *arguments)


class VectorPerUser(VectorUsersOnly):
    """``PerUser`` over a vector ``env``, in any autoreset mode."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        _require_own_observation(env.single_observation_space)
        self._features, self._simulators = UserFeatures(), simulators_of(env)
        self._request = Request(READ_KEYS)
        self.single_observation_space = rows_space(spaces.flatdim(self.single_action_space))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env, and return the users' rows (num_envs, F · N, C)."""
        observations, info = self.env.reset(seed=seed, options=options)
        return self.observations(observations), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Play one slot in every sub-env, with a score for each row."""
        powers = self._powers()  # An episode that starts within this step may have another.
        if type(self) is not VectorPerUser or "observations" in vars(self):  # as in PerUser
            observations, rewards, terminated, truncated, info = super().step(actions)
            rows = self.observations(observations)
        else:
            played = self._request.step(self.env, self.actions(actions))
            observations, rewards, terminated, truncated, info = played
            rows = self._features(
                observations, self._simulators[0].config, self._powers(), self._request.lasting
            )
        if "final_obs" in info:
            final, config = info["final_obs"].copy(), self._simulators[0].config
            for env in np.flatnonzero(info["_final_obs"]):
                final[env] = _one(UserFeatures(), final[env], config, powers[env])
            info = {**info, "final_obs": final}
        return rows, rewards, terminated, truncated, info

    def observations(self, observations: Observation) -> np.ndarray:
        """The rows (num_envs, F · N, C) for a batch of the env's ``observations``."""
        return self._features(observations, self._simulators[0].config, self._powers())

    def _powers(self) -> np.ndarray:
        return np.repeat([each.power for each in self._simulators], self._simulators[0].batch)
