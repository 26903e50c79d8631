"""What a channel model draws is checked here, before the simulator changes anything."""

from typing import Any

import numpy as np

from beamgym.channels.geometric import GeometricDrop
from beamgym.channels.model import Drop
from beamgym.config import System
from beamgym.errors import InputError


def has_antenna_factors(config: System, drop: Drop, users: int) -> bool:
    """Whether a drop of so many ``users`` has a factor for each of their antennas."""
    return (
        config.by_antenna
        and not isinstance(drop, GeometricDrop)
        and len(drop.factors) == users * config.user_antennas
    )


def uses_arrivals(config: System, drop: Drop) -> bool:
    """Whether the drop's angles of arrival set the Doppler shifts."""
    return drop.arrivals is not None and not config.stages.fading.in_blocks


def check_paths(config: System, rank: int, drop: Drop, users: int) -> None:
    """Raise unless the drop has so many ``users``, and all that the keywords need to know of their paths."""
    factors, expected = drop.factors, (users, config.num_antennas)
    whole = factors.ndim == 3 and has_antenna_factors(config, drop, users)
    rows = users * config.user_antennas if whole else users
    if factors.ndim != 3 or factors.shape[:2] != (rows, expected[1]) or not 0 < factors.shape[2] <= rank:
        raise InputError(
            f"The channel model drew factors of shape {factors.shape}, but the env has {expected[0]} users, "
            f"{expected[1]} antennas and a rank of at most {rank}. Set users= and antennas= to match."
        )
    if not np.isfinite(factors.sum()):
        raise InputError("The channel model drew factors that hold NaN or infinity. Make them finite.")
    shape, at_array = (users, factors.shape[2]), config.by_antenna and not whole
    for name, keyword, needed in (
        ("delays", "subbands", config.subbands > 1),
        ("los", "los", config.steady_los),
        ("arrivals", "fading", uses_arrivals(config, drop)),
        ("arrivals" if drop.user_cosines is None else "user_cosines", "receiver", at_array),
    ):
        if needed and not _is_finite(getattr(drop, name), shape):
            raise InputError(
                f"{keyword}={getattr(config, keyword)!r} needs the channel model's drops to have finite {name} "
                f"of shape {shape}, an entry for each path. Give Drop({name}=...), or leave {keyword} out."
            )
    if drop.motion is not None and not all(map(_is_finite, drop.motion, (shape[:1], shape, shape))):
        raise InputError(
            f"The channel model's motion needs finite speeds of shape {shape[:1]}, and cosines and spreads of "
            f"shape {shape}. Correct them, or leave motion out."
        )
    if config.combines and drop.noise_covariance is not None:
        _check_noise(drop.noise_covariance, users, config.user_antennas)


def _check_noise(covariance: np.ndarray, users: int, width: int) -> None:
    shape = (users, width, width)
    if not (
        _is_finite(covariance, shape)
        and np.allclose(covariance, np.conj(covariance).transpose(0, 2, 1))
        and np.allclose(np.einsum("uaa->u", covariance), width, rtol=1e-4)
        and np.linalg.eigvalsh(covariance).min() > 0
    ):
        raise InputError(
            f"The channel model's noise_covariance must have the shape {shape}, and each matrix must be "
            "Hermitian and positive definite, with a mean diagonal of 1. Divide each user's factors by the root "
            "of its noise power, and its covariance by that power."
        )


def checked_replay(config: System, recorded: np.ndarray, block: int) -> np.ndarray:
    """The channels that a drop replays in a ``block``, if they fit the env."""
    given = np.asarray(recorded)
    if config.needs_paths or not config.stages.fading.in_blocks:
        raise InputError(
            "The channel model replays its own fading, a block at a time and on one band. Leave out fading, "
            "los, subbands and receiver, or let replayed() return None."
        )
    shape = (config.antenna_rows, config.num_antennas)
    fits = given.ndim <= 2 and all(a in (1, b) for a, b in zip(given.shape[::-1], shape[::-1], strict=False))
    if not (fits and given.ndim and given.dtype.kind in "biufc" and np.isfinite(given).all()):
        raise InputError(
            f"The channel model's replayed({block}) returned shape {given.shape}"
            f"{', with NaN or infinity in it' if fits else ''}. Return finite channels of shape {shape}."
        )
    return given


def _is_finite(values: Any, shape: tuple[int, ...]) -> bool:
    return np.shape(values) == shape and bool(np.isfinite(values).all())
