"""The agent chooses users, and their beams are matched from statistical CSI."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorEnv
from gymnasium.vector.utils import batch_space
from scipy.optimize import linear_sum_assignment

from beamgym.engine.config import Config
from beamgym.engine.lookup import simulators_of
from beamgym.engine.observation import beam_power
from beamgym.errors import InputError
from beamgym.wrappers.scored import cell_axis, over_cells, scored_simulators

HEAD_START = 0.1


def matched_beams(power: np.ndarray, count: int) -> np.ndarray:
    """``count`` beams for the users whose rows of ``beam_power`` (Ns, M) are given.

    Each user gets a beam of its own, by the assignment with the largest sum. The beams that remain to be
    chosen are the free ones with the largest sum over these users.
    """
    own = linear_sum_assignment(power, maximize=True)[1]
    if len(own) == count:
        return own
    worth = power.sum(axis=0)
    worth[own] = np.inf
    return np.argsort(-worth, kind="stable")[:count]


def shared_beams(power: np.ndarray, held: np.ndarray, count: int) -> np.ndarray:
    """``count`` beams (B, count) for users with this ``beam_power`` (B, N, M), who hold ``held`` (B, N) sub-bands.

    There may be more users than beams. Each turn takes the beam that raises the users' collected power by the
    largest sum of ratios, one for each sub-band held. A user starts with ``HEAD_START`` of its power.
    """
    snr = np.expm1(power.astype(np.float32) * np.float32(np.log(2)))
    shares = snr / (snr.sum(axis=2, keepdims=True) + np.float32(1e-30))
    envs, collected = np.arange(len(power)), np.full(held.shape, HEAD_START, np.float32)
    beams = np.empty((len(power), count), np.int64)
    for turn in range(count):
        gains = ((held.astype(np.float32) / collected)[:, None] @ shares)[:, 0]
        gains[envs[:, None], beams[:, :turn]] = -1
        beams[:, turn] = gains.argmax(axis=1)
        collected += shares[envs, :, beams[:, turn]]
    return beams


def with_beams(scores: np.ndarray, power: np.ndarray, config: Config) -> np.ndarray:
    """The env's own actions (B, F · N + M) for user scores (B, F · N), given ``beam_power`` (B, N, M)."""
    envs, width = np.arange(len(scores)), scores.shape[1]
    actions = np.zeros((len(scores), config.action_size))
    actions[:, :width] = scores
    grant = config.stages.action.decode(config, actions, envs)
    taken = grant.spread(
        np.ones(grant.users.shape) if grant.powers is None else grant.powers, config.receivers
    )
    held = np.count_nonzero(taken, axis=1)
    if config.subbands > 1:
        beams = shared_beams(power, held, config.beams)
    else:
        rows = zip(power[envs[:, None], grant.users[:, 0]], grant.sizes[:, 0, 0].tolist(), strict=True)
        beams = np.array([matched_beams(each[:size], config.beams) for each, size in rows])
    actions[:, :width] = taken.reshape(scores.shape)
    actions[envs[:, None], width + beams] = held.any(axis=1, keepdims=True)
    return actions.astype(np.float32)


class _Matcher:
    """``with_beams`` for the downlinks under an env. Their ``beam_power`` is kept until it changes."""

    def __init__(self, env: Any, action_space: gym.spaces.Space) -> None:
        simulators = scored_simulators(env, action_space, central=True)
        self._env, config = env, simulators[0].config
        self.space = gym.spaces.Box(-1.0, 1.0, (config.subbands * config.receivers,), np.float32)
        self._power = [np.empty(simulator.beam_gain.shape) for simulator in simulators]
        self._revisions = [np.full(simulator.batch, -1) for simulator in simulators]

    def actions(self, given: Any, *batch: int) -> np.ndarray:
        scores, shape = np.asarray(given), (*batch, *self.space.shape)
        if scores.shape != shape or scores.dtype.kind not in "biuf" or not (scores < np.inf).all():
            raise InputError(
                f"The action has shape {scores.shape} and type {scores.dtype}. Give a score per user, of shape "
                f"{shape}, with no NaN or +inf."
            )
        parts = scores.astype(np.float64).reshape(len(self._power), -1, shape[-1])
        actions = []
        for simulator, part, power, seen in zip(
            simulators_of(self._env), parts, self._power, self._revisions, strict=True
        ):
            simulator.require_reset()
            if (stale := seen != simulator.revisions).any():
                power[stale] = beam_power(
                    simulator.beam_gain[stale], simulator.power / simulator.config.streams
                )
                seen[:] = simulator.revisions
            actions.append(with_beams(part, power, simulator.config))
        return np.concatenate(actions).reshape(*batch, -1)


class UsersOnly(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Gives ``env`` the action ``Box(-1, 1, (F · N,))``: its own user scores, without those of the beams.

    The users that the env's ``action`` stage takes from them are served on ``matched_beams``, or with sub-bands
    on ``shared_beams``. On a network's central env the action has a leading axis of cells.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self._matcher = _Matcher(env, env.action_space)
        self._cells, self.action_space = cell_axis(env), over_cells(self._matcher.space, env)

    def action(self, action: Any) -> np.ndarray:
        """The env's own action for these user scores."""
        return self._matcher.actions(action, *self._cells)


class VectorUsersOnly(VectorActionWrapper):
    """``UsersOnly`` over a vector ``env``."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._matcher = _Matcher(env, env.single_action_space)
        self.single_action_space = self._matcher.space
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def actions(self, actions: Any) -> np.ndarray:
        """The env's own actions for these user scores, which have a row for each sub-env."""
        return self._matcher.actions(actions, self.num_envs)
