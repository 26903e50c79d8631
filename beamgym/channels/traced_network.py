"""Networks from a path table: each base station is a cell, or three, and a user attaches to its strongest."""

import copy
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from beamgym.channels.model import Drop
from beamgym.channels.network import NetworkDrop
from beamgym.channels.options import listed
from beamgym.channels.population import Population
from beamgym.channels.settings import ChannelSettings
from beamgym.channels.stations import NetworkTable
from beamgym.channels.tr38901.antennas import element_gain
from beamgym.channels.traced import TracedPaths, gains_with_loss_behind
from beamgym.errors import InputError
from beamgym.seeds import VALIDATION_SEED


class TooFewUsers(InputError):
    """A cell cannot be filled. The ``model`` cannot draw, but ``beamgym inspect`` can still describe it."""

    model: "TracedNetwork | None" = None

    def __reduce__(self) -> tuple[Any, ...]:
        return TooFewUsers, self.args


class Cell(NamedTuple):
    """One array of a base station."""

    name: str
    station: int
    bearing_deg: float
    front_to_back_db: float
    is_sector: bool

    def gains(self, table: NetworkTable, rows: Any) -> np.ndarray:
        """The linear gains of some ``rows`` of the table's paths, through one antenna of this array."""
        power_db, azimuth = table.links.power_db[rows], table.links.azimuth[rows]
        gains = gains_with_loss_behind(power_db, azimuth, self.bearing_deg, self.front_to_back_db)
        if self.is_sector:
            zenith = np.pi / 2 - table.links.elevation[rows]
            gains *= element_gain(azimuth - math.radians(self.bearing_deg), zenith)
        return gains


def cells_of_table(table: NetworkTable, config: ChannelSettings) -> list[Cell]:
    """With sectors, cell 3 s + k is sector k of station s, and faces 120 k degrees to the left of its bearing."""
    count, sectors = len(table.stations), config.sectors
    bearings = config.bearing_deg if isinstance(config.bearing_deg, tuple) else (config.bearing_deg,) * count
    if len(bearings) != count:
        raise InputError(
            f"bearing_deg has {len(bearings)} bearings, but {table.source} has {count} base station(s): "
            f"{listed(table.stations)}. Give one for each, in that order, or one number for all."
        )
    return [
        Cell(
            f"base station {name}" + f", sector {sector}" * (sectors > 1),
            station,
            bearings[station] + 360 * sector / sectors,
            config.front_to_back_db,
            sectors > 1,
        )
        for station, name in enumerate(table.stations)
        for sector in range(sectors)
    ]


