"""What TR 38.901 V16.1 says of UMa and of UMi street canyon: its tables 7.4.1-1, 7.4.2-1, 7.5-2 and 7.5-4 to 7.5-8.

The numbers are taken from the copies of those tables in Sionna 2.2.0 (NVIDIA, Apache License 2.0).
Distances and heights are in metres, and a distance is along the ground unless its name says otherwise.
"""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from beamgym.config import LIGHT_SPEED

LOS, NLOS, INDOOR = range(3)
"""A link's condition, which indexes the first axis of every array of ``Statistics``."""
PARAMETERS = ("SF", "K", "DS", "ASD", "ASA", "ZSD", "ZSA")
"""The large-scale parameters: shadowing and the K-factor in dB, then log10 of the spreads in seconds and degrees."""
SF, K, DS, ASD, ASA, ZSD, ZSA = range(len(PARAMETERS))


class Condition(NamedTuple):
    """One column of table 7.5-6. The ZSD's mean, and indoors its deviation too, come from ``zenith_of_departure``."""

    means: tuple[float, ...]  # of the ``PARAMETERS``, as are the next two
    deviations: tuple[float, ...]
    correlation_distances: tuple[float, ...]
    correlations: dict[tuple[int, int], float]  # those that are not zero
    clusters: int
    delay_scaling: float
    cluster_shadowing_db: float
    cluster_delay_spread_ns: float
    cluster_spreads: tuple[
        float, ...
    ]  # the ASD, ASA, ZSD and ZSA within a cluster. The ZSD follows its mean.
    xpr_db: tuple[float, float]  # the mean and deviation of the cross-polarisation ratio
    angle_scalings: tuple[float, float]  # C_φ and C_θ for this many clusters


class Statistics(NamedTuple):
    """The fields of the three ``Condition``s as arrays, with the correlations as their Cholesky factors (3, 7, 7)."""

    means: np.ndarray
    deviations: np.ndarray
    correlation_distances: np.ndarray
    mixing: np.ndarray
    clusters: np.ndarray
    delay_scaling: np.ndarray
    cluster_shadowing_db: np.ndarray
    cluster_delay_spread_ns: np.ndarray
    cluster_spreads: np.ndarray
    xpr_db: np.ndarray
    angle_scalings: np.ndarray


# fmt: off
_INDOOR = Condition(
    means=(0, 0, -6.62, 1.25, 1.76, 0, 1.01),
    deviations=(7, 0, 0.32, 0.42, 0.16, 0, 0.43),
    correlation_distances=(7, 1, 10, 11, 17, 25, 25),
    correlations={
        (ASD, DS): 0.4, (ASA, DS): 0.4, (ASD, SF): 0.2, (DS, SF): -0.5, (ZSD, DS): -0.6, (ZSA, DS): -0.2,
        (ZSD, ASD): -0.2, (ZSA, ASA): 0.5, (ZSD, ZSA): 0.5,
    },
    clusters=12, delay_scaling=2.2, cluster_shadowing_db=4, cluster_delay_spread_ns=11,
    cluster_spreads=(5, 8, 0, 3), xpr_db=(9, 5), angle_scalings=(1.146, 1.104),
)
# fmt: on


