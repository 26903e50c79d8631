"""Tables whose plain reading would be wrong."""

import numpy as np
import pytest

from beamgym import BeamSchedEnv, InputError, load_channels
from tests.oracles.channel_files import HEADER, random_paths, table_text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS, OTHERS = random_paths(0), random_paths(1)
LOSSES = ("rx", "pl_db", "aodAz", "aodEl")


@pytest.fixture
def load(tmp_path):
    def write_and_load(rows, header=HEADER, **options):
        (tmp_path / "paths.csv").write_text(table_text(rows, header))
        return load_channels(tmp_path / "paths.csv", **options)

    return write_and_load


def labelled(*labels):
    return [(*row, *label) for rows, label in zip((OTHERS, ROWS), labels, strict=True) for row in rows]


@pytest.mark.parametrize("filler", [(0, 0, 0), ("NaN", 0, 0), (-1, -1, -1), (-999, -999, -999), ("", 0, "")])
@pytest.mark.parametrize(("header", "sign"), [(LOSSES, 1), (("rx", "gain", "aodAz", "aodEl"), -1)])
def test_padding_is_no_path(load, filler, header, sign):
    paths = [(0, sign * 100, 15, -10), (1, sign * 101, 35, -10), (1, sign * 111, -40, -8)]
    table = load([*paths, *[(user, *filler) for user in (0, 2, 2, 2)]], header)
    assert table.path_counts.tolist() == [1, 2, 0]
    assert table.power_db.tolist() == [-100, -101, -111]


def test_a_relative_power_of_0_db_at_broadside_is_a_path(load):
    header = ("user", "power_db", "az_deg", "el_deg")
    assert load([(0, 0, 0, 0), (0, -6, 20, 0), (1, 0, 0, 0)], header).path_counts.tolist() == [2, 1]


@pytest.mark.parametrize("filler", [0, -250])
def test_a_power_that_may_be_padding_is_warned_of(load, filler):
    with pytest.warns(UserWarning, match=f"row 20.* is {filler} dB.*padding"):
        load([*ROWS, (0, filler, 0, 90), (1, filler, 0, 90)])


@pytest.mark.parametrize(
    ("header", "levels"),
    [("rx_gain_db", (3, 3, 3)), ("Gain (dB)", (2.5, -1, 4)), ("power_dBm", (30, 30, 30))],
)
def test_the_equipments_gain_does_not_stand_in_for_the_path_loss(load, header, levels):
    rows = list(zip((0, 0, 1), (90, 120, 100), (10, 50, -30), (-9, -9, -8), levels, strict=True))
    with pytest.warns(UserWarning, match="read from 'pl_db'"):
        assert load(rows, (*LOSSES, header)).power_db.tolist() == [-90, -120, -100]
    assert load(rows, (*LOSSES, header), columns="loss:pl_db").power_db.tolist() == [-90, -120, -100]


def test_a_gain_that_agrees_with_the_loss_is_read_as_it_is(load):
    assert load([(*row, round(-row[1], 1)) for row in ROWS], (*HEADER, "pathloss_db")) == load(ROWS)


@pytest.mark.parametrize("header", ["gain", "power_db", "Path gain (linear)"])
@pytest.mark.parametrize("loss_of", ["path", "user"])
def test_a_received_power_beside_its_loss_is_read_as_a_gain(load, header, loss_of):
    totals = [10 * np.log10(sum(10 ** (row[1] / 10) for row in ROWS if row[0] == user)) for user in range(6)]
    rows = [
        (
            user,
            10 ** (gain / 10 + 1) if "linear" in header else gain + 10,
            *angles,
            -gain if loss_of == "path" else -totals[user],
        )
        for user, gain, *angles in ROWS
    ]
    table = load(rows, ("user", header, *HEADER[2:], "pl"))
    np.testing.assert_allclose(table.power_db, load(ROWS).power_db)
    assert table.file_power_dbm == 0 and "10 dB taken off" in str(table.notes)


def test_a_power_that_is_said_to_be_received_keeps_its_level(load):
    rows = [(*row, 30 - row[1]) for row in ROWS]
    for options in ({"file_power_dbm": 30}, {"power_unit": "dbm"}, {"columns": "power:power_db"}):
        assert load(rows, (*HEADER, "pl"), **options) == load(ROWS, **options)


