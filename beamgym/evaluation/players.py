"""The loop that plays episodes: one, several side by side, or those of networks.

A *player* is one stack of wrappers that needs decisions: an env's, or that of one cell in a network. A *decider* is
one policy, which serves a single player or a batch of them.
"""

import copy
import pickle
import random
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, cast

import numpy as np

from beamgym.errors import InputError
from beamgym.evaluation.meter import Meter
from beamgym.evaluation.wrapping import Wrapped
from beamgym.policies.bound import SchedulerPolicy
from beamgym.policies.layers import mask_source, row_of
from beamgym.wrappers.cells import CellEnv, Coroutine


class NotBatchable(Exception):
    """In a batch, these episodes would not go as they do alone. The argument says why."""


class Player:
    """The ``wrapped`` env of a policy, which lies on ``base``, and what it has been through in this episode."""

    def __init__(self, wrapped: Wrapped, base: Meter | CellEnv, meter: Meter) -> None:
        self.wrapped, self._base, self._meter = wrapped, base, meter
        if wrapped.wrappers:
            base.knows = getattr(wrapped.source, "knows", None)
        self.observation: Any = None
        self.ended, self.episode_return = False, 0.0
        self.seconds = np.zeros(meter.limit + 1)
        """For each slot, the time of its decisions and of the policy's wrappers, but not of the env."""
        self.actions: list[Any] | None = None
        """If this is a list, it collects the actions."""

    @property
    def is_ready(self) -> bool:
        """Whether it needs a decision now."""
        return not self.ended

    def reset(self, seed: int) -> None:
        """Begin the episode."""
        self.observation = self.wrapped.env.reset(seed=seed)[0]

    def act(self, action: Any, seconds: float) -> None:
        """Take an ``action`` that took so many ``seconds`` to decide."""
        self.seconds[self._meter.slots] += seconds
        if self.actions is not None:
            self.actions.append(copy.deepcopy(action))
        self._step(action)

    def _step(self, action: Any) -> None:
        slot, in_env, start = self._meter.slots, self._base.seconds, time.perf_counter()
        outcome = self.wrapped.env.step(action)
        if self.wrapped.wrappers:
            self.seconds[slot] += time.perf_counter() - start - (self._base.seconds - in_env)
        self._take(*outcome)

    def _take(self, observation: Any, reward: Any, terminated: bool, truncated: bool, info: Any) -> None:
        self.observation = observation
        self.episode_return += float(reward)
        self.ended = terminated or truncated or self._meter.slots == self._meter.limit


class CellPlayer(Player):
    """A player in one ``cell``. Once its wrappers have given the cell an action, it waits until ``resume``."""

    def __init__(self, wrapped: Wrapped, cell: CellEnv, meter: Meter, stack: ExitStack) -> None:
        super().__init__(wrapped, cell, meter)
        self.cell = cell
        self._coroutine = stack.enter_context(closing(Coroutine())) if wrapped.wrappers else None
        if self._coroutine is not None:
            cell.pause = self._coroutine.pause

    @property
    def is_ready(self) -> bool:
        return not self.ended and self.cell.action is None

    def reset(self, seed: int) -> None:
        if self._coroutine is None:
            super().reset(seed)
        else:
            self._coroutine.run(partial(super().reset, seed))

    def resume(self) -> None:
        """Go on from the slot that the network has played."""
        if self._coroutine is None:
            self._take(*self.cell.outcome())
        else:
            self._coroutine.run()

    def _step(self, action: Any) -> None:
        if self._coroutine is None:
            self.cell.submit(action)
        else:
            self._coroutine.run(partial(super()._step, action))


class Network:
    """The central env under ``meter``, with one of ``players`` in each cell."""

    def __init__(self, meter: Meter, players: list[CellPlayer]) -> None:
        self._meter, self._players = meter, players

    def reset(self, seed: int) -> None:
        """Begin the episode in every cell."""
        observation, _ = self._meter.reset(seed=seed)
        for player in self._players:
            player.cell.show(observation)
            player.reset(seed)

    def step(self) -> bool:
        """Play the slot that all the cells wait for. False if the episode is over, which one cell's end decides."""
        if any(player.ended for player in self._players):
            return False
        outcome = self._meter.step(np.array([player.cell.action for player in self._players]))
        for player in self._players:
            player.cell.show(*outcome)
            player.resume()
        if outcome[2] or outcome[3] or any(player.ended for player in self._players):
            for player in self._players:
                player.ended = True
        return True


