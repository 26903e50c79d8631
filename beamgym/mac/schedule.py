"""Schedules, and the score vectors that stand for them as actions."""

import math
from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.config import System
from beamgym.errors import InputError
from beamgym.radio.grant import NOBODY


class Schedule(NamedTuple):
    """The indices of the scheduled ``users`` (Ns,) and of the selected ``beams`` (K,).

    Where the action allows it there may be fewer of either. With sub-bands, ``users`` may have a row for each,
    padded with −1.
    """

    users: np.ndarray
    beams: np.ndarray


class PoweredSchedule(NamedTuple):
    """A ``Schedule`` for ``action="powers"``, of ``users`` (Ns,) and ``beams`` (K,), or fewer.

    The users get shares of P in proportion to ``powers``, which has their shape.
    """

    users: np.ndarray
    beams: np.ndarray
    powers: np.ndarray


@lean_kernel
def _count_allowed(scores: np.ndarray) -> int:
    count = 0
    for index in range(len(scores)):
        count += scores[index] > -math.inf
    return count


@lean_kernel
def top_indices(scores: np.ndarray, out: np.ndarray) -> None:
    """Write to ``out``, in increasing order, the indices of the best scores. Ties go to the lower index."""
    wanted, low, high = len(out), -math.inf, math.inf
    above = filled = 0  # ``above`` scores reach ``high``.
    for threshold in scores:  # Each score that is tried narrows the interval that holds the threshold.
        if (low < threshold) & (threshold < high):
            count = 0
            for index in range(len(scores)):
                count += scores[index] >= threshold
            low = threshold if count > wanted else low
            high, above = (high, above) if count > wanted else (threshold, count)
            if count == wanted:
                break
    ties = wanted - above  # These come from the scores at ``low``, which may be −inf.
    for index in range(len(scores) if wanted else 0):
        out[np.uint64(filled)] = index
        filled += scores[index] >= high
        if ties and scores[index] == low:
            filled, ties = filled + 1, ties - 1
        if filled == wanted:
            break


@kernel
def _all_valid(scores: np.ndarray) -> bool:
    valid = True
    for score in scores:
        valid &= score < math.inf
    return valid


@lean_kernel
def first_shortage(
    scores: np.ndarray, envs: np.ndarray, bands: int, receivers: int, streams: int, beams: int
) -> tuple[int, int, int]:
    """The first downlink and sub-band with too few scores above −inf, and their number. The beams are sub-band F."""
    for env in envs:
        for band in range(bands + 1):
            stop, wanted = ((band + 1) * receivers, streams) if band < bands else (scores.shape[1], beams)
            count = _count_allowed(scores[env, band * receivers : stop])
            if count < wanted:
                return env, band, count
    return NOBODY, 0, 0


def require_full_schedule(config: System, scores: np.ndarray, envs: np.ndarray) -> None:
    """Raise unless a batch's scores (B, F · N + M) allow Ns users and K beams in each of the downlinks ``envs``."""
    bands = config.subbands
    env, band, count = first_shortage(scores, envs, bands, config.receivers, config.streams, config.beams)
    if env != NOBODY:
        wanted, what = (config.streams, "users") if band < bands else (config.beams, "beams")
        place = f" in sub-band {band}" * (band < bands > 1) + f" of sub-env {env}" * (len(scores) > 1)
        raise InputError(
            f"Too few {what}{place} have a score above -inf: {count}, and action={config.action!r} always takes "
            f'{wanted}. Allow that many, or make the env with action="flexible", which may take fewer.'
        )


