"""A vector env of networks whose cells are single envs, for wrappers that have no vector form."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from beamgym.engine.lookup import simulators_of
from beamgym.errors import InputError, whole_number
from beamgym.wrappers.cells import CellEnv, Coroutine


class WrappedCells(SyncVectorEnv):
    """Each cell of the central envs ``networks`` is a sub-env, under the wrappers that ``wrap`` puts on it.

    Seeds and resets are as in ``BeamSchedVectorEnv`` with its default autoreset mode. If a wrapper ends one cell's
    episode, that of the network's other cells is truncated.
    """

    def __init__(self, networks: Sequence[gym.Env], wrap: Callable[[gym.Env], gym.Env]) -> None:
        self._networks, self._size = networks, simulators_of(networks[0])[0].batch
        self._cells = [CellEnv(network, row) for network in networks for row in range(self._size)]
        super().__init__([partial(wrap, cell) for cell in self._cells])
        self.render_mode = networks[0].render_mode
        self._steps: list[Any] = [
            None
        ] * self.num_envs  # what each sub-env last returned, in the form of a step

    @property
    def config(self) -> Any:
        """The keywords in force."""
        return self._cells[0].config

    def reconfigure(self, **keywords: Any) -> None:
        """Change ``keywords`` such as ``snr_db`` in every network, from its next reset on."""
        for network in self._networks:
            network.get_wrapper_attr("reconfigure")(**keywords)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset every network, or those that ``options["reset_mask"]`` covers."""
        options = dict(options or {})
        chosen = np.reshape(options.pop("reset_mask", [True] * self.num_envs), (-1, self._size))
        if (chosen != chosen[:, :1]).any():
            raise InputError(
                "reset_mask covers only part of a network. Give all its sub-envs the same value."
            )
        if seed is None or isinstance(seed, Sequence | np.ndarray):
            listed = [None] * self.num_envs if seed is None else seed
            if len(listed) != self.num_envs:
                raise InputError(
                    f"Got {len(listed)} seeds for {self.num_envs} envs. Give one each, or one number."
                )
            seeds = [
                each if each is None else whole_number("seed", each, low=0) for each in listed[:: self._size]
            ]
        else:
            seeds = [whole_number("seed", seed, low=0) + number for number in range(len(chosen))]
        for number in np.flatnonzero(chosen[:, 0]).tolist():
            self._restart(number, seeds[number], options)
        observations, *_, info = self._gathered()
        return observations, info

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Give each sub-env its action. A network plays a slot whenever all its cells' wrappers ask for one."""
        listed = list(iterate(self.action_space, actions))
        if len(listed) != self.num_envs:
            raise InputError(f"Got {len(listed)} actions for {self.num_envs} sub-envs. Give one for each.")
        if None in self._steps:
            raise gym.error.ResetNeeded("The environment has no drop yet. Call reset() first.")
        playing = [number for number in range(len(self._networks)) if not self._has_ended(number)]
        with ExitStack() as stack:
            # No network moves until the wrappers of all have accepted their actions.
            calls = {env: self._begin(env, listed[env], stack) for n in playing for env in self._rows(n)}
            for number in range(len(self._networks)):
                if number in playing:
                    self._play(number, calls)
                else:
                    self._restart(number, None, {})
        return self._gathered()

    def render(self) -> Any:
        """For each sub-env, the frame of its network."""
        frames = [network.render() if self.render_mode else None for network in self._networks]
        return tuple(frame for frame in frames for _ in range(self._size))

    def close_extras(self, **kwargs: Any) -> None:
        super().close_extras(**kwargs)
        for network in self._networks:
            network.close()

    def _rows(self, number: int) -> range:
        return range(number * self._size, (number + 1) * self._size)

    def _has_ended(self, number: int) -> bool:
        return any(self._steps[env][2] or self._steps[env][3] for env in self._rows(number))

    def _restart(self, number: int, seed: int | None, options: dict[str, Any]) -> None:
        observation, _ = self._networks[number].reset(seed=seed, options=options or None)
        for env in self._rows(number):
            cell = self._cells[env]
            cell.config = cell.simulator.config
            cell.show(observation)
            seen, info = self.envs[env].reset(seed=seed)
            self._steps[env] = seen, 0.0, False, False, info

    def _begin(self, env: int, action: Any, stack: ExitStack) -> Coroutine:
        """Run one sub-env's step until it returns or waits for the slot."""
        call, cell = stack.enter_context(closing(Coroutine())), self._cells[env]
        stack.callback(setattr, cell, "pause", cell.pause)
        cell.pause, cell.action = call.pause, None

        def step() -> None:
            self._steps[env] = self.envs[env].step(action)

        try:
            call.run(step)
        except InputError as error:
            raise InputError(f"Sub-env {env}: {error}") from None
        return call

    def _play(self, number: int, calls: dict[int, Coroutine]) -> None:
        rows = self._rows(number)
        while actions := [self._cells[env].action for env in rows if self._cells[env].action is not None]:
            if len(actions) < self._size:
                raise InputError(
                    "The wrappers of some cells play a slot in this step and those of others do not, but a network's "
                    "cells move together. Use only vector wrappers, or wrappers that keep every cell in step."
                )
            outcome = self._networks[number].step(np.array(actions))
            for env in rows:
                self._cells[env].show(*outcome)
                calls[env].run()

    def _gathered(self) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        seen, rewards, terminated, truncated, infos = zip(*self._steps, strict=True)
        space, info = self.single_observation_space, dict[str, Any]()
        for env, each in enumerate(infos):
            info = self._add_info(info, each, env)
        ended = np.repeat([self._has_ended(number) for number in range(len(self._networks))], self._size)
        empty: Any = create_empty_array(space, self.num_envs)
        observations = concatenate(space, seen, empty)
        return (
            observations,
            np.array(rewards, float),
            np.array(terminated),
            truncated | (ended & ~np.array(terminated)),
            info,
        )
