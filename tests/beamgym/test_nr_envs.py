"""The NR envs as Gymnasium envs: their streams, their vector form and their users."""

import copy
import dataclasses
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from beamgym import InputError
from beamgym.channels import umi
from beamgym.radio import doppler, fading, nr, paths, precoding, sounding
from beamgym.seeds import TRAINING_SEED, VALIDATION_SEED
from tests.beamgym.test_vector import assert_same, play

SMALL = {"users": 5, "streams": 3, "subbands": 2, "csi_period": 3}
BUSY = {
    "BeamSched-NR-v0": SMALL,
    "BeamSched-NR-FTP-v0": SMALL | {"files_per_s": 900, "file_mb": 0.001, "user_antennas": 2},
    "BeamSched-NR-XR-v0": SMALL | {"slot_ms": 4, "weighting": "exp-pf"},
    "BeamSched-NR-v1": SMALL | {"antennas": (2, 4)},
    "BeamSched-NR-FTP-v1": SMALL | {"antennas": (2, 4), "files_per_s": 900, "file_mb": 0.001},
    "BeamSched-NR-XR-v1": SMALL | {"antennas": (2, 4), "slot_ms": 2, "delay_budget_ms": 20},
}


@pytest.mark.parametrize("env_id", BUSY)
def test_sb3s_checker_passes(env_id):
    checker, env = pytest.importorskip("stable_baselines3.common.env_checker"), gym.make(env_id)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*unconventional shape")
        checker.check_env(env)


def test_the_cell_is_the_one_that_its_table_was_made_for():
    config = gym.make("BeamSched-NR-v0").unwrapped.config
    assert (config.antennas, config.carrier_ghz) == (umi.ANTENNAS, umi.CARRIER_GHZ)
    assert (config.tx_power_dbm, config.noise_dbm) == (umi.TX_POWER_DBM, umi.NOISE_DBM)
    assert config.bandwidth_mhz * 1e6 == pytest.approx(umi.BANDWIDTH_HZ)


def test_a_config_knows_its_stages_after_any_copy():
    config = gym.make("BeamSched-NR-v0").unwrapped.config
    assert config.stages.link.has_blocks and "_stages" not in vars(config)
    assert pickle.loads(pickle.dumps(config)).stages == copy.copy(config).stages == config.stages
    assert dataclasses.replace(config, link="shannon").stages.link.is_shannon


@pytest.mark.parametrize("env_id", BUSY)
def test_a_pickled_env_goes_on_as_the_original_does(env_id):
    env, rng = gym.make(env_id, **BUSY[env_id]), np.random.default_rng(0)
    env.reset(seed=0)
    actions = rng.uniform(-1, 1, (30, *env.action_space.shape)).astype(np.float32)
    for action in actions[:11]:  # to the middle of a frame, with a sounding and ACKs on their way
        env.step(action)
    runs = [
        [*map(each.step, actions[11:]), each.reset(), *map(each.step, actions[:5])]
        for each in (pickle.loads(pickle.dumps(env)), copy.deepcopy(env), env)
    ]
    assert_same(runs[:2], [runs[2]] * 2)


@pytest.mark.parametrize("env_id", BUSY)
def test_no_stream_depends_on_the_actions(env_id):
    """The second policy sends nothing until the last slot, where its block must get the first one's draw."""
    runs = []
    for idle in (False, True):
        env, rng, run = gym.make(env_id, **BUSY[env_id], ack_delay=1).unwrapped, np.random.default_rng(0), []
        env.reset(seed=0)
        link = env.simulator.pipeline.link
        for _ in range(20):
            observation, *_, info = env.step(rng.uniform(-1, 1, env.config.action_size) - 2 * idle)
            run.append(
                [env.channel, observation["estimate"], info["arrived"] * env.config.stages.traffic.real]
            )
        link.processes[:] = 0
        env.step(np.ones(env.config.action_size))
        runs.append((run, link.processes["draw"].copy(), env.reset()[0]))
    sent = (runs[0][1] > 0) & (runs[1][1] > 0)
    assert sent.any()
    assert_same(*[(run, draws[sent], following) for run, draws, following in runs])


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("env_id", BUSY)
def test_the_vector_env_follows_single_envs(env_id, mode):
    keywords = BUSY[env_id] | {"max_episode_steps": 8}  # So episodes end in mid-frame, each at its own time.
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, **keywords)
    sync = gym.make_vec(env_id, 3, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords)
    assert_same(play(native, 24, {1: 0, 5: 2}), play(sync, 24, {1: 0, 5: 2}))


@pytest.mark.parametrize(
    ("env_id", "keywords"), [*BUSY.items(), ("BeamSched-Small-v0", {"los": "steady", "csi_delay": 1})]
)
def test_threads_change_nothing(env_id, keywords, monkeypatch):
    for module in (doppler, fading, nr, paths, precoding, sounding):
        for name in vars(module):
            if name.endswith("_PER_THREAD"):
                monkeypatch.setattr(module, name, 1)
    runs = []
    for threads in ("1", "2", "5"):
        monkeypatch.setenv("BEAMGYM_THREADS", threads)
        runs.append(play(gym.make_vec(env_id, 5, max_episode_steps=9, **keywords), 12, {2: 1}))
    assert_same(runs[1:], [runs[0]] * 2)


def held_out(simulator):
    """For each downlink, the share of its users that are among the table's last 400."""
    return [np.mean(simulator.drops[env].users >= 1600) for env in range(simulator.batch)]


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_last_400_users_appear_under_test_seeds_alone_across_autoresets(mode):
    envs = gym.make_vec("BeamSched-NR-v0", 5, max_episode_steps=1, autoreset_mode=mode, **SMALL)
    envs.reset(seed=[0, VALIDATION_SEED - 1, VALIDATION_SEED, TRAINING_SEED, None])
    for _ in range(5):
        assert held_out(envs.simulator) == [1, 1, 0, 0, 0]
        envs.step(envs.action_space.sample())


def test_a_single_env_keeps_the_users_of_its_last_seed():
    env = gym.make("BeamSched-NR-v0", **SMALL).unwrapped
    for seed, share in [(None, 0), (7, 1), (None, 1), (TRAINING_SEED, 0), (None, 0)]:
        env = pickle.loads(pickle.dumps(env))
        env.reset(seed=seed)
        assert held_out(env.simulator) == [share]
    with pytest.raises(InputError, match="400 users in coverage for test seeds"):
        gym.make("BeamSched-NR-v0", users=401).reset(seed=0)
