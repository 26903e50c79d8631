"""How time and memory grow with size and with steps, and how long a new process takes to start."""

import multiprocessing
import resource
import subprocess
import sys
import tracemalloc
from functools import partial

import gymnasium as gym
import numpy as np

from benchmarks.speed import ENVS, decision_seconds, fresh_env, play
from benchmarks.timing import Table, duration, median_seconds

STEPS = 1_000_000


def scaling() -> Table:
    """Antennas, users and streams grow together. Memory is the peak of making, resetting and stepping an env."""
    table, first = [["M/N/Ns", "step", "IGS decision", "env memory"]], None
    fresh_env().step(np.zeros(104))
    for scale in (1, 2, 4, 10):
        sizes = {"antennas": 64 * scale, "users": 40 * scale, "streams": 20 * scale}
        actions = np.random.default_rng(0).uniform(-1, 1, (200, 104 * scale))
        tracemalloc.start()
        env = fresh_env(**sizes)
        env.step(actions[0])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        step = median_seconds({"step": partial(play, env.step, actions)}, 3)["step"] / len(actions)
        figures = np.array([step, decision_seconds("igs", env, 0, 200 // scale**2), peak])
        first = figures if first is None else first
        texts = duration(figures[0]), duration(figures[1]), f"{peak / 1e6:.1f} MB"
        cells = [f"{text} ({ratio:,.0f}×)" for text, ratio in zip(texts, figures / first, strict=True)]
        table.append(["/".join(map(str, sizes.values())), *cells])
    return table


def _peaks(envs: int) -> list[float]:
    """The process's peak resident megabytes after a tenth of the env steps, and after all of them."""
    env = gym.make_vec("BeamSched-v0", envs, coherence_steps=1) if envs > 1 else fresh_env()
    env.reset(seed=0)
    action, peaks = env.action_space.sample(), []
    for share in (0.1, 0.9):
        for step in range(round(share * STEPS / envs)):
            env.step(action)
            if envs == 1 and step % 200 == 199:
                env.reset()
        unit = 1 if sys.platform == "darwin" else 1024
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6)
    return peaks


def memory() -> Table:
    """Each row is a new process, interpreter and libraries included."""
    table = [["peak memory", f"after {STEPS // 10:,} env steps", f"after {STEPS:,}", "ratio"]]
    for envs in (1, ENVS):
        # A child of the fork server does not inherit this process's peak, as a spawned one does on Linux.
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            early, late = pool.apply(_peaks, (envs,))
        table.append(
            [f"{envs} env{'s' * (envs > 1)}", f"{early:.0f} MB", f"{late:.0f} MB", f"{late / early:.3f}"]
        )
    return table


def start_up() -> Table:
    """Whole processes, with the kernels' cache warm."""
    programs = {
        "`import gymnasium, numba`": "import gymnasium, numba",
        "import, make, reset and step": "import gymnasium as gym; env = gym.make('beamgym:BeamSched-v0'); "
        "env.reset(seed=0); env.step(env.action_space.sample())",
    }
    run = partial(subprocess.run, check=True)
    times = median_seconds(
        {name: partial(run, [sys.executable, "-c", text]) for name, text in programs.items()}
    )
    floor = next(iter(times.values()))
    return [
        ["new process", "time", "ratio"],
        *([name, duration(t), f"{t / floor:.2f}"] for name, t in times.items()),
    ]