class NetworkPopulation(Population):
    """A user's gain is that from its strongest cell, so one median scales the paths of all the stations.

    The size of a drop is that of its smallest cell.
    """

    def __init__(self, table: NetworkTable, config: ChannelSettings) -> None:
        self.cells = cells_of_table(table, config)
        self.serving = np.zeros(table.users, np.int64)
        """Each user's strongest cell, which is the first of them in a tie."""
        strongest, counts = np.zeros(table.users), table.links.path_counts.reshape(-1, table.users)
        bounds = table.links.starts[:: table.users]
        for index, cell in enumerate(self.cells):
            by_path = cell.gains(table, slice(*bounds[cell.station : cell.station + 2]))
            gains = np.bincount(np.arange(table.users).repeat(counts[cell.station]), by_path, table.users)
            self.serving[gains > strongest] = index
            strongest = np.maximum(strongest, gains)
        super().__init__(table, strongest, config.coverage_db)
        self._table, self._seeds = table, ""
        self._keep_drops(self.drops)

    def _keep_drops(self, drops: list[np.ndarray]) -> None:
        self.drops = drops
        self.cell_sizes = np.array([self._per_cell(users) for users in drops])
        """How many users in coverage attach to each cell, (drops, cells)."""
        self.drop_sizes = self.cell_sizes.min(axis=1)

    def _per_cell(self, users: np.ndarray) -> np.ndarray:
        return np.bincount(self.serving[users], minlength=len(self.cells))

    def split(self, testing: bool) -> "NetworkPopulation":
        """The users for test seeds, or those for all other seeds. The scale and the coverage stay as they are."""
        part, first = copy.copy(self), self._table.users - self._table.test_users
        part._seeds = f" for {'test' if testing else 'training and validation'} seeds"
        part._keep_drops([users[(users >= first) == testing] for users in self.drops])
        return part

    @property
    def usual_size(self) -> int:
        """As for one cell, but over the drops in which no cell is empty. It is 0 if there are none."""
        sizes = np.sort(self.drop_sizes[self.drop_sizes > 0])
        return int(sizes[len(sizes) // 10]) if len(sizes) else 0

    def fitting_users(self, wanted: int) -> int:
        """How many users each cell gets if nobody chose the number. That is ``wanted`` if they fit.

        It is also ``wanted``, and so an error, if the smallest cell would cost a typical one over half of its users.
        """
        typical = min(wanted, float(np.median(self.cell_sizes[self.drop_sizes.argmax()])))
        most = int(self.drop_sizes.max())
        return self.usual_size if 0 < most < wanted and 2 * most >= typical else wanted

    def require_size(self, users: int) -> None:
        """Raise unless some drop has so many ``users`` in every cell."""
        sizes = self.cell_sizes[self.drop_sizes.argmax()]
        if not len(short := np.flatnonzero(sizes < users)):
            return
        short = short[np.argsort(sizes[short], kind="stable")]
        found = listed((f"cell {cell} ({self.cells[cell].name}) has {sizes[cell]}" for cell in short), 6)
        where = " in the fullest drop" * (self.channels.drops is not None)
        fixes = [f"lower users to {sizes.min()} or less"] if sizes.min() else []
        stations = self._table.stations
        if len(full := np.setdiff1d(range(len(stations)), [self.cells[cell].station for cell in short])) > 1:
            fixes.append(f"keep the other stations with base_station={[stations[each] for each in full]}")
        weak = self.gains > 0
        weak[self.covered] = False
        if outside := self._per_cell(np.flatnonzero(weak))[short].sum():
            fixes.append(f"raise coverage_db={self.coverage_db:g} to let in {outside:,} weaker ones there")
        if self.cells[0].is_sector or self.cells[0].front_to_back_db:
            fixes.append("turn the arrays with bearing_deg")
        fix = ", or ".join(fixes or ["add users who are nearer to it"])
        raise TooFewUsers(
            f"Each cell needs users={users}, and a user attaches to its strongest cell. Of the {sizes.sum():,} users "
            f"of {self.channels.source} in coverage{where}{self._seeds}, {found}. {fix[0].upper()}{fix[1:]}."
        )

    def check_size(self, users: int) -> None:
        self.require_size(users)
        if small := int((self.drop_sizes < users).sum()):
            cell = int((self.cell_sizes < users).sum(axis=0).argmax())
            warnings.warn(
                f"{small:,} of the {len(self.drops):,} drops of {self.channels.source} have a cell with fewer than "
                f"users={users} in coverage, and are never drawn. Most often that is cell {cell} "
                f"({self.cells[cell].name}). To use more of them, lower users.",
                stacklevel=2,
            )

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The indices (cells × ``count``,) of ``count`` different users for each cell in turn, all from one drop."""
        users = self.drops[rng.choice(np.flatnonzero(self.drop_sizes >= count))]
        serving = self.serving[users]
        return np.concatenate(
            [rng.choice(users[serving == cell], count, replace=False) for cell in range(len(self.cells))]
        )


class TracedNetwork(TracedPaths):
    """Draws the users of every cell. The factors of a link are built when they are asked for."""

    def __init__(self, network: NetworkTable, population: NetworkPopulation, config: ChannelSettings) -> None:
        counts = network.links.path_counts.reshape(-1, network.users)
        super().__init__(network.links, int(counts[:, population.covered].max()), config)
        self.network, self.population, self.cells = network, population, len(population.cells)
        self.fingerprint, self.reference_gain = network.fingerprint, population.reference_gain

    def for_seed(self, seed: int | None) -> "TracedNetwork":
        """The model for the drops under this seed. A table's ``test_users`` appear under test seeds alone."""
        if not self.network.test_users:
            return self
        part = copy.copy(self)
        part.population = self.population.split(testing=seed is not None and seed < VALIDATION_SEED)
        part.population.require_size(self.config.users)
        return part

    def draw(self, rng: np.random.Generator) -> Any:
        users = self.population.draw(rng, self.config.users)
        axes = 2 * np.pi * rng.random(len(users)) if self.config.by_antenna else None
        return TracedNetworkDrop(self, users, axes)

    def links_to(self, cell: int, users: np.ndarray) -> np.ndarray:
        """The links of the table from one cell's station to these users."""
        return self.population.cells[cell].station * self.network.users + users

    def own_links(self, users: np.ndarray) -> np.ndarray:
        """The links of the table from each user's own cell."""
        stations = np.array([cell.station for cell in self.population.cells])
        return stations[self.population.serving[users]] * self.network.users + users

    def cell_factors(self, cell: int, users: np.ndarray) -> np.ndarray:
        """Scaled factors (users, M, rank) from one cell. They are zero for a user whom it does not reach."""
        array, (slots, used) = self.population.cells[cell], self._slots(self.links_to(cell, users))
        azimuth = self.table.azimuth[slots] - math.radians(array.bearing_deg)
        scale = self.population.amplitudes(users, pathloss=True)
        return self._steered(slots, used * array.gains(self.network, slots), azimuth, scale)

    def factors(self, users: np.ndarray) -> np.ndarray:
        """Scaled factors (users, M, rank), each from the user's own cell."""
        factors = np.zeros((len(users), self.config.num_antennas, self.rank), np.complex128)
        serving = self.population.serving[users]
        for cell in np.unique(serving).tolist():
            factors[serving == cell] = self.cell_factors(cell, users[serving == cell])
        return factors


class TracedNetworkDrop(NetworkDrop):
    """A user's array lies along the same azimuth, of ``axes``, whichever station it hears."""

    def __init__(self, model: TracedNetwork, indices: np.ndarray, axes: np.ndarray | None) -> None:
        table, cells = model.network, model.population.cells
        sites, places = table.station_positions, table.positions
        super().__init__(
            (),
            model.config.users,
            None if sites is None else sites[[cell.station for cell in cells]],
            np.radians([cell.bearing_deg for cell in cells]),
            None if places is None else places[indices],
        )
        self.indices = indices
        """The indices (cells × users,) of these users in the table."""
        self._model, self._axes = model, axes

    @property
    def cells(self) -> int:
        return self._model.cells

    def paths(self, cell: int, users: np.ndarray) -> Drop:
        model, links = self._model, self._model.links_to(cell, self.indices[users])
        drop = Drop(model.cell_factors(cell, self.indices[users]))
        drop.delays, drop.los, drop.arrivals = model.details(links)
        if self._axes is not None:
            drop.user_cosines = model.user_cosines(links, self._axes[users])
        if self.site_positions is not None and self.user_positions is not None and self.bearings is not None:
            offsets = (self.user_positions[users] - self.site_positions[cell]) @ np.array([1, 1j])
            facing = offsets * np.exp(-1j * self.bearings[cell])
            drop.positions = np.column_stack([facing.real, facing.imag])
        return drop

    def mean_interference(self, antennas: int) -> np.ndarray:
        """A cell is taken to beam the same power at each of its own users, along their paths.

        Its transmit covariance is then the mean of their covariances, each scaled to a trace of 1. What it sends
        reaches a user along the paths of their link, and so from their directions.
        """
        everyone, lags = np.arange(len(self.indices)), np.subtract.outer(*[np.arange(antennas)] * 2)
        mean = np.zeros((len(everyone), self.cells, antennas, antennas), np.complex128)
        for cell in range(self.cells):
            drop = self.paths(cell, everyone)
            own = drop.factors[cell * self.users : (cell + 1) * self.users]
            sent = np.hstack(list(own / np.linalg.norm(own, axis=(1, 2), keepdims=True))) / self.users**0.5
            power = (drop.factors.conj() * (sent @ sent.conj().T @ drop.factors)).sum(axis=1).real
            if drop.user_cosines is None:  # The antennas of a user fade independently.
                mean[:, cell] = power.sum(axis=1)[:, None, None] * np.eye(antennas)
            else:
                phases = np.exp(1j * np.pi * drop.user_cosines[..., None, None] * lags)
                mean[:, cell] = np.einsum("up,upab->uab", power, phases)
        return mean
