"""The precoding stage: from the matrices H (L, K) of L users on K beams, to precoders W (K, L) and SINRs.

Every function takes a stack of matrices padded to one size, with ``sizes`` (count, 2) to give each one's L and K.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np

from beamgym.compute.cholesky import invert_adjoint, orthogonalise
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import inner_product, planar, squared
from beamgym.compute.simd import (
    LANES,
    add_scaled,
    get,
    load,
    load_entries,
    put,
    scaled,
    store,
    widened,
)
from beamgym.compute.threads import run_in_slices
from beamgym.config import choice, setting
from beamgym.own import OwnCode
from beamgym.radio.ageing import EstimateError
from beamgym.radio.grant import NOBODY, Grant
from beamgym.radio.rzf import solve_precoder
from beamgym.radio.streams import (
    COLUMN_POWER,
    GAIN,
    INTERFERENCE,
    SCALES,
    SHARES,
    SIGNAL,
    Workspace,
    receive,
    send,
    split_power,
    sum_columns,
    workspace,
)
from beamgym.stage import Batch, Stage

POWER_RULES = ("total", "per_user")
PRODUCTS_PER_THREAD = 200_000  # Less work would not repay the hand-over to another thread.
ZF_CUTOFF = 1e-12  # Singular values under this share of the largest count as zero.
_ZF_CONDITION = 1e8  # Past this, zero-forcing leaves its own kernel for a singular value decomposition.
_ZF_POWERS_CONDITION = 0.1 / ZF_CUTOFF  # The columns' powers alone are accurate for longer.

Errors = EstimateError | None
Weights = np.ndarray | None


class Precoder(Stage, ABC):
    """Gives W its direction. Its scale is the same for all: ``sinrs`` sets it."""

    keyword = "precoder"
    not_inherited = ("is_rzf", "is_robust_rzf")
    is_rzf: ClassVar[bool] = False
    is_robust_rzf: ClassVar[bool] = False
    uses_weights = False
    """Whether W depends on the rows' weights. If so, ``precode`` must be given them."""
    uses_errors = False
    """Whether W depends on the errors of the estimates."""

    power: str = setting(
        "total",
        choice(POWER_RULES),
        applies=lambda config: not config.stages.action.sets_powers,
        purpose="actions that choose no powers",
    )

    @abstractmethod
    def precode(
        self, channels: np.ndarray, sizes: np.ndarray, errors: Errors = None, weights: Weights = None
    ) -> np.ndarray:
        """W (count, K, L) at any scale, for the matrices H (count, L, K), which have these ``errors`` or none.

        ``weights`` (count, L) are those on the rows' rates, as ``scheduled_weights`` gives them.
        """

    def scheduled_weights(self, grant: Grant, weights: np.ndarray) -> Weights:
        """The weights (E · F, Ns) of a grant's rows, from their users' (E, U), or None if W does not use them."""
        if not self.uses_weights:
            return None
        return row_weights(grant, weights, self.config.rows_per_user).reshape(-1, grant.users.shape[2])

    def sinrs(
        self,
        channels: np.ndarray,
        precoders: np.ndarray,
        sizes: np.ndarray,
        powers: np.ndarray | None,
        errors: Errors = None,
        spare_antennas: int = 0,
    ) -> np.ndarray:
        """The SINRs (count, L) of ``precoders`` on ``channels``, at unit noise.

        Column j of W gets the share ``powers[:, j]`` of P. With None, the keyword ``power`` shares it out. If the
        channels are estimates with ``errors``, an SINR is the expected signal over the expected interference,
        less what a receiver with ``spare_antennas`` can be expected to cancel: see ``left_by_receiver``.
        """
        count = len(channels)
        errors = errors or EstimateError(np.empty((count, 0)), np.empty((count, 0, 0)))
        precoders = np.ascontiguousarray(precoders)
        sinrs, shares = np.zeros(channels.shape[:2]), self.power_shares(sizes, powers, channels.shape[1])
        in_slices(
            _sinrs, channels, precoders, sizes, shares, *errors, sinrs, self.batch.power, spare_antennas
        )
        return sinrs

    def power_shares(self, sizes: np.ndarray, powers: np.ndarray | None, streams: int) -> np.ndarray:
        """Each column's share (count, L) of P, or an array (count, 0) where one factor scales all of W."""
        if powers is None and self.power == "per_user":
            return np.repeat(1 / np.maximum(sizes[:, :1], 1), streams, axis=1)
        return np.empty((len(sizes), 0)) if powers is None else powers


