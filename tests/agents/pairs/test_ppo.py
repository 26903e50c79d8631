from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import beamgym
from agents.loading import save_agent
from agents.pairs.ppo import PairPolicy
from beamgym.wrappers import OrderedPicks

SIZES = {"antennas": 8, "users": 6, "streams": 2, "beams": 3}


def small_ppo(**options):
    env = OrderedPicks(gym.make("BeamSched-v0", reward="sum_rate", **SIZES))
    return PPO(PairPolicy, env, policy_kwargs={"streams": 2}, device="cpu", seed=0, **options)


def test_the_rollouts_log_probabilities_are_those_of_the_update():
    model = small_ppo(n_steps=32, batch_size=32, learning_rate=0.0).learn(32)
    batch = next(model.rollout_buffer.get())
    values, logs, entropies = model.policy.evaluate_actions(batch.observations, batch.actions)
    torch.testing.assert_close(logs, batch.old_log_prob, atol=1e-4, rtol=0)
    torch.testing.assert_close(values.flatten(), batch.old_values, atol=1e-4, rtol=0)
    assert (entropies > 0).all()


@pytest.mark.slow
def test_stock_ppo_improves_it_and_both_kinds_of_file_play_alike(tmp_path):
    def sum_rate(name, **options):
        return beamgym.evaluate(tmp_path / name, episodes=4, optimum=False, **options, **SIZES).sum_rate

    model = small_ppo(n_steps=256, n_epochs=4, gamma=0.0, learning_rate=2e-3)
    save_agent(model.policy, tmp_path / "before.safetensors")
    model.learn(512).save(tmp_path / "after.zip")
    save_agent(model.policy, tmp_path / "after.safetensors")
    assert sum_rate("after.safetensors") > 1.1 * sum_rate("before.safetensors")
    assert sum_rate("after.safetensors") == sum_rate("after.zip", allow_pickle=True)
    observation, _ = gym.make("BeamSched-v0", **SIZES).reset(seed=0)
    loaded = PPO.load(tmp_path / "after.zip", device="cpu")
    np.testing.assert_array_equal(
        *(each.predict(observation, deterministic=True)[0] for each in (model, loaded))
    )


def test_an_env_without_the_wrapper_is_refused():
    with pytest.raises(beamgym.InputError, match="OrderedPicks"):
        PPO(PairPolicy, gym.make("BeamSched-v0"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("record", [torch.jit.trace, partial(torch.export.export, strict=False)])
def test_recording_a_graph_is_refused_since_it_would_be_constant(record):
    class Greedy(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.policy = small_ppo().policy

        def forward(self, observation):
            return self.policy(observation, deterministic=True)[0]

    module = Greedy()
    example = module.policy.obs_to_tensor(gym.make("BeamSched-v0", **SIZES).reset(seed=0)[0])[0]
    with pytest.raises(beamgym.InputError, match="SharedPolicy"):
        record(module, (example,))
    assert module(example).shape == (1, 3)
