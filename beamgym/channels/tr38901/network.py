"""All sectors of a hexagonal network, as a channel model."""

import dataclasses
from collections.abc import Iterable
from typing import Any, cast

import numpy as np

from beamgym.channels.model import Drop
from beamgym.channels.network import NetworkDrop
from beamgym.channels.settings import ChannelSettings
from beamgym.channels.tr38901.cell import Attached, SectorChannel, attached_users
from beamgym.channels.tr38901.clusters import draw_clusters
from beamgym.channels.tr38901.interference import sector_covariances
from beamgym.channels.tr38901.large_scale import Links, correlated_in_space, independent_normals
from beamgym.channels.tr38901.layout import SECTOR_BEARINGS, Users
from beamgym.channels.tr38901.merging import Stance
from beamgym.errors import InputError

SECTORS = len(SECTOR_BEARINGS)
MOST_ROUNDS = 200  # of dropping as many users as the network needs


class NetworkChannel(SectorChannel):
    """Draws the users of all cells. Cell 3 s + k is sector k of site s."""

    def __init__(self, config: ChannelSettings) -> None:
        super().__init__(config)
        assert config.sites is not None
        self.layout, self.cells = dataclasses.replace(self.layout, sites=config.sites), config.cells

    def draw(self, rng: np.random.Generator) -> Any:
        return HexagonalDrop(self, self._fill_cells(rng), rng)

    def _fill_cells(self, rng: np.random.Generator) -> Attached:
        """Drop users until every cell has enough, and keep the first that attach to each, in the order of the cells."""
        users, serving = self.config.users, np.zeros(0, np.int64)
        rounds: list[Attached] = []
        while np.bincount(serving, minlength=self.cells).min() < users:
            if len(rounds) == MOST_ROUNDS:
                raise InputError(
                    f"Of {len(serving):,} users who were dropped, some cell got fewer than users={users}. Lower users."
                )
            rounds.append(attached_users(self.layout, self.sector, self.cells * users, rng))
            serving = np.append(serving, SECTORS * rounds[-1].site + rounds[-1].sector)
        kept = np.concatenate([np.flatnonzero(serving == cell)[:users] for cell in range(self.cells)])

        def joined(parts: Iterable[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
            return [np.concatenate(each)[kept] for each in zip(*parts, strict=True)]

        return Attached(
            Users(*joined(each.users for each in rounds)),
            Links(*joined(each.links for each in rounds)),
            *np.divmod(serving[kept], SECTORS),
        )


class HexagonalDrop(NetworkDrop):
    """Has the clusters of every link, and makes the rays of those that are asked for. A site's sectors share them."""

    def __init__(self, model: NetworkChannel, attached: Attached, rng: np.random.Generator) -> None:
        layout, links = model.layout, attached.links
        # With wrap-around, a user is shown beside the site that serves it.
        places = layout.site_positions[attached.site] + links.offset[attached.serving]
        sites, bearings = layout.site_positions.repeat(SECTORS), np.tile(SECTOR_BEARINGS, layout.sites)
        super().__init__((), model.config.users, _points(sites), bearings, _points(places))
        self._model, self._links, self.indoor = model, links, attached.users.indoor
        normals = independent_normals(links, rng)
        for site in range(layout.sites):
            normals[:, site] = correlated_in_space(layout, links.at(np.s_[:, site]), normals[:, site])
        self._clusters = draw_clusters(layout, links, normals, rng)
        self._axis, self._heading = 2 * np.pi * rng.random((2, len(places)))
        self._speeds = np.concatenate(
            [model.speeds(indoor, rng) for indoor in self.indoor.reshape(model.cells, -1)]
        )
        self._gains = 10 ** (links.gain_db / 10) / model.reference_gain
        self._seeds = rng.integers(2**63, size=self._gains.shape)

    @property
    def cells(self) -> int:
        return self._model.cells

    def paths(self, cell: int, users: np.ndarray) -> Drop:
        index, bearing = (users, cell // SECTORS), SECTOR_BEARINGS[cell % SECTORS]
        stance = Stance(np.full(len(users), bearing), self._axis[users], self._heading[users])
        rng = cast(np.random.Generator, _GeneratorPerRow(self._seeds[index]))
        paths = self._model.merged(self._clusters.at(index), stance, rng)
        paths.factors[:] *= np.sqrt(self._gains[index])[:, None, None, None]
        links = self._links.at(index)
        links = links._replace(offset=links.offset * np.exp(-1j * bearing))
        return self._model.as_drop(paths, links, self._speeds[users])

    def mean_interference(self, antennas: int) -> np.ndarray:
        model = self._model
        return sector_covariances(
            self._clusters, self._gains, self._axis, model.pattern, model.sector, model.user
        )


class _GeneratorPerRow:
    """Draws each link's rays from a stream of its own, so that they are the same whichever others are asked for."""

    def __init__(self, seeds: np.ndarray) -> None:
        self._generators = [np.random.default_rng(seed) for seed in seeds.tolist()]

    def random(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.array([each.random(shape[1:]) for each in self._generators])

    def standard_normal(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.array([each.standard_normal(shape[1:]) for each in self._generators])


def _points(places: np.ndarray) -> np.ndarray:
    return np.column_stack([places.real, places.imag])
