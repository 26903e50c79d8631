"""An id's presets follow the channels or give way, and a keyword that the user gave never does."""

import copy
import dataclasses
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import beamgym
from beamgym import BeamSchedEnv, Config, InputError, load_channels, path_table
from beamgym.channels.model import Drop
from beamgym.registration import ALL_IDS, ENVIRONMENTS
from tests.oracles.channel_files import gaussian

NR = "BeamSched-NR-v0"
NR_IDS = [NR, "BeamSched-NR-FTP-v0", "BeamSched-NR-XR-v0"]


def table(users=60, weak=0, delays=True, **options):
    rng = np.random.default_rng(0)
    power = -120 + rng.normal(0, 2, (users, 1)) - 5.0 * np.arange(3)
    power[:weak] -= 60
    if delays:
        options |= {"delay_s": rng.uniform(1e-7, 8e-7, power.shape), "los": power == power[:, :1]}
    return path_table(power, rng.uniform(-60, 60, power.shape), **options)


class Flat:
    rank, reference_gain = 1, 1.0

    def draw(self, rng):
        return Drop(np.ones((6, 8, 1), complex))


def steady(rng, step, shape):
    return np.ones(shape, complex)


def made(*arguments, make=gym.make, **keywords):
    """The unwrapped env, and its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.filterwarnings("ignore", ".*is out of date")  # Gymnasium's, which beamgym hides on import
        env = make(*arguments, **keywords).unwrapped
    return env, [str(each.message) for each in caught]


@pytest.mark.parametrize("env_id", ENVIRONMENTS)
def test_an_unchanged_id_assumes_nothing_and_its_kwargs_are_plain_keywords(env_id):
    env, said = made(env_id)
    kwargs = gym.spec(env_id).kwargs
    assert kwargs == ALL_IDS[env_id] and not said and env.assumptions == ()
    assert env.config == BeamSchedEnv(**kwargs).config == BeamSchedEnv(**env.spec.kwargs).config
    assert Config(**env.spec.kwargs).users == env.config.users


@pytest.mark.parametrize("env_id", NR_IDS)
@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"fading": "block"}, {"speed_mps": 0, "los": "steady"}),
        ({"fading": steady}, {"speed_mps": 0, "los": "rayleigh"}),
        ({"link": "shannon"}, {"slot_ms": 0.5}),
        ({"link": "shannon", "fading": "block", "traffic": "full"}, {"slot_ms": 1, "weighting": "pf"}),
        ({"traffic": "bernoulli"}, {}),
        ({"weighting": "queues", "reward": "sum_rate", "precoder": "mrt", "action": "powers"}, {}),
        ({"snr_db": 10}, {"tx_power_dbm": None, "noise_dbm": None}),
        ({"tx_power_dbm": None}, {"snr_db": 30}),
        ({"users": 3}, {"streams": 3, "beams": 16}),
        ({"beams": 2}, {"streams": 2}),
        ({"antennas": 3}, {"streams": 3, "beams": 3}),
        ({"users": 30, "streams": 20}, {"beams": 20}),
        ({"channels": "umi"}, {"coverage_db": None, "carrier_ghz": 3.5}),
    ],
)
def test_a_preset_gives_way_in_silence_to_what_the_user_asked_for(env_id, keywords, expected):
    env, said = made(env_id, **keywords)
    assert not said
    assert {name: getattr(env.config, name) for name in keywords | expected} == keywords | expected
    again, said = made(env_id, **vars(env.config))
    assert again.config == env.config and not said


@pytest.mark.parametrize("env_id", NR_IDS)
@pytest.mark.parametrize(
    ("channels", "expected", "words"),
    [
        ("munich", {"carrier_ghz": 28, "coverage_db": 20}, "made for 28 GHz"),
        (None, {"carrier_ghz": 3.5, "subbands": 7, "tx_power_dbm": 47}, "an SNR of 71 dB"),
        (table(3), {"users": 3, "streams": 3}, "taken at 3.5 GHz"),
        (table(carrier_ghz=60), {"carrier_ghz": 60}, "carrier_ghz=60 in place of 3.5"),
        (table(weak=6), {"coverage_db": 20}, "6 users of the paths are left out"),
        (table(delays=False), {"subbands": 1, "los": "rayleigh"}, "has no delays"),
        (table(file_power_dbm=None), {"snr_db": 30}, "file_power_dbm"),
        (
            load_channels(gaussian(0, 8, 3, 8), "time,user,antenna"),
            {"antennas": 8, "users": 3, "beams": 8, "subbands": 1, "snr_db": 30},
            "antennas=8 in place of (4, 16)",
        ),
        (Flat(), {"antennas": 8, "users": 6, "subbands": 1, "snr_db": 30}, "gives no delays"),
    ],
)
def test_presets_follow_other_channels_and_one_message_says_how(env_id, channels, expected, words):
    env, said = made(env_id, channels=channels)
    env.reset(seed=0)
    assert {name: getattr(env.config, name) for name in expected} == expected
    assert len(said) == 1 and words in said[0] and words in " ".join(env.assumptions)


def test_a_replay_takes_the_place_of_the_presets_fading():
    env, _ = made(NR, channels=load_channels(gaussian(0, 8, 3, 8), "time,user,antenna"), replay=True)
    assert (env.config.fading, env.config.subbands, env.config.speed_mps) == ("block", 1, 0)


def test_the_noise_follows_the_band_unless_it_is_given():
    power = gym.make(NR).unwrapped.total_power
    wide, said = made(NR, bandwidth_mhz=100)
    assert wide.total_power / power == pytest.approx(38.16 / 100) and "noise_dbm=-85 " in said[0]
    assert made(NR, bandwidth_mhz=100, noise_dbm=-89.18)[0].total_power == power


def test_a_keyword_that_repeats_a_preset_is_the_users_own():
    env, said = made(NR, channels="munich", carrier_ghz=3.5, coverage_db=None)
    assert (env.config.carrier_ghz, env.config.coverage_db) == (3.5, None)
    assert "munich was made for 28 GHz, but" in env.assumptions[0] and "carrier" not in said[0]
    with pytest.raises(InputError, match="streams=12 is more than users=4"):
        gym.make(NR, users=4, streams=12)
    with pytest.raises(InputError, match="subbands=7 needs the paths' delays"):
        gym.make(NR, channels=table(delays=False), subbands=7)
    with pytest.warns(UserWarning, match="coherence_steps=1 has no effect"):
        gym.make("BeamSched-Small-v0", fading="doppler", speed_mps=1, coherence_steps=1)
    assert not made("BeamSched-Small-v0", fading="doppler", speed_mps=1)[1]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("given", "carrier"), [({}, 28), ({"carrier_ghz": 3.5}, 3.5)])
def test_every_way_to_make_an_env_tells_presets_from_keywords(given, carrier):
    keywords = {"channels": "munich", "users": 3, **given}
    env, plain = gym.make(NR, **keywords), gym.make(NR, users=3)
    vector = gym.make_vec(NR, 2, **keywords)
    others = [
        vector,
        gym.make_vec(vector.spec),
        gym.make_vec(NR, 1, "sync", **keywords).envs[0],
        env.spec.make(),
        plain.spec.make(**keywords),
        pickle.loads(pickle.dumps(plain.spec)).make(**keywords),
        gym.make(EnvSpec.from_json(env.spec.to_json())),
        gym.make(NR, **env.spec.kwargs),
        gym.make(NR, **vars(env.unwrapped.config)),
        BeamSchedEnv(**dataclasses.asdict(env.unwrapped.config)),
        beamgym.evaluation.Scenario(NR, keywords).make_env(),
    ]
    assert env.unwrapped.config.carrier_ghz == carrier
    assert all(each.unwrapped.config == env.unwrapped.config for each in others)
    assert copy.deepcopy(env).unwrapped.assumptions == vector.assumptions == env.unwrapped.assumptions != ()
    assert gym.spec(NR).kwargs == ALL_IDS[NR]


def test_a_stored_spec_takes_new_keywords_and_one_without_the_note_is_taken_as_given():
    stored = EnvSpec.from_json(gym.make(NR).spec.to_json())
    assert made(stored, channels="munich")[0].config.carrier_ghz == 28
    assert made(stored, channels="munich", carrier_ghz=2)[0].config.carrier_ghz == 2
    del stored.kwargs["preset"]
    assert made(stored, channels="munich")[0].config.carrier_ghz == 3.5
    with pytest.raises(InputError, match="sets this keyword itself"):
        gym.make(NR, preset="umi")


def test_presets_give_way_between_episodes_too():
    env = gym.make(NR, users=3).unwrapped
    env.reset(seed=0, options={"snr_db": 10})
    assert (env.config.snr_db, env.config.noise_dbm) == (10, None)
    with pytest.warns(UserWarning, match="made for 28 GHz"):
        env.reset(options={"channels": "munich"})
    assert env.config.carrier_ghz == 28 and "28 GHz" in " ".join(env.assumptions)
