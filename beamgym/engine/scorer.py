"""What schedules would get, under an env's own precoder and link."""

import math

import numpy as np
from numpy.typing import ArrayLike

from beamgym.engine.step import Pipeline
from beamgym.errors import InputError
from beamgym.radio.ageing import EstimateError


class Scorer:
    """Scores matrices H (..., L, K), whose rows are the ``g_nᴴ`` of L users on K beams. It changes nothing.

    The matrix of a schedule is ``channel[np.ix_(users, beams)].conj()``. ``view.scorer`` is the one for an
    env's own ``pipeline``. Where users combine their antennas, a row is a layer seen through a fixed filter, and the
    noise is taken as white. If it is, MMSE-IRC reaches or exceeds that SINR. Other cells can put more of their
    interference into that filter than its mean, or less.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self._precoder, self._link, self._sounding = pipeline.precoder, pipeline.link, pipeline.sounding
        self.frame_share = float(pipeline.frame.shares.mean())
        """The mean share of a slot that the frame leaves for data."""
        self.uses_weights = pipeline.precoder.uses_weights
        """Whether the precoder depends on the rows' ``weights``, so that no schedule can be scored without them."""
        self.uses_errors = pipeline.precoder.uses_errors
        """Whether the precoder depends on the ``errors`` of the estimates."""
        self._spare_antennas = pipeline.receiver.spare_antennas(pipeline.receiver.config)

    @property
    def is_rzf_shannon(self) -> bool:
        """Whether ``rates`` are those of ``beamgym.rzf_rates``."""
        whole_slot = self.frame_share == 1 and not self._sounding.pilot_cost
        return self._precoder.is_rzf and self._link.is_shannon and whole_slot

    def why_not_ergodic(self) -> str | None:
        """Why the mean of ``rates`` over Rayleigh draws from the covariances is not what a schedule gets, if so."""
        config = self._link.config
        if not config.stages.fading.rayleigh:
            return "it cannot sample a fading stage of your own"
        if config.by_antenna:
            return (
                "it assumes that a user's antennas fade independently, and that each is a receiver of its own"
            )
        if not self._sounding.exact:
            return "it assumes a precoder that knows the channel, not an aged or noisy estimate"
        if self.uses_weights:
            return "it assumes that a schedule's rates do not depend on the weights, which this precoder uses"
        if not self._link.memoryless(config):
            return "it assumes that a rate depends on its SINR alone, not on a link with state"
        return None

    def sinrs(
        self,
        matrices: ArrayLike,
        powers: ArrayLike | None = None,
        estimates: ArrayLike | None = None,
        errors: EstimateError | None = None,
        spare_antennas: int = 0,
        weights: ArrayLike | None = None,
    ) -> np.ndarray:
        """The linear SINRs (..., L) of schedules.

        Args:
            matrices: their true H (..., L, K).
            powers: the users' shares of P (..., L), at any scale. With None, the keyword ``power`` shares it out.
            estimates: the H (..., L, K) on which the precoder is built. With None, it is built on the true ones.
            errors: those of the estimates, as for ``predicted_sinrs``. Without them, the precoder takes the estimates
                as exact, so that ``robust-rzf`` is plain RZF.
            spare_antennas: interference is less what MMSE-IRC can be expected to cancel with so many.
            weights: the rows' weights (..., L), from ``view.weights``. A precoder such as ``wmmse`` needs them, and
                the others ignore them.
        """
        channels = _stack("matrices", matrices, None)
        shape = channels.shape
        if not channels.size:
            return np.zeros(shape[:-1])
        flat = channels.reshape(-1, *shape[-2:])
        known = flat if estimates is None else _stack("estimates", estimates, shape).reshape(flat.shape)
        sizes, shares = _sizes_and_shares(shape, powers)
        errors = None if errors is None else _errors(errors, shape)
        precoders = self._precoder.precode(known, sizes, errors, self._weights(weights, shape))
        exact = EstimateError(np.ones(flat.shape[:2]), np.zeros(flat.shape)) if spare_antennas else None
        return self._precoder.sinrs(flat, precoders, sizes, shares, exact, spare_antennas).reshape(shape[:-1])

    def predicted_sinrs(
        self,
        estimates: ArrayLike,
        errors: EstimateError,
        powers: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> np.ndarray:
        """The linear SINRs (..., L) that link adaptation would predict for schedules, before its offsets.

        Args:
            estimates: their estimated H (..., L, K).
            errors: those users' ``correlation`` (..., L) and error ``power`` (..., L, K), from ``view.estimate_error``.
            powers: the users' shares of P (..., L), as for ``sinrs``.
            weights: the rows' weights (..., L), as for ``sinrs``.
        """
        known = _stack("estimates", estimates, None)
        shape = known.shape
        if not known.size:
            return np.zeros(shape[:-1])
        flat, (sizes, shares) = known.reshape(-1, *shape[-2:]), _sizes_and_shares(shape, powers)
        errors = _errors(errors, shape)
        precoders = self._precoder.precode(flat, sizes, errors, self._weights(weights, shape))
        return self._precoder.sinrs(flat, precoders, sizes, shares, errors, self._spare_antennas).reshape(
            shape[:-1]
        )

    def rates(
        self,
        matrices: ArrayLike,
        powers: ArrayLike | None = None,
        estimates: ArrayLike | None = None,
        errors: EstimateError | None = None,
        weights: ArrayLike | None = None,
    ) -> np.ndarray:
        """The rates (..., L) in bit/s/Hz of schedules, less pilots and overhead. A link with state has none to give.

        ``matrices`` (..., L, K), the shares of P in ``powers`` (..., L), ``estimates`` (..., L, K), their ``errors``
        and the ``weights`` (..., L) are as for ``sinrs``. Under TDD a rate is the mean over the frame's slots.
        """
        if not self._link.memoryless(self._link.config):
            raise InputError(
                f"link={self._link.config.link!r} has state, so a schedule has no rate of its own. Score its SINRs."
            )
        sinrs = self.sinrs(matrices, powers, estimates, errors, weights=weights)
        rates = self._link.rate(sinrs.ravel()).reshape(sinrs.shape) if sinrs.size else sinrs
        return rates * self.frame_share * self._sounding.data_share(np.shape(matrices)[-1])

    def _weights(self, weights: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray | None:
        """The weights of matrices of this shape (..., L, K), as the precoder takes them."""
        if not self.uses_weights:
            return None
        if weights is None:
            raise InputError(
                "This env's precoder depends on the weights of the scheduled rows. Give the scorer those too, as in "
                "weights=view.weights[users]."
            )
        return _amounts("weights", weights, shape[:-1]).reshape(-1, shape[-2])


def _stack(name: str, given: ArrayLike, shape: tuple[int, ...] | None) -> np.ndarray:
    stack = np.require(given, np.complex128, ["C", "W"])
    if stack.ndim < 2 or shape not in (None, stack.shape) or not np.isfinite(stack.sum()):
        raise InputError(
            f"Give finite {name} of shape {shape or '(..., users, beams)'}. These have {stack.shape}."
        )
    return stack


def _amounts(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    given = np.asarray(values, np.float64)
    trailing = zip(given.shape[::-1], shape[::-1], strict=False)
    fits = 0 < given.ndim <= len(shape) and given.shape[-1] == shape[-1]
    fits = fits and all(length in (1, wanted) for length, wanted in trailing)
    if not fits or not (np.isfinite(given) & (given >= 0)).all():
        raise InputError(f"Give finite {name}, none negative, of shape {shape}. These have {given.shape}.")
    return np.broadcast_to(given, shape).copy()


def _errors(errors: EstimateError, shape: tuple[int, ...]) -> EstimateError:
    """The errors of matrices of this shape (..., L, K), as a precoder takes them."""
    return EstimateError(
        _amounts("correlations", errors[0], shape[:-1]).reshape(-1, shape[-2]),
        _amounts("error powers", errors[1], shape).reshape(-1, *shape[-2:]),
    )


def _sizes_and_shares(
    shape: tuple[int, ...], powers: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """For matrices of this shape (..., L, K), what a precoder takes beside them."""
    sizes = np.tile(shape[-2:], (math.prod(shape[:-2]), 1))
    if powers is None:
        return sizes, None
    given = _amounts("powers", powers, shape[:-1]).reshape(len(sizes), -1)
    return sizes, given / np.maximum(given.sum(axis=1, keepdims=True), 1e-300)
