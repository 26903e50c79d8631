"""The true state of one slot, from which the values of picks come. No feature may depend on it."""

import warnings
from collections.abc import Callable, Iterator
from itertools import groupby

import numpy as np

from beamgym.engine.simulator import Simulator
from beamgym.engine.step import Pipeline
from beamgym.partial.blocks import Blocks
from beamgym.partial.knowledge import Knowledge
from beamgym.partial.overview import GreedySchedule
from beamgym.partial.rzf import PREDICTED
from beamgym.partial.sinrs import Layers, Precoding, Sinrs, TrueChannels, on_beams
from beamgym.radio.ageing import EstimateError
from beamgym.radio.grant import NOBODY, Grant

Downlinks = list[tuple[Simulator, int]]


def _by_simulator(downlinks: Downlinks) -> Iterator[tuple[Simulator, np.ndarray]]:
    for simulator, group in groupby(downlinks, key=lambda downlink: downlink[0]):
        yield simulator, np.array([row for _, row in group])


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def gathered(downlinks: Downlinks, read: Callable[[Pipeline, np.ndarray], np.ndarray]) -> np.ndarray:
    """What ``read(pipeline, envs)`` gives for all the ``downlinks``, which may belong to several simulators."""
    return _joined([read(simulator.pipeline, envs) for simulator, envs in _by_simulator(downlinks)])


def env_weights(downlinks: Downlinks) -> np.ndarray:
    """The env's own weights (B, N), unscaled."""
    return gathered(
        downlinks, lambda pipeline, envs: pipeline.link.by_receiver(pipeline.weighting.weights[envs])
    )


def _link_state(pipeline: Pipeline, envs: np.ndarray) -> np.ndarray:
    """What each row's user has queued, the size of its failed block, and its offset, as (E, 3, N)."""
    link = pipeline.link
    heard = np.array([(link.next_resends(env), link.offsets_db(env)) for env in envs])
    return link.by_receiver(np.concatenate([pipeline.traffic.to_send(envs)[0][:, None], heard], axis=1))


def _true_channels(downlinks: Downlinks, beams: np.ndarray) -> TrueChannels:
    config, power, parts = downlinks[0][0].config, downlinks[0][0].power, []
    for simulator, envs in _by_simulator(downlinks):
        everyone = np.tile(np.arange(config.antenna_rows), (len(envs), config.subbands, 1))
        own, beams = beams[: len(envs)], beams[len(envs) :]
        grant = Grant(envs, everyone, own, np.empty(0), None)
        gains = simulator.pipeline.fading.gains(envs)
        parts.append(simulator.paths.scheduled(grant, gains).astype(np.complex128, copy=False))
    matrices, noise = _joined(parts), gathered(downlinks, lambda pipeline, envs: pipeline.noise(envs))
    if config.combines:
        return TrueChannels(matrices.reshape(*noise.shape[:4], -1), noise, config.user_layers, power)
    by_antenna = np.diagonal(noise, axis1=3, axis2=4).reshape(*matrices.shape[:3], 1, 1)
    return TrueChannels(matrices[:, :, :, None], by_antenna, 1, power)


def _true_precoding(
    downlinks: Downlinks, beams: np.ndarray, channels: TrueChannels, noise: np.ndarray
) -> Precoding:
    pipeline, errors = downlinks[0][0].pipeline, None
    config = pipeline.link.config
    if pipeline.sounding.exact and not config.combines and config.cells == 1:
        estimate = channels.matrices[:, :, :, 0].conj()
    else:
        estimate = on_beams(gathered(downlinks, lambda each, envs: each.sounding.estimates(envs)), beams)
    if not pipeline.sounding.exact:
        parts = [simulator.pipeline.sounding.errors(envs) for simulator, envs in _by_simulator(downlinks)]
        correlation, power = (_joined(list(each)) for each in zip(*parts, strict=True))
        errors = EstimateError(correlation, on_beams(power, beams))
    return Precoding(pipeline, estimate, errors, (beams != NOBODY).sum(axis=1), env_weights(downlinks), noise)


