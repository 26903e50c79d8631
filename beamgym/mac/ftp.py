"""File traffic, as in 3GPP's FTP model 3: each user gets files of one size, as a Poisson process."""

import math
from typing import Any

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.config import System, number, setting
from beamgym.errors import InputError
from beamgym.mac.packets import mean_rates
from beamgym.mac.traffic import RealTraffic
from beamgym.stage import Batch, Start

MAX_FILES_PER_SLOT = 100
GRACE_MS = 10.0  # Data that has waited for less than this has hardly had a chance.
# A user's active throughput counts at least these bits. So one starved user cannot make the geometric mean 0, and
# yet costs more the longer it waits.
LEAST_BITS = 100.0
FLOOR_MBPS = 0.01  # ``user_throughput`` counts a user with less as having this.


class FileTraffic(RealTraffic):
    """A user's active throughput is what it was delivered, over the time in which it had data waiting."""

    has_packets, headline, tuned_weighting = True, "active_throughput", "shortest-first"
    changing = (*RealTraffic.changing, "_score")
    uses = ("bandwidth_mhz", "slot_ms")

    file_mb: float = setting(0.5, number(1e-6, 1e6))
    files_per_s: float = setting(1.0, number(0, 1e9, above=True))

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        mean = self.files_per_s * self.config.slot_ms / 1000
        counts = range(int(mean + 10 * math.sqrt(mean) + 20))
        self._at_most = np.cumsum([math.exp(n * math.log(mean) - mean - math.lgamma(n + 1)) for n in counts])
        self._score = np.zeros(batch.size)
        self._sizes = self.per_user(8e6 * self.file_mb / self.config.slot_bits)
        self._grace_slots = math.ceil(GRACE_MS / self.config.slot_ms)
        self._terms = float(self._grace_slots), LEAST_BITS / self.config.slot_bits, self.config.bandwidth_mhz

    @classmethod
    def check(cls, config: System) -> None:
        if (mean := config.files_per_s * config.slot_ms / 1000) > MAX_FILES_PER_SLOT:
            raise InputError(
                f"files_per_s={config.files_per_s:g} brings each user {mean:,.0f} files in a slot of "
                f"{config.slot_ms:g} ms, past the limit of {MAX_FILES_PER_SLOT}. Lower it, and raise file_mb."
            )

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self._score[env] = 0.0

    def arrivals(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._sizes.take(envs, axis=0), self._at_most.searchsorted(self.uniform_draws(envs))

    def default_reward(self, envs: np.ndarray, ledger: np.ndarray) -> np.ndarray:
        """The change in the sum of the users' log active throughputs.

        So a return is ``ln active_throughput``, times the number of users who have had a file.
        """
        scores = self._active_throughputs(envs)[1]
        change = scores - self._score.take(envs)
        self._score.put(envs, scores)
        return change

    def metrics(self, envs: np.ndarray) -> dict[str, Any]:
        active = self._active_throughputs(envs)[0]
        return {
            **super().metrics(envs),
            "active_throughputs": active.ravel(),
            **_summary("active_throughput", active, 0.0),
            **_summary("user_throughput", self._file_throughputs(envs), FLOOR_MBPS),
        }

    def _active_throughputs(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each user's (E, U) in Mbit/s, and the sum (E,) of their logarithms.

        One is NaN, and left out of the sum, until the user has got any data or has waited for it long enough.
        """
        throughputs, scores = np.empty((len(envs), self.config.users)), np.zeros(len(envs))
        _score_users(self.users, envs, self._terms, throughputs, scores)
        return throughputs, scores

    def _file_throughputs(self, envs: np.ndarray) -> np.ndarray:
        """Each user's mean (E, U) in Mbit/s over its files, of what a file got over the time that it took."""
        rates = np.empty((len(envs), self.config.users))
        mean_rates(self.buffers, self.rings, self.steps, envs, self._grace_slots, rates)
        return rates * self.config.bandwidth_mhz


@lean_kernel
def _score_users(
    users: np.ndarray, envs: np.ndarray, terms: tuple, throughputs: np.ndarray, scores: np.ndarray
) -> None:
    grace_slots, least, bandwidth_mhz = terms
    for row in range(len(envs)):
        for n in range(users.shape[1]):
            account, throughputs[row, n] = users[envs[row], n], math.nan
            if account.delivered > 0.0 or account.active_slots >= grace_slots:
                throughputs[row, n] = max(account.delivered, least) / account.active_slots * bandwidth_mhz
                scores[row] += math.log(throughputs[row, n])


def _summary(name: str, throughputs: np.ndarray, floor: float) -> dict[str, float]:
    """The geometric mean and the 5th percentile over the users who have a throughput."""
    known = throughputs[~np.isnan(throughputs)]
    if not len(known):
        return {name: math.nan, f"p5_{name}": math.nan}
    mean = np.exp(np.log(np.maximum(known, floor)).mean())
    return {name: float(mean), f"p5_{name}": float(np.percentile(known, 5))}
