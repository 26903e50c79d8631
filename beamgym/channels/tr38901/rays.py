"""Steps 7 to 10: the 20 rays of each cluster, with their angles, delays and polarisations."""

from typing import Any, NamedTuple

import numpy as np

from beamgym.channels.tr38901.clusters import MOST_CLUSTERS, ZOD, Clusters, folded

RAYS_PER_CLUSTER = 20
# Tables 7.5-3 and 7.5-5: the rays' angles in units of the cluster's spread, by sub-cluster, and each one's delay.
_SUB_CLUSTERS = ((0.0447, 0.1413, 0.2492, 0.3715, 2.1551), (0.5129, 0.6797, 1.5195), (0.8844, 1.1481))
_OFFSETS = np.outer(np.concatenate(_SUB_CLUSTERS), [1, -1]).ravel()
_SUB_CLUSTER = np.repeat(np.arange(len(_SUB_CLUSTERS)), [2 * len(each) for each in _SUB_CLUSTERS])
_SUB_CLUSTER_DELAY = 1.28
TAPS = 1 + MOST_CLUSTERS * len(_SUB_CLUSTERS)


class Rays(NamedTuple):
    """Arrays (links, R), with R = 401. Ray 0 is the line of sight. Angles are as in ``Clusters``."""

    power: np.ndarray  # a share of the link's
    delay: np.ndarray
    tap: np.ndarray  # under ``TAPS``: the rays of a cluster or sub-cluster share this number, and their delay
    angles: np.ndarray  # (links, 4, R)
    polarisation: (
        np.ndarray
    )  # (links, R, 2, 2), from the vertical and horizontal field sent to those received

    def at(self, index: Any) -> "Rays":
        """The rays of some of the links."""
        return Rays(*(each[index] for each in self))


def draw_rays(clusters: Clusters, rng: np.random.Generator) -> Rays:
    """The rays of the ``clusters`` of a flat list of links. The two strongest clusters have three delays each."""
    count, power = len(clusters.power), clusters.power[:, 1:]
    split = power >= np.sort(power)[:, -2:-1]
    part = split[..., None] * _SUB_CLUSTER

    def flat(direct: Any, scattered: np.ndarray) -> np.ndarray:
        rays = np.broadcast_to(scattered, (*scattered.shape[:-2], MOST_CLUSTERS, RAYS_PER_CLUSTER))
        rays = rays.reshape(*scattered.shape[:-2], -1)
        return np.concatenate([np.broadcast_to(direct, (*rays.shape[:-1], 1)), rays], axis=-1)

    # Each of the four angles takes the offsets in an order of its own, within a sub-cluster.
    order = np.argsort(part[:, None] + rng.random((count, 4, MOST_CLUSTERS, RAYS_PER_CLUSTER)))
    scattered = clusters.angles[..., 1:, None] + clusters.ray_spreads[..., None, None] * _OFFSETS[order]
    angles = flat(clusters.angles[..., :1], scattered)
    angles[:, ZOD:] = folded(angles[:, ZOD:])
    late = _SUB_CLUSTER_DELAY * clusters.ray_delay_spread[:, None, None] * part

    shape = (count, angles.shape[-1])
    xpr_db = clusters.xpr_db[:, :1] + clusters.xpr_db[:, 1:] * rng.standard_normal(shape)
    polarisation = np.exp(2j * np.pi * rng.random((*shape, 2, 2)))
    polarisation[..., [0, 1], [1, 0]] *= 10 ** (-xpr_db[..., None] / 20)
    polarisation[:, 0] = polarisation[:, 0, :1, :1] * np.diag([1, -1])
    return Rays(
        flat(clusters.power[:, :1], power[..., None] / RAYS_PER_CLUSTER),
        flat(0.0, clusters.delay[:, 1:, None] + late),
        flat(0, 1 + len(_SUB_CLUSTERS) * np.arange(MOST_CLUSTERS)[:, None] + part),
        angles,
        polarisation,
    )
