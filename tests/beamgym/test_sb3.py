"""The Stable-Baselines3 adapter, against SB3's own DummyVecEnv, and stock agents on the envs."""

import csv
import warnings
from functools import partial, reduce

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import FlattenObservation, TransformReward, vector
from stable_baselines3 import A2C, PPO, SAC
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

import beamgym
from beamgym.errors import InputError
from beamgym.registration import ENVIRONMENTS
from beamgym.sb3 import SB3VecEnv, make_sb3_env
from beamgym.wrappers import OnePickPerStep, PerUser, UsersOnly

SMALL = "BeamSched-Small-v0"
SHORT = {"max_episode_steps": 4, "coherence_steps": 3}
make_single = partial(gym.make, f"beamgym:{SMALL}", **SHORT)


def assert_same_run(ours, theirs, steps=10):
    assert ours.seed(5) == theirs.seed(5)
    np.testing.assert_equal(ours.reset(), dict_or_array(theirs.reset()))
    ours.action_space.seed(0)
    for _ in range(steps):
        actions = np.array([ours.action_space.sample() for _ in range(ours.num_envs)])
        observation, *rest = theirs.step(actions)
        outcome = ours.step(actions)
        for info in outcome[3]:  # DummyVecEnv has no Monitor of its own.
            info.pop("episode", None)
        np.testing.assert_equal(outcome, (dict_or_array(observation), *rest))


def dict_or_array(observation):
    return observation if isinstance(observation, np.ndarray) else dict(observation)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_every_autoreset_mode_equals_dummy_vec_env(mode):
    assert_same_run(make_sb3_env(SMALL, 3, autoreset_mode=mode, **SHORT), DummyVecEnv([make_single] * 3))


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.DISABLED])
def test_terminal_observation_passes_through_vector_wrappers(mode):
    ours = SB3VecEnv(vector.FlattenObservation(gym.make_vec(SMALL, 2, autoreset_mode=mode, **SHORT)))
    assert_same_run(ours, DummyVecEnv([lambda: FlattenObservation(make_single())] * 2))
    assert ours.env_is_wrapped(vector.FlattenObservation) == [True, True]
    assert ours.env_is_wrapped(vector.ClipAction, 0) == [False]


@pytest.mark.parametrize("mode", AutoresetMode)
def test_infos_that_are_already_a_list(mode):
    listed = vector.DictInfoToList(gym.make_vec(SMALL, 2, autoreset_mode=mode, **SHORT))
    assert_same_run(SB3VecEnv(listed), DummyVecEnv([make_single] * 2))


class Halved(UsersOnly):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward / 2, *rest


@pytest.mark.parametrize(
    ("wrappers", "native"),
    [([PerUser, FlattenObservation], True), ([Halved, FlattenObservation], False), ([OnePickPerStep], False)],
)
@pytest.mark.filterwarnings("ignore:OnePickPerStep got")
def test_wrappers_act_as_on_single_envs(wrappers, native):
    ours = make_sb3_env(SMALL, 2, wrappers=wrappers, **SHORT)
    theirs = DummyVecEnv([lambda: reduce(lambda env, wrapper: wrapper(env), wrappers, make_single())] * 2)
    assert isinstance(ours.env.unwrapped, gym.vector.SyncVectorEnv) != native
    assert_same_run(ours, theirs, steps=18)
    assert (
        ours.has_attr("action_masks")
        == ours.env_is_wrapped(OnePickPerStep)[0]
        == (OnePickPerStep in wrappers)
    )
    if OnePickPerStep in wrappers:
        np.testing.assert_equal(ours.env_method("action_masks"), theirs.env_method("action_masks"))


def test_wrappers_that_cannot_apply_are_refused():
    for wrappers, message in ((PerUser, "list of classes"), ([vector.ClipAction, Halved], "wrappers last")):
        with pytest.raises(InputError, match=message):
            make_sb3_env(SMALL, 2, wrappers=wrappers)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_episodes_that_end_at_different_times(mode):
    makers = [partial(make_single, max_episode_steps=steps) for steps in (2, 3)]
    assert_same_run(SB3VecEnv(gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)), DummyVecEnv(makers))


@pytest.mark.filterwarnings("ignore:.*already wrapped")
def test_monitor_and_normalise_see_what_they_see_on_dummy_vec_env():
    envs = [make_sb3_env(SMALL, 2, **SHORT), DummyVecEnv([make_single] * 2)]
    assert_same_run(*map(VecNormalize, envs))
    scores = []
    for env in envs:
        env.seed(3)
        monitored = VecMonitor(env)
        policy = beamgym.make_policy("greedy-pair", monitored)
        scores.append(evaluate_policy(policy, monitored, n_eval_episodes=4, return_episode_rewards=True))
    assert scores[0] == scores[1]
    assert scores[0][1] == [4] * 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", AutoresetMode)
