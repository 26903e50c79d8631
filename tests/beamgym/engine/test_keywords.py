"""Keywords that have no effect, that change between episodes, or that other libraries offer."""

import dataclasses
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from beamgym import BeamSchedEnv, Config, InputError
from beamgym.engine.config import KEYWORDS
from beamgym.registration import ENVIRONMENTS, make_env, register_environments
from tests.oracles.fixed_channels import FixedChannels

SMALL = "BeamSched-Small-v0"
TINY = {"antennas": 8, "users": 6, "streams": 3}
pytestmark = pytest.mark.filterwarnings("error")


def episode(**keywords):
    env = BeamSchedEnv(**{**TINY, **keywords})
    env.reset(seed=0)
    return [
        env.step(action) for action in np.random.default_rng(0).normal(size=(24, *env.action_space.shape))
    ]


# A keyword and a value for it, the keywords under which it is idle, and those under which it acts.
CASES = [
    ("intensity", 0.9, {}, {"traffic": "bernoulli"}),
    ("clusters", 2, {}, {"scenario": "clustered"}),
    ("cluster_radius_m", 50, {}, {"scenario": "clustered"}),
    ("angular_spread_deg", 20, {}, {"scenario": "clustered"}),
    ("lyapunov_v", 3, {"traffic": "bernoulli"}, {}),
    ("max_admission", 1, {"traffic": "bernoulli"}, {}),
    ("queue_units", "paper", {"traffic": "bernoulli"}, {}),
    ("pf_offset", 1, {"utility": "sum"}, {}),
    ("pf_beta", 0.5, {}, {"weighting": "pf"}),
    ("power", "per_user", {"action": "powers"}, {}),
    ("carrier_ghz", 3.5, {}, {"tx_power_dbm": 30, "noise_dbm": -90}),
    ("carrier_ghz", 3.5, {}, {"fading": "doppler", "speed_mps": 1}),
    ("slot_ms", 9, {}, {"speed_mps": 10}),
    ("coherence_steps", 2, {"fading": "doppler", "speed_mps": 1}, {}),
    ("pathloss", False, {"channels": FixedChannels(np.ones((6, 8, 1), complex))}, {}),
    ("bandwidth_mhz", 5, {}, {"subbands": 2}),
    ("delay_spread_ns", 5, {}, {"subbands": 2}),
    ("ack_delay", 1, {}, {"link": "nr"}),
    ("user_layers", 2, {"user_antennas": 2}, {"user_antennas": 2, "receiver": "irc"}),
    ("files_per_s", 200, {"traffic": "xr"}, {"traffic": "ftp3"}),
    ("video_mbps", 5, {}, {"traffic": "xr"}),
    ("delay_budget_ms", 2, {"traffic": "bernoulli"}, {"traffic": "xr"}),
    ("queue_limit", 1, {"traffic": "bernoulli"}, {"traffic": "bernoulli", "weighting": "m-lwdf"}),
]


@pytest.mark.parametrize(("name", "value", "idle", "acting"), CASES)
def test_a_keyword_gets_a_warning_exactly_where_it_changes_nothing(name, value, idle, acting):
    with pytest.warns(UserWarning, match=f"{name}=.* has no effect here: it is for .+"):
        ignored = episode(**idle, **{name: value})
    np.testing.assert_equal(ignored, episode(**idle))
    with pytest.raises(AssertionError):
        np.testing.assert_equal(episode(**acting, **{name: value}), episode(**acting))


@pytest.mark.parametrize("env_id", ENVIRONMENTS)
def test_no_id_sets_an_idle_keyword_and_its_config_makes_it_again(env_id):
    config = make_env(env_id).unwrapped.config
    assert BeamSchedEnv(**dataclasses.asdict(config)).config == config == pickle.loads(pickle.dumps(config))


def test_the_first_nr_cell_is_not_called_out_of_date():
    with pytest.warns(
        DeprecationWarning, match="out of date"
    ):  # This file's filter has hidden the package's.
        gym.make("BeamSched-NR-v0")
    register_environments()
    assert gym.make("BeamSched-NR-v0").spec.version == gym.make_vec("BeamSched-NR-XR-v0", 1).spec.version == 0


