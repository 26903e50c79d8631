"""What a policy may read of one downlink."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from beamgym.engine.config import Config
from beamgym.engine.observation import action_space, beam_power, observation_space
from beamgym.engine.scorer import Scorer
from beamgym.engine.simulator import Simulator
from beamgym.errors import InputError, one_of
from beamgym.radio.ageing import EstimateError
from beamgym.radio.interference import NetworkInterference
from beamgym.stage import KNOWLEDGE


def read_only(array: np.ndarray) -> np.ndarray:
    """A view of ``array`` that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def shown_knowledge(config: Config, knows: str) -> str:
    """A policy's level as results show it. An estimate that is exact is the instantaneous channel."""
    return "instantaneous" if knows == "reported" and config.stages.sounding.exact else knows


def observed_knowledge(config: Config) -> str:
    """The level of a policy that sees the whole observation."""
    return shown_knowledge(config, config.csi if config.csi in ("reported", "instantaneous") else "feedback")


class View:
    """The present state of downlink ``env`` of a ``simulator``, up to the level that a policy declares in ``knows``.

    Each level includes the ones before it. Reading past the level raises an error. Rates are in bit/s/Hz.
    It shows only what the base station has heard: under the NR link, a block's outcome comes with its ACK or NACK.

    ``factors``, ``beam_gain`` and ``steady`` are read-only and share the env's memory. They are overwritten at each
    reset, and at each new block if the users move. ``revision`` changes at those times. All other arrays are copies.
    """

    def __init__(self, simulator: Simulator, env: int, knows: str) -> None:
        self._simulator, self._env, self._envs = simulator, env, np.atleast_1d(env)
        self._row: Any = env  # the index that gives a number its shape
        self.knows = one_of("knows", knows, KNOWLEDGE)

    @property
    def config(self) -> Config:
        """The env's keywords."""
        return self._simulator.config

    @property
    def power(self) -> float:
        """The total power P, at unit noise."""
        return self._simulator.power

    @property
    def action_space(self) -> object:
        """The action space of one env."""
        return action_space(self.config)

    @property
    def observation_space(self) -> object:
        """The observation space of one env."""
        return observation_space(self.config, self._simulator.model.rank)

    @property
    def scorer(self) -> Scorer:
        """Gives the ``sinrs`` and ``rates`` of any schedules, under the env's own precoder and link."""
        return self._simulator.scorer

    @property
    def factors(self) -> np.ndarray:
        """G_n (N, M, rank), with ``R_n = G_n G_nᴴ``."""
        return read_only(self._simulator.rows.factors[self._env])

    @property
    def steady(self) -> np.ndarray:
        """Which columns (N, rank) of ``factors`` are lines of sight that keep their amplitude."""
        return read_only(self._simulator.rows.steady[self._env])

    @property
    def beam_gain(self) -> np.ndarray:
        """``diag R_n`` (N, M), each user's mean gain on each beam."""
        return read_only(self._simulator.beam_gain[self._env])

    @property
    def revision(self) -> int:
        """A number that changes whenever ``factors`` do. Use it as the key of a cache."""
        return self._pick(self._simulator.revisions, self._row)

    @property
    def queues(self) -> np.ndarray:
        """The lengths Q (N,) of the queues, each in its own unit."""
        return self._rows(self._simulator.pipeline.traffic.queues[self._env])

    @property
    def units(self) -> np.ndarray:
        """The unit s (N,) of each queue."""
        return self._rows(self._simulator.pipeline.traffic.units[self._env])

    @property
    def backlog(self) -> np.ndarray:
        """What each user has to send or to send again (N,), in bit/s/Hz times slots. Infinite with full buffers."""
        return self._rows(self._own(self._simulator.pipeline.traffic.backlog(self._envs)))

    @property
    def head_age(self) -> np.ndarray:
        """The slots (N,) that each user's oldest packet in the backlog will have waited after the next one.

        It is 0 where there is none, or the env keeps no packets.
        """
        return self._rows(self._own(self._simulator.pipeline.traffic.head_ages(self._envs)))

    @property
    def head_left(self) -> np.ndarray:
        """How much (N,) of each user's oldest packet is still to be sent, in bit/s/Hz times slots."""
        return self._rows(self._own(self._simulator.pipeline.traffic.head_sizes(self._envs)))

    @property
    def late_share(self) -> np.ndarray:
        """The share (N,) of each user's packets so far that still had a backlog at their deadline, or 0."""
        return self._rows(self._own(self._simulator.pipeline.traffic.late_shares(self._envs)))

    @property
    def data_share(self) -> float:
        """The share of the next slot that the frame leaves for data. It is 0 in an uplink slot."""
        shares = self._simulator.pipeline.frame.shares
        return self._pick(shares, self.step % len(shares))

    @property
    def frame_phase(self) -> float:
        """How far the next slot is into the TDD pattern, from 0 to under 1."""
        return self.step % len(self.config.frame) / len(self.config.frame)

    @property
    def block_phase(self) -> float:
        """How far the next slot is into its fading block, from 0 to under 1. It is 0 where there are no blocks."""
        length = self.config.coherence_steps if self.config.stages.fading.in_blocks else 1
        return self.step % length / length

    @property
    def beam_power(self) -> np.ndarray:
        """``log2(1 + (P / Ns) diag R_n)`` (N, M) in bit/s/Hz, with P at unit noise, as in the observation."""
        return beam_power(self.beam_gain, self.power / self.config.streams)

    @property
    def weights(self) -> np.ndarray:
        """The weights w (N,) on the users' rates, from the env's weighting."""
        return self._rows(self._simulator.pipeline.weighting.weights[self._env])

    def weights_under(self, weighting: Any) -> np.ndarray:
        """The weights (N,) that another ``weighting`` gives now: a name, or a function with no state."""
        return self._rows(self._own(self._simulator.pipeline.weights_under(weighting, self._envs)))

    @property
    def average_rate(self) -> np.ndarray:
        """Each user's mean delivered rate so far (N,)."""
        step = self.step
        return self._rows(self._simulator.pipeline.traffic.acked[self._env] / (step + (step == 0)))

    @property
    def step(self) -> int:
        """Steps since the reset."""
        return self._pick(self._simulator.steps, self._row)

    @property
    def seed(self) -> int:
        """A seed for the policy's own randomness, fixed for the episode and independent of its fading."""
        return self._pick(self._simulator.policy_seeds, self._row)

    @property
    def last_rate(self) -> np.ndarray:
        """Feedback: each user's latest rate (N,), zero where there is none. A new block wipes it."""
        self._require("feedback", "last_rate")
        return np.maximum(self._simulator.pipeline.feedback.last_rate[self._env], 0.0)

    @property
    def rate_known(self) -> np.ndarray:
        """Feedback: whether each user (N,) has a ``last_rate``."""
        self._require("feedback", "rate_known")
        return self._simulator.pipeline.feedback.last_rate[self._env] >= 0.0

    @property
    def rate_age(self) -> np.ndarray:
        """Feedback: the slots (N,) since ``last_rate`` was heard. It stays 0 while a fading block lasts."""
        self._require("feedback", "rate_age")
        return self._own(self._simulator.pipeline.feedback.ages(self._envs))

    @property
    def link_offset_db(self) -> np.ndarray:
        """Feedback: the dB (N,) that link adaptation takes off each user's predicted SINR. Zeros if there is none."""
        self._require("feedback", "link_offset_db")
        return self._rows(self._simulator.pipeline.link.offsets_db(self._env))

    @property
    def link_rate(self) -> np.ndarray:
        """Feedback: the rate (N,) that each user's grants have yielded, scaled to the whole band and smoothed."""
        self._require("feedback", "link_rate")
        if not (self.config.stages.link.has_blocks or self.config.follows_packets):
            raise InputError(
                "This env keeps no link_rate. Use link='nr' or traffic with packets, or read last_rate."
            )
        return self._rows(self._simulator.pipeline.link.link_rate[self._env])

    @property
    def ack(self) -> np.ndarray:
        """Feedback: for each user (N,), −1 if a NACK has just been heard, +1 if only ACKs have, and else 0."""
        self._require("feedback", "ack")
        return self._rows(self._simulator.pipeline.link.acks(self._env))

    @property
    def resend(self) -> np.ndarray:
        """Feedback: whether a failed block waits (N,). A user's next grant then carries only that block."""
        self._require("feedback", "resend")
        return self.resend_size > 0

    @property
    def resend_size(self) -> np.ndarray:
        """Feedback: the payload (N,) of the failed block that waits, in bit/s/Hz times slots, or 0."""
        self._require("feedback", "resend_size")
        return self._rows(self._simulator.pipeline.link.next_resends(self._env))

    @property
    def interference(self) -> np.ndarray:
        """Feedback: the linear (noise + interference) / noise (F, N) that the users of a network last reported.

        ``estimate``, ``estimate_error`` and ``channel`` are relative to its mean over the sub-bands. With one
        sub-band the shape is (N,).
        """
        return self._by_band(self._network("interference").reported_rise(self._envs))

    @property
    def leakage(self) -> np.ndarray:
        """Feedback: the interference (M,) that all the power on one beam would cause in the other cells of a network.

        It is a sum over the users who hear this cell, each relative to its own noise and interference, and weighted
        by the share of the band on which it has lately been served.
        """
        return self._network("leakage").leakage[self._env].copy()

    @property
    def estimate(self) -> np.ndarray:
        """Reported: the estimate of ``channel``, in its shape, on which the next step's precoder is built."""
        self._require("reported", "estimate")
        self._simulator.require_reset()
        return self._by_band(self._simulator.pipeline.sounding.estimates(self._envs))

    @property
    def estimate_error(self) -> EstimateError:
        """Reported: the ``correlation`` (N,) and the error's ``power`` (N, M) that the base station expects of it."""
        self._require("reported", "estimate_error")
        self._simulator.require_reset()
        return EstimateError(*map(self._own, self._simulator.pipeline.sounding.errors(self._envs)))

    @property
    def csi_age(self) -> int:
        """Reported: the slots since ``estimate`` was measured. It is new whenever ``step − csi_age`` is."""
        self._require("reported", "csi_age")
        return self._number(self._simulator.pipeline.sounding.ages(self._envs))

    @property
    def csi_agreement(self) -> np.ndarray:
        """Reported: the correlation (N,) of each estimate with the one before. It is 1 until there are two."""
        self._require("reported", "csi_agreement")
        return self._simulator.pipeline.sounding.agreement[self._env].copy()

    @property
    def channel(self) -> np.ndarray:
        """Instantaneous: the channels g_n (N, M), or (F, N, M) with sub-bands, that the next step will use."""
        self._require("instantaneous", "channel")
        self._simulator.require_reset()
        return self._by_band(self._simulator.pipeline.channels(self._envs))

    def _own(self, values: np.ndarray) -> np.ndarray:
        """Its part of an array with a row for each of ``_envs``."""
        return values[0]

    def _number(self, values: np.ndarray) -> Any:
        return values.item()

    def _pick(self, values: np.ndarray, index: Any) -> Any:
        return values.item(index)

    def _by_band(self, values: np.ndarray) -> np.ndarray:
        return self._own(values if self.config.subbands > 1 else values[:, 0])

    def _rows(self, per_user: ArrayLike) -> np.ndarray:
        return self._simulator.pipeline.traffic.by_receiver(np.asarray(per_user))

    def _network(self, name: str) -> NetworkInterference:
        self._require("feedback", name)
        if not (network := self._simulator.pipeline.network):
            raise InputError(f"Only the cells of a network have {name}. Use BeamSched-Network-v0.")
        return network

    def _require(self, level: str, name: str) -> None:
        if KNOWLEDGE.index(self.knows) < KNOWLEDGE.index(level):
            raise InputError(f'A policy with knows="{self.knows}" cannot read {name}. Set knows = "{level}".')


