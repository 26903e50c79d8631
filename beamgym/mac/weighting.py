"""The weighting stage: the weight w on each user's rate, for schedulers that maximise ``Σ w_n rate_n``."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.config import System, number, setting
from beamgym.errors import InputError
from beamgym.mac.queues import Traffic
from beamgym.mac.records import Accounts
from beamgym.mac.xr import VideoTraffic
from beamgym.own import OwnCode
from beamgym.radio.link import Link
from beamgym.stage import Batch, Stage, Start

LATE_TARGET = 0.01  # δ
_LARGEST_EXPONENT = 200.0
# A user's link_rate comes from slots that it shared with others, so alone it can hope for so many times as much.
HOPED_GAIN = 1.5
HOPELESS_WEIGHT = 1e-3
LEAST_LINK_RATE = 0.1  # in bit/s/Hz. It keeps the weight of a user whose blocks all fail finite.


class Weighting(Stage, ABC):
    """It reads only what the base station has heard. The named ones give no weight to a user with nothing to send."""

    keyword = "weighting"
    changing = ("weights",)
    follows_queues: ClassVar[bool] = False
    """Whether the virtual queues of full buffers enter it."""
    needs_ages: ClassVar[bool] = False

    def __init__(self, batch: Batch, traffic: Traffic, link: Link) -> None:
        super().__init__(batch)
        self.traffic, self.link = traffic, link
        self.weights = self.per_user()
        """Those of the next slot, (B, U)."""

    @abstractmethod
    def weigh(self, envs: np.ndarray) -> np.ndarray:
        """The weights (E, U) of these downlinks' users, as they stand now."""

    def heard_accounts(self, envs: np.ndarray) -> Accounts:
        """How they stand, for a weighting in NumPy."""
        return self.traffic.as_heard(envs, self.traffic.accounts(envs, self.link.link_rate[envs]))

    def _weighed_by(self, kernel: Any, envs: np.ndarray, *arguments: Any) -> np.ndarray:
        weights = np.empty((len(envs), self.config.users))
        kernel(self.traffic.users, envs, *arguments, weights)
        return weights


class SimpleWeighting(Weighting):
    """A weighting that ``simple_weight`` computes."""

    def __init__(self, batch: Batch, traffic: Traffic, link: Link) -> None:
        super().__init__(batch, traffic, link)
        self.terms = self.follows_queues, traffic.real, self.config.pf_beta, self.config.pf_offset
        """What that function needs of the keywords."""

    def weigh(self, envs: np.ndarray) -> np.ndarray:
        return self._weighed_by(_simple_weights, envs, self.terms)


class QueueWeights(SimpleWeighting):
    """``w = Q / s``: max-weight scheduling. Bits that wait to be sent again count as queued."""

    follows_queues = True


class ProportionalFair(SimpleWeighting):
    """``w = 1 / (T + c)``, with the smoothed rate T. A starved user's weight grows exponentially."""

    uses: ClassVar[tuple[str, ...]] = ("pf_beta",)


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

    def weigh(self, envs: np.ndarray) -> np.ndarray:
        fair = super().weigh(envs)
        scale = -math.log(LATE_TARGET) * self.config.slot_ms / self.delay_budget_ms
        return fair * self._factor(self.traffic.head_ages(envs) * scale, fair > 0)

    def _factor(self, urgency: np.ndarray, busy: np.ndarray) -> np.ndarray:
        return urgency


class ExponentialRule(LargestWeightedDelay):
    """EXP/PF: ``exp((a D − χ) / (1 + √χ)) / T``, with χ the mean of ``a D`` over the users who have data."""

    def _factor(self, urgency: np.ndarray, busy: np.ndarray) -> np.ndarray:
        _exponentiate(urgency, busy)
        return urgency


class ShortestFirst(AgedWeighting):
    """For files: ``w = 1 / ((S + B) B^¼ √r)``.

    B is a user's backlog, S all that it has been sent, and r its ``link_rate``.
    ``1 / (S + B)`` is about what a bit adds to the logarithm of the user's throughput, and ``B^¼`` finishes short
    backlogs first. Without ``√r``, the weakest users would wait for all others.
    """

    def weigh(self, envs: np.ndarray) -> np.ndarray:
        return self._weighed_by(_shortest_first, envs, self.link.link_rate)


class DeadlineAware(AgedWeighting):
    """For frames: ``w = 1 / ((t + 1) r)``, so that the earliest deadline goes first.

    t is the number of slots that a user's oldest frame has left, and r is that user's ``link_rate``. A frame that
    cannot meet its deadline even on the whole band goes last.
    """

    uses = ("pf_beta", "slot_ms", "delay_budget_ms")

    def __init__(self, batch: Batch, traffic: Traffic, link: Link) -> None:
        super().__init__(batch, traffic, link)
        self._terms = deadline_terms(self.config)

    def weigh(self, envs: np.ndarray) -> np.ndarray:
        return self._weighed_by(_earliest_first, envs, self.link.link_rate, *self._terms)


