"""Video traffic, as in the extended-reality model of 3GPP TR 38.838: frames with jitter and a deadline."""

import math
from typing import Any

import numpy as np

from beamgym.compute.draws import complex_normal, uniform
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.config import System, number, setting
from beamgym.errors import InputError
from beamgym.mac.records import StepRecord
from beamgym.mac.traffic import RealTraffic
from beamgym.stage import Batch, Entry, Start

FRAME_MS = 1000 / 60
SIZE_DEVIATION, SIZE_RANGE = 0.105, 0.5  # as shares of the mean
JITTER_DEVIATION_MS, JITTER_RANGE_MS = 2.0, 4.0
SATISFIED_SHARE = 0.99  # of a user's frames must be on time
LONGEST_SLOT_MS = 8.0  # Two frames never arrive closer together.
_ATTEMPTS = 64  # places in the stream for each cut Gaussian draw


class VideoTraffic(RealTraffic):
    """A frame is late if it loses a bit, or is not whole within ``delay_budget_ms``. Then its rest is dropped."""

    has_packets, headline, tie_break = True, "satisfied_share", "late_share"
    tuned_weighting = "deadline"
    changing = (*RealTraffic.changing, "_score")
    uses = ("bandwidth_mhz", "slot_ms", "delay_budget_ms")

    video_mbps: float = setting(30.0, number(0, 1e6, above=True))

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.deadline = self.deadline_slots(self.config)
        self._score = np.zeros(batch.size)

    @classmethod
    def deadline_slots(cls, config: System) -> int:
        return int(config.delay_budget_ms / config.slot_ms + 1e-9)

    @classmethod
    def check(cls, config: System) -> None:
        if config.slot_ms > (longest := min(LONGEST_SLOT_MS, config.delay_budget_ms)):
            raise InputError(
                f"slot_ms={config.slot_ms:g} is too long for video frames with delay_budget_ms="
                f"{config.delay_budget_ms:g}. Lower it to {longest:g} or less."
            )

    @classmethod
    def entries(cls, config: System) -> dict[str, Entry]:
        more = {"late_share": Entry((config.receivers,), 0.0, 1.0)} if config.full_observation else {}
        return super().entries(config) | more

    def observe(self) -> dict[str, np.ndarray]:
        entries = super().observe()
        if self.config.full_observation:
            entries["late_share"] = self.by_receiver(self.late_shares(np.arange(self.batch.size)), np.float32)
        return entries

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self._score[env] = 0.0

    def arrivals(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = _frames(self.keys[envs], self.steps[envs], self.config.users, self.config.slot_ms)
        return sizes * (self.video_mbps * FRAME_MS * 1e3 / self.config.slot_bits), sizes > 0

    def late_shares(self, envs: np.ndarray) -> np.ndarray:
        return self.buffers["known_late"][envs] / np.maximum(self.buffers["retired"][envs], 1)

    def default_reward(self, envs: np.ndarray, record: StepRecord) -> np.ndarray:
        """The fall in the number of unsatisfied users, plus that in the share of late frames.

        So a return is minus the sum of the two. That share is at most 1, so it only breaks ties.
        """
        late, on_time = self.buffers["failed"][envs], self.buffers["finished"][envs]
        late_share = late.sum(axis=1) / np.maximum((late + on_time).sum(axis=1), 1)
        score = -_unsatisfied(late, on_time).sum(axis=1) - late_share
        change, self._score[envs] = score - self._score[envs], score
        return change

    def metrics(self, envs: np.ndarray) -> dict[str, Any]:
        late, on_time = self.buffers["failed"][envs], self.buffers["finished"][envs]
        frames = late + on_time
        if not frames.any():
            return super().metrics(envs) | dict.fromkeys(
                ("late_share", "p95_late_share", "satisfied_share"), math.nan
            )
        return {
            **super().metrics(envs),
            "late_share": float(late.sum() / frames.sum()),
            "p95_late_share": float(np.percentile(late[frames > 0] / frames[frames > 0], 95)),
            "satisfied_share": float(np.mean(~_unsatisfied(late, on_time)[frames > 0])),
        }


def _unsatisfied(late: np.ndarray, on_time: np.ndarray) -> np.ndarray:
    """Whether users with these numbers of frames have had too many late ones."""
    return (late > 0) & (on_time <= SATISFIED_SHARE * (late + on_time) + 1e-9)


@lean_kernel
def _cut_normal(key: np.uint64, counter: int, deviation: float, limit: float) -> float:
    """A Gaussian draw, repeated until it is within ±``limit``."""
    for attempt in range(_ATTEMPTS):
        value = complex_normal(key, counter * _ATTEMPTS + attempt).real * math.sqrt(2.0) * deviation
        if abs(value) <= limit:
            return value
    return 0.0


@kernel
def _frames(keys: np.ndarray, steps: np.ndarray, users: int, slot_ms: float) -> np.ndarray:
    """The size (E, U) of the frame that arrives in each downlink's slot, as a share of the mean, or 0."""
    sizes = np.zeros((len(keys), users))
    for row, key in enumerate(keys):
        for user in range(users):
            first_ms = JITTER_RANGE_MS + FRAME_MS * uniform(key, user)
            # Only the frame that is due nearest to the middle of the slot can arrive in it.
            frame = math.floor(((steps[row] + 0.5) * slot_ms - first_ms) / FRAME_MS + 0.5)
            if frame >= 0:
                counter = 2 * ((frame + 1) * users + user)
                jitter = _cut_normal(key, counter, JITTER_DEVIATION_MS, JITTER_RANGE_MS)
                if math.floor((first_ms + frame * FRAME_MS + jitter) / slot_ms) == steps[row]:
                    sizes[row, user] = 1.0 + _cut_normal(key, counter + 1, SIZE_DEVIATION, SIZE_RANGE)
    return sizes
