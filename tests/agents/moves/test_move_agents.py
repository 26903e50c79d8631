"""The move networks as policies."""

import copy
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from agents.loading import load_moves
from agents.moves.agent import MoveAgent
from agents.moves.narrow.features import USER
from agents.moves.narrow.memory import Memory

pytestmark = pytest.mark.slow  # The move networks take over a minute to compile.

SIZES = {"antennas": 16, "users": 9, "streams": 4}
CELL = {
    "link": "nr",
    "csi": "reported",
    "action": "flexible",
    "subbands": 3,
    "csi_period": 4,
    "weighting": "pf",
}
CELL |= {"fading": "doppler", "speed_mps": (0.1, 1.0), "csi_error_db": -15}
both_kinds = pytest.mark.parametrize("keywords", [SIZES, SIZES | CELL], ids=["narrow", "cell"])


def played(env, act, steps=12, seed=0):
    observation, actions = env.reset(seed=seed)[0], []
    for _ in range(steps):
        actions.append(act(observation))
        observation = env.step(actions[-1])[0]
    return np.array(actions)


def plainly(policy):
    return lambda observation: policy.predict(observation)[0]


def with_state(policy):
    states = [None]

    def act(observation):
        action, states[0] = policy.predict(
            observation, copy.deepcopy(states[0]), np.array([states[0] is None])
        )
        return action

    return act


def random_keywords(rng, cell):
    antennas, users = int(rng.choice([1, 2, 5, 16, 17, 40])), int(rng.choice([1, 2, 7, 15, 16, 33]))
    streams = int(rng.integers(1, min(antennas, users) + 1))
    keywords = {
        "antennas": antennas,
        "users": users,
        "streams": streams,
        "snr_db": rng.choice([-30, 10, 30, 90]),
    }
    keywords |= {
        "beams": int(rng.integers(streams, antennas + 1)),
        "user_antennas": int(rng.choice([1, 1, 2])),
    }
    keywords |= {
        "action": str(rng.choice(["scores", "flexible", "powers"])),
        "subbands": int(rng.choice([1, 3])),
    }
    keywords["traffic"] = str(rng.choice(["full", "full", "bernoulli", "xr", "ftp3"]))
    if keywords["traffic"] == "ftp3":
        keywords |= {"files_per_s": 200, "file_mb": 0.01}
    return keywords | (
        {"link": "nr", "csi": "reported", "csi_period": int(rng.choice([1, 3]))} if cell else {}
    )


@pytest.mark.parametrize("cell", [False, True])
def test_every_action_is_a_whole_schedule_at_any_size(cell):
    rng = np.random.default_rng(int(cell))
    for _ in range(40):
        env = gym.make("BeamSched-v0", **random_keywords(rng, cell))
        config, policy = env.unwrapped.config, beamgym.make_policy("pretrained-2", env)
        assert policy.model.weights.kind == ("cell" if cell else "narrow")
        for action in played(env, plainly(policy), 14):
            users = (action[: -config.num_antennas].reshape(config.subbands, -1) > 0).sum(axis=1)
            beams = (action[-config.num_antennas :] > 0).sum()
            assert env.action_space.contains(action)
            if config.action == "scores":
                assert (users == config.streams).all() and beams == config.beams
            else:
                assert (users <= config.streams).all() and users.max() <= beams <= config.beams


@both_kinds
def test_the_memory_is_the_same_whoever_carries_it(keywords):
    env = gym.make("BeamSched-v0", **keywords)
    policy = beamgym.make_policy("pretrained-2", env)
    expected = played(env, with_state(beamgym.make_policy("pretrained-2", env)))
    played(env, plainly(policy), seed=1)
    for _ in range(2):  # It sees for itself that an episode starts, on new users or on the same.
        np.testing.assert_array_equal(played(env, plainly(policy)), expected)
    twice = played(env, lambda observation: [policy.predict(observation)[0] for _ in range(2)][1])
    np.testing.assert_array_equal(twice, expected)
    forgetful = played(env, lambda observation: policy.predict(observation, None, np.array([True]))[0])
    assert (forgetful != expected).any()