class OwnWeighting(Weighting):
    """``f(accounts) -> weights`` (users,), called at the reset and after each slot."""

    own = follows_queues = True
    uses = ("pf_beta",)

    def __init__(self, batch: Batch, traffic: Traffic, link: Link) -> None:
        super().__init__(batch, traffic, link)
        self._code = OwnCode(self.keyword, self.config.weighting, "f(accounts) -> weights")

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self._code.reset(env, start.key)

    def weigh(self, envs: np.ndarray) -> np.ndarray:
        shape, accounts = (self.config.users,), self.heard_accounts(envs)
        return np.array(
            [self._code.call(env, shape, accounts.of(row)) for row, env in enumerate(envs.tolist())]
        )


@lean_kernel
def simple_weight(account: Any, terms: tuple) -> float:
    """One user's weight under ``QueueWeights`` or ``ProportionalFair``."""
    by_queue, real, beta, offset = terms
    backlog = account.queue + account.resend
    if by_queue:
        return backlog if real else account.queue / account.unit
    smoothed = account.smoothed_acked + (1.0 - beta) * account.unheard  # as in ``Traffic.as_heard``
    return 1.0 / (smoothed + offset) if backlog > 0.0 or not real else 0.0


@lean_kernel
def _simple_weights(users: np.ndarray, envs: np.ndarray, terms: tuple, weights: np.ndarray) -> None:
    for row in range(len(envs)):
        for n in range(users.shape[1]):
            weights[row, n] = simple_weight(users[envs[row], n], terms)


@lean_kernel
def _exponentiate(urgency: np.ndarray, busy: np.ndarray) -> None:
    for row in range(len(urgency)):
        total, count = 0.0, 0
        for n in range(urgency.shape[1]):
            total, count = total + urgency[row, n] * busy[row, n], count + busy[row, n]
        mean = total / max(count, 1)
        for n in range(urgency.shape[1]):
            exponent = (urgency[row, n] - mean) / (1.0 + math.sqrt(mean))
            urgency[row, n] = math.exp(min(max(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))


def shortest_first(backlog: Any, sent: Any, rate: Any) -> Any:
    """The weight of ``ShortestFirst``, for numbers or arrays."""
    size = (sent + backlog) * np.sqrt(np.sqrt(backlog)) * np.sqrt(rate + LEAST_LINK_RATE)
    return (backlog > 0.0) / np.maximum(size, 1e-100)


def deadline_terms(config: System) -> tuple[int, float]:
    """The deadline in slots, and how many times its ``link_rate`` a user can hope for."""
    downlink_share = 1 - config.frame.count("U") / len(config.frame)
    # A link_rate is that of one row, and a user can have all of its rows.
    return VideoTraffic.deadline_slots(config), HOPED_GAIN * config.rows_per_user * downlink_share


def earliest_first(head_age: Any, head_left: Any, rate: Any, deadline: int, gain: float) -> Any:
    """The weight of ``DeadlineAware`` for a user who has data, for numbers or arrays. See ``deadline_terms``."""
    slots = np.maximum(deadline + 1.0 - head_age, 0.0)
    priority = np.maximum(1.0 * (head_left <= gain * slots * rate), HOPELESS_WEIGHT)
    return priority / ((slots + 1.0) * (rate + LEAST_LINK_RATE))


_of_file, _of_frame = lean_kernel(shortest_first), lean_kernel(earliest_first)


@lean_kernel
def _shortest_first(users: np.ndarray, envs: np.ndarray, link_rate: np.ndarray, weights: np.ndarray) -> None:
    for row in range(len(envs)):
        for n in range(users.shape[1]):
            account, rate = users[envs[row], n], link_rate[envs[row], n]
            backlog, sent = account.queue + account.resend, account.acked + (account.unheard + account.resend)
            weights[row, n] = _of_file(backlog, sent, rate)


@lean_kernel
def _earliest_first(
    users: np.ndarray,
    envs: np.ndarray,
    link_rate: np.ndarray,
    deadline: int,
    gain: float,
    weights: np.ndarray,
) -> None:
    for row in range(len(envs)):
        for n in range(users.shape[1]):
            account, rate = users[envs[row], n], link_rate[envs[row], n]
            is_busy = account.queue + account.resend > 0.0
            weights[row, n] = is_busy * _of_frame(account.head_age, account.head_left, rate, deadline, gain)
