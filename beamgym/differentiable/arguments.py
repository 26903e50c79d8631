"""Turning arguments into tensors that fit a stack of channels, and arithmetic whose gradient is finite at zero."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from beamgym.errors import InputError

Array = Tensor | np.ndarray
Power = Tensor | float
Errors = Sequence[Array]


def as_tensor(given: object) -> Tensor:
    """A tensor as it is, or a copy of anything else. Python's floats keep their double precision."""
    return given if isinstance(given, Tensor) else torch.from_numpy(np.array(given))


class Channels:
    """Channels (..., L, K) or (..., L, A, K) with their ``mask`` (..., L). Masked rows are zero, whatever they held."""

    def __init__(self, given: Array, mask: Array | None, axes: tuple[str, ...] = ("L", "K")) -> None:
        values = as_tensor(given)
        if values.ndim < len(axes) or 0 in values.shape[-len(axes) :]:
            raise InputError(
                f"Give channels of shape (..., {', '.join(axes)}). These have {tuple(values.shape)}."
            )
        self.values = values.to(torch.promote_types(values.dtype, torch.complex64))
        self.real_type = self.values.dtype.to_real()
        self.rows, self.beams = values.shape[-len(axes)], values.shape[-1]
        self._leading = values.shape[: -len(axes)]
        if mask is None:
            self.mask = (self.values != 0).flatten(1 - len(axes)).any(-1)
        else:
            self.mask = self.fitted("mask", mask, (self.rows,), torch.bool)
        self.values = torch.where(self.mask[(..., *[None] * (len(axes) - 1))], self.values, 0)

    def fitted(self, name: str, given: object, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """``given`` on the channels' device. Its last axes must have this ``shape``, and the others broadcast."""
        tensor = as_tensor(given)
        split = tensor.ndim - len(shape)
        pairs = zip(tensor.shape[:split][::-1], self._leading[::-1], strict=False)
        if split < 0 or tensor.shape[split:] != shape or any(1 != a != b != 1 for a, b in pairs):
            raise InputError(
                f"{name} has the shape {tuple(tensor.shape)}, which does not fit these channels. Give the shape "
                f"{(*self._leading, *shape)}."
            )
        if tensor.is_complex() and not dtype.is_complex:
            raise InputError(f"{name} is complex. Give real numbers.")
        return tensor.to(self.values.device, dtype)

    def amounts(self, name: str, given: object, *more_axes: int) -> Tensor:
        """Real values (..., L, *more_axes) that are not negative. They are zero in the masked rows."""
        tensor = self.fitted(name, given, (self.rows, *more_axes), self.real_type)
        tensor = torch.where(self.mask[(..., *[None] * len(more_axes))], tensor, 0)
        if not tensor.is_meta and (tensor < 0).any():
            raise InputError(f"{name} has the negative value {tensor.min().item():g}. Give 0 or more.")
        return tensor

    def power(self, given: Power) -> Tensor:
        """P (..., 1), from a number or a tensor (...)."""
        tensor = as_tensor(given)
        if not tensor.is_meta and not tensor.is_complex() and not (tensor > 0).all():
            raise InputError(
                f"The power is {tensor.min().item():g}. Give P above 0, such as env.total_power."
            )
        return self.fitted("power", tensor, (), self.real_type)[..., None]

    def errors(self, given: Errors) -> tuple[Tensor, Tensor]:
        """The ``correlation`` (..., L) and the ``power`` (..., L, K) of an ``EstimateError``."""
        if not isinstance(given, Sequence) or len(given) != 2:
            raise InputError("Give the errors as the pair (correlation, power), such as Scheduled.errors.")
        return self.amounts("correlation", given[0]), self.amounts("error power", given[1], self.beams)


def squared(values: Tensor) -> Tensor:
    """``|values|²``."""
    return values.real.square() + values.imag.square()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or 0 where the denominator is 0."""
    empty = denominator == 0
    return torch.where(empty, 0, numerator / torch.where(empty, 1, denominator))


def root(values: Tensor) -> Tensor:
    """The square root, with a gradient of 0 at 0."""
    empty = values == 0
    return torch.where(empty, 0, torch.where(empty, 1, values).sqrt())


def shares_of(values: Tensor) -> Tensor:
    """Values (..., L) over their sum, or zeros if all are 0."""
    values = near_one(values, -1)
    return ratio(values, values.sum(-1, keepdim=True))


def near_one(values: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    """``values`` over their largest magnitude along ``axes``, so that their squares stay in range.

    The divisor has no gradient, which is exact wherever the scale does not matter.
    """
    largest = values.detach().abs().amax(axes, keepdim=True)
    return values / torch.where(largest < torch.finfo(largest.dtype).tiny, torch.inf, largest)
