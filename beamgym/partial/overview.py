"""A slot before its beams are chosen, and whole schedules for it by the standard schedulers' greedy choice."""

import math
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from beamgym.errors import InputError
from beamgym.mac.beams import LEAKED_SHARE, RESEND_DEMAND, covering_beams
from beamgym.mac.priorities import LEAST_CORRELATION, RESEND_BONUS, RESEND_SHARE
from beamgym.own import load_entry
from beamgym.partial.blocks import GAP
from beamgym.partial.checks import checked_beams, checked_reals
from beamgym.partial.features import BITS, FEATURE_LIMIT, FULL_NEED
from beamgym.partial.knowledge import CAUTION, Knowledge, from_log
from beamgym.radio.mcs import mcs_table

ROW_FEATURES = (
    *("busy", "weight", "log_weight", "weighted_rate", "snr", "error", "fade", "selectivity", "correlation"),
    *("staleness", "offset", "offset_rise", "nacks", "resend", "need", "link_rate", "band_share", "head_age"),
    *(
        "late_share",
        "layer",
        "csi_age",
        "data_share",
        "busy_users",
        "has_queues",
        "spare_antennas",
        "in_network",
    ),
)
"""As with ``FEATURES``, one whose definition changes takes a new name."""

LEAST_SINR = 10**-0.2  # Under this SINR, the NR link's lowest MCS begins to fail.
_NO_ERROR = np.zeros((0, 0))
_TINY = 1e-30


@cache
def _greedy_choice() -> Any:
    return load_entry("baselines.standard.batch:actions_on_beams")


class GreedySchedule(NamedTuple):
    """The whole schedules of B sub-envs."""

    action: np.ndarray
    """The env's action (B, F · N + M), or with the leading axes of the observations."""
    beams: np.ndarray
    """The beams (B, K), and −1 for each that is not used."""
    sinrs: np.ndarray
    """The linear SINR (B, F, N) that is predicted for each layer, and 0 for the rows that are not picked."""


