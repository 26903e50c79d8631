"""The adapter from a vector env, whose sub-envs are the cells of one network, to PettingZoo's ``ParallelEnv``."""

import copy
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate
from pettingzoo import ParallelEnv

from beamgym.engine.config import Config
from beamgym.engine.lookup import simulators_of
from beamgym.errors import InputError, unknown_name
from beamgym.mac.schedule import checked_scores
from beamgym.policies.layers import mask_source
from beamgym.wrappers.vectorised import split_info

ByAgent = dict[str, Any]


class BeamSchedParallelEnv(ParallelEnv):
    """The agents ``cell_0``, ``cell_1``, … each have one cell's spaces, reward and info. Use ``beamgym.parallel_env``.

    All agents act in every step, until the time limit truncates the episode for all of them. It never terminates.
    Under a wrapper that masks actions, an agent's info has its ``action_mask``.

    Args:
        vector_env: the cells of one network, under any vector wrappers.
        name: what the env is called in its ``metadata``.
    """

    def __init__(self, vector_env: VectorEnv, name: str) -> None:
        self.vector_env = vector_env
        """The env underneath, from which ``beamgym.make_policy`` can make a policy for all the cells."""
        self.render_mode = vector_env.render_mode
        shown = {key: each for key, each in vector_env.metadata.items() if key.startswith("render_")}
        self.metadata = {"name": name, "is_parallelizable": True, **shown}
        self.possible_agents = names = [f"cell_{cell}" for cell in range(vector_env.num_envs)]
        self.agents: list[str] = []
        # Each agent has spaces of its own, so that they can be seeded apart.
        self.observation_spaces = {name: copy.deepcopy(vector_env.single_observation_space) for name in names}
        self.action_spaces = {name: copy.deepcopy(vector_env.single_action_space) for name in names}
        self._latest: list[Any] = []

    @property
    def config(self) -> Config:
        """The keywords in force. Its sizes are those of one cell."""
        return simulators_of(self.vector_env)[0].config

    @cached_property
    def state_space(self) -> spaces.Space:
        """The flat box of ``state()``."""
        return spaces.flatten_space(spaces.Tuple(self.observation_spaces.values()))

    def observation_space(self, agent: str) -> spaces.Space:
        """The observation space of one ``agent``."""
        return self.observation_spaces[self._known(agent)]

    def action_space(self, agent: str) -> spaces.Space:
        """The action space of one ``agent``."""
        return self.action_spaces[self._known(agent)]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Draw the drop that ``gym.make`` would, from ``seed`` if there is one. Returns the observations and infos.

        ``options`` are keywords for this and later episodes.
        """
        observations, info = self.vector_env.reset(seed=seed, options=options)
        self.agents = self.possible_agents.copy()
        return self._observed(observations), self._infos(info)

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Play one slot, with ``actions`` that has an entry for every agent.

        Returns the observations, rewards, terminations, truncations and infos, each by agent. A missing or unknown
        agent, or a bad action, raises and changes nothing.
        """
        if not self.agents:
            raise ResetNeeded("No episode is running, so there are no agents. Call reset() first.")
        batch = self._batch(actions)
        try:
            observations, *outcome, info = self.vector_env.step(batch)
        except InputError as error:
            error.args = (re.sub(r"\b[Ss]ub-env (\d+)", r"cell_\1", str(error)),)
            raise
        rewards, terminated, truncated = (self._by_agent(np.asarray(each).tolist()) for each in outcome)
        if any(terminated.values()) or any(truncated.values()):
            self.agents = []
        return self._observed(observations), rewards, terminated, truncated, self._infos(info)

    def state(self) -> np.ndarray:
        """For a centralised critic: each agent's latest observation, flattened, one agent after another.

        Its shape is (cells · size of an observation,). It holds nothing that no agent observes.
        """
        if not self._latest:
            raise ResetNeeded("The environment has no drop yet. Call reset() first.")
        space = self.vector_env.single_observation_space
        return np.concatenate([np.asarray(spaces.flatten(space, each)) for each in self._latest])

    def render(self) -> Any:
        """The network's map as a picture (``rgb_array``), as text (``ansi``) or in a window (``human``)."""
        return (self.vector_env.render() or [None])[0]

    def close(self) -> None:
        """Close the window, if there is one."""
        self.vector_env.close()

    def _known(self, agent: Any) -> str:
        if agent not in self.action_spaces:
            raise unknown_name("agent", agent, self.possible_agents)
        return agent

    def _batch(self, actions: Any) -> Any:
        names, space = self.possible_agents, self.vector_env.single_action_space
        wanted = f"Give a dict with an action for each of {names[0]} to {names[-1]}."
        if not isinstance(actions, Mapping):
            raise InputError(f"The actions are of type {type(actions).__name__}. {wanted}")
        given = set(map(self._known, actions))
        if missing := [name for name in names if name not in given]:
            raise InputError(f"There is no action for {', '.join(missing)}. {wanted}")
        rows = []
        for name in names:
            try:
                rows.append(_checked(actions[name], space))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        if isinstance(space, spaces.Box):  # Rounding the scores to the space's type could make them tie.
            return np.stack(rows)
        empty: Any = create_empty_array(space, len(rows))
        return concatenate(space, rows, empty)

    def _by_agent(self, values: list[Any]) -> ByAgent:
        return dict(zip(self.possible_agents, values, strict=True))

    def _observed(self, observations: Any) -> ByAgent:
        self._latest = list(iterate(self.vector_env.observation_space, observations))
        return self._by_agent(copy.deepcopy(self._latest))

    def _infos(self, info: Any) -> ByAgent:
        infos, masks = split_info(info, len(self.possible_agents)), mask_source(self.vector_env)
        for each, mask in zip(infos, masks() if masks else (), strict=False):
            each["action_mask"] = _as_sample_mask(mask, self.vector_env.single_action_space)
        return self._by_agent(infos)


def _checked(action: Any, space: Any) -> Any:
    """One agent's action, if the space can take it. Scores may lie outside the bounds of their box."""
    if not isinstance(space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete):
        if not space.contains(action):
            raise InputError(f"The action is not valid. Give one of the space {space}.")
        return action
    try:
        given = np.asarray(action)
    except (TypeError, ValueError):
        given = np.asarray(None)
    if given.shape != space.shape or given.dtype.kind not in "biuf":
        raise InputError(
            f"The action has shape {given.shape} and type {given.dtype}. Give numbers of shape {space.shape}."
        )
    if isinstance(space, spaces.Box):
        return checked_scores(given, space.shape)
    last = space.start - 1 + (space.n if isinstance(space, spaces.Discrete) else space.nvec)
    if not np.all((given >= space.start) & (given <= last) & (given == np.floor(given))):
        raise InputError(
            f"The action {given.tolist()} is not valid. Give whole numbers of the space {space}."
        )
    return given.astype(space.dtype)


def _as_sample_mask(mask: np.ndarray, space: spaces.Space) -> Any:
    """A flat mask in the form that ``space.sample`` takes."""
    flat = np.ravel(mask).astype(np.int8)
    return (
        tuple(np.split(flat, np.cumsum(space.nvec)[:-1])) if isinstance(space, spaces.MultiDiscrete) else flat
    )
