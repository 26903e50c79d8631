"""The labels of the narrow-band move network. Only they use the true channel."""

import math

import numpy as np

from agents.moves.agent import Inputs, State
from agents.moves.choosing import Sample
from agents.moves.narrow.deciding import Result
from agents.moves.narrow.features import STREAM
from agents.moves.narrow.memory import SINR_FLOOR, Memory
from agents.training.moves.episodes import Episode
from agents.training.moves.trials import Schedules, Trials, after_moves, open_moves, turn_table
from beamgym.radio.grant import NOBODY

KEPT_SHARE = 0.25  # of the users and the streams, as examples
LEAST_GAIN = math.exp(-4)


class NarrowEpisode(Episode):
    """A move is worth the priced rates of the schedule that it leads to, on the coming slot's fading."""

    def value_moves(
        self, inputs: Inputs, before: State, result: Result, sample: Sample, trials: Trials
    ) -> None:
        is_open = open_moves(sample)
        if not is_open.any():
            return
        schedules, values = after_moves(sample, is_open), np.zeros(is_open.shape)
        sent = np.minimum(self._rates(trials.sinrs(schedules)[0]), self._of_users(self._backlog(), schedules))
        values[is_open] = (sent * self._of_users(result.prices, schedules)).sum(axis=1)
        self.tables["moves"].append(
            turn_table(sample, False, values=(values - values[..., :1]).astype(np.float32))
        )

    def note(self, state: State, result: Result, trials: Trials) -> None:
        # A user's strong beams are the ones that get selected, so its gain is measured on those.
        mean, power = self.simulator.beam_gain, np.abs(trials.channels[:, 0]) ** 2
        gain = np.einsum("bnm,bnm->bn", mean, power) / (np.einsum("bnm,bnm->bn", mean, mean) + 1e-300)
        kept = self.rng.random(gain.shape) < KEPT_SHARE
        targets = np.log(gain[kept, None] + LEAST_GAIN).astype(np.float32)
        self.tables["belief"].append(
            {"features": result.beliefs.transpose(0, 2, 1)[kept], "targets": targets}
        )

        picks = Memory(*state).picks
        users, beams = np.take_along_axis(
            picks, np.argsort(picks == NOBODY, axis=2, kind="stable"), 2
        ).swapaxes(0, 1)
        played = Schedules(
            np.arange(self.batch),
            np.zeros(self.batch, int),
            users[:, : self.config.streams].copy(),
            beams.copy(),
        )
        kept = (played.users != NOBODY) & (self.rng.random(played.users.shape) < 2 * KEPT_SHARE)
        features = result.streams[:, : len(STREAM), : self.config.streams].transpose(0, 2, 1)
        targets = self._stream_targets(played, result, trials)[kept].astype(np.float32)
        self.tables["streams"].append({"features": features[kept], "targets": targets})

    def _stream_targets(self, played: Schedules, result: Result, trials: Trials) -> np.ndarray:
        """Each stream's log SINR, and its log power after a step up the gradient of the priced rates, (B, Ns, 2)."""
        if not self.config.stages.action.sets_powers:
            sinrs = trials.sinrs(played)[0]
            return np.stack([self._log_sinrs(sinrs), np.full(sinrs.shape, np.nan)], axis=2)
        scores, prices = self._of_users(result.actions, played), self._of_users(result.prices, played)
        shares = scores / np.maximum(scores.sum(axis=1, keepdims=True), 1e-30)
        true, _, precoders, sizes = trials.precoded(played)
        columns = shares * self.simulator.power / ((np.abs(precoders) ** 2).sum(axis=1) + 1e-280)
        received = np.abs(true @ precoders) ** 2 * columns[:, None]
        sinrs, gradient = power_gradient(received, shares, prices, self._of_users(self._backlog(), played))
        count, served = np.maximum(sizes[:, :1], 1), played.users != NOBODY
        logs = np.log(scores, out=np.zeros(scores.shape), where=served)
        step = gradient / (prices.sum(axis=1, keepdims=True) * (shares + 0.3 / count) + 1e-30)
        return np.stack(
            [self._log_sinrs(sinrs), logs - logs.sum(axis=1, keepdims=True) / count + step], axis=2
        )

    def _rates(self, sinrs: np.ndarray) -> np.ndarray:
        pipeline = self.simulator.pipeline
        return pipeline.link.rate(sinrs.ravel()).reshape(sinrs.shape) * pipeline.sounding.data_share(
            self.config.beams
        )

    def _log_sinrs(self, sinrs: np.ndarray) -> np.ndarray:
        return np.log(np.exp2(np.minimum(self._rates(sinrs), 40.0)) - 1 + SINR_FLOOR)

    def _backlog(self) -> np.ndarray:
        traffic = self.simulator.pipeline.traffic
        return np.minimum(traffic.by_receiver(traffic.accounts(np.arange(self.batch)).backlog), 1e9)

    @staticmethod
    def _of_users(values: np.ndarray, schedules: Schedules) -> np.ndarray:
        return values[schedules.envs[:, None], schedules.users] * (schedules.users != NOBODY)


def power_gradient(
    received: np.ndarray, shares: np.ndarray, prices: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The SINRs (B, L), and the gradient of ``Σ price · min(ln(1 + SINR), limit · ln 2)`` in the log scores.

    ``received`` (B, L, L) is the power that each user gets of each column, under the ``shares`` (B, L) of P.
    """
    heard, signal = 1 + received.sum(axis=2), np.einsum("bjj->bj", received)
    sinrs = signal / np.maximum(heard - signal, 1.0)
    prices = prices * (np.log2(1 + sinrs) < limits)
    falls = prices * sinrs / heard  # for each unit of interference
    slopes = falls * heard - np.einsum("bj,bjk->bk", falls, received)
    return sinrs, slopes - shares * slopes.sum(axis=1, keepdims=True)
