"""The named features of each pick. ``docs/learning.md`` defines them.

A feature whose definition changes takes a new name, and a new one goes last, so that trained networks still fit.
"""

import math
from collections import namedtuple
from typing import Any

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd import LANES
from beamgym.compute.simd_real import log1p, read, repeated, write
from beamgym.partial.blocks import OTHERS, OWN
from beamgym.partial.knowledge import Knowledge, from_log
from beamgym.partial.rzf import CLEAR, EXACT, PREDICTED
from beamgym.partial.sinrs import Layers, Precoding, Sinrs, on_beams, padded

# These change with each pick, and the others hold for a whole slot.
_OF_PICKS = (
    *("allowed", "picked", "gain", "own_gain", "exact_own_gain", "exact_others_gain", "clear_own_gain"),
    *("clear_others_gain", "sinr", "exact_sinr", "clear_sinr", "overlap", "layers", "rank", "grants"),
    *("granted_rate", "need"),
)
FEATURES = (
    *_OF_PICKS,
    *("weight", "weighted_rate", "snr", "band_advantage", "mean_snr", "coverage", "fade", "layer", "matched"),
    *("correlation", "error", "csi_age", "offset", "nacks", "resend", "link_rate", "feedback", "rate_known"),
    *("block_phase", "head_age", "late_share", "data_share", "interference", "leakage"),
)
"""The names of the C features, in the order of the last axis of ``PartialSchedule.features``."""

FEATURE_LIMIT = 16.0
BITS = 4.0  # Rates, and the logarithms of SINRs, are in units of so many bits.
FULL_NEED = 16.0  # A need of this sum of rates over sub-bands counts as no limit.
PLACE: Any = namedtuple("Places", FEATURES)(*range(len(FEATURES)))
_CHANGING = len(_OF_PICKS)
_TINY = 1e-30


def _bits(ratio: np.ndarray) -> np.ndarray:
    return np.log2(1 + ratio, dtype=np.float32) / BITS


