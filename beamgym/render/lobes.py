"""Radiation patterns as seen from above, for any array and any beam."""

import numpy as np

from beamgym.engine.config import Config
from beamgym.radio.arrays import direction_cosines
from beamgym.radio.codebooks import Codebook

OVERSAMPLING = 8
STRONGEST_COLUMNS = 4  # This many columns of a user's factor are enough to find its direction.


def beam_vector(codebook: Codebook, beam: int) -> np.ndarray:
    """One column of B, (M,)."""
    if codebook.matrix is not None:
        return codebook.matrix[:, beam]
    unit = np.zeros(codebook.shape[0] * codebook.shape[1] * codebook.polarisations)
    unit[beam] = 1.0
    return codebook.to_beams(unit).conj()  # The DFT is symmetric.


class Patterns:
    """The gains ``|a(azimuth, elevation)ᴴ v|²`` of an array, at the ``azimuth`` of its front half.

    A planar array's gain is the outline that its lobes cast on the ground: the largest, over the elevations,
    of the gain times the elevation's cosine. Its rows are ``row_spacing`` wavelengths apart.
    """

    def __init__(self, shape: tuple[int, int], row_spacing: float = 0.5) -> None:
        rows, columns = self._shape = shape
        self.azimuth = np.linspace(-np.pi / 2, np.pi / 2, max(720, OVERSAMPLING * columns) + 1)
        elevation = (
            np.linspace(-np.pi / 2, np.pi / 2, 2 * min(4 * rows, 128) + 1) if rows > 1 else np.zeros(1)
        )
        self._shadow = np.cos(elevation)[:, None]
        # Over the direction cosines, the pattern is a zero-padded DFT.
        self._size = (OVERSAMPLING * rows if rows > 1 else 1, max(2048, OVERSAMPLING * columns))
        across, up = direction_cosines(self.azimuth, elevation[:, None])
        self._cells = tuple(
            np.rint(cosine * size / 2).astype(int) % size
            for cosine, size in zip((2 * row_spacing * up, across), self._size, strict=True)
        )

    def gain(self, vectors: np.ndarray) -> np.ndarray:
        """The summed gain of ``vectors`` (..., M) at each azimuth."""
        total = np.zeros(self._size)
        for vector in vectors.reshape(-1, *self._shape):
            total += np.abs(np.fft.fft2(vector.conj(), self._size)) ** 2 / vector.size
        return (total[self._cells] * self._shadow).max(axis=0)

    def direction(self, factors: np.ndarray) -> float:
        """The azimuth in which a user with these ``factors`` (M, rank) is strongest."""
        strongest = np.argsort(-np.linalg.norm(factors, axis=0))[:STRONGEST_COLUMNS]
        return self.azimuth[self.gain(factors.T[strongest]).argmax()]


def array_patterns(config: Config) -> Patterns:
    """The patterns of an env's array."""
    spacing = config.element_spacing * config.elements_per_port if config.is_tr38901 else 0.5
    return Patterns(config.array_shape, spacing)
