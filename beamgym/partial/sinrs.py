"""The SINRs of each sub-band's layers with each further row: compiled under RZF, and else by the env's own stages."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.compute.simd import LANES
from beamgym.compute.threads import run_in_slices
from beamgym.engine.step import Pipeline
from beamgym.partial.rzf import CLEAR, EXACT, MAX_SNR, PREDICTED, predicted_sinrs, to_planar, true_sinrs
from beamgym.radio.ageing import EstimateError
from beamgym.radio.receivers import Combiner, InterferenceRejection

BANDS_PER_THREAD = 16
ALL_ANTENNAS = 2**50  # A receiver with so many spare antennas cancels all interference.


class Layers(NamedTuple):
    """The rows that have been picked."""

    rows: np.ndarray  # (B, F, Ns) in the order of picking
    counts: np.ndarray  # (B, F)
    picked: np.ndarray  # (B, F, W) 1 for those rows, and else 0


class Sinrs(NamedTuple):
    """One kind of SINR, or several kinds along a first axis."""

    now: np.ndarray  # (B, F, W) by row, and 0 for the rows that have not been picked
    after: (
        np.ndarray
    )  # (B, F, Ns, W) entry (j, n) is that of layer j once row n is picked. That row's comes last.

    def follow(self, layers: Layers, moved: np.ndarray) -> None:
        """Bring ``now`` up to date where ``moved`` (B, F) is true, from the ``after`` of the latest pick there."""
        _follow(self.now, self.after, layers.rows, layers.counts, moved)

    def of_kind(self, kind: int) -> "Sinrs":
        """One of several kinds."""
        return Sinrs(self.now[kind], self.after[kind])


@lean_kernel
def _follow(
    now: np.ndarray, after: np.ndarray, rows: np.ndarray, counts: np.ndarray, moved: np.ndarray
) -> None:
    for env in range(len(counts)):
        for band in range(counts.shape[1]):
            layers = rows[env, band, : counts[env, band] * moved[env, band]]
            for kind in range(len(now)):
                for j, row in enumerate(layers):
                    now[kind, env, band, row] = after[kind, env, band, j, layers[-1]]


def padded(values: np.ndarray) -> np.ndarray:
    """Real values (..., N) as a table (..., W)."""
    table = np.zeros((*values.shape[:-1], -(-values.shape[-1] // LANES) * LANES))
    table[..., : values.shape[-1]] = values
    return table


def _planar(values: np.ndarray, scale: float = 1.0, conjugate: bool = False, repeats: int = 1) -> np.ndarray:
    """Complex values (B, F, R, ...) as (B · F, ..., 2, W). The other arguments are those of ``to_planar``."""
    bands, rows = len(values) * values.shape[1], values.shape[2]
    table = np.zeros((bands, *values.shape[3:], 2, -(-rows * repeats // LANES) * LANES))
    flat = np.require(values, np.complex128, ["C", "W"]).reshape(bands, rows, -1)
    to_planar(flat, scale, conjugate, repeats, table.reshape(bands, -1, *table.shape[-2:]))
    return table


def on_beams(values: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """Values (B, ..., M) on each sub-env's ``beams`` (B, K), in double precision. A beam of −1 gives zeros."""
    chosen = np.empty((*values.shape[:-1], beams.shape[1]), np.result_type(values, np.float64))
    for env, own in enumerate(beams):
        chosen[env] = values[env].take(own, axis=-1)
        chosen[env, ..., np.count_nonzero(own >= 0) :] = 0
    return chosen


class _Trials(NamedTuple):
    """T schedules, each of a sub-band's layers and one candidate, with their rows in increasing order."""

    places: tuple[np.ndarray, ...]  # the sub-env, the sub-band and the candidate of each
    rows: np.ndarray  # (T, L)
    used: np.ndarray  # (T, L) false where a schedule has fewer rows
    order: np.ndarray  # (T, L) when each row was picked
    sizes: np.ndarray  # (T, 2)
    estimates: np.ndarray  # H (T, L, K)
    errors: EstimateError | None
    precoders: np.ndarray
    powers: np.ndarray | None

    @property
    def at(self) -> tuple[np.ndarray, ...]:
        """The index of their rows in an array (B, F, N)."""
        return self.places[0][:, None], self.places[1][:, None], self.rows

    def write(self, out: np.ndarray, sinrs: np.ndarray) -> None:
        """Enter their ``sinrs`` (T, L) in a table (B, F, Ns, W)."""
        envs, bands, candidates = (each[:, None] for each in self.places)
        out[envs, bands, self.order, candidates] = sinrs


