"""From a batch of observations to the network's inputs. No input depends on the order of the users.

Saved agents rely on these definitions: a change needs a new agent format version.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from beamgym.engine.observation import FEEDBACK_KEYS, PER_USER_KEYS

NETWORK_KEYS = ("beam_power", "block_phase", *PER_USER_KEYS)
USER_FEATURES = 28
USER_FEEDBACK_FEATURES = slice(20, 28)  # zero while no rate is known
TINY = np.float32(1e-12)


class Scene(NamedTuple):
    """What the network knows at the start of B decisions, as float32 arrays."""

    features: np.ndarray  # (B, N, USER_FEATURES)
    beam_power: np.ndarray  # (B, N, M)
    snr: np.ndarray  # (B, N, M) (P / Ns) diag R_n
    share: np.ndarray  # (B, N, M) each beam's share of the user's power
    amplitude: np.ndarray  # (B, N, M) the root of the share, negative below the user's direction
    overlap: np.ndarray  # (B, N, N) squared cosine between the users' unsigned amplitudes
    collision: np.ndarray  # (B, N, N) cosine between the users' shares
    weight: np.ndarray  # (B, N) scaled so that the mean ``weighted_rate`` is 1
    weighted_rate: np.ndarray  # (B, N) the weight times the single-user rate, which has no interference
    # (B, N) how the latest rate compares with the single-user rate, or zero if it is unknown.
    residual: np.ndarray


def network_inputs(observation: Mapping[str, np.ndarray], knows: str) -> dict[str, np.ndarray]:
    """The entries that the network reads, with the feedback blanked for a statistical agent."""
    hidden = FEEDBACK_KEYS if knows == "statistical" else ()
    return {
        key: np.zeros_like(observation[key]) if key in hidden else observation[key] for key in NETWORK_KEYS
    }


def _mean(values: np.ndarray) -> np.ndarray:
    return values.mean(axis=1, keepdims=True)


def _signed_amplitude(share: np.ndarray) -> np.ndarray:
    """A single path's DFT coefficients change sign at its direction, which lies beside the strongest beam."""
    antennas = share.shape[2]
    peak = share.argmax(axis=2)[..., None]
    neighbours = np.take_along_axis(share, (peak + np.array([-1, 1])) % antennas, 2)
    first_above = peak + (neighbours[..., 1:] > neighbours[..., :1])
    return np.sqrt(share) * np.where(np.arange(antennas) < first_above, np.float32(-1), np.float32(1))


def _between_users(rows: np.ndarray) -> np.ndarray:
    """Inner products (B, N, N), with zero between a user and itself."""
    products = rows @ rows.transpose(0, 2, 1)
    users = np.arange(rows.shape[1])
    products[:, users, users] = 0
    return products


def describe(observation: Mapping[str, np.ndarray], streams: int, beams: int) -> Scene:
    """The scene of observations with a leading batch axis, for a choice of Ns users and K beams."""
    beam_power = np.array(observation["beam_power"], np.float32)
    batch, users, antennas = beam_power.shape
    snr = np.expm1(beam_power * np.float32(np.log(2)))
    total = snr.sum(axis=2)
    share = snr / (total[..., None] + TINY)
    amplitude = _signed_amplitude(share)
    concentration = np.einsum("bnm,bnm->bn", share, share)
    overlap = _between_users(np.abs(amplitude)) ** 2
    collision = _between_users(share / np.sqrt(concentration + TINY)[..., None])

    single_user_rate = np.log1p(total) / np.float32(np.log(2)) + TINY
    weight = observation["weights"] / (_mean(observation["weights"] * single_user_rate) + TINY)
    weighted_rate = weight * single_user_rate
    rank = (weighted_rate[:, :, None] < weighted_rate[:, None, :]).sum(axis=2) / streams
    average = observation["average_rate"] / single_user_rate + 0.05
    known, last = observation["rate_known"], observation["last_rate"]
    known_count = np.maximum(known.sum(axis=1, keepdims=True), 1)
    best = last.max(axis=1, keepdims=True)
    residual = known * (np.minimum(last / single_user_rate, 2) - 0.6)

    columns = (
        single_user_rate / 4,
        np.clip(np.log(single_user_rate / _mean(single_user_rate)), -4, 4),
        beam_power.max(axis=2) / 4,
        share.max(axis=2),
        concentration,
        np.log1p(overlap.sum(axis=2)),
        np.log1p(collision.sum(axis=2)),
        np.log(np.clip(weight * _mean(single_user_rate), 0.05, 50)),
        np.minimum(weighted_rate, 5) - 1,
        np.minimum(rank, 3) - 1,
        np.minimum(observation["queues"], 8) / 4,
        np.minimum(np.exp2(observation["queues"]) - 1, 8) / 4,
        np.minimum(observation["average_rate"], 8) / 2,
        np.log(average / _mean(average)),
        np.minimum(_mean(average), 2),
        _mean(single_user_rate) / 4,
        observation["block_phase"],
        streams / users,
        beams / antennas,
        min(beams / streams - 1, 1),
        known,
        last / 4,
        residual,
        last / (best + TINY),
        np.minimum(weight * last, 5),
        _mean(known),
        best / 4,
        last.sum(axis=1, keepdims=True) / known_count / 4,
    )
    features = np.empty((batch, users, USER_FEATURES), np.float32)
    for index, column in enumerate(columns):
        features[..., index] = column
    per_user = (each.astype(np.float32) for each in (weight, weighted_rate, residual))
    return Scene(features, beam_power, snr, share, amplitude, overlap, collision, *per_user)
