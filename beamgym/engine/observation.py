"""The observation and action spaces, and the entries that every env observes. Stages add their own."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from beamgym.compute.jit import lean_kernel
from beamgym.engine.config import Config
from beamgym.stage import AMPLITUDE_LIMIT, KNOWLEDGE, LOG_LIMIT, Entry

Observation = dict[str, np.ndarray]

PER_USER_KEYS = ("average_rate", "last_rate", "queues", "rate_known", "weights")
FEEDBACK_KEYS = ("last_rate", "rate_known")


def action_space(config: Config) -> spaces.Box:
    """A score per user, for each sub-band in turn, then a score per beam."""
    return spaces.Box(-1.0, 1.0, (config.action_size,), np.float32)


def observed_entries(config: Config, rank: int) -> dict[str, Entry]:
    """Every entry of the observation. Complex arrays end in an axis (real, imaginary)."""
    users, antennas = config.receivers, config.num_antennas
    entries = {
        "beam_power": Entry((users, antennas), 0.0, LOG_LIMIT),
        "block_phase": Entry((1,), 0.0, 1.0),
        "average_rate": Entry((users,), 0.0, LOG_LIMIT),
        "last_rate": Entry((users,), 0.0, LOG_LIMIT, "feedback"),
        "queues": Entry((users,), 0.0, LOG_LIMIT),
        "rate_known": Entry((users,), 0.0, 1.0, "feedback"),
        "weights": Entry((users,), 0.0, 1.0),
    }
    if config.csi == "covariance":
        entries["factors"] = Entry((users, antennas, rank, 2), -AMPLITUDE_LIMIT, AMPLITUDE_LIMIT)
    if config.csi == "instantaneous":
        shape = (*config.band_shape, users, antennas, 2)
        entries["channel"] = Entry(shape, -AMPLITUDE_LIMIT, AMPLITUDE_LIMIT, "instantaneous")
    for stage in config.stages:
        entries |= stage.entries(config)
    return entries


def observation_space(config: Config, rank: int) -> spaces.Space[Any]:
    """A float32 box for each of ``observed_entries``."""
    entries = observed_entries(config, rank).items()
    return spaces.Dict(
        {key: spaces.Box(each.low, each.high, each.shape, np.float32) for key, each in entries}
    )


def hidden_keys(config: Config, knows: str) -> tuple[str, ...]:
    """The entries of the observation that lie past a level of knowledge."""
    level, entries = KNOWLEDGE.index(knows), observed_entries(config, 1).items()
    return tuple(key for key, entry in entries if KNOWLEDGE.index(entry.knows) > level)


def beam_power(beam_gain: np.ndarray, stream_power: float) -> np.ndarray:
    """``log2(1 + (P / Ns) diag R_n)``."""
    return np.minimum(np.log1p(stream_power * beam_gain) / math.log(2), LOG_LIMIT)


@lean_kernel
def observe_users(
    steps: np.ndarray,
    accounts: np.ndarray,
    weights: np.ndarray,
    heard: np.ndarray,
    block_length: int,
    per_user: np.ndarray,
    block_phase: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill ``per_user`` (5, B, N), in the order of ``PER_USER_KEYS``, and ``block_phase`` (B, 1).

    ``heard`` (B, N) is negative where there is no feedback. The other inputs are (B,) and (B, U).
    """
    average_rate, last_rate, log_queues = per_user[0], per_user[1], per_user[2]
    rate_known, relative_weights = per_user[3], per_user[4]
    users, width = weights.shape[1], heard.shape[1] // weights.shape[1]
    for env in range(start, stop):
        heaviest = 1e-300
        for user in range(users):
            heaviest = max(heaviest, weights[env, user])
        for user in range(users):
            average = min(accounts[env, user].acked / max(steps[env], 1), LOG_LIMIT)
            queue = min(math.log2(1.0 + accounts[env, user].queue), LOG_LIMIT)
            weight = weights[env, user] / heaviest
            for n in range(user * width, (user + 1) * width):
                average_rate[env, n], log_queues[env, n], relative_weights[env, n] = average, queue, weight
        for n in range(heard.shape[1]):
            last_rate[env, n] = min(max(heard[env, n], 0.0), LOG_LIMIT)
            rate_known[env, n] = heard[env, n] >= 0.0
        block_phase[env, 0] = steps[env] % block_length / block_length