def test_a_power_that_is_unevenly_above_its_loss_is_warned_of(load):
    rows = [(*row, 10 - row[1] + (-1) ** index / 2) for index, row in enumerate(ROWS)]
    with pytest.warns(UserWarning, match=r"about \+10.0 dB off 'pl'"):
        assert load(rows, (*HEADER, "pl")) == load(ROWS)


def test_one_loss_is_no_evidence_of_a_transmit_power(load):
    with pytest.warns(UserWarning, match="does not follow 'pl'"):
        assert load([(*row, 80) for row in ROWS[:3]], (*HEADER, "pl")) == load(ROWS[:3])


def test_a_path_too_faint_to_compute_with_is_left_out(load):
    assert load([*ROWS, (0, -1100, 5, 90), (1, -1100, 7, 91)]) == load(ROWS)
    with pytest.raises(InputError, match="beyond ±1000 dB"):
        load([(0, -900, 5, 90), *((user, 100 * power, *angles) for user, power, *angles in ROWS)])


@pytest.mark.parametrize(
    ("header", "value", "carrier"),
    [
        ("frequency_ghz", 28, 28),
        ("Carrier frequency (MHz)", '"3500,5"', 3.5005),
        ("frequency_mhz", '"3,500"', 3.5),
        ("frequency_ghz", "3.500", 3.5),
        ("fc_hz", "28 000 000 000", 28),
        ("freq", 2.8e10, 28),
        ("fc", 3.5, 3.5),
        ("fc", 900, 0.9),
        ("freq", 28, None),
        ("doppler_frequency_hz", 3e9, None),
        ("carrier", "n78", None),
    ],
)
def test_a_column_may_state_the_carrier(load, header, value, carrier):
    table = load([(*row, value) for row in ROWS], (*HEADER, header))
    assert table.carrier_ghz == carrier and table == load(ROWS)


def test_the_carrier_is_that_of_the_chosen_station(load):
    rows, header = labelled(("A", 3.5), ("B", 28)), (*HEADER, "AP", "fc_ghz")
    assert load(rows, header, base_station="B").carrier_ghz == 28


@pytest.mark.parametrize(
    ("departure", "arrival", "written"),
    [
        ("zenith_deg", "ZoA", 70),
        ("zenith_deg", "aoa_el", 20),
        ("aod_el", "aoa_el", 70),
        ("zod", "theta_r_rad", np.radians(70)),
    ],
)
def test_the_vertical_angle_of_arrival_is_kept(load, departure, arrival, written):
    table = load(
        [(*row, written) for row in ROWS], (*HEADER[:3], departure, arrival), elevation_from="zenith"
    )
    np.testing.assert_allclose(np.degrees(table.arrival_elevation), 20)
    assert table == load(ROWS) and table.timing_fingerprint is None


def test_a_loss_or_gain_that_is_left_out_is_warned_of(load):
    relative = [(user, power + 90, *rest, 80 + 5 * user) for user, power, *rest in ROWS]
    with pytest.warns(UserWarning, match="does not follow 'pathloss_db'"):
        assert load(relative, (*HEADER, "pathloss_db")).power_db.min() > -11
    with pytest.warns(UserWarning, match="without 'shadowing_db'"):
        load(relative, (*HEADER, "shadowing_db"))
    assert load(relative, (*HEADER, "shadowing_db"), columns="ignore:shadowing_db").users == 6


@pytest.mark.parametrize("header", ["AP", "sector", "gNodeB", "TRP id", "eNB", "Access point", "rru_index"])
def test_rows_of_several_stations_are_a_question_for_one_cell(load, header, tmp_path):
    rows = labelled("A", "B")
    assert load(rows, (*HEADER, header)).stations == ("A", "B")
    with pytest.raises(InputError, match=r"2 base stations.*base_station=, from: A, B"):
        BeamSchedEnv(channels=tmp_path / "paths.csv")
    assert load(rows, (*HEADER, header), base_station="B") == load(ROWS)
    assert load(rows, (*HEADER, header), columns="base_station:") == load(OTHERS + ROWS)


def test_a_site_and_its_sector_name_a_station_together(load):
    rows, header = labelled((7, 0), (7, 1)), (*HEADER, "site", "sector")
    assert load(rows, header).stations == ("7/0", "7/1")
    assert load(rows, header, base_station="7/1") == load(ROWS)


