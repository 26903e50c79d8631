"""Steps 2 to 4: each link's condition, loss and large-scale parameters. A site's sectors share a link."""

from typing import Any, NamedTuple

import numpy as np

from beamgym.channels.tr38901.antennas import SectorArray
from beamgym.channels.tr38901.layout import SECTOR_BEARINGS, Layout, Users
from beamgym.channels.tr38901.scenarios import INDOOR, LOS, NLOS, PARAMETERS, SF


class Links(NamedTuple):
    """Arrays of one shape, at first (users, sites)."""

    offset: np.ndarray  # of the user from the site, as x + jy
    height: np.ndarray  # of the user
    zenith: np.ndarray  # of the direct path as it leaves
    outdoor_los: np.ndarray  # whether the part outdoors has a line of sight
    condition: np.ndarray
    shadowing: np.ndarray  # in standard deviations, above 0 for more power
    gain_db: np.ndarray  # between isotropic antennas, with every loss and the shadowing

    def at(self, index: Any) -> "Links":
        """Some of these links."""
        return Links(*(each[index] for each in self))


def draw_links(layout: Layout, users: Users, rng: np.random.Generator) -> Links:
    """The links from every site to these users."""
    scenario, offset = layout.scenario, layout.offsets(users.position)
    distance, height = np.abs(offset), np.broadcast_to(users.height[:, None], offset.shape)
    los = rng.random(offset.shape) < scenario.los_probability(distance - users.depth[:, None], height)
    ground = scenario.environment_height(distance, height, rng.random((2, *offset.shape)))
    ground[ground >= layout.site_height_m] = (
        1.0  # A site that is lower than the standard's cannot see over it.
    )
    loss_db = scenario.path_loss_db(distance, height, layout.site_height_m, layout.carrier_ghz, los, ground)
    condition = np.where(users.indoor[:, None], INDOOR, np.where(los, LOS, NLOS))
    shadowing = rng.standard_normal(offset.shape)
    gain_db = (
        layout.statistics.deviations[condition, SF] * shadowing - loss_db - users.penetration_db[:, None]
    )
    zenith = np.arctan2(distance, height - layout.site_height_m)
    return Links(offset, height, zenith, los, condition, shadowing, gain_db)


def coupling_gains(links: Links, array: SectorArray) -> np.ndarray:
    """The linear gain (users, cells) of each cell's port towards the direct path. A user attaches to the largest."""
    ports = array.port_gain(np.angle(links.offset)[..., None] - SECTOR_BEARINGS, links.zenith[..., None])
    return (ports * 10 ** (links.gain_db[..., None] / 10)).reshape(len(ports), -1)


def independent_normals(links: Links, rng: np.random.Generator) -> np.ndarray:
    """The standard normals (..., 7) behind the links' ``PARAMETERS``. The first is their present shadowing."""
    normals = rng.standard_normal((*links.shadowing.shape, len(PARAMETERS)))
    normals[..., SF] = links.shadowing
    return normals


def correlated_in_space(layout: Layout, links: Links, normals: np.ndarray) -> np.ndarray:
    """The ``normals`` (links, 7) of one site's links, correlated among nearby users of one condition and floor.

    The shadowing stays as it is, since the users were attached by it.
    """
    mixed = normals.copy()
    for condition, height in set(zip(links.condition.tolist(), links.height.tolist(), strict=True)):
        group = np.flatnonzero((links.condition == condition) & (links.height == height))
        if len(group) > 1:
            apart = np.abs(links.offset[group, None] - links.offset[group])
            lengths = layout.statistics.correlation_distances[condition, SF + 1 :, None, None]
            roots = np.linalg.cholesky(np.exp(-apart / lengths) + 1e-9 * np.eye(len(group)))
            mixed[group, SF + 1 :] = np.einsum("pab,bp->ap", roots, normals[group, SF + 1 :])
    return mixed
