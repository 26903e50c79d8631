"""The action stage: from scores, for each sub-band's users in turn and then for the beams, to a grant."""

import math
from typing import Any, ClassVar

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.config import System
from beamgym.mac.schedule import first_shortage, require_full_schedule, top_indices
from beamgym.radio.grant import NOBODY, Grant
from beamgym.stage import Batch, Stage, Start

_IDLE, _BUSY, _RANKS = range(3)  # the columns of ``Flexible.use``


class Scores(Stage):
    """Exactly the top Ns users of each sub-band, and the top K beams. Ties go to the lower index.

    A score of −inf is never taken. It is an error if too few others remain.
    """

    keyword = "action"
    flexible: ClassVar[bool] = False
    """Whether only scores above 0 count, so that a schedule may have fewer users and beams."""
    sets_powers: ClassVar[bool] = False

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        config = self.config
        self.layout = self._layout(config)
        self._sizes = config.subbands, config.receivers, config.streams, config.beams

    @classmethod
    def decode(cls, config: System, scores: np.ndarray, envs: np.ndarray) -> Grant:
        """The grant of the downlinks ``envs``, from a batch's checked scores (B, F · N + M)."""
        if not cls.flexible:
            require_full_schedule(config, scores, envs)
        return cls._decoded(config, cls._layout(config), scores, envs, np.ones(len(envs), np.bool_))

    def grant(self, scores: np.ndarray, envs: np.ndarray, sending: np.ndarray) -> Grant:
        """``decode``, for a slot that is played. The action is ignored where ``sending`` (E,) is false."""
        self.require_enough(scores, envs)
        return self._decoded(self.config, self.layout, scores, envs, sending)

    def require_enough(self, scores: np.ndarray, envs: np.ndarray) -> None:
        """Raise if this action takes more users or beams than the scores of these downlinks allow."""
        if not self.flexible and first_shortage(scores, envs, *self._sizes)[0] != NOBODY:
            require_full_schedule(self.config, scores, envs)

    @classmethod
    def _layout(cls, config: System) -> tuple[int, float]:
        """N, and the score that a user or a beam must exceed."""
        return config.receivers, 0.0 if cls.flexible else -math.inf

    @classmethod
    def _decoded(
        cls,
        config: System,
        layout: tuple[int, float],
        scores: np.ndarray,
        envs: np.ndarray,
        sending: np.ndarray,
    ) -> Grant:
        count, bands, streams = len(envs), config.subbands, config.streams
        users, beams = np.empty((count, bands, streams), np.int64), np.empty((count, config.beams), np.int64)
        sizes, powers = np.empty((count, bands, 2), np.int64), None
        decode_scores(scores, envs, sending, layout, users, beams, sizes)
        if cls.sets_powers:
            powers = np.empty(users.shape)
            decode_powers(scores, envs, layout[0], users, powers)
        return Grant(envs, users, beams, sizes, powers)


class Flexible(Scores):
    """Of those, only the ones with a score above 0. With no beam, the users that are left get nothing."""

    flexible = True
    changing = ("use",)

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.use = np.zeros((batch.size, _RANKS + self.config.rows_per_user), np.int64)
        """The downlink sub-bands that were idle and in use, then how often a user had 1, 2, … rows on one."""

    def reset(self, env: int, start: Start) -> None:
        self.use[env] = 0

    def grant(self, scores: np.ndarray, envs: np.ndarray, sending: np.ndarray) -> Grant:
        grant = super().grant(scores, envs, sending)
        count_use(grant.users, envs, sending, self.use)
        return grant

    def metrics(self, envs: np.ndarray) -> dict[str, Any]:
        use = self.use[envs].sum(axis=0)
        ranks, bands = use[_RANKS:], max(use[_IDLE] + use[_BUSY], 1)
        metrics: dict[str, Any] = {
            "layers": float(ranks @ np.arange(1, len(ranks) + 1) / bands),
            "utilisation": float(use[_BUSY] / bands),
        }
        if self.config.combines:
            metrics["rank_shares"] = (ranks / max(ranks.sum(), 1)).tolist()
        return metrics


class Powers(Flexible):
    """The same, and the users of a sub-band share P in proportion to their scores."""

    sets_powers = True


@lean_kernel
def count_use(users: np.ndarray, envs: np.ndarray, sending: np.ndarray, use: np.ndarray) -> None:
    """Add a grant's ``users`` to the counts in ``Flexible.use``."""
    width = use.shape[1] - _RANKS
    for row in range(len(envs)):
        env = envs[row]
        for band in range(users.shape[1] if sending[row] else 0):
            use[env, _IDLE if users[row, band, 0] == NOBODY else _BUSY] += 1
            rank = next_user_at = 0
            for place in range(users.shape[2]):
                receiver = users[row, band, place]
                if receiver == NOBODY:
                    break
                if receiver >= next_user_at:
                    rank, next_user_at = 0, receiver + 1 if width == 1 else (receiver // width + 1) * width
                else:  # It has a row more than it has been counted with.
                    use[env, _RANKS + rank] -= 1
                    rank += 1
                use[env, _RANKS + rank] += 1


@lean_kernel
def _top_above(scores: np.ndarray, floor: float, out: np.ndarray) -> int:
    top_indices(scores, out)
    count = 0
    for place in range(len(out)):
        index, out[place] = out[place], NOBODY
        if scores[index] > floor:
            out[count] = index
            count += 1
    return count


@lean_kernel
def decode_scores(
    scores: np.ndarray,
    envs: np.ndarray,
    sending: np.ndarray,
    layout: tuple[int, float],
    users: np.ndarray,
    beams: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Fill those arrays of a ``Grant``."""
    bands, receivers = users.shape[1], layout[0]
    for row in range(len(envs)):
        own, floor = scores[envs[row]], layout[1] if sending[row] else math.inf
        selected = _top_above(own[bands * receivers :], floor, beams[row])
        for band in range(bands):
            of_band = own[band * receivers : (band + 1) * receivers]
            sizes[row, band, 0], sizes[row, band, 1] = _top_above(of_band, floor, users[row, band]), selected


@lean_kernel
def decode_powers(
    scores: np.ndarray, envs: np.ndarray, receivers: int, users: np.ndarray, powers: np.ndarray
) -> None:
    """Fill the ``powers`` of a ``Grant`` whose ``users`` are in place."""
    for row in range(len(envs)):
        for band in range(users.shape[1]):
            shares, largest, total = powers[row, band], 0.0, 0.0
            for place in range(len(shares)):
                user = users[row, band, place]
                shares[place] = 0.0 if user == NOBODY else scores[envs[row], band * receivers + user]
                largest = max(largest, shares[place])
            for place in range(len(shares) if largest else 0):  # This keeps the sum of huge scores finite.
                shares[place] /= largest
                total += shares[place]
            for place in range(len(shares) if largest else 0):
                shares[place] /= total
