"""Networks from path tables: who attaches where, on what scale, and what the other cells bring."""

import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from beamgym import BeamSchedNetworkEnv, InputError, path_table
from beamgym.engine.config import configure
from beamgym.evaluation.provenance import env_identity
from beamgym.seeds import VALIDATION_SEED
from tests.beamgym.network.test_network_twin import follow
from tests.oracles.channel_files import gaussian, plain_steering, table_text

pytestmark = pytest.mark.filterwarnings("ignore:BeamSched-Network.* assumes")

ID = "BeamSched-Network-v0"
SMALL = {"antennas": (2, 3), "streams": 2, "beams": 3, "subbands": 2, "snr_db": 25}


def city(sizes=(4, 4, 4), paths=3, seed=0):
    """Arguments of ``path_table``, for so many users near each station. One far link in five has no path."""
    rng, homes = np.random.default_rng(seed), np.arange(len(sizes)).repeat(sizes)
    station = np.tile(np.arange(len(sizes)).repeat(paths), (len(homes), 1))
    shape, far = station.shape, station != homes[:, None]
    blocked = far & (rng.random((len(homes), len(sizes))) < 0.2).repeat(paths, axis=1)
    return {
        "power_db": np.where(blocked, np.nan, rng.uniform(-100, -95, shape) - 6 * far),
        "azimuth_deg": rng.uniform(-180, 180, shape),
        "zenith_deg": rng.uniform(80, 120, shape),
        "delay_s": rng.uniform(0, 1e-6, shape),
        "los": (np.arange(shape[1]) % paths == 0) & (rng.random(shape) < 0.5),
        "arrival_deg": rng.uniform(-180, 180, shape),
        "arrival_zenith_deg": rng.uniform(60, 100, shape),
        "base_station": station,
        "positions": rng.uniform(0, 100, (len(homes), 2)),
        "array_position": rng.uniform(0, 100, (len(sizes), 2)),
    }


def model_of(arguments, **keywords):
    table = path_table(**arguments) if isinstance(arguments, dict) else arguments
    return configure(**{"channels": table, "cells": None, "antennas": (2, 3)} | keywords)[1]


def draw(model, seed=0):
    return model.draw(np.random.default_rng(seed))


def plain_covariances(arguments, bearings, loss_db):
    """Absolute covariances (cells, users, 6, 6). ``loss_db`` is an antenna's, by the azimuth and zenith it sees."""
    power, stations = arguments["power_db"], arguments["base_station"]
    covariances = np.zeros((len(bearings), len(power), 6, 6), complex)
    for cell, (station, bearing) in enumerate(bearings):
        for user, path in np.argwhere(np.isfinite(power) & (stations == station)):
            azimuth = (arguments["azimuth_deg"][user, path] - bearing + 180) % 360 - 180
            zenith = arguments["zenith_deg"][user, path]
            vector = plain_steering((2, 3), np.radians(azimuth), np.radians(90 - zenith))
            gain = 10 ** ((power[user, path] - loss_db(azimuth, zenith)) / 10)
            covariances[cell, user] += 6 * gain * np.outer(vector, vector.conj())
    return covariances


