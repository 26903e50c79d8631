"""The single env's contract with Gymnasium and with its callers."""

import copy
import dataclasses
import pickle
import warnings
from pathlib import Path

import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env

from beamgym import BeamSchedEnv, Config, InputError
from beamgym.mac.schedule import decode_action, encode_action
from beamgym.registration import ENVIRONMENTS, make_env, make_vector_env
from tests.oracles.downlink import top
from tests.oracles.fixed_channels import FixedChannels

SMALL = "BeamSched-Small-v0"


@pytest.mark.parametrize("env_id", ENVIRONMENTS)
def test_gymnasium_checker_gives_no_warning(env_id):
    matplotlib.use("agg")  # The checker tries the "human" mode too.
    env = gym.make(env_id).unwrapped
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env)


@pytest.mark.parametrize(
    ("env_id", "sizes"),
    [("BeamSched-v0", (64, 40, 20)), (SMALL, (8, 8, 4)), ("BeamSched-Large-v0", (256, 100, 40))],
)
def test_sizes_and_time_limit(env_id, sizes):
    env = gym.make(f"beamgym:{env_id}")
    config = env.unwrapped.config
    assert (config.antennas, config.users, config.streams, config.beams) == (*sizes, sizes[2])
    assert env.action_space == gym.spaces.Box(-1, 1, (sizes[0] + sizes[1],), np.float32)
    env.reset(seed=0)
    ends = [env.step(np.zeros(env.action_space.shape))[2:4] for _ in range(200)]
    assert ends == [(False, False)] * 199 + [(False, True)]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [*((name, {}) for name in ENVIRONMENTS), (SMALL, {"speed_mps": 500.0, "codebook": "eigen"})],
)
def test_a_copy_continues_identically(env_id, keywords, clone):
    env = gym.make(env_id, max_episode_steps=20, **keywords)
    actions = np.random.default_rng(0).normal(size=(20, *env.action_space.shape))
    env.reset(seed=1)
    for action in actions[:7]:
        env.step(action)
    runs = [[*map(each.step, actions[7:]), each.reset(), each.step(actions[0])] for each in (clone(env), env)]
    np.testing.assert_equal(*runs)


def test_returned_arrays_belong_to_the_caller():
    env, twin = (BeamSchedEnv(**ENVIRONMENTS[SMALL], csi="covariance") for _ in range(2))
    action = np.arange(16.0)
    kept, result = [twin.reset(seed=0)], env.reset(seed=0)
    snapshots = copy.deepcopy(kept)
    for _ in range(3):
        for array in (
            *result[0].values(),
            *result[-1].values(),
            env.queues,
            env.weights,
            env.channel,
            env.factors,
        ):
            array[...] = 7
        result = env.step(action)
        kept.append(twin.step(action))
        snapshots.append(copy.deepcopy(result))
    twin.reset(seed=1)
    np.testing.assert_equal(kept, snapshots)
    np.testing.assert_array_equal(action, np.arange(16))


def test_csi_adds_one_entry_and_nothing_else_shows_the_fading():
    observations = {}
    for csi, key in (("statistical", None), ("covariance", "factors"), ("instantaneous", "channel")):
        env = BeamSchedEnv(**ENVIRONMENTS[SMALL], csi=csi)
        env.reset(seed=0)
        observations[csi] = observation = env.step(np.arange(16))[0]
        if key:
            np.testing.assert_allclose(
                observation.pop(key) @ [1, 1j], getattr(env, key), rtol=1e-6, atol=1e-7
            )
        np.testing.assert_equal(observation, observations["statistical"])
    env = BeamSchedEnv(antennas=4, users=2, streams=1, channels=FixedChannels(np.ones((2, 4, 1), complex)))
    np.testing.assert_equal(env.reset(seed=0)[0], env.reset(seed=1)[0])


def test_top_scores_win_and_ties_go_to_the_lower_index():
    rng = np.random.default_rng(0)
    for _ in range(300):
        users, antennas = rng.integers(1, 40, 2).tolist()
        streams = int(rng.integers(1, min(users, antennas) + 1))
        config = Config(antennas, users, streams, int(rng.integers(streams, antennas + 1)))
        values = rng.choice(
            [-1e308, -1.0, -0.0, 0.0, 5e-324, 1e308, *rng.normal(size=60)], rng.integers(1, 80)
        )
        action = rng.choice(values, users + antennas)
        action = np.sort(action) if rng.random() < 0.2 else action
        expected = (top(action[:users], streams), top(action[users:], config.beams))
        np.testing.assert_equal(tuple(decode_action(action, config)), expected)
        np.testing.assert_equal(tuple(decode_action(encode_action(*expected, config), config)), expected)


MASK = np.array([0, 1, 0, 1, 1, 0, 0, 1, 1, 1, 0, 0, 0, 0, 1, 1])


