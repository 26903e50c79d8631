"""One sector of TR 38.901 as the channels of an env."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

from beamgym import BeamSchedEnv, InputError
from beamgym.channels.tr38901 import cell
from beamgym.engine.config import configure
from beamgym.registration import ALL_IDS
from tests.beamgym.test_vector import assert_same, play

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
SMALL = {
    "channels": "38901-umi",
    "antennas": (2, 2),
    "polarisations": 2,
    "users": 5,
    "user_antennas": 2,
    "streams": 2,
}
NR = "BeamSched-NR-v0"


def drawn(seed=0, **keywords):
    config, model = configure(**SMALL | {"fading": "doppler"} | keywords)
    return model.draw(np.random.default_rng(seed)), config, model


def powers(drop):
    return (np.abs(drop.factors) ** 2).sum(axis=(1, 2)).reshape(len(drop.indoor), -1).mean(axis=1)


def test_what_is_not_given_is_as_the_standard_has_it():
    _, config, model = drawn(channels="38901-uma", bandwidth_mhz=20)
    assert (config.tx_power_dbm, config.noise_dbm) == pytest.approx((49, -91.99), abs=0.01)
    assert (config.carrier_ghz, config.los, config.speed_mps) == (3.5, "steady", "place")
    assert (model.layout.site_distance_m, model.layout.site_height_m, model.user.polarisations) == (
        500,
        25,
        2,
    )
    assert configure(**vars(config))[0] == config


def test_a_seed_gives_the_same_drop_on_every_run_and_each_reset_a_new_one():
    env = BeamSchedEnv(**SMALL)
    first, second = env.reset(seed=0)[0]["beam_power"], env.reset()[0]["beam_power"]
    assert not np.isin(first, second).any()
    np.testing.assert_allclose(
        first.sum(axis=1)[::2], [5.7211, 0.503877, 3.32332, 4.07391, 0.957503], rtol=1e-4
    )


def test_the_users_stay_when_the_arrays_the_load_or_the_speed_change():
    drop = drawn()[0]
    for keywords in (
        {"load": 0.3},
        {"antennas": 8, "polarisations": 1},
        {"user_antennas": 4},
        {"speed_mps": (1, 2)},
    ):
        other = drawn(**keywords)[0]
        np.testing.assert_array_equal(other.positions, drop.positions)
        np.testing.assert_array_equal(other.delays, drop.delays)


def test_speed_follows_place_unless_it_is_given():
    env = gym.make(NR, **SMALL | {"users": 30}).unwrapped
    env.reset(seed=0)
    indoor = env.simulator.drops[0].indoor
    assert 0 < indoor.sum() < 30
    np.testing.assert_allclose(3.6 * env.simulator.pipeline.fading.speeds[0], np.where(indoor, 3, 30))
    assert set(drawn(speed_mps=2)[0].motion.speeds) == {2}
    speeds = configure(users=4000, fading="doppler", speed_mps="place")[0].draw_speeds(
        np.random.default_rng(0)
    )
    assert (speeds < 1).mean() == pytest.approx(0.8, abs=0.02)


def test_the_other_cells_are_noise_in_proportion_to_their_load_and_power():
    quiet, half, full = (drawn(load=load)[0] for load in (0, 0.5, 1))
    np.testing.assert_array_equal(quiet.noise_covariance, [np.eye(2)] * 5)
    np.testing.assert_allclose(full.noise_rise - 1, 2 * (half.noise_rise - 1))
    np.testing.assert_allclose(drawn(tx_power_dbm=54)[0].noise_rise - 1, 10 * (full.noise_rise - 1))
    np.testing.assert_allclose(powers(full) * full.noise_rise, powers(quiet))
    np.testing.assert_allclose(np.einsum("uaa->u", full.noise_covariance), 2)


def test_the_calibrations_port_gives_its_coupling_gain_and_sinr():
    """The rays see a little less of the port's narrow beam than the direct path, by which the calibration goes."""
    port = {"antennas": 1, "polarisations": 1, "user_antennas": 1, "streams": 1, "elements_per_port": 10}
    drop, config, model = drawn(**port, channels="38901-uma", users=600, carrier_ghz=6, bandwidth_mhz=20)
    snr_db = config.snr_db_at(model.reference_gain)
    assert -123 < np.median(10 * np.log10(powers(drop) * drop.noise_rise * model.reference_gain)) < -119
    assert 1 < snr_db + np.median(10 * np.log10(powers(drop))) < 6


