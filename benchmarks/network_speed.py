"""A slot of the network against Sionna's precoder and SINR alone, and how it grows from 21 cells to 57."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from importlib.util import find_spec

import gymnasium as gym
import numpy as np

import beamgym
from beamgym.compute.threads import thread_count
from benchmarks.timing import Table, duration, median_seconds

ENV_ID, SOLVER = "BeamSched-Network-v0", "robust-greedy"
SLOTS, DOWNLINK_SLOTS = 20, 16  # one period of sounding
# Sionna serves every user on every sub-band, so it cannot match the env's sizes exactly. These are the layers of each
# user, and the antennas of each cell.
SIONNA_SIZES = {
    "Sionna, a stream for each user antenna, on all 64 ports": (4, 64),
    "Sionna, two layers for each user, on all 64 ports": (2, 64),
    "Sionna, one layer for each user, on the 16 selected beams": (1, 16),
}


def _settled(sites: int) -> tuple[Callable[[], None], Callable[[], None]]:
    """Two ways to play a period: with the solver's recorded actions, and with the solver deciding."""
    env = gym.make(ENV_ID, sites=sites).unwrapped
    env.reset(seed=0)
    policy, actions = beamgym.make_policy(SOLVER, env), []

    def decide() -> None:
        actions.clear()
        for _ in range(SLOTS):
            actions.append(policy.predict(None)[0])
            env.step(actions[-1])

    def replay() -> None:
        for action in actions:
            env.step(action)

    for _ in range(3):
        decide()
    return replay, decide


def _peak_megabytes(sites: int) -> float:
    _settled(sites)
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def _sionna_slot(layers: int, antennas: int) -> Callable[[], object]:
    """Sionna is handed the channels of the 21 cells, in single precision, for one resource element in a sub-band."""
    import torch
    from sionna.phy.mimo import StreamManagement
    from sionna.phy.ofdm import LMMSEPostEqualizationSINR, ResourceGrid, RZFPrecodedChannel

    torch.set_num_threads(thread_count())
    config = gym.make(ENV_ID).unwrapped.config
    cells, users = config.cells, config.users
    streams = StreamManagement(np.eye(cells, dtype=int).repeat(users, axis=0), users * layers)
    grid = ResourceGrid(1, config.subbands, 30e3, num_tx=cells, num_streams_per_tx=users * layers)
    precoded, sinrs = RZFPrecodedChannel(grid, streams), LMMSEPostEqualizationSINR(grid, streams)
    shape = (1, cells * users, config.user_antennas, cells, antennas, 1, config.subbands)
    channels, powers = torch.randn(shape, dtype=torch.complex64), torch.ones(1, cells, users * layers)
    estimates = channels[:, :, :layers].contiguous()
    return lambda: sinrs(precoded(channels, powers, estimates, alpha=0.1), torch.tensor([0.1]))


def slots() -> Table:
    """All of a period's time is charged to its downlink slots. Memory is the peak of a whole new process."""
    (small, deciding), (large, _) = _settled(7), _settled(19)
    runs = {"21 cells": small, f"21 cells, with `{SOLVER}` deciding": deciding, "57 cells": large}
    theirs = {name: _sionna_slot(*sizes) for name, sizes in SIONNA_SIZES.items() if find_spec("sionna")}
    times = median_seconds(runs | theirs)
    times |= {name: times[name] / DOWNLINK_SLOTS for name in runs}
    memory = {}
    for name, sites in ("21 cells", 7), ("57 cells", 19):
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            memory[name] = f"{pool.apply(_peak_megabytes, (sites,)):.0f} MB"
    rows = [
        [name, duration(taken), f"{taken / times['21 cells']:.2f}", memory.get(name, "")]
        for name, taken in times.items()
    ]
    return [["a downlink slot", "time", "over that of 21 cells", "memory"], *rows]
