"""The large-scale calibration of clause 7.8.1, and the results that 3GPP's companies reported for it."""

from typing import NamedTuple

import numpy as np

from beamgym.channels.tr38901.antennas import SectorArray
from beamgym.channels.tr38901.large_scale import coupling_gains, draw_links
from beamgym.channels.tr38901.layout import Layout
from beamgym.channels.tr38901.scenarios import SCENARIOS
from beamgym.config import thermal_noise_dbm
from beamgym.errors import one_of, real_number, whole_number

NOISE_FIGURE_DB = 9.0
MILLIMETRE_WAVES_GHZ = 24.0  # From here on, the set-up is that of 30 GHz.
_USERS_AT_ONCE = 10_000

LABELS = {"coupling_gain_db": "coupling gain", "sir_db": "SIR", "sinr_db": "SINR"}
REPORTED_CARRIER_GHZ = 6.0
REPORTED_PERCENTILES = (5, 10, 50, 90, 95)
# fmt: off
REPORTED = {
    "umi": {
        "coupling_gain_db": ((-142.3, -136.4, -112.3, -82.1, -74.8), (-146.0, -140.0, -114.9, -83.6, -77.2),
                             (-140.1, -134.8, -110.5, -80.4, -73.5)),
        "sir_db": ((-1.7, -0.5, 7.3, 22.1, 24.9), (-2.0, -0.9, 6.5, 20.9, 23.9), (-1.5, -0.3, 7.7, 23.5, 25.6)),
        "sinr_db": ((-7.0, -3.2, 5.5, 20.7, 23.9), (-10.4, -5.3, 4.5, 19.3, 22.8), (-5.6, -2.5, 6.0, 22.1, 24.7)),
    },
    "uma": {
        "coupling_gain_db": ((-150.3, -144.7, -120.3, -93.7, -86.1), (-153.9, -146.7, -123.1, -94.7, -87.3),
                             (-147.5, -142.5, -118.1, -91.9, -83.4)),
        "sir_db": ((-1.0, 0.1, 8.6, 23.4, 25.5), (-1.4, -0.1, 7.8, 22.5, 24.8), (-0.6, 0.3, 8.9, 24.2, 25.9)),
        "sinr_db": ((-9.4, -4.6, 5.8, 21.7, 24.7), (-13.0, -6.1, 5.4, 20.7, 24.1), (-6.8, -3.3, 6.3, 23.0, 25.1)),
    },
}
"""The mean, the lowest and the highest of 20 companies' percentiles, from a third party's copy of 3GPP R1-165974."""
# fmt: on


class CalibrationDrop(NamedTuple):
    """Each user's levels in the cell that it attaches to."""

    coupling_gain_db: np.ndarray
    """The port's gain and the shadowing, less the path loss and that of any wall: (users,), in dB."""
    sir_db: np.ndarray
    """The signal over the power of the 56 other cells: (users,), in dB."""
    sinr_db: np.ndarray
    """The signal over that power and the noise: (users,), in dB."""


def calibration_drop(
    scenario: str, carrier_ghz: float = 6.0, users: int = 10_000, seed: int = 0
) -> CalibrationDrop:
    """Drop ``users`` in the network of TR 38.901's clause 7.8.1, without fast fading, and return their levels in dB.

    ``scenario`` is ``"uma"`` or ``"umi"``, and ``carrier_ghz`` is from 0.5 to 100. Each sector has one port of ten
    elements that is steered to a zenith of 102°. It sends 49 dBm (UMa) or 44 dBm (UMi) in 20 MHz, and from 24 GHz on,
    35 dBm in 100 MHz. The same ``seed`` gives the same drop.
    """
    name = scenario.lower().removeprefix("38901-") if isinstance(scenario, str) else scenario
    laws, carrier_ghz = (
        SCENARIOS[one_of("scenario", name, SCENARIOS)],
        real_number("carrier_ghz", carrier_ghz),
    )
    layout = Layout(laws, carrier_ghz, laws.site_distance_m, laws.site_height_m, laws.min_distance_m)
    users, rng = (
        whole_number("users", users, high=10**7),
        np.random.default_rng(whole_number("seed", seed, low=0)),
    )
    power_dbm, bandwidth_mhz = (laws.tx_power_dbm, 20) if carrier_ghz < MILLIMETRE_WAVES_GHZ else (35, 100)
    noise = 10 ** ((thermal_noise_dbm(bandwidth_mhz, NOISE_FIGURE_DB) - power_dbm) / 10)
    levels = []
    for first in range(0, users, _USERS_AT_ONCE):
        links = draw_links(layout, layout.drop_users(min(users - first, _USERS_AT_ONCE), rng), rng)
        gains = np.sort(coupling_gains(links, SectorArray(elements_per_port=10)))
        own, others = gains[:, -1], gains[:, :-1].sum(axis=1)
        levels.append([own, own / others, own / (others + noise)])
    return CalibrationDrop(*(10 * np.log10(np.concatenate(levels, axis=1))))
