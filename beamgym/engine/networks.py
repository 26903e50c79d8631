"""The users of each network: split into the cells' own drops, and the links from the other cells."""

import dataclasses
from typing import Any

import numpy as np
import psutil

from beamgym.channels.model import Drop
from beamgym.channels.network import NetworkDrop
from beamgym.config import System
from beamgym.engine.drop_checks import check_paths
from beamgym.engine.drops import Drops, in_beams, padded
from beamgym.errors import InputError
from beamgym.radio.cross_links import heard_cells, network_bytes
from beamgym.radio.doppler import Motion
from beamgym.radio.interference import NetworkInterference
from beamgym.stage import Batch, Start

_SINGLE_PRECISION = 1e-6  # bounds the relative error of a sum over the cells
_PATH_DETAILS = ("los", "arrivals", "cosines", "spreads")


def check_networks(config: System, batch: int, rank: int) -> None:
    """Raise unless ``batch`` cells are whole networks that fit in the memory, before any is set aside."""
    cells = config.cells
    if batch % cells:
        fewer = batch // cells * cells
        raise InputError(
            f"A sub-env is one cell, and a network has {cells} cells, so {batch} sub-env(s) are no whole number of "
            f"networks. Use {f'{fewer} or ' * (fewer > 0)}{fewer + cells} of them, or gym.make on a network's id, such "
            "as BeamSched-Network-v0, for one agent that runs all its cells."
        )
    needed, free = network_bytes(config, batch, rank), psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"{batch // cells} network(s) of {cells} cells, with {config.users} users in each who hear "
            f"{heard_cells(config)} other cells, take about {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free. "
            "Lower the number of sub-envs, sites, users, interferers or antennas."
        )


