"""What the base station knows of one slot, read from a batch of observations and from nothing else."""

import math
from functools import cache

import numpy as np

from beamgym.engine.config import Config
from beamgym.engine.observation import Observation
from beamgym.mac.beams import covering_beams, mean_power
from beamgym.mac.matching import best_pairs, strongest_free_beams
from beamgym.mac.priorities import resends_first, satisfiable_first, with_long_memory
from beamgym.mac.weighting import deadline_terms, earliest_first, shortest_first
from beamgym.partial.memory import Memory
from beamgym.radio.ageing import EstimateError

SINR_FLOOR = 0.02  # This is added to two SINRs before they are compared, so that a rate of 0 has a ratio.
LARGEST_RATIO = 10.0  # Feedback changes what is believed of a gain or a rate by at most this factor.
IDLE_WEIGHT = 1e-12  # Rows with no weight still get beams, where a schedule must be filled.
# Without ``resend_size``, a failed block is taken to have had this share of the band at its user's ``link_rate``.
USUAL_GRANT = 0.4
CAUTION = 0.75  # In the choice of beams, a stale estimate's SNR is multiplied by its ρ² to this power.


def from_log(entry: np.ndarray) -> np.ndarray:
    """x, for an entry that is observed as ``log2(1 + x)``."""
    return np.expm1(entry * entry.dtype.type(math.log(2)))


def relative(weights: np.ndarray) -> np.ndarray:
    """Weights (B, N) over the largest of each sub-env."""
    return weights / np.maximum(weights.max(axis=1, keepdims=True), 1e-300)


@cache
def _fixed_phases(shape: tuple[int, ...]) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.default_rng(0).random(shape)).astype(np.complex64)


