import gymnasium as gym
import numpy as np
import pytest

import beamgym
from baselines.heuristics import greedy_pair, max_weight


@pytest.mark.parametrize("seed", range(10))
def test_greedy_pair_takes_the_best_free_pair_each_time(seed):
    rng = np.random.default_rng(seed)
    gain, weights = rng.random((9, 12)) ** 4, rng.random(9)
    worth, expected = weights[:, None] * np.log2(1 + 40 / 5 * gain), []
    for _ in range(5):
        expected.append(np.unravel_index(worth.argmax(), worth.shape))
        worth[expected[-1][0]] = worth[:, expected[-1][1]] = -1
    np.testing.assert_array_equal(greedy_pair(np.sqrt(gain), weights, 5, power=40), np.transpose(expected))


def test_max_weight_keeps_its_users_when_they_collide():
    channels = np.array([[3.0, 1, 0, 0], [3, 0, 1, 0], [0, 0, 0, 3]])
    users, beams = max_weight(channels, [2, 3, 1.5], 2, power=2)
    assert (users.tolist(), beams.tolist()) == ([1, 0], [0, 1])
    assert greedy_pair(channels, [2, 3, 1.5], 2, power=2).users.tolist() == [1, 2]


def turns(policy, steps, seed=0):
    env = gym.make("BeamSched-v0", antennas=8, users=7, streams=3).unwrapped
    observation, _ = env.reset(seed=seed)
    player, actions = beamgym.make_policy(policy, env), []
    for _ in range(steps):
        actions.append(player.predict(observation)[0])
        observation = env.step(actions[-1])[0]
    return np.array(actions)


def test_round_robin_serves_everyone_equally_often():
    assert (turns("round-robin", 7)[:, :7].sum(axis=0) == 3).all()


def test_random_is_uniform_and_follows_the_seed():
    np.testing.assert_allclose(turns("random", 2000).mean(axis=0), [3 / 7] * 7 + [3 / 8] * 8, atol=0.04)
    np.testing.assert_array_equal(turns("random", 10), turns("random", 10))
    assert (turns("random", 10) != turns("random", 10, seed=1)).any()