class Decider:
    """A policy for one ``player``, made once that has been reset."""

    batch_size = 1
    """How many observations its model gets at a time."""

    def __init__(self, player: Player, deterministic: bool) -> None:
        self.players, self._deterministic = [player], deterministic
        self.policy: Any = player.wrapped.policy()
        self._state: Any = None
        self._first = True

    def decide(self) -> bool:
        """Act for the players that are ready. False if there are none."""
        player = self.players[0]
        if not player.is_ready:
            return False
        observation = None if isinstance(self.policy, SchedulerPolicy) else player.observation
        starts, self._first = np.array([self._first]), False
        start = time.perf_counter()
        action, self._state = self.policy.predict(observation, self._state, starts, self._deterministic)
        player.act(action, time.perf_counter() - start)
        return True


class _Envs:
    """The ``envs`` of a batch, as ``bind`` looks at a vector env."""

    def __init__(self, envs: list[Any]) -> None:
        self.envs = envs
        self.observation_space, self.action_space = envs[0].observation_space, envs[0].action_space


def _policy_of_all(players: list[Player]) -> Any:
    return (
        players[0].wrapped._replace(env=cast(Any, _Envs([player.wrapped.env for player in players]))).policy()
    )


class CellsDecider(Decider):
    """A scheduler for each of the ``players``, which are bare cells of one network, asked in one call."""

    def __init__(self, players: list[Player]) -> None:
        self.players, self.policy = players, _policy_of_all(players)

    def decide(self) -> bool:
        if not self.players[0].is_ready:
            return False
        start = time.perf_counter()
        actions = self.policy.predict(None)[0]
        seconds = (time.perf_counter() - start) / len(self.players)
        for player, action in zip(self.players, actions, strict=True):
            player.act(action, seconds)
        return True


def own_deciders(players: list[Player], deterministic: bool) -> list[Decider]:
    """A policy for each of the ``players`` of one episode. A solver may be faster if it is asked for all at once."""
    first = Decider(players[0], deterministic)
    if len(players) > 1 and isinstance(first.policy, SchedulerPolicy) and not players[0].wrapped.wrappers:
        return [CellsDecider(players)]
    return [first, *(Decider(player, deterministic) for player in players[1:])]


class BatchDecider(Decider):
    """One model for all the ``players``, each of which keeps its row of the batch throughout.

    The row of one that is not ready repeats its last observation, and the answer is ignored.
    """

    def __init__(self, players: list[Player], deterministic: bool) -> None:
        self.players, self._deterministic, self._state, self._first = players, deterministic, None, True
        self.policy = _policy_of_all(players)
        self._mask_sources: list[Any] = [mask_source(player.wrapped.env) for player in players]
        self._masks: list[Any] = [None] * len(players)
        self.batch_size = len(players)

    def decide(self) -> bool:
        ready = [row for row, player in enumerate(self.players) if player.is_ready]
        if not ready:
            return False
        some_wait = len(ready) < sum(not player.ended for player in self.players)
        if some_wait and (self._first or self._state is not None):
            raise NotBatchable("it is recurrent, and its cells take different numbers of steps for a slot")
        observations = _stacked([player.observation for player in self.players])
        starts, self._first = np.full(len(self.players), self._first), False
        start, masks = time.perf_counter(), None
        if self.policy.reads_masks:
            for row in ready:
                self._masks[row] = np.array(self._mask_sources[row]())
            masks = np.stack(self._masks)
        actions, self._state = self.policy.predict(
            observations, self._state, starts, self._deterministic, masks
        )
        seconds = (time.perf_counter() - start) / len(ready)
        if not isinstance(actions, Mapping) and np.shape(actions)[:1] != (len(self.players),):
            raise InputError(
                f"A batch of {len(self.players)} observation(s) got actions of shape {np.shape(actions)}. Return a "
                "row for each, or leave out num_envs."
            )
        for row in ready:
            self.players[row].act(row_of(actions, row), seconds)
        return True


def play(deciders: Sequence[Decider], networks: Sequence[Network]) -> None:
    """Play until every episode has ended."""
    is_shared = any(decider.batch_size > 1 for decider in deciders)
    before, rounds = _global_random_state() if is_shared else None, 0
    # Every decider and every network must have its turn, so these are sums, and not any().
    while sum(decider.decide() for decider in deciders) or sum(network.step() for network in networks):
        rounds += 1
        if is_shared and rounds == 1:
            _require_no_draws(before)
    if is_shared:
        _require_no_draws(before)


def _require_no_draws(before: bytes | None) -> None:
    if _global_random_state() != before:
        raise NotBatchable("it draws random numbers, which would depend on the others in its batch")


def _global_random_state() -> bytes:
    torch = sys.modules.get("torch")
    of_torch = None if torch is None else torch.get_rng_state().numpy().tobytes()
    return pickle.dumps((random.getstate(), np.random.get_state(), of_torch))  # noqa: NPY002


def _stacked(observations: list[Any]) -> Any:
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: _stacked([each[key] for each in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(_stacked(list(part)) for part in zip(*observations, strict=True))
    return np.stack(observations)
