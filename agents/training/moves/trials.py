"""Schedules that were not played, tried on the coming slot's true channels under the env's own precoder."""

from typing import NamedTuple

import numpy as np

from agents.moves.choosing import Sample
from agents.training.moves.model import Table
from beamgym.engine.simulator import Simulator
from beamgym.radio.grant import NOBODY
from beamgym.radio.paths import picked


class Schedules(NamedTuple):
    """T schedules of one sub-band each, padded with ``NOBODY`` at their ends."""

    envs: np.ndarray  # (T,)
    bands: np.ndarray  # (T,)
    users: np.ndarray  # (T, Ns)
    beams: np.ndarray  # (T, K)


class Trials:
    """The coming slot of every downlink of a ``simulator``."""

    def __init__(self, simulator: Simulator) -> None:
        pipeline, everyone = simulator.pipeline, np.arange(simulator.batch)
        self._pipeline, self._config = pipeline, simulator.config
        self.channels = pipeline.channels(everyone)
        """The true ones, (B, F, N, M)."""
        self.estimates = self.channels if pipeline.sounding.exact else pipeline.sounding.estimates(everyone)

    def precoded(self, schedules: Schedules) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The true and the estimated matrices H (T, Ns, K), the precoders W (T, K, Ns), and the sizes (T, 2)."""
        rows, users = schedules.envs * self._config.subbands + schedules.bands, schedules.users[:, None]
        sizes = np.column_stack([(each != NOBODY).sum(axis=1) for each in (schedules.users, schedules.beams)])

        def matrices(channels: np.ndarray) -> np.ndarray:
            return picked(channels.reshape(-1, 1, *channels.shape[2:]), rows, users, schedules.beams)[:, 0]

        true = matrices(self.channels)
        estimated = true if self.estimates is self.channels else matrices(self.estimates)
        return true, estimated, self._pipeline.precoder.precode(estimated, sizes), sizes

    def sinrs(self, schedules: Schedules) -> tuple[np.ndarray, np.ndarray]:
        """The true and the predicted SINRs (T, Ns). Where the action chooses powers, they are equal."""
        true, estimated, precoders, sizes = self.precoded(schedules)
        precoder, powers = self._pipeline.precoder, None
        if self._config.stages.action.sets_powers:
            powers = np.repeat(1 / np.maximum(sizes[:, :1], 1), true.shape[1], axis=1)
        sinrs = precoder.sinrs(true, precoders, sizes, powers)
        return sinrs, sinrs if estimated is true else precoder.sinrs(estimated, precoders, sizes, powers)


def open_moves(sample: Sample) -> np.ndarray:
    """Which places (B, S, C) of a sample hold a move."""
    return (sample.moves != NOBODY).any(axis=3)


def after_moves(sample: Sample, which: np.ndarray) -> Schedules:
    """The schedules that the moves marked in ``which`` (B, S, C) lead to. An empty place leaves its turn's as it is."""
    envs, turns, _ = places = np.nonzero(which)
    users, beams, rows = sample.users[envs, turns], sample.beams[envs, turns], np.arange(len(envs))
    for chosen, added in zip((users, beams), sample.moves[places].T, strict=True):
        adds = added != NOBODY
        chosen[rows[adds], (chosen[adds] != NOBODY).sum(axis=1)] = added[adds]
    return Schedules(envs, sample.bands[envs, turns], users, beams)


def turn_table(sample: Sample, may_stop: bool, **labels: np.ndarray) -> Table:
    """The sample's turns as examples, with ``labels`` (B, S, C)."""
    is_open = open_moves(sample)
    used = is_open[..., 0]
    arrays = {
        "features": sample.features,
        "open": is_open,
        "may_stop": np.full(used.shape, may_stop),
        **labels,
    }
    return {name: each[used] for name, each in arrays.items()}