class Knowledge:
    """The observations ``seen``, decoded. Making it enters them in the ``memory``. ``power`` is the env's P."""

    def __init__(self, seen: Observation, config: Config, power: float, memory: Memory) -> None:
        self.seen, self.config, self.power, self.memory = seen, config, power, memory
        self.snr = from_log(seen["beam_power"])
        """The mean SNR (B, N, M) of a layer that has 1 / Ns of the power."""
        memory.take(seen, self.snr)
        self.usual_rate = memory.usual_rates(seen)
        self.feedback = np.ones(self.usual_rate.shape)
        """The latest rate over the usual one (B, N), where there is no estimate, and as far as it still holds."""
        self.errors: EstimateError | None = None
        reported = seen.get("estimate", seen.get("channel"))
        # A policy that may not know the estimate is shown zeros.
        self.has_estimate = reported is not None and bool(reported.ravel()[:2].any() or reported.any())
        self.estimate = self._reported() if self.has_estimate else self._stand_in()
        """The channels (B, F, N, M) on which the features take the precoder to be built."""
        self.data_share = self.entry("data_share", 1 - config.overhead)[:, 0]
        rise = np.exp2(self.entry("interference")).reshape(len(self.snr), -1, config.receivers)
        self.band_noise = np.broadcast_to(rise / rise.mean(axis=1, keepdims=True), self.estimate.shape[:3])
        """What each row has reported (B, F, N) on each sub-band, over its mean. It is 1 outside a network."""
        self.offset_db = self.entry("link_offset_db")
        self.queued = (
            from_log(self.entry("queues")) if config.stages.traffic.real else self.entry("", math.inf)
        )
        self.resend_size = from_log(self.entry("resend_size"))
        if "resend_size" not in seen:
            self.resend_size = (
                self.entry("resend") * USUAL_GRANT * np.maximum(self.entry("link_rate"), SINR_FLOOR)
            )

    def entry(self, key: str, default: float = 0.0) -> np.ndarray:
        """An entry (B, N) or (B, 1) in double precision, or the ``default`` (B, N) if it is not observed."""
        return self.seen[key].astype(np.float64) if key in self.seen else np.full(self.snr.shape[:2], default)

    def tuned_weights(self) -> np.ndarray:
        """The observed weights (B, N), changed as ``robust-greedy`` changes the env's. The largest is 1."""
        config, stages, weights = self.config, self.config.stages, self.entry("weights")
        tuned = stages.traffic.tuned_weighting
        if stages.link.has_blocks and "weighting" in config.presets and tuned not in (None, config.weighting):
            weights = self._deadline_weights() if tuned == "deadline" else self._file_weights()
        if not stages.traffic.real and config.weighting == "pf" and stages.link.has_blocks:
            # The observed weights have lost their scale. It is taken to give both kinds of mean rate the same sum.
            average = self.entry("average_rate") + config.pf_offset
            smoothed = 1 / np.maximum(weights, IDLE_WEIGHT)
            smoothed *= (average.sum(axis=1, keepdims=True) + IDLE_WEIGHT) / smoothed.sum(
                axis=1, keepdims=True
            )
            weights = with_long_memory(1 / smoothed, average, self.memory.slots[:, None])
        elif stages.traffic.deadline_slots(config):
            weights = resends_first(satisfiable_first(weights, self.late_share), self.resend_size > 0)
        return relative(weights)

    @property
    def late_share(self) -> np.ndarray:
        """The observed share (B, N) of late frames, or else what the memory makes of it."""
        return self.entry("late_share") if "late_share" in self.seen else self.memory.late_shares()

    def _file_weights(self) -> np.ndarray:
        sent = self.entry("average_rate") * self.memory.slots[:, None]
        return shortest_first(self.queued + self.resend_size, sent, self.entry("link_rate"))

    def _deadline_weights(self) -> np.ndarray:
        age, left = np.rint(from_log(self.entry("head_age"))), from_log(self.entry("head_left"))
        weights = earliest_first(age, left, self.entry("link_rate"), *deadline_terms(self.config))
        return weights * (self.queued + self.resend_size > 0)

    def choose_beams(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The beams (B, K) for rows of these ``weights``, and which rows (B, N) were given a beam of their own.

        With one sub-band, the best Ns pairs of a row and a beam decide. With more, the beams cover all rows.
        """
        config = self.config
        beams, matched = np.empty((len(weights), config.beams), np.int64), np.zeros(weights.shape, np.bool_)
        demand = relative(weights * self.feedback * (self.queued + self.resend_size > 0))
        usable = 10 ** (-self.offset_db / 10) * (self.errors.correlation**CAUTION if self.errors else 1.0)
        for env, estimate in enumerate(self.estimate):
            snr = mean_power(estimate) * (self.power / config.streams) if self.has_estimate else self.snr[env]
            snr = snr * usable[env, :, None]
            if config.subbands > 1:
                beams[env] = covering_beams(snr, demand[env], config.beams)
            else:
                rows = best_pairs(snr, np.maximum(demand[env], IDLE_WEIGHT), config.streams, 1.0)
                beams[env], matched[env, rows] = strongest_free_beams(snr, rows, config.beams), True
        return beams, matched

    def _reported(self) -> np.ndarray:
        seen, config = self.seen, self.config
        pairs = np.require(
            seen["estimate"] if "estimate" in seen else seen["channel"], np.float32, ["C", "W"]
        )
        estimate = pairs.view(np.complex64).reshape(len(pairs), config.subbands, *self.snr.shape[1:])
        if "estimate_error" in seen:
            self.errors = EstimateError(self.entry("estimate_correlation"), seen["estimate_error"])
        elif not config.stages.sounding.exact:
            ages = np.rint(from_log(self.entry("csi_age")[:, 0]))
            self.errors = self.memory.errors(estimate, ages, self.snr * (config.streams / self.power))
        return estimate

    def _stand_in(self) -> np.ndarray:
        """Channels with the mean powers and fixed arbitrary phases, each scaled to fit its row's latest rate."""
        config, latest, usual = self.config, self.entry("last_rate"), self.usual_rate
        trust = self.entry("rate_known")
        if not config.stages.fading.in_blocks:
            ages = np.rint(from_log(self.entry("rate_age")))
            trust *= config.stages.fading.power_correlation(config, ages.ravel()).reshape(ages.shape)
        ratio = (from_log(latest) + SINR_FLOOR) / (from_log(usual) + SINR_FLOOR)
        self.feedback += trust * (np.minimum(latest / np.maximum(usual, 1e-30), LARGEST_RATIO) - 1)
        scale = (1 + trust * (np.minimum(ratio, LARGEST_RATIO) - 1)) * (config.streams / self.power)
        amplitudes = np.sqrt(self.snr * scale[..., None].astype(np.float32))
        return amplitudes[:, None] * _fixed_phases((config.subbands, *self.snr.shape[1:]))
