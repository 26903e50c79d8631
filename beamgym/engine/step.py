"""One slot of a batch of downlinks, stage by stage."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from beamgym.engine.config import Config
from beamgym.errors import InputError
from beamgym.mac.feedback import Feedback
from beamgym.mac.ledger import spread_ledger
from beamgym.mac.records import Accounts, StepRecord
from beamgym.mac.weighting import Weighting
from beamgym.own import has_state
from beamgym.radio.air import Air
from beamgym.radio.grant import Grant
from beamgym.radio.interference import NetworkInterference
from beamgym.radio.layers import RowStatistics
from beamgym.radio.link import Offer
from beamgym.radio.paths import Paths
from beamgym.stage import Batch, Stage, Start

Info = dict[str, np.ndarray]


class Outcome(NamedTuple):
    """What one step did, with a row for each downlink."""

    reward: np.ndarray
    info: Info


class Pipeline:
    """The stages of one simulator, made from its config."""

    def __init__(self, batch: Batch, config: Config, paths: Paths, rows: RowStatistics) -> None:
        self._config, self._steps, self._paths, kinds = config, batch.steps, paths, config.stages
        self._rows = rows
        self.frame = kinds.frame(batch)
        self.action = kinds.action(batch)
        self.fading = kinds.fading(batch, paths.steady)
        self.interference = kinds.interference(batch, paths)
        network = self.interference if isinstance(self.interference, NetworkInterference) else None
        self.sounding = kinds.sounding(batch, paths, rows, self.fading, self.frame, network)
        self.precoder = kinds.precoder(batch)
        self.receiver = kinds.receiver(batch, paths)
        self.link = kinds.link(batch, self.frame)
        self.feedback = Feedback(batch)
        self.traffic = kinds.traffic(batch)
        self.weighting = kinds.weighting(batch, self.traffic, self.link)
        self.reward = kinds.reward(batch, self.traffic)
        self.stages: list[Stage] = [each for each in vars(self).values() if isinstance(each, Stage)]
        self.network = network
        """The interference stage, if the downlinks are the cells of networks."""
        self._air = Air(paths, self.fading, self.sounding, self.precoder, self.receiver, network)
        self._other_weightings: dict[Any, Weighting] = {}
        self._can_fail = any(stage.own for stage in self.stages)
        self._loses_bits, self._by_subband = self.traffic.loses_bits(config), config.subbands > 1

    def reset(self, env: int, keys: dict[str, np.uint64]) -> None:
        """Begin an episode in a downlink whose paths are in place. ``keys`` has each stage's random stream."""
        mean_gain = self._rows.beam_gain[env, :: self._config.rows_per_user].sum(axis=1)
        self._steps[env] = 0
        for stage in self.stages:
            stage.reset(env, Start(keys[stage.keyword], mean_gain, self._paths.arrivals[env]))
        envs = np.array([env])
        self.weighting.weights[envs] = self.weighting.weigh(envs)

    def channels(self, envs: np.ndarray) -> np.ndarray:
        """The true channels g (E, F, N, M) in the slot that these downlinks play next."""
        return self.sounding.channels(envs)

    def noise(self, envs: np.ndarray) -> np.ndarray:
        """The true covariance (E, F, U, A, A) of the noise and the other cells, at each user's A antennas."""
        return self.interference.covariances(envs)

    def accounts(self, envs: np.ndarray) -> Accounts:
        """How these downlinks' users truly stand. Rewards follow this, and no policy sees it."""
        return self.traffic.accounts(envs, self.link.link_rate[envs])

    def weights_under(self, weighting: Any, envs: np.ndarray) -> np.ndarray:
        """The weights (E, U) that another value of the keyword ``weighting`` would give now."""
        if weighting not in self._other_weightings:
            config = dataclasses.replace(self._config, weighting=weighting)
            if config.follows_packets > self._config.follows_packets:
                raise InputError(
                    f"weighting={weighting!r} needs the packets' ages, which this env does not keep. Give that "
                    "weighting to the env, not to the policy."
                )
            if config.stages.weighting.own and has_state(weighting):
                raise InputError(
                    "A weighting with state must be the env's own. Give it to the env, not to the policy."
                )
            self._other_weightings[weighting] = config.stages.weighting(
                self.weighting.batch._replace(config=config), self.traffic, self.link
            )
        return self._other_weightings[weighting].weigh(envs)

    def step(self, scores: np.ndarray, envs: np.ndarray) -> Outcome:
        """Play one slot in the downlinks ``envs``, under a batch's checked scores (B, F · N + M)."""
        if not self._can_fail:
            return self._step(scores, envs)
        with self._undone_on_error():
            return self._step(scores, envs)

    def _step(self, scores: np.ndarray, envs: np.ndarray) -> Outcome:
        before = self.accounts(envs) if self.reward.needs_record else None
        weights = self.weighting.weights.take(envs, axis=0)
        frame_share = self.frame.data_shares(envs)
        downlink = frame_share > 0
        grant = self.action.grant(scores, envs, downlink)
        if np.count_nonzero(downlink):
            if self.network:
                self.network.served[envs] = grant.served(
                    self.traffic.backlog(envs), self._config.rows_per_user
                )
            sinrs, predicted = self._air.play(grant, weights, downlink, self.link.predicts)
        else:
            sinrs = predicted = np.zeros(grant.users.shape)
        data_share = frame_share
        if self.sounding.pilot_cost:
            data_share = frame_share * self.sounding.data_share(grant.sizes[:, 0, 1])
        delivery = self.link.transmit(Offer(grant, sinrs, predicted, data_share, *self.traffic.to_send(envs)))
        ledger = self.traffic.serve(envs, delivery, weights)

        rows = envs if len(envs) < len(self._steps) else slice(None)  # A slice is several times as quick.
        self._steps[rows] += 1
        self.feedback.hear(envs, delivery.feedback)
        self.weighting.weights[rows] = self.weighting.weigh(envs)
        reward = self.reward.pay(envs, ledger, before and self._record(before, ledger, grant))
        self.fading.advance(envs)
        info = self._info(ledger, delivery.rates, grant)
        if self.network:
            self.network.links.advance(envs)
            reward = self.network.shared(reward)
            info["sinr"] = self._by_band(grant.spread(sinrs, self._config.receivers))
        return Outcome(reward, info)

    def _by_band(self, values: np.ndarray) -> np.ndarray:
        """An array (E, F, ...), without its second axis if there is only one sub-band."""
        return values if self._by_subband else values[:, 0]

    def _record(self, before: Accounts, ledger: np.ndarray, grant: Grant) -> StepRecord:
        weights, rates, served, arrived, lost = (
            ledger[name] for name in ("weight", "rate", "served", "arrived", "lost")
        )
        after, users = self.accounts(grant.envs), self._by_band(grant.users)
        return StepRecord(before, after, weights, rates, served, arrived, lost, users, grant.beams)

    def _info(self, ledger: np.ndarray, rates: np.ndarray, grant: Grant) -> Info:
        served, arrived, lost = np.empty(rates.shape), np.empty(rates.shape), np.empty(rates.shape)
        spread_ledger(ledger, rates, served, arrived, lost)
        info = {"rates": rates, "served": served, "arrived": arrived}
        info["users"], info["beams"] = self._by_band(grant.users), grant.beams
        if self._loses_bits:
            info["lost"] = lost
        if grant.powers is not None:
            info["powers"] = self._by_band(grant.powers)
        return info

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """A user's own stage may fail after others have changed their state."""
        arrays = [self._steps, *(getattr(stage, name) for stage in self.stages for name in stage.changing)]
        saved = [array.copy() for array in arrays]
        try:
            yield
        except BaseException:
            for array, before in zip(arrays, saved, strict=True):
                array[...] = before
            raise
