"""Measuring an episode where the env hands it out, beneath the wrappers that belong to a policy."""

import time
from typing import Any

import gymnasium as gym
import numpy as np

from beamgym.engine.lookup import simulators_of
from beamgym.engine.observation import hidden_keys
from beamgym.errors import InputError
from beamgym.policies.bound import blanked

TRACE_POINTS = 200
_FIRST_ENV = np.array([0])


def trace_steps(steps: int) -> np.ndarray:
    """The slots, counted from 1, after which the mean queue is recorded."""
    return np.linspace(1, steps, min(steps, TRACE_POINTS)).round().astype(np.int64)


class Meter(gym.Wrapper):
    """Adds up what ``env`` serves in one episode, which it ends after ``limit`` slots at the latest.

    A step is a slot if its info has ``served``: an env may spread a slot over several steps.
    """

    def __init__(self, env: gym.Env, limit: int) -> None:
        super().__init__(env)
        self.limit, self.slots = limit, 0
        self.seconds = 0.0
        """The time spent in the env."""
        self.knows: str | None = None
        """If set, entries past this level are blanked here, before a wrapper can mix them into others."""
        self._simulator = simulators_of(env)[0]
        self._served, self._arrived = np.zeros((2, self._simulator.config.receivers))
        self._queued = np.zeros(self._simulator.config.users)
        self._mean_queue = np.full(limit, np.nan)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._shown(observation), info

    def step(self, action: Any) -> Any:
        start = time.perf_counter()
        observation, reward, terminated, truncated, info = self.env.step(action)
        if "served" in info and self.slots < self.limit:
            queues = self._queues()
            self._served += info["served"]
            self._arrived += info.get("arrived", 0.0)
            self._queued += queues
            self._mean_queue[self.slots] = queues.sum() / len(queues)
            self.slots += 1
        observation = self._shown(observation)
        self.seconds += time.perf_counter() - start
        return observation, reward, terminated, truncated or self.slots == self.limit, info

    def record(self) -> dict[str, Any]:
        """The means over the slots played, by user. ``queue_trace`` is NaN after an early end."""
        if not self.slots:
            raise InputError(
                'No step of this env had "served" in its info. Pass on the info of BeamSchedEnv.'
            )
        config = self._simulator.config
        by_user = (config.users, -1)  # The rates of one user's rows add up.
        return {
            **self._simulator.metrics(0),
            "steps": self.slots,
            "rates": self._served.reshape(by_user).sum(axis=1) / self.slots,
            "offered": self._arrived.reshape(by_user).sum(axis=1) / self.slots,
            "queues": self._queued / self.slots,
            "queue_trace": self._mean_queue[trace_steps(self.limit) - 1],
        }

    def _queues(self) -> np.ndarray:
        """Each user's virtual queue or, under real traffic, all its bits that have arrived and are not delivered.

        The latter include bits in flight and lost bits, so that losing a bit does not shorten its delay.
        """
        traffic: Any = self._simulator.pipeline.traffic
        return (
            traffic.undelivered(_FIRST_ENV)[0]
            if hasattr(traffic, "undelivered") and traffic.real
            else traffic.queues[0]
        )

    def _shown(self, observation: Any) -> Any:
        return (
            observation
            if self.knows is None
            else blanked(observation, hidden_keys(self._simulator.config, self.knows))
        )
