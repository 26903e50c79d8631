import copy

import numpy as np
import pytest

import beamgym
from baselines.ergodic import draw_gains, viewed_link
from baselines.exhaustive import exhaustive
from baselines.igs import igs
from baselines.reproduce.episodes import episode, first_view
from baselines.search import rzf_search
from baselines.search.pool import Pool
from beamgym.registration import make_env
from tests.oracles.ergodic import independent_paths, random_factors, rates_on

TINY = {"antennas": 6, "users": 5, "streams": 3}


def weighted_rate(view, weights, schedule):
    paths = independent_paths(view.factors, 400)
    return weights[schedule.users] @ rates_on(view.factors, paths, *schedule, view.power)


def test_the_gain_on_igs_holds_on_new_samples():
    ratios = []
    for seed in range(4):
        env = make_env("BeamSched-v0", antennas=32, users=20, streams=10, coherence_steps=1)
        policy, (observation, _) = beamgym.make_policy("igs", env), env.reset(seed=seed)
        for _ in range(50):  # until the queues have settled
            observation, *_ = env.step(policy.predict(observation)[0])
        view = beamgym.View(env.unwrapped.simulator, 0, "statistical")
        ours, theirs = (
            solver(view.factors, view.weights, 10, power=view.power) for solver in (rzf_search, igs)
        )
        ratios.append(weighted_rate(view, view.weights, ours) / weighted_rate(view, view.weights, theirs))
    assert min(ratios) > 0.995 and np.mean(ratios) > 1.01


def test_the_search_comes_near_exhaustive_search():
    totals = np.zeros(2)
    for seed in range(8):
        view = first_view(TINY, seed)
        found = (
            solver(view.factors, view.weights, 3, power=view.power) for solver in (rzf_search, exhaustive)
        )
        totals += [weighted_rate(view, view.weights, schedule) for schedule in found]
    assert totals[0] > 0.99 * totals[1]


@pytest.mark.parametrize("solver", [rzf_search, exhaustive])
@pytest.mark.parametrize("seed", range(30))
def test_any_problem_gets_a_valid_schedule(solver, seed):
    rng = np.random.default_rng(seed)
    users, antennas, rank = rng.integers(1, 7, 3).tolist()
    streams = int(rng.integers(min(users, antennas))) + 1
    beams = int(rng.integers(streams, antennas + 1))
    factors = random_factors(seed, users, antennas, rank) * (rng.random((users, 1, 1)) < 0.8)
    weights, power = rng.integers(2 + seed % 2, size=users), 10 ** rng.uniform(-6, 10)
    found = solver(factors, weights, streams, beams, power=power, per_user=seed % 3 == 0, samples=8)
    assert len(found.users) == len(set(found.users) & set(range(users))) == streams
    assert len(found.beams) == len(set(found.beams) & set(range(antennas))) == beams


@pytest.mark.parametrize("name", ["rzf-search", "exhaustive"])
def test_an_episode_depends_neither_on_earlier_ones_nor_on_being_copied(name):
    env = make_env("BeamSched-v0", **TINY)
    policy = beamgym.make_policy(name, env)
    for seed in (1, 2):
        observation, served = env.reset(seed=seed)[0], 0.0
        for step in range(12):
            env, policy = copy.deepcopy((env, policy)) if step == 6 else (env, policy)
            observation, *_, info = env.step(policy.predict(observation)[0])
            served += info["served"]
    np.testing.assert_array_equal(served / 12, episode(TINY, name, 12, 2)["rates"])


def test_a_full_pool_forgets_the_schedule_used_longest_ago():
    link = viewed_link(first_view(TINY, 0))
    pool = Pool(link, draw_gains(link, 8, np.random.default_rng(0)), capacity=2)
    for first in (0, 1, 0, 2):
        pool.add(beamgym.Schedule(np.arange(3) + first, np.arange(3)))
    assert [schedule.users[0] for schedule in pool.schedules] == [0, 2]
    assert (pool.rates > 0).tolist() == [[True] * 3 + [False] * 2, [False] * 2 + [True] * 3]