@pytest.mark.parametrize("paths", [3, 8])
@pytest.mark.parametrize(
    ("keywords", "bearings", "loss_db"),
    [
        ({}, [(0, 0), (1, 0), (2, 0)], lambda *_: 0),
        (
            {"bearing_deg": [10, 130, -70], "front_to_back_db": 20},
            [(0, 10), (1, 130), (2, -70)],
            lambda azimuth, _: 20 * (abs(azimuth) > 90),
        ),
        (
            {"sectors": 3, "bearing_deg": (30, 0, 0)},
            [(0, 30), (0, 150), (0, 270), *[(station, 120 * k) for station in (1, 2) for k in range(3)]],
            lambda azimuth, zenith: min(12 * (azimuth / 65) ** 2 + 12 * ((zenith - 90) / 65) ** 2, 30) - 8,
        ),
    ],
)
def test_users_attach_to_their_strongest_cell_on_one_scale(keywords, bearings, loss_db, paths):
    arguments = city((14, 14, 14), paths)
    model, covariances = (
        model_of(arguments, users=2, **keywords),
        plain_covariances(arguments, bearings, loss_db),
    )
    gains, drop = np.einsum("cumm->cu", covariances).real / 6, draw(model)
    assert model.reference_gain == pytest.approx(np.median(gains.max(axis=0)), rel=1e-9, abs=0)
    assert gains.argmax(axis=0)[drop.indices].tolist() == np.arange(len(bearings)).repeat(2).tolist()
    assert len(set(drop.indices)) == 2 * len(bearings)
    np.testing.assert_array_equal(drop.user_positions, arguments["positions"][drop.indices])
    for cell, (station, bearing) in enumerate(bearings):
        paths = drop.paths(cell, np.arange(len(drop.indices)))
        found = paths.factors @ paths.factors.conj().swapaxes(1, 2)
        np.testing.assert_allclose(found, covariances[cell, drop.indices] / model.reference_gain, atol=1e-9)
        site, turn = arguments["array_position"][station], np.radians(bearing)
        assert (drop.site_positions[cell] == site).all() and drop.bearings[cell] == pytest.approx(turn)
        axes = [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
        np.testing.assert_allclose(site + paths.positions @ axes, drop.user_positions)


def test_sinrs_of_a_file_worked_out_by_hand(tmp_path):
    """Each user has one steady path from each station, and each cell sends 30 dBm against a noise of −90 dBm."""
    rows = [("near A", "A", -80), ("near A", "B", -100), ("near B", "A", -113), ("near B", "B", -90)]
    header = ("user", "cell", "gain_db", "azimuth_deg", "zenith_deg", "los")
    (tmp_path / "two.csv").write_text(table_text([(*row, 0, 90, 1) for row in rows], header))
    keywords = {"antennas": 4, "streams": 1, "beams": 4, "codebook": "identity", "los": "steady", "cells": 2}
    for interferers in (1, 0):
        env = BeamSchedNetworkEnv(
            channels=tmp_path / "two.csv", **keywords, tx_power_dbm=30, noise_dbm=-90, interferers=interferers
        )
        env.reset(seed=0)
        sinrs = env.step(np.ones(env.action_space.shape))[4]["sinr"]
        np.testing.assert_allclose(sinrs.ravel(), [4e4 / (1 + 4e2), 4e3 / (1 + 4 * 10**0.7)], rtol=1e-5)


@pytest.mark.parametrize(
    "keywords",
    [
        {"interferers": 1, "csi_period": 4},
        {"receiver": "separate", "user_antennas": 2, "link": "shannon", "fading": "block"},
        pytest.param(
            {"sectors": 3, "users": 1, "interferers": 5, "precoder": "coordinated-rzf"},
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.filterwarnings(
    "ignore::RuntimeWarning:tests.oracles.plain_ageing"
)  # The twin divides by a blocked link's gain.
def test_the_env_follows_the_plain_twin(keywords):
    table = path_table(**city((12, 12, 12)))
    follow(gym.make(ID, channels=table, **SMALL | {"users": 2} | keywords).unwrapped, 0, 8)


def test_the_mean_interference_is_that_of_matched_precoders():
    drop, samples = draw(model_of(city(), users=2, user_antennas=3, receiver="irc")), 10_000
    mean = drop.mean_interference(3)
    for cell in range(3):
        paths = drop.paths(cell, np.arange(6))
        own = paths.factors[2 * cell : 2 * cell + 2]
        own = own / np.linalg.norm(own, axis=(1, 2), keepdims=True)
        sent = np.einsum("umr,urs->ms", own, gaussian(1, 2, 3, samples)) / 2
        responses = np.exp(-1j * np.pi * np.arange(3)[:, None] * paths.user_cosines[:, None])
        channels = (
            np.einsum(
                "umr,uar,urs->uams", paths.factors, responses, gaussian(2, 6, 3, samples), optimize=True
            )
            / 2**0.5
        )
        received = np.einsum("uams,ms->uas", channels.conj(), sent)
        measured = received @ received.conj().swapaxes(1, 2) / samples
        assert (np.abs(measured - mean[:, cell]) <= 0.08 * mean[:, cell, :1, :1].real).all()


def test_the_mean_interference_arrives_from_where_the_real_one_does():
    table = path_table(**city((2, 2), paths=1, seed=1))
    env = gym.make(ID, channels=table, **SMALL).unwrapped
    env.reset(seed=0)
    env.step(np.ones(env.action_space.shape))
    pipeline, mean = env.simulator.pipeline, env.simulator.networks[0].mean_interference(4)
    real = (pipeline.noise(np.arange(2)) - pipeline.network.thermal)[:, 0].reshape(4, 4, 4)
    mean, heard = mean[range(4), [1, 1, 0, 0]], real[:, 0, 0].real > 1e-6
    assert heard.sum() >= 2
    np.testing.assert_allclose(
        real[heard] / real[heard, :1, :1], mean[heard] / mean[heard, :1, :1], atol=1e-4
    )


def test_strong_interference_along_one_path_never_takes_noise_away():
    table = path_table(**city(paths=1))
    env = gym.make(ID, channels=table, **SMALL | {"snr_db": 120}, interferers=0).unwrapped
    env.reset(seed=0)
    env.step(np.ones(env.action_space.shape))
    pipeline = env.simulator.pipeline
    least = np.linalg.eigvalsh(pipeline.noise(np.arange(3))).min(axis=(1, 3))
    assert (least * pipeline.network.noise_rise >= 1 - 1e-9).all()


def test_every_user_of_a_cell_is_as_likely():
    model = model_of(city((2, 4, 8)), users=2)
    counts = np.bincount(np.concatenate([draw(model, seed).indices for seed in range(400)]))
    np.testing.assert_allclose(counts / 400, np.repeat([1, 0.5, 0.25], [2, 4, 8]), atol=0.08)


def test_a_reset_draws_from_one_drop_that_fills_every_cell():
    drops = np.tile([0, 0, 1, 1, 2, 2], 3)
    drops[-1] = 0
    with pytest.warns(UserWarning, match=r"1 of the 3 drops .* cell 2 \(base station 2\)"):
        model = model_of(city((6, 6, 6)) | {"drop": drops}, users=2)
    assert {tuple(set(drops[draw(model, seed).indices])) for seed in range(20)} == {(0,), (1,)}


def test_test_users_appear_under_test_seeds_alone():
    order = np.arange(12).reshape(3, 4).T.ravel()
    arguments = {name: each if name == "array_position" else each[order] for name, each in city().items()}
    table = dataclasses.replace(path_table(**arguments), test_users=6)
    model = model_of(table, users=2)
    assert sorted(draw(model.for_seed(0)).indices) == list(range(6, 12))
    assert sorted(draw(model.for_seed(VALIDATION_SEED)).indices) == list(range(6))
    assert table != path_table(**arguments)
    with pytest.raises(InputError, match="for test seeds, cell 0"):
        model_of(table, users=3).for_seed(0)


def test_a_cell_with_too_few_users_is_named():
    table = path_table(**city((12, 2, 12)))
    message = r"users=10.* 26 users .* cell 1 \(base station 1\) has 2\. Lower users to 2 .*=\['0', '2'\]"
    with pytest.raises(InputError, match=message) as error:
        gym.make(ID, channels=table)
    assert str(pickle.loads(pickle.dumps(error.value))) == str(error.value)
    assert gym.make(ID, channels=table, users=2).unwrapped.config.cells == 3
    assert gym.make(ID, channels=table, base_station=["0", "2"]).unwrapped.config.users == 10
    with pytest.raises(InputError, match=r"cell 1 \(base station 1\) has 0\. Keep the other"):
        gym.make(ID, channels=path_table(**city((3, 0, 3))), users=1)
    weak = city()
    weak["power_db"][:3] -= 30
    with pytest.raises(InputError, match=r"cell 0 .* has 1.*raise coverage_db=20 to let in 3 weaker"):
        model_of(weak, users=2)


def test_presets_give_way_with_one_warning():
    bare = {name: city((5, 4, 5))[name] for name in ("power_db", "azimuth_deg", "base_station")}
    with pytest.warns(UserWarning, match="assumes") as caught:
        env = gym.make(ID, channels=path_table(**bare))
    config, (warning,) = env.unwrapped.config, caught
    assert (config.cells, config.users, config.streams, config.user_antennas, config.subbands) == (
        3,
        4,
        4,
        1,
        1,
    )
    for words in ("Cell 1 of the paths", "users=4 in place of 10", "no angles of arrival", "no delays"):
        assert words in str(warning.message)
    full = gym.make("BeamSched-Network-FTP-v0", channels=path_table(**city())).unwrapped.config
    assert (full.receiver, full.user_antennas, full.subbands, full.los, full.load) == (
        "irc",
        4,
        7,
        "steady",
        0.5,
    )
    assert BeamSchedNetworkEnv(**vars(full)).config == full


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bearing_deg": (0, 90)}, "2 bearings.* 3 base station"),
        ({"bearing_deg": (0, "north", 5)}, "bearing_deg='north' is not valid"),
        ({"sectors": 2}, "Use 1, or 3"),
        ({"sectors": 3, "front_to_back_db": 20}, "pattern of their own"),
        ({"sectors": 3, "channels": "umi"}, "one sector already"),
        ({"sectors": 3, "channels": "38901-uma"}, "sectors=3 does not apply"),
        ({"base_station": 1}, "these channels have one.*sectors=3"),
        ({"cells": 2}, "cells=2, but the channel model has 3"),
        ({"sites": 7}, "a cell for each of their base stations"),
        ({"pathloss": False}, "needs the path losses"),
        ({"fading": "block", "speed_mps": 3}, "cannot move"),
        ({"polarisations": 2}, "needs each path's polarisation"),
        ({"id": "BeamSched-Munich-v0", "channels": "munich", "sectors": 3}, f"Use the id {ID}"),
        ({"id": "BeamSched-Munich-v0", "channels": "munich", "bearing_deg": (0, 5)}, "is one cell"),
    ],
)
def test_keywords_that_cannot_apply(keywords, message):
    with pytest.raises(InputError, match=message):
        gym.make(**{"id": ID, "channels": path_table(**city())} | keywords)


def test_one_station_can_be_three_sectors():
    env = gym.make(ID, channels="munich", sectors=3, bearing_deg=60, coverage_db=None, users=3).unwrapped
    env.reset(seed=0)
    drop = env.simulator.networks[0]
    np.testing.assert_allclose(np.degrees(drop.bearings), [60, 180, 300])
    np.testing.assert_array_equal(
        drop.user_positions, beamgym.load_channels("munich").positions[drop.indices]
    )


def test_identities_tell_networks_apart():
    changes = [
        {},
        {"base_station": [1, 0, 2]},
        {"base_station": [0, 1]},
        {"bearing_deg": (0, 0, 1)},
        {"sectors": 3},
    ]
    changes += [{"channels": path_table(**city((12, 12, 12), seed=1))}, {}]
    found = [
        env_identity(
            gym.make(ID, **{"channels": path_table(**city((12, 12, 12))), "users": 1} | SMALL | change)
        )
        for change in changes
    ]
    assert None not in found and len(set(found)) == len(found) - 1 and found[0] == found[-1]


def test_a_vector_env_follows_the_central_one():
    keywords = {"channels": path_table(**city()), "users": 2, **SMALL}
    single, vector = gym.make(ID, **keywords), gym.make_vec(ID, 6, **keywords)
    single.reset(seed=4), vector.reset(seed=3)
    action = np.ones(single.action_space.shape)
    rates = single.step(action)[4]["rates"]
    np.testing.assert_array_equal(vector.step(np.vstack([action, action]))[4]["rates"][3:], rates)
    assert rates.any()


@pytest.mark.slow
def test_workers_give_the_same_results():
    keywords = {
        "channels": path_table(**city()),
        "users": 2,
        "max_episode_steps": 10,
        "bearing_deg": [0, 5, 9],
        **SMALL,
    }
    here, there = (beamgym.evaluate("round-robin", ID, 2, jobs=jobs, **keywords) for jobs in (1, 2))
    assert here.per_episode["sum_rate"] == there.per_episode["sum_rate"] and here.sum_rate > 0
