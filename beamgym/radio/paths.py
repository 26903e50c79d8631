"""Channels from paths: ``g_n(f) = Σ_l G_n[:, l] β_nl exp(−j 2π f τ_nl)``, with the gains β of a fading stage."""

import math
from functools import partial
from typing import Any

import numpy as np

from beamgym.compute.simd import LANES
from beamgym.compute.threads import run_in_slices
from beamgym.config import System
from beamgym.radio.grant import Grant
from beamgym.radio.path_sums import narrowband, pick, wideband
from beamgym.stage import Batch

PRODUCTS_PER_THREAD = 50_000  # Less work would not repay the hand-over to another thread.
ENTRIES_PER_THREAD = 20_000
CACHE_LINE = 64  # bytes


class Paths:
    """The beam-domain paths of a batch's users. A user with several antennas has a row for each.

    So N here is ``config.antenna_rows``, also where users combine their antennas into layers.
    """

    def __init__(self, batch: Batch) -> None:
        config = self._config = batch.config
        rows = (batch.size, config.antenna_rows)
        self.sharing = config.user_antennas if config.by_antenna else 1
        """S, the number of neighbouring antennas that have the same gains. They form one of G groups."""
        groups = (batch.size, config.antenna_rows // self.sharing)
        self.dtype = np.dtype(np.complex64 if config.precision == "single" else np.complex128)
        self.factors = aligned_zeros((*groups, config.num_antennas * self.sharing, batch.rank), self.dtype)
        """G_n, (B, G, M · S, rank), with the antennas of one beam side by side. With S = 1 that is (B, N, M, rank)."""
        self.beam_gain = np.zeros((*rows, config.num_antennas))
        """``diag R_n``, (B, N, M)."""
        self.steady = np.zeros((*rows, batch.rank), np.bool_)
        """Which paths keep their amplitude."""
        self.arrivals: dict[int, Any] = {}
        """Of each downlink, for ``Start``: the azimuths (N, rank), a drop's ``Motion``, or None."""
        white = np.eye(config.user_antennas if config.combines else 0, dtype=np.complex128)
        self.noise_covariance = np.tile(white, (batch.size, config.users, 1, 1))
        """Of the noise and other cells at each user's A antennas, (B, U, A, A). Empty unless users combine them."""
        self.replaying = np.zeros(batch.size, np.bool_)
        """Whether a downlink's present channel is ``recorded``, and not made of its paths."""
        self.recorded: np.ndarray = np.zeros((batch.size, 0, 0), np.complex128)
        """(B, N, M), once any downlink has replayed."""
        width = 0 if config.subbands == 1 and not config.combines else -(-config.subbands // LANES) * LANES
        self.turns = aligned_zeros((*groups, batch.rank, 2, width), self.factors.real.dtype)
        """Each path's turn of phase on each sub-band, in planar form. One band needs it only for ``layer_sums``."""
        self.turns[..., 0, :1] = 1.0
        self._every_row = np.tile(np.arange(rows[1]), (batch.size, config.subbands, 1))
        self._every_beam = np.tile(np.arange(config.num_antennas), (batch.size, 1))

    def mean_gains(self, env: int) -> np.ndarray:
        """``tr R_n`` (N,) of one downlink's receivers, where they are now."""
        return self.beam_gain[env].sum(axis=1)

    def set_factors(self, env: int, users: slice, factors: np.ndarray) -> None:
        """Give some of one downlink's users their C-ordered ``factors`` (users, A, M, rank)."""
        config, (_, antennas, beams, rank) = self._config, factors.shape
        grouped = factors.reshape(len(factors), -1, self.sharing, beams, rank).swapaxes(2, 3)
        self.factors[env].reshape(config.users, *grouped.shape[1:])[users] = grouped
        parts = factors.reshape(-1, beams, rank).view(np.float64)
        gain = self.beam_gain[env, users.start * antennas : users.stop * antennas]
        np.einsum("nmr,nmr->nm", parts, parts, out=gain)

    def set_delays(self, env: int, delays: np.ndarray) -> None:
        """Give one downlink's paths their delays (N, rank), in seconds."""
        self.turns[env, ..., : self._config.subbands] = subband_turns(self._config, delays[:: self.sharing])

    def replay(self, env: int, channel: np.ndarray | None) -> None:
        """Give one downlink this channel (N, M), or with None let its paths make it again."""
        self.replaying[env] = channel is not None
        if channel is not None:
            if not self.recorded.size:
                self.recorded = np.zeros(self.beam_gain.shape, np.complex128)
            self.recorded[env] = channel

    def channels(self, envs: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """All channels g (E, F, N, M) of these downlinks, under the path gains (E, G, rank), in ``dtype``."""
        everything = self._every_row[: len(envs)], self._every_beam[: len(envs)]
        if self.turns.size:
            return self._matrices(envs, gains, *everything, as_rows=False)
        matrices = self._matrices(envs, gains, *everything)
        return np.conjugate(matrices, out=matrices)

    def scheduled(self, grant: Grant, gains: np.ndarray) -> np.ndarray:
        """The matrices H (E, F, Ns, K), whose rows are the scheduled ``g_nᴴ``, in ``dtype``.

        Unused places hold zeros.
        """
        return self._matrices(grant.envs, gains, grant.users, grant.beams)

    def _matrices(
        self, envs: np.ndarray, gains: np.ndarray, users: np.ndarray, beams: np.ndarray, as_rows: bool = True
    ) -> np.ndarray:
        out = np.empty((*users.shape, beams.shape[1]), self.dtype)

        def fill(start: int, stop: int) -> None:
            rows = slice(start, stop)
            arrays = envs[rows], gains[rows], users[rows], beams[rows], out[rows]
            if self.turns.size:
                wideband(self.factors, self.turns, *arrays, self.sharing, as_rows)
            else:
                narrowband(self.factors, *arrays, self.sharing)

        products = out[0].size * gains.shape[2]
        run_in_slices(fill, len(envs), -(-PRODUCTS_PER_THREAD // products))
        if self.recorded.size:
            rows = self.replaying[envs]
            out[rows] = picked(self.recorded[:, None], envs[rows], users[rows], beams[rows])
        return out


def subband_turns(config: System, delays: np.ndarray) -> np.ndarray:
    """The real and the imaginary part (..., 2, F) of ``exp(−j 2π f τ)``, for ``delays`` (...) in seconds."""
    count, bandwidth = config.subbands, config.bandwidth_mhz * 1e6
    centres = (np.arange(count) - (count - 1) / 2) * (bandwidth / count)
    phase = -2 * np.pi * delays[..., None] * centres
    return np.stack([np.cos(phase), np.sin(phase)], axis=-2)


def picked(channels: np.ndarray, envs: np.ndarray, users: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """The matrices H (E, F, Ns, K) of schedules, from a batch's channels g (B, F, N, M)."""
    out = np.empty((*users.shape, beams.shape[1]), np.complex128)

    least = -(-ENTRIES_PER_THREAD * len(envs) // (out.size or 1)) or 1
    run_in_slices(partial(pick, channels, envs, users, beams, out), len(envs), least)
    return out


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that starts on a cache line, so that its rows take no more lines than they must."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)
