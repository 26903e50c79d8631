"""A saved agent is shown what its model was shown, or the user is told."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from safetensors.numpy import save_file
from stable_baselines3 import PPO

import beamgym
from agents.loading import save_agent
from agents.sb3.shared import SharedPolicy
from agents.tensor_files import read_arrays
from beamgym.wrappers import PerUser

SIZES = {"antennas": 8, "users": 5, "streams": 3, "max_episode_steps": 12}
REPORTED = {"csi": "reported", "csi_error_db": -15, "action": "flexible"}
each_policy = pytest.mark.parametrize(
    ("policy", "wrapper"), [(SharedPolicy, PerUser), ("MlpPolicy", gym.wrappers.FlattenObservation)]
)


def rates_of(policy, env):
    observation, rates = env.reset(seed=0)[0], []
    for _ in range(10):
        observation, *_, info = env.step(policy.predict(observation, deterministic=True)[0])
        rates.append(info["rates"])
    assert np.any(rates)
    return np.array(rates)


@each_policy
@pytest.mark.parametrize(
    ("keywords", "level"),
    [({}, "feedback"), (REPORTED, "reported"), ({"csi": "instantaneous"}, "instantaneous")],
)
def test_a_file_plays_as_its_model_does_at_every_level(tmp_path, policy, wrapper, keywords, level):
    env = gym.make("BeamSched-v0", **SIZES, **keywords)
    model = PPO(policy, wrapper(env), seed=0, device="cpu")
    save_agent(model.policy, path := tmp_path / "agent.safetensors")
    with warnings.catch_warnings(action="error"):
        saved = beamgym.make_policy(path, env)
    assert saved.knows == level
    np.testing.assert_allclose(rates_of(saved, env), rates_of(model, wrapper(env)), atol=1e-6)


@each_policy
def test_an_old_file_with_the_default_level_warns_and_its_fix_works(tmp_path, policy, wrapper):
    env = gym.make("BeamSched-v0", **SIZES, **REPORTED)
    model = PPO(policy, wrapper(env), seed=0, device="cpu")
    save_agent(model.policy, old := tmp_path / "old.safetensors")
    header, arrays = read_arrays(old, "agent")
    save_file(arrays, old, {"beamgym": json.dumps(header | {"version": 1, "knows": "feedback"})})
    with pytest.warns(UserWarning, match=r"not shown this env's reported channels.*save_agent\("):
        assert beamgym.make_policy(old, env).knows == "feedback"
    save_agent(old, fixed := tmp_path / "fixed.safetensors")
    save_agent(old, meant := tmp_path / "meant.safetensors", knows="feedback")
    with warnings.catch_warnings(action="error"):
        assert beamgym.make_policy(meant, env).knows == "feedback"
        found = rates_of(beamgym.make_policy(fixed, env), env)
    np.testing.assert_allclose(found, rates_of(model, wrapper(env)), atol=1e-6)


def test_a_shared_agent_of_a_lower_level_does_without_the_estimate(tmp_path):
    """It decides as in an env that has none, where a blanked one would tell it that no user has any power."""
    plain, reported = (
        gym.make("BeamSched-v0", **SIZES, **REPORTED | {"csi": x}) for x in ("statistical", "reported")
    )
    save_agent(
        PPO(SharedPolicy, PerUser(plain), seed=0).policy, path := tmp_path / "a.safetensors", "feedback"
    )
    expected, found = (rates_of(beamgym.make_policy(path, env), env) for env in (plain, reported))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_an_env_that_observes_less_than_the_agent_was_trained_on_is_warned_of(tmp_path):
    env = gym.make("BeamSched-v0", **SIZES)
    save_agent(PPO(SharedPolicy, PerUser(env)).policy, path := tmp_path / "agent.safetensors", "reported")
    with pytest.warns(UserWarning, match='observes only up to "feedback"'):
        beamgym.make_policy(path, env)
