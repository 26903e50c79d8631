import numpy as np
import pytest

import beamgym
from beamgym import InputError, load_channels, path_table

NAN = np.nan


def test_the_three_forms_and_a_file_give_one_table(tmp_path):
    matrices = path_table(
        [[-100, -90], [-95, NAN], [0, 0]],
        [[10, 20], [30, 0], [0, 0]],
        [[91, 92], [93, 0], [0, 0]],
        delay_s=[[2e-7, 1e-7], [3e-7, NAN], [0, 0]],
        los=[[0, 1], [0, 0], [0, 0]],
    )
    lists = path_table(
        [[-100, -90], [-95], []],
        [[10, 20], [30], []],
        [[91, 92], [93], []],
        delay_s=[[2e-7, 1e-7], [3e-7], []],
        los=[[False, True], [False], []],
    )
    flat = path_table(
        [-95, -100, NAN, -90],
        [30, 10, 0, 20],
        [93, 91, 0, 92],
        user=["b", "a", "c", "a"],
        delay_s=[3e-7, 2e-7, 0, 1e-7],
        los=[0, 0, 0, 1],
    )
    path = tmp_path / "paths.csv"
    path.write_text(
        "ue,power_db,az_deg,zenith_deg,delay_s,los\n"
        "0,-100,10,91,2e-7,0\n0,-90,20,92,1e-7,TRUE\n1,-95,30,93,3e-7,no\n2,,,,,\n"
    )
    tables = [matrices, lists, flat, load_channels(path)]
    assert len({(table.fingerprint, table.timing_fingerprint) for table in tables}) == 1
    assert matrices.path_counts.tolist() == [2, 1, 0]
    assert matrices.power_db.tolist() == [-90, -100, -95]
    assert matrices.delay.tolist() == [1e-7, 2e-7, 3e-7]
    assert matrices.los.tolist() == [True, False, False]
    np.testing.assert_allclose(np.degrees(matrices.elevation), [-2, -1, -3])
    assert flat.names == ("a", "b", "c")


def test_delays_have_a_digest_of_their_own():
    plain, early, late = (path_table([[-90]], [[5]], delay_s=delay) for delay in (None, [[1e-7]], [[2e-7]]))
    assert plain.fingerprint == early.fingerprint == late.fingerprint
    assert plain.timing_fingerprint is None
    assert early.timing_fingerprint != late.timing_fingerprint


def test_the_carrier_and_the_zenith_of_arrival_change_no_fingerprint():
    paths = {"power_db": [[-95, -90]], "azimuth_deg": [[5, 6]], "arrival_deg": [[7, 8]]}
    plain, full = path_table(**paths), path_table(**paths, arrival_zenith_deg=[[80, 60]], carrier_ghz=28)
    assert (plain.carrier_ghz, full.carrier_ghz, load_channels("munich").carrier_ghz) == (None, 28, 28)
    np.testing.assert_allclose(np.degrees(full.arrival_elevation), [30, 10])
    assert (full.fingerprint, full.timing_fingerprint) == (plain.fingerprint, plain.timing_fingerprint)


def test_a_path_too_faint_to_compute_with_is_left_out():
    assert path_table([[-80, -1100], [-1200, -90]], [[1, 2], [3, 4]]) == path_table(
        [[-80], [-90]], [[1], [4]]
    )


def test_munich_has_its_delays_and_the_fingerprint_that_stored_results_hold():
    munich = beamgym.load_channels("munich")
    assert munich.fingerprint == "f3144e8986035084"
    assert munich.delay[:2].tolist() == [1.5055961e-07, 2.7426231e-07]


def test_umi_names_the_bundled_table_unless_a_file_has_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_channels("umi").users > 1000
    (tmp_path / "umi").write_text("user,power_db,azimuth_deg,zenith_deg\n0,-90,5,90\n")
    assert load_channels("umi").users == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"azimuth_deg": [[1, 2, 3]]}, "differ in shape"),
        ({"azimuth_deg": [[1], [2]]}, "differ in shape"),
        ({"power_db": [[1j, 2]]}, "real numbers"),
        ({"power_db": np.zeros((2, 2, 2))}, "real numbers"),
        ({"power_db": [-90, -91], "azimuth_deg": [1, 2]}, "need user="),
        ({"user": [0, 0]}, "leave it out"),
        ({"azimuth_deg": [[1, NAN]]}, "User 0 .* azimuth_deg=nan"),
        ({"zenith_deg": [[95, -5]]}, "90 minus the elevation"),
        ({"zenith_deg": [[1.6, 1.7]]}, "radians"),
        ({"delay_s": [[100, 200]]}, "Give seconds"),
        ({"los": [[0.5, 1]]}, "los=0.5"),
        ({"power_db": [[NAN, -np.inf]]}, "no path"),
        ({"power_db": [[-9000, -9100]]}, "power_db=-9000"),
        ({"carrier_ghz": 28e9}, "carrier_ghz"),
        ({"arrival_zenith_deg": [[1.6, 1.7]]}, "radians"),
        ({"positions": [1, 2]}, r"shape \(1, 2\)"),
        ({"drop": [0, 1]}, "for each user"),
    ],
)
def test_bad_arrays_are_refused_with_the_fix(keywords, message):
    with pytest.raises(InputError, match=message):
        path_table(**{"power_db": [[-90, -91]], "azimuth_deg": [[1, 2]], **keywords})
