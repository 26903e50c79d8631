"""Single precision against double, and the threads that share the air."""

import gymnasium as gym
import numpy as np
import pytest

from beamgym import InputError
from beamgym.policies.view import View
from benchmarks.precision import SETTINGS, played


@pytest.mark.parametrize("keywords", SETTINGS.values(), ids=["usual", "strong", "exact"])
def test_single_precision_keeps_every_sinr_within_a_hundredth_of_a_decibel(keywords):
    exact, single = (played(precision, 2, 25, **keywords)[0] for precision in ("double", "single"))
    assert 0 < np.abs(single - exact).max() < 0.01
    assert np.median(np.abs(single - exact)) < 1e-4


def test_precision_changes_no_statistic_and_no_type_that_a_policy_sees():
    views = []
    for precision in ("double", "single"):
        env = gym.make("BeamSched-NR-v1", users=6, precision=precision).unwrapped
        env.reset(seed=0)
        views.append(View(env.simulator, 0, "instantaneous"))
    exact, single = views
    np.testing.assert_array_equal(single.factors, exact.factors)
    np.testing.assert_array_equal(single.beam_gain, exact.beam_gain)
    for name in ("estimate", "channel"):
        found, expected = getattr(single, name), getattr(exact, name)
        assert found.dtype == np.complex128
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ["BeamSched-v0", "BeamSched-NR-v0", "BeamSched-Munich-v0"])
def test_the_other_ids_take_single_precision_too(env_id):
    rates = []
    for precision in ("double", "single"):
        env, rng = gym.make(env_id, precision=precision).unwrapped, np.random.default_rng(0)
        env.reset(seed=0)
        rates.append([env.step(rng.uniform(-1, 1, env.action_space.shape))[4]["rates"] for _ in range(25)])
    assert np.sum(rates[0]) > 0
    np.testing.assert_allclose(rates[1], rates[0], atol=1e-4)


def test_an_unknown_precision_is_refused():
    with pytest.raises(InputError, match="single"):
        gym.make("BeamSched-v0", precision="half")


@pytest.mark.parametrize(
    ("env_id", "envs", "keywords"),
    [
        ("BeamSched-NR-v1", 9, {"users": 6}),
        (
            "BeamSched-Network-v0",
            21,
            {"users": 1, "streams": 2, "interferers": 2, "precoder": "coordinated-rzf"},
        ),
    ],
)
def test_threads_that_share_the_air_change_no_bit(monkeypatch, env_id, envs, keywords):
    monkeypatch.setattr("beamgym.radio.air.PRODUCTS_PER_THREAD", 1)
    env, served = gym.make_vec(env_id, envs, **keywords), []
    for threads in ("1", "3"):
        monkeypatch.setenv("BEAMGYM_THREADS", threads)
        env.reset(seed=0)
        actions = np.random.default_rng(0).uniform(-1, 1, (28, *env.action_space.shape))
        served.append([env.step(action)[4]["served"] for action in actions])
    assert np.sum(served[0]) > 0
    np.testing.assert_array_equal(*served)