class Networks:
    """Fills ``drops`` and the interference stage from a model's ``NetworkDrop``.

    As in a single cell, all paths to a user are divided by the root of its noise plus the mean interference at
    ``load``. So the statistical CSI has the same meaning in both.
    """

    def __init__(self, batch: Batch, drops: Drops, interference: NetworkInterference) -> None:
        self._batch, self._config, self._drops, self._stage = batch, batch.config, drops, interference
        self.present: dict[int, NetworkDrop] = {}
        """Each network's drop, by the network's number."""
        self._details: dict[str, np.ndarray] = {}

    def reset(self, first: int, network: Any) -> None:
        """Install the drop of the network whose first cell is in the row ``first``."""
        config, links = self._config, self._stage.links
        cells, users, rows = config.cells, config.users, slice(first, first + config.cells)
        mean = self._mean_interference(network)
        strength = np.einsum("ucaa->uc", mean).real / config.user_antennas
        rise = 1 + config.load * strength.sum(axis=1)
        strength[np.arange(cells * users), np.arange(cells).repeat(users)] = -1.0
        heard = np.argsort(-strength, axis=1, kind="stable")[:, : links.count]

        self._details = {}
        white = np.eye(config.user_antennas, dtype=np.complex128)
        thermal = np.tile(white, (cells * users, 1, 1))
        for cell in range(cells):
            own = np.arange(cell * users, (cell + 1) * users)
            self._drops.begin(first + cell, self._paths(network, cell, own, rise))
            if config.combines:
                thermal[own] = self._drops.paths.noise_covariance[first + cell]
            listeners, ranks = np.nonzero(heard == cell)
            if len(listeners):
                drop = self._paths(network, cell, listeners, rise)
                self._set_links(first, cell, listeners, ranks, drop)

        mean /= rise[:, None, None, None]
        thermal /= rise[:, None, None]
        usual = thermal + config.load * mean.sum(axis=1)
        mean[np.arange(len(mean))[:, None], heard] = 0.0
        # Rounding to single precision must not take more from a singular covariance than the thermal noise makes up.
        rounding = _SINGLE_PRECISION * np.einsum("ucaa->uc", mean).real - 1 / (cells * rise[:, None])
        mean += np.maximum(rounding, 0.0)[..., None, None] * white
        per_user = links.groups // users
        links.sources[rows] = first + heard.reshape(cells, users, -1).swapaxes(1, 2).repeat(per_user, axis=2)
        links.others[rows] = self._by_group(mean)
        self._stage.begin(rows, rise.reshape(cells, users), self._by_group(thermal), self._by_group(usual))
        self.present[first // cells] = network

    def start_fading(self, env: int, speeds: np.ndarray | None) -> None:
        """Begin the fading of the links to one cell's users, who keep the ``speeds`` that they have in their cell."""
        config, links, details = self._config, self._stage.links, self._details
        cell, width = env % config.cells, config.user_antennas
        keys = np.random.default_rng(self._stage.keys[env]).bit_generator.random_raw(links.count)
        for j, key in enumerate(keys):
            found = {name: values[cell, j] for name, values in details.items()}
            if config.steady_los:
                links.steady[env * links.count + j] = found["los"].repeat(width, axis=0)
            arrivals: Any = found["arrivals"].repeat(width, axis=0) if "arrivals" in found else None
            if "cosines" in found and speeds is not None:
                arrivals = Motion(speeds, found["cosines"], found["spreads"])
            links.start_fading(env, j, Start(key, np.zeros(config.users), arrivals, speeds))

    def _mean_interference(self, network: Any) -> np.ndarray:
        """What each other cell brings to each user on average while it sends, over the thermal noise."""
        config = self._config
        cells, users, antennas = config.cells, config.users, config.user_antennas
        if not isinstance(network, NetworkDrop):
            raise InputError(
                f"A network of {cells} cells needs the channel model to draw a NetworkDrop, but it drew a "
                f"{type(network).__name__}. Return NetworkDrop(stations, users)."
            )
        if (network.cells, network.users) != (cells, users):
            raise InputError(
                f"The channel model drew {network.cells} cells of {network.users} users, but the env has {cells} "
                f"cells of {users}. Set users={network.users}, and the model's cells to {network.cells}."
            )
        mean = self._batch.power * np.asarray(network.mean_interference(antennas), np.complex128)
        if mean.shape != (cells * users, cells, antennas, antennas) or not np.isfinite(mean.sum()):
            raise InputError(
                f"The channel model's mean interference has shape {mean.shape}, or holds NaN or infinity. Give finite "
                f"factors, and a mean interference of shape {(cells * users, cells, antennas, antennas)}."
            )
        mean[np.arange(cells * users), np.arange(cells).repeat(users)] = 0.0
        return mean

    def _paths(self, network: NetworkDrop, cell: int, users: np.ndarray, rise: np.ndarray) -> Drop:
        """The checked paths from a cell to some users, in those users' units."""
        drop = network.paths(cell, users)
        check_paths(self._config, self._batch.rank, drop, len(users))
        scales = rise[users].repeat(len(drop.factors) // len(users)) ** -0.5
        return dataclasses.replace(drop, factors=drop.factors * scales[:, None, None])

    def _set_links(self, first: int, cell: int, users: np.ndarray, ranks: np.ndarray, drop: Drop) -> None:
        """Install the ``drop`` of the ``users`` who hear a cell, each as its link of that rank."""
        config, rank = self._config, self._batch.rank
        homes, within = np.divmod(users, config.users)
        beams = in_beams(config, self._drops.codebooks[first + cell], drop, len(users), slice(0, len(users)))
        beams = np.broadcast_to(
            padded(beams, rank), (len(users), config.user_antennas, config.num_antennas, rank)
        )
        delays = padded(drop.delays, rank) if config.subbands > 1 else np.zeros((len(users), rank))
        self._stage.links.set_paths((first + homes, ranks, within), beams, delays)
        motion = (None, None) if drop.motion is None else drop.motion[1:]
        for name, values in zip(_PATH_DETAILS, (drop.los, drop.arrivals, *motion), strict=True):
            if values is not None:
                shape = (config.cells, self._stage.links.count, config.users, rank)
                if name not in self._details:
                    self._details[name] = np.zeros(shape)
                self._details[name][homes, ranks, within] = padded(values, rank)

    def _by_group(self, covariances: np.ndarray) -> np.ndarray:
        """Covariances (cells · U, ..., A, A) as (cells, G, ..., S, S)."""
        config, links = self._config, self._stage.links
        if links.sharing < config.user_antennas:
            covariances = np.moveaxis(np.einsum("...aa->...a", covariances), -1, 1)[..., None, None]
            covariances = covariances.reshape(-1, *covariances.shape[2:])
        return covariances.reshape(config.cells, links.groups, *covariances.shape[1:])
