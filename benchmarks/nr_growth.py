"""How the dense-urban step grows with each of its sizes, up to ten times the usual one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.speed import play
from benchmarks.timing import Table, duration, median_seconds

CELL, NETWORK = "BeamSched-NR-v1", "BeamSched-Network-v0"
STEPS = 20  # one period of sounding
# For each size: the id, and the sub-envs and keywords of each value. The usual value comes first.
SIZES: dict[str, tuple[str, dict[int, tuple[int, dict[str, Any]]]]] = {
    "users": (CELL, {count: (1, {"users": count}) for count in (20, 60, 200)}),
    "sub-bands": (CELL, {count: (1, {"subbands": count}) for count in (7, 21, 70)}),
    "antenna ports": (CELL, {2 * a * b: (1, {"antennas": (a, b)}) for a, b in ((4, 8), (4, 24), (8, 40))}),
    "cells": (NETWORK, {21: (21, {}), 57: (57, {"sites": 19}), 210: (210, {})}),
}


def _period(env_id: str, envs: int, keywords: dict[str, Any]) -> Callable[[], object]:
    env = gym.make_vec(env_id, envs, max_episode_steps=-1, **keywords)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (STEPS, *env.action_space.shape)).astype(np.float32)
    return partial(play, env.step, actions)


def growth() -> Table:
    """Random scores. One size changes at a time, and 210 cells are ten networks."""
    rows = []
    for name, (env_id, values) in SIZES.items():
        times = median_seconds({str(value): _period(env_id, *each) for value, each in values.items()})
        usual, usual_time = next(iter(values)), next(iter(times.values()))
        rows += [
            [name, value, f"{int(value) / usual:.1f}", duration(taken / STEPS), f"{taken / usual_time:.1f}"]
            for value, taken in times.items()
        ]
    return [["size", "value", "over the usual", "step", "over the usual step"], *rows]
