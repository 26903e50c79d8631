"""Drops from a path table: ``h_n = Σ_l sqrt(M p_l) β_l a(θ_l)``, each path fading on its own."""

import copy
import hashlib
import math
from functools import cached_property
from typing import Any

import numpy as np

from beamgym.channels.model import Drop
from beamgym.channels.population import Population
from beamgym.channels.sets import PathTable, Taps
from beamgym.channels.settings import ChannelSettings
from beamgym.errors import InputError
from beamgym.radio.arrays import direction_cosines, steering_vectors
from beamgym.seeds import VALIDATION_SEED


def gains_with_loss_behind(
    power_db: np.ndarray, azimuth: np.ndarray, bearing_deg: float, front_to_back_db: float
) -> np.ndarray:
    """Linear gains of paths at ``azimuth`` in the table's frame, after the loss behind an array."""
    if front_to_back_db:
        behind = np.cos(azimuth - math.radians(bearing_deg)) < 0
        power_db = power_db - front_to_back_db * behind
    return 10 ** (power_db / 10)


def path_gains(power_db: np.ndarray, azimuth: np.ndarray, config: ChannelSettings) -> np.ndarray:
    """Those gains for the array of a single cell."""
    return gains_with_loss_behind(power_db, azimuth, config.bearing_deg, config.front_to_back_db)


def table_population(table: PathTable, config: ChannelSettings) -> Population:
    """With unit-modulus antennas, a user's gain per antenna is the sum over its paths."""
    gains = np.bincount(table.owners, path_gains(table.power_db, table.azimuth, config), table.users)
    return Population(table, gains, config.coverage_db)


def lines_of_sight(table: PathTable | Taps) -> np.ndarray:
    """Which paths (paths,) are lines of sight: the marked ones, or else a user's earliest if it is the strongest."""
    if table.los is not None:
        return table.los
    if table.delay is None:
        raise InputError(
            f"los='steady' needs to know which paths of {table.source} are lines of sight. Give the table a "
            "los column, or the paths' delays."
        )
    strongest, los = table.starts[:-1][np.diff(table.starts) > 0], np.zeros(len(table.delay), np.bool_)
    los[strongest] = table.delay[strongest] <= np.minimum.reduceat(table.delay, strongest)
    return los


def guessed_lines_of_sight(table: PathTable | Taps, owners: str = "users") -> str:
    """What ``lines_of_sight`` assumes of a table that marks none. ``owners`` is what its paths belong to."""
    return (
        f"{table.source} marks no line of sight, so a user's earliest path is taken as one if it is also the "
        f"strongest. That holds for {lines_of_sight(table).sum():,} of {np.count_nonzero(np.diff(table.starts)):,} "
        f"{owners}. A los flag would settle it."
    )


