"""Steps 4 to 7: each link's spreads, and the delays, powers and angles of its clusters."""

from typing import Any, NamedTuple

import numpy as np

from beamgym.channels.tr38901.large_scale import Links
from beamgym.channels.tr38901.layout import Layout
from beamgym.channels.tr38901.scenarios import ASD, DS, INDOOR, LOS, ZSD, K

MOST_CLUSTERS = 20
AOD, AOA, ZOD, ZOA = range(4)
"""The four angles, in the order of their spreads: the azimuths of departure and arrival, then the zeniths."""
WIDEST_SPREADS_DEG = np.array([104.0, 104.0, 52.0, 52.0])
WEAKEST_CLUSTER = 10**-2.5  # of the strongest one's power

# How a line of sight scales the delays, azimuths and zeniths: polynomials in the K-factor in dB, the highest first.
_DELAY_SCALING = (0.000017, 0.0002, -0.0433, 0.7705)
_AZIMUTH_SCALING = (0.0001, -0.002, -0.028, 1.1035)
_ZENITH_SCALING = (0.0002, -0.0077, 0.0339, 1.3086)


class Clusters(NamedTuple):
    """Arrays with the links' shape in front. Entry 0 of C = 21 is the line of sight, with no power if there is none.

    Angles are in radians, in the network's frame. An angle of arrival points from the user to the cluster.
    """

    power: np.ndarray  # (..., C), a share of the link's
    delay: np.ndarray  # (..., C) in seconds
    angles: np.ndarray  # (..., 4, C)
    ray_spreads: np.ndarray  # (..., 4), of the rays' angles within a cluster
    ray_delay_spread: np.ndarray  # (...) in seconds
    xpr_db: np.ndarray  # (..., 2), the mean and deviation of the rays' cross-polarisation ratios

    def at(self, index: Any) -> "Clusters":
        """The clusters of some of the links."""
        return Clusters(*(each[index] for each in self))


def draw_clusters(layout: Layout, links: Links, normals: np.ndarray, rng: np.random.Generator) -> Clusters:
    """The clusters of ``links`` of any shape, whose large-scale parameters follow from the ``normals`` (..., 7)."""
    table, condition = layout.statistics, links.condition
    means, deviations = table.means[condition], table.deviations[condition]
    means[..., ZSD], deviations[..., ZSD], zenith_offset = layout.scenario.zenith_of_departure(
        np.abs(links.offset), links.height, layout.site_height_m, layout.carrier_ghz, links.outdoor_los
    )
    parameters = means + deviations * np.einsum("...ab,...b->...a", table.mixing[condition], normals)
    los, k_db = (condition == LOS)[..., None], parameters[..., K, None]
    direct = los / (1 + 10 ** (-k_db / 10))

    delay, power = _delays_and_powers(layout, condition, rng)
    delay *= 10 ** parameters[..., DS, None] / np.where(los, np.polyval(_DELAY_SCALING, k_db), 1)
    power *= 1 - direct

    scalings = table.angle_scalings[condition]
    with_los = np.concatenate(
        [np.polyval(_AZIMUTH_SCALING, k_db), np.polyval(_ZENITH_SCALING, k_db)], axis=-1
    )
    spreads = np.radians(np.minimum(10 ** parameters[..., ASD:], WIDEST_SPREADS_DEG))
    turns = _turns(
        power + direct * (np.arange(MOST_CLUSTERS) == 0), scalings * np.where(los, with_los, 1), rng
    )
    turns -= turns[..., :1] * los[..., None]  # A line of sight lies in the first cluster.
    azimuth = np.angle(links.offset)
    straight = np.stack([azimuth, azimuth + np.pi, links.zenith, np.pi - links.zenith], axis=-1)
    centres = straight.copy()
    centres[..., ZOD] += np.radians(zenith_offset)
    centres[..., ZOA] = np.where(condition == INDOOR, np.pi / 2, centres[..., ZOA])
    angles = np.concatenate([straight[..., None], centres[..., None] + spreads[..., None] * turns], axis=-1)

    ray_spreads = table.cluster_spreads[condition]
    ray_spreads[..., ZOD] = 3 / 8 * 10 ** means[..., ZSD]
    return Clusters(
        np.concatenate([direct, power], axis=-1),
        np.concatenate([np.zeros_like(direct), delay], axis=-1),
        angles,
        np.radians(ray_spreads),
        1e-9 * table.cluster_delay_spread_ns[condition],
        table.xpr_db[condition],
    )


def folded(zenith: np.ndarray) -> np.ndarray:
    """A zenith that has passed a pole, brought back between 0 and π."""
    return np.abs(zenith - 2 * np.pi * np.rint(zenith / (2 * np.pi)))


def _delays_and_powers(
    layout: Layout, condition: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rising delays (..., 20) in units of the delay spread, and powers that sum to 1 before the weakest are cut."""
    table, shape = layout.statistics, (*condition.shape, MOST_CLUSTERS)
    present = np.arange(MOST_CLUSTERS) < table.clusters[condition][..., None]
    waits = np.sort(np.where(present, rng.standard_exponential(shape), np.inf))
    waits = np.where(present, waits - waits[..., :1], 0)
    scaling = table.delay_scaling[condition][..., None]
    shadowing_db = table.cluster_shadowing_db[condition][..., None] * rng.standard_normal(shape)
    power = present * np.exp((1 - scaling) * waits) * 10 ** (shadowing_db / 10)
    power /= power.sum(axis=-1, keepdims=True)
    return scaling * waits, power * (power >= WEAKEST_CLUSTER * power.max(axis=-1, keepdims=True))


def _turns(power: np.ndarray, scalings: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """How far each cluster lies from the centre (..., 4, 20), in units of the spread. Weaker ones lie farther out."""
    weakness = -np.log(np.maximum(power / power.max(axis=-1, keepdims=True), 1e-6))
    azimuth, zenith = 2 / 1.4 * np.sqrt(weakness) / scalings[..., :1], weakness / scalings[..., 1:]
    away = np.stack([azimuth, azimuth, zenith, zenith], axis=-2)
    return np.where(rng.random(away.shape) < 0.5, -away, away) + rng.standard_normal(away.shape) / 7
