"""A reader that asks for a part of the observation gets the same values, and nobody else notices."""

import copy

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from beamgym.engine.request import Request
from beamgym.engine.simulator import Simulator
from beamgym.wrappers import PerLayer, PerUser, VectorPerUser

SMALL = {"users": 3, "streams": 2, "beams": 3, "csi_period": 5, "max_episode_steps": 13}
ENVS = {
    "cell": ("BeamSched-NR-XR-v1", SMALL),
    "exact estimate": ("BeamSched-Small-v0", {"csi": "reported", "max_episode_steps": 13}),
    "moving": ("BeamSched-v0", {"csi": "covariance", "speed_mps": 30.0, "max_episode_steps": 13}),
    "channel": ("BeamSched-Small-v0", {"csi": "instantaneous", "max_episode_steps": 13}),
}


def pair(make):
    first, second = make(), make()
    first.reset(seed=1)
    second.reset(seed=1)
    first.action_space.seed(0)
    return first, second


def started(env_id="BeamSched-NR-v0", **keywords):
    env = gym.make(env_id, disable_env_checker=True, **SMALL | keywords)
    env.reset(seed=0)
    return env


class Spy(gym.Wrapper):
    def step(self, action):
        self.outcome = self.env.step(action)
        return self.outcome


@pytest.mark.parametrize("name", ENVS)
def test_any_entries_are_those_of_the_whole_observation_and_never_change(name):
    (env, usual), rng = (
        pair(lambda: gym.make_vec(ENVS[name][0], 2, **ENVS[name][1])),
        np.random.default_rng(0),
    )
    keys = list(env.single_observation_space)
    requests = [
        Request(keys),
        Request([]),
        *(Request([key, "unknown", *rng.choice(keys, 2)]) for key in keys),
    ]
    kept = []
    for step in range(30 + 2 * len(keys)):
        if step == 7:  # From here on the two sub-envs are sounded in different slots.
            for each in (env, usual):
                each.reset(options={"reset_mask": np.array([True, False])})
        request, action = requests[0 if step % 2 or step < 26 else step // 2 - 13], env.action_space.sample()
        (seen, *rest), (whole, *expected) = request.step(env, action), usual.step(action)
        np.testing.assert_equal(rest, expected)
        kept.append((seen, {key: whole[key] for key in request.keys & whole.keys()}))
    for seen, expected in kept:
        np.testing.assert_equal(seen, expected)


def test_an_estimate_is_copied_once_for_each_sounding_and_shares_nothing_with_the_env():
    env, request, copies = started(), Request(["estimate"]), []
    for _ in range(12):
        request.step(env, env.action_space.sample())
        if not any(request.lasting["estimate"] is each for each in copies):
            copies.append(request.lasting["estimate"])
    assert len(copies) == 3  # measured in the slots 0, 5 and 10
    before = env.unwrapped.simulator.observe()
    copies[-1][:] = np.nan
    np.testing.assert_equal(env.unwrapped.simulator.observe(), before)


def test_the_env_gives_its_whole_observation_again_also_after_an_error():
    env, request = started(), Request([])
    assert request.step(env, env.action_space.sample())[0] == {}
    with pytest.raises(ValueError, match="shape"):
        request.step(env, np.zeros(1))
    assert env.step(env.action_space.sample())[0] in env.observation_space


@pytest.mark.filterwarnings("error")
def test_gymnasiums_checker_gets_whole_observations_for_as_long_as_it_checks():
    env = gym.make("BeamSched-Small-v0")
    env.reset(seed=0)
    sizes = [len(Request([]).step(env, env.action_space.sample())[0]) for _ in range(3)]
    assert sizes[0] == len(env.observation_space) and sizes[2] == 0


def test_code_under_or_in_per_user_gets_whole_observations_of_its_own():
    seen = []

    class Derived(PerUser):
        def observation(self, observation):
            seen.append(observation)
            return super().observation(observation)

    class TimeLimit(Spy):
        pass

    inserted, patched, derived = PerUser(started()), PerUser(started()), Derived(started())
    inserted.env, step = TimeLimit(inserted.env), patched.unwrapped.step
    patched.unwrapped.step = lambda action: seen.append((outcome := step(action))[0]) or outcome
    for _ in range(2):
        for env in (inserted, patched, derived):
            env.step(env.action_space.sample())
        seen.append(inserted.env.outcome[0])
    assert len(seen) == 6 and all(each in derived.unwrapped.observation_space for each in seen)
    assert not any(np.shares_memory(seen[row]["estimate"], seen[row + 3]["estimate"]) for row in range(3))


@pytest.mark.parametrize("name", ENVS)
def test_per_user_gives_the_rows_that_it_makes_of_the_whole_observation(name):
    env, usual = pair(lambda: PerUser(gym.make(ENVS[name][0], **ENVS[name][1])))
    usual.env, foreign = Spy(usual.env), usual.unwrapped.simulator.observe()
    for step in range(24):
        action = env.action_space.sample()
        np.testing.assert_equal(env.step(action), usual.step(action))
        if step == 3:
            env.observation({key: 2 * value[0] for key, value in foreign.items()})
        if step == 8:
            env = copy.deepcopy(env)
        if step == 12:
            np.testing.assert_equal(*(each.reset(options={"pf_offset": 1.0}) for each in (env, usual)))
    assert env._request.lasting and not usual._request.lasting


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_so_does_its_vector_form_across_episodes_and_new_keywords(mode):
    env, usual = pair(lambda: VectorPerUser(gym.make_vec("BeamSched-NR-v0", 2, autoreset_mode=mode, **SMALL)))
    usual.env = gym.vector.VectorWrapper(usual.env)
    for each in (env, usual):
        each.unwrapped.reconfigure(tx_power_dbm=30.0)
    for _ in range(17):
        action = env.action_space.sample()
        (rows, *_, info), (expected, *_, expected_info) = env.step(action), usual.step(action)
        np.testing.assert_equal(rows, expected)
        np.testing.assert_equal(list(info.get("final_obs", ())), list(expected_info.get("final_obs", ())))
    assert env._request.lasting and not usual._request.lasting and env.unwrapped.config.tx_power_dbm == 30


def test_a_solvers_episode_makes_no_observation_after_the_reset_unless_it_has_wrappers(monkeypatch):
    steps, observe = [], Simulator.observe
    monkeypatch.setattr(Simulator, "observe", lambda self: steps.append(self.steps[0]) or observe(self))
    keywords = {"env_id": "BeamSched-Small-v0", "episodes": 1, "max_episode_steps": 5, "optimum": False}
    bare = beamgym.evaluate("random", **keywords)
    assert set(steps) == {0}
    assert beamgym.evaluate("random", wrappers=[Spy], **keywords).geomean_rate == bare.geomean_rate
    assert set(steps) == set(range(6))


@pytest.mark.slow
def test_per_layer_gives_the_features_that_it_makes_of_the_whole_observation():
    env, usual = pair(lambda: PerLayer(gym.make("BeamSched-NR-v0", **SMALL)))
    usual.env = gym.Wrapper(usual.env)
    for each in (env, usual):
        each.reset(seed=0)
    for _ in range(80):
        action = env.action_masks().reshape(len(env.action_space), -1).argmax(axis=1)
        np.testing.assert_equal(env.step(action)[:2], usual.step(action)[:2])
    assert env._request.lasting and not usual._request.lasting