def test_evaluate_policy_gets_the_raw_returns_that_monitor_would_give(mode):
    scores = []
    for env in (
        make_sb3_env(SMALL, 2, autoreset_mode=mode, **SHORT),
        DummyVecEnv([lambda: Monitor(make_single())] * 2),
    ):
        env.reset()
        env.step(np.zeros((2, 16)))  # A reset forgets this unfinished episode.
        env.seed(3)
        policy, scaled = beamgym.make_policy("greedy-pair", env), VecNormalize(env, norm_obs=False)
        scores.append(evaluate_policy(policy, scaled, n_eval_episodes=4, return_episode_rewards=True))
    np.testing.assert_allclose(*scores, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*already wrapped")
def test_training_logs_each_episode_once(tmp_path):
    logged = []
    for env in (
        make_sb3_env(SMALL, 2, **SHORT),
        VecMonitor(make_sb3_env(SMALL, 2, **SHORT)),
        make_sb3_env(SMALL, 2, wrappers=[Monitor, partial(TransformReward, func=np.sign)], **SHORT),
    ):
        model = PPO("MultiInputPolicy", env, n_steps=8, batch_size=16, n_epochs=1, seed=0)
        model.set_logger(configure(str(tmp_path), ["csv"]))
        assert len(model.learn(16).ep_info_buffer) == 4
        logged.append(next(csv.DictReader((tmp_path / "progress.csv").read_text().splitlines())))
    assert {row["rollout/ep_len_mean"] for row in logged} == {"4.0"}
    returns = [float(row["rollout/ep_rew_mean"]) for row in logged]
    np.testing.assert_allclose(returns, returns[0], rtol=1e-5)


def test_a_seed_is_used_once():
    env = make_sb3_env(SMALL, 2, seed=7)
    first = env.reset()["beam_power"]
    np.testing.assert_array_equal(first[1], gym.make(SMALL).reset(seed=8)[0]["beam_power"])
    assert not np.array_equal(env.reset()["beam_power"], first)


def test_attributes_and_methods_match_dummy_vec_env():
    ours, theirs = make_sb3_env(SMALL, 3, **SHORT), DummyVecEnv([make_single] * 3)
    assert_same_run(ours, theirs, steps=2)
    for name in ("queues", "weights", "channel", "factors", "total_power", "config", "action_space"):
        assert ours.has_attr(name)
        np.testing.assert_equal(ours.get_attr(name, [2, 0]), theirs.get_attr(name, [2, 0]))
    np.testing.assert_equal(
        ours.env_method("covariance", indices=1), theirs.env_method("covariance", indices=1)
    )
    assert not ours.has_attr("action_masks")
    with pytest.raises(AttributeError):
        ours.get_attr("nothing")


def test_setting_and_calling_reach_the_layer_that_owns_the_name():
    inner = gym.make_vec(SMALL, 2)
    inner.labels = lambda prefix: [f"{prefix}0", f"{prefix}1"]
    env = SB3VecEnv(vector.ClipAction(inner))
    env.set_attr("max_episode_steps", 1)
    env.reset()
    assert env.step(np.zeros((2, 16)))[2].all()
    assert env.env_method("labels", "cell") == ["cell0", "cell1"]
    for misuse, message in (
        (partial(env.set_attr, "max_episode_steps", 2, indices=0), "some sub-envs only"),
        (partial(env.env_method, "labels", "cell", indices=[1]), "some sub-envs only"),
        (partial(env.set_attr, "queues", 0), "read-only"),
        (partial(env.env_method, "reset"), "on the VecEnv itself"),
        (partial(SB3VecEnv, make_single()), "gym.make_vec"),
    ):
        with pytest.raises(InputError, match=message):
            misuse()


@pytest.mark.parametrize("env_id", ENVIRONMENTS)
def test_sb3_checker(env_id):
    env = gym.make(env_id)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(FlattenObservation(env))
    check_env(gym.make(env_id), warn=False)


@pytest.fixture(scope="module")
def subprocess_env():
    # A fork after one step spares each worker the import of torch and the compilation of the kernels.
    warm = make_single()
    warm.reset()
    warm.step(np.zeros(16))
    env = SubprocVecEnv([make_single] * 2, start_method="fork")
    yield env
    env.close()


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", ["single", "native", "subprocess"])
@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        (PPO, {"n_steps": 8, "batch_size": 8, "n_epochs": 1}),
        (A2C, {}),
        (SAC, {"learning_starts": 10, "batch_size": 4, "buffer_size": 50}),
    ],
)
def test_stock_agents_learn(algorithm, settings, kind, subprocess_env):
    env = {"single": make_single(), "native": make_sb3_env(SMALL, 2, **SHORT), "subprocess": subprocess_env}[
        kind
    ]
    model = algorithm("MultiInputPolicy", env, policy_kwargs={"net_arch": [8]}, seed=0, **settings)
    before = model.policy.parameters_to_vector()
    after = model.learn(16).policy.parameters_to_vector()
    assert np.isfinite(after).all()
    assert not np.array_equal(before, after)


@pytest.mark.parametrize("wrappers", [[], [Halved]])
@pytest.mark.parametrize("by_options", [False, True])
@pytest.mark.filterwarnings("ignore:.*already wrapped")
def test_a_keyword_changes_at_the_next_automatic_reset(wrappers, by_options):
    env = VecMonitor(make_sb3_env(SMALL, 2, 0, wrappers, **SHORT))
    quiet = make_sb3_env(SMALL, 2, 0, wrappers, snr_db=0, **SHORT)
    first, actions = env.reset()["beam_power"], np.zeros((2, *env.action_space.shape))
    quiet.reset()
    env.set_options({"snr_db": 0}) if by_options else env.set_attr("snr_db", 0)
    for _ in range(3):
        np.testing.assert_array_equal(env.step(actions)[0]["beam_power"], first)
    assert env.get_attr("snr_db") == [30, 30]
    np.testing.assert_equal(env.step(actions)[0], quiet.reset())
    assert env.get_attr("snr_db") == [0, 0]


def test_a_change_that_cannot_apply_gets_a_warning():
    env = make_sb3_env(SMALL, 2)
    for change, message in (
        (partial(env.set_attr, "users", 9), "users is ignored"),
        (partial(env.set_attr, "snr", 0), "Did you mean 'snr_db'"),
        (partial(env.set_options, [{"snr_db": 0}, {"snr_db": 5}]), "first one's options"),
    ):
        with pytest.warns(UserWarning, match=message):
            change()
