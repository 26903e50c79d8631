"""From the keywords of ``gym.make`` to a config and its channel model."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from beamgym.channels.geometric import GeometricChannel
from beamgym.channels.model import ChannelModel
from beamgym.channels.sets import PathTable
from beamgym.channels.traced import TracedChannel, table_population
from beamgym.config import Config
from beamgym.errors import unknown_name


def configure(**keywords: Any) -> tuple[Config, ChannelModel]:
    """Validate the keywords and build the channel model that they name."""
    config = Config.from_keywords(**keywords)
    if isinstance(config.channels, ChannelModel):
        return config, config.channels
    if config.channels is None:
        return config, GeometricChannel(config)
    if config.channels != "munich":
        raise unknown_name("channels", config.channels, ["munich"])
    table = _munich()
    return config, TracedChannel(table, table_population(table, config), config)


@cache
def _munich() -> PathTable:
    rows = np.loadtxt(Path(__file__).parent / "data" / "munich_paths.csv", delimiter=",", skiprows=1)
    owner = rows[:, 0].astype(np.int64)
    positions = np.zeros((owner.max() + 1, 2))
    positions[owner] = rows[:, 6:] - (-10.0, 80.0)
    angles = np.radians(rows[:, 4]), np.radians(90 - rows[:, 5])
    return PathTable.from_rows(
        len(positions), owner, rows[:, 1], *angles, positions=positions, source="munich"
    )
