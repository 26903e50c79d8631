"""The sounding stage: what the base station knows of the channel, and what its pilots cost.

In 5G the users send sounding reference signals (SRS) in the uplink, from which the base station estimates the channel.
In a network, the users' reports of their interference travel with them, and set the unit of each user's estimate.
"""

from collections import deque
from collections.abc import Set
from typing import Any, ClassVar

import numpy as np

from beamgym.compute.draws import complex_normals, normals_scratch
from beamgym.compute.jit import kernel
from beamgym.compute.threads import run_in_slices
from beamgym.config import System, number, setting, whole
from beamgym.errors import InputError
from beamgym.radio.ageing import Ageing, EstimateError
from beamgym.radio.fading import Fading
from beamgym.radio.frame import Frame
from beamgym.radio.grant import Grant
from beamgym.radio.interference import NetworkInterference, Report
from beamgym.radio.layers import RowStatistics, layer_filters, through
from beamgym.radio.paths import Paths, picked
from beamgym.stage import AMPLITUDE_LIMIT, LOG_LIMIT, Batch, Entry, Stage, Start, as_pairs

ENTRIES_PER_THREAD = 50_000
NORMALS_AT_ONCE = 512  # They and their scratch fit the nearest cache.


class Sounding(Stage):
    """The estimate is the channel itself."""

    keyword = "sounding"
    exact: ClassVar[bool] = True

    csi_period: int = setting(1, whole(high=2**31))
    csi_delay: int = setting(0, whole(0, 2**31))
    csi_error_db: float | None = setting(None, number(-200, 60))
    pilot_cost: float = setting(0.0, number(0, 1))

    def __init__(
        self,
        batch: Batch,
        paths: Paths,
        rows: RowStatistics,
        fading: Fading,
        frame: Frame,
        network: NetworkInterference | None = None,
    ) -> None:
        super().__init__(batch)
        self._paths, self._fading, self._frame, self._network = paths, fading, frame, network
        self._all_envs = np.arange(batch.size)
        self.agreement = np.ones((batch.size, self.config.receivers))
        """The correlation of each receiver's estimate with the one before, (B, N). 1 until there are two."""

    @classmethod
    def check(cls, config: System) -> None:
        if config.pilot_cost * config.beams >= 1:
            raise InputError(
                f"With pilot_cost={config.pilot_cost:g}, the pilots of {config.beams} beams fill the whole slot. "
                f"Lower pilot_cost to under {1 / config.beams:.4g}, or lower beams."
            )

    @classmethod
    def entries(cls, config: System) -> dict[str, Entry]:
        if not _is_observed(config):
            return {}
        shape = (*config.band_shape, config.receivers, config.num_antennas, 2)
        return {
            "estimate": Entry(shape, -AMPLITUDE_LIMIT, AMPLITUDE_LIMIT, "reported"),
            "csi_age": Entry((1,), 0.0, LOG_LIMIT, "reported"),
            "csi_agreement": Entry((config.receivers,), -1.0, 1.0, "reported"),
        }

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        Sounding.advance(self, np.array([env]))

    def data_share(self, beams: Any) -> Any:
        """The share of a slot that the pilots of this many beams leave."""
        return 1.0 - self.pilot_cost * beams

    def ages(self, envs: np.ndarray) -> np.ndarray:
        """The slots (E,) since the estimates in use were measured."""
        return np.zeros(len(envs), np.int64)

    def antenna_channels(self, envs: np.ndarray) -> np.ndarray:
        """The true channels g (E, F, U · A, M) of these downlinks' next slot, with a row for each user antenna."""
        return self._paths.channels(envs, self._fading.gains(envs)).astype(np.complex128, copy=False)

    def channels(self, envs: np.ndarray) -> np.ndarray:
        """The same (E, F, N, M) by row. A layer's is seen through the filter that gave its estimate."""
        channels = self.antenna_channels(envs)
        if self.config.combines:
            channels = through(self._filters_for(envs, channels), channels)
        return channels * self._network.scales[envs, None, :, None] if self._network else channels

    def estimates(self, envs: np.ndarray) -> np.ndarray:
        """The estimates (E, F, N, M) of those channels, in a new array."""
        return self.channels(envs)

    def scheduled(self, grant: Grant, channels: np.ndarray | None) -> np.ndarray:
        """The estimates of the scheduled matrices H (E, F, Ns, K). ``channels`` are the true ones, if known."""
        if channels is not None:
            return channels * self._scales(grant.envs, grant.users)[..., None] if self._network else channels
        return picked(self.estimates(grant.envs), np.arange(len(grant.envs)), grant.users, grant.beams)

    def _scales(self, envs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """What the estimates of these ``rows`` (E, F, L) of a network are multiplied by."""
        assert self._network
        return self._network.scales[envs[:, None, None], rows]

    def _filters_for(self, envs: np.ndarray, channels: np.ndarray) -> np.ndarray:
        return layer_filters(self.config, channels)

    def errors(self, envs: np.ndarray) -> EstimateError:
        """How the base station expects the channels (E, N, M) of the next slot to differ from those estimates."""
        shape = (len(envs), self.config.receivers)
        return EstimateError(np.ones(shape), np.zeros((*shape, self.config.num_antennas)))

    def scheduled_errors(self, grant: Grant) -> EstimateError | None:
        """The same for the scheduled matrices (E, F, Ns, K), or None if the estimate is exact."""
        return None

    def advance(self, envs: np.ndarray) -> None:
        """Called once these downlinks' channels have moved on."""
        if self._network:
            for env in envs.tolist():
                self._network.adopt(env, self._network.report(env))

    def observe(self, wanted: Set[str]) -> dict[str, np.ndarray]:
        ages = self.ages(self._all_envs)
        entries = {
            "csi_age": np.log2(ages[:, None] + 1.0).astype(np.float32),
            "csi_agreement": self.agreement.astype(np.float32),
        }
        if "estimate" in wanted:
            pairs = self._pairs()
            entries = {"estimate": pairs if self.config.subbands > 1 else pairs[:, 0], **entries}
        return entries

    def _pairs(self) -> np.ndarray:
        return as_pairs(self.estimates(self._all_envs))


def is_exact(config: System) -> bool:
    """Whether the keywords leave the estimate fresh and free of error."""
    in_every_slot = config.csi_period == 1 and config.frame == "D"
    return in_every_slot and not config.csi_delay and config.csi_error_db is None


def _is_observed(config: System) -> bool:
    return config.csi == "reported" or (config.csi == "instantaneous" and not is_exact(config))


class PeriodicSounding(Sounding):
    """Every ``csi_period`` slots all channels are measured, and ``csi_delay`` slots later that is the estimate.

    The error is white, with ``csi_error_db`` of the user's mean power. The measurement of slot 0 is in use from
    the start, since an episode has no earlier one. Under TDD, a sounding waits for the next uplink slot.
    """

    exact = False
    MAX_ENTRIES = 2**28

    def __init__(
        self,
        batch: Batch,
        paths: Paths,
        rows: RowStatistics,
        fading: Fading,
        frame: Frame,
        network: NetworkInterference | None = None,
    ) -> None:
        super().__init__(batch, paths, rows, fading, frame, network)
        config = self.config
        shape = (batch.size, config.subbands, config.antenna_rows, config.num_antennas)
        longest_wait = int(frame.uplink_waits.max())
        waiting = min((self.csi_delay + longest_wait) // self.csi_period, self.csi_delay) + 1
        if (entries := (waiting + 1) * int(np.prod(shape))) > self.MAX_ENTRIES:
            raise InputError(
                f"csi_delay={self.csi_delay} and csi_period={self.csi_period} keep {waiting + 1} measurements of "
                f"{batch.size} env(s): {entries:,} entries, past the limit of {self.MAX_ENTRIES:,}. Lower "
                "csi_delay, subbands or the number of envs, or raise csi_period."
            )
        self._estimates = np.zeros((*shape[:2], config.receivers, shape[3]), paths.dtype)
        self._by_antenna: dict[
            int, np.ndarray
        ] = {}  # the measurement (F, R, M) behind each downlink's estimate
        if config.combines:
            layers = (config.users, config.user_layers, config.user_antennas)
            self._filters = np.zeros((*shape[:2], *layers), np.complex128)
        self._waiting: list[deque[tuple[int, np.ndarray, Report | None]]] = [
            deque() for _ in range(batch.size)
        ]
        """Each downlink's measurements that are not in use yet, with their slots and the users' reports."""
        self._next_at = np.zeros(batch.size, np.int64)  # the slot of the next measurement
        self._due_at = np.zeros(batch.size, np.int64)  # the next slot in which one is taken or comes into use
        self.ageing = Ageing(batch, paths, rows, max(self.csi_period, longest_wait + 1))
        if network:
            self.ageing.scales = network.scales
        self._measured_at = np.zeros(batch.size, np.int64)  # the slot of the estimate in use
        self._observed = np.zeros((*self._estimates.shape, 2) if _is_observed(config) else 0, np.float32)

    @classmethod
    def entries(cls, config: System) -> dict[str, Entry]:
        entries, rows = super().entries(config), config.receivers
        if entries and config.full_observation:
            entries["estimate_correlation"] = Entry((rows,), 0.0, 1.0, "reported")
            entries["estimate_error"] = Entry(
                (rows, config.num_antennas), 0.0, AMPLITUDE_LIMIT**2, "reported"
            )
        return entries

    def observe(self, wanted: Set[str]) -> dict[str, np.ndarray]:
        entries = super().observe(wanted)
        if "estimate_correlation" in wanted or "estimate_error" in wanted:
            errors = self.ageing.all_errors(self._all_envs, self.steps - self._measured_at, np.float32)
            entries["estimate_correlation"], entries["estimate_error"] = errors
        return entries

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self.ageing.reset(env)
        self._waiting[env].clear()
        self._measure(env, 0)
        self._adopt(env)
        self.agreement[env], self._due_at[env] = 1.0, self._next_at[env]

    def ages(self, envs: np.ndarray) -> np.ndarray:
        return (self.steps - self._measured_at).take(envs)

    def estimates(self, envs: np.ndarray) -> np.ndarray:
        return self._estimates[envs].astype(np.complex128, copy=False)

    def scheduled(self, grant: Grant, channels: np.ndarray | None) -> np.ndarray:
        return picked(self._estimates, grant.envs, grant.users, grant.beams)

    def _filters_for(self, envs: np.ndarray, channels: np.ndarray) -> np.ndarray:
        return self._filters[envs]

    def errors(self, envs: np.ndarray) -> EstimateError:
        return self.ageing.all_errors(envs, self.ages(envs))

    def scheduled_errors(self, grant: Grant) -> EstimateError:
        return self.ageing.errors(grant.envs, self.ages(grant.envs), grant.users, grant.beams)

    def advance(self, envs: np.ndarray) -> None:
        is_due = self.steps == self._due_at
        if not np.count_nonzero(is_due):
            return
        due = envs[is_due[envs]].tolist()

        def work(start: int, stop: int) -> None:
            for env in due[start:stop]:
                step, waiting = int(self.steps[env]), self._waiting[env]
                if step == self._next_at[env]:
                    self._measure(env, step)
                if waiting[0][0] + self.csi_delay == step:
                    self._adopt(env)
                self._due_at[env] = self._next_at[env]
                if waiting:
                    self._due_at[env] = min(self._next_at[env], waiting[0][0] + self.csi_delay)

        run_in_slices(work, len(due), -(-ENTRIES_PER_THREAD // self._estimates[0].size))

    def _measure(self, env: int, step: int) -> None:
        """Measure one downlink's channels in the present slot, and set the slot of the next measurement."""
        envs, number = self._all_envs[env : env + 1], step // self.csi_period
        channel = self._paths.channels(envs, self._fading.gains(envs))[0]
        if self.config.moving:
            self.ageing.read_statistics(env)
        if self.csi_error_db is not None:
            _add_error(channel, np.sqrt(self.ageing.noise[env]), self.keys[env], number * channel.size)
        self._waiting[env].append((step, channel, self._network.report(env) if self._network else None))
        self._next_at[env] = self._frame.next_uplink((number + 1) * self.csi_period)

    def _adopt(self, env: int) -> None:
        """Make the oldest waiting measurement the estimate."""
        step, channel, report = self._waiting[env].popleft()
        if step:
            agreement = self.ageing.learn(env, self._by_antenna[env], channel, step - self._measured_at[env])
            self.agreement[env] = self.ageing.by_row(agreement)
        self._by_antenna[env], self._measured_at[env] = channel, step
        if self.config.combines:
            self._filters[env] = layer_filters(self.config, channel)
            channel = through(self._filters[env], channel)
        if self._network and report:
            self._network.adopt(env, report)
            channel = channel * self._network.scales[env, :, None].astype(channel.real.dtype)
        self._estimates[env] = channel
        if self._observed.size:
            pairs = channel[..., None].view(channel.real.dtype)
            pairs.clip(-AMPLITUDE_LIMIT, AMPLITUDE_LIMIT, out=self._observed[env])

    def _pairs(self) -> np.ndarray:
        if self.batch.size == 1:
            return self._observed.copy()
        pairs = np.empty_like(self._observed)

        def copy(start: int, stop: int) -> None:
            pairs[start:stop] = self._observed[start:stop]

        run_in_slices(copy, len(pairs), -(-4 * ENTRIES_PER_THREAD // self._estimates[0].size))
        return pairs


@kernel
def _add_error(channel: np.ndarray, deviation: np.ndarray, key: np.uint64, counter: int) -> None:
    bands, users, beams = channel.shape
    at_once = max(NORMALS_AT_ONCE // beams, 1)
    scratch, normals = normals_scratch(at_once * beams), np.empty(at_once * beams, np.complex128)
    rows = channel.reshape(bands * users, beams)
    for first in range(0, len(rows), at_once):
        count = min(at_once, len(rows) - first)
        complex_normals(key, counter + first * beams, scratch, normals[: count * beams])
        for row in range(count):
            entries, drawn, scale = (
                rows[first + row],
                normals[row * beams :],
                deviation[(first + row) % users],
            )
            for beam in range(beams):
                entries[beam] += complex(scale * drawn[beam].real, scale * drawn[beam].imag)
