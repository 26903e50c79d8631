"""Finding out whether a model decides in a batch as it does alone, before it is given batches."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from beamgym.errors import InputError, whole_number
from beamgym.evaluation.episode import Batching, PolicySetup, play_slots
from beamgym.evaluation.players import NotBatchable
from beamgym.evaluation.scenarios import Scenario, episode_steps
from beamgym.jobs.limits import one_thread

TRIAL_SLOTS = 8
_TOLERANCE = 1e-4  # of an action's largest entry. A batch's float32 products round differently.


def episodes_at_once(num_envs: int | None, cells: int) -> int:
    """How many episodes of an env with so many ``cells`` make up ``num_envs`` sub-envs."""
    if num_envs is None:
        return 1
    episodes, rest = divmod(whole_number("num_envs", num_envs), cells)
    if rest:
        raise InputError(
            f"num_envs={num_envs} is no whole number of networks, since it counts cells and each network has "
            f"{cells}. Use a multiple of {cells}, such as {(episodes + 1) * cells}."
        )
    return episodes


def choose_batching(setup: PolicySetup, scenario: Scenario, at_once: int) -> tuple[Batching, str | None]:
    """The largest batches in which a model acts as it does alone, and the reason if they are not the largest.

    It plays the first slots of up to two episodes in each way. A model that fails alone may have been written for
    batches only, so it is then held to what it does in batches of one.
    """
    seeds = scenario.seeds[: min(at_once, 2)]

    def trial(batching: Batching) -> list[Any] | Exception:
        groups = [seeds] if batching is Batching.ALL else [[seed] for seed in seeds]
        try:
            return [_first_actions(setup._replace(batching=batching), scenario, each) for each in groups]
        except Exception as error:
            return error

    with one_thread(), warnings.catch_warnings(action="ignore"):  # The episodes themselves will warn.
        alone = trial(Batching.NONE)
        expected = trial(Batching.SINGLE) if isinstance(alone, Exception) else alone
        if isinstance(expected, Exception):  # The episodes will report it.
            return Batching.ALL, None
        reason = _why_different(trial(Batching.ALL), expected)
        if reason is None:
            return Batching.ALL, None
        takes_batches = expected is not alone or not _why_different(trial(Batching.SINGLE), expected)
    return Batching.SINGLE if takes_batches else Batching.NONE, reason


def _first_actions(setup: PolicySetup, scenario: Scenario, seeds: Sequence[int]) -> list[Any]:
    with ExitStack() as stack:
        envs = [stack.enter_context(closing(scenario.make_env_again())) for _ in seeds]
        slots = min(TRIAL_SLOTS, episode_steps(envs[0]))
        return [record["actions"] for record in play_slots(setup, envs, seeds, slots, keep_actions=True)]


def _why_different(found: list[Any] | Exception, expected: list[Any]) -> str | None:
    if isinstance(found, NotBatchable):
        return str(found)
    if isinstance(found, Exception):
        return f"it failed on a batch ({type(found).__name__}: {str(found).rstrip('.')})"
    ours, theirs = _arrays(found), _arrays(expected)
    if len(ours) == len(theirs) and all(map(_is_close, ours, theirs)):
        return None
    return "it acts differently in a batch, so it may keep state, or mix the batch's rows"


def _arrays(nested: Any) -> list[np.ndarray]:
    if isinstance(nested, Mapping | list | tuple):
        parts = nested.values() if isinstance(nested, Mapping) else nested
        return [array for part in parts for array in _arrays(part)]
    return [np.asarray(nested)]


def _is_close(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape != other.shape or other.dtype.kind != "f":
        return np.array_equal(one, other)
    scale = np.abs(other[np.isfinite(other)]).max(initial=0.0)
    return np.allclose(one, other, rtol=0, atol=_TOLERANCE * scale, equal_nan=True)
