"""The keywords that say where drops come from."""

import os
from typing import Any

from beamgym.channels.model import ChannelModel
from beamgym.channels.options import READ_OPTIONS, ReadOptions
from beamgym.config import System, choice, number, setting, truth, whole
from beamgym.errors import InputError

MAX_PATHS = 256
BUNDLED = {"munich": 28.0, "umi": 3.5}  # each table, and the carrier that it was made for, in GHz
SCENARIOS = ("uniform", "clustered")


def _source(name: str, value: Any) -> Any:
    """A path as text. One that spells the name of a bundled table stays a path."""
    if isinstance(value, str) and not value:
        raise InputError(f"This env needs {name}=. Give the path of a file, such as {name}='my_{name}.npy'.")
    if not isinstance(value, os.PathLike):
        return value
    return f"./{os.fspath(value)}" if os.fspath(value) in BUNDLED else os.fspath(value)


def _coverage(name: str, value: Any) -> float | None:
    return None if value is None else number(0, 1000)(name, value)


_IF_CLUSTERED: Any = {
    "applies": lambda config: config.scenario == "clustered",
    "purpose": "scenario='clustered'",
}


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

    # How loaded channels become drops.
    coverage_db: float | None = setting(20.0, _coverage)
    bearing_deg: float = setting(0.0, number(-360, 360))
    front_to_back_db: float = setting(0.0, number(0, 300))
    kept_energy: float = setting(0.99, number(0.01, 1))
    replay: bool = setting(False, truth)
    estimation_share: float = setting(0.5, number(0, 1, above=True))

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
        """As for any system, and also if a channel model of a user's own says so."""
        stated = self.user_antennas > 1 and getattr(self.channels, "by_antenna", False)
        return super().by_antenna or bool(stated)

    def _check_together(self) -> None:
        super()._check_together()
        reading = ReadOptions(**{name: getattr(self, name) for name in READ_OPTIONS})
        for name in reading.given():
            self._set(name, getattr(reading, name))


for _name in READ_OPTIONS:  # How a file is read: the arguments of ``load_channels``.
    setattr(ChannelSettings, _name, setting(None))
