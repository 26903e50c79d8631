import json

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from beamgym import InputError, load_channels
from tests.oracles.channel_files import antenna_env, covariances_of, path_covariances, random_paths, scaled

ROWS, OTHERS = random_paths(0), random_paths(1)
EXPECTED = scaled(path_covariances(ROWS))
POSITIONS = np.arange(21.0).reshape(7, 3)


def padded(rows):
    """Power, azimuth and zenith, (3, 7 users, 4 paths). The last user has no path."""
    values = np.full((3, 7, 4), np.nan)
    values[:, :6, :3] = np.array(rows)[:, 1:].T.reshape(3, 6, 3)
    return values


def write_v4(folder, link, rows, users=slice(None), suffix="npz"):
    quantities = dict(zip(("power", "aod_az", "aod_el"), padded(rows)[:, users], strict=True))
    for name, values in {**quantities, "rx_pos": POSITIONS[users], "tx_pos": [[1.0, 2.0, 9.0]]}.items():
        path = folder / f"{name}_{link}.{suffix}"
        if suffix == "mat":
            savemat(path, {name: values})
        elif suffix == "npy":
            np.save(path, values)
        else:
            np.savez(path, **{name: values})


def write_v3(folder, station, rows, first=0, last=7, names=("channels",)):
    cells = np.empty((1, last - first), object)
    for user in range(first, last):
        matrix = np.full((8, 3 * (user < 6)), 45.0)
        matrix[[2, 5, 6]] = padded(rows)[:, user, : matrix.shape[1]]
        matrix[[1, 3, 7]] = -1e-9 * matrix[2], -matrix[5], matrix[2] > -93
        cells[0, user - first] = {"p": matrix}
    places = {"rx_locs": np.pad(POSITIONS[first:last], ((0, 0), (0, 2))), "tx_loc": [[1.0, 2.0, 9.0]]}
    savemat(folder / f"BS{station}_UE_{first}-{last}.mat", {**dict.fromkeys(names, cells), **places})
    savemat(folder / "params.mat", {"transmit_power": 30.0, "carrier_freq": 3.5e9})


def assert_expected(table):
    assert table.users == 7
    np.testing.assert_allclose(covariances_of(table, antennas=8), EXPECTED, atol=1e-9)
    np.testing.assert_array_equal(table.positions, POSITIONS[:, :2] - (1, 2))


@pytest.mark.parametrize("suffix", ["npz", "npy", "mat"])
def test_v4(tmp_path, suffix):
    write_v4(tmp_path, "t000_tx000_r001", ROWS, suffix=suffix)
    assert_expected(load_channels(tmp_path))


def test_v4_joins_the_user_grids_of_the_chosen_station(tmp_path):
    write_v4(tmp_path, "t001_tx000_r000", OTHERS)
    write_v4(tmp_path, "t002_tx000_r000", ROWS, slice(4))
    write_v4(tmp_path, "t002_tx000_r003", ROWS, slice(4, None))
    write_v4(tmp_path, "t002_tx000_r001", OTHERS)  # from one base station to another
    sets = {f"txrx_set_{index}": {"id": index, "is_tx": index in (1, 2)} for index in range(4)}
    (tmp_path / "params.json").write_text(json.dumps({"txrx_sets": sets}), encoding="utf-16")
    with pytest.raises(InputError, match=r"base_station=, from: 0 \(t001_tx000\), 1 \(t002_tx000\)"):
        antenna_env(tmp_path)
    assert_expected(load_channels(tmp_path, base_station=1))
    assert_expected(load_channels(tmp_path, base_station="t002_tx000"))


def test_v3_joins_the_files_of_the_chosen_station(tmp_path):
    write_v3(tmp_path, 1, OTHERS)
    write_v3(tmp_path, 12, ROWS, 0, 4)
    write_v3(tmp_path, 12, ROWS, 4, 7)
    with pytest.raises(InputError, match=r"no base station 2.*1 \(BS1\), 12 \(BS12\)"):
        load_channels(tmp_path, base_station=2)
    assert_expected(load_channels(tmp_path, base_station=12))


def test_v3_polarisations(tmp_path):
    write_v3(tmp_path, 1, ROWS, names=("channels_VV", "channels_HH"))
    with pytest.raises(InputError, match=r"channels_VV, channels_HH.*variable="):
        load_channels(tmp_path)
    assert_expected(load_channels(tmp_path, variable="channels_VV"))


