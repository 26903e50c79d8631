"""The compiled RZF rates, against the precoder formed by an SVD and against 60-digit arithmetic."""

import numpy as np
import pytest

from beamgym import InputError, rzf_rates
from tests.oracles.fixed_channels import complex_normal
from tests.oracles.precoder import exact_rzf, plain_rzf, rzf_precoder

SNRS_DB = range(-20, 81, 20)
both_conventions = pytest.mark.parametrize("per_user", [False, True])


@both_conventions
@pytest.mark.parametrize(
    ("streams", "beams"), [(1, 1), (1, 5), (3, 3), (7, 9), (8, 8), (9, 17), (20, 20), (40, 64)]
)
def test_rates_match_the_formed_precoder(streams, beams, per_user):
    rng = np.random.default_rng(streams * beams)
    matrices = complex_normal(rng, 4, streams, beams) * 10 ** rng.uniform(-1, 1.5, (4, streams, 1))
    for snr_db in SNRS_DB:
        power = 10 ** (snr_db / 10) / 64
        expected = [plain_rzf(matrix, power, per_user) for matrix in matrices]
        np.testing.assert_allclose(rzf_rates(matrices, power, per_user=per_user), expected, rtol=1e-6)


def hard_matrices(rng):
    base = complex_normal(rng, 4, 5) * 8
    for gap in (0, 1e-12, 1e-7, 1e-4, 1e-2):
        twins = base.copy()
        twins[2] = twins[0] + gap * twins[2]
        yield twins
    yield base * [[1], [0], [1], [1]]
    yield base * [[1], [1e-3], [1e-6], [1e-9]]
    yield base[:, :4] * [1, 1, 1e-5, 0]
    yield np.outer(base[:, 0], base[0])
    yield base[:, :2]


@both_conventions
def test_near_singular_channels_match_exact_arithmetic(per_user):
    for matrix in hard_matrices(np.random.default_rng(0)):
        for snr_db in SNRS_DB:
            power = 10 ** (snr_db / 10) / 64
            expected = exact_rzf(matrix, power, per_user)
            rates = rzf_rates(matrix, power, per_user=per_user)
            # At 80 dB the condition number of a singular case passes 1e10, which leaves float64 six digits.
            floor = 1e-6 if snr_db == 80 else 1e-12
            np.testing.assert_allclose(rates, expected, rtol=1e-6, atol=floor, err_msg=f"{snr_db} dB")


@both_conventions
def test_the_oracle_spends_exactly_the_power(per_user):
    matrix = complex_normal(np.random.default_rng(1), 4, 6)
    columns = (np.abs(rzf_precoder(matrix, 7.0, per_user)) ** 2).sum(axis=0)
    assert columns.sum() == pytest.approx(7.0)
    assert np.allclose(columns, 7.0 / 4) == per_user
    np.testing.assert_allclose(plain_rzf(matrix, 7.0, per_user), exact_rzf(matrix, 7.0, per_user), rtol=1e-12)


@both_conventions
def test_closed_forms(per_user):
    assert rzf_rates([[3, 4j]], 2.0, per_user=per_user) == pytest.approx([np.log2(1 + 2 * 25)])
    assert rzf_rates(2 * np.eye(3), 6.0, per_user=per_user) == pytest.approx([np.log2(1 + 2 * 4)] * 3)
    assert rzf_rates(np.ones((2, 1)), 6.0, per_user=per_user) == pytest.approx([np.log2(1 + 3 / 4)] * 2)
    assert not rzf_rates(np.zeros((3, 4)), 1e8, per_user=per_user).any()


def test_a_matrix_is_not_affected_by_the_one_before_it():
    rng = np.random.default_rng(2)
    matrices = complex_normal(rng, 2, 150, 5, 7) * 10.0 ** rng.integers(-8, 8, (2, 150, 1, 1))
    matrices[:, ::7] = 0
    alone = [[rzf_rates(matrix, 3.0) for matrix in row] for row in matrices]
    np.testing.assert_array_equal(rzf_rates(matrices, 3.0), alone)
    assert rzf_rates(matrices[:0], 3.0).shape == (0, 150, 5)


@pytest.mark.parametrize(
    ("matrices", "power"),
    [([1, 2], 1), (np.ones((0, 2)), 1), ([[np.nan]], 1), ([[1]], 0), ([[1]], np.inf), ([[1]], "high")],
)
def test_bad_input(matrices, power):
    with pytest.raises(InputError):
        rzf_rates(matrices, power)


def test_dependent_channels_keep_accurate_rates_at_100_db():
    rng = np.random.default_rng(3)
    matrices = 8 * complex_normal(rng, 20, 12, 6) @ complex_normal(rng, 20, 6, 12)
    expected = [plain_rzf(matrix, 1e10 / 64, False) for matrix in matrices]
    np.testing.assert_allclose(rzf_rates(matrices, 1e10 / 64), expected, rtol=1e-6)
