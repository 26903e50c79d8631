"""Video traffic, as in the extended-reality model of 3GPP TR 38.838: frames with jitter and a deadline."""

import math
from collections.abc import Set
from typing import Any

import numpy as np

from beamgym.compute.draws import complex_normal, uniform
from beamgym.compute.entries import as_entry
from beamgym.compute.jit import lean_kernel
from beamgym.config import System, number, setting
from beamgym.errors import InputError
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
        self._mean_size = self.video_mbps * FRAME_MS * 1e3 / self.config.slot_bits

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

    def observe(self, wanted: Set[str]) -> dict[str, np.ndarray]:
        entries = super().observe(wanted)
        if "late_share" in wanted:
            entries["late_share"] = as_entry(_late_shares(self.buffers), self._width, 0.0, 1.0)
        return entries

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self._score[env] = 0.0

    def arrivals(self, envs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = (len(envs), self.config.users)
        sizes, counts = np.zeros(shape), np.zeros(shape, np.int64)
        _frames(self.keys, self.steps, envs, self.config.slot_ms, self._mean_size, sizes, counts)
        return sizes, counts

    def late_shares(self, envs: np.ndarray) -> np.ndarray:
        return _late_shares(self.buffers[envs])

    def default_reward(self, envs: np.ndarray, ledger: np.ndarray) -> np.ndarray:
        """The fall in the number of unsatisfied users, plus that in the share of late frames.

        So a return is minus the sum of the two. That share is at most 1, so it only breaks ties.
        """
        changes = np.empty(len(envs))
        _rescore(self.buffers, envs, self._score, changes)
        return changes

    def metrics(self, envs: np.ndarray) -> dict[str, Any]:
        late, on_time = self.buffers["failed"][envs], self.buffers["finished"][envs]
        frames = late + on_time
        if not frames.any():
            return super().metrics(envs) | dict.fromkeys(
                ("late_share", "p95_late_share", "satisfied_share"), math.nan
            )
        satisfied = [
            not _unsatisfied(*each) for each in zip(late[frames > 0], on_time[frames > 0], strict=True)
        ]
        return {
            **super().metrics(envs),
            "late_share": float(late.sum() / frames.sum()),
            "p95_late_share": float(np.percentile(late[frames > 0] / frames[frames > 0], 95)),
            "satisfied_share": float(np.mean(satisfied)),
        }


def _late_shares(buffers: np.ndarray) -> np.ndarray:
    shares = np.empty(buffers.shape)
    _share_late(buffers, shares)
    return shares


@lean_kernel
def _share_late(buffers: np.ndarray, shares: np.ndarray) -> None:
    for row in range(len(buffers)):
        for user in range(buffers.shape[1]):
            shares[row, user] = buffers[row, user].known_late / max(buffers[row, user].retired, 1)


@lean_kernel
def _unsatisfied(late: int, on_time: int) -> bool:
    """Whether a user with these numbers of frames has had too many late ones."""
    return (late > 0) & (on_time <= SATISFIED_SHARE * (late + on_time) + 1e-9)


@lean_kernel
def _rescore(buffers: np.ndarray, envs: np.ndarray, scores: np.ndarray, changes: np.ndarray) -> None:
    for row in range(len(envs)):
        env, unsatisfied, late, frames = envs[row], 0, 0, 0
        for user in range(buffers.shape[1]):
            buffer = buffers[env, user]
            unsatisfied += _unsatisfied(buffer.failed, buffer.finished)
            late, frames = late + buffer.failed, frames + buffer.failed + buffer.finished
        score = -unsatisfied - late / max(frames, 1)
        changes[row], scores[env] = score - scores[env], score


@lean_kernel
def _cut_normal(key: np.uint64, counter: int, deviation: float, limit: float) -> float:
    """A Gaussian draw, repeated until it is within ±``limit``."""
    for attempt in range(_ATTEMPTS):
        value = complex_normal(key, counter * _ATTEMPTS + attempt).real * math.sqrt(2.0) * deviation
        if abs(value) <= limit:
            return value
    return 0.0


@lean_kernel
def _frames(
    keys: np.ndarray,
    steps: np.ndarray,
    envs: np.ndarray,
    slot_ms: float,
    mean_size: float,
    sizes: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Enter the frames that arrive in these downlinks' slots in ``sizes`` and ``counts`` (E, U), which hold zeros."""
    users = sizes.shape[1]
    for row in range(len(envs)):
        key, step = keys[envs[row]], steps[envs[row]]
        for user in range(users):
            first_ms = JITTER_RANGE_MS + FRAME_MS * uniform(key, user)
            # Only the frame that is due nearest to the middle of the slot can arrive in it.
            frame = math.floor(((step + 0.5) * slot_ms - first_ms) / FRAME_MS + 0.5)
            if frame >= 0:
                counter = 2 * ((frame + 1) * users + user)
                jitter = _cut_normal(key, counter, JITTER_DEVIATION_MS, JITTER_RANGE_MS)
                if math.floor((first_ms + frame * FRAME_MS + jitter) / slot_ms) == step:
                    size = 1.0 + _cut_normal(key, counter + 1, SIZE_DEVIATION, SIZE_RANGE)
                    sizes[row, user], counts[row, user] = size * mean_size, 1