class Scenario(ABC):
    """The formulas of one scenario. Its attributes are those of the calibration in clause 7.8.1."""

    name: ClassVar[str]
    site_distance_m: ClassVar[float]
    site_height_m: ClassVar[float]
    min_distance_m: ClassVar[float]
    tx_power_dbm: ClassVar[float]

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(self.name)

    @abstractmethod
    def los_probability(self, outdoor_distance: np.ndarray, height: np.ndarray) -> np.ndarray:
        """The chance that the outdoor part of a link to a user at this ``height`` has a line of sight."""

    def environment_height(self, distance: np.ndarray, height: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """The height of what the ground reflection bounces off, from two uniform ``draws`` (2, ...) for each link."""
        return np.ones_like(distance)

    def path_loss_db(
        self,
        distance: np.ndarray,
        height: np.ndarray,
        site_height: float,
        carrier_ghz: float,
        los: np.ndarray,
        environment_height: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """The basic path loss, without walls, cars or shadowing."""
        clearances = (site_height - environment_height) * (height - environment_height)
        breakpoint_m = 4 * clearances * carrier_ghz * 1e9 / LIGHT_SPEED
        rise = site_height - height
        near, far, blocked = self._losses_db(
            np.log10(np.hypot(distance, rise)),
            math.log10(carrier_ghz),
            np.log10(breakpoint_m**2 + rise**2),
            height,
        )
        clear = np.where(distance < breakpoint_m, near, far)
        return np.where(los, clear, np.maximum(clear, blocked))

    @abstractmethod
    def _losses_db(
        self, log_range: np.ndarray, log_carrier: float, log_break: np.ndarray, height: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The loss with a line of sight before and after the breakpoint, and without one."""

    @abstractmethod
    def zenith_of_departure(
        self,
        distance: np.ndarray,
        height: np.ndarray,
        site_height: float,
        carrier_ghz: float,
        los: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and deviation of log10 ZSD, and the clusters' offset from the direct path in degrees."""

    @abstractmethod
    def conditions(self, carrier_ghz: float) -> tuple[Condition, Condition]:
        """The two outdoor conditions: with a line of sight, and without one."""


def _clear_street(distance: np.ndarray, decay: float) -> np.ndarray:
    near = 18 / np.maximum(distance, 18)
    return near + (1 - near) * np.exp(-distance / decay)


def _over_roofs(distance: np.ndarray, height: np.ndarray) -> np.ndarray:
    """How much likelier a user on a high floor is to see the site."""
    reach = 1.25 * (distance / 100) ** 3 * np.exp(-distance / 150) * (distance > 18)
    return reach * (np.maximum(height - 13, 0) / 10) ** 1.5


class UrbanMacro(Scenario):
    name, site_distance_m, site_height_m, min_distance_m, tx_power_dbm = "UMa", 500.0, 25.0, 35.0, 49.0
    LOWEST_CARRIER_GHZ = 6.0  # A lower carrier uses the spreads of this one.

    def los_probability(self, outdoor_distance: np.ndarray, height: np.ndarray) -> np.ndarray:
        return _clear_street(outdoor_distance, 63) * (1 + _over_roofs(outdoor_distance, height))

    def environment_height(self, distance: np.ndarray, height: np.ndarray, draws: np.ndarray) -> np.ndarray:
        roofs = np.maximum((height - 13.5) // 3 + 1, 1)  # at 12, 15, … m, up to 1.5 m under the user
        on_ground = draws[0] * (1 + _over_roofs(distance, height)) < 1
        return np.where(on_ground, 1.0, 12 + 3 * np.floor(draws[1] * roofs))

    def _losses_db(
        self, log_range: np.ndarray, log_carrier: float, log_break: np.ndarray, height: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return (
            28 + 22 * log_range + 20 * log_carrier,
            28 + 40 * log_range + 20 * log_carrier - 9 * log_break,
            13.54 + 39.08 * log_range + 20 * log_carrier - 0.6 * (height - 1.5),
        )

    def zenith_of_departure(
        self,
        distance: np.ndarray,
        height: np.ndarray,
        site_height: float,
        carrier_ghz: float,
        los: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        f = math.log10(max(carrier_ghz, self.LOWEST_CARRIER_GHZ))
        mean = np.where(los, 0.75, 0.9) - 2.1 * distance / 1000 - 0.01 * (height - 1.5)
        power = (
            (0.208 * f - 0.782) * np.log10(np.maximum(distance, 25)) + 2.03 - 0.13 * f - 0.07 * (height - 1.5)
        )
        return np.maximum(mean, -0.5), np.where(los, 0.4, 0.49), np.where(los, 0, 7.66 * f - 5.96 - 10**power)

    def conditions(self, carrier_ghz: float) -> tuple[Condition, Condition]:
        f = math.log10(max(carrier_ghz, self.LOWEST_CARRIER_GHZ))
        within = max(0.25, 6.5622 - 3.4084 * f)
        # fmt: off
        return Condition(
            means=(0, 9, -6.955 - 0.0963 * f, 1.06 + 0.1114 * f, 1.81, 0, 0.95),
            deviations=(4, 3.5, 0.66, 0.28, 0.2, 0, 0.16),
            correlation_distances=(37, 12, 30, 18, 15, 15, 15),
            correlations={
                (ASD, DS): 0.4, (ASA, DS): 0.8, (ASA, SF): -0.5, (ASD, SF): -0.5, (DS, SF): -0.4, (ASA, K): -0.2,
                (DS, K): -0.4, (ZSA, SF): -0.8, (ZSD, DS): -0.2, (ZSD, ASD): 0.5, (ZSD, ASA): -0.3, (ZSA, ASA): 0.4,
            },
            clusters=12, delay_scaling=2.5, cluster_shadowing_db=3, cluster_delay_spread_ns=within,
            cluster_spreads=(5, 11, 0, 7), xpr_db=(8, 4), angle_scalings=(1.146, 1.104),
        ), Condition(
            means=(0, 0, -6.28 - 0.204 * f, 1.5 - 0.1144 * f, 2.08 - 0.27 * f, 0, 1.512 - 0.3236 * f),
            deviations=(6, 0, 0.39, 0.28, 0.11, 0, 0.16),
            correlation_distances=(50, 1, 40, 50, 50, 50, 50),
            correlations={
                (ASD, DS): 0.4, (ASA, DS): 0.6, (ASD, SF): -0.6, (DS, SF): -0.4, (ASD, ASA): 0.4, (ZSA, SF): -0.4,
                (ZSD, DS): -0.5, (ZSD, ASD): 0.5, (ZSA, ASD): -0.1,
            },
            clusters=20, delay_scaling=2.3, cluster_shadowing_db=3, cluster_delay_spread_ns=within,
            cluster_spreads=(2, 15, 0, 7), xpr_db=(7, 3), angle_scalings=(1.289, 1.178),
        )
        # fmt: on


class UrbanMicro(Scenario):
    name, site_distance_m, site_height_m, min_distance_m, tx_power_dbm = "UMi", 200.0, 10.0, 10.0, 44.0
    LOWEST_CARRIER_GHZ = 2.0

    def los_probability(self, outdoor_distance: np.ndarray, height: np.ndarray) -> np.ndarray:
        return _clear_street(outdoor_distance, 36)

    def _losses_db(
        self, log_range: np.ndarray, log_carrier: float, log_break: np.ndarray, height: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return (
            32.4 + 21 * log_range + 20 * log_carrier,
            32.4 + 40 * log_range + 20 * log_carrier - 9.5 * log_break,
            22.4 + 35.3 * log_range + 21.3 * log_carrier - 0.3 * (height - 1.5),
        )

    def zenith_of_departure(
        self,
        distance: np.ndarray,
        height: np.ndarray,
        site_height: float,
        carrier_ghz: float,
        los: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        clear = np.maximum(0.83 - 14.8 * distance / 1000 + 0.01 * np.abs(height - site_height), -0.21)
        blocked = np.maximum(0.2 - 3.1 * distance / 1000 + 0.01 * np.maximum(height - site_height, 0), -0.5)
        offset = -(10 ** (3.3 - 1.5 * np.log10(np.maximum(distance, 10))))
        return np.where(los, clear, blocked), np.full(np.shape(los), 0.35), np.where(los, 0, offset)

    def conditions(self, carrier_ghz: float) -> tuple[Condition, Condition]:
        f = math.log10(1 + max(carrier_ghz, self.LOWEST_CARRIER_GHZ))
        # fmt: off
        return Condition(
            means=(0, 9, -7.14 - 0.24 * f, 1.21 - 0.05 * f, 1.73 - 0.08 * f, 0, 0.73 - 0.1 * f),
            deviations=(4, 5, 0.38, 0.41, 0.28 + 0.014 * f, 0, 0.34 - 0.04 * f),
            correlation_distances=(10, 15, 7, 8, 8, 12, 12),
            correlations={
                (ASD, DS): 0.5, (ASA, DS): 0.8, (ASA, SF): -0.4, (ASD, SF): -0.5, (DS, SF): -0.4, (ASD, ASA): 0.4,
                (ASD, K): -0.2, (ASA, K): -0.3, (DS, K): -0.7, (SF, K): 0.5, (ZSA, DS): 0.2, (ZSD, ASD): 0.5,
                (ZSA, ASD): 0.3,
            },
            clusters=12, delay_scaling=3, cluster_shadowing_db=3, cluster_delay_spread_ns=5,
            cluster_spreads=(3, 17, 0, 7), xpr_db=(9, 3), angle_scalings=(1.146, 1.104),
        ), Condition(
            means=(0, 0, -6.83 - 0.24 * f, 1.53 - 0.23 * f, 1.81 - 0.08 * f, 0, 0.92 - 0.04 * f),
            deviations=(7.82, 0, 0.28 + 0.16 * f, 0.33 + 0.11 * f, 0.3 + 0.05 * f, 0, 0.41 - 0.07 * f),
            correlation_distances=(13, 1, 10, 10, 9, 10, 10),
            correlations={
                (ASA, DS): 0.4, (ASA, SF): -0.4, (DS, SF): -0.7, (ZSD, DS): -0.5, (ZSD, ASD): 0.5, (ZSA, ASD): 0.5,
                (ZSA, ASA): 0.2,
            },
            clusters=19, delay_scaling=2.1, cluster_shadowing_db=3, cluster_delay_spread_ns=11,
            cluster_spreads=(10, 22, 0, 7), xpr_db=(8, 3), angle_scalings=(1.273, 1.184),
        )
        # fmt: on


SCENARIOS: dict[str, Scenario] = {"uma": UrbanMacro(), "umi": UrbanMicro()}


@lru_cache(maxsize=16)
def statistics(scenario: Scenario, carrier_ghz: float) -> Statistics:
    """Table 7.5-6 at one carrier, to be indexed by the links' conditions."""
    rows = []
    for condition in (*scenario.conditions(carrier_ghz), _INDOOR):
        matrix = np.eye(len(PARAMETERS))
        for (one, other), value in condition.correlations.items():
            matrix[one, other] = matrix[other, one] = value
        rows.append({**condition._asdict(), "mixing": np.linalg.cholesky(matrix)})
    return Statistics(*(np.array([row[name] for row in rows], float) for name in Statistics._fields))
