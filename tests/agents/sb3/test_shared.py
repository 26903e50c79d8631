"""SharedPolicy: its symmetry, its reward scaling, what stock PPO makes of it, and its files."""

import io

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer

import beamgym
from agents.loading import save_agent
from agents.sb3.shared import ScaledRewards, SharedPolicy
from beamgym.sb3 import make_sb3_env
from beamgym.seeds import TRAINING_SEED
from beamgym.wrappers import PerUser

SIZES = {"antennas": 16, "users": 10, "streams": 5}


@pytest.fixture(scope="module")
def model():
    envs = make_sb3_env("BeamSched-v0", 64, wrappers=[PerUser], **SIZES)
    return PPO(SharedPolicy, envs, seed=TRAINING_SEED, **SharedPolicy.PPO_SETTINGS).learn(50_000)


def played(policy, env, seed=0):
    """The rows or dicts seen, and each user's mean rate."""
    seen, served, ended = [env.reset(seed=seed)[0]], [], False
    while not ended:
        observation, _, _, ended, info = env.step(policy.predict(seen[-1], deterministic=True)[0])
        seen.append(observation)
        served.append(info["served"])
    return seen, np.mean(served, axis=0)


def test_stock_ppo_passes_igs_and_starves_nobody(model):
    env = PerUser(gym.make("BeamSched-v0", **SIZES))
    rates = np.array([played(model, env, seed)[1] for seed in range(4)])
    igs = beamgym.evaluate("igs", episodes=4, optimum=False, **SIZES).geomean_rate
    assert rates.min() > 0 and np.exp(np.log(rates).mean(axis=1)).mean() > 1.1 * igs


@pytest.mark.parametrize("utility", ["pf", "sum"])
def test_even_a_policy_of_equal_scores_starves_nobody_where_fairness_counts(utility):
    env = PerUser(gym.make("BeamSched-v0", utility=utility, **SIZES))
    policy = SharedPolicy(env.observation_space, env.action_space, lambda _: 0.0)
    policy.load_from_vector(np.zeros_like(policy.parameters_to_vector()))
    assert np.count_nonzero(played(policy, env)[1]) == (10 if utility == "pf" else 5)


def test_reordering_the_users_reorders_the_scores_and_no_score_is_clipped(model):
    rows = 4 * torch.randn(3, 10, len(PerUser.FEATURES), generator=torch.Generator().manual_seed(0))
    order = [3, 1, 4, 0, 5, 9, 2, 6, 8, 7]
    (scores, values, _), (moved, same, _) = (model.policy(each, True) for each in (rows, rows[:, order]))
    torch.testing.assert_close((scores[:, order], values), (moved, same))
    assert scores.abs().max() < 1


def test_a_rollouts_log_probabilities_are_those_of_the_update(model):
    rows = torch.rand(5, 10, len(PerUser.FEATURES))
    scores, values, logs = model.policy(rows)
    torch.testing.assert_close(
        model.policy.evaluate_actions(rows, scores)[:2], (values, logs), atol=1e-4, rtol=0
    )


def test_advantages_are_those_of_standardised_rewards_whatever_their_unit():
    rng, box = np.random.default_rng(0), gym.spaces.Box(-1, 1, (1,))
    rewards, values = rng.normal(size=(2, 7, 3))

    def advantages(kind, rewards, steps):
        buffer = kind(steps, box, box, "cpu", 0.8, 0.5, 3)
        buffer.rewards[:], buffer.values[:] = rewards[:steps], values[:steps]
        buffer.compute_returns_and_advantage(torch.tensor(values[6]), np.full(3, steps == 7))
        return buffer.advantages

    standard = (rewards - rewards[:6].mean()) / rewards[:6].std()
    expected = np.vstack([advantages(RolloutBuffer, standard, 6), np.zeros(3)])
    for scale, offset in ((1, 0), (1e-4, 0), (300, -2000)):
        found = advantages(ScaledRewards, scale * rewards + offset, 7)
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_its_files_play_as_the_model_does_and_the_agent_file_fits_any_size(model, tmp_path):
    env = gym.make("BeamSched-v0", max_episode_steps=30, **SIZES)
    model.save(tmp_path / "model.zip")
    save_agent(model.policy, path := tmp_path / "agent.safetensors")
    expected = played(model, PerUser(env))[1]
    np.testing.assert_array_equal(
        played(PPO.load(tmp_path / "model.zip", device="cpu"), PerUser(env))[1], expected
    )
    np.testing.assert_array_equal(played(beamgym.make_policy(path, env), env)[1], expected)
    agent, rival = (beamgym.evaluate(each, "BeamSched-v0", episodes=1) for each in (path, "random"))
    assert agent.geomean_rate > 1.5 * rival.geomean_rate


@pytest.mark.filterwarnings("ignore")
def test_the_onnx_graph_agrees_with_torch(model):
    onnxruntime = pytest.importorskip("onnxruntime")

    class Greedy(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.policy = model.policy

        def forward(self, rows):
            return self.policy(rows, deterministic=True)

    rows = np.array(played(model, PerUser(gym.make("BeamSched-v0", max_episode_steps=20, **SIZES)))[0])
    rows[-1, 0, [PerUser.FEATURES.index(name) for name in ("backlog", "relative_rate")]] = 1, -3  # neglected
    torch.export.export(Greedy(), (torch.from_numpy(rows),))  # The first step of torch's default exporter.
    file, names = io.BytesIO(), {"input_names": ["rows"], "dynamic_axes": {"rows": {0: "batch"}}}
    torch.onnx.export(Greedy(), (torch.from_numpy(rows[:1]),), file, dynamo=False, **names)
    scores = onnxruntime.InferenceSession(file.getvalue()).run(None, {"rows": rows})[0]
    assert scores.std() > 0.1 and scores[-1, 0] == 1
    np.testing.assert_allclose(scores, model.predict(rows, deterministic=True)[0], atol=1e-5)


def test_misuse():
    env = gym.make("BeamSched-v0", **SIZES)
    for wrong in (env, gym.wrappers.FlattenObservation(PerUser(env))):
        with pytest.raises(beamgym.InputError, match="PerUser"):
            PPO(SharedPolicy, wrong)
    with pytest.raises(beamgym.InputError, match="use_sde"):
        PPO(SharedPolicy, PerUser(env), use_sde=True)
