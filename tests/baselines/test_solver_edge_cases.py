"""What the solvers all promise, whatever the problem."""

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from baselines.bcu import bcu, bcu_paper
from baselines.bdma import bdma
from baselines.heuristics import greedy_pair, max_weight
from baselines.iabs import iabs
from baselines.igs import igs
from beamgym.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
each_solver = pytest.mark.parametrize("solver", [bcu, bcu_paper, iabs, bdma, igs, greedy_pair, max_weight])


def awkward_problem(rng):
    users, antennas, rank = rng.integers(1, 14), rng.integers(1, 24), rng.choice([1, 2, 3, 10, 30])
    factors = (rng.normal(size=(users, antennas, rank, 2)) @ [1, 1j]) * rng.random((users, antennas, 1)) ** 6
    silent = rng.random((users, 1, 1)) < 0.4
    factors = [factors, factors * ~silent, 0 * factors, factors[[0] * users], factors[:, [0] * antennas]][
        rng.integers(5)
    ]
    weights = [rng.random(users), rng.integers(2, size=users), np.ones(users), np.zeros(users)][
        rng.integers(4)
    ]
    streams = rng.integers(1, min(users, antennas) + 1)
    beams = rng.choice([streams, rng.integers(streams, antennas + 1)])
    return factors, weights * rng.choice([1e-30, 1, 1e30]), streams, beams, 10 ** rng.uniform(-4, 8)


@each_solver
def test_awkward_problems_get_feasible_schedules(solver):
    rng = np.random.default_rng(0)
    for _ in range(200):
        factors, weights, streams, beams, power = awkward_problem(rng)
        result = solver(factors, weights, streams, beams, power=power)
        for chosen, count, size in zip(result, (streams, beams), factors.shape, strict=False):
            assert len(chosen) == len(set(chosen) & set(range(size))) == count
        if solver in (bcu, bcu_paper):
            assert np.isfinite(result.objective).all() and (np.diff(result.objective) >= 0).all()


@each_solver
@pytest.mark.parametrize("snr_db", [20, 50, 80])
def test_users_without_a_channel_and_empty_beams_are_left_out(solver, snr_db):
    channels = np.zeros((5, 8))
    channels[[0, 2, 3], [6, 1, 4]] = 2.0, 3.0, 2.5
    users, beams = solver(channels, np.ones(5), 3, power=10 ** (snr_db / 10) / 8)
    assert (sorted(users), sorted(beams)) == ([0, 2, 3], [1, 4, 6])


@each_solver
def test_at_very_low_snr_the_strongest_user_gets_its_beam(solver):
    users, beams = solver(np.diag([1.0, 1.5, 1, 3]), np.ones(4), 2, power=0.01 / 4)
    assert 3 in users and 3 in beams


@each_solver
def test_impossible_sizes_are_refused(solver):
    with pytest.raises(InputError, match="streams=3"):
        solver(np.ones((2, 4)), [1, 1], 3, power=1.0)


@pytest.mark.parametrize("name", ["bcu", "bcu-paper", "ia-bs", "bdma"])
@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        ("BeamSched-Munich-v0", {}),
        ("BeamSched-Traffic-v0", {"beams": 26}),
        ("BeamSched-Small-v0", {"user_antennas": 2, "power": "per_user", "snr_db": 80}),
    ],
)
def test_policies_serve_users(name, env_id, settings):
    env = gym.make(env_id, **settings)
    policy, (observation, _) = beamgym.make_policy(name, env), env.reset(seed=0)
    for _ in range(3):
        observation, *_, info = env.step(policy.predict(observation)[0])
        assert info["rates"].sum() > 1
