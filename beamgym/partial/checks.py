"""Checks of what a user hands to a partial schedule. Each returns the input with one leading axis of sub-envs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from beamgym.engine.config import Config
from beamgym.engine.observation import Observation, observed_entries
from beamgym.errors import InputError
from beamgym.radio.grant import NOBODY


def checked_observations(given: Any, config: Config) -> tuple[Observation, tuple[int, ...]]:
    """The entries that features are made of, and the leading axes that the observations came with."""
    entries = {key: each for key, each in observed_entries(config, 1).items() if key != "factors"}
    if not isinstance(given, Mapping) or entries.keys() - given.keys():
        lacks = (
            f"lack {sorted(entries.keys() - given.keys())}" if isinstance(given, Mapping) else "are no dict"
        )
        raise InputError(
            f"These observations {lacks}. Give the env's own, as reset() and step() return them, with no wrapper that "
            "changes them."
        )
    lead, seen = np.shape(given["weights"])[:-1], {}
    for key, entry in entries.items():
        values = np.asarray(given[key], np.float32)
        if values.shape != (*lead, *entry.shape) or not values.size:
            raise InputError(
                f"The observations' {key!r} has the shape {values.shape}, not {(*lead, *entry.shape)}. Give those of "
                "an env with the sizes that this schedule was made for."
            )
        seen[key] = values = values.reshape(-1, *entry.shape)
        if not (values.min() >= entry.low and values.max() <= np.float32(entry.high)):
            inside = (values >= entry.low) & (values <= np.float32(entry.high))
            raise InputError(
                f"The observation of sub-env {np.argwhere(~inside)[0, 0]} has a {key!r} that is not from {entry.low:g} "
                f"to {entry.high:g}. Give the env's own observations, not normalised ones."
            )
    return seen, lead


def _rows(name: str, given: Any, lead: tuple[int, ...], size: int, axis: str, whole: bool) -> np.ndarray:
    batch = math.prod(lead)
    try:
        values = np.asarray(given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"The {name} are no array of numbers ({error}). Give one of shape {(batch, size)}."
        ) from None
    if values.shape not in ((batch, size), (*lead, size)) or values.dtype.kind not in (
        "iu" if whole else "iuf"
    ):
        kind = "whole" if whole else "real"
        raise InputError(
            f"The {name} have the shape {values.shape} and the type {values.dtype}. Give {kind} "
            f"numbers of shape {(batch, size)}: one for each sub-env and {axis}."
        )
    return values.reshape(batch, size).astype(np.int64 if whole else np.float64)


def checked_reals(name: str, given: Any, lead: tuple[int, ...], config: Config, low: float) -> np.ndarray:
    """Finite numbers (B, N) that are at least ``low``."""
    values = _rows(name, given, lead, config.receivers, "row", False)
    if not (values.min() >= low and math.isfinite(values.sum())):
        env, row = divmod(int((np.isfinite(values) & (values >= low)).argmin()), config.receivers)
        bound = f" of at least {low:g}" * math.isfinite(low)
        raise InputError(
            f"The {name} have {values[env, row]} in sub-env {env}, row {row}. Give finite numbers{bound}."
        )
    return values


def checked_weights(given: Any, lead: tuple[int, ...], config: Config) -> np.ndarray:
    """Weights (B, N) that are finite, not negative, and the same for all rows of a user."""
    weights = _rows("weights", given, lead, config.receivers, "row", False)
    of_users = weights[:, :: config.rows_per_user].repeat(config.rows_per_user, axis=1)
    if len(bad := np.argwhere(~(np.isfinite(weights) & (weights >= 0) & (weights == of_users)))):
        env, row = bad[0]
        raise InputError(
            f"In sub-env {env}, row {row} has the weight {weights[env, row]}. Give finite weights that are not "
            "negative, and the same one to all rows of a user."
        )
    return weights


def checked_beams(given: Any, lead: tuple[int, ...], config: Config) -> np.ndarray:
    """K different beams for each sub-env. Where the action allows fewer, −1 fills the other places."""
    beams, flexible = _rows("beams", given, lead, config.beams, "beam", True), config.stages.action.flexible
    for env, own in enumerate(beams.tolist()):
        used = [beam for beam in own if not (flexible and beam == NOBODY)]
        if (
            not used
            or len(set(used)) < len(used)
            or not all(0 <= beam < config.num_antennas for beam in used)
        ):
            raise InputError(
                f"Sub-env {env} was given the beams {own}. Give different ones, from 0 to {config.num_antennas - 1}."
                + " All but one may be −1, for no beam." * flexible
            )
    return beams


def checked_choices(given: Any, lead: tuple[int, ...], mask: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Choices (B, F) that the ``mask`` allows in the sub-envs ``which`` (B,). Those of the others become stops."""
    stop = mask.shape[2] - 1
    choices = np.where(which[:, None], _rows("choices", given, lead, mask.shape[1], "sub-band", True), stop)
    in_range = (choices >= 0) & (choices <= stop)
    allowed = in_range & mask[np.arange(len(mask))[:, None], np.arange(mask.shape[1]), choices * in_range]
    if not allowed[which].all():
        env, band = np.argwhere(~allowed & which[:, None])[0]
        choice = choices[env, band]
        if not in_range[env, band]:
            reason = f"it is no row from 0 to {stop - 1}, nor {stop} to stop"
        elif choice == stop:
            reason = 'this action fills every stream, so a sub-band cannot stop yet (action="flexible" can)'
        elif not mask[env, band, :stop].any():
            reason = f"that sub-band takes no further layer now, so its only choice is {stop}, to stop"
        else:
            reason = "that row is already picked, or its user's data is covered without it"
        raise InputError(
            f"In sub-env {env}, sub-band {band}, the choice {choice} is masked: {reason}. Choose only where the mask "
            "is true. Nothing was picked."
        )
    return choices