class Features:
    """The features of one slot, whose ``beams`` (B, K) are chosen, for rows of these ``weights`` (B, N)."""

    def __init__(
        self,
        known: Knowledge,
        precoding: Precoding,
        beams: np.ndarray,
        matched: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        config, errors, entry = known.config, precoding.errors, known.entry
        self._config, shape = config, precoding.estimate.shape[:3]
        self._of_slot = np.zeros((*shape, len(FEATURES)), np.float32)
        on_each = np.einsum("skpw,skpw->skw", precoding.planar, precoding.planar)
        total = on_each.sum(axis=1, keepdims=True)
        self._shares = (on_each / (total + _TINY)).reshape(*shape[:2], *on_each.shape[1:])  # (B, F, K, W)
        snr = total.reshape(*shape[:2], -1)[..., : config.receivers] / config.streams
        mean_snr = known.snr.sum(axis=2)
        usual_snr = on_beams(known.snr, beams).sum(axis=2)
        rate = np.log2(1 + snr.mean(axis=1, dtype=np.float64))
        weighted_rate = weights * rate * (known.queued + known.resend_size > 0)
        total, squares = weighted_rate.sum(axis=1), (weighted_rate**2).sum(axis=1)
        self.unit = np.where(squares > 0, squares / np.maximum(total, 1e-300), 1.0)
        """The weighted rate (B,) of a typical strong row. Gains and weights are divided by it."""
        unit, log_snr = self.unit[:, None], _bits(snr)
        self._write(snr=log_snr, band_advantage=BITS * (log_snr - log_snr.mean(axis=1, keepdims=True)))
        if "leakage" in known.seen:
            leakage = np.einsum("bfkw,bk->bfw", self._shares, on_beams(entry("leakage"), beams))
            self._write(leakage=leakage[..., : config.receivers] / BITS)
        if "interference" in known.seen:
            self._write(interference=entry("interference").reshape(snr.shape) / BITS)
        deadline, head_age = config.stages.traffic.deadline_slots(config), entry("head_age")
        by_row = {
            "weight": weights / unit,
            "weighted_rate": weighted_rate / unit,
            "mean_snr": _bits(mean_snr),
            "coverage": usual_snr / (mean_snr + _TINY),
            "fade": np.log(np.clip(snr.mean(axis=1) / (usual_snr + _TINY), 0.05, 20)),
            "layer": np.arange(config.receivers)[None] % config.rows_per_user,
            "matched": matched,
            "correlation": errors.correlation if errors else np.ones((1, 1)),
            "error": np.log2(1 + known.power * errors.power.mean(axis=2)) if errors else np.zeros((1, 1)),
            "csi_age": from_log(entry("csi_age")) / config.csi_period,
            "offset": known.offset_db / 4,
            "nacks": known.memory.nacks * 4,
            "resend": known.resend_size > 0,
            "link_rate": (entry("link_rate") if "link_rate" in known.seen else known.usual_rate) / BITS,
            "feedback": known.feedback - 1,
            "rate_known": entry("rate_known"),
            "block_phase": entry("block_phase"),
            "head_age": from_log(head_age) / deadline if deadline else head_age / 8,
            "late_share": known.late_share,
            "data_share": known.data_share[:, None],
        }
        self._write(**{name: values[:, None] for name, values in by_row.items()})

    def of_picks(
        self,
        layers: Layers,
        allowed: np.ndarray,
        sinrs: Sinrs,
        gains: tuple,
        carried: np.ndarray,
        left: np.ndarray,
    ) -> np.ndarray:
        """The features (B, F, N, C), in a new array.

        Args:
            layers: the picks so far.
            allowed: the mask (B, F, N).
            sinrs: the three kinds.
            gains: what each pick adds under each kind (2, B, F, W), for its user and for the others.
            carried: the sum of the predicted rates (B, N) that each row's user has so far.
            left: what that leaves of its need.
        """
        config, features = self._config, self._of_slot.copy()
        rank = by_user(layers.picked[..., : config.receivers], config.rows_per_user)
        grants = rank.sum(axis=1)
        of_users = (
            grants / config.subbands,
            carried / np.maximum(grants, 1) / BITS,
            (left / FULL_NEED).clip(0, 1),
        )
        tables = padded(allowed), padded(rank), padded(np.stack(of_users, axis=1)), self._shares
        _describe(tuple(layers), tuple(sinrs), gains, tables, self.unit, features)
        return features

    def _write(self, **features: np.ndarray) -> None:
        for name, values in features.items():
            self._of_slot[..., getattr(PLACE, name)] = np.clip(values, -FEATURE_LIMIT, FEATURE_LIMIT)


@lean_kernel
def _gain(gains: np.ndarray, part: int, env: int, band: int, column: int, scale: Any) -> Any:
    return read(gains[part, env], band, column) * scale


@kernel
def _describe(
    so_far: tuple, sinrs: tuple, gains: tuple, tables: tuple, unit: np.ndarray, out: np.ndarray
) -> None:
    """Write the features that change with each pick. ``Features.of_picks`` makes the arguments."""
    (layers, counts, picked), (now, after), (allowed, rank, of_users, shares) = so_far, sinrs, tables
    rows, taken, streams = np.zeros((_CHANGING, picked.shape[2])), np.zeros(shares.shape[2]), layers.shape[2]
    for env in range(len(counts)):
        for band in range(counts.shape[1]):
            count, share = counts[env, band], shares[env, band]
            for k in range(len(taken)):
                taken[k] = 0.0
                for row in layers[env, band, :count]:
                    taken[k] += share[k, row]
            for column in range(0, picked.shape[2], LANES):
                is_allowed, overlap = read(allowed[env], band, column), repeated(0.0)
                scale = is_allowed * (1 / unit[env])
                own = _gain(gains[PREDICTED], OWN, env, band, column, scale)
                gain = own + _gain(gains[PREDICTED], OTHERS, env, band, column, scale)
                write(rows, PLACE.allowed, column, is_allowed)
                write(rows, PLACE.picked, column, read(picked[env], band, column))
                write(rows, PLACE.gain, column, gain)
                write(rows, PLACE.own_gain, column, own)
                write(rows, PLACE.exact_own_gain, column, _gain(gains[EXACT], OWN, env, band, column, scale))
                write(
                    rows,
                    PLACE.exact_others_gain,
                    column,
                    _gain(gains[EXACT], OTHERS, env, band, column, scale),
                )
                write(rows, PLACE.clear_own_gain, column, _gain(gains[CLEAR], OWN, env, band, column, scale))
                write(
                    rows,
                    PLACE.clear_others_gain,
                    column,
                    _gain(gains[CLEAR], OTHERS, env, band, column, scale),
                )
                for kind, place in (
                    (PREDICTED, PLACE.sinr),
                    (EXACT, PLACE.exact_sinr),
                    (CLEAR, PLACE.clear_sinr),
                ):
                    sinr = read(after[kind, env, band], min(count, streams - 1), column) * is_allowed
                    sinr = sinr + read(now[kind, env], band, column)
                    write(rows, place, column, log1p(sinr) * (1 / math.log(2) / BITS))
                for k in range(len(taken)):
                    overlap = overlap + read(share, k, column) * taken[k]
                write(rows, PLACE.overlap, column, overlap)
                write(rows, PLACE.layers, column, repeated(count / streams))
                write(rows, PLACE.rank, column, read(rank[env], band, column))
                for part, place in enumerate((PLACE.grants, PLACE.granted_rate, PLACE.need)):
                    write(rows, place, column, read(of_users[env], part, column))
            features = out[env, band]
            for row in range(len(features)):
                for place in range(_CHANGING):  # Adding 0 turns the −0 of a masked gain into 0.
                    features[row, place] = min(max(rows[place, row], -FEATURE_LIMIT), FEATURE_LIMIT) + 0.0


def by_user(values: np.ndarray, rows_per_user: int) -> np.ndarray:
    """For values (..., N), the sum over the rows of each row's user."""
    total = sum(values[..., row::rows_per_user] for row in range(rows_per_user))
    return np.repeat(total, rows_per_user, axis=-1)
