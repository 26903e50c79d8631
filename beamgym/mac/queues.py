"""The queues behind every traffic stage, and the virtual ones of full buffers.

Every kind follows ``Q ← max(Q − taken / s, 0) + a``. They differ in the unit s and in the arrivals a.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from beamgym.config import System, choice, number, setting
from beamgym.mac.records import Accounts, StepRecord
from beamgym.radio.link import Delivery
from beamgym.stage import Batch, Stage, Start

PAPER_BLOCK_SLOTS = 10
PAPER_RATE_MULTIPLE = 100.0
SMALLEST_UNIT = 1e-12
# T starts at this share of a user's rate without interference, times Ns / users. Starting low gets everybody
# served early. It never falls under the second share of that start, so that 1 / T stays finite.
SMOOTHED_START, SMOOTHED_FLOOR = 0.25, 1e-6


class Traffic(Stage, ABC):
    """Holds each user's queue and what it has been served, all (B, U)."""

    keyword = "traffic"
    changing: ClassVar[tuple[str, ...]] = (
        *("queues", "delivered", "smoothed", "lost", "in_flight"),
        *("resend", "unheard", "acked", "smoothed_acked"),
    )
    real: ClassVar[bool]
    """Whether the queues hold real bits, so that they can be empty and their length is a delay."""
    has_packets: ClassVar[bool] = False
    """Whether its metrics are about single packets."""
    headline: ClassVar[str | None] = None
    """The metric that ranks policies. With None, the utility does."""
    tie_break: ClassVar[str | None] = None
    """The metric that ranks policies whose headlines are equal."""
    tuned_weighting: ClassVar[str | None] = None
    """The named weighting that serves the headline best, if one is made for this traffic."""

    pf_beta: float = setting(
        0.98,
        number(0, 1, above=True, below=True),
        applies=lambda config: False,
        purpose="weightings that follow the smoothed rate, such as weighting='pf'",
    )

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.queues, self.units = self.per_user(), self.per_user(1.0)
        self.delivered, self.lost = self.per_user(), self.per_user()
        self.in_flight, self.resend = self.per_user(), self.per_user()
        self.smoothed, self.smoothed_floor = self.per_user(1.0), self.per_user()
        self._hears_late = self.config.stages.link.has_blocks
        self.unheard = self.per_user()
        """What has been sent, and has had no ACK or NACK yet."""
        self.acked = self.per_user() if self._hears_late else self.delivered
        """The part of ``delivered`` that the base station has heard of."""
        self.smoothed_acked = self.per_user(1.0) if self._hears_late else self.smoothed

    @classmethod
    def deadline_slots(cls, config: System) -> int:
        """The slots within which a packet must be whole, or 0 if packets have no deadline."""
        return 0

    @classmethod
    def loses_bits(cls, config: System) -> bool:
        """Whether anything can be lost, here or in the link."""
        return config.stages.link.has_blocks

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        for totals in (
            self.queues,
            self.delivered,
            self.lost,
            self.in_flight,
            self.resend,
            self.unheard,
            self.acked,
        ):
            totals[env] = 0.0
        self.smoothed[env] = self.smoothed_acked[env] = self._rates_alone(start) * (
            SMOOTHED_START * self.config.streams / self.config.users
        )
        self.smoothed_floor[env] = SMOOTHED_FLOOR * self.smoothed[env]

    @abstractmethod
    def to_send(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the link may take from each queue, and where that starts in the user's stream of bits."""

    @abstractmethod
    def admit(self, envs: np.ndarray, delivery: Delivery) -> tuple[np.ndarray, np.ndarray]:
        """Move ``queues`` by one slot. Returns what arrived, and what the queues themselves dropped."""

    @abstractmethod
    def default_reward(self, envs: np.ndarray, record: StepRecord) -> np.ndarray:
        """Rewards (E,) whose sum ranks policies as the headline metric does."""

    def serve(self, envs: np.ndarray, delivery: Delivery) -> tuple[np.ndarray, np.ndarray]:
        """Enter one slot in the accounts. Returns what arrived and what was lost, (E, U) each."""
        arrived, dropped = self.admit(envs, delivery)
        self._add_up(envs, delivery.served, self.delivered, self.smoothed)
        if self._hears_late:
            self._add_up(envs, delivery.acked, self.acked, self.smoothed_acked)
            self.unheard[envs] = delivery.unheard
        lost = delivery.lost + dropped
        if self.loses_bits(self.config):
            self.lost[envs] += lost
            self.in_flight[envs], self.resend[envs] = delivery.in_flight, delivery.resend
        return arrived, lost

    def _add_up(self, envs: np.ndarray, amounts: np.ndarray, total: np.ndarray, smoothed: np.ndarray) -> None:
        total[envs] += amounts
        latest = self.pf_beta * smoothed[envs] + (1 - self.pf_beta) * amounts
        smoothed[envs] = np.maximum(latest, self.smoothed_floor[envs])

    def undelivered(self, envs: np.ndarray) -> np.ndarray:
        """The bits (E, U) that count towards the delay: all that have arrived and are not delivered.

        A lost bit counts for ever, or until its deadline if it has one. With full buffers these are the virtual queues.
        """
        return self.queues[envs] + self.in_flight[envs] + self.lost[envs] if self.real else self.queues[envs]

    def head_ages(self, envs: np.ndarray) -> np.ndarray:
        """As in ``Accounts``. Zeros where packets are not followed."""
        return np.zeros((len(envs), self.config.users))

    def head_sizes(self, envs: np.ndarray) -> np.ndarray:
        """``head_left`` of ``Accounts``. Zeros where packets are not followed."""
        return np.zeros((len(envs), self.config.users))

    def late_shares(self, envs: np.ndarray) -> np.ndarray:
        """As in ``Accounts``. Zeros where packets have no deadline."""
        return np.zeros((len(envs), self.config.users))

    def as_heard(self, envs: np.ndarray, accounts: Accounts) -> Accounts:
        """The true ``accounts`` of these downlinks, without the fates that the base station has not heard."""
        if not self._hears_late:
            return accounts
        unheard = self.unheard[envs]
        return accounts._replace(
            in_flight=unheard + self.resend[envs],
            delivered=self.acked[envs],
            # A block counts as delivered until a NACK says otherwise. Else its user would be served again and again.
            smoothed_rate=self.smoothed_acked[envs] + (1 - self.pf_beta) * unheard,
        )

    def accounts(self, envs: np.ndarray, link_rate: np.ndarray | None = None) -> Accounts:
        """These downlinks' users as they truly stand, in new arrays. ``link_rate`` (E, U) is the link's."""
        queues = self.queues[envs]
        return Accounts(
            step=self.steps[envs],
            queues=queues,
            units=self.units[envs],
            backlog=queues + self.resend[envs] if self.real else np.full(queues.shape, np.inf),
            in_flight=self.in_flight[envs],
            delivered=self.delivered[envs],
            smoothed_rate=self.smoothed[envs],
            head_age=self.head_ages(envs),
            head_left=self.head_sizes(envs),
            link_rate=np.zeros(queues.shape) if link_rate is None else link_rate,
            late_share=self.late_shares(envs),
        )

    def metrics(self, envs: np.ndarray) -> dict[str, Any]:
        if not self.loses_bits(self.config):
            return {}
        lost = self.lost[envs].sum()
        return {"lost_share": float(lost / (lost + self.delivered[envs].sum() or math.nan))}

    def _rates_alone(self, start: Start) -> np.ndarray:
        """``log2(1 + (P / Ns) tr R_n)``. A user without a channel gets the largest, not a huge weight."""
        rates = np.log1p(self.batch.power / self.config.streams * start.mean_gain) / math.log(2)
        return np.where(rates > 0, np.maximum(rates, SMALLEST_UNIT), rates.max() or 1.0)


def _drives_weights(config: System) -> bool:
    return config.stages.weighting.follows_queues


_FOR_QUEUE_WEIGHTS: Any = {"applies": _drives_weights, "purpose": "weighting='queues' with full buffers"}


class FullBuffers(Traffic):
    """Everybody always has data. Virtual queues with admission control turn the utility into weights."""

    real = False

    queue_units: str = setting("user", choice(("user", "paper")), **_FOR_QUEUE_WEIGHTS)
    lyapunov_v: float | None = setting(None, number(1e-6, 1e12), **_FOR_QUEUE_WEIGHTS)
    max_admission: float | None = setting(None, number(1e-6, 1e12), **_FOR_QUEUE_WEIGHTS)

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.v, self.limit = np.ones(batch.size), np.ones(batch.size)
        """V and A_max of each downlink."""

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        config = self.config
        if self.queue_units == "paper":
            # A step stands for one of the paper's scheduling periods, in which a rate is served T times.
            self.units[env] = 1 / PAPER_BLOCK_SLOTS
            best_rate = math.log2(1 + self.batch.power * start.mean_gain.max())
            v = limit = PAPER_RATE_MULTIPLE * max(best_rate, SMALLEST_UNIT)
        elif config.fair:
            self.units[env], v, limit = self._rates_alone(start), 10.0, 4.0
        else:
            self.units[env], v, limit = self._rates_alone(start).max(), 200.0, 2.0 * config.rows_per_user
        self.v[env], self.limit[env] = self.lyapunov_v or v, self.max_admission or limit
        # Under the sum utility the queues settle at V. Starting there spares the episode a long ramp.
        self.queues[env] = self.limit[env] if config.fair else self.v[env]

    def to_send(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = (len(envs), self.config.users)
        return np.full(shape, np.inf), np.zeros(shape)

    def admit(self, envs: np.ndarray, delivery: Delivery) -> tuple[np.ndarray, np.ndarray]:
        """The admission a in [0, A_max] maximises ``V U(a) − a Q``."""
        queues, units, v, limit = (
            self.queues[envs],
            self.units[envs],
            self.v[envs, None],
            self.limit[envs, None],
        )
        if self.config.fair:
            with np.errstate(divide="ignore", over="ignore"):
                admitted = np.clip(v / queues - self.config.pf_offset / units, 0.0, limit)
        else:
            admitted = (queues < v) * limit
        # A block leaves the queue when it is sent, and comes back with its NACK.
        sent = delivery.acked + delivery.unheard - self.unheard[envs] if self._hears_late else delivery.served
        self.queues[envs] = np.maximum(queues - sent / units, 0.0) + admitted
        return admitted * units, np.zeros_like(queues)

    def default_reward(self, envs: np.ndarray, record: StepRecord) -> np.ndarray:
        """Drift plus penalty for each user, whose mean tracks the utility."""
        before, after, offset = record.before, record.after, self.config.pf_offset
        if self.config.fair and not _drives_weights(
            self.config
        ):  # Its Lyapunov function is −Σ ln T / (1 − β).
            level, next_level = np.log(before.smoothed_rate + offset), np.log(after.smoothed_rate + offset)
            return (level + (next_level - level) / (1 - self.pf_beta)).mean(axis=1)
        drift = 0.5 * (after.queues - before.queues) * (after.queues + before.queues) / self.v[envs, None]
        if self.config.fair:
            return (np.log(record.arrived + offset) - drift).mean(axis=1)
        return (record.arrived - drift * after.units).mean(axis=1)
