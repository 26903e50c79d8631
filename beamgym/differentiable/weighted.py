"""WMMSE in torch. ``beamgym.radio.wmmse`` has the iteration and its symbols."""

from typing import NamedTuple

import torch
from torch import Tensor

from beamgym.differentiable.arguments import (
    Array,
    Channels,
    Errors,
    Power,
    near_one,
    ratio,
    root,
    shares_of,
    squared,
)
from beamgym.differentiable.receivers import signal_and_interference, solved
from beamgym.errors import whole_number
from beamgym.radio.wmmse import LEAST_AMPLITUDE, MOST_ITERATIONS, TOLERANCE


def wmmse(
    H: Array,
    power: Power,
    weights: Array | None = None,
    mask: Array | None = None,
    *,
    errors: Errors | None = None,
    iterations: int = MOST_ITERATIONS,
) -> Tensor:
    """W (..., K, L) of weighted minimum mean square error (WMMSE), as the env computes it.

    Args:
        H: the channels (..., L, K), as the base station knows them.
        power: P at unit noise, as a number or a tensor in the shape of the leading axes.
        weights: those (..., L) on the rows' rates. None gives all the same.
        mask: which rows (..., L) are scheduled.
        errors: the estimate's ``correlation`` (..., L) and error ``power`` (..., L, K), for ``"robust-wmmse"``.
        iterations: the most that are run. Gradients pass through all of them, so a few suit training.
    """
    channels, iterations = Channels(H, mask), whole_number("iterations", iterations, low=0)
    equal = shares_of(channels.mask.to(channels.real_type))
    shares = equal if weights is None else shares_of(channels.amounts("weights", weights))
    shares = torch.where(shares.sum(-1, keepdim=True) == 0, equal, shares)
    expected, error = channels.values, torch.zeros_like(channels.values.real)
    if errors is not None:
        correlation, error = channels.errors(errors)
        expected = expected * root(correlation)[..., None]
    problem = _Problem(expected, error, shares, channels.power(power))

    directions = near_one(problem.directions(shares), -2)
    amplitudes = ratio(shares.clamp(min=LEAST_AMPLITUDE**2).sqrt(), root(squared(directions).sum(-2)))
    rzf, by_weight = (
        problem.point(problem.directions(equal)),
        problem.point(directions * amplitudes[..., None, :]),
    )
    best = by_weight.where(by_weight.value > rzf.value, rzf)
    running = best.value > 0
    for _ in range(iterations):
        if not running.is_meta and not running.any():
            break
        following = problem.after(best)
        gain = following.value - best.value
        best = following.where(running & (gain > 0), best)
        running = running & (gain > TOLERANCE * following.value)
    return best.precoder


class _Point(NamedTuple):
    """A precoder at the power P, and what the rows receive of it."""

    precoder: Tensor
    signal: Tensor
    disturbance: Tensor
    value: Tensor  # the objective, (..., 1)

    def where(self, chosen: Tensor, other: "_Point") -> "_Point":
        """This point where ``chosen`` (..., 1) is true, and elsewhere the other."""
        precoder = torch.where(chosen[..., None], self.precoder, other.precoder)
        return _Point(
            precoder, *(torch.where(chosen, *pair) for pair in zip(self[1:], other[1:], strict=True))
        )


class _Problem(NamedTuple):
    channels: Tensor
    error: Tensor
    weights: Tensor
    power: Tensor

    def directions(self, uplink_shares: Tensor) -> Tensor:
        """The columns of W, each over its c. Unlike the kernel's, this form has no ``1 / a`` to overflow."""
        uplink = (uplink_shares * self.power)[..., None, :]
        whitened = self.channels / (1 + uplink @ self.error)
        identity = torch.eye(uplink.shape[-1], dtype=uplink.dtype, device=uplink.device)
        directions = solved(whitened @ self.channels.mH * uplink + identity, whitened).mH
        return directions * (self.channels != 0).any(-1)[..., None, :]

    def point(self, precoder: Tensor) -> _Point:
        precoder = near_one(precoder, (-2, -1))
        precoder = precoder * root(
            ratio(self.power[..., None], squared(precoder).sum((-2, -1), keepdim=True))
        )
        signal, interference = signal_and_interference(squared(self.channels @ precoder))
        disturbance = 1 + interference + (self.error @ squared(precoder)).sum(-1)
        value = (self.weights * torch.log1p(signal / disturbance)).sum(-1, keepdim=True)
        return _Point(precoder, signal, disturbance, value.detach())

    def after(self, point: _Point) -> _Point:
        _, signal, disturbance, _ = point
        uplink_shares = shares_of(self.weights * signal / (signal + disturbance) / disturbance)
        amplitudes = self.weights * root(signal) / disturbance
        amplitudes = ratio(amplitudes, amplitudes.amax(-1, keepdim=True)).clamp(min=LEAST_AMPLITUDE)
        return self.point(self.directions(uplink_shares) * amplitudes[..., None, :])
