"""The NR envs against plain NumPy, and against the slot that they simulate."""

import tracemalloc
from functools import partial

import gymnasium as gym
import numpy as np

from benchmarks.plain_nr import NumpyDraws, PlainNR
from benchmarks.speed import play
from benchmarks.timing import Table, duration, median_seconds

ENV_IDS = ("BeamSched-NR-v0", "BeamSched-NR-v1")
ENVS = 64
STEPS = 40  # two periods of sounding


def steps() -> Table:
    """Random scores, which fill nearly all 12 layers of every sub-band. Memory is the peak of making and playing."""
    header = ["", "time", "against plain NumPy", "slots of 0.5 ms"]
    return [header, *(row for env_id in ENV_IDS for row in _rows(env_id))]


def _rows(env_id: str) -> Table:
    env = gym.make(env_id).unwrapped
    env.reset(seed=0)
    plain = PlainNR(env.simulator, NumpyDraws(env.simulator))
    actions = (
        np.random.default_rng(0).uniform(-1, 1, (STEPS, ENVS, env.config.action_size)).astype(np.float32)
    )
    singles = actions[:, :5].reshape(-1, actions.shape[-1])
    play(env.step, singles)
    tracemalloc.start()
    vector = gym.make_vec(env_id, ENVS, max_episode_steps=-1)
    vector.reset(seed=0)
    play(vector.step, actions)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    runs = {
        "plain NumPy step": (partial(play, plain.step, singles), len(singles)),
        "one env's `step`": (partial(play, env.step, singles), len(singles)),
        f"{ENVS} envs, per env step": (partial(play, vector.step, actions), ENVS * STEPS),
    }
    totals = median_seconds({name: run for name, (run, _) in runs.items()} | {"reset": env.reset})
    each, slot = {name: totals[name] / count for name, (_, count) in runs.items()}, env.config.slot_ms / 1000
    rows = [
        [name, duration(taken), f"{each['plain NumPy step'] / taken:.1f}×", f"{taken / slot:.2f}"]
        for name, taken in each.items()
    ]
    reset_steps = totals["reset"] / each["one env's `step`"]
    return [
        [f"**`{env_id}`**", "", "", ""],
        *rows,
        ["one env's `reset`", f"{duration(totals['reset'])}, or {reset_steps:.0f} of its steps", "", ""],
        [f"memory of {ENVS} envs", f"{peak / 1e6:.0f} MB", "", ""],
    ]
