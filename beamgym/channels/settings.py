"""The keywords that say where drops come from."""

import os
from typing import Any

import numpy as np

from beamgym.channels.model import ChannelModel
from beamgym.channels.options import READ_OPTIONS, ReadOptions
from beamgym.config import System, choice, number, setting, truth, whole
from beamgym.errors import InputError

MAX_PATHS = 256
TR38901 = ("38901-uma", "38901-umi")
BUNDLED = ("munich", "umi", *TR38901)  # the channels that have a name
SITES, CELLS_PER_SITE = (7, 19), 3
SCENARIOS = ("uniform", "clustered")


def _source(name: str, value: Any) -> Any:
    """A path as text. One that spells the name of a bundled table stays a path."""
    if isinstance(value, str) and not value:
        raise InputError(f"This env needs {name}=. Give the path of a file, such as {name}='my_{name}.npy'.")
    if not isinstance(value, os.PathLike):
        return value
    return f"./{os.fspath(value)}" if os.fspath(value) in BUNDLED else os.fspath(value)


def names_tr38901(channels: Any) -> bool:
    """Whether this value of ``channels`` names a scenario of TR 38.901."""
    return isinstance(channels, str) and channels in TR38901


def _coverage(name: str, value: Any) -> float | None:
    return None if value is None else number(0, 1000)(name, value)


_IF_CLUSTERED: Any = {
    "applies": lambda config: config.scenario == "clustered",
    "purpose": "scenario='clustered'",
}
_IF_TR38901: Any = {
    "applies": lambda config: config.is_tr38901,
    "purpose": "channels='38901-uma' and '38901-umi'",
}


def _tilt(name: str, value: Any) -> float:
    if not 45 <= (zenith := number(-360, 360)(name, value)) <= 180:
        raise InputError(
            f"{name}={value!r} is not valid. Give a zenith from 45 to 180: 90 plus the downtilt."
        )
    return zenith


def _sites(name: str, value: Any) -> int:
    if whole()(name, value) not in SITES:
        raise InputError(f"{name}={value!r} is not valid. Use 7 or 19, the sizes that can wrap around.")
    return int(value)


def _bearings(name: str, value: Any) -> float | tuple[float, ...]:
    """One for all base stations, or one for each."""
    is_list = isinstance(value, tuple | list) or np.ndim(value) == 1
    bearings = tuple(number(-360, 360)(name, each) for each in (value if is_list and len(value) else [value]))
    return bearings if len(bearings) > 1 else bearings[0]


def _sectors(name: str, value: Any) -> int:
    if whole()(name, value) not in (1, CELLS_PER_SITE):
        raise InputError(
            f"{name}={value!r} is not valid. Use 1, or 3 to make three cells of each base station."
        )
    return int(value)


