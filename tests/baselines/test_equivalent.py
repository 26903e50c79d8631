import numpy as np
import pytest

from baselines.equivalent import equivalent_rates
from beamgym.errors import InputError


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def iterated_rates(factors, weights, powers, beams):
    covariances = [p * g[beams] @ g[beams].conj().T for p, g in zip(powers, factors, strict=True)]
    rates, earlier = np.zeros(len(weights)), []
    for user in np.argsort(-weights, kind="stable"):
        e = np.zeros(len(earlier))
        for _ in range(200):
            t = np.linalg.inv(np.eye(len(beams)) + sum(r / (1 + x) for r, x in zip(earlier, e, strict=True)))
            e = np.array([np.trace(r @ t).real for r in earlier])
        rates[user] = np.log2(1 + np.trace(covariances[user] @ t).real)
        earlier.append(covariances[user])
    return rates


def sampled_rates(factors, powers, rng, samples):
    """Ergodic rates of the dual uplink, in which user n meets interference from the users before it."""
    users, _, rank = factors.shape
    channels = (factors @ gaussian(rng, users, rank, samples)).T * np.sqrt(powers)
    lower = np.linalg.cholesky(np.eye(users) + channels.conj().transpose(0, 2, 1) @ channels)
    return 2 * np.log2(np.diagonal(lower, axis1=1, axis2=2).real).mean(axis=0)


@pytest.mark.parametrize("rank", [1, 2, 9])
def test_matches_plain_iteration(rank):
    rng = np.random.default_rng(rank)
    factors, beams = gaussian(rng, 5, 8, rank), [7, 0, 2, 3, 5, 6]
    weights, powers = np.array([1.0, 3, 1, 0, 2]), np.array([0.5, 1, 2, 1, 0])
    expected = iterated_rates(factors, weights, powers, beams)
    np.testing.assert_allclose(equivalent_rates(factors, weights, powers, beams), expected, rtol=1e-8)


def test_converges_to_monte_carlo_as_the_rank_grows():
    rng, errors = np.random.default_rng(0), []
    for size in (4, 16, 64):
        users = size // 2
        factors = gaussian(rng, users, size, size) * rng.uniform(0.2, 1, (users, size, 1)) / size
        powers = rng.uniform(20, 100, users)
        rates = equivalent_rates(factors, np.arange(users, 0, -1), powers)
        errors.append(abs(rates / sampled_rates(factors, powers, rng, 2000) - 1).max())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.015


@pytest.mark.parametrize("snr", [1e-2, 1.0, 1e4, 1e8])
def test_two_identical_rank_one_users_have_a_closed_form(snr):
    e = (np.sqrt(1 + 4 * snr) - 1) / 2  # solves e = snr / (1 + snr / (1 + e))
    rates = equivalent_rates(np.full((2, 4), 0.5), [1, 1], [snr, snr])
    np.testing.assert_allclose(rates, np.log2([1 + snr, 1 + e]), rtol=1e-7)


def test_no_power_or_no_channel_gives_no_rate():
    assert not equivalent_rates(np.ones((3, 4)), np.ones(3), np.zeros(3)).any()
    assert not equivalent_rates(np.zeros((3, 4, 2)), np.ones(3), np.ones(3)).any()


@pytest.mark.parametrize(
    ("powers", "beams", "cause"),
    [([1, -1], None, "powers"), ([1], None, "powers"), ([1, 1], [0, 0], "beams"), ([1, 1], [4], "beams")],
)
def test_bad_input_is_named(powers, beams, cause):
    with pytest.raises(InputError, match=cause):
        equivalent_rates(np.ones((2, 4)), [1, 1], powers, beams)