class Overview:
    """What the base station knows of one slot in B sub-envs. ``PartialSchedule.overview`` makes it.

    It reads the ``known`` observations, whose leading axes were ``lead``, and has the ``weights`` (B, N) of the
    schedule's priorities. It stays valid after the env has stepped.
    """

    ROW_FEATURES = ROW_FEATURES
    """The names of the R features in ``rows``."""

    def __init__(self, known: Knowledge, weights: np.ndarray, lead: tuple[int, ...]) -> None:
        if "estimate" not in known.seen and "channel" not in known.seen:
            raise InputError('An overview needs the channel estimates. Make the env with csi="reported".')
        config, stages, errors = known.config, known.config.stages, known.errors
        self._config, self._lead, scale = config, lead, np.float32(known.power / config.streams)
        estimate, on_beams, on_bands = known.memory.decoded(known.estimate)
        kept = errors.correlation if errors else np.ones(weights.shape)
        error = errors.power if errors else np.zeros(on_beams.shape)

        self.offset = 10 ** (known.offset_db / 10)
        """The linear factor (B, N) that link adaptation takes off each predicted SINR."""
        self.snr = on_beams * (kept / self.offset * scale).astype(np.float32)[..., None]
        """The SNR (B, N, M) on each beam with 1 / Ns of the power: ρ² times the estimate's, less the offset."""
        self.error = error.astype(np.float32) * scale
        """The power (B, N, M) of the estimate's error on each beam, at that power and unit noise."""
        sends = known.data_share > 0
        per_slot = np.where(sends, known.data_share, 1.0) * (1 - config.pilot_cost * config.beams)
        per_slot = per_slot[:, None] / config.subbands
        self.resend_size = known.resend_size / per_slot
        """The payload (B, N) of a failed block that waits, or 0, as a sum of rates in bit/s/Hz over sub-bands."""
        self.need = np.where(self.resend_size > 0, RESEND_SHARE * self.resend_size, known.queued / per_slot)
        """The sum of rates (B, N) past which a user gets no further sub-band."""
        weights = weights * ((self.need > 0) & sends[:, None])
        snr, leak = self.snr.sum(axis=2), self.error.sum(axis=2)
        rate = np.log2(1 + snr / (1 + LEAKED_SHARE * leak)) / BITS
        weighted = weights * rate
        # A typical strong row has a weighted rate of 1. The weights' own scale stands in where nobody has a channel.
        unit = (weighted**2).sum(axis=1, keepdims=True) / (weighted.sum(axis=1, keepdims=True) + _TINY)
        self.weights = weights / np.maximum(unit, 1e-6 * weights.max(axis=1, keepdims=True) + _TINY)
        """The priorities' weights (B, N), scaled as the feature ``weight``. A row that cannot be sent data has 0."""

        spare_antennas = stages.receiver.spare_antennas(config)
        self.rows = self._described(known, kept, (snr, leak, rate), on_bands * scale, spare_antennas)
        """The float32 features (B, N, R) of each row."""
        has_blocks, error = stages.link.has_blocks, np.asarray(error, np.float64) if errors else _NO_ERROR
        caution = np.maximum(kept, LEAST_CORRELATION) ** (CAUTION * stages.link.predicts)
        self._fields = {
            **{"estimate": estimate, "power": float(known.power), "fill": not stages.action.flexible},
            "per_user": stages.action.sets_powers or config.power == "per_user",
            "need": np.ascontiguousarray(self.need[:, :: config.rows_per_user]),
            **{"backoff": self.offset * (GAP if has_blocks else 1.0) / caution, "margin": 1.0},
            "least_sinr": LEAST_SINR if has_blocks else 0.0,
            "top_rate": float(mcs_table().efficiency[-1]) if has_blocks else math.inf,
            **{"kept": np.array(kept, np.float64), "error": error, "spare_antennas": spare_antennas},
            "precoder_error": error if stages.precoder.is_robust_rzf else _NO_ERROR,
        }

    @cached_property
    def draft(self) -> GreedySchedule:
        """The result of ``greedy`` with its defaults. It tells who is likely to be served."""
        return self.greedy()

    def covering_beams(self, demand: ArrayLike) -> np.ndarray:
        """The beams (B, K) that add most to the rows' log SINRs, each of which counts with its ``demand`` (B, N)."""
        demand = checked_reals("demands", demand, self._lead, self._config, 0.0)
        sinrs = self.snr / (1 + LEAKED_SHARE * self.error.sum(axis=2, keepdims=True, dtype=np.float64))
        return np.array(
            [covering_beams(*each, self._config.beams) for each in zip(sinrs, demand, strict=True)]
        )

    def greedy(
        self,
        beams: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        layer_bonus: ArrayLike | None = None,
        user_bonus: ArrayLike | None = None,
    ) -> GreedySchedule:
        """Fill the sub-bands in turn, as ``robust-greedy`` does, and change nothing. It takes any precoder for RZF.

        Args:
            beams: the beams (B, K). By default they are those that cover the weighted rows best.
            weights: the weights (B, N) on the rows' rates in bit/s/Hz. By default they are ``weights``.
            layer_bonus: what each layer of a row (B, N) adds to the weighted sum, on top of its rate.
            user_bonus: what a row (B, N) adds if it is its user's first layer in the slot. On sub-band f, counted
                from 1, it gets the share f / F of that. A failed block has a bonus of its own on top.
        """
        config, lead, batch = self._config, self._lead, len(self.weights)
        weights = self.weights if weights is None else checked_reals("weights", weights, lead, config, 0.0)
        bonuses = np.zeros((*weights.shape, 2))
        for place, (name, given) in enumerate((("layer bonuses", layer_bonus), ("user bonuses", user_bonus))):
            if given is not None:
                bonuses[..., place] = checked_reals(name, given, lead, config, -math.inf)
        bonuses[..., 1] += RESEND_BONUS * weights * (self.resend_size > 0)
        if beams is None:
            chosen = self.covering_beams(weights * np.where(self.resend_size > 0, RESEND_DEMAND, 1.0))
        else:
            chosen = np.sort(checked_beams(beams, lead, config).astype(np.uint64), axis=1).astype(np.int64)
        streams = np.full(batch, config.streams)
        if config.stages.action.flexible:
            streams = np.minimum(np.count_nonzero(weights * self.weights, axis=1), streams)
        actions = np.zeros((batch, config.action_size), np.float32)
        sinrs = np.zeros((batch, config.subbands, config.receivers))
        fields = {**self._fields, "weights": weights, "streams": streams, "bonuses": bonuses}
        _greedy_choice()(fields, chosen, actions, sinrs)
        return GreedySchedule(actions.reshape(*lead, -1), chosen, sinrs)

    def _described(
        self, known: Knowledge, kept: np.ndarray, sums: tuple, on_bands: np.ndarray, spare_antennas: int
    ) -> np.ndarray:
        """The features, from each row's SNR, error and rate on all beams, and its SNR (B, F, N) on each sub-band."""
        config, entry, (snr, leak, rate) = known.config, known.entry, sums
        deadline, busy, link_rate = (
            config.stages.traffic.deadline_slots(config),
            self.weights > 0,
            entry("link_rate"),
        )
        features = {
            "busy": busy,
            "weight": self.weights,
            "log_weight": np.log(np.maximum(self.weights, 0.01)),
            "weighted_rate": self.weights * rate,
            "snr": np.log2(1 + snr) / BITS,
            "error": np.log2(1 + leak) / BITS,
            "fade": np.log((on_bands.mean(axis=1) / (known.snr.sum(axis=2) + _TINY)).clip(0.05, 20)),
            "selectivity": np.log1p(on_bands).std(axis=1),
            "correlation": kept,
            "staleness": np.log(np.maximum(1 - kept, 1e-3)) / 2 + 1,
            "offset": known.offset_db / 4,
            "offset_rise": (known.offset_db - known.memory.usual_offset_db) / 2,
            "nacks": known.memory.nacks * 4,
            "resend": self.resend_size > 0,
            "need": np.log1p(np.minimum(self.need, 8 * FULL_NEED)) / BITS,
            "link_rate": link_rate / BITS,
            "band_share": np.minimum(entry("average_rate") / (link_rate + _TINY), config.rows_per_user),
            "head_age": from_log(entry("head_age")) / deadline if deadline else 0.0,
            "late_share": known.late_share,
            "layer": np.arange(config.receivers) % config.rows_per_user,
            "csi_age": from_log(entry("csi_age")) / config.csi_period,
            "data_share": known.data_share[:, None],
            "busy_users": np.log1p(busy.sum(axis=1, keepdims=True) / config.rows_per_user) / 2,
            "has_queues": config.stages.traffic.real,
            "spare_antennas": spare_antennas / 3,
            "in_network": config.cells > 1,
        }
        rows = np.empty((*busy.shape, len(ROW_FEATURES)), np.float32)
        for place, name in enumerate(ROW_FEATURES):
            rows[..., place] = features[name]
        return rows.clip(-FEATURE_LIMIT, FEATURE_LIMIT, out=rows)
