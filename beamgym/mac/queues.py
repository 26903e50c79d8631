"""The queues behind every traffic stage, and the virtual ones of full buffers.

Every kind follows ``Q ← max(Q − taken / s, 0) + a``. They differ in the unit s and in the arrivals a.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.config import System, choice, number, setting
from beamgym.mac.ledger import ACCOUNT, ENTRY, add_log, enter_delivery
from beamgym.mac.records import Accounts
from beamgym.radio.link import Delivery
from beamgym.stage import Batch, Stage, Start

PAPER_BLOCK_SLOTS = 10
PAPER_RATE_MULTIPLE = 100.0
SMALLEST_UNIT = 1e-12
# T starts at this share of a user's rate without interference, times Ns / users. Starting low gets everybody
# served early. It never falls under the second share of that start, so that 1 / T stays finite.
SMOOTHED_START, SMOOTHED_FLOOR = 0.25, 1e-6


def _column(name: str) -> Any:
    return property(lambda traffic: traffic.users[name], doc=f"The field {name} of ``users``, (B, U).")


class Traffic(Stage, ABC):
    """Holds each user's queue and what it has been served."""

    keyword = "traffic"
    changing: ClassVar[tuple[str, ...]] = ("users",)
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

    queues, units = _column("queue"), _column("unit")
    delivered, acked, smoothed = _column("delivered"), _column("acked"), _column("smoothed")
    lost, in_flight, resend = _column("lost"), _column("in_flight"), _column("resend")

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.users = np.zeros((batch.size, self.config.users), ACCOUNT)
        self.units[:] = self.smoothed[:] = self.users["smoothed_acked"] = 1.0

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
        users = self.users[env]
        users[:] = 0
        users["unit"] = 1.0
        users["smoothed"] = users["smoothed_acked"] = self._rates_alone(start) * (
            SMOOTHED_START * self.config.streams / self.config.users
        )
        users["smoothed_floor"] = SMOOTHED_FLOOR * users["smoothed"]

    @abstractmethod
    def backlog(self, envs: np.ndarray) -> np.ndarray:
        """What each user (E, U) has to send or to send again."""

    @abstractmethod
    def to_send(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the link may take from each queue, and where that starts in the user's stream of bits."""

    @abstractmethod
    def admit(self, envs: np.ndarray, delivery: Delivery, ledger: np.ndarray) -> None:
        """Move the queues by one slot. Enter in the ``ledger`` what arrived, and add what the queues dropped."""

    @abstractmethod
    def default_reward(self, envs: np.ndarray, ledger: np.ndarray) -> np.ndarray:
        """Rewards (E,) whose sum ranks policies as the headline metric does."""

    def serve(self, envs: np.ndarray, delivery: Delivery, weights: np.ndarray) -> np.ndarray:
        """Enter in the accounts one slot, whose action was chosen under these ``weights``. Returns its ledger."""
        ledger = np.empty(weights.shape, ENTRY)
        truth = delivery.rates, delivery.served, delivery.lost, delivery.in_flight
        heard = delivery.resend, delivery.acked, delivery.unheard
        enter_delivery(self.users, envs, truth + heard, weights, self.pf_beta, ledger)
        self.admit(envs, delivery, ledger)
        return ledger

    def undelivered(self, envs: np.ndarray) -> np.ndarray:
        """The bits (E, U) that count towards the delay: all that have arrived and are not delivered.

        A lost bit counts for ever, or until its deadline if it has one. With full buffers these are the virtual queues.
        """
        return self.queues[envs] + self.in_flight[envs] + self.lost[envs] if self.real else self.queues[envs]

    def head_ages(self, envs: np.ndarray) -> np.ndarray:
        """As in ``Accounts``. Zeros where packets are not followed."""
        return self.users["head_age"][envs]

    def head_sizes(self, envs: np.ndarray) -> np.ndarray:
        """``head_left`` of ``Accounts``. Zeros where packets are not followed."""
        return self.users["head_left"][envs]

    def late_shares(self, envs: np.ndarray) -> np.ndarray:
        """As in ``Accounts``. Zeros where packets have no deadline."""
        return np.zeros((len(envs), self.config.users))

    def as_heard(self, envs: np.ndarray, accounts: Accounts) -> Accounts:
        """The true ``accounts`` of these downlinks, without the fates that the base station has not heard."""
        unheard = self.users["unheard"][envs]
        return accounts._replace(
            in_flight=unheard + self.resend[envs],
            delivered=self.acked[envs],
            # A block counts as delivered until a NACK says otherwise. Else its user would be served again and again.
            smoothed_rate=self.users["smoothed_acked"][envs] + (1 - self.pf_beta) * unheard,
        )

    def accounts(self, envs: np.ndarray, link_rate: np.ndarray | None = None) -> Accounts:
        """These downlinks' users as they truly stand, in new arrays. ``link_rate`` (E, U) is the link's."""
        queues = self.queues[envs]
        return Accounts(
            step=self.steps[envs],
            queues=queues,
            units=self.units[envs],
            backlog=self.backlog(envs),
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
        config = self.config
        self.terms = config.fair, config.pf_offset, 0.0 if _drives_weights(config) else 1 - self.pf_beta
        """What ``admit_virtual`` and ``drift_plus_penalty`` need of the keywords."""
        self._endless = self.per_user(np.inf)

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

    def backlog(self, envs: np.ndarray) -> np.ndarray:
        return self._endless.take(envs, axis=0)

    def to_send(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        queued = self.backlog(envs)
        return queued, np.zeros(queued.shape)

    def admit(self, envs: np.ndarray, delivery: Delivery, ledger: np.ndarray) -> None:
        _admit_all(self.users, envs, ledger, self.v, self.limit, self.terms)

    def default_reward(self, envs: np.ndarray, ledger: np.ndarray) -> np.ndarray:
        """Drift plus penalty for each user, whose mean tracks the utility."""
        rewards = np.empty(len(envs))
        _pay_all(self.users, envs, ledger, self.v, self.terms, rewards)
        return rewards


@lean_kernel
def admission(queue: float, v: float, limit: float, offset: float, fair: bool) -> float:
    """The a in [0, A_max] that maximises ``V U(a) − a Q``. ``offset`` is c in the queue's unit."""
    return min(max(v / queue - offset, 0.0), limit) if fair else limit * (queue < v)


@lean_kernel
def admit_virtual(account: Any, entry: Any, v: float, limit: float, terms: tuple) -> None:
    """Move one user's virtual queue. A block leaves it when it is sent, and comes back with its NACK."""
    fair, offset, _ = terms
    admitted = admission(account.queue, v, limit, offset / account.unit if offset else 0.0, fair)
    account.queue = max(account.queue - entry.sent / account.unit, 0.0) + admitted
    entry.arrived = admitted * account.unit


@lean_kernel
def drift_plus_penalty(users: np.ndarray, ledger: np.ndarray, v: float, terms: tuple) -> float:
    """One downlink's ``(U(a) − (L(t+1) − L(t)) / V) / N``, with ``L = ½ Σ Q²``.

    Where fair weights follow the smoothed rates T instead, the last of the ``terms`` is 1 − β. The Lyapunov function is
    then ``−Σ ln T / (1 − β)``.
    """
    fair, offset, forgetting = terms
    smoothed, linear, levels, rises = fair and forgetting > 0.0, 0.0, (0.0, 1.0), (0.0, 1.0)
    for n in range(len(users)):
        account, entry = users[n], ledger[n]
        drift = (account.queue - entry.queue_before) * (account.queue + entry.queue_before) * (0.5 / v)
        if smoothed:
            levels = add_log(levels, entry.smoothed_before + offset)
            rises = add_log(rises, (account.smoothed + offset) / (entry.smoothed_before + offset))
        elif fair:
            levels, linear = add_log(levels, entry.arrived + offset), linear - drift
        else:
            linear += entry.arrived - drift * account.unit
    if smoothed:
        linear = (rises[0] + math.log(rises[1])) / forgetting
    return (levels[0] + math.log(levels[1]) + linear) / len(users)


@lean_kernel
def _admit_all(
    users: np.ndarray, envs: np.ndarray, ledger: np.ndarray, v: np.ndarray, limit: np.ndarray, terms: tuple
) -> None:
    for row in range(len(envs)):
        env = envs[row]
        for n in range(users.shape[1]):
            admit_virtual(users[env, n], ledger[row, n], v[env], limit[env], terms)


@lean_kernel
def _pay_all(
    users: np.ndarray, envs: np.ndarray, ledger: np.ndarray, v: np.ndarray, terms: tuple, rewards: np.ndarray
) -> None:
    for row in range(len(envs)):
        rewards[row] = drift_plus_penalty(users[envs[row]], ledger[row], v[envs[row]], terms)
