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
from beamgym.stage import Batch, Start

FRAME_MS = 1000 / 60
SIZE_DEVIATION, SIZE_RANGE = 0.105, 0.5  # as shares of the mean
JITTER_DEVIATION_MS, JITTER_RANGE_MS = 2.0, 4.0
SATISFIED_SHARE = 0.99
LONGEST_SLOT_MS = 8.0  # Two frames never arrive closer together.
_ATTEMPTS = 64  # places in the stream for each cut Gaussian draw


class VideoTraffic(RealTraffic):
    """A frame is late if it loses a bit, or is not whole within ``delay_budget_ms``. Then its rest is dropped."""

    has_packets, headline = True, "late_share"
    changing = (*RealTraffic.changing, "_late")
    uses = ("bandwidth_mhz", "slot_ms", "delay_budget_ms")

    video_mbps: float = setting(30.0, number(0, 1e6, above=True))

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.deadline = self.deadline_slots(self.config)
        self._late = np.zeros(batch.size)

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

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self._late[env] = 0.0

    def arrivals(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = _frames(self.keys[envs], self.steps[envs], self.config.users, self.config.slot_ms)
        return sizes * (self.video_mbps * FRAME_MS * 1e3 / self.config.slot_bits), sizes > 0

    def default_reward(self, envs: np.ndarray, record: StepRecord) -> np.ndarray:
        """Minus the frames that have just turned out late."""
        late = self.buffers["failed"][envs].sum(axis=1)
        change, self._late[envs] = self._late[envs] - late, late
        return change

    def metrics(self, env: int) -> dict[str, Any]:
        late, on_time = self.buffers["failed"][env], self.buffers["finished"][env]
        frames = late + on_time
        satisfied = on_time > SATISFIED_SHARE * frames + 1e-9
        return {
            **super().metrics(env),
            "late_share": float(late.sum() / (frames.sum() or math.nan)),
            "satisfied_share": float(satisfied.sum() / (np.count_nonzero(frames) or math.nan)),
        }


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
