"""Measuring what an env serves in one episode, beneath any policy's wrappers."""

import time
from typing import Any

import gymnasium as gym
import numpy as np

from beamgym.engine.lookup import simulators_of
from beamgym.engine.observation import hidden_keys
from beamgym.engine.request import Request
from beamgym.errors import InputError
from beamgym.policies.bound import blanked

TRACE_POINTS = 200


def trace_steps(steps: int) -> np.ndarray:
    """The slots, counted from 1, after which the mean queue is recorded."""
    return np.linspace(1, steps, min(steps, TRACE_POINTS)).round().astype(np.int64)


class Meter(gym.Wrapper):
    """Adds up what ``env`` serves in one episode, and ends that episode after ``limit`` slots at the latest.

    In a network it measures all the cells together, or only the given ``cell``. An env may spread a slot over
    several steps, so a step counts as a slot only if its info has ``served``.
    """

    def __init__(self, env: gym.Env, limit: int, cell: int | None = None) -> None:
        super().__init__(env)
        self.limit, self.slots = limit, 0
        self.seconds = 0.0
        """The time spent in the env."""
        self.knows: str | None = None
        """If set, entries that a policy of this level may not know are blanked before any wrapper sees them."""
        self.request: Request | None = None
        """If set, a step's observation need have only the entries that this asks for."""
        self._simulator = simulator = simulators_of(env)[0]
        self._cells = np.arange(simulator.batch) if cell is None else np.array([cell])
        self._served, self._arrived = np.zeros((2, simulator.batch, simulator.config.receivers))
        self._queued = np.zeros(len(self._cells) * simulator.config.users)
        self._mean_queue = np.full(limit, np.nan)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._shown(observation), info

    def step(self, action: Any) -> Any:
        start = time.perf_counter()
        outcome = self.request.step(self.env, action) if self.request else self.env.step(action)
        observation, reward, terminated, truncated, info = outcome
        if "served" in info and self.slots < self.limit:
            queues = self._queues().ravel()
            self._served += info["served"]
            self._arrived += info.get("arrived", 0.0)
            self._queued += queues
            self._mean_queue[self.slots] = queues.sum() / len(queues)
            self.slots += 1
        observation = self._shown(observation)
        self.seconds += time.perf_counter() - start
        return observation, reward, terminated, truncated or self.slots == self.limit, info

    def record(self) -> dict[str, Any]:
        """The means over the slots played, by user, cell after cell. ``queue_trace`` is NaN after an early end."""
        if not self.slots:
            raise InputError('No step of this env had "served" in its info. Pass on that of BeamSchedEnv.')
        by_user = (len(self._queued), -1)  # The rates of one user's rows add up.
        record = {
            **self._simulator.metrics(self._cells),
            "steps": self.slots,
            "rates": self._served[self._cells].reshape(by_user).sum(axis=1) / self.slots,
            "offered": self._arrived[self._cells].reshape(by_user).sum(axis=1) / self.slots,
            "queues": self._queued / self.slots,
            "queue_trace": self._mean_queue[trace_steps(self.limit) - 1],
        }
        if len(others := np.delete(self._served, self._cells, axis=0)):
            record["neighbours_sum_rate"] = float(others.sum()) / len(others) / self.slots
        return record

    def _queues(self) -> np.ndarray:
        """Each user's virtual queue or, under real traffic, all its bits that have arrived and are not delivered.

        The latter include bits in flight and lost bits, so that losing a bit does not shorten its delay.
        """
        traffic = self._simulator.pipeline.traffic
        return traffic.undelivered(self._cells) if traffic.real else traffic.queues[self._cells]

    def _shown(self, observation: Any) -> Any:
        if self.knows is None:
            return observation
        return blanked(observation, hidden_keys(self._simulator.config, self.knows))
