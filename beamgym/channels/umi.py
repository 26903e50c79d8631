"""The bundled table of TR 38.901 urban micro (UMi) users, ``channels="umi"``.

It is made for a 4 × 16 array at 3.5 GHz. Each user's powers are scaled by N / (N + I), where I is the mean
interference of the other cells. So under the link budget below, its SNR in the env is its SINR in the network.
``data/umi_paths.md`` describes the scenario and the file.
"""

import math
from functools import cache
from pathlib import Path

import numpy as np

from beamgym.channels.sets import PathTable

UMI_FILE = Path(__file__).with_name("data") / "umi_paths.npz"

CARRIER_GHZ = 3.5
ANTENNAS = (4, 16)
BANDWIDTH_HZ = 106 * 12 * 30e3
"""106 resource blocks of 12 subcarriers, 30 kHz apart."""
TX_POWER_DBM = 47.0
"""Of each sector, over all its antennas and the whole band."""
NOISE_DBM = round(-174 + 10 * math.log10(BANDWIDTH_HZ) + 9, 2)
"""Thermal noise over the whole band, with a noise figure of 9 dB."""
TEST_USERS = 400
"""The table's last users, which are kept for test seeds. The users are in random order."""

_REAL_COLUMNS = ("power_db", "azimuth", "elevation", "delay", "arrival")


@cache
def umi_table() -> PathTable:
    """The table, which is read on the first call.

    It has no positions: its users were drawn independently, so one cannot move by taking a neighbour's paths.
    """
    with np.load(UMI_FILE, allow_pickle=False) as file:
        users, paths = file["power_db"].shape
        return PathTable(
            starts=paths * np.arange(users + 1, dtype=np.int64),
            **{name: file[name].ravel().astype(np.float64) for name in _REAL_COLUMNS},
            los=file["los"].ravel(),
            test_users=TEST_USERS,
            source="umi",
            carrier_ghz=CARRIER_GHZ,
            notes=(
                f"TR 38.901 UMi at {CARRIER_GHZ} GHz, for antennas={ANTENNAS}",
                f"other cells' interference counts as noise under tx_power_dbm={TX_POWER_DBM:g}, "
                f"noise_dbm={NOISE_DBM:g}",
            ),
        )
