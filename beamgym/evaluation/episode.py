"""The jobs of an evaluation: playing and measuring one episode of a policy, and solving one drop for a bound."""

import copy
import inspect
import random
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from beamgym.engine.lookup import simulators_of
from beamgym.engine.observation import hidden_keys
from beamgym.errors import InputError
from beamgym.evaluation.metrics import BEST_KNOWN, OPTIMUM
from beamgym.evaluation.provenance import processor
from beamgym.evaluation.scenarios import Scenario, episode_steps
from beamgym.evaluation.wrapping import Wrapper, wrap_for
from beamgym.own import load_entry
from beamgym.policies.bound import SchedulerPolicy, blanked
from beamgym.policies.functions import role_of
from beamgym.policies.registry import is_ready, resolve
from beamgym.policies.view import View

WARM_UP_STEPS = 3
TRACE_POINTS = 200
_FIRST_ENV = np.array([0])
_BOUND_SOLVERS = {OPTIMUM: "baselines.optimum:optimum", BEST_KNOWN: "baselines.optimum:best_known"}


def play_episode(
    source: Any,
    scenario: Scenario,
    seed: int,
    allow_pickle: bool = False,
    wrappers: Sequence[Wrapper] = (),
    deterministic: bool = True,
) -> dict[str, Any]:
    """Play a new policy under new ``wrappers`` from ``reset(seed=seed)`` to the end, and return the record.

    A throwaway policy first takes a few steps, so that compilation is not timed. An object that cannot be
    copied gets no such warm-up, which might change it; its first decision is left out of the time instead.
    """
    source = resolve(source, allow_pickle)
    with ExitStack() as stack:

        def run(instance: Any, env: gym.Env, steps: int) -> dict[str, Any]:
            with seeded_globals(seed):
                return _play(instance, Meter(env, steps), wrappers, seed, deterministic)

        env = stack.enter_context(closing(scenario.make_env()))
        steps, warm_up_copy = episode_steps(env), _fresh_copy(source)
        if warm_up_copy is not None:
            run(warm_up_copy, env, min(WARM_UP_STEPS, steps))
            if not scenario.shipped:  # A user's env may remember its earlier episodes.
                env = stack.enter_context(closing(scenario.make_env()))
        record = run(source if warm_up_copy is None else _fresh_copy(source), env, steps)
    seconds = record.pop("seconds")
    timed = seconds[1:] if warm_up_copy is None and len(seconds) > 1 else seconds
    return {**record, "decision_ms": 1000 * float(timed.mean()), "processor": processor()}


def solve_drop(bound: str, scenario: Scenario, seed: int) -> dict[str, Any]:
    """The users' rates under the optimum or the best-known mix, for the drop of ``reset(seed=seed)``."""
    with closing(scenario.make_env()) as env:
        env.reset(seed=seed)
        solution = load_entry(_BOUND_SOLVERS[bound])(View(simulators_of(env)[0], 0, "statistical"))
    return {"rates": np.asarray(solution.rates, np.float64), "gap": solution.gap}


def trace_steps(steps: int) -> np.ndarray:
    """The slots, counted from 1, after which the mean queue is recorded."""
    return np.linspace(1, steps, min(steps, TRACE_POINTS)).round().astype(np.int64)


class Meter(gym.Wrapper):
    """Adds up what ``env`` serves in one episode, and ends that episode after ``limit`` slots at the latest.

    It lies beneath the policy's wrappers. An env may spread a slot over several steps, so a step counts as a slot
    only if its info has ``served``.
    """

    def __init__(self, env: gym.Env, limit: int) -> None:
        super().__init__(env)
        self.limit, self.slots = limit, 0
        self.seconds = 0.0
        """The time spent in the env."""
        self.knows: str | None = None
        """If set, entries that a policy of this level may not know are blanked before any wrapper sees them."""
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
            raise InputError('No step of this env had "served" in its info. Pass on that of BeamSchedEnv.')
        by_user = (self._simulator.config.users, -1)  # The rates of one user's rows add up.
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
        traffic = self._simulator.pipeline.traffic
        return traffic.undelivered(_FIRST_ENV)[0] if traffic.real else traffic.queues[0]

    def _shown(self, observation: Any) -> Any:
        if self.knows is None:
            return observation
        return blanked(observation, hidden_keys(self._simulator.config, self.knows))


def _play(
    source: Any, meter: Meter, wrappers: Sequence[Wrapper], seed: int, deterministic: bool
) -> dict[str, Any]:
    """Play one episode. A slot's time covers its decisions and the policy's wrappers, but not the env."""
    wrapped = wrap_for(source, meter, wrappers)
    env = wrapped.env
    if wrapped.wrappers:
        meter.knows = getattr(wrapped.source, "knows", None)
    observation, _ = env.reset(seed=seed)
    policy = wrapped.policy()
    reads_env = isinstance(policy, SchedulerPolicy)
    seconds = np.zeros(meter.limit)
    episode_return, state, first, ended = 0.0, None, True, False
    while not ended:
        slot, starts = meter.slots, np.array([first])
        start = time.perf_counter()
        action, state = policy.predict(None if reads_env else observation, state, starts, deterministic)
        decided, in_env = time.perf_counter(), meter.seconds
        observation, reward, terminated, truncated, _ = env.step(action)
        in_wrappers = time.perf_counter() - decided - (meter.seconds - in_env) if wrapped.wrappers else 0.0
        seconds[slot] += decided - start + in_wrappers
        episode_return += float(reward)
        first, ended = False, terminated or truncated or meter.slots == meter.limit
    return {
        **meter.record(),
        "knows": policy.knows,
        "episode_return": episode_return,
        "seconds": seconds[: meter.slots],
    }


def _fresh_copy(source: Any) -> Any:
    """An equivalent of ``source`` that can be used without changing it, or None if it cannot be copied."""
    if not is_ready(source):
        if not callable(source) or role_of(source) == "makes":
            return source
        if inspect.isroutine(source) or isinstance(source, partial):  # A copy would share its closure.
            return None if role_of(source) == "acts" else source
    try:
        return copy.deepcopy(source)
    except Exception:
        return None


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Make a policy repeatable even if it draws from the global generators, and restore them afterwards."""
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if (torch := sys.modules.get("torch")) is not None:
            restore.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed % 2**63)
        yield
