"""The central env and the vector env of a network: their agreement, the physics, and bad input."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from beamgym import BeamSchedEnv, BeamSchedNetworkEnv, BeamSchedVectorEnv, InputError, NetworkDrop, View
from beamgym.channels.tr38901.large_scale import coupling_gains
from beamgym.engine.config import configure
from beamgym.registration import NETWORKS, cells_of
from tests.beamgym.network.test_network_twin import SMALL_38901, random_actions
from tests.oracles.fixed_channels import complex_normal
from tests.oracles.network import SmallNetwork, small_network

ID = "BeamSched-Network-v0"
RADIO = {
    **{"subbands": 2, "fading": "doppler", "speed_mps": 3.0, "carrier_ghz": 4.0, "csi": "reported"},
    **{"user_antennas": 2, "receiver": "irc", "link": "nr", "action": "flexible", "weighting": "pf"},
    **{"frame": "DDDSU", "csi_period": 5, "csi_delay": 2},
}


def network(**keywords):
    env = BeamSchedNetworkEnv(**small_network(**RADIO | keywords))
    env.reset(seed=0)
    return env


def assert_same(found, expected):
    assert found.keys() >= expected.keys()
    for key, values in expected.items():
        np.testing.assert_array_equal(found[key], values, key)


def test_it_passes_gymnasiums_checker_and_survives_copying():
    env = network()
    with warnings.catch_warnings(action="ignore"):
        check_env(env, skip_render_check=True)
    action = env.action_space.sample()
    copies = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env)]
    expected = [env.step(action)[0] for _ in range(12)]
    for other in copies:
        for observation in expected:
            assert_same(other.step(action)[0], observation)
    assert env.channel.shape == env.estimate.shape == (3, 2, 3, 6) and env.covariance().shape == (3, 3, 6, 6)


def test_each_network_of_a_vector_env_follows_the_central_env_even_out_of_step():
    envs, singles = BeamSchedVectorEnv(6, 9, **small_network(**RADIO)), [network(), network()]
    rng, clocks = np.random.default_rng(0), [0, 0]
    observations, _ = envs.reset(seed=5)
    expected = [env.reset(seed=5 + n)[0] for n, env in enumerate(singles)]
    for step in range(25):
        if step == 3:
            observations, _ = envs.reset(options={"reset_mask": np.arange(6) >= 3})
            expected[1], clocks[1] = singles[1].reset()[0], 0
        assert_same(
            observations, {key: np.concatenate([each[key] for each in expected]) for key in expected[0]}
        )
        actions = [random_actions(envs.config, rng) for _ in singles]
        observations, rewards, _, truncated, _ = envs.step(np.concatenate(actions))
        for n, env in enumerate(singles):
            if clocks[n] == 9:
                expected[n], clocks[n] = env.reset()[0], 0
                continue
            expected[n], _, _, _, info = env.step(actions[n])
            clocks[n] += 1
            np.testing.assert_array_equal(rewards[3 * n : 3 * n + 3], info["rewards"])
            assert (truncated[3 * n : 3 * n + 3] == (clocks[n] == 9)).all()


def test_a_cell_with_nothing_to_send_is_silent_whatever_its_action():
    env = network(traffic="ftp3", files_per_s=1e-6)
    for _ in range(12):
        observation = env.step(np.ones(env.action_space.shape))[0]
    assert not observation["leakage"].any()
    np.testing.assert_allclose(observation["interference"], 0, atol=1e-6)


def test_a_base_station_hears_of_its_neighbours_only_with_the_next_report():
    loud, quiet, differ = network(), network(), []
    for _ in range(13):
        actions = np.ones(loud.action_space.shape)
        heard, unheard = loud.step(actions), quiet.step(actions * [[1], [0], [0]])
        differ.append(
            any((heard[0][key][0] != unheard[0][key][0]).any() for key in ("interference", "estimate"))
        )
        assert (heard[4]["sinr"][0] <= unheard[4]["sinr"][0]).all() or differ[-2]
    # The sounding that is due in slot 5 waits for the uplink in slot 9, and is in use two slots later.
    assert differ == [False] * 10 + [True] * 3
    with pytest.raises(InputError, match='knows = "feedback"'):
        _ = View(loud.simulator, 0, "statistical").interference


def test_the_coordinated_precoder_spares_the_neighbours_users():
    def interference(**keywords):
        env = network(streams=1, beams=6, report_beta=1.0, **keywords)
        return np.mean([env.step(np.ones(env.action_space.shape))[4]["sinr"].sum() for _ in range(20)])

    plain = interference(precoder="robust-rzf")
    assert interference(precoder="coordinated-rzf", avoidance=0.0) == pytest.approx(plain, rel=1e-6)
    assert interference(precoder="coordinated-rzf") > 2 * plain


def test_an_error_in_your_fading_of_another_cells_link_changes_nothing():
    calls = []

    def fading(rng, step, shape):
        calls.append(step)
        if calls.count(4) == 5:  # The three cells' own links come first.
            raise RuntimeError("once")
        return complex_normal(rng, *shape)

    keywords = {"speed_mps": 0.0, "carrier_ghz": 28.0}
    env, twin = (
        network(fading=fading, **keywords),
        network(fading=lambda rng, step, shape: complex_normal(rng, *shape), **keywords),
    )
    action = np.ones(env.action_space.shape)
    for step in range(12):
        if step == 3:
            with pytest.raises(RuntimeError, match="once"):
                env.step(action)
        assert_same(env.step(action)[4], twin.step(action)[4])


@pytest.mark.parametrize("env_id", NETWORKS)
def test_the_ids_have_21_cells_with_a_single_cells_spaces(env_id):
    env = gym.make(env_id).unwrapped
    cell = gym.make(env_id.replace("Network", "NR").replace("v0", "v1"), users=env.config.users)
    assert env.assumptions == () and env.action_space.shape == (21, *cell.action_space.shape)
    assert set(env.single_observation_space) == {*cell.observation_space, "interference", "leakage"}
    assert cells_of(env_id, sites=19) == 57 and cells_of("BeamSched-v0") == 1


@pytest.mark.slow
def test_users_of_38901_are_in_their_strongest_cell_and_their_links_do_not_depend_on_the_cut():
    model = configure(**NETWORKS[ID] | SMALL_38901)[1]
    drop = model.draw(np.random.default_rng(0))
    assert (coupling_gains(drop._links, model.sector).argmax(axis=1) == np.arange(21).repeat(2)).all()
    many, few = drop.paths(4, np.arange(42)), drop.paths(4, np.array([30, 7]))
    np.testing.assert_allclose(many.factors.reshape(42, -1)[[30, 7]], few.factors.reshape(2, -1))
    # A cell's mean interference and its real links are the same channels, but for the gain of its beams.
    real = NetworkDrop([drop.paths(cell, np.arange(42)) for cell in range(21)], 2).mean_interference(4)
    errors_db = 10 * np.log10(
        np.einsum("ucaa->uc", real) / np.einsum("ucaa->uc", drop.mean_interference(4)).real
    )
    assert abs(np.median(errors_db)) < 1 and errors_db.std() < 2


class Misshapen(SmallNetwork):
    def draw(self, rng):
        drop = super().draw(rng)
        drop.stations[1].factors = drop.stations[1].factors[:-1]
        return drop


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make_vec(ID, 30), "30 sub-env.*Use 21 or 42"),
        (lambda: gym.make("BeamSched-NR-v1", sites=7), "BeamSched-Network-v0"),
        (lambda: gym.make(ID, sites=8), "Use 7 or 19"),
        (lambda: gym.make(ID, sites=None), "several base stations"),
        (lambda: gym.make(ID, cells=5), "Leave cells out"),
        (lambda: gym.make(ID, pathloss=False), "needs the path losses"),
        (lambda: gym.make(ID, channels=None), "BeamSched-NR-v1"),
        (lambda: gym.make_vec(ID, 21_000), r"about \d+.\d GB.*Lower the number of sub-envs"),
        (lambda: gym.make(ID, sites=19, users=1000, antennas=(16, 32), interferers=56), "GB"),
        (lambda: BeamSchedEnv(sites=7), "38901-uma"),
        (lambda: BeamSchedEnv(cells=3), "several base stations"),
        (lambda: BeamSchedEnv(precoder="coordinated-rzf"), "has one cell"),
        (lambda: BeamSchedNetworkEnv(), "several cells"),
        (lambda: BeamSchedNetworkEnv(**small_network(speed_mps=3.0)), "cannot move"),
        (lambda: network(channels=SmallNetwork(users=2)), "Set users=2"),
        (lambda: network(channels=Misshapen()), "station 1.*all 9 users"),
        (lambda: network().step(np.ones(12)), r"shape \(3, 12\)"),
    ],
)
def test_bad_input_names_the_fix(make, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=message):
        make()


def test_part_of_a_network_cannot_be_reset_and_nothing_changes():
    envs = BeamSchedVectorEnv(6, **small_network(**RADIO))
    before, _ = envs.reset(seed=0)
    with pytest.raises(InputError, match="all 3 sub-envs"):
        envs.reset(seed=1, options={"reset_mask": np.arange(6) < 2})
    assert_same(envs.simulator.observe(), before)


def test_a_curriculum_changes_a_networks_power_but_not_its_size():
    env = network()
    power = env.total_power
    with pytest.warns(UserWarning, match="cells is ignored"):
        env.reset(options={"snr_db": 35, "cells": 4})
    assert (
        env.total_power == pytest.approx(10 * power)
        and len(env.step(env.action_space.sample())[4]["rewards"]) == 3
    )