def test_snr_db_is_that_of_the_median_user_and_pathloss_can_be_left_out():
    assert np.median(powers(drawn(users=500, load=0, snr_db=10)[0])) == pytest.approx(8, rel=0.3)
    np.testing.assert_allclose(powers(drawn(pathloss=False)[0]), 8)


def test_a_large_drop_is_merged_in_parts_to_the_same_result(monkeypatch):
    whole = drawn()[0]
    monkeypatch.setattr(cell, "ENTRIES_AT_ONCE", 7000)
    np.testing.assert_allclose(drawn()[0].factors, whole.factors, atol=1e-12)


def test_the_vector_env_and_copies_follow_the_single_env():
    keywords = SMALL | {"max_episode_steps": 3, "subbands": 2}
    assert_same(
        play(gym.make_vec(NR, 2, **keywords), 5, {}), play(gym.make_vec(NR, 2, "sync", **keywords), 5, {})
    )
    env = BeamSchedEnv(**SMALL, render_mode="rgb_array", elements_per_port=2)
    env.reset(seed=0)
    runs = [
        [each.step(np.arange(18)), each.reset()]
        for each in (pickle.loads(pickle.dumps(env)), copy.deepcopy(env), env)
    ]
    assert_same(runs[:2], [runs[2]] * 2)
    env.step(np.arange(18))
    assert env.render().std() > 0


@pytest.mark.parametrize("fading", ["block", lambda rng, step, shape: np.ones(shape)])
def test_other_fading_needs_no_further_keyword(fading):
    env = gym.make(NR, **SMALL, fading=fading)
    env.reset(seed=0)
    assert env.unwrapped.config.speed_mps == 0 and np.isfinite(env.step(env.action_space.sample())[1])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"carrier_ghz": 140}, "outside the range of TR 38.901. Use 0.5 to 100"),
        ({"carrier_ghz": 0.4}, "Use 0.5 to 100"),
        ({"site_height_m": 3}, "site_height_m=3 is outside.*Use 10 to 150"),
        ({"site_distance_m": 50}, "Use 70 to 1986"),
        ({"tilt_deg": 12}, "90 plus the downtilt"),
        ({"load": 1.5}, "at most 1"),
        ({"user_antennas": 3, "user_polarisations": 2}, "Use an even number"),
        ({"speed_mps": 3}, "use fading='doppler'"),
        ({"coverage_db": 5}, "does not apply to 38901-umi"),
        ({"noise_dbm": -90, "noise_figure_db": 7}, "Leave one of them out"),
    ],
)
def test_bad_input_is_refused_with_the_fix(keywords, message):
    with pytest.raises(InputError, match=message):
        configure(**SMALL | keywords)


def test_a_preset_of_one_scenario_gives_way_to_other_channels(monkeypatch):
    presets = SMALL | {"channels": "38901-uma", "site_height_m": 25.0, "load": 0.5, "noise_figure_db": 7.0}
    monkeypatch.setitem(ALL_IDS, "Dense", presets := presets | {"tx_power_dbm": 47.0})

    def changed(**given):
        return configure(**presets | given, preset={"id": "Dense", "given": list(given)})

    with pytest.warns(UserWarning, match="38901-umi has its own sites"):
        assert changed(channels="38901-umi")[1].layout.site_height_m == 10
    with pytest.warns(UserWarning, match="polarisations=1 in place of 2"):
        assert changed(channels="munich")[0].load == 1
    assert changed(bandwidth_mhz=100)[0].noise_dbm == pytest.approx(-87)
    assert changed(noise_dbm=-80)[0].noise_figure_db is changed(snr_db=5)[0].noise_dbm is None


def test_a_height_that_the_standard_does_not_have_and_an_idle_keyword_get_a_warning():
    with pytest.warns(UserWarning, match="UMi for sites 10 m high"):
        assert np.isfinite(drawn(site_height_m=20)[0].factors).all()
    with pytest.warns(UserWarning, match="load=0.5 has no effect here"):
        gym.make(NR, load=0.5)
