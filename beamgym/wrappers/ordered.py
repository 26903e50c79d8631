"""Actions as ordered (user, beam) picks, for policies that choose one pair after another."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorEnv
from gymnasium.vector.utils import batch_space

from beamgym.engine.config import Config
from beamgym.errors import InputError
from beamgym.wrappers.scored import cell_axis, cell_simulators, on_every_subband


def picks_space(config: Config) -> gym.spaces.MultiDiscrete:
    """K picks, each of them ``user * M + beam``."""
    return gym.spaces.MultiDiscrete([config.receivers * config.num_antennas] * config.beams)


def picks_to_action(picks: Any, config: Config) -> np.ndarray:
    """The scores (..., F · N + M) that schedule the users of the first Ns picks (..., K) and the beams of all.

    Those users get every sub-band, and equal powers. Where a user or a beam is picked twice, the lowest unpicked
    index makes up the number, unless the env's ``action`` allows fewer.
    """
    pairs, limit = np.asarray(picks), config.receivers * config.num_antennas
    if (
        pairs.shape[-1:] != (config.beams,)
        or pairs.dtype.kind not in "iuf"
        or not ((pairs >= 0) & (pairs < limit) & (pairs == np.floor(pairs))).all()
    ):
        raise InputError(
            f"Give {config.beams} picks, each a whole number user * {config.num_antennas} + beam under "
            f"{limit}. Got {np.array2string(pairs, threshold=50)}."
        )
    users, beams = np.divmod(pairs.astype(np.int64), config.num_antennas)
    action = np.zeros((*pairs.shape[:-1], config.receivers + config.num_antennas), np.float32)
    np.put_along_axis(
        action, np.concatenate([users[..., : config.streams], config.receivers + beams], -1), 1, -1
    )
    return on_every_subband(action, config)


class OrderedPicks(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Gives ``env`` the action ``MultiDiscrete([N * M] * K)``: a slot's K picks, each ``user * M + beam``.

    The first Ns picks give the users, and all K give the beams. The lowest unpicked index replaces a repeated one,
    unless the env's ``action`` allows fewer. On a network's central env the action is (cells, K).
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self._config = cell_simulators(env)[0].config
        choices = picks_space(self._config).nvec
        self.action_space = gym.spaces.MultiDiscrete(np.tile(choices, (*cell_axis(env), 1)))

    def action(self, action: Any) -> np.ndarray:
        return picks_to_action(action, self._config)


class VectorOrderedPicks(VectorActionWrapper):
    """``OrderedPicks`` over a vector ``env``."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._config = cell_simulators(env)[0].config
        self.single_action_space = picks_space(self._config)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def actions(self, actions: Any) -> np.ndarray:
        return picks_to_action(actions, self._config)
