"""What a partial schedule remembers of each sub-env's earlier observations."""

import math
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.engine.config import Config
from beamgym.engine.observation import Observation
from beamgym.mac.xr import FRAME_MS
from beamgym.policies.episodes import SLOTS, starts_episode
from beamgym.radio.ageing import Ageing, EstimateError
from beamgym.stage import Batch

PRIOR_SLOTS = 10  # A user's usual rate counts what its mean power leads one to expect as so many slots.
NACK_MEMORY = 0.9  # the share of the running mean of NACKs that each new ACK or NACK keeps
OFFSET_MEMORY = 0.98  # the same for the running mean of the OLLA offset
# One of these differs between any two slots in which there is anything to remember.
_CHANGING = ("weights", "queues", "average_rate", "last_rate", "block_phase", "rate_age", "frame_phase")


class _ObservedAgeing(Ageing):
    """The base station's estimator, for an observation that has neither its output nor the covariances.

    It takes each row for an antenna whose beams fade independently, with the observed mean powers.
    """

    def __init__(self, config: Config, batch: int) -> None:
        rows, beams = config.receivers, config.num_antennas
        self.gain = np.zeros((batch, rows, beams))
        sizes = SimpleNamespace(
            csi_error_db=config.csi_error_db, antenna_rows=rows, num_antennas=beams, combines=False
        )
        paths: Any = SimpleNamespace(
            factors=np.zeros((batch, rows, beams, 1), np.complex128),
            steady=np.zeros((batch, rows, 1), np.bool_),
            beam_gain=self.gain,
            mean_gains=lambda env: self.gain[env].sum(axis=1),
        )
        super().__init__(
            Batch(cast(Config, sizes), batch, 1, 1.0, np.zeros(0)), paths, paths, config.csi_period
        )

    def set_gain(self, env: int, gain: np.ndarray) -> None:
        """Take in one sub-env's mean powers (N, M)."""
        self.gain[env], self._paths.factors[env, ..., 0] = gain, np.sqrt(gain)
        self.read_statistics(env)

    def _powers_along(self, env: int, estimate: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.einsum("fnm,nm,nf->n", np.abs(estimate) ** 2, self.gain[env], weights)[:, None]


@lean_kernel
def _find_starts(
    clocks: np.ndarray, last_snrs: np.ndarray, snrs: np.ndarray, rates: np.ndarray, out: np.ndarray
) -> None:
    for env in range(len(out)):
        out[env] = starts_episode(clocks[env], last_snrs[env], snrs[env], rates[env])


class Memory:
    """The memory of ``batch`` sub-envs. An observation that is given twice in a row counts once."""

    def __init__(self, config: Config, batch: int) -> None:
        self.config, self.batch = config, batch
        self._clocks, self._latest = np.zeros((batch, 2)), np.zeros((batch, 0), np.float32)
        self._last_snrs, self._rate_sums, self._rate_counts = np.zeros((3, batch, config.receivers))
        self.nacks = np.zeros((batch, config.receivers))
        """The recent share of NACKs (B, N)."""
        self.usual_offset_db = np.zeros((batch, config.receivers))
        """The running mean (B, N) of the OLLA offset."""
        self._late_frames = np.zeros((batch, config.receivers))
        self._decoded: tuple[np.ndarray, ...] | None = None
        self._ageing: _ObservedAgeing | None = None
        self._estimates: list[np.ndarray | None] = [None] * batch
        self._ages = np.zeros(batch)

    @property
    def slots(self) -> np.ndarray:
        """How many slots (B,) came before the present one in its episode."""
        return self._clocks[:, SLOTS] - 1

    def take(self, seen: Observation, snr: np.ndarray) -> None:
        """Take in a batch of observations, whose rows have the mean SNRs ``snr`` (B, N, M)."""
        latest = np.concatenate([seen[key] for key in _CHANGING if key in seen], axis=1)
        starts = np.empty(self.batch, np.bool_)
        rates = np.array(seen["average_rate"], np.float64)
        _find_starts(self._clocks, self._last_snrs, snr.sum(axis=2, dtype=np.float64), rates, starts)
        is_new = starts | (
            (latest != self._latest).any(axis=1) if latest.shape == self._latest.shape else True
        )
        for env in np.flatnonzero(starts):
            self._clocks[env, SLOTS] = self._rate_sums[env] = self._rate_counts[env] = self.nacks[env] = 0.0
            self.usual_offset_db[env], self._late_frames[env], self._estimates[env] = 0.0, 0.0, None
        self._latest = latest
        self._clocks[:, SLOTS] += is_new
        self._rate_sums += is_new[:, None] * seen["last_rate"]
        self._rate_counts += is_new[:, None] * seen["rate_known"]
        if "ack" in seen:
            heard = is_new[:, None] & (seen["ack"] != 0)
            self.nacks += heard * (1 - NACK_MEMORY) * ((seen["ack"] < 0) - self.nacks)
            self.usual_offset_db += (
                heard * (1 - OFFSET_MEMORY) * (seen["link_offset_db"] - self.usual_offset_db)
            )
        deadline = self.config.stages.traffic.deadline_slots(self.config)
        if deadline and "late_share" not in seen and "link_rate" in seen:
            is_due = seen["head_age"] > math.log2(deadline + 0.5)
            is_too_large = seen["head_left"] > np.log2(1 + self.config.rows_per_user * seen["link_rate"])
            self._late_frames += is_new[:, None] & is_due & is_too_large

    def late_shares(self) -> np.ndarray:
        """The share (B, N) of video frames that in their last slot had more left than the ``link_rate`` carries."""
        return self._late_frames / np.maximum(self.slots * self.config.slot_ms / FRAME_MS, 1.0)[:, None]

    def decoded(self, estimate: np.ndarray) -> tuple[np.ndarray, ...]:
        """An ``estimate`` (B, F, N, M) in double precision, and its power on each beam and on each sub-band.

        The first power (B, N, M) is a mean over the sub-bands, and the second (B, F, N) a sum over the beams. All three
        are kept until the next sounding, so do not write to them.
        """
        if self._decoded is None or not np.array_equal(estimate.view(np.int64), self._decoded[0]):
            power = np.square(estimate.real) + np.square(estimate.imag)
            means = power.mean(axis=1), power.sum(axis=3)
            self._decoded = estimate.view(np.int64).copy(), estimate.astype(np.complex128), *means
        return self._decoded[1:]

    def usual_rates(self, seen: Observation) -> np.ndarray:
        """Each row's mean feedback (B, N), drawn towards its rate on its best beam as scaled to all rows' feedback."""
        peak = seen["beam_power"].max(axis=2).astype(np.float64)
        of_heard = (peak * seen["rate_known"]).sum(axis=1, keepdims=True)
        heard = seen["last_rate"].sum(axis=1, keepdims=True, dtype=np.float64)
        prior = peak * np.divide(heard, of_heard, out=np.ones_like(heard), where=of_heard > 0)
        return (self._rate_sums + PRIOR_SLOTS * prior) / (self._rate_counts + PRIOR_SLOTS)

    def errors(self, estimate: np.ndarray, ages: np.ndarray, gain: np.ndarray) -> EstimateError:
        """The errors (B, N, M) of an ``estimate`` (B, F, N, M) of ``ages`` (B,), for the mean powers ``gain``."""
        self._ageing = ageing = self._ageing or _ObservedAgeing(self.config, self.batch)
        for env, (older, newer) in enumerate(zip(self._estimates, estimate, strict=True)):
            if (
                older is not None
                and np.array_equal(older[0, :, 0], newer[0, :, 0])
                and ages[env] >= self._ages[env]
            ):
                continue
            self._estimates[env] = newer = newer.astype(np.complex128)
            ageing.set_gain(env, gain[env])
            if older is None:
                ageing.reset(env)
            else:
                ageing.learn(env, older, newer, max(self._ages[env] + 1 - ages[env], 1))
        self._ages = ages
        return ageing.all_errors(np.arange(self.batch), ages)