class Precoding:
    """The precoders of one slot, on the ``estimate`` (B, F, N, K) of the channels g with these ``errors`` or none.

    ``beams`` (B,) counts the beams in use, ``weights`` (B, N) are the env's, and ``noise`` (B, F, N) is what each row
    has reported on each sub-band, over its mean. The methods fill the ``wanted`` columns of ``Sinrs.after``.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        estimate: np.ndarray,
        errors: EstimateError | None,
        beams: np.ndarray,
        weights: np.ndarray,
        noise: np.ndarray,
    ) -> None:
        self._precoder, self._receiver = precoder, receiver = pipeline.precoder, pipeline.receiver
        self._config, self._power = config, power = precoder.config, precoder.batch.power
        self.estimate, self.errors, self._beams, self._weights = estimate, errors, beams, weights
        self._spare_antennas = receiver.spare_antennas(config)
        self.noise, self._levels = noise, padded(1 / noise.reshape(-1, noise.shape[2]))
        self.planar = _planar(estimate, power**0.5)
        """The estimate (B · F, K, 2, W), scaled to a total power of 1."""
        is_rzf = precoder.is_rzf or precoder.is_robust_rzf
        self._compiled = is_rzf and max(self.planar.max(), -self.planar.min()) ** 2 < MAX_SNR
        self._added = np.zeros(self._levels.shape)
        if errors and precoder.is_robust_rzf:
            self._added = padded(power * errors.power.sum(axis=2) / beams[:, None]).repeat(
                config.subbands, axis=0
            )

    def new_sinrs(self, kinds: int) -> Sinrs:
        """Tables for so many kinds of SINR, before any pick."""
        bands, width = (kinds, *self.estimate.shape[:2]), self.planar.shape[-1]
        return Sinrs(np.zeros((*bands, width)), np.zeros((*bands, self._config.streams, width)))

    def predict(self, layers: Layers, wanted: np.ndarray, out: np.ndarray) -> None:
        """Fill the three tables ``PREDICTED``, ``EXACT`` and ``CLEAR``."""
        if self._compiled:
            flat, spare = out.reshape(3, -1, *out.shape[3:]), self._spare_antennas
            self._run(predicted_sinrs, layers, wanted, self._error_table, self._levels, spare, flat)
        elif wanted.any():
            trials = self._trials(layers, wanted)
            noise = self.noise[trials.at][..., None]
            exact = errors = EstimateError(np.ones(trials.rows.shape), np.zeros(trials.estimates.shape))
            if trials.errors:
                errors = trials.errors._replace(power=trials.errors.power / noise)
            estimates = trials.estimates / np.sqrt(noise)
            sinrs = partial(self._precoder.sinrs, estimates, trials.precoders, trials.sizes, trials.powers)
            trials.write(out[PREDICTED], sinrs(errors, self._spare_antennas))
            trials.write(out[EXACT], sinrs(exact, self._spare_antennas))
            trials.write(out[CLEAR], sinrs(errors, ALL_ANTENNAS))

    def deliver(self, layers: Layers, wanted: np.ndarray, truth: "TrueChannels", out: np.ndarray) -> None:
        """Fill the table of the true SINRs, behind the env's receiver."""
        config, receiver = self._config, self._receiver
        is_irc = type(receiver) is InterferenceRejection or not isinstance(receiver, Combiner)
        # The kernel gives all candidates one regulariser. Only the NR link's value, which is a model, can bear that.
        is_exact_enough = config.stages.link.has_blocks or not self._added.any()
        if self._compiled and is_irc and is_exact_enough:
            self._run(true_sinrs, layers, wanted, *truth.planar, out.reshape(-1, *out.shape[2:]))
        elif wanted.any():
            trials = self._trials(layers, wanted)
            trials.write(out, self._received(trials, truth))

    def received(self, picked: np.ndarray, truth: "TrueChannels") -> np.ndarray:
        """The true SINRs (B, F, N) of whole schedules of ``picked`` rows, through the env's own stages."""
        sinrs, counts = np.zeros(picked.shape), picked.sum(axis=2)
        if counts.any():
            rows = np.argsort(~picked, axis=2, kind="stable")
            last = np.take_along_axis(rows, np.maximum(counts - 1, 0)[..., None], axis=2)
            wanted = picked & (np.arange(picked.shape[2]) == last)
            trials = self._trials(Layers(rows, counts - 1, picked), wanted)
            sinrs[picked] = self._received(trials, truth)[trials.used]
        return sinrs

    @cached_property
    def _error_table(self) -> np.ndarray:
        if not self.errors:
            return np.zeros((0, 0, 0))
        parts = self._power * self.errors.power.transpose(0, 2, 1), self.errors.correlation[:, None]
        return padded(np.concatenate(parts, axis=1))

    def _run(self, function: Any, layers: Layers, wanted: np.ndarray, *others: Any) -> None:
        config, bands = self._config, layers.counts.size
        per_user = config.stages.action.sets_powers or config.power == "per_user"
        so_far = layers.rows.reshape(bands, -1), layers.counts.ravel(), wanted.reshape(bands, -1)
        problem = self.planar, self._added, *so_far, per_user
        run_in_slices(partial(function, problem, *others), bands, BANDS_PER_THREAD)

    def _trials(self, layers: Layers, wanted: np.ndarray) -> _Trials:
        places = envs, bands, candidates = np.nonzero(wanted)
        counts = layers.counts[envs, bands]
        rows, used = (
            layers.rows[envs, bands, : counts.max() + 1],
            np.arange(counts.max() + 1) <= counts[:, None],
        )
        rows[np.arange(len(rows)), counts] = candidates
        order = np.argsort(np.where(used, rows, wanted.shape[2]), axis=1, kind="stable")
        rows, sizes = (
            np.take_along_axis(rows, order, axis=1),
            np.column_stack([counts + 1, self._beams[envs]]),
        )
        at, errors = (envs[:, None], rows), None
        estimates = self.estimate[envs[:, None], bands[:, None], rows].conj() * used[..., None]
        if self.errors:
            errors = EstimateError(
                self.errors.correlation[at] * used, self.errors.power[at] * used[..., None]
            )
        precoders = self._precoder.precode(estimates, sizes, errors, self._weights[at] * used)
        powers = used / sizes[:, :1] if self._config.stages.action.sets_powers else None
        return _Trials(places, rows, used, order, sizes, estimates, errors, precoders, powers)

    def _received(self, trials: _Trials, truth: "TrueChannels") -> np.ndarray:
        """The true SINRs (T, L) of any precoders, behind any receiver."""
        at, size = (*trials.at[:2], trials.rows // truth.repeats), trials.rows.shape[1]
        used = (np.abs(trials.precoders) ** 2).sum(axis=1)
        shares = self._precoder.power_shares(trials.sizes, trials.powers, size)
        if not shares.size:
            shares, used = np.ones(used.shape), used.sum(axis=1, keepdims=True)
        scales = np.sqrt(self._power * shares / np.where(used > 1e-280, used, np.inf))
        channels = truth.matrices[at] * trials.used[..., None, None]
        received = channels @ (trials.precoders * scales[:, None])[:, None]  # (T, L, A, L)
        signals = np.ascontiguousarray(np.einsum("tlal->tla", received))
        others = received * ~np.eye(size, dtype=np.bool_)[:, None]
        covariances = truth.noise[at] + others @ others.conj().swapaxes(2, 3)
        if isinstance(self._receiver, Combiner):
            return self._receiver.combine(signals, covariances)
        return np.abs(signals[..., 0]) ** 2 / covariances[..., 0, 0].real


class TrueChannels:
    """The true ``matrices`` H (B, F, R, A, K) of R receivers with A antennas, and their ``noise`` (B, F, R, A, A).

    A receiver has ``repeats`` rows of the action, which are its layers.
    """

    def __init__(self, matrices: np.ndarray, noise: np.ndarray, repeats: int, power: float) -> None:
        self.matrices, self.noise, self.repeats, self._power = matrices, noise, repeats, power

    @cached_property
    def planar(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices and the noise, as ``true_sinrs`` takes them."""
        matrices = _planar(self.matrices, self._power**0.5, True, self.repeats)
        return matrices, _planar(self.noise, 1.0, False, self.repeats)
