"""The rates that the base station has heard of."""

from collections.abc import Set

import numpy as np

from beamgym.compute.entries import as_entry
from beamgym.compute.jit import lean_kernel
from beamgym.config import System
from beamgym.radio.link import NO_FEEDBACK
from beamgym.stage import LOG_LIMIT, Batch, Entry, Stage, Start


class Feedback(Stage):
    """Each receiver's latest rate. Under block fading a new block wipes it; otherwise it only grows older."""

    keyword = "feedback"
    changing = ("last_rate", "_ages")

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.last_rate = np.full((batch.size, self.config.receivers), NO_FEEDBACK)
        self._block_length = self.config.coherence_steps * self.config.stages.fading.in_blocks
        self._ages = np.zeros(self.last_rate.shape)

    @classmethod
    def entries(cls, config: System) -> dict[str, Entry]:
        entry = Entry((config.receivers,), 0.0, LOG_LIMIT, "feedback")
        return {} if config.stages.fading.in_blocks else {"rate_age": entry}

    def reset(self, env: int, start: Start) -> None:
        self.last_rate[env], self._ages[env] = NO_FEEDBACK, 0

    def hear(self, envs: np.ndarray, rates: np.ndarray) -> None:
        """Take in the feedback (E, N) of the slot that has just been played."""
        _hear(self.last_rate, self._ages, self.steps, envs, rates, self._block_length)

    def ages(self, envs: np.ndarray | slice) -> np.ndarray:
        """The slots (E, N) since each rate was heard. It is 0 where there is none, or its block still lasts."""
        return self._ages[envs].astype(np.int64)

    def observe(self, wanted: Set[str]) -> dict[str, np.ndarray]:
        return {"rate_age": as_entry(self._ages, 1, 0.0, LOG_LIMIT, log=True)}


@lean_kernel
def _hear(
    last_rate: np.ndarray,
    ages: np.ndarray,
    steps: np.ndarray,
    envs: np.ndarray,
    rates: np.ndarray,
    block_length: int,
) -> None:
    """``block_length`` is 0 where there are no blocks."""
    for row in range(len(envs)):
        env = envs[row]
        wiped = block_length > 0 and steps[env] % block_length == 0
        for n in range(rates.shape[1]):
            if wiped or rates[row, n] != NO_FEEDBACK:
                last_rate[env, n], ages[env, n] = NO_FEEDBACK if wiped else rates[row, n], 0.0
            ages[env, n] += block_length == 0 and last_rate[env, n] != NO_FEEDBACK
