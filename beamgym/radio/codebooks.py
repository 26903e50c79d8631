"""Orthonormal sets of beams, and the change from antennas to beams, ``g = Bᴴ h``."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamgym.errors import InputError, one_of

NAMES = ("dft", "eigen", "identity")


@dataclass(frozen=True)
class Codebook:
    """The beams B of an array: the columns of ``matrix``, or the (Kronecker) DFT if there is none.

    A dual-polarised array has all the antennas of one polarisation first, and a DFT on each polarisation.
    """

    shape: tuple[int, int]
    matrix: np.ndarray | None = None
    polarisations: int = 1

    def to_beams(self, vectors: np.ndarray) -> np.ndarray:
        """``Bᴴ h`` for every vector h along the last axis."""
        if self.matrix is not None:
            return vectors @ self.matrix.conj()
        grid = vectors.reshape(*vectors.shape[:-1], self.polarisations, *self.shape)
        transform = np.fft.ifft if self.shape[0] == 1 else np.fft.ifft2
        return transform(grid, norm="ortho").reshape(vectors.shape)


def codebook_forms(antennas: int) -> str:
    """What the keyword ``codebook`` takes, for an error's message."""
    return (
        f"Use one of {', '.join(NAMES)}, or a {antennas} × {antennas} matrix with a beam in each column, "
        "or the path of a .npy file that holds one."
    )


def fixed_codebook(choice: Any, shape: tuple[int, int], polarisations: int = 1) -> Codebook | None:
    """The codebook of a name or a matrix, or None for ``"eigen"``, which follows the drop."""
    antennas = math.prod(shape) * polarisations
    wanted = codebook_forms(antennas)
    if isinstance(choice, str):
        if one_of("codebook", choice, NAMES) == "eigen":
            return None
        return Codebook(
            shape, None if choice == "dft" else np.eye(antennas, dtype=np.complex128), polarisations
        )
    try:
        matrix = np.array(choice, np.complex128)
    except (TypeError, ValueError) as error:
        raise InputError(f"The codebook is not an array of numbers. {wanted}") from error
    if matrix.shape != (antennas, antennas):
        raise InputError(f"The codebook has shape {matrix.shape}. {wanted}")
    departure = np.abs(matrix.conj().T @ matrix - np.eye(antennas)).max()
    if not departure <= 1e-5:
        raise InputError(
            f"The codebook is not orthonormal: BᴴB is up to {departure:.3g} from the identity. "
            "Orthonormalise it first, for instance with numpy.linalg.qr."
        )
    return Codebook(shape, matrix, polarisations)


def eigenbeams(factors: np.ndarray, shape: tuple[int, int]) -> Codebook:
    """The eigenvectors of the users' summed covariance, strongest first, from factors (N, M, rank)."""
    columns = factors.transpose(1, 0, 2).reshape(factors.shape[1], -1)
    beams = np.linalg.eigh(columns @ columns.conj().T)[1][:, ::-1]
    return Codebook(shape, beams, len(beams) // math.prod(shape))
