"""The action stage: from scores, for each sub-band's users in turn and then for the beams, to a grant."""

import math
from typing import Any, ClassVar

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.config import System
from beamgym.mac.schedule import require_full_schedule, top_indices
from beamgym.radio.grant import NOBODY, Grant
from beamgym.stage import Batch, Stage, Start


class Scores(Stage):
    """Exactly the top Ns users of each sub-band, and the top K beams. Ties go to the lower index.

    A score of −inf is never taken. It is an error if too few others remain.
    """

    keyword = "action"
    flexible: ClassVar[bool] = False
    """Whether only scores above 0 count, so that a schedule may have fewer users and beams."""
    sets_powers: ClassVar[bool] = False

    @classmethod
    def decode(cls, config: System, scores: np.ndarray, envs: np.ndarray) -> Grant:
        """The grant of the downlinks ``envs``, from a batch's checked scores (B, F · N + M)."""
        if not cls.flexible:
            require_full_schedule(config, scores, envs)
        users = np.empty((len(envs), config.subbands, config.streams), np.int64)
        beams, sizes = (
            np.empty((len(envs), config.beams), np.int64),
            np.empty((*users.shape[:2], 2), np.int64),
        )
        _decode(scores, envs, config.receivers, 0.0 if cls.flexible else -math.inf, users, beams, sizes)
        if not cls.sets_powers:
            return Grant(envs, users, beams, sizes, None)
        of_users = scores[envs, : -config.num_antennas].reshape(*users.shape[:2], -1)
        powers = np.where(users != NOBODY, np.take_along_axis(of_users, users, axis=2), 0.0)
        for total in (np.max, np.sum):  # The first keeps the sum of huge scores finite.
            np.divide(powers, total(powers, axis=2, keepdims=True), out=powers, where=users != NOBODY)
        return Grant(envs, users, beams, sizes, powers)

    def grant(self, scores: np.ndarray, envs: np.ndarray, sending: np.ndarray) -> Grant:
        """``decode``, for a slot that is played. The action is ignored where ``sending`` (E,) is false."""
        grant = self.decode(self.config, scores, envs)
        return grant if sending.all() else grant.only(sending)


class Flexible(Scores):
    """Of those, only the ones with a score above 0. With no beam, the users that are left get nothing."""

    flexible = True
    changing = ("_bands", "_ranks")

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._bands = np.zeros((batch.size, 2), np.int64)  # the downlink sub-bands that were idle, and in use
        self._ranks = np.zeros((batch.size, self.config.rows_per_user), np.int64)

    def reset(self, env: int, start: Start) -> None:
        self._bands[env], self._ranks[env] = 0, 0

    def grant(self, scores: np.ndarray, envs: np.ndarray, sending: np.ndarray) -> Grant:
        grant = super().grant(scores, envs, sending)
        _count_use(grant.users, envs, sending, self._bands, self._ranks)
        return grant

    def metrics(self, envs: np.ndarray) -> dict[str, Any]:
        ranks, bands = self._ranks[envs].sum(axis=0), max(self._bands[envs].sum(), 1)
        metrics: dict[str, Any] = {
            "layers": float(ranks @ np.arange(1, len(ranks) + 1) / bands),
            "utilisation": float(self._bands[envs, 1].sum() / bands),
        }
        if self.config.combines:
            metrics["rank_shares"] = (ranks / max(ranks.sum(), 1)).tolist()
        return metrics


class Powers(Flexible):
    """The same, and the users of a sub-band share P in proportion to their scores."""

    sets_powers = True


@lean_kernel
def _count_use(
    users: np.ndarray, envs: np.ndarray, sending: np.ndarray, bands: np.ndarray, ranks: np.ndarray
) -> None:
    """Count the sub-bands in use, and in ``ranks`` how often a user had 1, 2, … of its rows on a sub-band."""
    width = ranks.shape[1]
    for row, env in enumerate(envs):
        for band in range(users.shape[1] if sending[row] else 0):
            chosen, rank = users[row, band], 0
            bands[env, int(chosen[0] != NOBODY)] += 1
            for place in range(len(chosen)):
                rank += 1
                is_last = place + 1 == len(chosen) or chosen[place + 1] // width != chosen[place] // width
                if is_last and chosen[place] != NOBODY:
                    ranks[env, rank - 1] += 1
                    rank = 0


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
def _decode(
    scores: np.ndarray,
    envs: np.ndarray,
    receivers: int,
    floor: float,
    users: np.ndarray,
    beams: np.ndarray,
    sizes: np.ndarray,
) -> None:
    bands = users.shape[1]
    for row in range(len(envs)):
        own = scores[envs[row]]
        selected = _top_above(own[bands * receivers :], floor, beams[row])
        for band in range(bands):
            sizes[row, band, 0] = _top_above(
                own[band * receivers : (band + 1) * receivers], floor, users[row, band]
            )
            sizes[row, band, 1] = selected
