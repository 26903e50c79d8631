"""Real traffic: bits that arrive, wait and leave. A kind of it says only what arrives."""

import math
from abc import abstractmethod
from collections.abc import Set
from typing import Any, ClassVar

import numpy as np

from beamgym.compute.draws import uniform
from beamgym.compute.entries import as_entry
from beamgym.compute.jit import lean_kernel
from beamgym.config import System, number, setting, whole
from beamgym.mac.packets import (
    BUFFER,
    DELAY_BINS,
    NO_DEADLINE,
    PACKET,
    delay_edges,
    play_slot,
    undelivered_bits,
)
from beamgym.mac.queues import Traffic
from beamgym.own import OwnCode, slot_generator
from beamgym.radio.link import Delivery
from beamgym.stage import LOG_LIMIT, Batch, Entry, Start

TRAFFIC_SNR_LOSS = 0.4  # η


def follows_packets(config: System) -> bool:
    """Whether the queues know their packets' ages."""
    return config.follows_packets


class RealTraffic(Traffic):
    """Queues start empty. What arrives in a slot can be sent from the next one on."""

    real = True
    headline: ClassVar[str | None] = "delay"
    changing: ClassVar[tuple[str, ...]] = (*Traffic.changing, "buffers", "rings", "delays")

    queue_limit: int = setting(256, whole(high=2**16), applies=follows_packets, purpose="packets with ages")

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._follows, self._width = follows_packets(self.config), self.config.rows_per_user
        shape = (batch.size, self.config.users * self._follows)
        self.buffers, self.rings = np.zeros(shape, BUFFER), np.zeros((*shape, self.queue_limit), PACKET)
        self.delays = np.zeros((batch.size, DELAY_BINS * self._follows), np.int64)
        self.deadline = NO_DEADLINE
        """In slots. A packet that is this old is dropped."""

    @classmethod
    def loses_bits(cls, config: System) -> bool:
        return follows_packets(config) or super().loses_bits(config)

    @classmethod
    def entries(cls, config: System) -> dict[str, Entry]:
        names = ("head_age", "head_left") if follows_packets(config) else ()
        return dict.fromkeys(names, Entry((config.receivers,), 0.0, LOG_LIMIT))

    @abstractmethod
    def arrivals(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The size (E, U) of each user's new packets, in bit/s/Hz times slots, and their number (E, U)."""

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self.buffers[env], self.delays[env] = 0, 0

    def backlog(self, envs: np.ndarray) -> np.ndarray:
        return self._standing(envs)[0]

    def to_send(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        standing = self._standing(envs)
        return standing[1], standing[2]

    def _standing(self, envs: np.ndarray) -> np.ndarray:
        """The backlogs, the queues and their positions in the streams, (3, E, U)."""
        standing = np.empty((3, len(envs), self.config.users))
        _read_queues(self.users, envs, standing)
        return standing

    def admit(self, envs: np.ndarray, delivery: Delivery, ledger: np.ndarray) -> None:
        sizes, counts = self.arrivals(envs)
        if self._follows:
            state = self.buffers, self.rings, self.delays, self.users, self.steps
            link = delivery.taken, delivery.position, delivery.pending
            play_slot(*state, envs, link, sizes, np.asarray(counts, np.int64), self.deadline, ledger)
        else:
            _admit_all(self.users, envs, delivery.taken, sizes * counts, ledger)

    def default_reward(self, envs: np.ndarray, ledger: np.ndarray) -> np.ndarray:
        """Minus the mean of the undelivered bits, which by Little's law is in proportion to the delay."""
        return -self.undelivered(envs).mean(axis=1)

    def undelivered(self, envs: np.ndarray) -> np.ndarray:
        if self.deadline == NO_DEADLINE:
            return super().undelivered(envs)
        return undelivered_bits(self.buffers, self.rings, envs)

    def observe(self, wanted: Set[str]) -> dict[str, np.ndarray]:
        return {
            "head_age": as_entry(self.users["head_age"], self._width, 0.0, LOG_LIMIT, log=True),
            "head_left": as_entry(self.users["head_left"], self._width, 0.0, LOG_LIMIT, log=True),
        }

    def uniform_draws(self, envs: np.ndarray) -> np.ndarray:
        """One uniform number (E, U) for each user, in the slot that each downlink plays."""
        draws = np.empty((len(envs), self.config.users))
        _draw_all(self.keys, self.steps, envs, draws)
        return draws

    def metrics(self, envs: np.ndarray) -> dict[str, Any]:
        if not self._follows:
            return super().metrics(envs)
        buffers, counts = self.buffers[envs], self.delays[envs].sum(axis=0)
        places = (np.arange(self.queue_limit) - buffers["head"][..., None]) % self.queue_limit
        still_open = (self.rings["open"][envs] & (places < buffers["count"][..., None])).sum()
        delays = {
            "ms": (delay_edges()[counts > 0] * self.config.slot_ms).tolist(),
            "packets": counts[counts > 0].tolist(),
            # A packet that is within its deadline has not failed yet.
            "unfinished": int(buffers["failed"].sum() + still_open * (self.deadline == NO_DEADLINE)),
        }
        return {**super().metrics(envs), "packet_delays": delays}


@lean_kernel
def _read_queues(users: np.ndarray, envs: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(envs)):
        for n in range(users.shape[1]):
            account = users[envs[row], n]
            out[0, row, n], out[1, row, n] = account.queue + account.resend, account.queue
            out[2, row, n] = account.accepted - account.queue


@lean_kernel
def admit_bits(account: Any, entry: Any, taken: float, arrived: float) -> None:
    """Move one user's queue, if it keeps no packets."""
    account.queue = account.queue - taken + arrived
    account.accepted += arrived
    entry.arrived = arrived


@lean_kernel
def _admit_all(
    users: np.ndarray, envs: np.ndarray, taken: np.ndarray, arrived: np.ndarray, ledger: np.ndarray
) -> None:
    for row in range(len(envs)):
        for n in range(users.shape[1]):
            admit_bits(users[envs[row], n], ledger[row, n], taken[row, n], arrived[row, n])


@lean_kernel
def _draw_all(keys: np.ndarray, steps: np.ndarray, envs: np.ndarray, draws: np.ndarray) -> None:
    users = draws.shape[1]
    for row in range(len(envs)):
        for user in range(users):
            draws[row, user] = uniform(keys[envs[row]], steps[envs[row]] * users + user)


class Bernoulli(RealTraffic):
    """In each slot, a user gets one packet with the probability ``intensity``: the paper's (28) and (29)."""

    intensity: float = setting(0.5, number(0, 1, above=True))

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        config, snr = self.config, batch.power * self.config.num_antennas
        rate = math.log1p(TRAFFIC_SNR_LOSS * snr / config.streams)
        self.packet = config.streams / config.users * rate / math.log(2)
        """r_c of (28), in bit/s/Hz."""

    def arrivals(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        draws = self.uniform_draws(envs)
        return np.full(draws.shape, self.packet), draws < self.intensity

    def default_reward(self, envs: np.ndarray, ledger: np.ndarray) -> np.ndarray:
        """Minus the delay in slots: the mean arrival rate is known."""
        return super().default_reward(envs, ledger) / (self.intensity * self.packet)


class OwnTraffic(RealTraffic):
    """``f(rng, step, users) -> arrivals`` (users,), in the unit of rates. Each one above 0 is a packet."""

    own = True

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._code = OwnCode(self.keyword, self.config.traffic, "f(rng, step, users) -> arrivals")

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self._code.reset(env, start.key)

    def arrivals(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        users, slots = self.config.users, zip(envs.tolist(), self.steps[envs].tolist(), strict=True)
        sizes = np.array(
            [
                self._code.call(env, (users,), slot_generator(self.keys[env], step), step, users)
                for env, step in slots
            ]
        )
        return sizes, sizes > 0
