"""A slot's overview: its arrays against the View, its greedy schedules, the tuned priorities, and bad input."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from baselines.standard import RobustGreedy
from beamgym import InputError, PartialSchedule
from beamgym.partial import Overview

pytestmark = pytest.mark.slow

CELL = {"antennas": 12, "users": 6, "streams": 4, "beams": 5, "subbands": 3, "action": "flexible"}
CELL |= {"link": "nr", "weighting": "pf", "csi": "reported", "full_observation": True}
CELL |= {"fading": "doppler", "speed_mps": 0.3, "csi_period": 3, "csi_error_db": -12.0}
PHONES = {"user_antennas": 3, "user_layers": 2, "receiver": "irc"}


def make(slots=9, **keywords):
    envs = gym.make_vec("BeamSched-v0", 2, **{**CELL, **keywords})
    observations, schedule = envs.reset(seed=0)[0], PartialSchedule(envs)
    for _ in range(slots):
        observations = envs.step(schedule.overview(observations).greedy().action)[0]
    return envs, observations, schedule


def feature(overview, name):
    return overview.rows[..., Overview.ROW_FEATURES.index(name)]


@pytest.mark.parametrize("keywords", [{}, PHONES, {"action": "powers"}, {"action": "scores"}])
def test_the_sinrs_are_those_that_link_adaptation_predicts_for_the_action(keywords):
    envs, observations, schedule = make(**keywords)
    greedy, view = schedule.overview(observations).greedy(), beamgym.View(envs.simulator, 1, "reported")
    (correlation, power), beams = view.estimate_error, np.sort(greedy.beams[1])
    np.testing.assert_array_equal(np.flatnonzero(greedy.action[1, -12:]), beams)
    for band, picked in enumerate(greedy.action[1, :-12].reshape(3, -1) > 0):
        matrix, errors = view.estimate[band][picked][:, beams].conj(), power[picked][:, beams]
        powers = [np.ones(picked.sum())] * (keywords.get("action") == "powers")
        expected = view.scorer.predicted_sinrs(matrix, (correlation[picked], errors), *powers)
        np.testing.assert_allclose(greedy.sinrs[1, band, picked], expected, rtol=1e-4)
        assert picked.any() and not greedy.sinrs[1, band, ~picked].any()


@pytest.mark.parametrize(
    "keywords",
    [{}, {**PHONES, "precoder": "robust-rzf"}, {"user_antennas": 2, "action": "powers", "precoder": "wmmse"}],
)
def test_the_true_sinrs_give_the_rates_that_the_env_then_serves(keywords):
    envs, observations, schedule = make(link="shannon", **keywords)
    overview, truth = schedule.overview(observations), schedule.true_slot(observations)
    greedy = overview.greedy(beams=[[9, 0, 4, 7, -1], [1, 2, 3, 5, 8]])
    served = envs.step(greedy.action)[4]["served"].reshape(2, 6, -1).sum(axis=2)
    rates = np.log2(1 + truth.sinrs(greedy)).mean(axis=1)
    np.testing.assert_allclose(rates.reshape(2, 6, -1).sum(axis=2), served, rtol=1e-3, atol=1e-6)
    assert np.count_nonzero(served) > 4
    with pytest.raises(InputError, match="not the env's present ones"):
        schedule.true_slot(observations)


def test_a_policy_must_know_the_instantaneous_channel_to_get_the_true_slot():
    envs, observations, _ = make(slots=0)
    with pytest.raises(InputError, match='knows = "instantaneous"'):
        PartialSchedule(beamgym.View(envs.simulator, 0, "reported")).true_slot(observations)


def test_its_arrays_follow_each_new_estimate_and_last_after_a_step():
    envs, observations, schedule = make(**PHONES)
    view = beamgym.View(envs.simulator, 1, "reported")
    for _ in range(7):
        overview, (correlation, power), scale = (
            schedule.overview(observations),
            view.estimate_error,
            view.power / 4,
        )
        usable = scale * correlation * 10 ** (-view.link_offset_db / 10)
        np.testing.assert_allclose(
            overview.snr[1], (abs(view.estimate) ** 2).mean(0) * usable[:, None], rtol=1e-4
        )
        np.testing.assert_allclose(overview.error[1], scale * power, rtol=1e-4)
        np.testing.assert_allclose(overview.resend_size[1], 3 * view.resend_size, rtol=1e-4)
        ratios, weighted = overview.weights[1] / view.weights, feature(overview, "weighted_rate")[1]
        assert ratios == pytest.approx(ratios[0], rel=1e-4) and weighted @ weighted == pytest.approx(
            weighted.sum()
        )
        action = overview.greedy().action
        observations = envs.step(action)[0]
        schedule.overview(observations)
        np.testing.assert_array_equal(overview.greedy().action, action)


def test_beams_weights_and_bonuses_steer_the_greedy_choice():
    _, observations, schedule = make(slots=0, **PHONES)
    overview, third = schedule.overview(observations), np.tile(np.arange(12) // 2 == 2, (2, 1))
    assert overview.greedy(beams=[[7, -1, 2, -1, -1]] * 2).action[0, -12:].nonzero()[0].tolist() == [2, 7]
    assert not overview.greedy(weights=1.0 * third).sinrs.any(axis=1)[~third].any()
    assert not overview.greedy(layer_bonus=-1e3 * third).sinrs.any(axis=1)[third].any()
    assert overview.greedy(layer_bonus=1e3 * third).sinrs[..., 4:6].all()
    once = overview.greedy(layer_bonus=-1e3 * third, user_bonus=1e4 * third)
    assert np.count_nonzero(once.sinrs[..., 4:6], axis=(1, 2)).tolist() == [1, 1]


def test_nobody_is_sent_anything_in_an_uplink_slot_or_with_empty_queues():
    for keywords in ({"frame": "DU", "slots": 1}, {"traffic": "ftp3", "slots": 0}):
        _, observations, schedule = make(**keywords)
        overview = schedule.overview(observations)
        assert not overview.greedy().action.any() and not feature(overview, "busy").any()
        assert np.isfinite(overview.rows).all()


@pytest.mark.parametrize(
    ("traffic", "keywords"), [("FTP", {"files_per_s": 20.0}), ("XR", {"video_mbps": 60.0})]
)
def test_the_tuned_priorities_rank_users_as_the_solvers_do_in_the_first_cell(traffic, keywords):
    env = gym.make(f"BeamSched-NR-{traffic}-v0", users=6, streams=4, **keywords)
    observation, schedule, errors = env.reset(seed=2)[0], PartialSchedule(env, "tuned"), []
    view = beamgym.View(env.unwrapped.simulator, 0, "reported")
    for _ in range(250):
        overview, expected = schedule.overview(observation), RobustGreedy().weights(view)
        assert ((overview.weights[0] > 0) == (expected > 0)).all()
        if np.count_nonzero(expected) > 1:
            errors.append(np.ptp(np.log(overview.weights[0, expected > 0] / expected[expected > 0])))
        observation = env.step(overview.greedy().action)[0]
    # These observations tell neither the sizes of the blocks in flight, nor exactly which frames were late.
    assert len(errors) > 100 and np.percentile(errors, 80) < 0.25


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": -np.ones((2, 6))}, "weights have -1.0 in sub-env 0, row 0.*at least 0"),
        ({"layer_bonus": [[0] * 6, [0, 0, np.nan, 0, 0, 0]]}, "layer bonuses have nan in sub-env 1, row 2"),
        ({"user_bonus": np.full((2, 6), -np.inf)}, "user bonuses have -inf"),
        ({"user_bonus": np.zeros(6)}, r"shape \(2, 6\)"),
        ({"beams": [[0, 1, 2, 3, 12]] * 2}, "from 0 to 11"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    _, observations, schedule = make(slots=0)
    with pytest.raises(InputError, match=message):
        schedule.overview(observations).greedy(**arguments)


def test_an_env_without_estimates_is_refused():
    env = gym.make("BeamSched-Small-v0")
    with pytest.raises(InputError, match='csi="reported"'):
        PartialSchedule(env).overview(env.reset(seed=0)[0])


def test_every_feature_is_in_the_manual():
    page = (Path(__file__).parents[3] / "docs" / "learning.md").read_text(encoding="utf-8")
    section = page.partition("## Whole slots")[2].partition("\n## ")[0]
    assert [name for name in Overview.ROW_FEATURES if f"`{name}`" not in section] == []
