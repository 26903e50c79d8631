"""A hexagonal network with wrap-around, and the users who are dropped in it. Points are complex, x + jy, in metres."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from beamgym.channels.tr38901.scenarios import Scenario, Statistics, statistics
from beamgym.errors import InputError

SECTOR_BEARINGS = np.radians([30.0, 150.0, 270.0])
CARRIER_RANGE_GHZ = (0.5, 100.0)
SITE_HEIGHT_RANGE_M = (10.0, 150.0)
LONGEST_LINK_M = 5000.0
GREATEST_DEPTH_M = 25.0

# For each number of sites, the steps along two axes of the grid from the network to one of its six copies.
_WRAP_STEPS = {7: (2, 1), 19: (3, 2)}
_SIXTHS = np.exp(1j * np.pi / 3 * np.arange(6))


class Users(NamedTuple):
    """Arrays (users,)."""

    position: np.ndarray
    height: np.ndarray
    indoor: np.ndarray
    depth: np.ndarray  # behind the outer wall
    penetration_db: np.ndarray  # the loss of a wall and the depth, or of a car


@dataclass(frozen=True)
class Layout:
    """Sites of three sectors, each of which faces a neighbouring site. Cell 3 s + k is sector k of site s."""

    scenario: Scenario
    carrier_ghz: float
    site_distance_m: float
    site_height_m: float
    min_distance_m: float
    indoor_share: float = 0.8
    high_loss_share: float = 0.5
    car_share: float = 0.0
    sites: int = 19

    def __post_init__(self) -> None:
        for name, (low, high) in ("carrier_ghz", CARRIER_RANGE_GHZ), ("site_height_m", SITE_HEIGHT_RANGE_M):
            if not low <= getattr(self, name) <= high:
                raise InputError(
                    f"{name}={getattr(self, name):g} is outside the range of TR 38.901. Use {low:g} to {high:g}."
                )
        least = 2 * (self.min_distance_m + GREATEST_DEPTH_M)
        most = math.floor(LONGEST_LINK_M / math.sqrt(self.sites / 3))
        if not least <= self.site_distance_m <= most:
            raise InputError(
                f"site_distance_m={self.site_distance_m:g} does not fit TR 38.901, whose users are from "
                f"min_distance_m={self.min_distance_m:g} to {LONGEST_LINK_M:g} m from every site. Use {least:g} to "
                f"{most}, or lower min_distance_m."
            )

    @property
    def statistics(self) -> Statistics:
        """The scenario's tables at this carrier."""
        return statistics(self.scenario, self.carrier_ghz)

    @cached_property
    def site_positions(self) -> np.ndarray:
        """(sites,), from the middle outwards."""
        grid = np.concatenate([[0], _SIXTHS, 2 * _SIXTHS, _SIXTHS * (1 + _SIXTHS[1])])
        return self._placed(grid[: self.sites])

    def offsets(self, positions: np.ndarray) -> np.ndarray:
        """Where these points lie (points, sites) from the nearest copy of each site."""
        first, second = _WRAP_STEPS[self.sites]
        shifts = np.append(0, self._placed(_SIXTHS * (first + second * _SIXTHS[1])))
        copies = (positions[:, None] - self.site_positions)[..., None] - shifts
        return np.take_along_axis(copies, np.abs(copies).argmin(axis=2)[..., None], axis=2)[..., 0]

    def drop_users(self, count: int, rng: np.random.Generator) -> Users:
        """Users who are uniform over the network. An indoor user's wall keeps the least distance from a site."""
        indoor = rng.random(count) < self.indoor_share
        depth = GREATEST_DEPTH_M * rng.random((2, count)).min(axis=0) * indoor
        floor = rng.integers(rng.integers(4, 9, count)) * indoor
        high_loss, in_car = rng.random((2, count)) < [[self.high_loss_share], [self.car_share]]
        spread = rng.standard_normal(count)
        wall_db = np.where(high_loss, *wall_losses_db(self.carrier_ghz)[::-1])
        building_db = wall_db + 0.5 * depth + np.where(high_loss, 6.5, 4.4) * spread
        penetration_db = np.where(indoor, building_db, in_car * (9 + 5 * spread))
        home, place = (
            self.site_positions[rng.integers(self.sites, size=count)],
            np.zeros(count, np.complex128),
        )
        while (close := np.abs(place) < self.min_distance_m + depth).any():
            place[close] = self._in_hexagon(int(close.sum()), rng)
        return Users(home + place, 1.5 + 3.0 * floor, indoor, depth, penetration_db)

    def _placed(self, grid: np.ndarray) -> np.ndarray:
        return grid * self.site_distance_m * np.exp(1j * SECTOR_BEARINGS[0])

    def _in_hexagon(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A site's hexagon is three rhombi."""
        one, other = rng.random((2, count)) * self.site_distance_m / math.sqrt(3)
        return (one + other * _SIXTHS[2]) * _SIXTHS[2 * rng.integers(3, size=count)]


def wall_losses_db(carrier_ghz: float) -> tuple[float, float]:
    """The loss of a low-loss wall, with 30% plain glass, and of a high-loss one, with 70% coated glass."""
    glass, coated, concrete = 10 ** (-(np.array([2, 23, 5]) + np.array([0.2, 0.3, 4]) * carrier_ghz) / 10)
    return 5 - 10 * math.log10(0.3 * glass + 0.7 * concrete), 5 - 10 * math.log10(
        0.7 * coated + 0.3 * concrete
    )
