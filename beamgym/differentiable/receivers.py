"""The SINRs and rates that a precoder gives, after the env's scaling to the power."""

import math

import torch
from torch import Tensor

from beamgym.differentiable.arguments import (
    Array,
    Channels,
    Errors,
    Power,
    near_one,
    ratio,
    shares_of,
    squared,
)
from beamgym.errors import one_of, whole_number


def sinrs(H: Array, W: Array, power: Power, powers: Array | None = None, mask: Array | None = None) -> Tensor:
    """The linear SINRs (..., L) of receivers with one antenna each, at unit noise.

    Args:
        H: the true channels (..., L, K).
        W: the precoder (..., K, L), at any scale.
        power: P, as a number or a tensor in the shape of the leading axes.
        powers: the rows' shares of P (..., L), at any scale, as under ``action="powers"``. Ones give
            ``power="per_user"``. With None, one factor scales all of W.
        mask: which rows (..., L) are scheduled. The others get no power, and an SINR of 0.
    """
    channels = Channels(H, mask)
    directions, gains = _scaled(channels, W, power, powers)
    signal, interference = signal_and_interference(
        squared(channels.values @ directions) * gains[..., None, :]
    )
    return signal / (1 + interference)


def rates(H: Array, W: Array, power: Power, powers: Array | None = None, mask: Array | None = None) -> Tensor:
    """Shannon's rates (..., L) in bit/s/Hz, before pilots and overhead. W is scaled as the env scales it.

    ``H`` (..., L, K), ``W`` (..., K, L), the ``power`` P at unit noise, the shares of P in ``powers`` (..., L) and
    the ``mask`` (..., L) are as for ``sinrs``.
    """
    return torch.log1p(sinrs(H, W, power, powers, mask)) / math.log(2)


def combined_sinrs(
    H: Array,
    W: Array,
    power: Power,
    powers: Array | None = None,
    mask: Array | None = None,
    *,
    noise: Array | None = None,
    receiver: str = "irc",
) -> Tensor:
    """The linear SINRs (..., L) of layers whose users combine their A antennas.

    Args:
        H: for each layer, the true channels (..., L, A, K) of its user's antennas, as in ``Scheduled.antennas``.
        W: the precoder (..., K, L), at any scale.
        power: P at unit noise, as a number or a tensor in the shape of the leading axes.
        powers: the layers' shares of P (..., L), as for ``sinrs``.
        mask: which layers (..., L) are scheduled.
        noise: the covariance (..., L, A, A) of the noise and the other cells at those antennas. None is white.
        receiver: "irc" or "mrc".
    """
    one_of("receiver", receiver, ("irc", "mrc"))
    channels = Channels(H, mask, ("L", "A", "K"))
    values, layers, antennas = channels.values, channels.rows, channels.values.shape[-2]
    directions, gains = _scaled(channels, W, power, powers)
    covariance = torch.eye(antennas, dtype=values.dtype, device=values.device)
    if noise is not None:
        given = channels.fitted("noise", noise, (layers, antennas, antennas), values.dtype)
        covariance = torch.where(channels.mask[..., None, None], given, covariance)
    received = (values.flatten(-3, -2) @ directions).unflatten(-2, (layers, antennas))  # (..., L, A, L)
    signal = received.diagonal(dim1=-3, dim2=-1).mT[..., None]
    # A layer is left out, and not subtracted, since it may dwarf the rest.
    others = gains[..., None, :] * _off_diagonal(layers, gains)
    covariance = covariance + (received * others[..., None, :]) @ received.mH
    if receiver == "irc":
        return gains * (signal.mH @ solved(covariance, signal)).real[..., 0, 0]
    combiner = near_one(signal, -2)
    disturbance = (combiner.mH @ covariance @ combiner).real
    return gains * ratio(squared(combiner.mH @ signal), disturbance)[..., 0, 0]


def combined_rates(
    H: Array,
    W: Array,
    power: Power,
    powers: Array | None = None,
    mask: Array | None = None,
    *,
    noise: Array | None = None,
    receiver: str = "irc",
) -> Tensor:
    """Shannon's rates (..., L) in bit/s/Hz of layers whose users combine their antennas, before pilots and overhead.

    ``H`` (..., L, A, K), ``W`` (..., K, L), the ``power`` P, the shares of P in ``powers`` (..., L), the ``mask``
    (..., L), the ``noise`` (..., L, A, A) and the ``receiver`` are as for ``combined_sinrs``.
    """
    return torch.log1p(combined_sinrs(H, W, power, powers, mask, noise=noise, receiver=receiver)) / math.log(
        2
    )


def predicted_sinrs(
    H: Array,
    W: Array,
    power: Power,
    powers: Array | None = None,
    mask: Array | None = None,
    *,
    errors: Errors,
    spare_antennas: int = 0,
) -> Tensor:
    """The linear SINRs (..., L) that the NR link predicts from an estimate, and by which it chooses the MCS.

    Args:
        H: the estimated channels (..., L, K).
        W: the precoder (..., K, L), at any scale.
        power: P at unit noise, as a number or a tensor in the shape of the leading axes.
        powers: the rows' shares of P (..., L), as for ``sinrs``.
        mask: which rows (..., L) are scheduled.
        errors: the estimate's ``correlation`` (..., L) and error ``power`` (..., L, K).
        spare_antennas: under ``receiver="irc"``, ``user_antennas`` less 1.
    """
    channels = Channels(H, mask)
    correlation, error = channels.errors(errors)
    directions, gains = _scaled(channels, W, power, powers)
    expected = correlation[..., None] * squared(channels.values @ directions) + error @ squared(directions)
    signal, leak = signal_and_interference(expected * gains[..., None, :])
    others = (channels.mask.sum(-1, keepdim=True) - 1).clamp(min=1).to(leak.dtype)
    spare_share = whole_number("spare_antennas", spare_antennas, low=0) / others
    return signal / (1 + leak / (1 + spare_share * leak / (1 + leak)))


def signal_and_interference(received: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's own power (..., L) and the others' sum, from the power (..., L, L) that it gets of each column."""
    return received.diagonal(dim1=-2, dim2=-1), (received * _off_diagonal(received.shape[-1], received)).sum(
        -1
    )


def solved(matrix: Tensor, right: Tensor) -> Tensor:
    """``matrix⁻¹ right`` for a regularised Gram matrix, even if rounding has swallowed the regulariser."""
    loading = 4 * torch.finfo(matrix.dtype).eps * matrix.detach().diagonal(dim1=-2, dim2=-1)
    leading = torch.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    # With fewer axes than the matrix, torch might take the right side for a stack of vectors.
    right = right.expand(*leading, *right.shape[-2:])
    return torch.linalg.solve_ex(matrix + torch.diag_embed(loading), right)[0]


def _off_diagonal(size: int, like: Tensor) -> Tensor:
    return 1 - torch.eye(size, dtype=like.dtype, device=like.device)


def _scaled(channels: Channels, W: Array, power: Power, powers: Array | None) -> tuple[Tensor, Tensor]:
    """Directions (..., K, L), and the factor (..., L) on the power of each.

    They stay apart because the square root of a share of 0 would have no gradient.
    """
    given = channels.fitted("W", W, (channels.beams, channels.rows), channels.values.dtype)
    directions = near_one(
        torch.where(channels.mask[..., None, :], given, 0), (-2, -1) if powers is None else -2
    )
    used = squared(directions).sum(-2)
    if powers is None:
        return directions, channels.power(power) * ratio(torch.ones_like(used), used.sum(-1, keepdim=True))
    return directions, channels.power(power) * ratio(shares_of(channels.amounts("powers", powers)), used)
