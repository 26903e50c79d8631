"""The base station's one estimator of how far a channel has moved from its estimate.

A channel is taken as ρ times its estimate, plus an error with ``1 − ρ²`` of the covariance of its fading paths. A turn
of the whole vector's phase does a precoder no harm, and that is all that a steady line of sight does, and much of
what a path with a narrow Doppler fan does. ``View.csi_agreement`` counts such turns, so it is not used. Instead,
``1 − ρ²`` is the power of a new estimate that is orthogonal to the one before, over the power that an independent
draw of the channel would have there.

It uses only what a base station knows: the successive estimates, the covariances, and the noise of a sounding.
"""

from typing import Any, NamedTuple

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.compute.planar import squared
from beamgym.compute.simd import LANES, add_inner, load_entries, total, widened, zeros
from beamgym.compute.simd_real import lane_sum, powers, repeated
from beamgym.radio.layers import RowStatistics
from beamgym.radio.path_sums import powers_along
from beamgym.radio.paths import Paths
from beamgym.stage import AMPLITUDE_LIMIT, Batch

MEMORY = 0.9  # The share of the running sums that is kept at each new estimate.
FIRST_CORRELATION = 0.8  # ρ² after one sounding period, until there are two estimates
LEAST_CORRELATION = 0.17  # A lower ρ² tells only that the user is fast, and not how fast.
_TINY = 1e-300


class EstimateError(NamedTuple):
    """A channel is expected to be its estimate times ``√correlation``, plus an independent error."""

    correlation: np.ndarray
    """ρ² (..., rows): the share of each estimate's power that the channel still has."""
    power: np.ndarray
    """The error's mean power (..., rows, beams) on each beam, in the unit of ``|g|²``."""


