"""The users of each downlink: drawn at a reset, turned into beam-domain paths, and moved or replayed."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from beamgym.channels.codebook_file import loaded_codebook
from beamgym.channels.geometric import GeometricDrop
from beamgym.channels.model import ChannelModel, Drop
from beamgym.engine.observation import beam_power
from beamgym.errors import InputError
from beamgym.radio.codebooks import Codebook, eigenbeams, fixed_codebook
from beamgym.radio.doppler import Motion
from beamgym.radio.layers import RowStatistics
from beamgym.radio.paths import Paths
from beamgym.stage import Batch

ENTRIES_AT_ONCE = 2**21  # A large drop is installed a few users at a time, so that its copies stay small.
# Shared, so that a policy's cache cannot mistake one env's drop for another's.
_revisions = itertools.count(1)


class Block(NamedTuple):
    """One downlink's users in a block, checked and not yet installed."""

    env: int
    drop: Drop
    recorded: np.ndarray | None


class Drops:
    """Fills ``paths`` from a channel model. What a model gives is checked before anything is changed."""

    def __init__(self, batch: Batch, model: ChannelModel) -> None:
        self._batch, self._model = batch, model
        config = self._config = batch.config
        self.paths = Paths(batch)
        self.rows = RowStatistics(config, self.paths)
        self.beam_power = np.zeros(self.rows.beam_gain.shape, np.float32)
        """As the observation has it."""
        self.revisions = np.zeros(batch.size, np.int64)
        """Grows at each change of a downlink's statistical CSI, by reset or by movement."""
        self.present: dict[int, Drop] = {}
        """Each downlink's users, where they are now."""
        self.codebooks: dict[int, Codebook] = {}
        self.follow_blocks = config.moving
        """Whether any downlink's users can change at the start of a block."""
        self._moving = config.moving
        self._at_reset: dict[int, Drop] = {}
        self._replays = np.zeros(batch.size, np.bool_)
        self._codebook = fixed_codebook(
            loaded_codebook(config.codebook, config.num_antennas), config.array_shape, config.polarisations
        )

    def reset(self, env: int, key: np.uint64, seed: int | None) -> None:
        """Draw one downlink's users from the stream ``key``, under the ``seed`` that its env was last given."""
        model = self._model.for_seed(seed) if hasattr(self._model, "for_seed") else self._model
        block = self._checked(env, model.draw(np.random.default_rng(key)), 0)
        self._at_reset[env], self._replays[env] = block.drop, block.recorded is not None
        self.follow_blocks = self._moving or bool(self._replays.any())
        self.codebooks[env] = self._codebook or eigenbeams(block.drop.factors, self._config.array_shape)
        self.present.pop(env, None)
        self.install([block])

    def upcoming(self, envs: np.ndarray) -> list[Block]:
        """The blocks that begin once these downlinks have played their next slot."""
        if not self.follow_blocks:
            return []
        length, blocks = self._config.coherence_steps, []
        steps = self._batch.steps[envs] + 1
        due = (steps % length == 0) & (self._replays[envs] | self._moving)
        for env, step in zip(envs[due].tolist(), steps[due].tolist(), strict=True):
            drop = self._at_reset[env]
            drop = drop.moved(step * self._config.slot_ms / 1000) if self._moving else drop
            blocks.append(self._checked(env, drop, step // length))
        return blocks

    def install(self, blocks: list[Block]) -> None:
        """Let these blocks begin."""
        for env, drop, recorded in blocks:
            if self._moving or env not in self.present:
                self._install_paths(env, drop)
            self.paths.replay(env, None if recorded is None else self.codebooks[env].to_beams(recorded))

    def _install_paths(self, env: int, drop: Drop) -> None:
        """Compute, once a drop, everything that depends on the statistical CSI alone."""
        config, paths, width = self._config, self.paths, self._config.user_antennas
        at_once = max(ENTRIES_AT_ONCE // (config.num_antennas * self._batch.rank), 1)
        for first in range(0, config.users, at_once):
            users, rows = slice(first, first + at_once), slice(first * width, (first + at_once) * width)
            beams = self._in_beams(self.codebooks[env], drop, users, rows)
            factors, gain = paths.factors[env, rows], paths.beam_gain[env, rows]
            by_user = factors.reshape(-1, width, *factors.shape[1:])
            by_user[..., : beams.shape[3]] = beams
            by_user[..., beams.shape[3] :] = 0.0
            parts = factors.view(np.float64)
            np.einsum("nmr,nmr->nm", parts, parts, out=gain)
        if config.subbands > 1:
            paths.set_delays(env, self._by_row(drop.delays))
        if config.steady_los:
            paths.steady[env] = self._by_row(drop.los)
        paths.arrivals[env] = self._by_row(drop.arrivals) if self._uses_arrivals(drop) else None
        if drop.motion is not None:
            speeds, cosines, spreads = drop.motion
            paths.arrivals[env] = Motion(speeds, self._padded(cosines), self._padded(spreads))
        if config.combines:
            paths.noise_covariance[env] = (
                np.eye(width) if drop.noise_covariance is None else drop.noise_covariance
            )
        self.rows.update(env)
        self.beam_power[env] = beam_power(self.rows.beam_gain[env], self._batch.power / config.streams)
        self.present[env] = drop
        self.revisions[env] = max(next(_revisions), self.revisions[env] + 1)

    def _in_beams(self, codebook: Codebook, drop: Drop, users: slice, rows: slice) -> np.ndarray:
        """These users' factors (count, antennas, M, rank), or (count, 1, M, rank) if their antennas share one."""
        width, whole = self._config.user_antennas, self._has_antenna_factors(drop)
        vectors = drop.factors_of(rows if whole else users).transpose(0, 2, 1)
        beams = codebook.to_beams(vectors).transpose(0, 2, 1)
        beams = beams.reshape(-1, width if whole else 1, *beams.shape[1:])
        if whole or not self._config.by_antenna:
            return beams
        cosines = np.sin(np.asarray(drop.arrivals)) if drop.user_cosines is None else drop.user_cosines
        responses = np.exp(-1j * np.pi * np.arange(width)[:, None] * cosines[users, None])
        return beams * responses[:, :, None]

    def _has_antenna_factors(self, drop: Drop) -> bool:
        config = self._config
        return (
            config.by_antenna
            and not isinstance(drop, GeometricDrop)
            and len(drop.factors) == config.antenna_rows
        )

    def _padded(self, per_path: Any) -> np.ndarray:
        """Values (users, rank or fewer) as (users, rank)."""
        rows = np.zeros((self._config.users, self._batch.rank))
        rows[:, : np.shape(per_path)[1]] = per_path
        return rows

    def _by_row(self, per_path: Any) -> np.ndarray:
        """Values (users, rank or fewer) as (N, rank)."""
        return self._padded(per_path).repeat(self._config.user_antennas, axis=0)

    def _uses_arrivals(self, drop: Drop) -> bool:
        return drop.arrivals is not None and not self._config.stages.fading.in_blocks

    def _checked(self, env: int, drop: Drop, block: int) -> Block:
        # A geometric drop makes its factors on demand, and checking them would make them all at once.
        if not isinstance(drop, GeometricDrop) and (block == 0 or self._moving):
            self._check_paths(drop)
        recorded = drop.replayed(block)
        return Block(env, drop, None if recorded is None else self._checked_replay(recorded, block))

    def _check_paths(self, drop: Drop) -> None:
        config, factors = self._config, drop.factors
        expected = (config.users, config.num_antennas)
        whole = factors.ndim == 3 and self._has_antenna_factors(drop)
        rows = config.antenna_rows if whole else config.users
        if (
            factors.ndim != 3
            or factors.shape[:2] != (rows, expected[1])
            or not 0 < factors.shape[2] <= self._model.rank
        ):
            raise InputError(
                f"The channel model drew factors of shape {factors.shape}, but the env has {expected[0]} users, "
                f"{expected[1]} antennas and a rank of at most {self._model.rank}. Set users= and antennas= to match."
            )
        if not np.isfinite(factors.sum()):
            raise InputError("The channel model drew factors that hold NaN or infinity. Make them finite.")
        shape, at_array = (config.users, factors.shape[2]), config.by_antenna and not whole
        for name, keyword, needed in (
            ("delays", "subbands", config.subbands > 1),
            ("los", "los", config.steady_los),
            ("arrivals", "fading", self._uses_arrivals(drop)),
            ("arrivals" if drop.user_cosines is None else "user_cosines", "receiver", at_array),
        ):
            if needed and not _is_finite(getattr(drop, name), shape):
                raise InputError(
                    f"{keyword}={getattr(config, keyword)!r} needs the channel model's drops to have finite {name} "
                    f"of shape {shape}, an entry for each path. Give Drop({name}=...), or leave {keyword} out."
                )
        if drop.motion is not None and not all(map(_is_finite, drop.motion, (shape[:1], shape, shape))):
            raise InputError(
                f"The channel model's motion needs finite speeds of shape {shape[:1]}, and cosines and spreads of "
                f"shape {shape}. Correct them, or leave motion out."
            )
        if config.combines and drop.noise_covariance is not None:
            self._check_noise(drop.noise_covariance)

    def _check_noise(self, covariance: np.ndarray) -> None:
        width = self._config.user_antennas
        shape = (self._config.users, width, width)
        if not (
            _is_finite(covariance, shape)
            and np.allclose(covariance, np.conj(covariance).transpose(0, 2, 1))
            and np.allclose(np.einsum("uaa->u", covariance), width, rtol=1e-4)
            and np.linalg.eigvalsh(covariance).min() > 0
        ):
            raise InputError(
                f"The channel model's noise_covariance must have the shape {shape}, and each matrix must be "
                "Hermitian and positive definite, with a mean diagonal of 1. Divide each user's factors by the root "
                "of its noise power, and its covariance by that power."
            )

    def _checked_replay(self, recorded: np.ndarray, block: int) -> np.ndarray:
        config, given = self._config, np.asarray(recorded)
        if config.needs_paths or not config.stages.fading.in_blocks:
            raise InputError(
                "The channel model replays its own fading, a block at a time and on one band. Leave out fading, "
                "los, subbands and receiver, or let replayed() return None."
            )
        shape = (config.antenna_rows, config.num_antennas)
        fits = given.ndim <= 2 and all(
            a in (1, b) for a, b in zip(given.shape[::-1], shape[::-1], strict=False)
        )
        if not (fits and given.ndim and given.dtype.kind in "biufc" and np.isfinite(given).all()):
            raise InputError(
                f"The channel model's replayed({block}) returned shape {given.shape}"
                f"{', with NaN or infinity in it' if fits else ''}. Return finite channels of shape {shape}."
            )
        return given


def _is_finite(values: Any, shape: tuple[int, ...]) -> bool:
    return np.shape(values) == shape and bool(np.isfinite(values).all())
