"""The precoders that have a closed form. Each gives W at any scale, with a column of zeros for an unused place."""

import torch
from torch import Tensor

from beamgym.differentiable.arguments import Array, Channels, Errors, Power
from beamgym.differentiable.receivers import solved
from beamgym.radio.precoding import ZF_CUTOFF


def rzf(H: Array, power: Power, mask: Array | None = None, *, loading: Array | None = None) -> Tensor:
    """Regularised zero-forcing: W (..., K, L) is ``Hᴴ (H Hᴴ + (L / P) I)⁻¹``, where L counts the scheduled rows.

    Args:
        H: the channels (..., L, K), as the base station knows them.
        power: P at unit noise, as a number or a tensor in the shape of the leading axes.
        mask: which rows (..., L) are scheduled.
        loading: a factor (..., L) on each row's regulariser. A row with a larger one is spared less interference.
            With the right factors and ``powers``, this precoder reaches the highest weighted rate of any linear one.
    """
    channels = Channels(H, mask)
    regulariser = channels.mask.sum(-1, keepdim=True) / channels.power(power)
    if loading is not None:
        regulariser = regulariser * channels.amounts("loading", loading)
    return _regularised(channels.values, regulariser)


def robust_rzf(
    H: Array, power: Power, errors: Errors, mask: Array | None = None, *, loading: Array | None = None
) -> Tensor:
    """W (..., K, L) of RZF whose regulariser also has the sum of the rows' errors, each as a mean over the beams.

    ``errors`` are the estimate's ``correlation`` (..., L) and error ``power`` (..., L, K). ``H`` (..., L, K), the
    ``power`` P at unit noise, the ``mask`` (..., L) and the ``loading`` (..., L) are as for ``rzf``. A beam with
    no channel and no error is an unused place.
    """
    channels = Channels(H, mask)
    regulariser = _robust_regulariser(channels, power, errors)
    if loading is not None:
        regulariser = regulariser * channels.amounts("loading", loading)
    return _regularised(channels.values, regulariser)


def coordinated_rzf(
    H: Array, power: Power, errors: Errors, leakage: Array, mask: Array | None = None
) -> Tensor:
    """W (..., K, L) is ``(Hᴴ H + leakage + α I)⁻¹ Hᴴ``, which also avoids the users of other cells.

    ``leakage`` (..., K, K) is as in ``Scheduled``. ``H`` (..., L, K), the ``power`` P at unit noise, the ``errors``,
    the ``mask`` (..., L) and α are as for ``robust_rzf``.
    """
    channels = Channels(H, mask)
    values, beams = channels.values, channels.beams
    alpha = torch.where(channels.mask.any(-1, keepdim=True), _robust_regulariser(channels, power, errors), 1)
    loaded = channels.fitted("leakage", leakage, (beams, beams), values.dtype)
    loaded = loaded + torch.diag_embed(alpha.expand(*alpha.shape[:-1], beams))
    return solved(values.mH @ values + loaded, values.mH)


def zf(H: Array, power: Power | None = None, mask: Array | None = None) -> Tensor:
    """Zero-forcing: W (..., K, L) is the pseudo-inverse of ``H`` (..., L, K), on the rows in ``mask`` (..., L).

    It ignores the ``power``, P at unit noise in any shape, which it takes so that it can stand in for ``rzf``.
    """
    channels = Channels(H, mask)
    cutoff = max(ZF_CUTOFF, torch.finfo(channels.real_type).eps * max(channels.rows, channels.beams))
    # What rounding leaves in the column of a row with no channel might be scaled up to its full power.
    return torch.linalg.pinv(channels.values, rtol=cutoff) * (channels.values != 0).any(-1)[..., None, :]


def mrt(H: Array, power: Power | None = None, mask: Array | None = None) -> Tensor:
    """Maximum-ratio transmission: W (..., K, L) is the adjoint of ``H`` (..., L, K), on the rows in ``mask`` (..., L).

    It ignores the ``power``, P at unit noise in any shape, which it takes so that it can stand in for ``rzf``.
    """
    return Channels(H, mask).values.mH.resolve_conj()


def _robust_regulariser(channels: Channels, power: Power, errors: Errors) -> Tensor:
    error = channels.errors(errors)[1]
    beams = ((channels.values != 0) | (error != 0)).any(-2).sum(-1, keepdim=True).clamp(min=1)
    regulariser = channels.mask.sum(-1, keepdim=True) / channels.power(power)
    return regulariser + error.sum((-2, -1))[..., None] / beams


def _regularised(channels: Tensor, regulariser: Tensor) -> Tensor:
    """``Hᴴ (H Hᴴ + diag(regulariser))⁻¹``, for a regulariser (..., L) or (..., 1)."""
    diagonal = torch.where((channels != 0).any(-1) | (regulariser > 0), regulariser, 1)
    return solved(channels @ channels.mH + torch.diag_embed(diagonal), channels).mH.resolve_conj()