@pytest.mark.parametrize(
    "action",
    [
        MASK.tolist(),
        MASK.astype(bool),
        MASK.astype(np.uint8),
        MASK.astype(np.float16),
        MASK.astype(">f8"),
        MASK * 1e30 - 5,
        1 + MASK * 1e-12,
        np.repeat(MASK, 2).astype(np.float32)[::2],
        np.broadcast_to(MASK.astype(np.float32), 16),
    ],
)
def test_any_real_finite_scores_are_an_action(action):
    env = BeamSchedEnv(**ENVIRONMENTS[SMALL])
    env.reset(seed=0)
    info = env.step(action)[4]
    assert (info["users"].tolist(), info["beams"].tolist()) == ([1, 3, 4, 7], [0, 1, 6, 7])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (np.where(np.arange(16) == 3, np.nan, 0), r"1 of the action's 16 .* index \[3\]"),
        (np.where(np.arange(16) == 15, np.nan, 0).astype(np.float32), r"index \[15\]"),
        (np.full(16, np.inf), "16 of the action's 16"),
        (np.full(16, -np.inf), "Too few users have a score above -inf: 0"),
        (np.zeros(15), r"shape \(15,\).*shape \(16,\)"),
        (np.zeros((1, 16)), r"shape \(1, 16\)"),
        (np.zeros(16, complex), "complex"),
        (["a"] * 16, "real numbers"),
        (None, "real numbers"),
        ((np.zeros(16), None), "not an array of numbers"),
    ],
)
def test_a_bad_action_changes_nothing(action, message):
    env, twin = (make_env(SMALL, max_episode_steps=2) for _ in range(2))
    for each in (env, twin):
        each.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        env.step(action)
    np.testing.assert_equal([env.step(MASK), env.step(MASK)], [twin.step(MASK), twin.step(MASK)])


def test_nothing_works_before_a_reset():
    env = BeamSchedEnv(**ENVIRONMENTS[SMALL])
    for use in (lambda: env.step(MASK), lambda: env.channel, env.covariance):
        with pytest.raises(ResetNeeded):
            use()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"snr": 20}, "Did you mean 'snr_db'"),
        ({"Users": 20}, "Did you mean 'users'"),
        ({"max_episode_step": 5}, "Did you mean 'max_episode_steps'"),
        ({"batch": 2}, "Unknown keyword 'batch'"),
        ({"reward": "sumrate"}, "Did you mean 'sum_rate'"),
        ({"codebook": "DFT"}, "Did you mean 'dft'"),
        ({"users": 10}, "streams=20 is more than users=10. Lower streams to 10"),
        ({"beams": 19}, "streams=20 is more than beams=19"),
        ({"beams": 65}, "beams=65 is more than antennas=64"),
        ({"antennas": (2, 4)}, "streams=20 is more than antennas=8"),
        ({"antennas": (2, 4, 8)}, "rows, columns"),
        ({"antennas": (-8, -8)}, "antennas=-8"),
        ({"antennas": 10**6}, "past the limit"),
        ({"users": 10**6}, "past the limit"),
        ({"antennas": 8192, "users": 4096, "paths": 100}, "past the limit"),
        ({"pathloss": "no"}, "True or False"),
        ({"intensity": 0}, "above 0"),
        ({"intensity": 1.5}, "at most 1"),
        ({"snr_db": 10**400}, "finite number"),
        ({"max_episode_steps": 0}, "max_episode_steps=0"),
        ({"tx_power_dbm": 30}, "both"),
        ({"tx_power_dbm": 30, "noise_dbm": -90, "snr_db": 3}, "Leave one"),
        ({"tx_power_dbm": 30, "noise_dbm": 90}, "give an SNR of"),
        ({"codebook": np.ones((64, 64))}, "not orthonormal"),
        ({"codebook": np.eye(8)}, r"shape \(8, 8\)"),
    ],
)
def test_bad_keywords_name_the_cause(keywords, message):
    for make in (make_env, lambda env_id, **given: make_vector_env(env_id, 2, **given)):
        with pytest.raises(InputError, match=message):
            make("BeamSched-v0", **keywords)


@pytest.mark.parametrize("value", [0, -1, 2.5, np.nan, np.inf, True, "3"])
@pytest.mark.parametrize(
    "name", ["antennas", "users", "streams", "beams", "paths", "coherence_steps", "user_antennas"]
)
def test_counts_must_be_positive_whole_numbers(name, value):
    with pytest.raises(InputError, match=f"{name}={value!r} is not valid"):
        gym.make("BeamSched-v0", **{name: value})


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e9, "loud"])
@pytest.mark.parametrize(
    "name", [field.name for field in dataclasses.fields(Config) if field.name != "channels"]
)
def test_no_keyword_takes_nonsense(name, value):
    with pytest.raises(InputError, match=name):
        BeamSchedEnv(**{name: value})


def test_the_limits_admit_4096_antennas_and_2000_users():
    assert Config(antennas=4096, users=2000).receivers == 2000


def test_an_unknown_id_suggests_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'BeamSched-Small-v0'"):
        make_env("BeamSched-Smal-v0")


def test_the_config_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        BeamSchedEnv().config.users = 3


@pytest.mark.parametrize(
    ("factors", "message"), [(np.ones((3, 4, 1)), r"\(3, 4, 1\)"), (np.full((2, 4, 1), np.nan), "NaN")]
)
def test_a_faulty_channel_model_is_reported(factors, message):
    with pytest.raises(InputError, match=message):
        BeamSchedEnv(antennas=4, users=2, streams=1, channels=FixedChannels(factors)).reset()


def test_the_reference_names_every_keyword_and_id():
    page = (Path(__file__).parents[2] / "docs" / "environment.md").read_text(encoding="utf-8")
    names = [*(field.name for field in dataclasses.fields(Config)), *ENVIRONMENTS]
    assert [name for name in names if f"`{name}`" not in page] == []
