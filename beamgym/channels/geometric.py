"""The geometric channel, ``h_n = sqrt(γ_n M / L) Σ_l β_l a(θ_l)``, with uniform or clustered users."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from beamgym.channels.model import Drop
from beamgym.channels.settings import ChannelSettings
from beamgym.config import LIGHT_SPEED
from beamgym.radio.arrays import direction_cosines, steering_vectors

DISTANCE_RANGE_M = (30.0, 200.0)
REFERENCE_DISTANCE_M = 100.0
SCATTERED_AMPLITUDE = 0.1
ELEVATION_RANGE = math.radians(30)
HOT_SPOT_RANGE = math.radians(60)


@dataclass(frozen=True)
class Geometry:
    """Where the users are, and how their paths leave the array. Points are complex, x + jy."""

    location: np.ndarray  # (users,)
    velocity: np.ndarray  # (users,)
    azimuth_offset: np.ndarray  # (users, paths), from the direction of the user
    elevation: np.ndarray  # (users, paths)
    amplitude: np.ndarray  # (paths,)
    delay: np.ndarray | None = None  # (users, paths) in seconds, if there are sub-bands
    polarisation: np.ndarray | None = None  # (users, paths, 2) unit vectors, for a dual-polarised array
    user_cosines: np.ndarray | None = None  # (users, paths) as in ``Drop``, if users combine their antennas


class GeometricDrop(Drop):
    """Users who move in straight lines, and whose paths turn with them. The first path is the line of sight."""

    def __init__(self, config: ChannelSettings, geometry: Geometry) -> None:
        self._config, self._geometry = config, geometry
        self.positions, self.delays = geometry.location.view(np.float64).reshape(-1, 2), geometry.delay
        self.user_cosines = geometry.user_cosines
        self.los = np.tile(np.arange(config.paths) == 0, (config.users, 1)) if config.steady_los else None

    @cached_property
    def factors(self) -> np.ndarray:  # type: ignore[override]
        return self.factors_of(slice(None))

    def factors_of(self, users: slice) -> np.ndarray:
        config, geometry = self._config, self._geometry
        location = geometry.location[users]
        azimuth = np.angle(location)[:, None] + geometry.azimuth_offset[users]
        vectors = steering_vectors(config.array_shape, *direction_cosines(azimuth, geometry.elevation[users]))
        if geometry.polarisation is not None:
            vectors = (geometry.polarisation[users, :, :, None] * vectors[:, :, None]).reshape(
                *azimuth.shape, -1
            )
        scale = geometry.amplitude * math.sqrt(config.num_antennas / config.paths)
        if config.pathloss:
            scale = scale * REFERENCE_DISTANCE_M / np.abs(location).clip(*DISTANCE_RANGE_M)[:, None]
        vectors *= scale[..., None]
        return vectors.transpose(0, 2, 1)

    def moved(self, seconds: float) -> Drop:
        location = self._geometry.location + seconds * self._geometry.velocity
        return GeometricDrop(self._config, replace(self._geometry, location=location))


@dataclass(frozen=True)
class GeometricChannel:
    """Draws the scenario that ``config`` names."""

    config: ChannelSettings

    @property
    def rank(self) -> int:
        return self.config.paths

    @property
    def reference_gain(self) -> float:
        """Free-space gain at the reference distance, which the path-loss exponent of 2 continues."""
        return (LIGHT_SPEED / (4 * math.pi * REFERENCE_DISTANCE_M * self.config.carrier_ghz * 1e9)) ** 2

    def draw(self, rng: np.random.Generator) -> Drop:
        place = _clustered_users if self.config.scenario == "clustered" else _uniform_users
        geometry = place(self.config, rng)
        if self.config.subbands > 1:  # The first path sets the time, and the others come later.
            delay = rng.exponential(self.config.delay_spread_ns * 1e-9, geometry.elevation.shape)
            geometry = replace(geometry, delay=delay * (np.arange(self.config.paths) > 0))
        if self.config.polarisations == 2:
            fields = rng.standard_normal((*geometry.elevation.shape, 4)).view(np.complex128)
            geometry = replace(geometry, polarisation=fields / np.linalg.norm(fields, axis=-1, keepdims=True))
        if self.config.by_antenna:  # Paths reach a user from all round.
            geometry = replace(geometry, user_cosines=np.cos(np.pi * rng.random(geometry.elevation.shape)))
        return GeometricDrop(self.config, geometry)


def _uniform_users(config: ChannelSettings, rng: np.random.Generator) -> Geometry:
    """The paper's scenario: a line of sight and weak paths, each at an independent uniform angle."""
    azimuth = rng.uniform(-math.pi / 2, math.pi / 2, (config.users, config.paths))
    location = rng.uniform(*DISTANCE_RANGE_M, config.users) * np.exp(1j * azimuth[:, 0])
    amplitude = np.full(config.paths, SCATTERED_AMPLITUDE)
    amplitude[0] = 1.0
    elevation = _elevations(config, rng, azimuth.shape)
    return Geometry(location, config.draw_velocities(rng), azimuth - azimuth[:, :1], elevation, amplitude)


def _clustered_users(config: ChannelSettings, rng: np.random.Generator) -> Geometry:
    """Users in discs around hot spots, each with equally strong paths spread about its own direction."""
    bearing = rng.uniform(-HOT_SPOT_RANGE, HOT_SPOT_RANGE, config.clusters)
    centre = rng.uniform(*DISTANCE_RANGE_M, config.clusters) * np.exp(1j * bearing)
    spot = rng.integers(config.clusters, size=config.users)
    radius = config.cluster_radius_m * np.sqrt(rng.random(config.users))
    location = centre[spot] + radius * np.exp(2j * math.pi * rng.random(config.users))
    spread = rng.normal(0.0, math.radians(config.angular_spread_deg), (2, config.users, config.paths))
    elevation = _elevations(config, rng, (config.clusters, 1))[spot] + spread[1] * (config.array_shape[0] > 1)
    return Geometry(location, config.draw_velocities(rng), spread[0], elevation, np.ones(config.paths))


def _elevations(config: ChannelSettings, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Zero for a linear array, whose users lie in its plane."""
    return rng.uniform(-ELEVATION_RANGE, ELEVATION_RANGE, shape) * (config.array_shape[0] > 1)
