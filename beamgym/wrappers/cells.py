"""The cells of a network as single envs, so that each can have its own policy under its own wrappers.

A wrapper calls its env's ``step`` and expects the result, but a slot can be played only once every cell has acted.
So a cell's wrappers run on a thread that pauses inside that call. Only one thread ever runs, in a fixed order.
"""

import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import gymnasium as gym
import numpy as np

from beamgym.engine.lookup import simulators_of
from beamgym.engine.observation import hidden_keys
from beamgym.env import BeamSchedEnv
from beamgym.errors import InputError
from beamgym.mac.schedule import checked_scores
from beamgym.policies.bound import blanked
from beamgym.policies.cells import Cell
from beamgym.policies.layers import row_of, shapes_of

_ONLY_TOGETHER = (
    "A wrapper of one cell cannot reset or reconfigure it, since a network's cells start together. Give keywords to "
    "the whole env, and leave out wrappers that reset the env by themselves."
)


class _Cancelled(BaseException):
    """Unwinds a paused call when the episode is over."""


class Coroutine:
    """Runs calls that can ``pause`` at any depth. The caller waits until the call pauses or returns."""

    def __init__(self) -> None:
        self._orders: SimpleQueue[Any] = SimpleQueue()
        self._replies: SimpleQueue[BaseException | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def run(self, call: Callable[[], Any] | None = None) -> None:
        """Start ``call``, or with None resume the paused one. Its error is raised here."""
        self._orders.put(call)
        if (error := self._replies.get()) is not None:
            raise error

    def pause(self) -> None:
        """From inside a call, let the caller of ``run`` go on."""
        self._replies.put(None)
        self._next_order()

    def close(self) -> None:
        """Unwind any paused call, and end the thread."""
        self._orders.put(_Cancelled)
        self._thread.join(timeout=1.0)  # After Ctrl-C, a call may still be running.

    def _next_order(self) -> Any:
        if (order := self._orders.get()) is _Cancelled:
            raise _Cancelled
        return order

    def _serve(self) -> None:
        while True:
            try:
                self._next_order()()
            except _Cancelled:
                return
            except BaseException as error:
                self._replies.put(error)
            else:
                self._replies.put(None)


class CellEnv(Cell, BeamSchedEnv):
    """Cell ``row`` of a ``network``'s central env. Whoever steps that env takes ``action`` and calls ``show``."""

    def __init__(self, network: gym.Env, row: int) -> None:
        _require_own_spaces(network)
        Cell.__init__(self, simulators_of(network)[0], row)
        self.config, self.row, self._viewer = self.simulator.config, row, None
        self.action: np.ndarray | None = None
        """The action that waits for the other cells'."""
        self.pause: Callable[[], None] = _refuse_step
        """Returns once the slot has been played."""
        self.seconds, self.knows = 0.0, None
        """As those of a ``Meter``."""
        self._latest: tuple[Any, ...] = ()

    def show(
        self,
        observation: Any,
        reward: Any = 0.0,
        terminated: bool = False,
        truncated: bool = False,
        info: Any = None,
    ) -> None:
        """Take this cell's part of what the central env has returned."""
        cells, own = self.config.cells, dict(info or {})
        own = {key: each[self.row] if np.shape(each)[:1] == (cells,) else each for key, each in own.items()}
        seen = row_of(observation, self.row)
        seen = seen if self.knows is None else blanked(seen, hidden_keys(self.config, self.knows))
        self._latest = seen, float(own.pop("rewards", reward)), terminated, truncated, own
        self.action = None

    def submit(self, action: Any) -> None:
        """The first half of ``step``."""
        self.action = np.array(checked_scores(action, (self.config.action_size,)))

    def outcome(self) -> Any:
        """The second half of ``step``."""
        return self._latest

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if options or self.simulator.steps[0]:
            raise InputError(_ONLY_TOGETHER)
        if seed is not None:
            self.np_random = np.random.default_rng([seed, self.row])
        return self._latest[0], {}

    def step(self, action: Any) -> Any:
        start = time.perf_counter()
        self.submit(action)
        self.pause()
        self.seconds += time.perf_counter() - start
        return self.outcome()

    def reconfigure(self, **keywords: Any) -> None:
        raise InputError(_ONLY_TOGETHER)


def _refuse_step() -> None:
    raise InputError("One cell of a network cannot step while its policy or wrappers are being made.")


def _require_own_spaces(network: gym.Env) -> None:
    own = network.unwrapped
    is_dict = isinstance(network.observation_space, gym.spaces.Dict)
    if not is_dict or shapes_of(network.action_space) != shapes_of(own.action_space):
        raise InputError(
            "This env changes the network's action or its Dict observation, so they cannot be split among the cells. "
            "Evaluate on the network's own id, or set central = True on a model of the whole network."
        )
