"""The labels of the narrow-band move network. Only they use the true channel."""

import math

import numpy as np

from agents.moves.agent import Inputs, State
from agents.moves.choosing import Result, Sample
from agents.moves.narrow.memory import MAX_RATE, SINR_FLOOR, Memory
from agents.moves.training.episodes import Episode
from agents.moves.training.trials import Schedules, after_moves, nobody_last, open_moves, turn_table
from beamgym.radio.grant import NOBODY

KEPT_USERS, KEPT_STREAMS = 0.25, 0.5  # the shares of the users and of the streams that become examples
# This is added to a gain before its log is taken, so that deep fades do not rule the loss.
MIN_GAIN = math.exp(-4)
# A stream's step in log power is divided by its share of the power plus this much of an equal share.
DAMPING = 0.3


class NarrowEpisode(Episode):
    """A move is worth the priced rates of the schedule that it leads to, on the coming slot's fading."""

    def value_moves(self, result: Result, sample: Sample, replay: tuple[Inputs, State] | None) -> None:
        is_open = open_moves(sample)
        schedules, values = after_moves(sample, is_open), np.zeros(is_open.shape)
        sent = np.minimum(
            self._rates(self.trials.sinrs(schedules)[0]), self._of_users(self._backlog(), schedules)
        )
        values[is_open] = (sent * self._of_users(result.prices, schedules)).sum(axis=1)
        labels = (values - values[..., :1]).astype(np.float32)
        self.tables["moves"].append(turn_table(sample, False, values=labels))

    def note(self, state: State, result: Result) -> None:
        # A user's strong beams are the ones that get selected, so its gain is measured on those.
        mean, power = self.simulator.beam_gain, np.abs(self.trials.channels[:, 0]) ** 2
        gain = np.einsum("bnm,bnm->bn", mean, power) / (np.einsum("bnm,bnm->bn", mean, mean) + 1e-300)
        kept = self.rng.random(gain.shape) < KEPT_USERS
        targets = np.log(gain[kept, None] + MIN_GAIN).astype(np.float32)
        features = result.belief_inputs.swapaxes(1, 2)[kept]
        self.tables["belief"].append({"features": features, "targets": targets})

        users, beams = nobody_last(Memory(*state).picks).swapaxes(0, 1)
        users = users[:, : self.config.streams].copy()
        played = Schedules(np.arange(self.batch), np.zeros(self.batch, int), users, beams.copy())
        kept = (played.users != NOBODY) & (self.rng.random(played.users.shape) < KEPT_STREAMS)
        features = result.other_inputs[..., : self.config.streams].transpose(0, 2, 1)
        targets = self._stream_targets(played, result)[kept].astype(np.float32)
        self.tables["streams"].append({"features": features[kept], "targets": targets})

    def _stream_targets(self, played: Schedules, result: Result) -> np.ndarray:
        """Each stream's log SINR, and its log power after a step up the gradient of the priced rates, (B, Ns, 2)."""
        if not self.config.stages.action.sets_powers:
            sinrs = self.trials.sinrs(played)[0]
            return np.stack([self._log_sinrs(sinrs), np.full(sinrs.shape, np.nan)], axis=2)
        scores, prices = self._of_users(result.actions, played), self._of_users(result.prices, played)
        shares = scores / np.maximum(scores.sum(axis=1, keepdims=True), 1e-30)
        true, _, _, precoders, sizes = self.trials.precoded(played)
        columns = shares * self.simulator.power / ((np.abs(precoders) ** 2).sum(axis=1) + 1e-280)
        received = np.abs(true @ precoders) ** 2 * columns[:, None]
        sinrs, gradient = power_gradient(received, shares, prices, self._of_users(self._backlog(), played))
        count, served = np.maximum(sizes[:, :1], 1), played.users != NOBODY
        logs = np.log(scores, out=np.zeros(scores.shape), where=served)
        step = gradient / (prices.sum(axis=1, keepdims=True) * (shares + DAMPING / count) + 1e-30)
        log_powers = logs - logs.sum(axis=1, keepdims=True) / count + step
        return np.stack([self._log_sinrs(sinrs), log_powers], axis=2)

    def _rates(self, sinrs: np.ndarray) -> np.ndarray:
        return self.simulator.pipeline.link.rate(sinrs.ravel()).reshape(sinrs.shape) * self.trials.data_share

    def _log_sinrs(self, sinrs: np.ndarray) -> np.ndarray:
        return np.log(np.exp2(np.minimum(self._rates(sinrs), MAX_RATE)) - 1 + SINR_FLOOR)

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