class Ageing:
    """Learns how fast the channel of each of the R user antennas ages, and gives the errors of the N rows."""

    def __init__(self, batch: Batch, paths: Paths, rows: RowStatistics, first_lag: int) -> None:
        config = self._config = batch.config
        self._paths, self._rows, self._first_lag = paths, rows, first_lag
        self._noise_share = 0.0 if config.csi_error_db is None else 10 ** (config.csi_error_db / 10)
        antennas = (batch.size, config.antenna_rows)
        self.correlation = np.ones(antennas)
        """ρ² (B, R) between two successive estimates."""
        self.noise = np.zeros(antennas)
        """The power (B, R) of a sounding's error on each beam."""
        self._fading_share = np.zeros(antennas)  # of the power, that the paths which fade have
        self._fading_gain = np.zeros(rows.beam_gain.shape)  # those paths' power (B, N, M) on each beam
        self._scale, self._sums = np.ones(antennas), np.zeros((batch.size, 3, config.antenna_rows))
        self._lag = np.ones(batch.size)  # the mean number of slots between two estimates
        self._widths = (config.user_antennas, config.user_layers) if config.combines else (1, 1)
        self._every_beam = np.tile(np.arange(config.num_antennas), (batch.size, 1))
        self.scales = np.ones(rows.beam_gain.shape[:2])
        """What each row's estimate has been multiplied by, (B, N). Its errors are given in that unit."""

    def reset(self, env: int) -> None:
        """Forget all that was learned in one downlink, whose new paths are in place."""
        self.correlation[env], self._scale[env], self._sums[env] = FIRST_CORRELATION, 1.0, 0.0
        self._lag[env] = self._first_lag
        self.read_statistics(env)

    def read_statistics(self, env: int) -> None:
        """Take in the covariances of one downlink's users, where they are now."""
        config, paths, gain = self._config, self._paths, self._paths.mean_gains(env)
        factors = paths.factors[env]
        (groups, _, rank), sharing = factors.shape, len(gain) // len(factors)
        parts = factors.view(factors.real.dtype).reshape(groups, -1, sharing, 2 * rank)
        fades = (~paths.steady[env, ::sharing]).repeat(2, axis=1).astype(parts.dtype)
        fading_gain = (
            np.einsum("gmsr,gmsr,gr->gsm", parts, parts, fades).reshape(len(gain), -1).astype(np.float64)
        )
        self._fading_share[env] = fading_gain.sum(axis=1) / (gain + _TINY)
        self.noise[env] = self._noise_share * gain / config.num_antennas
        if config.combines:  # A layer has the share of its user's error that it has of its user's mean power.
            shares = self._rows.beam_gain[env].sum(axis=1) / (self.by_row(gain) + _TINY)
            fading_gain = self.by_row(fading_gain.T).T * shares[:, None]
        self._fading_gain[env] = fading_gain

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Values (..., R) of the antennas as values (..., N) of the rows. A layer has its user's mean."""
        config = self._config
        if not config.combines:
            return values
        means = values.reshape(*values.shape[:-1], config.users, -1).sum(axis=-1) / config.user_antennas
        return means.repeat(config.user_layers, axis=-1)

    def errors(
        self, envs: np.ndarray, ages: np.ndarray, rows: np.ndarray, beams: np.ndarray
    ) -> EstimateError:
        """The errors of ``rows`` (E, F, L) on ``beams`` (E, K), for estimates of ``ages`` (E,). −1 gives zeros."""
        kept, power = self._on_beams(envs, ages, beams, np.float64)
        out = EstimateError(np.empty(rows.shape), np.empty((*rows.shape, beams.shape[1])))
        _gather(kept, power, rows, *out)
        return out

    def all_errors(self, envs: np.ndarray, ages: np.ndarray, dtype: Any = np.float64) -> EstimateError:
        """The errors (E, N, M) of all rows. In float32 they are for the observation, and keep within its limits."""
        return EstimateError(*self._on_beams(envs, ages, self._every_beam, dtype))

    def _on_beams(self, envs: np.ndarray, ages: np.ndarray, beams: np.ndarray, dtype: Any) -> tuple[Any, Any]:
        shape = (len(envs), self.scales.shape[1], beams.shape[1])
        kept, power = np.empty(shape[:2], dtype), np.empty(shape, dtype)
        state = self.correlation, self._scale, self._fading_share, self.noise, self._lag, self._fading_gain
        limit = np.inf if dtype is np.float64 else AMPLITUDE_LIMIT**2
        _expect(*state, self.scales, *self._widths, limit, envs, ages, beams, kept, power)
        return kept, power

    def learn(self, env: int, older: np.ndarray, newer: np.ndarray, lag: int) -> np.ndarray:
        """Compare two successive estimates (F, R, M) of one downlink, which were measured ``lag`` slots apart.

        Returns the real part (R,) of each antenna's correlation between the two.
        """
        weights, (moved, blur, agreement) = np.empty(older.shape[1::-1]), np.empty((3, older.shape[1]))
        _compare(older, newer, self.noise[env], weights, moved, blur, agreement)
        along, paths = self._powers_along(env, older, weights), self._paths
        statistics = paths.mean_gains(env), self._fading_share[env], paths.steady[env]
        _update(moved, blur, along, *statistics, self._sums[env], self.correlation[env], self._scale[env])
        self._lag[env] += (1 - MEMORY) * (lag - self._lag[env])
        return agreement

    def _powers_along(self, env: int, estimate: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each path's mean power (R, rank) along an ``estimate`` (F, R, M), summed with ``weights`` (R, F)."""
        return powers_along(self._paths.factors[env], estimate, weights)


@lean_kernel
def _compare(
    older: np.ndarray,
    newer: np.ndarray,
    beam_noise: np.ndarray,
    weights: np.ndarray,
    moved: np.ndarray,
    blur: np.ndarray,
    agreement: np.ndarray,
) -> None:
    """Write the ``weights`` (R, F) that average over the older directions, and three numbers for each antenna.

    A channel that stood still would show the noise of the new estimate, and the ``blur`` of the old direction.
    ``moved`` is the orthogonal power beyond those.
    """
    bands, antennas, beams = older.shape
    for n in range(antennas):
        noise = (beams - 1) * beam_noise[n]
        orthogonal = blurred = inner = all_old = all_new = 0.0
        for band in range(bands):
            old, new = older[band, n], newer[band, n]
            old_powers, new_powers, products = repeated(0.0), repeated(0.0), zeros()
            for start in range(0, beams, LANES):
                before, now = widened(load_entries(old, start)), widened(load_entries(new, start))
                old_powers, new_powers = old_powers + powers(before), new_powers + powers(now)
                products = add_inner(products, before, now)
            old_power, new_power, product = lane_sum(old_powers), lane_sum(new_powers), total(products)
            inner, all_old, all_new = inner + product.real, all_old + old_power, all_new + new_power
            old_power += _TINY
            orthogonal += new_power - squared(product) / old_power - noise
            blurred += noise * max(old_power - noise, 0.0) / old_power
            weights[n, band] = 1.0 / (bands * old_power)
        moved[n], blur[n], scale = (orthogonal - blurred) / bands, blurred / bands, np.sqrt(all_old * all_new)
        agreement[n] = min(max(inner / scale, -1.0), 1.0) if scale > 0.0 else 0.0


@lean_kernel
def _update(
    moved: np.ndarray,
    blur: np.ndarray,
    along: np.ndarray,
    gain: np.ndarray,
    fading_share: np.ndarray,
    steady: np.ndarray,
    sums: np.ndarray,
    correlation: np.ndarray,
    scale: np.ndarray,
) -> None:
    """Add one comparison to the running ``sums`` (3, R), and write what follows from them to the last two arrays."""
    for n in range(len(gain)):
        independent, faded = gain[n] - blur[n], (gain[n] - blur[n]) * fading_share[n]
        for path in range(along.shape[1]):
            independent, faded = independent - along[n, path], faded - along[n, path] * (not steady[n, path])
        sums[0, n] = MEMORY * sums[0, n] + moved[n]
        sums[1, n], sums[2, n] = MEMORY * sums[1, n] + independent, MEMORY * sums[2, n] + faded
        least = 1e-9 * gain[n] + _TINY
        independent, faded = max(sums[1, n], least), max(sums[2, n], least)
        correlation[n] = min(max(1.0 - sums[0, n] / independent, LEAST_CORRELATION), 1.0)
        # Beside a steady path the old fading stays in the estimate, so the error can reach twice the fading's power.
        scale[n] = min(max(independent / faded, 1.0), 2.0)


@lean_kernel
def _expect(
    between: np.ndarray,
    scale: np.ndarray,
    fading_share: np.ndarray,
    beam_noise: np.ndarray,
    lag: np.ndarray,
    fading_gain: np.ndarray,
    units: np.ndarray,
    antennas: int,
    layers: int,
    limit: float,
    envs: np.ndarray,
    ages: np.ndarray,
    beams: np.ndarray,
    kept: np.ndarray,
    power: np.ndarray,
) -> None:
    """So many neighbouring ``layers`` have the mean of so many ``antennas``, whose ρ² is ``between`` estimates."""
    _, receivers, every_beam = fading_gain.shape
    for index, env in enumerate(envs):
        selected, age = beams[index], ages[index] / lag[env]
        for user in range(receivers // layers):
            stale = lost = noise = (
                0.0  # The first is the error, as a share of the power of the paths that fade.
            )
            for n in range(user * antennas, (user + 1) * antennas):
                # 1 − ρ² starts as the square of the age. Narrow fans level it off, so a low ρ² means a steep start.
                growth = (1.0 - between[env, n]) * age * age
                share = growth / (between[env, n] * between[env, n] + growth) * scale[env, n]
                stale, lost, noise = (
                    stale + share,
                    lost + share * fading_share[env, n],
                    noise + beam_noise[env, n],
                )
            for row in range(user * layers, (user + 1) * layers):
                kept[index, row], unit = (
                    max(1.0 - lost / antennas, 0.0),
                    units[env, row] * units[env, row] / antennas,
                )
                gain, error = fading_gain[env, row], power[index, row]
                if selected[-1] == every_beam - 1 == len(selected) - 1:
                    for beam in range(every_beam):
                        error[beam] = min((stale * gain[beam] + noise) * unit, limit)
                else:
                    for k, beam in enumerate(selected):
                        error[k] = min((stale * gain[beam] + noise) * unit, limit) * (beam >= 0)


@lean_kernel
def _gather(
    kept: np.ndarray, errors: np.ndarray, rows: np.ndarray, correlation: np.ndarray, power: np.ndarray
) -> None:
    for index in range(len(rows)):
        for band in range(rows.shape[1]):
            for place, row in enumerate(rows[index, band]):
                error, entries = errors[index, max(row, 0)], power[index, band, place]
                correlation[index, band, place] = kept[index, row] if row >= 0 else 0.0
                for k in range(len(entries)):
                    entries[k] = error[k] if row >= 0 else 0.0
