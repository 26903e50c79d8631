"""What shipped policies make of the observation that they are given."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from beamgym import InputError, make_policy
from beamgym.sb3 import make_sb3_env

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SMALL = "BeamSched-Small-v0"
STACKED = partial(wrappers.FrameStackObservation, stack_size=3)
WRAPPERS = {
    "filtered": lambda env: wrappers.FilterObservation(env, ["beam_power", "weights"]),
    "stacked": STACKED,
    "flat": wrappers.FlattenObservation,
    "stacked and flat": lambda env: wrappers.FlattenObservation(STACKED(env)),
    "flat and stacked": lambda env: STACKED(wrappers.FlattenObservation(env)),
    "unknown": lambda env: wrappers.TransformObservation(
        env, lambda seen: seen["beam_power"], env.observation_space["beam_power"]
    ),
}


def played(name, env, steps=6, seed=0):
    """The observations and the actions of a plain loop."""
    policy, observation, seen, actions = make_policy(name, env), env.reset(seed=seed)[0], [], []
    for _ in range(steps):
        seen.append(observation)
        actions.append(policy.predict(observation)[0])
        observation = env.step(actions[-1])[0]
    return seen, np.array(actions)


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.parametrize("name", ["igs", pytest.param("pretrained", marks=pytest.mark.slow)])
def test_experts_decide_alike_under_wrappers(name, wrap):
    expected = played(name, gym.make(SMALL, coherence_steps=4))[1]
    np.testing.assert_array_equal(played(name, wrap(gym.make(SMALL, coherence_steps=4)))[1], expected)
    envs = gym.vector.SyncVectorEnv([lambda: wrap(gym.make(SMALL, coherence_steps=4))] * 2)
    np.testing.assert_array_equal(played(name, envs)[1][:, 0], expected)


def test_with_no_observation_a_scheduler_answers_for_every_sub_env():
    envs = gym.make_vec(SMALL, 3)
    policy, observation = make_policy("igs", envs), envs.reset(seed=0)[0]
    np.testing.assert_array_equal(policy.predict(None)[0], policy.predict(observation)[0])


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
def test_the_present_observation_is_known_across_automatic_resets(mode):
    envs = gym.make_vec(SMALL, 2, max_episode_steps=2, autoreset_mode=mode)
    assert played("greedy-pair", envs)[1].shape == (6, 2, 16)


@pytest.mark.parametrize("name", ["igs", "igs-feedback", "greedy-pair", "bdma"])
def test_stored_observations_are_labelled_from_their_covariances(name):
    make = partial(gym.make, SMALL, csi="covariance", coherence_steps=4)
    seen, actions = played(name, make(snr_db=10), steps=20, seed=7)
    expert = make_policy(name, make())  # never reset, and at another SNR
    np.testing.assert_array_equal([expert.predict(each)[0] for each in seen], actions)
    batch = {key: np.stack([each[key] for each in seen]) for key in seen[0]}
    np.testing.assert_array_equal(expert.predict(batch)[0], actions)
    with pytest.raises(InputError, match="made for 8 users"):
        expert.predict(make(users=9).reset()[0])


def test_an_expert_scores_the_same_on_another_env():
    def make():
        envs = DummyVecEnv([lambda: Monitor(wrappers.FlattenObservation(gym.make(SMALL, **keywords)))])
        envs.seed(0)
        return envs

    keywords = {"csi": "covariance", "max_episode_steps": 30}
    own, other = make(), make()
    assert evaluate_policy(expert := make_policy("igs", own), own, 2) == evaluate_policy(expert, other, 2)


@pytest.mark.parametrize(
    ("name", "csi", "wrap", "message"),
    [
        ("igs", "statistical", lambda env: env, 'csi="covariance"'),
        ("igs", "statistical", WRAPPERS["stacked and flat"], 'csi="covariance"'),
        ("igs", "covariance", WRAPPERS["unknown"], "has not moved"),
        ("round-robin", "covariance", lambda env: env, "view.step"),
    ],
)
def test_an_observation_that_holds_too_little_gets_one_warning(name, csi, wrap, message):
    env, other = (wrap(gym.make(SMALL, csi=csi)) for _ in range(2))
    expert = make_policy(name, env)
    own = expert.predict(env.reset(seed=0)[0])[0]
    with pytest.warns(UserWarning, match=message) as said:
        for seed in range(1, 5):
            assert (expert.predict(other.reset(seed=seed)[0])[0] == own).all()
    assert len(said) == 1


def test_the_present_observation_is_answered_from_the_exact_state():
    class Reader:
        def schedule(self, view):
            self.weights = view.weights
            return range(4), range(4)

    env, reader = gym.make(SMALL, csi="covariance"), Reader()
    make_policy(reader, env).predict(env.reset(seed=0)[0])
    np.testing.assert_array_equal(reader.weights, env.unwrapped.weights)


@pytest.mark.slow
def test_normalised_observations():
    def first_actions(name, envs):
        return make_policy(name, envs).predict(envs.reset())[0]

    make = partial(make_sb3_env, SMALL, 3, seed=0, csi="covariance")
    np.testing.assert_array_equal(first_actions("igs", VecNormalize(make())), first_actions("igs", make()))
    expected = first_actions("pretrained", VecNormalize(make(), norm_obs=False))
    with pytest.warns(UserWarning, match="outside the space"):
        np.testing.assert_array_equal(first_actions("pretrained", VecNormalize(make())), expected)
    env = gym.make(SMALL)
    observation = env.reset(seed=0)[0]
    with pytest.warns(UserWarning, match="outside the env's observation space"):
        make_policy("pretrained", env).predict({**observation, "weights": 2 * observation["weights"]})
