"""One sector of a network of 19 sites, as a channel model. The other 56 sectors are noise.

With wrap-around every sector is like every other. So a user who is dropped anywhere, and seen from the sector that it
attaches to, is a valid sample for this sector, and no drawn user has to be discarded.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beamgym.channels.model import Drop
from beamgym.channels.settings import ChannelSettings
from beamgym.channels.tr38901.antennas import SectorArray, UserArray
from beamgym.channels.tr38901.clusters import AOD, ZOD, Clusters, draw_clusters, folded
from beamgym.channels.tr38901.interference import MeanPattern, polarisation_gains, sector_covariances
from beamgym.channels.tr38901.large_scale import (
    Links,
    correlated_in_space,
    coupling_gains,
    draw_links,
    independent_normals,
)
from beamgym.channels.tr38901.layout import SECTOR_BEARINGS, Layout, Users
from beamgym.channels.tr38901.merging import PATHS, MergedPaths, Stance, merge_rays
from beamgym.channels.tr38901.rays import draw_rays
from beamgym.channels.tr38901.scenarios import LOS, SCENARIOS, Scenario
from beamgym.config import PLACE_SPEEDS_MPS
from beamgym.radio.doppler import Motion

SURVEY_USERS, SURVEY_SEED = 2000, 38901
ENTRIES_AT_ONCE = (
    2**21
)  # A large drop is merged a few users at a time, so that its steering vectors stay small.


class Attached(NamedTuple):
    """Users, their links (users, sites), and the site and the sector (users,) that serve each."""

    users: Users
    links: Links
    site: np.ndarray
    sector: np.ndarray

    @property
    def serving(self) -> tuple[np.ndarray, np.ndarray]:
        """The index of each user's own link."""
        return np.arange(len(self.site)), self.site


def attached_users(layout: Layout, array: SectorArray, count: int, rng: np.random.Generator) -> Attached:
    """Drop users over the whole network, and attach each to its strongest cell."""
    users = layout.drop_users(count, rng)
    links = draw_links(layout, users, rng)
    return Attached(
        users, links, *np.divmod(coupling_gains(links, array).argmax(axis=1), len(SECTOR_BEARINGS))
    )


def scenario_of(channels: str) -> Scenario:
    """The scenario that ``channels=`` names."""
    return SCENARIOS[channels.removeprefix("38901-")]


class SectorDrop(Drop):
    """The users of one sector, in its frame."""

    indoor: np.ndarray
    """Whether each user (users,) is indoors."""
    heights: np.ndarray
    """Each user's height (users,), in metres."""
    noise_rise: np.ndarray
    """(N + I) / N (users,): how much the other cells add to the noise. The factors are divided by its root."""


