"""Fading that ages smoothly: each path's gain has the autocorrelation ``J0(2π f_d t)``.

A gain is a sum of S sinusoids, ``β(t) = Σ_s exp(j (2π f_d t cos α_s + φ_s)) / √S``, with uniform phases φ. That is a
closed form in t, so any slot costs the same. The angles α, between a ray and the user's heading, are evenly spaced
quantiles of their law, all shifted by one uniform draw. They lie on a ring round the user, or where the source says
from where a path arrives, in a narrow fan about that. Either way each is uniform over the headings, which gives J0.
A source that knows its users' motion gives the law of ``cos α`` itself.
"""

import math
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.threads import run_in_slices
from beamgym.config import LIGHT_SPEED, System
from beamgym.radio.fading import Fading
from beamgym.stage import Batch, Start

SINUSOIDS = 16  # a multiple of 4
FAN_SPREAD = math.radians(15)  # the standard deviation of a path's rays about its arrival
SINUSOIDS_PER_THREAD = 200_000
# A phase is a 32-bit share of a turn, so it wraps round without rounding, however late the slot.
_TURN = 2**32

# Taylor coefficients of sin x / x and of cos x in x², the highest first. |x| is at most π / 2.
_SINE = tuple(np.float32((-1) ** n / math.factorial(2 * n + 1)) for n in range(5, -1, -1))
_COSINE = tuple(np.float32((-1) ** n / math.factorial(2 * n)) for n in range(6, -1, -1))
_SINE_REST, _COSINE_REST = _SINE[1:], _COSINE[1:]


class Motion(NamedTuple):
    """How users move among their paths. The cosine between a path's rays and the user's heading is Gaussian."""

    speeds: np.ndarray  # (users,) in m/s
    cosines: np.ndarray  # (users, rank), the mean
    spreads: np.ndarray  # (users, rank), the standard deviation


def doppler_hz(speed_mps: np.ndarray | float, carrier_ghz: float) -> np.ndarray | float:
    """The largest Doppler shift, ``f_d = speed × carrier / c``."""
    return speed_mps * (carrier_ghz * 1e9 / LIGHT_SPEED)


