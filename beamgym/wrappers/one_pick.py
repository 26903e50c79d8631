"""One (user, beam) pick per step, with the mask that sb3-contrib's MaskablePPO asks for."""

import warnings
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from beamgym.engine.observation import Observation
from beamgym.errors import InputError
from beamgym.wrappers.scored import on_every_subband, scored_simulators


class OnePickPerStep(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Spreads each slot of ``env`` over K steps. The action is ``Discrete(N * M)``, the pick ``user * M + beam``.

    The first Ns picks each add a user and a beam. Any further pick gives a beam to a user who is already
    picked. The K-th plays the slot and returns its reward and info; the others return a reward of 0. The
    observation gains the 0/1 entries ``picked_users`` (N,) and ``picked_beams`` (M,). The users get every
    sub-band, and equal powers.

    A masked pick still counts: its user or beam, whichever is not allowed, is replaced by the lowest one that
    is, and ``info["masked_pick"]`` is true. So every slot takes K steps, also for an agent with no mask.
    The first replacement gives a warning.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._config = config = scored_simulators(env, env.action_space)[0].config
        if not isinstance(env.observation_space, spaces.Dict):
            raise InputError(
                "OnePickPerStep adds to the Dict observation. Put FlattenObservation outside it."
            )
        self._users = np.zeros(config.receivers, np.bool_)
        self._beams = np.zeros(config.num_antennas, np.bool_)
        self._slot: Observation | None = None
        self._warned = False
        self.action_space = spaces.Discrete(config.receivers * config.num_antennas)
        self.observation_space = spaces.Dict(
            {
                **env.observation_space.spaces,
                "picked_users": spaces.Box(0.0, 1.0, self._users.shape, np.float32),
                "picked_beams": spaces.Box(0.0, 1.0, self._beams.shape, np.float32),
            }
        )

    def action_masks(self) -> np.ndarray:
        """Which picks are allowed now: booleans (N * M,), never all false."""
        return np.outer(self._allowed_users(), ~self._beams).ravel()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Reset the env, and forget the picks of an unfinished slot."""
        observation, info = self.env.reset(seed=seed, options=options)
        return self._start_slot(observation), info

    def step(self, action: Any) -> tuple[Observation, SupportsFloat, bool, bool, dict[str, Any]]:
        """Take one pick. One outside the action space raises ``ValueError`` and changes nothing."""
        if self._slot is None:
            raise ResetNeeded("The environment has no drop yet. Call reset() first.")
        user, beam = divmod(self._checked(action), len(self._beams))
        users, beams = self._allowed_users(), ~self._beams
        picked = {"masked_pick": not (users[user] and beams[beam])}
        if picked["masked_pick"] and not self._warned:
            self._warned = True
            warnings.warn(
                "OnePickPerStep got a masked pick and replaced it with the lowest allowed one, so results are not "
                "the agent's own. Pass it action_masks(): use beamgym.evaluate, or the evaluate_policy of "
                'sb3_contrib.common.maskable.evaluation. From here on, only info["masked_pick"] tells.',
                stacklevel=2,
            )
        self._users[user if users[user] else users.argmax()] = True
        self._beams[beam if beams[beam] else beams.argmax()] = True
        if np.count_nonzero(self._beams) < self._config.beams:
            return self._observe(self._slot), 0.0, False, False, picked
        scores = np.concatenate([self._users, self._beams], dtype=np.float32)
        observation, reward, terminated, truncated, info = self.env.step(
            on_every_subband(scores, self._config)
        )
        return self._start_slot(observation), reward, terminated, truncated, {**info, **picked}

    def _checked(self, action: Any) -> int:
        pick, limit = np.asarray(action), len(self._users) * len(self._beams)
        if pick.shape or pick.dtype.kind not in "iu" or not 0 <= pick < limit:
            raise InputError(
                f"The pick {action!r} is not valid. Give one whole number, user * {len(self._beams)} + beam, "
                f"from 0 to {limit - 1}."
            )
        return int(pick)

    def _allowed_users(self) -> np.ndarray:
        return ~self._users if np.count_nonzero(self._users) < self._config.streams else self._users

    def _start_slot(self, observation: Observation) -> Observation:
        self._slot = observation
        self._users[:] = self._beams[:] = False
        return self._observe(observation)

    def _observe(self, slot: Observation) -> Observation:
        return {
            **{key: value.copy() for key, value in slot.items()},
            "picked_users": self._users.astype(np.float32),
            "picked_beams": self._beams.astype(np.float32),
        }
