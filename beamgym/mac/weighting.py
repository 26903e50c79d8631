"""The weighting stage: the weight w on each user's rate, for schedulers that maximise ``Σ w_n rate_n``."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from beamgym.config import System, number, setting
from beamgym.errors import InputError
from beamgym.mac.records import Accounts
from beamgym.own import OwnCode
from beamgym.stage import Batch, Stage, Start

LATE_TARGET = 0.01  # δ
_LARGEST_EXPONENT = 200.0
# A user's link_rate comes from slots that it shared with others, so alone it can hope for so many times as much.
HOPED_GAIN = 1.5
HOPELESS_WEIGHT = 1e-3
LEAST_LINK_RATE = 0.1  # in bit/s/Hz. It keeps the weight of a user whose blocks all fail finite.


class Weighting(Stage, ABC):
    """The named ones give no weight to a user who has nothing to send."""

    keyword = "weighting"
    changing = ("weights",)
    follows_queues: ClassVar[bool] = False
    """Whether the virtual queues of full buffers enter it."""
    needs_ages: ClassVar[bool] = False

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.weights = self.per_user()
        """Those of the next slot, (B, U)."""

    @abstractmethod
    def weigh(self, envs: np.ndarray, accounts: Accounts) -> np.ndarray:
        """The weights (E, U) of users who stand so."""


class QueueWeights(Weighting):
    """``w = Q / s``: max-weight scheduling. Bits that wait to be sent again count as queued."""

    follows_queues = True

    def weigh(self, envs: np.ndarray, accounts: Accounts) -> np.ndarray:
        return accounts.backlog if self.config.stages.traffic.real else accounts.queues / accounts.units


class ProportionalFair(Weighting):
    """``w = 1 / (T + c)``, with the smoothed rate T. A starved user's weight grows exponentially."""

    uses: ClassVar[tuple[str, ...]] = ("pf_beta",)

    def weigh(self, envs: np.ndarray, accounts: Accounts) -> np.ndarray:
        return (accounts.backlog > 0) / (accounts.smoothed_rate + self.config.pf_offset)


class AgedWeighting(Weighting, ABC):
    """A weighting that needs the queues to keep their packets."""

    needs_ages = True
    uses: ClassVar[tuple[str, ...]] = ("pf_beta",)

    @classmethod
    def check(cls, config: System) -> None:
        if not config.stages.traffic.real:
            raise InputError(
                f"weighting={config.weighting!r} needs packets with ages, and full buffers have none. "
                "Choose real traffic, such as traffic='xr', or use weighting='pf'."
            )


class LargestWeightedDelay(AgedWeighting, ProportionalFair):
    """M-LWDF: ``a D / T``, with the head packet's age D, its budget τ, and ``a = −ln δ / τ``."""

    uses = ("pf_beta", "slot_ms")

    delay_budget_ms: float = setting(10.0, number(0, 1e9, above=True))

    def weigh(self, envs: np.ndarray, accounts: Accounts) -> np.ndarray:
        urgency = accounts.head_age * (-math.log(LATE_TARGET) * self.config.slot_ms / self.delay_budget_ms)
        return super().weigh(envs, accounts) * self._factor(urgency, accounts.backlog > 0)

    def _factor(self, urgency: np.ndarray, busy: np.ndarray) -> np.ndarray:
        return urgency


class ExponentialRule(LargestWeightedDelay):
    """EXP/PF: ``exp((a D − χ) / (1 + √χ)) / T``, with χ the mean of ``a D`` over the users who have data."""

    def _factor(self, urgency: np.ndarray, busy: np.ndarray) -> np.ndarray:
        mean = (urgency * busy).sum(axis=1, keepdims=True) / np.maximum(busy.sum(axis=1, keepdims=True), 1)
        return np.exp(np.clip((urgency - mean) / (1 + np.sqrt(mean)), -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


class ShortestFirst(AgedWeighting):
    """For files: ``w = 1 / ((S + B) B^¼ √r)``.

    B is a user's backlog, S all that it has been sent, and r its ``link_rate``.
    ``1 / (S + B)`` is about what a bit adds to the logarithm of the user's throughput, and ``B^¼`` finishes short
    backlogs first. Without ``√r``, the weakest users would wait for all others.
    """

    def weigh(self, envs: np.ndarray, accounts: Accounts) -> np.ndarray:
        backlog, sent = accounts.backlog, accounts.delivered + accounts.in_flight
        size = (sent + backlog) * backlog**0.25 * np.sqrt(accounts.link_rate + LEAST_LINK_RATE)
        return (backlog > 0) / np.maximum(size, 1e-100)


class DeadlineAware(AgedWeighting):
    """For frames: ``w = 1 / ((t + 1) r)``, so that the earliest deadline goes first.

    t is the number of slots that a user's oldest frame has left, and r is that user's ``link_rate``. A frame that
    cannot meet its deadline even on the whole band goes last.
    """

    uses = ("pf_beta", "slot_ms", "delay_budget_ms")

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        config = self.config
        downlink_share = 1 - config.frame.count("U") / len(config.frame)
        # A link_rate is that of one row, and a user can have all of its rows.
        self._hoped_gain = HOPED_GAIN * config.rows_per_user * downlink_share

    def weigh(self, envs: np.ndarray, accounts: Accounts) -> np.ndarray:
        slots = np.maximum(
            int(self.config.delay_budget_ms / self.config.slot_ms + 1e-9) + 1 - accounts.head_age, 0
        )
        is_hopeless = accounts.head_left > self._hoped_gain * slots * accounts.link_rate
        priority = (accounts.backlog > 0) * np.where(is_hopeless, HOPELESS_WEIGHT, 1.0)
        return priority / ((slots + 1) * (accounts.link_rate + LEAST_LINK_RATE))


class OwnWeighting(Weighting):
    """``f(accounts) -> weights`` (users,), called at the reset and after each slot."""

    own = follows_queues = True
    uses = ("pf_beta",)

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._code = OwnCode(self.keyword, self.config.weighting, "f(accounts) -> weights")

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self._code.reset(env, start.key)

    def weigh(self, envs: np.ndarray, accounts: Accounts) -> np.ndarray:
        shape = (self.config.users,)
        return np.array(
            [self._code.call(env, shape, accounts.of(row)) for row, env in enumerate(envs.tolist())]
        )
