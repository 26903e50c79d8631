"""Sources with several base stations, in every format that has them."""

import json
import re

import gymnasium as gym
import numpy as np
import pytest
from scipy.io import savemat

from beamgym import InputError, load_channels, path_table
from beamgym.cli import main
from tests.oracles.channel_files import HEADER, cell_array, random_paths, table_text, write_hdf5

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Power, azimuth and zenith, as (quantity, station, user, path). Each station is the strongest for two of the users.
PATHS = np.array([random_paths(seed) for seed in range(3)])[..., 1:].reshape(3, 6, 3, 3).transpose(3, 0, 1, 2)
PATHS[0] += 20 * (np.arange(6) // 2 == np.arange(3)[:, None])[..., None]
PATHS[:, 0, 5] = PATHS[:, 2, 1, 2] = np.nan
USERS, SITES = np.arange(12.0).reshape(6, 2), np.array([[0.0, 50], [-30.5, 0], [40, 10]])
ROWS = [
    (user, *PATHS[:, station, user, path], station)
    for station, user, path in np.argwhere(np.isfinite(PATHS[0])).tolist()
]
COLUMNS = (*HEADER, "bs")
PLACED = [(*row, *USERS[row[0]], *SITES[row[4]]) for row in ROWS]
PLACED_COLUMNS = (*COLUMNS, "x", "y", "tx_x", "BS position y (m)")


@pytest.fixture
def load(tmp_path):
    def write_and_load(rows=ROWS, header=COLUMNS, **options):
        (tmp_path / "paths.csv").write_text(table_text(rows, header))
        return load_channels(tmp_path / "paths.csv", **options)

    return write_and_load


def assert_network(table, stations=(0, 1, 2), placed=True):
    links, expected = table.links, PATHS[:, list(stations)].reshape(3, -1, 3)
    assert (table.users, len(table.stations)) == (6, len(stations))
    for link in range(links.users):
        rows, paths = slice(*links.starts[link : link + 2]), expected[:, link]
        found = links.power_db[rows], np.degrees(links.azimuth[rows]), 90 - np.degrees(links.elevation[rows])
        np.testing.assert_allclose(found, paths[:, np.argsort(-paths[0])[: np.isfinite(paths[0]).sum()]])
    if placed:
        np.testing.assert_array_equal(table.positions, USERS)
        np.testing.assert_array_equal(table.station_positions, SITES[list(stations)])


def write_v4(folder, links=("t000_tx000", "t000_tx001", "t002_tx000"), users=USERS):
    for station, link in enumerate(links):
        for grid, part in (("r001", slice(4)), ("r003", slice(4, None))):
            values = dict(zip(("power", "aod_az", "aod_el"), PATHS[:, station, part], strict=True))
            for name, array in (values | {"rx_pos": users[part], "tx_pos": SITES[[station]]}).items():
                np.savez(folder / f"{name}_{link}_{grid}.npz", **{name: array})
    return folder


def write_v3(folder, scenes=("", "", "")):
    for station, (number, cut) in enumerate(((1, 6), (2, 4), (10, 1))):  # The files are cut in other places.
        for first, last in {(0, cut), (cut, 6)} - {(6, 6)}:
            matrices = np.zeros((6, 8, 3))
            matrices[:, [2, 5, 6]] = PATHS[:, station].swapaxes(0, 1)
            cells = cell_array([{"p": each[:, np.isfinite(each[2])]} for each in matrices[first:last]])
            content = {"channels": cells, "rx_locs": USERS[first:last], "tx_loc": SITES[station]}
            savemat(folder / f"{scenes[station]}BS{number}_UE_{first}-{last}.mat", content)
    return folder


def write_insite(folder):
    for station, name in enumerate(("t001_01", "t002_01", "t001_02")):
        for grid, users in (("r003", range(4)), ("r004", range(4, 6)), ("r001", range(1))):
            lines = ["# Receiver Set: street", str(len(users))]
            for number, user in enumerate(users, 1):
                paths = [path for path in PATHS[:, station, user].T if np.isfinite(path[0])]
                lines += [f"{number} {len(paths)}", *["-90 1e-7 1e-8"] * bool(paths)]
                for power, azimuth, zenith in paths:
                    lines += [f"1 1 {power} 0 1e-7 80 10 {zenith} {azimuth}", "Tx-R-Rx"]
                    lines += [f"{x} {y} 2" for x, y in (SITES[station], (0, 0), USERS[user])]
            (folder / f"city.paths.{name}.{grid}.p2m").write_text("\n".join(lines))
    return folder


def test_a_text_table_in_any_order_of_rows(load):
    table = load(PLACED, PLACED_COLUMNS)
    assert_network(table)
    assert table.stations == ("0", "1", "2") and table.file_power_dbm == 0
    assert load(PLACED[::-1], PLACED_COLUMNS) == table
    assert load([row[:7] for row in PLACED], PLACED_COLUMNS[:7], array_position=SITES) == table
    assert load().positions is None and load().station_positions is None
    np.testing.assert_array_equal(load(array_position=SITES).station_positions, SITES)


def test_named_stations_are_sorted_with_their_numbers(load):
    table = load([(*row[:4], ("gNB 2", "gnb 10", "north")[row[4]]) for row in ROWS[::-1]])
    assert table.stations == ("gNB 2", "gnb 10", "north") and table == load()


@pytest.mark.parametrize("write", [np.savez, write_hdf5, lambda path, **arrays: savemat(path, arrays)])
def test_fields_as_columns_or_with_an_axis_of_stations(tmp_path, write):
    write(
        path := tmp_path / "paths.npz",
        **dict(zip((*COLUMNS, "x", "y", "tx_x", "tx_y"), np.transpose(PLACED), strict=True)),
    )
    assert_network(load_channels(path))
    places = dict(zip(("x", "y", "bs_x", "bs_y"), (*USERS.T, *SITES.T), strict=True))
    write(path, **dict(zip(HEADER[1:], PATHS.swapaxes(1, 2), strict=True)), **places)
    assert_network(load_channels(path, axes="user,base_station,path"))


@pytest.mark.parametrize(
    ("write", "stations"),
    [
        (write_v4, ("0", "1", "2")),
        (write_v3, ("1", "2", "10")),
        (write_insite, ("t001_01", "t002_01", "t001_02")),
    ],
)
def test_folders(tmp_path, write, stations):
    table = load_channels(write(tmp_path))
    assert_network(table)
    assert table.stations == stations
    assert_network(load_channels(tmp_path, base_station=[stations[2], stations[0]]), (2, 0))
    alone, part = load_channels(tmp_path, base_station=stations[1]), table.chosen(stations[1])
    assert alone == part and alone.timing_fingerprint == part.timing_fingerprint
    np.testing.assert_array_equal(alone.positions, USERS - SITES[1])
    with pytest.raises(
        InputError, match=r"3 base stations\. Choose one with base_station=.*BeamSched-Network-v0"
    ):
        gym.make("BeamSched-Channels-v0", channels=tmp_path)


def test_folders_whose_stations_do_not_belong_together(tmp_path):
    for name in "abcd":
        (tmp_path / name).mkdir()
    write_v4(write_v4(tmp_path / "a"), ["t000_tx000"], USERS + 1)
    with pytest.raises(InputError, match="t000_tx001 have their users in other places"):
        load_channels(tmp_path / "a")
    (write_v3(tmp_path / "b") / "BS2_UE_4-6.mat").unlink()
    with pytest.warns(UserWarning, match="BS2 have only 4 of the 6 users"):
        assert load_channels(tmp_path / "b").chosen("BS2").path_counts.tolist() == [3, 3, 3, 3, 0, 0]
    write_v3(tmp_path / "c", ("scene_0_", "scene_1_", "scene_0_"))
    with pytest.raises(InputError, match=r"several scenes.*base_station="):
        load_channels(tmp_path / "c")
    assert_network(load_channels(tmp_path / "c", base_station="scene_0_BS1,scene_0_BS10"), (0, 2))
    sets = {"txrx_set_0": {"id": 0, "is_tx": True, "num_ant": 2}}
    (write_v4(tmp_path / "d") / "params.json").write_text(json.dumps({"txrx_sets": sets}))
    with pytest.warns(UserWarning, match="each antenna as a transmitter"):
        load_channels(tmp_path / "d")


def test_path_table_in_its_three_forms(load):
    expected, places = load(PLACED, PLACED_COLUMNS), {"positions": USERS, "array_position": SITES}
    user, *paths, station = np.transpose(ROWS)
    assert path_table(*paths, user=user, base_station=station, **places) == expected
    matrices = PATHS.swapaxes(1, 2).reshape(3, 6, 9)
    labels = np.where(np.isnan(matrices[0]), "", np.repeat(["b9", "b10", "c"], 3))
    assert path_table(*matrices, base_station=labels, **places) == expected
    lists = [[values[user == each] for each in range(6)] for values in (*paths, station)]
    assert path_table(*lists[:3], base_station=lists[3], **places) == expected
    one = path_table(*PATHS[:, 1], base_station=np.ones((6, 3)), positions=USERS, array_position=SITES[1])
    assert one == expected.chosen("1")
    for bad in (station[1:], "A", np.where(user == 0, np.nan, station)):
        with pytest.raises(InputError, match="base_station"):
            path_table(*paths, user=user, base_station=bad)


def test_a_path_of_0_db_at_broadside_from_each_station_is_no_padding():
    table = path_table([0, 0, -3], [0, 0, 9], user=[0, 0, 0], base_station=[0, 1, 1])
    assert table.links.path_counts.tolist() == [1, 2]


def test_choosing_stations(load):
    whole = load(PLACED, PLACED_COLUMNS)
    for choice in ([2, 0], ("2", "0"), "2, 0", np.array([2, 0])):
        assert_network(load(PLACED, PLACED_COLUMNS, base_station=choice), (2, 0))
        assert_network(load_channels(whole, base_station=choice), (2, 0))
    assert load(base_station=[1]) == load(base_station=1) == load().chosen("1")
    assert_network(
        load_channels(
            load([row[:7] for row in PLACED], PLACED_COLUMNS[:7]),
            base_station=[2, 0],
            array_position=SITES[[2, 0]],
        ),
        (2, 0),
    )
    for options, message in (
        ({"base_station": [0, 7]}, "no base station 7. Choose one or more .* from: 0, 1, 2"),
        ({"base_station": [1, 1]}, "names 1 twice"),
        ({"base_station": []}, r"base_station=\[\] is not valid"),
        ({"array_position": SITES[:2]}, r"2 position\(s\).*the 3 base stations 0, 1, 2"),
        ({"array_position": SITES, "base_station": 1}, r"3 position\(s\).*one base station"),
        ({"array_position": [(0, 1), 5]}, "array_position=.* is not valid"),
    ):
        with pytest.raises(InputError, match=message):
            load(PLACED, PLACED_COLUMNS, **options)


def test_every_difference_changes_the_fingerprint(load):
    user, *paths, station = np.transpose(ROWS)
    changes = [{}, {"base_station": 2 - station}, {"base_station": station.clip(0, 1)}, {"positions": USERS}]
    changes += [{"array_position": SITES}, {"drop": [0, 0, 0, 1, 1, 1]}, {"file_power_dbm": 3}]
    changes += [{name: 0.5 + 0 * user} for name in ("delay_s", "arrival_deg")] + [
        {"arrival_zenith_deg": 80 + user}
    ]
    tables = [path_table(*paths, **{"user": user, "base_station": station} | change) for change in changes]
    assert len({table.fingerprint for table in tables}) == len(tables)
    assert tables[0] == load()


def test_what_belongs_to_a_station_is_no_reason_for_a_warning(load):
    rows = [(*row, 25 + row[4], f"site {row[4] // 2}", 3.5) for row in ROWS]
    table = load([*rows, (0, 0, 0, 0, 99, 0, 0, 0)], (*COLUMNS, "mast height", "AP", "fc_ghz"))
    assert_network(table, placed=False)
    assert table.carrier_ghz == 3.5 and "base stations left out for having no path: 99" in table.notes


def test_a_flag_on_a_whole_link_marks_its_earliest_path(load):
    rows = [(*row, 500 + row[2], int(row[4] == row[0] % 3)) for row in ROWS]
    links = load(rows, (*COLUMNS, "delay_ns", "los")).links
    assert links.owners[links.los].tolist() == [0, 3, 7, 10, 14, 17]
    assert (
        links.delay[links.los] == np.minimum.reduceat(links.delay, links.starts[:-1])[[0, 3, 7, 10, 14, 17]]
    ).all()


@pytest.mark.parametrize(
    ("rows", "header", "message"),
    [
        ([row for row in ROWS if row[0] // 2 == row[4]], COLUMNS, "cells will not interfere"),
        ([(*row, (3.5, 28, 28)[row[4]]) for row in ROWS], (*COLUMNS, "fc_ghz"), "share one band"),
        (
            [(*row, 16 * row[4] - row[1]) for row in ROWS],
            (*COLUMNS, "pathloss_db"),
            "0.0 to 32.0 dB, depending on",
        ),
        ([(*row, row[4], 0) for row in ROWS], (*COLUMNS, "x", "y"), "differs.*the same user are one user"),
        (
            [(*row, row[0] % 2, 0) for row in ROWS],
            (*COLUMNS, "tx_x", "tx_y"),
            "each base station one position",
        ),
    ],
)
def test_doubtful_networks_get_a_warning(load, rows, header, message):
    with pytest.warns(UserWarning) as caught:
        table = load(rows, header)
    assert any(re.search(message, str(each.message)) for each in caught)
    assert table.positions is None and table.station_positions is None


def test_a_single_cell_asks_which_station(load, tmp_path):
    table, question = (
        load(),
        r"3 base stations\. Choose one with base_station=, from: 0, 1, 2\..*BeamSched-Network-v0",
    )
    for channels in (tmp_path / "paths.csv", table):
        for env_id in ("BeamSched-v0", "BeamSched-Channels-v0", "BeamSched-NR-v1"):
            with pytest.raises(InputError, match=question):
                gym.make_vec(env_id, 3, channels=channels)
        with pytest.raises(InputError, match=question if channels is not table else "BeamSched-Network-v0"):
            gym.make("BeamSched-Channels-v0", channels=channels, base_station=[0, 1])
        env = gym.make("BeamSched-Channels-v0", channels=channels, base_station=1)
        assert env.unwrapped.simulator.model.table == load(base_station=1)
    with pytest.raises(InputError, match="A network needs a path table"):
        gym.make(
            "BeamSched-Network-v0", channels=np.ones((2, 3, 4), complex), axes="base_station,user,antenna"
        )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("picture", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_inspect_shows_the_cells(load, tmp_path, capsys, picture):
    load(PLACED, PLACED_COLUMNS)
    words = ["inspect", str(tmp_path / "paths.csv"), "--set", "bearing_deg=0,90,180"]
    main([*words, f"--out={tmp_path / 'cells.png'}" if picture else "--no-picture"])
    text = capsys.readouterr().out
    assert "1: base station 1 at (-30.5, 0.0) m, facing 90°, with 2 users in coverage" in text
    assert (
        "users=2" in text
        and "gym.make('BeamSched-Network-v0'" in text
        and (tmp_path / "cells.png").is_file() == picture
    )
    assert main([*words, "users=3", "--no-picture"])
    text, error = capsys.readouterr()
    assert "2: base station 2" in text and "gym.make" not in text and "Lower users to 2" in error
