"""Wrappers and Stable-Baselines3 on a network: on its cells as sub-envs, and on the central env."""

import copy
import threading
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit, TransformReward
from stable_baselines3 import PPO

import agents
import beamgym
from agents.sb3.shared import SharedPolicy
from beamgym import InputError
from beamgym.sb3 import SB3VecEnv, make_sb3_env
from beamgym.wrappers import (
    OnePickPerStep,
    OrderedPicks,
    PerLayer,
    PerUser,
    UsersOnly,
    VectorOrderedPicks,
    VectorPerUser,
)
from beamgym.wrappers.vectorised import wrapped_vector_env
from tests.oracles.network import small_network

NETWORK = "BeamSched-Network-v0"
SMALL = small_network(polarisations=1, carrier_ghz=4, max_episode_steps=3, subbands=2)


def sampled(envs):
    return np.array([envs.action_space.sample() for _ in range(envs.num_envs)])


def rows(batch, index):
    return {key: each[index] for key, each in batch.items()} if isinstance(batch, dict) else batch[index]


@pytest.mark.parametrize("own", [[], [gym.Wrapper]], ids=["native", "single"])
@pytest.mark.parametrize("wrapper", [None, UsersOnly, PerUser, OrderedPicks])
def test_the_second_network_follows_the_central_env_under_the_same_wrapper(wrapper, own):
    envs = make_sb3_env(NETWORK, 6, seed=4, wrappers=[wrapper] * bool(wrapper) + own, **SMALL)
    central = (wrapper or gym.Wrapper)(gym.make(NETWORK, **SMALL))
    np.testing.assert_equal(rows(envs.reset(), np.s_[3:]), central.reset(seed=5)[0])
    for _ in range(2):
        returns = np.zeros(3)
        for step in range(3):
            actions = sampled(envs)
            assert actions[3:] in central.action_space
            seen, rewards, done, infos = envs.step(actions)
            whole, _, _, _, info = central.step(actions[3:])
            assert whole in central.observation_space
            np.testing.assert_array_equal(rewards[3:], np.float32(info["rewards"]))
            returns += info["rewards"]
            assert done.tolist() == [each["TimeLimit.truncated"] for each in infos] == [step == 2] * 6
        for cell, each in enumerate(infos[3:]):
            np.testing.assert_equal(each["terminal_observation"], rows(whole, cell))
            assert (each["episode"]["r"], each["episode"]["l"]) == (returns[cell], 3)
        np.testing.assert_equal(rows(seen, np.s_[3:]), central.reset()[0])
    np.testing.assert_array_equal(envs.get_attr("channel")[3:], central.unwrapped.channel)
    envs.set_options({"report_beta": 0.5})
    envs.set_attr("network_reward", 0.25)
    envs.reset()
    assert envs.get_attr("network_reward") == [0.25] * 6 and envs.get_attr("report_beta", 5) == [0.5]


@pytest.mark.parametrize("wrappers", [[PerUser], [OnePickPerStep]])
def test_a_part_of_a_network_is_refused(wrappers):
    with pytest.raises(InputError, match="Use 3 or 6"):
        make_sb3_env(NETWORK, 4, wrappers=wrappers, **SMALL)
    with pytest.raises(InputError, match="part of a network"):
        wrapped_vector_env(NETWORK, 3, wrappers, **SMALL).reset(options={"reset_mask": np.arange(3) > 0})


def test_one_pick_per_step_plays_in_each_cell_what_ordered_picks_would():
    one, all_at_once = (
        make_sb3_env(NETWORK, 3, 0, [each], **SMALL) for each in (OnePickPerStep, OrderedPicks)
    )
    one.reset(), all_at_once.reset()
    rng, picks = np.random.default_rng(0), []
    for _ in range(SMALL["beams"]):
        picks.append([rng.choice(np.flatnonzero(mask)) for mask in one.env_method("action_masks")])
        rewards = one.step(np.array(picks[-1]))[1]
    assert rewards.any()
    np.testing.assert_array_equal(rewards, all_at_once.step(np.transpose(picks))[1])


@pytest.mark.parametrize("wrapper", [OnePickPerStep, PerLayer])
def test_a_wrapper_that_picks_for_one_cell_refuses_the_central_env(wrapper):
    with pytest.raises(InputError, match="make_sb3_env or parallel_env"):
        wrapper(gym.make(NETWORK, **SMALL))


