"""The weighted minimum mean square error (WMMSE) precoder, which climbs to a local maximum of the weighted rate.

With the noise written as ``tr(W Wᴴ) / P``, the rates do not depend on the scale of W, and an iteration needs no
search for a multiplier. If row n has the signal s, and noise and interference d, then the next W is

    (Hᴴ diag(a) H + I + Σ a_n E_n)⁻¹ Hᴴ diag(c),  where  a ∝ w s / (d (s + d)),  Σ a = P  and  c = w √s / d.

E_n is the diagonal covariance of row n's error, if the precoder heeds errors. a holds the powers of the dual uplink.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import invert_shifted, multiply, planar, squared
from beamgym.compute.simd import get, put
from beamgym.config import setting, whole
from beamgym.radio.precoding import Errors, Precoder, Weights, in_slices, zero_precoders

MOST_ITERATIONS = 1000
TOLERANCE = 1e-7  # An iteration that adds less than this share of the weighted rate is the last.
# A row that is switched off keeps this share of the largest c, so that its column still has a direction.
LEAST_AMPLITUDE = 1e-12
_LEAST_UPLINK_SHARE = 1e-40  # keeps 1 / a finite


class Wmmse(Precoder):
    """WMMSE under the total power P, for rows that are receivers of one antenna. It takes an estimate as exact."""

    uses_weights = True

    wmmse_iterations: int = setting(MOST_ITERATIONS, whole(0, 10**6))

    def precode(
        self, channels: np.ndarray, sizes: np.ndarray, errors: Errors = None, weights: Weights = None
    ) -> np.ndarray:
        precoders, error = zero_precoders(channels), np.empty((len(channels), 0, 0))
        if self.uses_errors and errors:
            channels, error = channels * np.sqrt(errors.correlation)[:, :, None], errors.power
        inputs = channels, sizes, error, cast(np.ndarray, weights)
        in_slices(_wmmse, *inputs, precoders, self.batch.power, self.wmmse_iterations)
        return precoders


class RobustWmmse(Wmmse):
    """WMMSE on the expected channel, which counts all that the estimate's error lets through as noise."""

    uses_errors = True


class _Work(NamedTuple):
    """One matrix's iteration. The fields up to ``scratch`` are planar."""

    channel: np.ndarray  # H
    whitened: np.ndarray  # Hᴴ, with each beam divided by 1 + Σ a_n E_n
    gram: np.ndarray
    directions: np.ndarray  # W, before its columns are scaled
    received: np.ndarray  # H times the directions
    scratch: np.ndarray
    weights: np.ndarray  # w, which sums to 1
    uplink: np.ndarray  # a
    lengths: np.ndarray  # the directions' squared norms
    gains: np.ndarray  # the factors on those
    signal: np.ndarray  # s
    disturbance: np.ndarray  # d


@lean_kernel
def _solve_directions(work: _Work, error: np.ndarray, users: int, beams: int) -> None:
    """The columns of W, each over ``c / a``. This form inverts an L × L matrix."""
    for k in range(beams):
        noise = 1.0
        for n in range(users if len(error) else 0):
            noise += work.uplink[n] * error[n, k]
        for n in range(users):
            put(work.whitened, k, n, get(work.channel, n, k).conjugate() * (1.0 / noise))
    multiply(work.gram, work.channel, work.whitened, users, beams, users)
    shift = math.inf
    for n in range(users):
        shift = min(shift, 1.0 / work.uplink[n])
    for n in range(users):
        put(work.gram, n, n, get(work.gram, n, n).real + (1.0 / work.uplink[n] - shift))
    invert_shifted(work.gram, users, shift, work.scratch)
    multiply(work.directions, work.whitened, work.gram, beams, users, users)
    multiply(work.received, work.channel, work.directions, users, beams, users)
    work.lengths.fill(0.0)
    for k in range(beams):
        for j in range(users):
            work.lengths[j] += squared(get(work.directions, k, j))


