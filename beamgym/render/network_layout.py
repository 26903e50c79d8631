"""Where a network's cells and users go on its map. Points are complex, x + jy."""

import math
from typing import Any, NamedTuple

import numpy as np

from beamgym.engine.simulator import Simulator
from beamgym.errors import InputError
from beamgym.render.lobes import array_patterns

REACH = 0.46  # of the usual distance between sites, so that the lobes of neighbours do not meet


class NetworkLayout(NamedTuple):
    """The map of C cells with U users each."""

    arrays: np.ndarray  # (C,)
    facing: np.ndarray  # (C,), of magnitude 1
    users: np.ndarray  # (C, U)
    reach: float  # the length of a cell's strongest lobe
    in_metres: bool  # False if the cells are only set side by side
    title: str

    def bounds(self) -> tuple[complex, complex]:
        """The lower left and the upper right corner of all that is on the map."""
        around = self.arrays[:, None] + 1.3 * self.reach * np.array([1, 1j, -1, -1j])
        points = np.append(around, self.users)
        return complex(points.real.min(), points.imag.min()), complex(points.real.max(), points.imag.max())


def network_layout(simulator: Simulator, first: int) -> NetworkLayout:
    """The map of the network whose first cell is in the row ``first``.

    Cells of unknown position stand in a grid. Users of unknown position lie in their strongest direction.
    """
    config, drop = simulator.config, simulator.networks[first // simulator.config.cells]
    cells, rows = config.cells, range(first, first + config.cells)
    arrays = _points(_known("site_positions", drop.site_positions, (cells, 2)))
    users = _points(_known("user_positions", drop.user_positions, (cells * config.users, 2)))
    bearings = _known("bearings", drop.bearings, (cells,))
    facing = np.exp(1j * (np.zeros(cells) if bearings is None else bearings))
    in_metres, title = arrays is not None, "The network from above"
    if arrays is None:
        row, column = np.divmod(np.arange(cells), math.ceil(math.sqrt(cells)))
        arrays, facing, users = column - 1j * row, np.full(cells, 1j), None
        title = "The cells side by side, with their users' directions (no positions known)"
    elif users is None:
        users = _from_own_cells([simulator.drops[row].positions for row in rows], arrays, facing)
        title = title if users is not None else "The cells from above, with their users' directions"
    reach = _reach(arrays, users)
    if users is None:
        patterns, factors = array_patterns(config), [simulator.drops[row].factors for row in rows]
        azimuths = [
            [patterns.direction(user) for user in each[:: len(each) // config.users]] for each in factors
        ]
        # The distances mean nothing. They differ so that users in the same direction can be told apart.
        distances = reach * np.linspace(0.6, 1.0, config.users)
        users = arrays[:, None] + facing[:, None] * distances * np.exp(1j * np.array(azimuths))
    return NetworkLayout(arrays, facing, users.reshape(cells, -1), reach, in_metres, title)


def _known(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """An array of the drop's map, or None if it is absent or has gaps."""
    if given is None:
        return None
    values = np.asarray(given)
    if values.shape != shape or values.dtype.kind not in "iuf":
        raise InputError(
            f"The NetworkDrop's {name} has shape {values.shape} and type {values.dtype}, so its map cannot be drawn. "
            f"Give real numbers of shape {shape}, or None."
        )
    return values if np.isfinite(values).all() else None


def _points(pairs: np.ndarray | None) -> np.ndarray | None:
    return None if pairs is None else pairs @ np.array([1, 1j])


def _from_own_cells(positions: list[Any], arrays: np.ndarray, facing: np.ndarray) -> np.ndarray | None:
    """The users (C, U) of cells that each know their ``positions`` in the array's own frame."""
    if any(each is None or not np.isfinite(each).all() or not np.any(each) for each in positions):
        return None
    return arrays[:, None] + facing[:, None] * (np.array(positions) @ np.array([1, 1j]))


def _reach(arrays: np.ndarray, users: np.ndarray | None) -> float:
    """It follows the distances between the sites or, where all the cells share one, those of the users."""
    distances = np.abs(arrays[:, None] - arrays)
    spread = (
        0.0 if users is None else float(np.median(np.abs(users.reshape(len(arrays), -1) - arrays[:, None])))
    )
    # Arrays that are much closer to each other than to their users are on one mast.
    nearest = np.where(distances > spread / 10, distances, np.inf).min(axis=1)
    return REACH * float(np.median(nearest)) if np.isfinite(nearest).all() else spread or 1.0
