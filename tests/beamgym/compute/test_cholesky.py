"""The blocked products and factors against NumPy, with NaN in all the padding."""

import numpy as np
import pytest

from beamgym.compute import cholesky
from beamgym.compute.jit import kernel
from tests.oracles.fixed_channels import complex_normal


@kernel
def inverse_of_gram(matrix, factor, lower, scales, rows, size, shift, lookahead):
    if shift:
        cholesky.adjoint_product(factor, matrix, matrix, size, rows, size, cholesky.UPPER_WANTED, lookahead)
        cholesky.factorise(factor, scales, size, shift, lookahead)
    else:
        cholesky.orthogonalise(matrix, factor, scales, rows, size, lookahead)
    cholesky.invert_adjoint(factor, scales, lower, size, lookahead)
    cholesky.adjoint_product(factor, lower, lower, size, size, size, cholesky.BOTH_LOWER, lookahead)


def inverse(matrix, shift):
    (rows, size), (planar, factor, lower) = matrix.shape, np.full((3, 40, 2, 40), np.nan)
    planar[:rows, 0, :size], planar[:rows, 1, :size] = matrix.real, matrix.imag
    lookahead = np.arange(30, -1, -1)  # Addresses that are not the process's own must do no harm.
    inverse_of_gram(planar, factor, lower, np.full(40, np.nan), rows, size, shift, lookahead)
    assert 0 <= lookahead[0] < 30
    return factor[:size, 0, :size] + 1j * factor[:size, 1, :size]


@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_the_inverse_of_a_gram_matrix_at_every_size(shift):
    rng = np.random.default_rng(0)
    for size in range(1, 27):
        matrix = complex_normal(rng, rng.integers(1 if shift else size, 34), size)
        expected = np.linalg.inv(matrix.conj().T @ matrix + shift * np.eye(size))
        np.testing.assert_allclose(inverse(matrix, shift), expected, atol=1e-11 * abs(expected).max())


def test_gram_schmidt_does_not_square_the_condition_number():
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(complex_normal(rng, 20, 20))[0] for _ in range(2))
    singular = np.logspace(0, -10, 20)
    found = inverse(left * singular @ right.conj().T, 0.0).diagonal().real
    np.testing.assert_allclose(found, abs(right) ** 2 @ singular**-2, rtol=1e-5)
