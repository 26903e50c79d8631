"""Schedules that were not played, tried on the coming slot's true channels under the env's own precoder."""

from typing import Any, NamedTuple

import numpy as np

from agents.moves.choosing import Sample
from agents.training.trainer import Table
from beamgym.engine.simulator import Simulator
from beamgym.radio.ageing import EstimateError
from beamgym.radio.grant import NOBODY, Grant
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
        self.channels = pipeline.channels(everyone)  # the true ones, (B, F, N, M)
        self.data_share = (1 - self._config.overhead) * pipeline.sounding.data_share(self._config.beams)
        self.estimates = self.channels if pipeline.sounding.exact else pipeline.sounding.estimates(everyone)

    def precoded(self, schedules: Schedules) -> tuple[np.ndarray, np.ndarray, Any, np.ndarray, np.ndarray]:
        """The true and estimated H (T, Ns, K), their ``EstimateError``, the precoders (T, K, Ns) and the sizes."""
        rows, users = schedules.envs * self._config.subbands + schedules.bands, schedules.users[:, None]
        sizes = np.column_stack([(each != NOBODY).sum(axis=1) for each in (schedules.users, schedules.beams)])

        def matrices(channels: np.ndarray) -> np.ndarray:
            return picked(channels.reshape(-1, 1, *channels.shape[2:]), rows, users, schedules.beams)[:, 0]

        true = matrices(self.channels)
        estimated = true if self.estimates is self.channels else matrices(self.estimates)
        grant = Grant(schedules.envs, users, schedules.beams, sizes, None)
        errors = self._pipeline.sounding.scheduled_errors(grant)
        errors = errors and EstimateError(*(each[:, 0] for each in errors))
        precoder = self._pipeline.precoder
        weights = precoder.scheduled_weights(grant, self._pipeline.weighting.weights[schedules.envs])
        return true, estimated, errors, precoder.precode(estimated, sizes, errors, weights), sizes

    def sinrs(self, schedules: Schedules) -> tuple[np.ndarray, np.ndarray]:
        """The true and the predicted SINRs (T, Ns). Where the action chooses powers, they are equal."""
        true, estimated, errors, precoders, sizes = self.precoded(schedules)
        precoder, powers = self._pipeline.precoder, None
        if self._config.stages.action.sets_powers:
            powers = np.repeat(1 / np.maximum(sizes[:, :1], 1), true.shape[1], axis=1)
        sinrs = precoder.sinrs(true, precoders, sizes, powers)
        return sinrs, precoder.sinrs(estimated, precoders, sizes, powers, errors) if errors else sinrs


def nobody_last(chosen: np.ndarray) -> np.ndarray:
    """The users or beams ``chosen``, with ``NOBODY`` moved to the end of the last axis."""
    return np.take_along_axis(chosen, np.argsort(chosen == NOBODY, axis=-1, kind="stable"), -1)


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
    arrays = {"features": sample.features, "open": is_open, "may_stop": np.full(is_open.shape[:2], may_stop)}
    return {name: each[is_open[..., 0]] for name, each in (arrays | labels).items()}