@lean_kernel
def _weighted_rate(work: _Work, error: np.ndarray, users: int, beams: int, power: float) -> float:
    """Scale the gains to the power, and work out s and d. Returns the objective, in nats."""
    used = 0.0
    for j in range(users):
        used += work.gains[j] * work.lengths[j]
    for j in range(users):
        work.gains[j] *= power / used if used > 0.0 else 0.0
    for n in range(users):
        disturbance = 1.0
        for j in range(users):
            disturbance += work.gains[j] * squared(get(work.received, n, j)) * (j != n)
        work.signal[n], work.disturbance[n] = work.gains[n] * squared(get(work.received, n, n)), disturbance
    for k in range(beams if len(error) else 0):
        on_beam = 0.0
        for j in range(users):
            on_beam += work.gains[j] * squared(get(work.directions, k, j))
        for n in range(users):
            work.disturbance[n] += error[n, k] * on_beam
    total = 0.0
    for n in range(users):
        total += work.weights[n] * math.log1p(work.signal[n] / work.disturbance[n])
    return total


@lean_kernel
def _start(work: _Work, error: np.ndarray, users: int, beams: int, power: float, by_weight: bool) -> float:
    """Begin at RZF, or at the optimum of high SNRs, whose powers follow the weights. Returns the objective."""
    for n in range(users):
        work.uplink[n] = power * (max(work.weights[n], _LEAST_UPLINK_SHARE) if by_weight else 1.0 / users)
    _solve_directions(work, error, users, beams)
    for j in range(users):
        share = max(work.weights[j], LEAST_AMPLITUDE**2)
        work.gains[j] = share / work.lengths[j] if by_weight and work.lengths[j] > 0.0 else 1.0
    return _weighted_rate(work, error, users, beams, power)


@lean_kernel
def _iterate(work: _Work, error: np.ndarray, users: int, beams: int, power: float) -> float:
    """One iteration, from a W whose objective is above 0. Returns the next one's."""
    total = largest = 0.0
    for n in range(users):
        signal, disturbance = work.signal[n], work.disturbance[n]
        work.uplink[n] = work.weights[n] * signal / (disturbance * (signal + disturbance))
        work.gains[n] = work.weights[n] * math.sqrt(signal) / disturbance
        total, largest = total + work.uplink[n], max(largest, work.gains[n])
    for n in range(users):
        work.uplink[n] = power * max(work.uplink[n] / total, _LEAST_UPLINK_SHARE)
        work.gains[n] = (max(work.gains[n] / largest, LEAST_AMPLITUDE) / work.uplink[n]) ** 2
    _solve_directions(work, error, users, beams)
    return _weighted_rate(work, error, users, beams, power)


@lean_kernel
def _write(work: _Work, users: int, beams: int, precoder: np.ndarray) -> None:
    for j in range(users):
        scale = math.sqrt(work.gains[j])
        for k in range(beams):
            precoder[k, j] = get(work.directions, k, j) * scale


@lean_kernel
def _share_out(weights: np.ndarray, users: int, out: np.ndarray) -> None:
    """Weights that sum to 1. If all are 0, they count as equal."""
    largest = total = 0.0
    for n in range(users):
        largest = max(largest, weights[n])
    for n in range(users):
        out[n] = weights[n] / largest if largest > 0.0 else 1.0
        total += out[n]
    for n in range(users):
        out[n] /= total


@kernel
def _wmmse(
    channels: np.ndarray,
    sizes: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
    precoders: np.ndarray,
    power: float,
    iterations: int,
) -> None:
    """``errors`` has no rows where the channels are taken as exact."""
    _, rows, columns = channels.shape
    by_row = np.zeros((6, rows))
    work = _Work(
        channel=planar(rows, columns),
        whitened=planar(columns, rows),
        gram=planar(rows, rows),
        directions=planar(columns, rows),
        received=planar(rows, rows),
        scratch=planar(2, rows),
        weights=by_row[0],
        uplink=by_row[1],
        lengths=by_row[2],
        gains=by_row[3],
        signal=by_row[4],
        disturbance=by_row[5],
    )
    for index in range(len(channels)):
        users, beams, error = sizes[index, 0], sizes[index, 1], errors[index]
        if not users or not beams:
            continue
        for n in range(users):
            for k in range(beams):
                put(work.channel, n, k, channels[index, n, k])
        _share_out(weights[index], users, work.weights)
        by_weight = _start(work, error, users, beams, power, True)
        best = _start(work, error, users, beams, power, False)
        if by_weight > best:
            best = _start(work, error, users, beams, power, True)
        _write(work, users, beams, precoders[index])
        for _ in range(iterations if best > 0.0 else 0):
            gain = _iterate(work, error, users, beams, power) - best
            if gain > 0.0:  # Only rounding can make it negative.
                _write(work, users, beams, precoders[index])
            best += gain
            if not gain > TOLERANCE * best:
                break