class TracedPaths:
    """Lays out the paths of some of a table's users, who have at most ``most_paths`` each, as a ``Drop`` has them."""

    def __init__(self, table: PathTable, most_paths: int, config: ChannelSettings) -> None:
        self.table, self.config, self._most_paths = table, config, most_paths
        self._keeps_paths = config.needs_paths or not (
            config.stages.fading.in_blocks or table.arrival is None
        )
        self.rank = most_paths if self._keeps_paths else min(most_paths, config.num_antennas)
        self._los = lines_of_sight(table) if config.steady_los else None

    def details(self, users: np.ndarray) -> list[np.ndarray | None]:
        """The ``delays``, ``los`` and ``arrivals`` of a ``Drop`` of these users, if the env needs them."""
        if not self._keeps_paths:
            return [None] * 3
        slots, used = self._slots(users)
        return [
            None if each is None else each[slots] * used
            for each in (self.table.delay, self._los, self.table.arrival)
        ]

    def user_cosines(self, users: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Those of a ``Drop``, for level arrays whose ``axes`` have these azimuths (users,)."""
        table, slots = self.table, self._slots(users)[0]
        assert table.arrival is not None
        level = 1.0 if table.arrival_elevation is None else np.cos(table.arrival_elevation[slots])
        return level * np.cos(table.arrival[slots] - axes[:, None])

    def _slots(self, users: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The table's row (users, most paths) for each path, and whether the user has that many."""
        slots = self.table.starts[users, None] + np.arange(self._most_paths)
        used = slots < self.table.starts[users + 1, None]
        return np.where(used, slots, 0), used

    def _steered(
        self, slots: np.ndarray, gains: np.ndarray, azimuth: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """Factors (users, M, rank) for the paths in ``slots``, at an ``azimuth`` from the array's boresight."""
        config = self.config
        vectors = steering_vectors(
            config.array_shape, *direction_cosines(azimuth, self.table.elevation[slots])
        )
        vectors *= (scale[:, None] * np.sqrt(config.num_antennas * gains))[..., None]
        if self._most_paths > self.rank:  # M columns carry the same covariance
            vectors = np.asarray(np.linalg.qr(vectors, mode="r"))
        return vectors.transpose(0, 2, 1)


class TracedChannel(TracedPaths):
    """Draws users of a path table, and builds the factors of those alone."""

    def __init__(self, table: PathTable, population: Population, config: ChannelSettings) -> None:
        super().__init__(table, int(table.path_counts[population.covered].max()), config)
        self.population, self.reference_gain = population, population.reference_gain
        self.fingerprint = table.fingerprint + (table.timing_fingerprint or "") * self._keeps_paths
        if config.by_antenna and table.arrival_elevation is not None:
            self.fingerprint += hashlib.sha256(table.arrival_elevation.tobytes()).hexdigest()[:16]

    def for_seed(self, seed: int | None) -> "TracedChannel":
        """The model for the drops under this seed. A table's ``test_users`` appear under test seeds alone."""
        if not self.table.test_users:
            return self
        covered, part = self.population.covered, copy.copy(self)
        testing = seed is not None and seed < VALIDATION_SEED
        part.population = copy.copy(self.population)
        part.population.covered = covered[(covered >= self.table.users - self.table.test_users) == testing]
        if len(part.population.covered) < self.config.users:
            raise InputError(
                f"users={self.config.users}, but {self.table.source} has {len(part.population.covered)} users in "
                f"coverage for {'test' if testing else 'training and validation'} seeds. Lower users."
            )
        return part

    def draw(self, rng: np.random.Generator) -> Drop:
        users = self.population.draw(rng, self.config.users)
        velocities = self.config.draw_velocities(rng)
        axes = 2 * np.pi * rng.random(len(users)) if self.config.by_antenna else None
        return TracedDrop(self, users, self.locations(users), velocities, axes)

    def locations(self, users: np.ndarray) -> np.ndarray | None:
        """Where the table has these users, as x + jy from the array."""
        return None if self.table.positions is None else self.table.positions[users] @ np.array([1, 1j])

    def factors(self, users: np.ndarray, turn: np.ndarray | float = 0.0) -> np.ndarray:
        """Scaled factors (users, M, rank), with each user's paths turned in azimuth by ``turn`` radians."""
        table, config = self.table, self.config
        slots, used = self._slots(users)
        gains = used * path_gains(table.power_db[slots], table.azimuth[slots], config)
        azimuth = table.azimuth[slots] + np.reshape(turn, (-1, 1)) - math.radians(config.bearing_deg)
        return self._steered(slots, gains, azimuth, self.population.amplitudes(users, config.pathloss))

    def nearest(self, location: np.ndarray, users: np.ndarray) -> np.ndarray:
        """The user in coverage that is nearest to each location. A tie goes to the one in ``users``."""
        distance, index = self._tree.query(np.column_stack([location.real, location.imag]))
        stays = np.abs(location - self.locations(users)) <= distance + 1e-9
        return np.where(stays, users, self.population.covered[index])

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        assert self.table.positions is not None
        return KDTree(self.table.positions[self.population.covered])


class TracedDrop(Drop):
    """A moving user has the paths of the nearest traced point, turned as far as its own direction has."""

    def __init__(
        self,
        model: TracedChannel,
        users: np.ndarray,
        location: np.ndarray | None,
        velocity: np.ndarray,
        axes: np.ndarray | None = None,
    ) -> None:
        self.users = users
        """The indices of these users in the table."""
        self._model, self._location, self._velocity, self._axes = model, location, velocity, axes
        if location is None:
            super().__init__(model.factors(users))
        else:
            turn = np.angle(location) - np.angle(np.asarray(model.locations(users)))
            facing = location * np.exp(-1j * math.radians(model.config.bearing_deg))
            super().__init__(model.factors(users, turn), np.column_stack([facing.real, facing.imag]))
        self.delays, self.los, self.arrivals = model.details(users)
        self.user_cosines = None if axes is None else model.user_cosines(users, axes)

    def moved(self, seconds: float) -> Drop:
        assert self._location is not None
        location = self._location + seconds * self._velocity
        return TracedDrop(
            self._model, self._model.nearest(location, self.users), location, self._velocity, self._axes
        )