class SectorChannel:
    """Draws the users of the sector that ``config`` describes."""

    rank = PATHS

    def __init__(self, config: ChannelSettings) -> None:
        self.config, scenario = config, scenario_of(config.channels)
        self.fingerprint = f"TR 38.901 V16.1 {scenario.name}"
        self.layout = Layout(
            scenario,
            config.carrier_ghz,
            config.site_distance_m or scenario.site_distance_m,
            config.site_height_m or scenario.site_height_m,
            config.min_distance_m or scenario.min_distance_m,
            config.indoor_share,
            config.high_loss_share,
            config.car_share,
        )
        self.sector = SectorArray(
            config.array_shape,
            config.polarisations,
            config.elements_per_port,
            config.element_spacing,
            math.radians(config.tilt_deg),
        )
        pairs = config.polarisations == 2 and config.user_antennas % 2 == 0
        self.user = UserArray(config.user_antennas, config.user_polarisations or 1 + pairs)
        self.reference_gain, self.pattern = _survey(self.layout, self.sector, self.user.polarisations)
        """The median user's gain between one port and one of its antennas."""

    def draw(self, rng: np.random.Generator) -> SectorDrop:
        config, layout = self.config, self.layout
        attached = attached_users(layout, self.sector, config.users, rng)
        serving, bearing = attached.serving, SECTOR_BEARINGS[attached.sector]
        own = attached.links.at(serving)
        own = own._replace(offset=own.offset * np.exp(-1j * bearing))
        normals = independent_normals(attached.links, rng)
        normals[serving] = correlated_in_space(layout, own, normals[serving])
        clusters = draw_clusters(layout, attached.links, normals, rng)
        stance = Stance(bearing, *(2 * np.pi * rng.random((2, config.users))))
        paths = self.merged(clusters.at(serving), stance, rng)

        gains = 10 ** (attached.links.gain_db / 10) / self.reference_gain
        covariance = self._noise_covariance(attached, clusters, gains, stance.axis)
        noise_rise = np.einsum("uaa->u", covariance).real / self.user.antennas
        factors = paths.factors
        if config.pathloss:
            scale = gains[serving] / noise_rise
        else:
            scale = self.user.antennas * config.num_antennas / (np.abs(factors) ** 2).sum(axis=(1, 2, 3))
        factors *= np.sqrt(scale)[:, None, None, None]

        indoor = attached.users.indoor
        drop = self.as_drop(paths, own, self.speeds(indoor, rng))
        drop.noise_covariance = covariance / noise_rise[:, None, None]
        drop.indoor, drop.heights, drop.noise_rise = indoor, own.height, noise_rise
        return drop

    def speeds(self, indoor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The speeds (users,) in m/s of one cell's users."""
        if self.config.speed_mps == "place":
            return np.where(indoor, *PLACE_SPEEDS_MPS)
        return np.broadcast_to(self.config.draw_speeds(rng), indoor.shape)

    def as_drop(self, paths: MergedPaths, links: Links, speeds: np.ndarray) -> SectorDrop:
        """The drop of a flat list of ``links``, whose offsets are in the sector's frame."""
        return SectorDrop(
            paths.factors.reshape(-1, *paths.factors.shape[2:]),
            np.column_stack([links.offset.real, links.offset.imag]),
            delays=paths.delay,
            los=(links.condition == LOS)[:, None] & (np.arange(PATHS) == 0),
            motion=Motion(speeds, paths.cosine, paths.spread),
        )

    def merged(self, clusters: Clusters, stance: Stance, rng: np.random.Generator) -> MergedPaths:
        """Draw the rays of a flat list of links, and merge them into paths."""
        rays, parts = draw_rays(clusters, rng), []
        at_once = max(ENTRIES_AT_ONCE // (rays.power.shape[1] * self.config.num_antennas), 1)
        for first in range(0, len(rays.power), at_once):
            users = slice(first, first + at_once)
            parts.append(
                merge_rays(rays.at(users), Stance(*(each[users] for each in stance)), self.sector, self.user)
            )
        return parts[0] if len(parts) == 1 else MergedPaths(*map(np.concatenate, zip(*parts, strict=True)))

    def _noise_covariance(
        self, attached: Attached, clusters: Clusters, gains: np.ndarray, axis: np.ndarray
    ) -> np.ndarray:
        """The covariance of the thermal noise, which is 1, plus the other cells, which send with this cell's power."""
        config = self.config
        power = 10 ** (config.snr_db_at(self.reference_gain) / 10) / config.num_antennas
        others = sector_covariances(clusters, gains, axis, self.pattern, self.sector, self.user)
        others[attached.serving[0], len(SECTOR_BEARINGS) * attached.site + attached.sector] = 0.0
        return np.eye(self.user.antennas) + config.load * power * others.sum(axis=1)


@lru_cache(maxsize=8)
def _survey(layout: Layout, sector: SectorArray, user_polarisations: int) -> tuple[float, MeanPattern]:
    """The median gain of a sector's users and its mean pattern, from a sample that is the same for every seed."""
    rng = np.random.default_rng(SURVEY_SEED)
    attached = attached_users(layout, sector, SURVEY_USERS, rng)
    links = attached.links.at(attached.serving)
    clusters = draw_clusters(layout, links, independent_normals(links, rng), rng)
    azimuth, zenith = (
        clusters.angles[:, AOD] - SECTOR_BEARINGS[attached.sector, None],
        folded(clusters.angles[:, ZOD]),
    )
    power = polarisation_gains(clusters, sector, UserArray(user_polarisations, user_polarisations)).mean(
        axis=2
    )
    gains = 10 ** (links.gain_db / 10) * (power * sector.port_gain(azimuth, zenith)).sum(axis=1)
    return float(np.median(gains)), MeanPattern(sector, azimuth, zenith, power)
