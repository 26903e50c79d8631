"""The transport blocks of a schedule, and what they are worth in the long run. This is the reward of training.

Amounts are sums of rates over sub-bands, in bit/s/Hz. ``docs/guide-network.md`` derives the formula.
"""

from typing import NamedTuple

import numpy as np

from beamgym.partial import Overview
from beamgym.partial.blocks import FAILING_MARGIN, GAP, HIGHEST_SINR, LOWEST_SINR, SHIFT
from beamgym.radio.mcs import TARGET_BLER

STEEPNESS, USUAL_RISK = 8, 0.14  # of the smooth stand-in for a failure, and its mean at the target BLER
# The outer loop takes one failure back with as much offset as would cost one block so many nepers of SINR.
NEPERS_PER_FAILURE = 1.8
MISSING_SHARE = 0.08  # of its information, that a failed block lacks in the mean
LAYER_COST = 0.8  # of a layer's rate, that the other users lose by it
SURPLUS_SHARE = 0.25  # of a block's payload, that the other users could not make up for in a full cell
_TINY = 1e-12


class Blocks(NamedTuple):
    """One block (B, U) for each user. A user who is not served has no ``layers``."""

    layers: np.ndarray
    sinr: np.ndarray  # that its MCS is chosen for
    payload: np.ndarray
    slope: np.ndarray  # what the payload gains from a neper of SINR
    resend_size: np.ndarray  # 0 for a new block


class Prices(NamedTuple):
    """What each user's (B, U) later blocks depend on."""

    failure: np.ndarray  # what one more failure costs, since the outer loop takes it back from the rates
    usual_payload: np.ndarray
    usual_rate: np.ndarray  # of one layer


def effective_sinrs(
    sinrs: np.ndarray, picked: np.ndarray, rows_per_user: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each user's number (B, U) of ``picked`` layers (B, F, N), and about the EESM of their ``sinrs``."""
    shape = (*sinrs.shape[:2], -1, rows_per_user)
    layers, total = (each.reshape(shape).sum(axis=(1, 3)) for each in (picked, picked / (sinrs + SHIFT)))
    return layers, np.maximum(layers / (total + _TINY) - SHIFT, 0.0)


def blocks_of(overview: Overview, predicted: np.ndarray, rows_per_user: int) -> Blocks:
    """The blocks that the base station sends on layers with these ``predicted`` SINRs (B, F, N)."""
    (layers, effective), first = (
        effective_sinrs(predicted, predicted > 0, rows_per_user),
        np.s_[:, ::rows_per_user],
    )
    counted_on, need = effective / overview.offset[first], overview.need[first]
    chosen = counted_on.clip(LOWEST_SINR, HIGHEST_SINR)
    capacity = layers * np.log2(1 + chosen / GAP)
    slope = ((chosen == counted_on) & (capacity < need)) * layers * chosen / (GAP + chosen) / np.log(2)
    return Blocks(layers, chosen, np.minimum(capacity, need), slope, overview.resend_size[first])


def prices_of(played: list[Blocks]) -> Prices:
    """The prices that follow from an episode's blocks. Each user's means count that of all users as one block."""
    is_new = np.array([(each.layers > 0) & (each.resend_size == 0) for each in played])

    def mean(values: list[np.ndarray]) -> np.ndarray:
        sums, counts = (is_new * values).sum(axis=0), is_new.sum(axis=0)
        return (sums + sums.sum() / max(counts.sum(), 1)) / (counts + 1)

    payload, layers = mean([each.payload for each in played]), mean([each.layers for each in played])
    slope = mean([each.slope for each in played])
    return Prices(NEPERS_PER_FAILURE * slope, payload, payload / np.maximum(layers, 1))


def risks(blocks: Blocks, true: np.ndarray) -> np.ndarray:
    """A smooth stand-in (B, U) for the failure of each block, at these ``true`` effective SINRs."""
    margin = np.minimum(true / (FAILING_MARGIN * blocks.sinr), 1e3)
    carried = blocks.layers * np.log2(1 + true) / (MISSING_SHARE * blocks.resend_size + _TINY)
    return np.where(blocks.resend_size > 0, np.exp(-carried), 1 / (1 + margin**STEEPNESS))


def worth(blocks: Blocks, risk: np.ndarray, prices: Prices, busy_users: np.ndarray) -> np.ndarray:
    """What blocks (B, U) with this ``risk`` of failing are worth, in cells with so many ``busy_users`` (B, 1)."""
    surplus = SURPLUS_SHARE + (1 - SURPLUS_SHARE) / np.maximum(busy_users, 1)
    unblocking = LAYER_COST * prices.usual_rate + surplus * prices.usual_payload
    new = (
        blocks.payload
        - TARGET_BLER * unblocking
        - np.maximum(prices.failure, unblocking) * (risk - USUAL_RISK)
    )
    return (blocks.layers > 0) * np.where(blocks.resend_size > 0, (1 - risk) * unblocking, new)