@pytest.mark.parametrize("header", ["snapshot", "Drop", "time_step", "scene id", "frame"])
def test_rows_of_several_snapshots_are_a_question(load, header):
    rows = labelled("3", "4")
    with pytest.raises(InputError, match=f'2 values of .*columns="drop:{header}"'):
        load(rows, (*HEADER, header))
    drops = load(rows, (*HEADER, header), columns={"drop": header})
    assert drops.drops.tolist() == [0] * 6 + [1] * 6
    assert drops.user_name(7) == "1 of drop 4"
    np.testing.assert_array_equal(drops.power_db[18:], load(ROWS).power_db)
    assert load(rows, (*HEADER, header), columns=f"base_station:{header}", base_station=4) == load(ROWS)
    assert load(rows, (*HEADER, header), columns=f"ignore:{header}") == load(OTHERS + ROWS)


@pytest.mark.parametrize("header", ["Sender", "frequency_ghz", "time"])
def test_any_other_column_that_groups_the_rows_is_warned_of(load, header):
    with pytest.warns(UserWarning, match=f"2 values of '{header}'.*summed"):
        summed = load(labelled("1", "2"), (*HEADER, header))
    assert summed == load(OTHERS + ROWS)


def test_users_of_different_stations_are_warned_of(load):
    with pytest.warns(UserWarning, match="one pool"):
        assert load([(*row, row[0] % 2) for row in ROWS], (*HEADER, "sector")) == load(ROWS)


def test_columns_that_describe_paths_or_users_are_not_warned_of(load):
    rows = [(*row, index % 3, index % 2, row[0] % 2, index, 1) for index, row in enumerate(ROWS)]
    assert load(rows, (*HEADER, "path", "bounces", "indoor", "id", "AP")) == load(ROWS)


@pytest.mark.parametrize(
    ("header", "scale", "columns"),
    [("Delay (ns)", 1e9, None), ("ToA_µs", 1e6, None), ("tau", 1, None), ("T", 1e9, "delay_ns:T")],
)
def test_delays_take_their_unit_from_the_header(load, header, scale, columns):
    table = load([(*row, -row[1] * 1e-9 * scale) for row in ROWS], (*HEADER, header), columns=columns)
    np.testing.assert_allclose(table.delay, -1e-9 * table.power_db)


@pytest.mark.parametrize("header", ["AoA azimuth (deg)", "Azimuth angle of arrival", "phi_r", "aoa"])
def test_angles_of_arrival_are_kept_beside_those_of_departure(load, header):
    table = load([(*row, -row[2]) for row in ROWS], (*HEADER, header))
    np.testing.assert_array_equal(table.arrival, -table.azimuth)
    assert table == load(ROWS)


def test_unclear_delays_and_flags_are_left_out_and_stop_nothing(load):
    table = load([(*row, 150) for row in ROWS], (*HEADER, "delay"))
    assert table.delay is None and 'columns="delay_ns:delay"' in str(table.notes)
    with pytest.warns(UserWarning, match="row 2, column [56]") as cautions:
        table = load([(*row, "soon", "perhaps") for row in ROWS], (*HEADER, "delay_s", "los"))
    assert len(cautions) == 2 and table.timing_fingerprint is None and table == load(ROWS)


def test_a_blank_flag_is_no_unless_all_are_blank(load):
    rows, header = [(0, -90, 5, 90, ""), (0, -95, 9, 90, "")], (*HEADER, "los")
    assert load(rows, header).los is None
    assert load([*rows, (1, -90, 5, 90, "yes")], header).los.tolist() == [False, False, True]


def test_a_flag_in_all_of_a_users_rows_marks_its_earliest_path(load):
    rows = [(0, -90, 5, 90, 20, 1), (0, -95, 9, 90, 10, 1), (1, -90, 5, 90, 10, 0)]
    assert load(rows, (*HEADER, "delay_ns", "is_LoS")).los.tolist() == [False, True, False]
    rounded = [
        (0, -95, 9, 90, 0, 1),
        (0, -90, 5, 90, 0, 1),
    ]  # Of equally early paths, it marks the strongest.
    assert load(rounded, (*HEADER, "delay_ns", "is_LoS")).los.tolist() == [True, False]
