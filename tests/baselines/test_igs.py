import gymnasium as gym
import numpy as np
import pytest

import beamgym
from baselines.igs import igs
from tests.oracles.literal_igs import fixed_point, literal_igs, traces


def visited_state(seed, steps=30, **keywords):
    env = gym.make("BeamSched-v0", **keywords).unwrapped
    observation, _ = env.reset(seed=seed)
    policy = beamgym.make_policy("igs", env)
    for _ in range(steps):
        observation = env.step(policy.predict(observation)[0])[0]
    return env


def weighted_rate(env, users, beams):
    gains = np.random.default_rng(0).normal(size=(500, len(env.weights), env.factors.shape[2], 2)) @ [1, 1j]
    channels = np.einsum("nmr,snr->snm", env.factors, gains / np.sqrt(2))
    return (
        beamgym.rzf_rates(channels[:, users][:, :, beams].conj(), env.total_power).mean(0)
        @ env.weights[users]
    )


@pytest.mark.parametrize("seed", range(24))
def test_pruning_changes_no_pick_of_the_bordered_form(seed):
    rng = np.random.default_rng(seed)
    users, antennas, rank = rng.integers(2, 12), rng.integers(2, 28), rng.choice([1, 2, 5, 20])
    factors = (rng.normal(size=(users, antennas, rank, 2)) @ [1, 1j]) * rng.random((users, antennas, 1)) ** 5
    weights, power = rng.uniform(0.2, 1, users), 10 ** rng.uniform(-1, 2.5)
    streams = rng.integers(1, min(users, antennas) + 1)
    found = igs(factors, weights, streams, power=power, tolerance=1e-9)
    np.testing.assert_array_equal(found, literal_igs(factors, weights, streams, power, bordered=True))


@pytest.mark.slow
def test_it_reaches_the_weighted_rzf_rate_of_the_literal_algorithm():
    ours = literal = 0.0
    for seed, keywords in enumerate([{}, {}, {"snr_db": 20}, {"snr_db": 40}, {"channels": "munich"}]):
        env = visited_state(seed, **keywords)
        problem = env.factors, env.weights, env.config.streams
        ours += weighted_rate(env, *igs(*problem, power=env.total_power))
        literal += weighted_rate(env, *literal_igs(*problem, env.total_power))
    assert ours >= 0.99 * literal


@pytest.mark.parametrize("seed", range(4))
def test_an_extra_beam_is_nearly_the_best_by_the_full_equivalent(seed):
    env = visited_state(seed, antennas=16, users=10, streams=5)
    users, beams = igs(env.factors, env.weights, 5, 6, power=env.total_power)
    np.testing.assert_array_equal((users, beams[:5]), igs(env.factors, env.weights, 5, power=env.total_power))

    def objective(chosen):
        blocks, power = env.covariance()[users][:, chosen][:, :, chosen], env.total_power / 5
        snrs = [power * traces(blocks[[n]], fixed_point(blocks[:n], power)[0])[0] for n in range(5)]
        return env.weights[users] @ np.log1p(snrs)

    gains = {b: objective([*beams[:5], b]) - objective(beams[:5]) for b in set(range(16)) - set(beams[:5])}
    assert gains[beams[5]] >= 0.95 * max(gains.values())


def test_the_instant_variant_is_igs_on_the_channel():
    env = visited_state(0)
    observation = env.step(env.action_space.sample())[0]
    expected = igs(env.channel, env.weights, 20, power=env.total_power)
    info = env.step(beamgym.make_policy("igs-instant", env).predict(observation)[0])[4]
    np.testing.assert_array_equal((info["users"], info["beams"]), np.sort(expected))


def test_feedback_scales_the_weights_of_the_users_seen():
    env = visited_state(0, steps=33)
    observation = env.step(env.action_space.sample())[0]
    alone = np.log2(1 + env.total_power / 20 * np.einsum("nmm->n", env.covariance()).real)
    scale = np.where(observation["rate_known"], observation["last_rate"] / alone, 1)
    expected = igs(env.factors, env.weights * scale, 20, power=env.total_power)
    info = env.step(beamgym.make_policy("igs-feedback", env).predict(observation)[0])[4]
    np.testing.assert_array_equal((info["users"], info["beams"]), np.sort(expected))


def test_more_knowledge_gives_more_rate():
    def rate(policy):
        return beamgym.evaluate(policy, episodes=2).geomean_rate

    plain, feedback = rate("igs"), rate("igs-feedback")
    assert 1.1 * plain < feedback < rate("igs-instant")
    assert 1.1 * plain < rate("igs-feedback-learned")


def test_learned_expectations_do_not_outlive_an_episode():
    env = gym.make("BeamSched-v0")
    policy, rewards = beamgym.make_policy("igs-feedback-learned", env), []
    for _ in range(2):
        observation, _ = env.reset(seed=3)
        for _ in range(25):
            observation, reward, *_ = env.step(policy.predict(observation)[0])
            rewards.append(reward)
    assert rewards[:25] == rewards[25:]
