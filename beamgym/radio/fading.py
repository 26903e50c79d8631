"""The fading stage: the gain β of each path in each slot. A user's channel is ``g_n = G_n β_n``."""

from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar

import numpy as np

from beamgym.compute.draws import complex_normals, normals_scratch
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.threads import run_in_slices
from beamgym.config import System, setting, whole
from beamgym.errors import InputError
from beamgym.own import OwnCode, slot_generator
from beamgym.stage import Batch, Stage, Start

DRAWS_PER_THREAD = 20_000
_DRAWS_PER_CALL = 16  # So many needless draws cost as much as starting again after them.


class Fading(Stage, ABC):
    """Gains of unit mean power, with a row for each group of antennas that share them. No action changes them."""

    keyword = "fading"
    in_blocks: ClassVar[bool] = False
    """Whether the gains hold for a block. Users move, replays advance and feedback is wiped between blocks."""
    rayleigh: ClassVar[bool] = True
    """Whether the gains of one slot are independent and CN(0, 1), but for the steady paths."""

    def __init__(self, batch: Batch, steady: np.ndarray) -> None:
        super().__init__(batch)
        self.steady = steady
        """Which paths keep their amplitude, (B, N, rank). It changes as users move."""
        self.sharing = self.config.user_antennas if self.config.by_antenna else 1
        """How many neighbouring antennas have the same gains."""
        self.distinct = self.config.antenna_rows // self.sharing
        """How many rows of gains a downlink draws."""

    @abstractmethod
    def gains(self, envs: np.ndarray) -> np.ndarray:
        """The gains (E, distinct, rank) in the slot that these downlinks play next."""

    def user_speeds(self, env: int) -> np.ndarray | None:
        """The speeds (U,) in m/s that it has given one downlink's users, if it has any."""
        return None

    @classmethod
    def power_correlation(cls, config: System, slots: np.ndarray) -> np.ndarray:
        """How well a path's power ``slots`` apart is correlated, for policies. Here a guess, for an unknown law."""
        return 0.9**slots

    def advance(self, envs: np.ndarray) -> None:
        """Called once the clocks of these downlinks have moved on. If it raises, it changes nothing."""


@lean_kernel
def draw_gains(
    key: np.uint64, block: int, rows: np.ndarray, rank: int, scratch: tuple, gains: np.ndarray
) -> None:
    """Write at least these ``rows``, which increase, of one block's ``gains`` (distinct · rank,)."""
    first = 0
    for last in range(len(rows)):
        if last + 1 == len(rows) or (rows[last + 1] - rows[last] - 1) * rank > _DRAWS_PER_CALL:
            start, stop, first = rows[first] * rank, (rows[last] + 1) * rank, last + 1
            complex_normals(key, block * len(gains) + start, scratch, gains[start:stop])


@kernel
def _block_gains(keys: np.ndarray, blocks: np.ndarray, gains: np.ndarray, start: int, stop: int) -> None:
    scratch = normals_scratch(gains.shape[1])
    for row in range(start, stop):
        complex_normals(keys[row], blocks[row] * gains.shape[1], scratch, gains[row])


class BlockFading(Fading):
    """β from CN(0, I), anew every ``coherence_steps`` slots. A steady path draws only its phase."""

    in_blocks = True
    coherence_steps: int = setting(10, whole(high=2**31))

    def gains(self, envs: np.ndarray) -> np.ndarray:
        blocks = self.steps[envs] // self.coherence_steps
        gains = np.empty((len(envs), self.distinct, self.batch.rank), np.complex128)
        fill = partial(
            _block_gains, self.keys[envs], blocks, gains.reshape(len(envs), self.distinct * self.batch.rank)
        )
        run_in_slices(fill, len(envs), -(-DRAWS_PER_THREAD // self.steady[0].size))
        if self.config.steady_los:
            steady = self.steady[envs, :: self.sharing]
            gains[steady] /= np.abs(gains[steady])
        return gains


class OwnFading(Fading):
    """``f(rng, step, shape) -> gains``, called once for each slot, in order. ``shape`` is (N, rank).

    It is (users, rank) where a user's antennas share their gains.
    """

    own, rayleigh = True, False
    changing = ("_gains",)

    def __init__(self, batch: Batch, steady: np.ndarray) -> None:
        super().__init__(batch, steady)
        self._code = OwnCode(self.keyword, self.config.fading, "f(rng, step, shape) -> gains")
        self._gains = np.zeros((batch.size, self.distinct, batch.rank), np.complex128)

    @classmethod
    def check(cls, config: System) -> None:
        for name, given in (("los", config.steady_los), ("speed_mps", config.top_speed)):
            if given:
                raise InputError(
                    f"{name}={getattr(config, name)!r} cannot reach a fading stage of your own. Leave it out, "
                    "and let the stage's gains do its work."
                )

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self._code.reset(env, start.key)
        self.advance(np.array([env]))

    def gains(self, envs: np.ndarray) -> np.ndarray:
        return self._gains[envs]

    def advance(self, envs: np.ndarray) -> None:
        shape, slots = self._gains.shape[1:], zip(envs.tolist(), self.steps[envs].tolist(), strict=True)
        self._gains[envs] = [
            self._code.call(env, shape, slot_generator(self.keys[env], step), step, shape, values="complex")
            for env, step in slots
        ]