@both_kinds
def test_a_batch_decides_as_single_envs_do_across_resets(keywords):
    envs = gym.make_vec("BeamSched-v0", 5, max_episode_steps=7, autoreset_mode="SameStep", **keywords)
    together = beamgym.make_policy("pretrained-2", envs)
    singles = [beamgym.make_policy("pretrained-2", gym.make("BeamSched-v0", **keywords)) for _ in range(5)]
    observation = envs.reset(seed=0)[0]
    for step in range(16):
        actions = together.predict(observation)[0]
        for row, single in enumerate(singles):
            own = {key: value[row] for key, value in observation.items()}
            np.testing.assert_array_equal(
                single.predict(own, None, np.array([step % 7 == 0]))[0], actions[row]
            )
        observation = envs.step(actions)[0]


@both_kinds
def test_a_state_is_left_as_it_was_and_a_foreign_one_is_refused(keywords):
    env = gym.make("BeamSched-v0", **keywords)
    policy, observation = beamgym.make_policy("pretrained-2", env), env.reset(seed=0)[0]
    action, state = policy.predict(observation)
    kept, observation = copy.deepcopy(state), env.step(action)[0]
    policy.predict(observation, state)
    np.testing.assert_equal(state, kept)
    for foreign in (state[:2], tuple(np.concatenate([each, each]) for each in state), np.zeros(3)):
        with pytest.raises(beamgym.InputError, match="not one that this agent returned"):
            policy.predict(observation, foreign)


def test_remembered_picks_that_fit_no_schedule_are_dropped():
    env = gym.make("BeamSched-v0", **SIZES)
    policy, observation = beamgym.make_policy("pretrained-2", env), env.reset(seed=0)[0]
    action, state = policy.predict(observation)
    Memory(*state).picks[:] = 10**9
    np.testing.assert_array_equal(policy.predict(observation, state)[0], action)


@both_kinds
def test_sampling_follows_numpys_seed(keywords):
    env, runs = gym.make("BeamSched-v0", **keywords), []
    for seed in (0, 0, 1):
        np.random.seed(seed)  # noqa: NPY002
        policy = beamgym.make_policy("pretrained-2", env)
        runs.append(played(env, lambda observation, p=policy: p.predict(observation, deterministic=False)[0]))
    assert (runs[0] == runs[1]).all() and (runs[0] != runs[2]).any()


@both_kinds
def test_an_observation_that_does_not_fit_is_refused(keywords):
    env = gym.make("BeamSched-v0", **keywords)
    agent, observation = beamgym.make_policy("pretrained-2", env).model, env.reset(seed=0)[0]
    changes = [
        ({"beam_power": np.zeros((9, 8))}, "beam_power of shape"),
        ({"queues": np.zeros(4)}, "no queues"),
    ]
    if "estimate" in observation:
        changes += [({"estimate": observation["estimate"][:2]}, "3 sub-band")]
    for change, message in changes:
        with pytest.raises(beamgym.InputError, match=message):
            agent.predict(observation | change)


@both_kinds
def test_nan_in_an_observation_is_warned_of_and_does_not_stay_in_the_memory(keywords):
    env = gym.make("BeamSched-v0", **keywords)
    policy, observation = beamgym.make_policy("pretrained-2", env), env.reset(seed=0)[0]
    with pytest.warns(UserWarning, match="outside the env's observation space"):
        action, state = policy.predict({key: value * np.nan for key, value in observation.items()})
    assert env.action_space.contains(action) and all(np.isfinite(each).all() for each in state)


def test_the_cells_agent_is_refused_where_nothing_is_reported():
    weights = load_moves("pretrained-2", gym.make("BeamSched-v0", **SIZES, **CELL).unwrapped.config)
    with pytest.raises(beamgym.InputError, match='csi="reported"'):
        beamgym.make_policy(lambda view: MoveAgent(weights, view), gym.make("BeamSched-v0"))