class ChannelSettings(System):
    """``docs/environment.md`` describes each of them."""

    channels: Any = setting(None, _source)
    codebook: Any = setting("dft", _source)
    los: str = setting("rayleigh", choice(("rayleigh", "steady")))
    pathloss: bool = setting(
        True,
        truth,
        applies=lambda config: not isinstance(config.channels, ChannelModel),
        purpose="the geometric model and loaded channels",
    )

    # The geometric model.
    scenario: str = setting("uniform", choice(SCENARIOS))
    paths: int = setting(3, whole(high=MAX_PATHS))
    clusters: int = setting(4, whole(high=4096), **_IF_CLUSTERED)
    cluster_radius_m: float = setting(15.0, number(0, 1e6), **_IF_CLUSTERED)
    angular_spread_deg: float = setting(5.0, number(0, 1e6), **_IF_CLUSTERED)
    delay_spread_ns: float = setting(
        100.0,
        number(0, 1e6),
        applies=lambda config: config.subbands > 1 and config.channels is None,
        purpose="sub-bands of the geometric model",
    )

    # TR 38.901. None takes the scenario's own value.
    sites: int | None = setting(None, _sites)  # None is a single cell
    site_distance_m: float | None = setting(None, number(0, 1e6, above=True), **_IF_TR38901)
    site_height_m: float | None = setting(None, number(0, 1e6, above=True), **_IF_TR38901)
    min_distance_m: float | None = setting(None, number(10, 900), **_IF_TR38901)
    indoor_share: float = setting(
        0.8,
        number(0, 1),
        applies=lambda config: config.is_tr38901 or config.speed_mps == "place",
        purpose="the channels of TR 38.901, and speed_mps='place'",
    )
    high_loss_share: float = setting(0.5, number(0, 1), **_IF_TR38901)
    car_share: float = setting(0.0, number(0, 1), **_IF_TR38901)
    elements_per_port: int = setting(1, whole(high=64), **_IF_TR38901)
    element_spacing: float = setting(0.5, number(0.1, 4), **_IF_TR38901)
    tilt_deg: float = setting(
        102.0,
        _tilt,
        applies=lambda config: config.is_tr38901 and config.elements_per_port > 1,
        purpose="the channels of TR 38.901, with elements_per_port of 2 or more",
    )
    user_polarisations: int | None = setting(None, whole(high=2), **_IF_TR38901)
    load: float = setting(
        1.0,
        number(0, 1),
        applies=lambda config: config.is_tr38901 or config.cells > 1,
        purpose="the channels of TR 38.901, and networks",
    )

    # How loaded channels become drops.
    coverage_db: float | None = setting(20.0, _coverage)
    bearing_deg: Any = setting(0.0, _bearings)
    front_to_back_db: float = setting(0.0, number(0, 300))
    sectors: int = setting(1, _sectors)
    kept_energy: float = setting(0.99, number(0.01, 1))
    replay: bool = setting(False, truth)
    estimation_share: float = setting(0.5, number(0, 1, above=True))

    @property
    def is_tr38901(self) -> bool:
        """Whether the channels are drawn from TR 38.901."""
        return names_tr38901(self.channels)

    @property
    def steady_los(self) -> bool:
        """Whether a line of sight keeps its amplitude."""
        return self.los == "steady"

    @property
    def needs_paths(self) -> bool:
        """Whether each column of a user's factor must be one path, and not just carry its covariance."""
        return self.steady_los or self.subbands > 1 or self.by_antenna

    @property
    def by_antenna(self) -> bool:
        """As for any system, and also on TR 38.901 and on a channel model of a user's own that says so."""
        stated = self.is_tr38901 or bool(getattr(self.channels, "by_antenna", False))
        return super().by_antenna or (self.user_antennas > 1 and stated)

    def _check_network(self) -> None:
        if self.sites is not None and not self.is_tr38901:
            raise InputError(
                f"sites={self.sites} is for channels='38901-uma' and '38901-umi'. Leave it out: other channels have a "
                "cell for each of their base stations."
            )
        if self.is_tr38901:
            cells = CELLS_PER_SITE * self.sites if self.sites else 1
            if self.cells not in (1, cells):
                raise InputError(
                    f"cells={self.cells} does not fit sites={self.sites}. Leave cells out, and use sites=7 for 21 "
                    "cells or sites=19 for 57."
                )
            self._set("cells", cells)
        if self.cells > 1 and not self.pathloss:
            raise InputError(
                "A network needs the path losses, to tell how its cells interfere. Leave pathloss out."
            )

    def _check_together(self) -> None:
        super()._check_together()
        self._check_network()
        if self.is_tr38901 and self.user_antennas % (self.user_polarisations or 1):
            raise InputError(
                f"user_antennas={self.user_antennas} cannot be cross-polarised pairs. Use an even number, or "
                "user_polarisations=1."
            )
        reading = ReadOptions(**{name: getattr(self, name) for name in READ_OPTIONS})
        for name in reading.given():
            self._set(name, getattr(reading, name))


for _name in READ_OPTIONS:  # How a file is read: the arguments of ``load_channels``.
    setattr(ChannelSettings, _name, setting(None))
