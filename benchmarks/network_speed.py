"""A slot of the network against Sionna's precoder and SINR alone, and how it grows from 21 cells to 57."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import gymnasium as gym
import numpy as np

import beamgym
from beamgym.compute.threads import thread_count
from benchmarks.timing import Table, duration, median_seconds

ENV_ID, SOLVER = "BeamSched-Network-v0", "robust-greedy"
SLOTS, DOWNLINK_SLOTS = 20, 16  # one period of sounding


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


def _sionna_slot() -> Callable[[], object]:
    """Sionna is handed the channels on the selected beams, and serves every user with one layer, 10 in a cell."""
    import torch
    from sionna.phy.mimo import StreamManagement
    from sionna.phy.ofdm import LMMSEPostEqualizationSINR, ResourceGrid, RZFPrecodedChannel

    torch.set_num_threads(thread_count())
    config = gym.make(ENV_ID).unwrapped.config
    cells, users = config.cells, config.users
    streams = StreamManagement(np.eye(cells, dtype=int).repeat(users, axis=0), users)
    grid = ResourceGrid(1, config.subbands, 30e3, num_tx=cells, num_streams_per_tx=users)
    precoded, sinrs = RZFPrecodedChannel(grid, streams), LMMSEPostEqualizationSINR(grid, streams)
    shape = (1, cells * users, config.user_antennas, cells, config.beams, 1, config.subbands)
    channels, powers = torch.randn(shape, dtype=torch.complex64), torch.ones(1, cells, users)
    estimates = channels[:, :, :1].contiguous()
    return lambda: sinrs(precoded(channels, powers, estimates, alpha=0.1), torch.tensor([0.1]))


def slots() -> Table:
    """All of a period's time is charged to its downlink slots. Memory is the peak of a whole new process."""
    (small, deciding), (large, _) = _settled(7), _settled(19)
    runs = {"21 cells": small, f"21 cells, with `{SOLVER}` deciding": deciding, "57 cells": large}
    times = median_seconds(runs | ({"Sionna": _sionna_slot()} if find_spec("sionna") else {}))
    sionna, table = (
        times.pop("Sionna", None),
        [["a downlink slot", "time", "over 21 cells", "against Sionna", "memory"]],
    )
    for (name, total), sites in zip(times.items(), (7, None, 19), strict=True):
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            memory = f"{pool.apply(partial(_peak_megabytes, sites)):.0f} MB" if sites else ""
        each = total / DOWNLINK_SLOTS
        against = f"{sionna / each:.1f}×" if sionna and sites != 19 else ""
        table.append([name, duration(each), f"{total / times['21 cells']:.2f}", against, memory])
    return [
        *table,
        ["Sionna's precoder and SINR, 21 cells", duration(sionna) if sionna else "not installed", "", "", ""],
    ]