class TrueSlot:
    """The true channels of one slot of the ``downlinks``, on all beams. ``PartialSchedule.true_slot`` makes it.

    The precoders are built on the ``known`` estimates. It stays valid after the env has stepped. In a network, the
    neighbours send as in the latest downlink slot.
    """

    def __init__(self, downlinks: Downlinks, known: Knowledge) -> None:
        config, self._pipeline = known.config, downlinks[0][0].pipeline
        channels = _true_channels(downlinks, np.tile(np.arange(config.num_antennas), (len(downlinks), 1)))
        self._matrices, self._noise = (
            each.astype(np.complex64) for each in (channels.matrices, channels.noise)
        )
        self._repeats, self._power, self._errors = channels.repeats, known.power, known.errors
        self._estimate, self._weights = known.memory.decoded(known.estimate)[0], known.entry("weights")

    def sinrs(self, schedule: GreedySchedule) -> np.ndarray:
        """The linear SINR (B, F, N) of each layer of a ``schedule``, under the env's precoder and receiver, or 0."""
        beams, picked, errors = schedule.beams, schedule.sinrs > 0, self._errors
        errors = errors and EstimateError(errors.correlation, on_beams(errors.power, beams))
        estimate, counts = on_beams(self._estimate, beams), (beams != NOBODY).sum(axis=1)
        precoding = Precoding(self._pipeline, estimate, errors, counts, self._weights, np.ones(picked.shape))
        channels = TrueChannels(on_beams(self._matrices, beams), self._noise, self._repeats, self._power)
        return precoding.received(picked, channels)


class Truth:
    """The next slot of the ``downlinks`` on these ``beams`` (B, K), for values with these ``weights`` (B, N).

    ``predicted`` are the tables in which the schedule keeps link adaptation's SINRs, or None if its observations do
    not tell those exactly. ``noise`` is that of ``Precoding``.
    """

    def __init__(
        self,
        downlinks: Downlinks,
        beams: np.ndarray,
        weights: np.ndarray,
        predicted: Sinrs | None,
        noise: np.ndarray,
    ) -> None:
        pipeline = downlinks[0][0].pipeline
        self._channels = _true_channels(downlinks, beams)
        self._precoding = _true_precoding(downlinks, beams, self._channels, noise)
        self._true = self._precoding.new_sinrs(1)
        # With an exact estimate, link adaptation knows the true SINR, unless other cells change it.
        link = pipeline.link
        can_differ = link.predicts and (not pipeline.sounding.exact or link.config.cells > 1)
        self._own = self._precoding.new_sinrs(3) if can_differ and predicted is None else None
        self._predicted = self._own.of_kind(PREDICTED) if self._own else predicted or self._true.of_kind(0)
        if not (link.has_blocks or link.memoryless(link.config)):
            warnings.warn(
                "A link of your own that has state gives no rate for a pick that is not played, so the values take "
                "Shannon's rate in its place.",
                stacklevel=4,
            )
        share = gathered(downlinks, lambda each, envs: each.frame.data_shares(envs)) / noise.shape[1]
        self._per_slot = share * pipeline.sounding.data_share((beams != NOBODY).sum(axis=1))
        queued, resend_size, offset_db = gathered(downlinks, _link_state).transpose(1, 0, 2)
        per_slot = np.where(self._per_slot > 0, self._per_slot, 1.0)[:, None]
        self._blocks = Blocks(pipeline.link, weights, queued / per_slot, resend_size / per_slot, offset_db)
        self._counts = np.zeros(noise.shape[:2], np.int64)  # the layers that the tables were filled for
        self._wanted = np.zeros(noise.shape, np.bool_)  # and their candidates

    def values(self, layers: Layers, wanted: np.ndarray) -> np.ndarray:
        """The values (B, F, N) of the ``wanted`` picks, and 0 for the others."""
        moved = layers.counts != self._counts
        if moved.any():
            latest = np.take_along_axis(layers.rows, layers.counts[..., None] - 1, axis=2)
            played = moved[..., None] & (latest == np.arange(wanted.shape[2]))
            if (layers.counts > self._counts + 1).any() or (played & ~self._wanted).any():
                self._fill(layers._replace(counts=layers.counts - moved), played)
            for sinrs in filter(None, (self._true, self._own)):
                sinrs.follow(layers, moved)
        self._fill(layers, wanted)
        self._counts, self._wanted = layers.counts.copy(), wanted
        gains = self._blocks.gains(layers, wanted, self._predicted, self._true.of_kind(0))[
            ..., : wanted.shape[2]
        ]
        return np.where(wanted, gains.sum(axis=0) * self._per_slot[:, None, None], 0.0)

    def _fill(self, layers: Layers, wanted: np.ndarray) -> None:
        self._precoding.deliver(layers, wanted, self._channels, self._true.after[0])
        if self._own:
            self._precoding.predict(layers, wanted, self._own.after)
