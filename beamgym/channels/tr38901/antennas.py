"""The arrays at a sector and at a user. Angles are in radians: azimuths from boresight, zeniths from straight up."""

import math
from typing import NamedTuple

import numpy as np

from beamgym.radio.arrays import direction_cosines

ELEMENT_GAIN_DBI, BEAMWIDTH, FLOOR_DB = 8.0, math.radians(65), 30.0


def element_gain(azimuth: np.ndarray, zenith: np.ndarray) -> np.ndarray:
    """The linear gain of the element of table 7.3-1."""
    off_axis = (azimuth + np.pi) % (2 * np.pi) - np.pi
    loss_db = 12 * (off_axis**2 + (zenith - np.pi / 2) ** 2) / BEAMWIDTH**2
    return np.exp((ELEMENT_GAIN_DBI - np.minimum(loss_db, FLOOR_DB)) * (math.log(10) / 10))


class SectorArray(NamedTuple):
    """Ports in ``shape`` rows and columns, in the order of ``radio/arrays.py``, with columns half a wavelength apart.

    A port is a column of elements, ``element_spacing`` wavelengths apart, which is steered to the zenith ``tilt``.
    """

    shape: tuple[int, int] = (1, 1)
    polarisations: int = 1
    elements_per_port: int = 1
    element_spacing: float = 0.5
    tilt: float = math.radians(102)

    @property
    def fields(self) -> np.ndarray:
        """Each polarisation's vertical and horizontal field (polarisations, 2): vertical, or slanted by ±45°."""
        return (
            np.array([[1.0, 0.0]]) if self.polarisations == 1 else np.array([[1, 1], [1, -1]]) / math.sqrt(2)
        )

    def port_gain(self, azimuth: np.ndarray, zenith: np.ndarray) -> np.ndarray:
        """The linear gain of one port."""
        turns = self.element_spacing * (np.cos(zenith) - math.cos(self.tilt))
        turns, count = turns - np.rint(turns), self.elements_per_port
        return element_gain(azimuth, zenith) * (count * (np.sinc(count * turns) / np.sinc(turns)) ** 2)

    def phase_steps(self, azimuth: np.ndarray, zenith: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The phase from one column of ports to the next, and from one row to the next, over π."""
        across, up = direction_cosines(azimuth, np.pi / 2 - zenith)
        return across, up * (2 * self.element_spacing * self.elements_per_port)


class UserArray(NamedTuple):
    """Isotropic antennas on a level line, half a wavelength apart: vertical ones, or crossed pairs side by side."""

    antennas: int = 1
    polarisations: int = 1

    @property
    def places(self) -> int:
        """How many places on the line have an antenna or a pair."""
        return self.antennas // self.polarisations

    @property
    def fields(self) -> np.ndarray:
        """Each polarisation's vertical and horizontal field, (polarisations, 2)."""
        return np.eye(2)[: self.polarisations]


def cosine_to(direction: np.ndarray, azimuth: np.ndarray, zenith: np.ndarray) -> np.ndarray:
    """The cosine between a ray and the level ``direction``, which is an azimuth."""
    return np.sin(zenith) * np.cos(azimuth - direction)
