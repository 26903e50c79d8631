"""The frame stage: which slots carry downlink data, and in which the users can send ACKs and sounding signals."""

from collections.abc import Set
from typing import Any, ClassVar

import numpy as np

from beamgym.config import System, number, setting
from beamgym.errors import InputError
from beamgym.stage import Batch, Entry, Stage

# The share of its 14 symbols on which each kind of slot carries downlink data: downlink, special and uplink.
DOWNLINK_SHARE = {"D": 1.0, "S": 10 / 14, "U": 0.0}
LONGEST_PATTERN = 80  # slots: 10 ms at a subcarrier spacing of 120 kHz


def _pattern(name: str, value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value) <= LONGEST_PATTERN or set(value) - {*DOWNLINK_SHARE}:
        raise InputError(
            f"{name}={value!r} is not valid. Use 'D', or a TDD pattern of up to {LONGEST_PATTERN} of the capital "
            "letters D (downlink), S (special) and U (uplink), such as 'DDDSU'."
        )
    if set(value) == {"U"}:
        raise InputError(f"{name}={value!r} has no downlink slot. Add a D or an S, as in 'DDDSU'.")
    if value != "D" and "U" not in value:
        raise InputError(
            f"{name}={value!r} has no uplink slot, so no ACK would be heard and no channel sounded. Add a U, as "
            "in 'DDDSU', or use 'D' for an uplink on a band of its own."
        )
    return value


class Frame(Stage):
    """Frequency-division duplex (FDD): every slot carries downlink data, and the uplink is always there."""

    keyword = "duplex"
    time_division: ClassVar[bool] = False

    frame: str = setting("D", _pattern)
    overhead: float = setting(0.0, number(0, 1, below=True))

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.shares = np.array([DOWNLINK_SHARE[kind] for kind in self.frame]) * (1 - self.overhead)
        """For each slot of the pattern, the share that carries data."""
        self.uplink_waits = np.array(
            [max((self.frame * 2)[at:].find("U"), 0) for at in range(len(self.frame))]
        )
        """For each slot of the pattern, the slots until one has an uplink. It is 0 for those that have."""

    def data_shares(self, envs: np.ndarray) -> np.ndarray:
        """The share (E,) that carries data, of the slot that these downlinks play next."""
        return self.shares[self.steps[envs] % len(self.shares)]

    def next_uplink(self, step: int) -> int:
        """The first slot from ``step`` on that has an uplink."""
        return step + int(self.uplink_waits[step % len(self.uplink_waits)])


class TddFrame(Frame):
    """Time-division duplex (TDD): the pattern repeats, and only its U slots have an uplink."""

    time_division = True

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        phases = np.arange(len(self.shares)) / len(self.shares)
        self._observed = np.array([self.shares, phases], np.float32)[..., None]

    @classmethod
    def entries(cls, config: System) -> dict[str, Entry]:
        return {"data_share": Entry((1,), 0.0, 1.0), "frame_phase": Entry((1,), 0.0, 1.0)}

    def observe(self, wanted: Set[str]) -> dict[str, np.ndarray]:
        shares, phases = self._observed.take(self.steps % len(self.shares), axis=1)
        return {"data_share": shares, "frame_phase": phases}