@both_kinds
def test_the_order_of_the_users_does_not_matter(keywords):
    env, order = gym.make("BeamSched-v0", **keywords), np.random.default_rng(0).permutation(9)
    own, other = (beamgym.make_policy("pretrained-2", env) for _ in range(2))
    observation, same = env.reset(seed=3)[0], []
    for _ in range(15):
        moved = {
            key: value.take(order, value.shape.index(9)) if 9 in value.shape else value
            for key, value in observation.items()
        }
        action, twin = own.predict(observation)[0], other.predict(moved)[0]
        same.append((action[:-16].reshape(-1, 9)[:, order].ravel() == twin[:-16]).all())
        observation = env.step(action)[0]
    assert np.mean(same) > 0.9


def test_the_residuals_tell_a_steady_line_of_sight_from_a_fading_one():
    squares = {}
    for los in ("rayleigh", "steady"):
        env = gym.make("BeamSched-v0", los=los)
        policy = beamgym.make_policy("pretrained-2", env)
        observation, state = env.reset(seed=0)[0], None
        for _ in range(40):
            action, state = policy.predict(observation, state)
            observation = env.step(action)[0]
        squares[los] = Memory(*state).features[0, USER.first_square, 0]
    assert squares["rayleigh"] > 4 * squares["steady"] > 0


def test_the_rates_of_a_schedule_that_it_did_not_choose_teach_it_nothing():
    env = gym.make("BeamSched-v0", **SIZES)
    agent, other = beamgym.make_policy("pretrained-2", env), beamgym.make_policy("random", env)
    observation = env.reset(seed=0)[0]
    for _ in range(3):
        state = agent.predict(observation)[1]
        observation = env.step(other.predict(observation)[0])[0]
    features = Memory(*state).features[0]
    assert features[USER.known].any() and not features[USER.tracked].any()


@pytest.mark.parametrize(
    ("env_id", "keywords", "rival", "lead"),
    [
        ("BeamSched-v0", {"fading": "doppler", "speed_mps": 0.43}, "igs-feedback", 1.04),
        ("BeamSched-NR-v0", {"max_episode_steps": 300}, "round-robin", 1.25),
    ],
)
def test_it_carries_over_to_other_radios(env_id, keywords, rival, lead):
    ours, theirs = beamgym.compare(["pretrained-2", rival], env_id, episodes=2, **keywords)
    assert ours.geomean_rate > lead * theirs.geomean_rate


def test_choosing_the_powers_gains_over_equal_ones():
    chosen, equal, plain = (
        beamgym.evaluate("pretrained-2", episodes=2, **keywords).geomean_rate
        for keywords in ({"action": "powers"}, {"power": "per_user"}, {})
    )
    assert chosen > equal and chosen > 1.03 * plain


def test_it_is_late_less_often_than_the_best_solver():
    ours, theirs = beamgym.compare(
        ["pretrained-2", "robust-greedy"], "BeamSched-NR-XR-v0", 3, max_episode_steps=400
    )
    assert ours.late_share < 0.9 * theirs.late_share


def test_the_network_decides_and_no_solver_does():
    keywords = SIZES | CELL
    weights = load_moves("pretrained-2", gym.make("BeamSched-v0", **keywords).unwrapped.config)
    weights.layers["moves"][-1][:] = 0.0
    assert beamgym.evaluate(lambda view: MoveAgent(weights, view), episodes=1, **keywords).sum_rate == 0.0


def test_deciding_imports_neither_torch_nor_a_solver():
    code = f"""
import sys, gymnasium as gym, beamgym
for keywords in ({SIZES}, {SIZES | CELL}):
    env = gym.make("BeamSched-v0", **keywords)
    beamgym.make_policy("pretrained-2", env).predict(env.reset(seed=0)[0])
print([name for name in ("torch", "stable_baselines3", "baselines", "agents.moves") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "['agents.moves']"
