"""The counter-based random numbers."""

import numpy as np
import pytest
from scipy import stats

from beamgym.compute.draws import complex_normal, complex_normals, normals_scratch, uniform

COUNT = 40_000
NOISE = 4.5 / COUNT**0.5
# Neighbouring counters, counters far into an episode, and neighbouring keys.
ADDRESSES = {
    "counters": [(np.uint64(0), counter) for counter in range(COUNT)],
    "strided": [(np.uint64(2**64 - 1), 2**40 + 120 * counter) for counter in range(COUNT)],
    "keys": [(np.uint64(key), 0) for key in range(COUNT)],
}


def splitmix64(state):
    """The generator in its usual, sequential form."""
    while True:
        state = bits = (state + 0x9E3779B97F4A7C15) % 2**64
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ bits >> shift) * factor % 2**64
        yield bits ^ bits >> 31


@pytest.mark.parametrize("key", [0, 1234567, 2**64 - 1])
def test_counter_n_is_the_generators_nth_output(key):
    for counter, bits in zip(range(50), splitmix64(key), strict=False):
        assert uniform(np.uint64(key), counter) == pytest.approx(bits / 2**64, abs=2**-52)


def assert_independent_uniforms(*columns):
    for column in columns:
        assert stats.kstest(column, "uniform").pvalue > 1e-3
        pairs = np.histogram2d(column[::2], column[1::2], 12, [[0, 1]] * 2)[0]
        assert stats.chisquare(pairs.ravel()).pvalue > 1e-3
    shifted = [np.roll(column, lag) for column in columns for lag in (0, 1, 2, 3, 40)]
    assert np.abs(np.corrcoef(shifted) - np.eye(len(shifted))).max() < NOISE


@pytest.mark.parametrize("addresses", ADDRESSES)
def test_uniform(addresses):
    draws = np.array([uniform(*address) for address in ADDRESSES[addresses]])
    assert draws.min() > 0 and draws.max() < 1
    assert_independent_uniforms(draws)


@pytest.mark.parametrize("addresses", ADDRESSES)
def test_complex_normal_has_exponential_power_and_uniform_phase(addresses):
    draws = np.array([complex_normal(*address) for address in ADDRESSES[addresses]])
    power = np.abs(draws) ** 2
    assert_independent_uniforms(np.exp(-power), np.angle(draws) / (2 * np.pi) + 0.5)
    assert len(set(draws)) == COUNT
    for tail, chance in ((power > 7, np.exp(-7)), (power < 1e-3, 1e-3)):
        assert stats.binomtest(int(tail.sum()), COUNT, chance).pvalue > 1e-3


@pytest.mark.parametrize("count", [0, 1, 7, 8, 61, 3000])
def test_a_run_of_normals_has_the_single_draws_and_writes_no_further(count):
    key, found = np.uint64(2**63 + count), np.full(count + 8, 9j)
    complex_normals(key, 2**40, normals_scratch(3000), found[:count])
    expected = [complex_normal(key, 2**40 + index) for index in range(count)]
    np.testing.assert_allclose(found, [*expected, *[9j] * 8], rtol=1e-11)
