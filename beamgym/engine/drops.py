"""The users of each downlink: drawn at a reset, turned into beam-domain paths, and moved or replayed."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from beamgym.channels.codebook_file import loaded_codebook
from beamgym.channels.geometric import GeometricDrop
from beamgym.channels.model import ChannelModel, Drop
from beamgym.config import System
from beamgym.engine.drop_checks import check_paths, checked_replay, has_antenna_factors, uses_arrivals
from beamgym.engine.observation import beam_power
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

    def draw(self, key: np.uint64, seed: int | None) -> Any:
        """What the model draws from the stream ``key``, under the ``seed`` that the env was last given."""
        model = self._model.for_seed(seed) if hasattr(self._model, "for_seed") else self._model
        return model.draw(np.random.default_rng(key))

    def begin(self, env: int, drop: Drop) -> None:
        """Give one downlink the users of a new episode."""
        block = self._checked(env, drop, 0)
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
            users = slice(first, first + at_once)
            beams = in_beams(config, self.codebooks[env], drop, config.users, users)
            factors = np.zeros((len(beams), width, config.num_antennas, self._batch.rank), np.complex128)
            factors[..., : beams.shape[3]] = beams
            paths.set_factors(env, users, factors)
            self.rows.set_factors(env, users, factors)
        if config.subbands > 1:
            paths.set_delays(env, self._by_row(drop.delays))
        if config.steady_los:
            paths.steady[env] = self._by_row(drop.los)
        paths.arrivals[env] = self._by_row(drop.arrivals) if uses_arrivals(config, drop) else None
        if drop.motion is not None:
            speeds, *by_path = drop.motion
            paths.arrivals[env] = Motion(speeds, *(padded(each, self._batch.rank) for each in by_path))
        if config.combines:
            paths.noise_covariance[env] = (
                np.eye(width) if drop.noise_covariance is None else drop.noise_covariance
            )
        self.rows.follow_steady(env)
        self.beam_power[env] = beam_power(self.rows.beam_gain[env], self._batch.power / config.streams)
        self.present[env] = drop
        self.revisions[env] = max(next(_revisions), self.revisions[env] + 1)

    def _by_row(self, per_path: Any) -> np.ndarray:
        """Values (users, rank or fewer) as (N, rank)."""
        return padded(per_path, self._batch.rank).repeat(self._config.user_antennas, axis=0)

    def _checked(self, env: int, drop: Drop, block: int) -> Block:
        # A geometric drop makes its factors on demand, and checking them would make them all at once.
        if not isinstance(drop, GeometricDrop) and (block == 0 or self._moving):
            check_paths(self._config, self._model.rank, drop, self._config.users)
        recorded = drop.replayed(block)
        return Block(env, drop, None if recorded is None else checked_replay(self._config, recorded, block))


def in_beams(config: System, codebook: Codebook, drop: Drop, count: int, users: slice) -> np.ndarray:
    """The factors (users, A, M, rank) of some of a drop's ``count`` users. Antennas that share one have a single."""
    width, whole = config.user_antennas, has_antenna_factors(config, drop, count)
    rows = slice(users.start * width, users.stop * width) if whole else users
    beams = codebook.to_beams(drop.factors_of(rows).transpose(0, 2, 1)).transpose(0, 2, 1)
    beams = beams.reshape(-1, width if whole else 1, *beams.shape[1:])
    if whole or not config.by_antenna:
        return beams
    cosines = np.sin(np.asarray(drop.arrivals)) if drop.user_cosines is None else drop.user_cosines
    responses = np.exp(-1j * np.pi * np.arange(width)[:, None] * cosines[users, None])
    return beams * responses[:, :, None]


def padded(per_path: Any, rank: int) -> np.ndarray:
    """Values (..., ``rank`` or fewer) as (..., ``rank``), with zeros for the paths that are missing."""
    values = np.asarray(per_path)
    if values.shape[-1] == rank and values.dtype.char in "dD":
        return values
    wide = np.zeros((*values.shape[:-1], rank), np.result_type(values, np.float64))
    wide[..., : values.shape[-1]] = values
    return wide