class DopplerFading(Fading):
    """The speed sets only how fast a user fades: its paths stay. A steady path is one sinusoid."""

    uses = ("carrier_ghz", "slot_ms")

    def __init__(self, batch: Batch, steady: np.ndarray) -> None:
        super().__init__(batch, steady)
        paths = self.distinct * batch.rank
        self._phases, self._advances = np.zeros((2, batch.size, SINUSOIDS, paths), np.uint32)
        self._amplitudes = np.zeros((batch.size, paths))
        self.speeds = self.per_user()
        """In m/s, (B, U). No policy is shown them."""
        if not self.config.top_speed:
            warnings.warn(
                "With fading='doppler' and speed_mps=0 the channel never changes in an episode. Set a speed.",
                stacklevel=2,
            )

    @classmethod
    def power_correlation(cls, config: System, slots: np.ndarray) -> np.ndarray:
        """``J0²``, as a mean over the speeds that a user may have."""
        from scipy.special import j0

        speeds, chances = config.speed_distribution
        shifts = doppler_hz(np.reshape(speeds, (-1, 1)), config.carrier_ghz) * (config.slot_ms / 1000)
        return np.average(j0(2 * np.pi * shifts * slots) ** 2, axis=0, weights=chances)

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        config, rng = self.config, np.random.default_rng(start.key)
        steady, antennas = self.steady[env, :: self.sharing].ravel(), self.distinct // config.users
        phases = rng.integers(_TURN, size=self._phases.shape[1:], dtype=np.uint32)

        def by_path(values: np.ndarray) -> np.ndarray:
            """Antennas that fade independently see the same rays, in their own phases."""
            return np.broadcast_to(values, (config.users, self.batch.rank)).repeat(antennas, axis=0).ravel()

        offsets = by_path(rng.random((config.users, self.batch.rank)))
        headings = by_path(2 * np.pi * rng.random((config.users, 1)))
        quantiles = (np.arange(SINUSOIDS)[:, None] + offsets) / SINUSOIDS
        known: Motion | np.ndarray | None = start.arrivals
        self.speeds[env] = known.speeds if isinstance(known, Motion) else config.draw_speeds(rng)
        if start.speeds is not None:
            self.speeds[env] = start.speeds
        if known is None:
            cosines = np.cos(np.where(steady, offsets, quantiles) * np.pi)
        else:
            from scipy.special import ndtri

            fan = np.where(steady, 0.0, ndtri(quantiles.clip(1e-12, 1 - 1e-12)))
            if isinstance(known, Motion):
                cosines = (by_path(known.cosines) + by_path(known.spreads) * fan).clip(-1, 1)
            else:
                cosines = np.cos(known[:: self.sharing].ravel() - headings + FAN_SPREAD * fan)
        shifts = doppler_hz(self.speeds[env, :, None], config.carrier_ghz) * (config.slot_ms / 1000)
        turns = by_path(np.asarray(shifts)) * cosines
        self._advances[env] = np.rint((turns - np.rint(turns)) * _TURN).astype(np.int64).astype(np.uint32)
        self._phases[env] = np.where(steady, phases[0], phases)
        self._amplitudes[env] = np.where(steady, 1 / SINUSOIDS, SINUSOIDS**-0.5)

    def user_speeds(self, env: int) -> np.ndarray:
        return self.speeds[env]

    def gains(self, envs: np.ndarray) -> np.ndarray:
        gains = np.empty((len(envs), self.distinct, self.batch.rank), np.complex128)
        fill = partial(_sums, self._phases, self._advances, self._amplitudes, self.steps, envs, gains)
        run_in_slices(fill, len(envs), -(-SINUSOIDS_PER_THREAD // (SINUSOIDS * self._amplitudes.shape[1])))
        return gains


@lean_kernel
def _phasor(phase: np.float32) -> tuple[np.float32, np.float32]:
    """Its cosine and sine. Polynomials in single precision, good to 10⁻⁶, let the caller's loop take vectors."""
    half = phase * np.float32(math.pi / _TURN)
    square, sine, cosine = half * half, _SINE[0], _COSINE[0]
    for coefficient in _SINE_REST:
        sine = sine * square + coefficient
    for coefficient in _COSINE_REST:
        cosine = cosine * square + coefficient
    sine *= half
    return cosine * cosine - sine * sine, np.float32(2.0) * sine * cosine


@kernel
def _sums(
    phases: np.ndarray,
    advances: np.ndarray,
    amplitudes: np.ndarray,
    steps: np.ndarray,
    envs: np.ndarray,
    gains: np.ndarray,
    start: int,
    stop: int,
) -> None:
    paths = amplitudes.shape[1]
    real, imaginary, now = (
        np.empty(paths, np.float32),
        np.empty(paths, np.float32),
        np.empty((4, paths), np.float32),
    )
    for row in range(start, stop):
        env, flat = envs[row], gains[row].reshape(paths)
        real.fill(0.0)
        imaginary.fill(0.0)
        step = np.uint32(steps[env])
        for first in range(0, SINUSOIDS, 4):
            for index in range(4):
                initial, advance, phase = phases[env, first + index], advances[env, first + index], now[index]
                for path in range(paths):
                    phase[path] = np.float32(np.int32(initial[path] + advance[path] * step))
            for path in range(paths):  # Four at a time hide the latency of the polynomials.
                a, b = _phasor(now[0, path]), _phasor(now[1, path])
                c, d = _phasor(now[2, path]), _phasor(now[3, path])
                real[path] = real[path] + a[0] + b[0] + c[0] + d[0]
                imaginary[path] = imaginary[path] + a[1] + b[1] + c[1] + d[1]
        for path in range(paths):
            amplitude = amplitudes[env, path]
            flat[path] = complex(real[path] * amplitude, imaginary[path] * amplitude)