def test_whole_networks_as_sub_envs_are_never_taken_for_cells():
    networks = gym.make_vec(NETWORK, 2, "sync", **SMALL)
    for wrapper in (VectorPerUser, VectorOrderedPicks):
        with pytest.raises(InputError, match="whole networks"):
            wrapper(networks)
    envs = SB3VecEnv(networks)
    networks.envs[1].unwrapped.reconfigure(report_beta=0.5)
    envs.reset()
    assert envs.get_attr("report_beta", 1) == [0.5] != envs.get_attr("report_beta", 0)
    np.testing.assert_equal(envs.get_attr("channel"), [env.unwrapped.channel for env in networks.envs])


class Repeats(gym.Wrapper):
    """Plays a second slot if the first score is positive."""

    def step(self, action):
        if action[0] > 0:
            self.env.step(action)
        return self.env.step(action)


def test_own_wrappers_may_play_several_slots_but_only_together():
    threads, doubled = threading.active_count(), partial(TransformReward, func=lambda reward: 2 * reward)
    envs, plain = (make_sb3_env(NETWORK, 6, 0, each, **SMALL) for each in ([Repeats, doubled], []))
    envs.reset(), plain.reset()
    actions = np.abs(sampled(envs))
    with pytest.raises(InputError, match=r"Sub-env 4: .* NaN"):
        envs.step(np.where(np.arange(6)[:, None] == 4, np.nan, actions))
    plain.step(actions)
    np.testing.assert_array_equal(envs.step(actions)[1], 2 * plain.step(actions)[1])
    actions[1, 0] = -1
    with pytest.raises(InputError, match="move together"):
        envs.step(actions)
    assert threading.active_count() == threads


def test_one_cells_end_truncates_its_network_alone():
    limits = iter([9, 1, 9, 9, 9, 9])
    envs = wrapped_vector_env(NETWORK, 6, [lambda env: TimeLimit(env, next(limits))], **SMALL)
    envs.reset(seed=0)
    assert envs.step(envs.action_space.sample())[3].tolist() == [True] * 3 + [False] * 3
    envs.step(envs.action_space.sample())
    assert [env.unwrapped.simulator.steps[0] for env in envs.envs] == [0] * 3 + [2] * 3


@pytest.mark.slow
def test_one_call_for_all_cells_gives_what_each_cells_copy_does(monkeypatch):
    env = gym.make(NETWORK, **SMALL | {"max_episode_steps": 12})
    weights = Path(agents.__file__).parent / "weights" / "cell.safetensors"
    together, apart = (beamgym.make_policy(weights, env) for _ in range(2))
    apart.policies[1] = copy.copy(apart.policies[1])
    monkeypatch.setattr(together.policies[1], "predict", None)
    for seed in range(2):
        observation, states = env.reset(seed=seed)[0], [None, None]
        for step in range(12):
            answers = [
                policy.predict(observation, state, np.array([step == 0]))
                for policy, state in zip((together, apart), states, strict=True)
            ]
            (actions, expected), states = zip(*answers, strict=True)
            np.testing.assert_array_equal(actions, expected)
            observation = env.step(actions)[0]
    assert isinstance(states[1], list) and actions.any()


@pytest.mark.slow
def test_shipped_and_trained_agents_play_every_cell():
    envs = make_sb3_env(NETWORK, 6, wrappers=[PerUser], **SMALL)
    settings = SharedPolicy.PPO_SETTINGS | {"n_steps": 6, "batch_size": 36}
    models = [PPO(SharedPolicy, envs, seed=3, **settings).learn(36) for _ in range(2)]
    np.testing.assert_array_equal(*(model.policy.parameters_to_vector() for model in models))
    assert [episode["l"] for episode in models[0].ep_info_buffer] == [3] * 12
    cells, central = gym.make_vec(NETWORK, 6, **SMALL), gym.make(NETWORK, **SMALL)
    seen, whole = cells.reset(seed=0)[0], central.reset(seed=1)[0]
    for name in ("pretrained", "robust-greedy"):
        actions = beamgym.make_policy(name, cells).predict(seen)[0]
        np.testing.assert_array_equal(actions[3:], beamgym.make_policy(name, central).predict(whole)[0])
    assert beamgym.evaluate(models[0], NETWORK, episodes=1, **SMALL)["sum_rate"] > 0
    with pytest.raises(InputError, match="make_sb3_env rather than"):
        PPO(SharedPolicy, PerUser(central))
    assert PPO("MultiInputPolicy", central, n_steps=4, batch_size=4).learn(4).predict(whole)[0].shape[0] == 3
