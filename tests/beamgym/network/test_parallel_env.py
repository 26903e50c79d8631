"""PettingZoo's face of a network, against PettingZoo's own tests and the central env."""

import copy
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.wrappers import FlattenObservation

import beamgym
from beamgym import InputError
from beamgym.wrappers import OnePickPerStep, OrderedPicks, PerLayer, PerUser
from tests.oracles.network import small_network

pytest.importorskip("pettingzoo")
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test, state_test
from pettingzoo.utils import parallel_to_aec

NETWORK = "BeamSched-Network-v0"
SMALL = small_network(polarisations=1, carrier_ghz=4, max_episode_steps=4, subbands=2)


def make(*wrappers, **keywords):
    return beamgym.parallel_env(NETWORK, wrappers, **SMALL | keywords)


def sampled(env):
    return {agent: env.action_space(agent).sample() for agent in env.agents}


@pytest.mark.parametrize("wrappers", [[], [PerUser, FlattenObservation], [OrderedPicks], [OnePickPerStep]])
@pytest.mark.filterwarnings("error:.*agent", "ignore:The change of options", "ignore:OnePickPerStep got")
def test_pettingzoo_accepts_it(wrappers):
    parallel_api_test(make(*wrappers), num_cycles=20)
    parallel_seed_test(lambda: make(*wrappers))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_converts_to_an_env_of_turns():
    api_test(parallel_to_aec(make(PerUser)), num_cycles=6)
    state_test(parallel_to_aec(make()), make(), num_cycles=3)


def test_each_agent_gets_its_cell_of_the_central_env_until_the_time_limit():
    env, central = make(network_reward=0.3), gym.make(NETWORK, **SMALL, network_reward=0.3)
    assert env.possible_agents == ["cell_0", "cell_1", "cell_2"] and env.agents == []
    assert env.observation_space("cell_2") == central.unwrapped.single_observation_space
    assert env.action_space("cell_2") == central.unwrapped.single_action_space
    for seed in (7, None):
        env.reset(seed=seed), central.reset(seed=seed)
        for step in range(4):
            actions = sampled(env)
            seen, rewards, terminated, truncated, infos = env.step(dict(reversed(actions.items())))
            whole, _, _, _, info = central.step(np.array([*actions.values()]))
            assert list(rewards.values()) == info.pop("rewards").tolist()
            assert set(terminated.values()) == {False} and set(truncated.values()) == {step == 3}
            for cell, agent in enumerate(env.possible_agents):
                np.testing.assert_equal(seen[agent], {key: each[cell] for key, each in whole.items()})
                np.testing.assert_equal(infos[agent], {key: each[cell] for key, each in info.items()})
        assert env.agents == []
        with pytest.raises(ResetNeeded):
            env.step({})


def test_the_state_is_all_the_observations_whatever_the_agents_do_to_theirs():
    env = make(PerUser)
    with pytest.raises(ResetNeeded):
        env.state()
    env.reset(seed=0)
    seen = env.step(sampled(env))[0]
    expected = np.ravel([*seen.values()])
    seen["cell_1"][:] = 0
    np.testing.assert_array_equal(env.state(), expected)
    assert env.state() in env.state_space


@pytest.mark.parametrize(
    ("wrappers", "change", "message"),
    [
        ([], lambda a: {"cell_0": a["cell_0"]}, "no action for cell_1, cell_2. Give a dict"),
        ([], lambda a: a | {"cell_3": a["cell_0"]}, "Unknown agent 'cell_3'.*cell_0, cell_1, cell_2"),
        ([], lambda a: [*a.values()], "of type list. Give a dict"),
        ([], lambda a: a | {"cell_2": a["cell_2"] * np.nan}, "cell_2: .* NaN"),
        ([], lambda a: a | {"cell_1": None}, "cell_1: .* Give numbers of shape"),
        ([], lambda a: a | {"cell_1": [[1], [1, 2]]}, "cell_1: .* Give numbers of shape"),
        ([PerUser], lambda a: a | {"cell_1": a["cell_1"][1:]}, r"cell_1: .* of shape \(12,\)"),
        ([OrderedPicks], lambda a: a | {"cell_1": a["cell_1"] + 0.5}, "cell_1: .* whole numbers"),
        ([OnePickPerStep], lambda a: a | {"cell_2": 10**6}, "cell_2: .* whole numbers"),
    ],
)
@pytest.mark.filterwarnings("ignore:OnePickPerStep got")
def test_bad_actions_name_the_agent_and_change_nothing(wrappers, change, message):
    env = make(*wrappers)
    env.reset(seed=1)
    untouched, actions = copy.deepcopy(env), sampled(env)
    with pytest.raises(InputError, match=message):
        env.step(change(actions))
    np.testing.assert_equal(env.step(actions), untouched.step(actions))


def test_a_solver_plays_through_it_on_scores_that_float32_would_tie():
    env = make()
    env.reset(seed=0)
    policy = beamgym.make_policy("round-robin", env.vector_env)
    actions = dict(zip(env.agents, policy.predict(None)[0].astype(float), strict=True))
    actions["cell_0"][-6:] = 1 + 1e-12 * np.arange(6)
    assert sorted(env.step(actions)[4]["cell_0"]["beams"]) == [2, 3, 4, 5]


@pytest.mark.filterwarnings("error")
def test_masks_are_in_the_infos():
    env = make(OnePickPerStep)
    infos = env.reset(seed=0)[1]
    while env.agents:
        infos = env.step({a: env.action_space(a).sample(infos[a]["action_mask"]) for a in env.agents})[4]
        assert not any(info["masked_pick"] for info in infos.values())


@pytest.mark.slow
def test_layers_are_picked_under_their_masks_and_a_masked_pick_names_its_agent():
    env = make(PerLayer)
    infos = env.reset(seed=0)[1]
    first = {agent: env.action_space(agent).sample(infos[agent]["action_mask"]) for agent in env.agents}
    first["cell_1"] = np.array([mask.argmax() for mask in infos["cell_1"]["action_mask"]])
    infos = env.step(first)[4]
    allowed = {agent: env.action_space(agent).sample(infos[agent]["action_mask"]) for agent in env.agents}
    with pytest.raises(InputError, match="cell_1"):
        env.step(allowed | {"cell_1": first["cell_1"]})
    slots = 0
    while env.agents:
        infos = env.step({a: env.action_space(a).sample(infos[a]["action_mask"]) for a in env.agents})[4]
        slots += "slot_reward" in infos["cell_2"]
    assert slots == 4


def test_options_are_keywords_and_a_single_cell_is_one_agent():
    env = make()
    env.reset(options={"network_reward": 1.0})
    rewards = env.step(sampled(env))[1]
    assert env.config.network_reward == 1 and len(set(rewards.values())) == 1
    assert beamgym.parallel_env("BeamSched-Small-v0", max_episode_steps=-1).possible_agents == ["cell_0"]
    with pytest.raises(InputError, match="max_episode_steps"):
        make(max_cycles=5)


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    monkeypatch.delitem(sys.modules, "beamgym.parallel.env", raising=False)
    with pytest.raises(InputError, match=r"\[pettingzoo\]"):
        make()
