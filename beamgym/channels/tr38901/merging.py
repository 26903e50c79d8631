"""Step 11, with a link's hundreds of rays merged into a few paths, each a fixed matrix times one fading gain.

Rays that share a delay and a Doppler shift keep their relative phases over the band and over time, so their sum is
one matrix. A path is therefore the rays of one tap that are nearest in Doppler shift, and the stronger a tap is,
the more paths it gets. Every ray keeps its own directions and polarisation.
"""

import math
from typing import NamedTuple

import numpy as np

from beamgym.channels.tr38901.antennas import SectorArray, UserArray, cosine_to
from beamgym.channels.tr38901.clusters import AOA, AOD, ZOA, ZOD
from beamgym.channels.tr38901.rays import RAYS_PER_CLUSTER, TAPS, Rays
from beamgym.radio.arrays import steering_vectors

PATHS = 32
"""A link has up to 24 taps, so it needs at least that many."""
_MOST_PATHS_OF_A_TAP = 8


class Stance(NamedTuple):
    """How each link's sector and user are oriented, as azimuths (links,) in the network's frame."""

    bearing: np.ndarray  # of the sector's boresight
    axis: np.ndarray  # of the user's array
    heading: np.ndarray  # of the user's motion


class MergedPaths(NamedTuple):
    """Arrays (links, paths). A line of sight is the first path. A path that is not needed has no power."""

    factors: np.ndarray  # (links, user antennas, M, paths), for a link whose gain is 0 dB
    delay: np.ndarray
    cosine: np.ndarray  # between the rays and the user's heading: the mean
    spread: np.ndarray  # and the standard deviation


def merge_rays(
    rays: Rays, stance: Stance, sector: SectorArray, user: UserArray, paths: int = PATHS
) -> MergedPaths:
    """Merge the ``rays`` into this number of ``paths`` between the sector's array and the user's."""
    azimuth, zenith = rays.angles[:, AOD] - stance.bearing[:, None], rays.angles[:, ZOD]
    arrival = rays.angles[:, AOA], rays.angles[:, ZOA]
    power = rays.power * sector.port_gain(azimuth, zenith)
    cosine = cosine_to(stance.heading[:, None], *arrival)
    members, used = _members(rays.tap, power, cosine, paths)
    index = np.arange(len(power))[:, None, None], members

    power, cosine = power[index] * used, cosine[index]
    shares = power / np.maximum(power.sum(axis=2, keepdims=True), np.finfo(float).tiny)
    mean = (shares * cosine).sum(axis=2)
    spread = np.sqrt((shares * (cosine - mean[..., None]) ** 2).sum(axis=2))

    across, up = sector.phase_steps(azimuth, zenith)
    ports = steering_vectors(sector.shape, across[index], up[index])
    places = steering_vectors((1, user.places), cosine_to(stance.axis[:, None], *arrival)[index])
    fields = np.kron(user.fields, sector.fields)
    coupling = (rays.polarisation.reshape(-1, 4) @ fields.T).reshape(*rays.power.shape, -1)[index]
    places *= np.sqrt(power * (user.places * math.prod(sector.shape)))[..., None]
    weights = (places[..., None] * coupling[..., None, :]).reshape(*members.shape, -1)
    matrices = (weights.swapaxes(2, 3) @ ports).reshape(len(power), paths, user.antennas, -1)
    return MergedPaths(np.moveaxis(matrices, 1, 3), rays.delay[index][..., 0], mean, spread)


def _members(
    tap: np.ndarray, power: np.ndarray, cosine: np.ndarray, paths: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each path's rays (links, paths, 20), and which of those places are used."""
    order = np.argsort(tap + cosine / 4)  # by tap, and within one by Doppler shift
    sizes = _sums(tap, np.ones_like(power), TAPS).astype(np.int64)
    counts = _paths_of_taps(_sums(tap, power, TAPS), sizes, paths)
    ends, links = counts.cumsum(axis=1), np.arange(len(tap))[:, None]
    owner = np.minimum((np.arange(paths)[:, None] >= ends[:, None]).sum(axis=2), TAPS - 1)
    size, count = sizes[links, owner], np.maximum(counts[links, owner], 1)
    part = np.arange(paths) - (ends - counts)[links, owner]
    first = (sizes.cumsum(axis=1) - sizes)[links, owner]
    start, stop = first + part * size // count, first + (part + 1) * size // count
    places = start[..., None] + np.arange(RAYS_PER_CLUSTER)
    used = (places < stop[..., None]) & (np.arange(paths) < ends[:, -1:])[..., None]
    return order[links[..., None], places * used], used


def _paths_of_taps(power: np.ndarray, sizes: np.ndarray, paths: int) -> np.ndarray:
    """Share out the paths: one for each tap with power, and each further one to the tap with the most per path."""
    held = np.arange(_MOST_PATHS_OF_A_TAP)
    claims = np.where(held == 0, np.inf, power[..., None] / np.maximum(held, 1))
    claims[(power[..., None] == 0) | (held >= sizes[..., None])] = 0.0
    claims = claims.reshape(len(power), -1)
    granted = np.argsort(-claims, kind="stable")[:, :paths]
    return _sums(granted // len(held), np.take_along_axis(claims, granted, axis=1) > 0, TAPS).astype(np.int64)


def _sums(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """In each row, the sum of the ``values`` under each of ``count`` labels."""
    flat = labels + count * np.arange(len(labels))[:, None]
    return np.bincount(flat.ravel(), values.ravel(), count * len(labels)).reshape(-1, count)
