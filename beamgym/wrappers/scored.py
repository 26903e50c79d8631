"""What action wrappers need of the env's own action, a score for each user and each beam."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from beamgym.engine.config import Config
from beamgym.engine.lookup import simulators_of
from beamgym.engine.simulator import Simulator
from beamgym.errors import InputError
from beamgym.policies.layers import is_central_env


def cell_axis(env: Any) -> tuple[int, ...]:
    """The leading axis of the actions and observations of ``env``: (cells,) for a network's central env, else none."""
    return (simulators_of(env)[0].batch,) if is_central_env(env) else ()


def over_cells(space: spaces.Space, env: Any) -> Any:
    """One cell's ``space``, with the ``cell_axis`` of ``env``."""
    return batch_space(space, *cell_axis(env)) if is_central_env(env) else space


def cell_simulators(env: Any) -> list[Simulator]:
    """The simulators under ``env``, unless it is a vector env whose sub-envs are whole networks."""
    simulators = simulators_of(env)
    if isinstance(env, VectorEnv) and sum(each.batch for each in simulators) > env.num_envs:
        raise InputError(
            "This wrapper takes each sub-env for one cell, but these are whole networks. Leave vectorization_mode "
            "out of gym.make_vec, or give it the wrapper's single form in wrappers=."
        )
    return simulators


def scored_simulators(env: Any, action_space: spaces.Space, central: bool = False) -> list[Simulator]:
    """The simulators under ``env``, if one sub-env's ``action_space`` is a score per user and per beam.

    A network's central env is refused, unless the wrapper takes a ``central`` one.
    """
    if is_central_env(env) and not central:
        raise InputError(
            "This wrapper picks for one cell, and this env is a whole network. Use OrderedPicks or PerUser here, or "
            "give it in wrappers= to make_sb3_env or parallel_env, which wrap each cell."
        )
    simulators = cell_simulators(env)
    config = simulators[0].config
    if not isinstance(action_space, spaces.Box) or action_space.shape != (
        *cell_axis(env),
        config.action_size,
    ):
        raise InputError(
            f"This wrapper needs the env's own action, but the env under it takes {action_space}. "
            "Use one action wrapper at a time."
        )
    return simulators


def on_every_subband(scores: np.ndarray, config: Config) -> np.ndarray:
    """The env's own action (..., F · N + M) that repeats the user scores of ``scores`` (..., N + M)."""
    users = [scores[..., : config.receivers]] * (config.subbands - 1)
    return np.concatenate([*users, scores], axis=-1) if users else scores
