import gymnasium as gym
import numpy as np
import pytest

from beamgym import InputError, load_channels
from beamgym.channels import traced
from beamgym.channels.files import MUNICH
from tests.oracles.channel_files import (
    HEADER,
    antenna_env,
    covariances_of,
    drawn_users,
    path_covariances,
    random_paths,
    scaled,
    table_text,
)

ROWS = random_paths()


@pytest.fixture
def table(tmp_path):
    def write(rows, header=HEADER, **options):
        (tmp_path / "paths.csv").write_text(table_text(rows, header))
        return load_channels(tmp_path / "paths.csv", **options)

    return write


def traces(covariances):
    return covariances.trace(axis1=1, axis2=2).real


def test_munich_is_the_bundled_table_scaled_by_its_median_user():
    rows = [(int(r[0]), r[1], r[4], r[5]) for r in np.loadtxt(MUNICH, delimiter=",", skiprows=1)]
    expected = scaled(path_covariances(rows, (1, 64)))
    env = gym.make("BeamSched-Munich-v0", codebook="identity").unwrapped
    env.reset(seed=0)
    assert env.factors.shape == (40, 64, 10) and env.config.streams == 20
    np.testing.assert_allclose(env.covariance(), expected[drawn_users(env)], atol=1e-9)
    np.testing.assert_array_equal(
        env.simulator.model.population.covered, np.flatnonzero(traces(expected) >= 0.64)
    )


def test_munichs_positions_agree_with_its_lines_of_sight():
    munich = load_channels("munich")
    error = munich.azimuth[munich.starts[:-1]] - np.arctan2(munich.positions[:, 1], munich.positions[:, 0])
    assert np.median(np.abs(error)) < 1e-3


@pytest.mark.parametrize(
    "shape", [(1, 8), (2, 4), (1, 2)], ids=["linear", "planar", "more paths than antennas"]
)
def test_a_table_fits_any_array(table, shape):
    np.testing.assert_allclose(
        covariances_of(table(ROWS), antennas=shape), scaled(path_covariances(ROWS, shape)), atol=1e-9
    )


def test_coverage_counts_from_the_median_of_the_users_with_a_path(table):
    powers = (-80, -90, -100, -119.9, -120.1, "nan", "nan")
    channels = table(
        [(user, power, *[power if power == "nan" else 30] * 2) for user, power in enumerate(powers)]
    )
    gains = 10 ** (np.array(powers[:5]) / 10 + 10)
    for coverage_db, count in ((20, 4), (None, 5), (0, 3)):
        np.testing.assert_allclose(
            traces(covariances_of(channels, antennas=4, coverage_db=coverage_db)), 4 * gains[:count]
        )
    np.testing.assert_allclose(traces(covariances_of(channels, antennas=4, pathloss=False)), [4] * 4)


def test_a_reset_draws_evenly_and_builds_only_the_users_drawn(table, monkeypatch):
    env = antenna_env(table(ROWS), antennas=4, users=2)
    built, steering = [], traced.steering_vectors
    monkeypatch.setattr(
        traced, "steering_vectors", lambda s, a, u: built.append(a.shape) or steering(s, a, u)
    )
    rng = np.random.default_rng(0)
    draws = np.array([env.simulator.model.draw(rng).users for _ in range(900)])
    assert set(built) == {(2, 3)} and (draws[:, 0] != draws[:, 1]).all()
    np.testing.assert_allclose(np.bincount(draws.ravel()), 300, atol=50)


def test_the_bearing_turns_the_array(table):
    turned = [(user, power, azimuth + 70, zenith) for user, power, azimuth, zenith in ROWS]
    np.testing.assert_allclose(
        covariances_of(table(turned), antennas=8, bearing_deg=70), scaled(path_covariances(ROWS)), atol=1e-9
    )


def test_paths_behind_the_array_fold_to_the_front_and_can_be_weakened(table):
    channels = table([(0, -90, 30, 90), (1, -90, 150, 90), (2, -90, -10, 90)])
    front, back, _ = covariances_of(channels, antennas=8)
    np.testing.assert_allclose(back, front, atol=1e-9)
    front, back, _ = covariances_of(channels, antennas=8, front_to_back_db=10)
    np.testing.assert_allclose(back, front / 10, atol=1e-9)


def test_a_link_budget_gives_absolute_snrs(table):
    budget = {"antennas": 8, "tx_power_dbm": 20, "noise_dbm": -90}
    received = table([(u, p + 43, a, z) for u, p, a, z in ROWS], ("user", "power_dBm", *HEADER[2:]))
    with pytest.raises(InputError, match="file_power_dbm="):
        antenna_env(received, **budget)
    received = table(
        [(u, p + 13, a, z) for u, p, a, z in ROWS], ("user", "power_dBW", *HEADER[2:]), file_power_dbm=43
    )
    for channels in (received, table(ROWS)):
        env = antenna_env(channels, **budget)
        np.testing.assert_allclose(
            env.total_power * env.covariance(), 1e11 * path_covariances(ROWS)[drawn_users(env)], atol=1e-7
        )


def test_moving_users_take_the_turned_paths_of_the_nearest_point(table):
    points = np.array([[50, -9], [50, 0], [50, 9], [60, -9], [60, 0], [60, 9]])
    channels = table([(*row, *points[row[0]]) for row in ROWS], (*HEADER, "x", "y"), array_position=(0, 0))
    env = antenna_env(channels, antennas=8, speed_mps=100, slot_ms=10, coherence_steps=8)
    start = drawn_users(env)
    np.testing.assert_array_equal(env.covariance(), antenna_env(channels, antennas=8).covariance())
    for _ in range(8):
        env.step(np.zeros(14))
    now = env.simulator.drops[0].positions
    np.testing.assert_allclose(np.linalg.norm(now - points[start], axis=1), 8)
    nearest = np.linalg.norm(now[:, None] - points, axis=2).argmin(axis=1)
    assert (nearest != start).any()
    turns = np.degrees(np.arctan2(*now.T[::-1]) - np.arctan2(*points[nearest].T[::-1]))
    rows = [(n, p, a + turns[n], z) for n in range(6) for u, p, a, z in ROWS if u == nearest[n]]
    expected = path_covariances(rows) * 8 / np.median(traces(path_covariances(ROWS)))
    np.testing.assert_allclose(env.covariance(), expected, atol=1e-9)


def test_users_without_positions_cannot_move(table):
    with pytest.raises(InputError, match="array_position="):
        antenna_env(table(ROWS), speed_mps=1)