def row_weights(grant: Grant, weights: np.ndarray, rows_per_user: int) -> np.ndarray:
    """The weights (E, F, Ns) of a grant's rows, from their users' (E, U). They are 0 in the unused places."""
    return np.take_along_axis(weights[:, None], grant.users // rows_per_user, axis=2) * (
        grant.users != NOBODY
    )


def in_slices(function: Callable[..., None], channels: np.ndarray, *others: Any) -> None:
    """Call a kernel on slices of a stack, and of the other arguments that are arrays."""

    def work(start: int, stop: int) -> None:
        function(
            *(each[start:stop] if isinstance(each, np.ndarray) else each for each in (channels, *others))
        )

    count, users, beams = channels.shape
    smallest = -(-PRODUCTS_PER_THREAD // (users * users * beams + 500))
    if count < 2 * smallest:
        function(channels, *others)
    else:
        run_in_slices(work, count, smallest)


def zero_precoders(channels: np.ndarray) -> np.ndarray:
    """Zeros (count, K, L), for the precoders of the matrices H (count, L, K)."""
    return np.zeros((len(channels), channels.shape[2], channels.shape[1]), np.complex128)


def _by_size(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], channels: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Precoders from one call for each size, on a copy of the matrices that has no unused places.

    ``function`` also gets the places of those matrices in the stack.
    """
    if (sizes == channels.shape[1:]).all():
        return _silenced(function(channels.copy(), np.arange(len(channels))), channels)
    precoders, codes = zero_precoders(channels), sizes[:, 0] * (channels.shape[2] + 1) + sizes[:, 1]
    for code in np.unique(codes[sizes.all(axis=1)]).tolist():
        rows = np.flatnonzero(codes == code)
        users, beams = sizes[rows[0]]
        precoders[rows, :beams, :users] = function(channels[rows, :users, :beams], rows)
    return _silenced(precoders, channels)


def _silenced(precoders: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """A user with no channel gets no column. What rounding left there might be scaled up to its full power."""
    return precoders * np.expand_dims(channels.any(axis=2), 1)


class RegularisedZeroForcing(Precoder):
    """``W = Hᴴ (H Hᴴ + (L / P) I)⁻¹``."""

    is_rzf = True

    def precode(
        self, channels: np.ndarray, sizes: np.ndarray, errors: Errors = None, weights: Weights = None
    ) -> np.ndarray:
        channels, precoders = np.ascontiguousarray(channels), zero_precoders(channels)
        in_slices(_regularised, channels, sizes, self.regularisers(sizes, errors), precoders)
        return precoders

    def regularisers(self, sizes: np.ndarray, errors: Errors) -> np.ndarray:
        """What is added (count,) to the diagonal of ``H Hᴴ``."""
        return sizes[:, 0] / self.batch.power


class RobustZeroForcing(RegularisedZeroForcing):
    """RZF whose regulariser also has the sum of the users' expected errors, each as a mean over the beams.

    The error of an estimate leaks interference that no precoder can cancel, so it counts as more noise.
    """

    is_robust_rzf = True
    uses_errors = True

    def regularisers(self, sizes: np.ndarray, errors: Errors) -> np.ndarray:
        alphas = super().regularisers(sizes, errors)
        if errors is not None:
            _add_leaks(alphas, errors.power, sizes)
        return alphas


class ZeroForcing(Precoder):
    """W is the pseudo-inverse of H, which also serves more users than beams, and dependent channels."""

    def precode(
        self, channels: np.ndarray, sizes: np.ndarray, errors: Errors = None, weights: Weights = None
    ) -> np.ndarray:
        precoders, doubtful = zero_precoders(channels), np.zeros(len(channels), np.bool_)
        in_slices(_inverted, channels, sizes, precoders, doubtful)
        if doubtful.any():
            precoders[doubtful] = _by_size(
                lambda stack, _: np.linalg.pinv(stack, rcond=ZF_CUTOFF), channels[doubtful], sizes[doubtful]
            )
        return precoders


class MaximumRatio(Precoder):
    """``W = Hᴴ``."""

    def precode(
        self, channels: np.ndarray, sizes: np.ndarray, errors: Errors = None, weights: Weights = None
    ) -> np.ndarray:
        return np.conjugate(channels.transpose(0, 2, 1), order="C")


class OwnPrecoder(Precoder):
    """``f(H, power) -> W``, on stacks of matrices of one size. It is never called with no user or no beam.

    It also gets ``weights`` and ``errors``, if it has arguments of those names.
    """

    own = True

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._code = OwnCode(self.keyword, self.config.precoder, "f(H, power) -> W", ("weights", "errors"))
        self.uses_weights, self.uses_errors = "weights" in self._code.named, "errors" in self._code.named
        if self._code.has_state:
            raise self._code.fault("has reset(), but a precoder can keep no state", "Remove that method")

    def precode(
        self, channels: np.ndarray, sizes: np.ndarray, errors: Errors = None, weights: Weights = None
    ) -> np.ndarray:
        return _by_size(partial(self._call, errors, weights), channels, sizes)

    def _call(self, errors: Errors, weights: Weights, stack: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """``stack`` holds the matrices at the places ``rows`` of the whole stack."""
        count, users, beams = stack.shape
        named: dict[str, Any] = {}
        if self.uses_weights:
            named["weights"] = cast(np.ndarray, weights)[rows, :users]
        if self.uses_errors and errors:
            named["errors"] = EstimateError(
                errors.correlation[rows, :users], errors.power[rows, :users, :beams]
            )
        elif self.uses_errors:
            named["errors"] = EstimateError(np.ones((count, users)), np.zeros(stack.shape))
        precoders = self._code.call(
            None, (count, beams, users), stack, self.batch.power, values="complex", **named
        )
        parts = precoders.view(np.float64).reshape(count, -1)  # brought near 1, so that squares stay in range
        parts /= np.maximum(np.maximum(parts.max(axis=1), -parts.min(axis=1)), 1e-300)[:, None]
        return precoders


@lean_kernel
def _load_adjoint(out: np.ndarray, channel: np.ndarray, users: int, beams: int) -> None:
    for i in range(users):
        for k in range(beams):
            put(out, k, i, channel[i, k].conjugate())


@lean_kernel
def _load_rows(out: np.ndarray, matrix: np.ndarray, rows: int, columns: int) -> None:
    for row in range(rows):
        for column in range(0, columns, LANES):
            store(out, row, column, widened(load_entries(matrix[row], column)))


@lean_kernel
def _add_leaks(alphas: np.ndarray, errors: np.ndarray, sizes: np.ndarray) -> None:
    for index in range(len(alphas)):
        leak = 0.0
        for n in range(errors.shape[1]):
            of_user = 0.0  # The users' sums do not wait for each other.
            for k in range(errors.shape[2]):
                of_user += errors[index, n, k]
            leak += of_user
        alphas[index] += leak / max(sizes[index, 1], 1)


@kernel
def _regularised(channels: np.ndarray, sizes: np.ndarray, alphas: np.ndarray, precoders: np.ndarray) -> None:
    work = workspace(channels.shape[1], channels.shape[2])
    for index in range(len(channels)):
        users, beams = sizes[index, 0], sizes[index, 1]
        _load_adjoint(work.channel, channels[index], users, beams)
        _load_rows(work.rows, channels[index], users, beams)
        solve_precoder(work, users, beams, alphas[index])
        for k in range(beams):
            for i in range(users):
                precoders[index, k, i] = get(work.rows, i, k).conjugate()


@lean_kernel
def zero_force(work: Workspace, streams: int, beams: int) -> bool:
    """Work out the ``COLUMN_POWER`` of the W that makes H W = I, without forming it. This overwrites the channel.

    Returns False if H is so near singular that its pseudo-inverse may be another matrix.
    """
    table, forward, backward = work.table, 0.0, 0.0
    sum_columns(table, SIGNAL, work.channel, beams, streams, False)
    orthogonalise(work.channel, work.gram, table[SCALES], beams, streams, work.lookahead)
    invert_adjoint(work.gram, table[SCALES], work.lower, streams, work.lookahead)
    sum_columns(table, COLUMN_POWER, work.lower, streams, streams, True)
    for j in range(streams):
        forward, backward = forward + table[SIGNAL, j], backward + table[COLUMN_POWER, j]
    return streams <= beams and forward * backward < _ZF_POWERS_CONDITION**2


@lean_kernel
def _add_row(rows: np.ndarray, target: int, factor: complex, source: int, columns: int) -> None:
    for column in range(0, columns, LANES):
        store(
            rows, target, column, add_scaled(load(rows, target, column), factor, load(rows, source, column))
        )


@lean_kernel
def _invert_rows(rows: np.ndarray, lower: np.ndarray, users: int, beams: int) -> float:
    """Replace H by Wᴴ in ``rows``, whose padding is zero. Returns ``‖H‖² ‖W‖²``. ``lower`` is scratch.

    With ``H = L Q`` by Gram-Schmidt, L having a unit diagonal, ``Wᴴ = L⁻ᴴ (Q Qᴴ)⁻¹ Q``. Unlike an inverse of
    ``H Hᴴ``, this does not square the condition number.
    """
    forward = backward = 0.0
    for p in range(users):
        forward += inner_product(rows, p, rows, p, beams).real
    for p in range(users):
        reciprocal = 1.0 / inner_product(rows, p, rows, p, beams).real
        for j in range(p + 1, users):
            lower[j, p] = inner_product(rows, p, rows, j, beams) * reciprocal
        for j in range(p + 1, users):
            _add_row(rows, j, -lower[j, p], p, beams)
        for column in range(0, beams, LANES):
            store(rows, p, column, scaled(reciprocal, load(rows, p, column)))
    for j in range(users - 1, -1, -1):
        backward += inner_product(rows, j, rows, j, beams).real
        for p in range(j):
            _add_row(rows, p, -lower[j, p].conjugate(), j, beams)
    return forward * backward


@kernel
def _inverted(channels: np.ndarray, sizes: np.ndarray, precoders: np.ndarray, doubtful: np.ndarray) -> None:
    _, most_users, most_beams = channels.shape
    rows, lower = planar(most_users, most_beams), np.empty((most_users, most_users), np.complex128)
    for index in range(len(channels)):
        users, beams = sizes[index, 0], sizes[index, 1]
        rows.fill(0.0)
        for i in range(users):
            for k in range(beams):
                put(rows, i, k, channels[index, i, k])
        doubtful[index] = users > beams or not _invert_rows(rows, lower, users, beams) < _ZF_CONDITION**2
        for k in range(0 if doubtful[index] else beams):
            for i in range(users):
                precoders[index, k, i] = get(rows, i, k).conjugate()


@lean_kernel
def left_by_receiver(interference: Any, layers: int, spare_antennas: int) -> Any:
    """What MMSE-IRC can be expected to leave of the ``interference`` of so many other ``layers``, at unit noise.

    This is one step towards the fixed point of a large MMSE receiver whose interferers have equal powers and come from
    random directions. Each is divided by 1 plus its own SINR at the spare antennas.
    """
    return interference / (1.0 + spare_antennas / max(layers, 1) * interference / (1.0 + interference))


@kernel
def _sinrs(
    channels: np.ndarray,
    precoders: np.ndarray,
    sizes: np.ndarray,
    shares: np.ndarray,
    correlation: np.ndarray,
    error: np.ndarray,
    sinrs: np.ndarray,
    power: float,
    spare_antennas: int,
) -> None:
    """``shares`` has no columns where one factor scales all of W, and ``error`` none on exact channels."""
    work, beam_power = workspace(channels.shape[1], channels.shape[2]), np.empty(channels.shape[2])
    table = work.table
    for index in range(len(channels)):
        users, beams = sizes[index, 0], sizes[index, 1]
        _load_adjoint(work.channel, channels[index], users, beams)
        _load_rows(work.precoder, precoders[index], beams, users)
        for j in range(min(users, shares.shape[1])):
            table[SHARES, j] = shares[index, j]
        send(work, work.precoder, users, beams)
        split_power(table, users, power, shares.shape[1] > 0)
        receive(work, users)
        if not error.shape[1]:
            for n in range(users):
                sinrs[index, n] = table[SIGNAL, n] / (1.0 + table[INTERFERENCE, n])
            continue
        for k in range(beams):
            on_beam = 0.0
            for j in range(users):
                on_beam += table[GAIN, j] * squared(precoders[index, k, j])
            beam_power[k] = on_beam
        for n in range(users):
            signal, leak = correlation[index, n] * table[SIGNAL, n], 0.0
            for k in range(beams):
                own = table[GAIN, n] * squared(precoders[index, k, n])
                signal += error[index, n, k] * own
                leak += error[index, n, k] * max(beam_power[k] - own, 0.0)
            leak += correlation[index, n] * table[INTERFERENCE, n]
            sinrs[index, n] = signal / (1.0 + left_by_receiver(leak, users - 1, spare_antennas))