def checked_scores(action: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """A float64 copy of ``action``, if it has this shape and holds no NaN or +inf. A score of −inf means never."""
    try:
        given = np.asarray(action)
    except (TypeError, ValueError) as error:
        raise InputError(f"The action is not an array of numbers. Give scores of shape {shape}.") from error
    if given.shape != shape or given.dtype.kind not in "biuf":
        raise InputError(
            f"The action has shape {given.shape} and type {given.dtype}. Give real numbers of shape {shape}: "
            "a score per user, then a score per beam."
        )
    scores = given.astype(np.float64, order="C")
    if not _all_valid(scores.ravel()):
        bad = np.argwhere(~(scores < math.inf))
        raise InputError(
            f"{len(bad)} of the action's {scores.size} scores are NaN or +inf, the first at index "
            f"{bad[0].tolist()}. Give finite scores, or -inf for never. If a network made them, check it for "
            "divergence."
        )
    return scores


def decode_action(action: ArrayLike, config: System) -> Schedule:
    """The users and beams that the env would take from one action, as its ``info`` would give them."""
    grant = config.stages.action.decode(
        config, checked_scores(action, (config.action_size,))[None], np.zeros(1, int)
    )
    return Schedule(grant.users.reshape(*config.band_shape, -1), grant.beams[0])


def encode_action(users: Any, beams: ArrayLike, config: System, powers: Any = None) -> np.ndarray:
    """The action that schedules exactly these users and beams: 1 for each, or a user's share of the top power.

    ``users`` (L,) are served on every sub-band. F rows of them, and of ``powers``, are one for each sub-band.
    """
    stage, action = config.stages.action, np.zeros(config.action_size, np.float32)
    scores = action[: -config.num_antennas].reshape(config.subbands, -1)
    _mark_all("beams", beams, action[-config.num_antennas :], config.beams, stage.flexible)
    if powers is not None and not stage.sets_powers:
        raise InputError(
            f'The schedule has powers, but action={config.action!r} takes none. Use action="powers".'
        )
    by_band = _has_rows(users)
    if by_band and (len(users) != config.subbands or not (powers is None or _has_rows(powers, len(users)))):
        raise InputError(
            f"The schedule has {len(users)} rows of users for {config.subbands} sub-band(s). Give one list of users "
            "for all, or a row of users, and of powers if there are any, for each."
        )
    for band, chosen in enumerate(users if by_band else [users]):
        indices = _mark_all("users", chosen, scores[band], config.streams, stage.flexible)
        if powers is not None:
            scores[band, indices[indices != NOBODY]] = _shares(powers[band] if by_band else powers, indices)
    if not by_band and len(scores) > 1:
        scores[1:] = scores[0]
    return action


def schedule_action(schedule: Any, config: System) -> np.ndarray:
    """The action for what a scheduler returned: (users, beams), or (users, beams, powers)."""
    parts = tuple(islice(schedule, 4)) if isinstance(schedule, Iterable) else ()
    if len(parts) not in (2, 3):
        raise InputError(
            f"schedule() returned {schedule!r}. Return the pair (users, beams), or with powers (users, beams, powers)."
        )
    return encode_action(parts[0], parts[1], config, *parts[2:])


def _has_rows(values: Any, count: int | None = None) -> bool:
    if isinstance(values, np.ndarray):
        return values.ndim > 1 and count in (None, len(values))
    listed = isinstance(values, list | tuple) and len(values) > 0
    return listed and np.ndim(values[0]) > 0 and count in (None, len(values))


def _mark_all(name: str, chosen: Any, mask: np.ndarray, most: int, flexible: bool) -> np.ndarray:
    given, count = np.asarray(chosen), -1
    if given.ndim == 1 and (given.dtype.kind in "iu" or not given.size):
        given = given.astype(int)
        count = _mark(given, mask, flexible)
    if count == most or (flexible and 0 <= count < most):
        return given
    raise InputError(
        f"A schedule needs {'at most ' if flexible else ''}{most} different {name}, as whole numbers from 0 to "
        f"{len(mask) - 1}. This one has {given.tolist()}."
        + (' To schedule fewer, make the env with action="flexible".' if 0 <= count < most else "")
    )


def _shares(powers: Any, users: np.ndarray) -> np.ndarray:
    given = np.asarray(powers)
    if (
        given.shape != users.shape
        or given.dtype.kind not in "biuf"
        or not (np.isfinite(given) & (given >= 0)).all()
    ):
        raise InputError(
            f"Give a finite power, not negative, for each of the schedule's {len(users)} users. Got {given.tolist()}."
        )
    used = given[users != NOBODY].astype(np.float64)
    return used / (used.max(initial=0.0) or 1.0)


@kernel
def _mark(chosen: np.ndarray, mask: np.ndarray, padded: bool) -> int:
    """Set the ``chosen`` entries of ``mask``, and count them. Returns −1 if one is out of range or repeated."""
    count = 0
    for index in chosen:
        if padded and index == NOBODY:
            continue
        if not 0 <= index < len(mask) or mask[index]:
            return -1
        mask[index], count = 1.0, count + 1
    return count