def test_the_config_has_a_field_for_each_stages_keyword():
    assert [field.name for field in dataclasses.fields(Config)] == list(KEYWORDS)
    config = dataclasses.replace(Config(8, 6, 3), traffic="bernoulli", intensity=0.25)
    assert (config.beams, config.intensity, Config.intensity) == (3, 0.25, 0.5)
    assert config.stages.traffic.real and not Config().stages.traffic.real


def test_the_env_for_own_channels_needs_them_and_has_fair_weights():
    with pytest.raises(InputError, match="needs channels="):
        gym.make("BeamSched-Channels-v0")
    assert gym.make("BeamSched-Channels-v0", channels="munich").unwrapped.config.weighting == "pf"


def test_a_bundled_table_knows_its_carrier():
    keywords = {"channels": "umi", "fading": "doppler", "speed_mps": 1}
    assert BeamSchedEnv(**keywords).config.carrier_ghz == 3.5
    assert BeamSchedEnv(**keywords, carrier_ghz=2).config.carrier_ghz == 2


def test_an_unknown_keyword_is_also_pythons_usual_error():
    for make in (gym.make, gym.make_vec):
        with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
            make(SMALL, frameskip=1)
        assert isinstance(caught.value, InputError)


def test_the_vector_env_takes_what_the_single_one_does():
    def first(seed):
        env = gym.make_vec(SMALL, 2, disable_env_checker=True)
        env.np_random = np.random.default_rng(seed)
        return env.reset()[0]["beam_power"]

    np.testing.assert_array_equal(first(0), first(0))
    assert (first(0) != first(1)).any() and (first(0)[0] != first(0)[1]).any()


def test_modules_of_the_interface_need_no_import_of_their_own():
    assert beamgym.wrappers.UsersOnly and beamgym.seeds.TRAINING_SEED


@pytest.mark.parametrize("way", ["options", "reconfigure", "set_wrapper_attr"])
def test_new_keywords_start_at_the_next_reset_and_stay(way):
    env, old, new = gym.make(SMALL), gym.make(SMALL), gym.make(SMALL, snr_db=0, precoder="mrt")
    policy, reference = beamgym.make_policy("igs", env), beamgym.make_policy("igs", new)
    changes = {"snr_db": 0, "precoder": "mrt"}
    for each in (env, old):
        each.reset(seed=0)
    if way == "reconfigure":
        env.unwrapped.reconfigure(**changes)
    for name in changes if way == "set_wrapper_attr" else ():
        env.set_wrapper_attr(name, changes[name])
    np.testing.assert_equal(env.step(np.arange(16)), old.step(np.arange(16)))
    env.reset(options=changes if way == "options" else None)
    runs = [
        each.step(player.predict(each.reset(seed=1)[0])[0])
        for each, player in ((env, policy), (new, reference))
    ]
    np.testing.assert_equal(*runs)
    assert env.unwrapped.config == new.unwrapped.config


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"users": 9}, "fixed for the life of an env"),
        ({"csi": "covariance"}, "change the observation space"),
        ({"snr": 3}, "Did you mean 'snr_db'"),
        ({"paths": "many"}, "paths='many' is not valid"),
    ],
)
def test_other_options_get_a_warning_and_leave_the_rest_to_apply(options, message):
    env = gym.make(SMALL)
    with pytest.warns(UserWarning, match=f"is ignored.*{message}"):
        found = env.reset(seed=0, options={**options, "snr_db": 5, "streams": 4})
    np.testing.assert_equal(found, gym.make(SMALL, snr_db=5).reset(seed=0))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_vector_env_changes_when_all_its_episodes_end(mode):
    env, action = gym.make_vec(SMALL, 2, max_episode_steps=2, autoreset_mode=mode), np.zeros((2, 16))
    env.reset(seed=0)
    env.set_attr("snr_db", 0)
    env.step(action)
    assert env.config.snr_db == 30
    env.step(action)
    env.step(action)
    assert env.config.snr_db == 0 and env.simulator.power == 1 / 8
    with pytest.warns(UserWarning, match="wait until all are reset together"):
        env.reset(options={"snr_db": 10, "reset_mask": np.array([True, False])})
    assert env.config.snr_db == 0
    with warnings.catch_warnings(action="error"):
        np.testing.assert_equal(env.reset(seed=3), gym.make_vec(SMALL, 2, snr_db=10).reset(seed=3))
