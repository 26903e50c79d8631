"""Real traffic: bits that arrive, wait and leave. A kind of it says only what arrives."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from beamgym.compute.draws import uniform
from beamgym.compute.jit import kernel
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
from beamgym.mac.records import StepRecord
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
    changing: ClassVar[tuple[str, ...]] = (
        *Traffic.changing,
        "accepted",
        "buffers",
        "rings",
        "delays",
        "heads",
    )

    queue_limit: int = setting(256, whole(high=2**16), applies=follows_packets, purpose="packets with ages")

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._follows = follows_packets(self.config)
        shape = (batch.size, self.config.users * self._follows)
        self.accepted = self.per_user()
        """The length of each user's stream of bits."""
        self.buffers, self.rings = np.zeros(shape, BUFFER), np.zeros((*shape, self.queue_limit), PACKET)
        self.delays = np.zeros((batch.size, DELAY_BINS * self._follows), np.int64)
        self.heads = np.zeros((batch.size, 2, self.config.users))
        """The age of each user's oldest packet and what is left of it, as in ``Accounts``."""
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
        self.accepted[env], self.buffers[env], self.delays[env], self.heads[env] = 0.0, 0, 0, 0.0

    def to_send(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        queues = self.queues[envs]
        return queues, self.accepted[envs] - queues

    def admit(self, envs: np.ndarray, delivery: Delivery) -> tuple[np.ndarray, np.ndarray]:
        sizes, counts = self.arrivals(envs)
        arrived, dropped = sizes * counts, np.zeros(sizes.shape)
        self.queues[envs] -= delivery.taken
        if self._follows:
            state = self.buffers, self.rings, self.delays, self.heads, self.queues, self.accepted, self.steps
            link = delivery.position, delivery.served, delivery.lost, delivery.pending
            play_slot(*state, envs, link, sizes, counts.astype(np.int64), self.deadline, dropped)
        else:
            self.queues[envs] += arrived
            self.accepted[envs] += arrived
        return arrived, dropped

    def default_reward(self, envs: np.ndarray, record: StepRecord) -> np.ndarray:
        """Minus the mean of the undelivered bits, which by Little's law is in proportion to the delay."""
        return -self.undelivered(envs).mean(axis=1)

    def undelivered(self, envs: np.ndarray) -> np.ndarray:
        if self.deadline == NO_DEADLINE:
            return super().undelivered(envs)
        return undelivered_bits(self.buffers, self.rings, envs)

    def head_ages(self, envs: np.ndarray) -> np.ndarray:
        return self.heads[:, 0][envs]

    def head_sizes(self, envs: np.ndarray) -> np.ndarray:
        return self.heads[:, 1][envs]

    def observe(self) -> dict[str, np.ndarray]:
        if not self._follows:
            return {}
        logs = np.minimum(np.log2(1 + self.heads), LOG_LIMIT)
        return {
            "head_age": self.by_receiver(logs[:, 0], np.float32),
            "head_left": self.by_receiver(logs[:, 1], np.float32),
        }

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


@kernel
def uniform_draws(keys: np.ndarray, steps: np.ndarray, users: int) -> np.ndarray:
    """One uniform number (E, U) for each user, in the slot that each downlink plays."""
    draws = np.empty((len(keys), users))
    for row in range(len(keys)):
        for user in range(users):
            draws[row, user] = uniform(keys[row], steps[row] * users + user)
    return draws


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
        draws = uniform_draws(self.keys[envs], self.steps[envs], self.config.users)
        return np.full(draws.shape, self.packet), draws < self.intensity

    def default_reward(self, envs: np.ndarray, record: StepRecord) -> np.ndarray:
        """Minus the delay in slots: the mean arrival rate is known."""
        return super().default_reward(envs, record) / (self.intensity * self.packet)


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
