"""Jacobi's rotations against LAPACK."""

import numpy as np
import pytest

from beamgym.compute.eigen import strongest_eigenvectors
from tests.oracles.fixed_channels import complex_normal


def found_for(matrices, count):
    vectors = np.empty((*matrices.shape[:2], count, matrices.shape[2]), complex)
    strongest_eigenvectors(matrices, vectors)
    return vectors


def grams(seed, size, rank, scale=1.0):
    roots = complex_normal(np.random.default_rng(seed), 2, 11, size, rank) * np.geomspace(1, 1e-3, rank)
    return scale * roots @ roots.conj().swapaxes(2, 3)


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 8])
def test_the_strongest_eigenvectors_are_lapacks(size, scale):
    matrices, count = grams(size, size, size + 1, scale), min(size, 3)
    expected = np.linalg.eigh(matrices)[1][..., : -count - 1 : -1].swapaxes(2, 3)
    expected = expected * np.exp(-1j * np.angle(expected[..., :1]))
    np.testing.assert_allclose(found_for(matrices, count), expected, atol=1e-8)


@pytest.mark.parametrize("kind", ["rank one", "zero", "identity", "no first entry"])
def test_repeated_eigenvalues_still_give_orthonormal_eigenvectors(kind):
    matrices = grams(0, 4, 1)
    if kind == "no first entry":
        matrices[..., 0, :] = matrices[..., :, 0] = 0.0
    elif kind != "rank one":
        matrices[:] = np.eye(4) * (kind == "identity")
    vectors = found_for(matrices, 4).swapaxes(2, 3)
    adjoints, values = vectors.conj().swapaxes(2, 3), np.linalg.eigvalsh(matrices)[..., ::-1]
    np.testing.assert_allclose(adjoints @ vectors - np.eye(4), 0, atol=1e-13)
    np.testing.assert_allclose(adjoints @ matrices @ vectors, values[..., None] * np.eye(4), atol=1e-12)


def test_a_sets_rounding_does_not_depend_on_the_others():
    matrices = grams(1, 4, 6)
    np.testing.assert_array_equal(found_for(matrices, 2)[1:], found_for(matrices[1:], 2))