class _OnlyView(View):
    """The one downlink of a ``BatchView``. It keeps its ``estimate`` as that does."""

    _measured: tuple[int, int] | None = None

    @property
    def estimate(self) -> np.ndarray:
        self._simulator.require_reset()
        if (measured := (self.revision, self.step - self.csi_age)) != self._measured:
            self._estimate, self._measured = super().estimate, measured
        return self._estimate


class BatchView(View):
    """The view of several downlinks ``envs``. Each array has a leading axis (E,), and each number is (E, 1).

    ``estimate`` is no copy here: the view keeps it until the next sounding, so do not write to it.
    """

    def __init__(self, simulator: Simulator, envs: Any, knows: str) -> None:
        super().__init__(simulator, envs, knows)
        self._row = self._envs[:, None]
        self.only = _OnlyView(simulator, int(envs[0]), knows) if len(envs) == 1 else None
        """If there is just one downlink, its own ``View``, whose plain numbers are quicker to work with."""
        self._estimates: np.ndarray | None = None
        self._measured = np.zeros((len(envs), 2), np.int64)  # the revision and the slot of each of those

    def __len__(self) -> int:
        return len(self._envs)

    @property
    def estimate(self) -> np.ndarray:
        """Reported: the estimates of the channels, on which the next step's precoders are built."""
        self._require("reported", "estimate")
        self._simulator.require_reset()
        sounding, measured = (
            self._simulator.pipeline.sounding,
            np.hstack([self.revision, self.step - self.csi_age]),
        )
        if measured.tobytes() != self._measured.tobytes() or self._estimates is None:
            new = (measured != self._measured).any(axis=1)
            if self._estimates is None or new.all():
                self._estimates = sounding.estimates(self._envs)
            else:
                self._estimates[new] = sounding.estimates(self._envs[new])
            self._measured = measured
        return self._by_band(self._estimates)

    @classmethod
    def of(cls, views: list[View]) -> "BatchView | None":
        """The view of all these downlinks, if they are those of one simulator."""
        first = views[0]
        if any(view._simulator is not first._simulator for view in views):
            return None
        return cls(first._simulator, np.array([view._env for view in views]), first.knows)

    def _own(self, values: np.ndarray) -> np.ndarray:
        return values

    def _number(self, values: np.ndarray) -> Any:
        return values[:, None]

    def _pick(self, values: np.ndarray, index: Any) -> Any:
        return values[index]