def test_v3_powers_include_the_transmit_power_of_the_trace(tmp_path):
    write_v3(tmp_path, 1, ROWS)
    env = antenna_env(tmp_path, antennas=8, tx_power_dbm=30, noise_dbm=-100)
    received = np.sort(env.total_power * env.covariance().trace(axis1=1, axis2=2).real)
    np.testing.assert_allclose(received, np.sort(1e10 * path_covariances(ROWS).trace(axis1=1, axis2=2).real))


def test_delays_and_lines_of_sight_follow_their_paths(tmp_path):
    (v3 := tmp_path / "v3").mkdir()
    write_v3(v3, 1, ROWS)
    write_v4(tmp_path, "t000_tx000_r001", ROWS)
    without = load_channels(tmp_path)
    power = padded(ROWS)[0]
    np.savez(tmp_path / "delay_t000_tx000_r001.npz", delay=-1e-9 * power)
    np.savez(tmp_path / "inter_t000_tx000_r001.npz", inter=np.where(power > -93, 0, 11))
    np.savez(tmp_path / "aoa_az_t000_tx000_r001.npz", aoa_az=-padded(ROWS)[1])
    np.savez(tmp_path / "aoa_el_t000_tx000_r001.npz", aoa_el=np.full((7, 4), 45.0))
    (tmp_path / "params.json").write_text(json.dumps({"rt_params": {"frequency": 3500000000}}))
    assert without.carrier_ghz is None and without.arrival_elevation is None
    assert without.delay is None and without.los is None
    for table in (load_channels(v3), load_channels(tmp_path)):
        np.testing.assert_array_equal(table.delay, -1e-9 * table.power_db)
        np.testing.assert_array_equal(table.los, table.power_db > -93)
        np.testing.assert_array_equal(table.arrival, -table.azimuth)
        np.testing.assert_allclose(table.arrival_elevation, np.pi / 4)
        assert table.carrier_ghz == 3.5
    assert load_channels(tmp_path).fingerprint == without.fingerprint


def test_v3_without_tx_loc_is_placed_by_the_links_between_stations(tmp_path):
    write_v3(tmp_path, 2, ROWS)
    content = loadmat(path := tmp_path / "BS2_UE_0-7.mat")
    savemat(path, {name: content[name] for name in ("channels", "rx_locs")})
    unplaced = load_channels(tmp_path)
    savemat(tmp_path / "BS2_BS.mat", {"rx_locs": [[50.0, 50, 9, 0, 0], [1, 2, 9, 0, 0]]})
    assert unplaced.positions is None
    assert_expected(load_channels(tmp_path))
    assert load_channels(tmp_path).fingerprint == unplaced.fingerprint


def test_v4_counts_its_transmitter_sets_in_the_order_of_text(tmp_path):
    write_v4(tmp_path, "t002_tx000_r000", OTHERS)
    write_v4(tmp_path, "t010_tx000_r000", ROWS)
    assert_expected(load_channels(tmp_path, base_station=0))


def test_v4_powers_may_include_a_transmit_power(tmp_path):
    write_v4(tmp_path, "t000_tx000_r001", ROWS)
    gains = load_channels(tmp_path)
    (tmp_path / "params.json").write_text(json.dumps({"rt_params": {"tx_power_dbw": 10}}))
    np.testing.assert_allclose(load_channels(tmp_path).power_db, gains.power_db - 10)
    assert load_channels(tmp_path).file_power_dbm == 0


def test_a_path_too_faint_to_compute_with_is_left_out(tmp_path):
    write_v4(tmp_path, "t000_tx000_r001", [(0, -1100, 5, 90), *ROWS[1:]])
    assert load_channels(tmp_path).path_counts.tolist() == [2, 3, 3, 3, 3, 3, 0]


def test_a_broken_scenario_is_reported(tmp_path):
    with pytest.raises(InputError, match="not a DeepMIMO scenario"):
        load_channels(tmp_path)
    write_v3(tmp_path, 1, ROWS)
    with pytest.raises(InputError, match="give its folder"):
        load_channels(tmp_path / "BS1_UE_0-7.mat")
    write_v4(tmp_path, "t000_tx000_r001", ROWS)
    angles = tmp_path / "aod_az_t000_tx000_r001.npz"
    for values, message in (
        (np.zeros((7, 2)), "shapes"),
        (np.full((7, 4), np.nan), "User 0"),
        ([None], "pickled"),
    ):
        np.savez(angles, aod_az=values)
        with pytest.raises(InputError, match=message):
            load_channels(tmp_path)
    angles.unlink()
    with pytest.raises(InputError, match="lacks aod_az"):
        load_channels(tmp_path)
