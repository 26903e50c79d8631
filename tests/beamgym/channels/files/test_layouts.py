"""The layouts that other tools write, and the recipes for those that have no reader."""

import json
import re
import struct
import textwrap
import warnings

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from beamgym import InputError, load_channels, path_table
from beamgym.channels import estimation
from beamgym.channels.files import npy
from tests.oracles.channel_files import (
    antenna_env,
    cell_array,
    gaussian,
    random_paths,
    write_hdf5,
    write_v73,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

H = gaussian(0, 6, 8, 20)  # user, antenna, time
SNAPSHOTS = load_channels(H, "user,antenna,time")
POWER, AZIMUTH, ZENITH = np.array(random_paths())[:, 1:].T.reshape(3, 6, 3)
DELAY, LOS = -1e-9 * POWER, POWER > -93
FIELDS = {"gain": POWER, "aodAz": AZIMUTH, "zod": ZENITH, "dly": DELAY, "los": LOS}
TABLE = path_table(POWER, AZIMUTH, ZENITH, delay_s=DELAY, los=LOS)


def write_v5(path, **arrays):
    savemat(path, arrays)


def assert_table(table, expected=TABLE, names=("starts", "power_db", "azimuth", "elevation", "delay", "los")):
    for name in names:
        np.testing.assert_allclose(getattr(table, name), getattr(expected, name), rtol=1e-6, err_msg=name)


def of_user(user):
    return {name: values[user] for name, values in FIELDS.items()}


def struct_array(users):
    return np.array([[tuple(user.values()) for user in users]], [(name, object) for name in users[0]])


PATH_WRITERS = {
    "plain.mat": lambda path: savemat(path, FIELDS),
    "struct.mat": lambda path: savemat(path, {"pathData": FIELDS, "fc": 28e9}),
    "a.npz": lambda path: np.savez(path, **FIELDS),
    "a.h5": lambda path: write_hdf5(path, **{f"rays/{name}": values for name, values in FIELDS.items()}),
    "v73.mat": lambda path: write_v73(path, pathData=FIELDS),
    "structs.mat": lambda path: savemat(path, {"ue": struct_array([of_user(n) for n in range(6)])}),
    "cells.mat": lambda path: savemat(path, {"ue": cell_array([of_user(n) for n in range(6)])}),
    "cells73.mat": lambda path: write_v73(path, ue=cell_array([of_user(n) for n in range(6)])),
    "structs73.mat": lambda path: write_v73(path, ue={k: cell_array(v) for k, v in FIELDS.items()}),
    "groups.h5": lambda path: write_hdf5(
        path, **{f"ue{n + 7}/{name}": values for n in range(6) for name, values in of_user(n).items()}
    ),
    "columns.npz": lambda path: np.savez(
        path, ue=np.repeat(list("abcdef"), 3), **{name: values.ravel() for name, values in FIELDS.items()}
    ),
}


@pytest.mark.parametrize("name", PATH_WRITERS)
def test_paths_in_a_field_for_each_quantity(tmp_path, name):
    PATH_WRITERS[name](tmp_path / name)
    assert_table(load_channels(tmp_path / name))


@pytest.mark.parametrize("write", [write_v5, write_v73])
def test_a_variable_may_state_the_carrier(tmp_path, write):
    write(path := tmp_path / "a.mat", rays=FIELDS, fc=np.float32([28e9]))
    assert load_channels(path).carrier_ghz == 28
    write(path, low={"H": H, "fc": np.array([3.5])}, high={"H": H, "fc": np.array([28.0])})
    channels = load_channels(path, "user,antenna,time", "low/H")
    assert channels.carrier_ghz == 3.5 and channels == SNAPSHOTS
    write(path, low={"H": H}, high={"H": H, "fc": np.array([28.0])})
    assert load_channels(path, "user,antenna,time", "low/H").carrier_ghz is None
    write(path, H=H, parameters={"center_frequency": np.array([2e9])})
    assert load_channels(path, "user,antenna,time").carrier_ghz == 2
    write(path, H=H, freq=3.5e9 + 30e3 * np.arange(20))
    assert load_channels(path, "user,antenna,time").carrier_ghz is None


def test_an_attribute_of_an_hdf5_file_may_state_the_carrier(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["H"] = H
        file.attrs.update(carrier_frequency=3.5e9, carrier="n78", bandwidth=1e9)
    channels = load_channels(path, "user,antenna,time")
    assert channels.carrier_ghz == 3.5 and channels == SNAPSHOTS


def test_paths_of_any_number_with_other_names_and_complex_gains(tmp_path):
    users = [
        {"a": 1j * 10 ** (POWER[n, : n % 4] / 20), "phi_t": np.radians(AZIMUTH[n, : n % 4])} for n in range(6)
    ]
    savemat(tmp_path / "a.mat", {"ue": struct_array(users)})
    table = load_channels(tmp_path / "a.mat", columns="power:a,zenith:", angle_unit="rad")
    expected = path_table(*([values[n, : n % 4] for n in range(6)] for values in (POWER, AZIMUTH)))
    assert_table(table, expected, ("starts", "power_db", "azimuth"))


def test_paths_by_users_are_not_taken_for_users_by_paths(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, **{name: values.T for name, values in FIELDS.items()})
    with pytest.warns(UserWarning, match='"path,user" \\(6 users'):
        load_channels(path)
    assert_table(load_channels(path, "path,user"))
    np.savez(path, gain=np.where(np.arange(3)[:, None] > np.arange(6), np.nan, POWER.T), aod=AZIMUTH.T)
    with pytest.raises(InputError, match=r"padding .* suggests paths × users"):
        load_channels(path)


def test_paths_with_drops_and_a_bad_entry(tmp_path):
    fields = {name: values.reshape(2, 3, 3).copy() for name, values in FIELDS.items()}
    np.savez(path := tmp_path / "a.npz", **fields)
    with pytest.raises(InputError, match='axes="drop,user,path"'):
        load_channels(path)
    assert_table(table := load_channels(path, "drop,user,path"))
    assert table.drops.tolist() == [0, 0, 0, 1, 1, 1]
    fields["aodAz"][1, 2, 0] = np.inf
    np.savez(path, **fields)
    with pytest.raises(InputError, match="'aodAz' at drop 1, user 2, path 0"):
        load_channels(path, "drop,user,path")


@pytest.mark.parametrize("write", [write_v5, write_v73])
def test_a_cell_for_each_user_is_not_passed_over_for_a_matrix_beside_it(tmp_path, write):
    write(path := tmp_path / "a.mat", H=cell_array(H), pos=np.ones((6, 3)))
    assert load_channels(path, "user,antenna,time") == load_channels(path, "antenna,time") == SNAPSHOTS
    write(path, H=cell_array(H), W=gaussian(1, 8, 16))
    with pytest.raises(InputError, match=r"shape \(6, 8, 20\)"):
        load_channels(path, "antenna,user")
    with pytest.warns(UserWarning, match=r"H is taken .* also holds W"):
        assert load_channels(path, "user,antenna,time") == SNAPSHOTS
    assert load_channels(path, "user,antenna,time", "H") == SNAPSHOTS
    write(path, data=cell_array(H), W=gaussian(1, 8, 16))
    with pytest.raises(InputError, match=r'several arrays.*variable="data"'):
        load_channels(path, "antenna,user")


@pytest.mark.parametrize("write", [write_v5, write_v73])
def test_a_matrix_of_channels_still_loads_beside_cells(tmp_path, write):
    write(path := tmp_path / "a.mat", H=H, extra=cell_array(H[:2]))
    with pytest.warns(UserWarning, match="also holds extra"):
        assert load_channels(path, "user,antenna,time") == SNAPSHOTS


@pytest.mark.parametrize("write", [write_v5, write_v73])
def test_cells_of_other_lengths_are_padded(tmp_path, write):
    write(path := tmp_path / "a.mat", H=cell_array([H[0], np.zeros((0, 0)), H[2, :, :5]]))
    expected = H[:3].copy()
    expected[1], expected[2, :, 5:] = np.nan, np.nan
    np.testing.assert_array_equal(
        load_channels(path, "antenna,time").values[:, :, 0, 0].swapaxes(1, 2), expected
    )


def test_quadrigas_layouts_need_no_axes(tmp_path):
    coefficients = [gaussian(n, 2, 8, 2 + n % 3, 3) for n in range(12)]  # rx antenna, antenna, path, time
    expected = np.array([values.sum(axis=2) for values in coefficients]).transpose(0, 3, 1, 2)
    savemat(
        tmp_path / "a.mat", {"c": struct_array([{"coeff": c, "delay": c[0, 0].real} for c in coefficients])}
    )
    write_v73(tmp_path / "b.mat", c={"coeff": cell_array(coefficients)})
    with h5py.File(tmp_path / "c.h5", "w") as file:
        for user, time in np.ndindex(12, 3):
            values = coefficients[user][..., time].T
            group = file.create_group(f"channel_{user + 1}/Snap_{time}")
            group.update(coeff_re=values.real, coeff_im=values.imag, delay=abs(values))
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(load_channels(path).values[:, :, 0], expected)


def test_a_quadriga_uplink_is_a_question(tmp_path):
    savemat(path := tmp_path / "a.mat", {"c": struct_array([{"coeff": h[:, None, None]} for h in H])})
    with pytest.raises(InputError, match="an uplink: 6 users × 8 antennas") as error:
        load_channels(path)
    assert load_channels(path, examples(error)[1][0]) == SNAPSHOTS


def examples(error):
    found = re.findall(r'"([a-z_,]+)" \([^()]*?(\d+) users × (\d+) antennas\)', str(error.value))
    return [(axes, int(users), int(antennas)) for axes, users, antennas in found]


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((6, 1, 1, 8, 5, 1), "user,rx_antenna,base_station,antenna,path,time"),
        ((1, 6, 1, 1, 8, 23, 4), "batch,user,rx_antenna,base_station,antenna,path,time"),
        ((1, 6, 1, 1, 8, 14, 4), "batch,user,rx_antenna,base_station,antenna,time,subcarrier"),
        ((3, 1, 8, 6, 1, 5, 2), "drop,base_station,antenna,user,rx_antenna,path,time"),
    ],
)
def test_the_first_example_for_sionnas_arrays_is_the_right_one(shape, axes):
    with pytest.raises(InputError) as error:
        load_channels(gaussian(0, *shape))
    assert examples(error)[0] == (axes, 6, 8)


def test_every_example_in_an_error_loads_as_it_says():
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    for _ in range(100):
        shape = (3, *rng.choice([1, 1, 2, 3, 4], rng.integers(0, 7)), 5)
        values = gaussian(0, *shape) if rng.random() < 0.7 else rng.normal(size=shape)
        with pytest.raises(InputError) as error:
            load_channels(values)
        assert examples(error), shape
        for axes, users, antennas in examples(error):
            if "antenna,antenna" not in axes.replace("rx_antenna", ""):
                channels = load_channels(values, axes, base_station=0 if "base_station" in axes else None)
                drops = 1 if channels.drops is None else channels.drops.max() + 1
                assert (channels.users // drops, channels.values.shape[-1]) == (users, antennas)


@pytest.mark.parametrize(
    ("values", "axes", "message"),
    [
        (np.repeat(H[:, :, None], 14, axis=2), "user,antenna,path,time", "OFDM symbols"),
        (gaussian(0, 6, 1, 1, 8, 5, 1), "time,user,antenna", "6 users × 8 antennas"),
        (
            np.ones((2, 6, 1, 1, 8, 3)),
            "re_im,user,rx_antenna,base_station,antenna,path",
            r"passband.*cir\(\)",
        ),
    ],
    ids=range(3),
)
def test_axes_that_would_misread_sionna_are_warned_of(values, axes, message):
    with pytest.warns(UserWarning) as cautions:
        load_channels(values, axes)
    assert re.search(message, str(cautions[0].message))


def test_the_antenna_limit_is_checked_from_the_header_without_axes(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("R", (2, 9000, 9000), np.complex64, chunks=True)
    with pytest.raises(InputError, match=r"column-major.*past the limit of 8,192 antennas"):
        load_channels(path)


@pytest.mark.parametrize("fault", [MemoryError(), OSError("Can't read data (memory allocation failed)")])
def test_too_little_memory_is_reported_as_that(tmp_path, monkeypatch, fault):
    def fail(*_, **__):
        raise fault

    np.save(path := tmp_path / "a.npy", H)
    monkeypatch.setattr(npy.npy_format, "read_array", fail)
    with pytest.raises(InputError, match=r"not enough free memory to load a\.npy"):
        load_channels(path, "user,antenna,time")
    if isinstance(fault, MemoryError):
        monkeypatch.setattr(estimation, "_sample_modes", fail)
        with pytest.raises(MemoryError, match="not enough free memory to estimate"):
            antenna_env(7 * H, axes="user,antenna,time")


def insite_text(kind, phase=""):
    lines = ["# Receiver Set: street", "", "  7"]
    for user in range(6):
        lines += [f"{user + 1} 3", *["-90.0 1e-7 1e-8"] * (kind == "paths")]
        for number, (power, azimuth, zenith, delay, los) in enumerate(
            zip(*of_user(user).values(), strict=True)
        ):
            if kind == "dod":
                lines.append(f"{number + 1} {azimuth} {zenith} {power}")
                continue
            lines += [
                f"{number + 1} {int(not los)} {power} {phase} {delay:E} 80 {-azimuth} {zenith} {azimuth}"
            ]
            lines += ["Tx-Rx ", "5 1 9"] if los else ["Tx-R-Rx ", "5 1 9", "0 0 0"]
            lines += [f"{10 * user} 4 1.5"]
    return "\r\n".join([*lines, "7 0"])


@pytest.mark.parametrize(("kind", "phase"), [("dod", ""), ("paths", ""), ("paths", "45.0")])
def test_wireless_insite(tmp_path, kind, phase):
    path, text = tmp_path / f"my.paths.city.{kind}.t001_05.r006.p2m", insite_text(kind, phase)
    path.write_text(text, encoding="utf-16")
    table = load_channels(path)
    assert table.path_counts.tolist() == [3] * 6 + [0]
    assert table.user_name(6) == "7" and table.file_power_dbm is None
    assert_table(table, names=("power_db", "azimuth", "elevation"))
    if kind == "paths":
        assert_table(table, names=("delay", "los"))
        np.testing.assert_array_equal(table.arrival, -table.azimuth)
        np.testing.assert_allclose(np.degrees(table.arrival_elevation), 10)
        assert table.positions[:6].tolist() == [[10 * user - 5, 3] for user in range(6)]
    for broken in (text[: len(text) // 2], text + "\n8 0", text.replace("\r\n2 3", "\r\n2 4")):
        path.write_text(broken)
        with pytest.raises(InputError, match="truncated or damaged"):
            load_channels(path)


def test_insites_arrivals_are_not_taken_for_departures(tmp_path):
    (path := tmp_path / "paths.doa.t001_05.r006.p2m").write_text(insite_text("dod"))
    with pytest.raises(InputError, match=r"\.paths or \.dod"):
        load_channels(path)


def by_recipe(path, name):
    with pytest.raises(InputError, match=name) as error:
        load_channels(path)
    exec(textwrap.dedent(str(error.value).partition("\n")[2]), names := {})
    return names["channels"]


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_the_recipe_for_nist_qd(tmp_path):
    keys = ("Gain", "AODAZ", "AODEL", "Delay")
    links = [
        {"TX": tx, "RX": n + 1, "PAA_TX": 0, "PAA_RX": 0}
        | {key: [list(values), [0]] for key, values in zip(keys, of_user(n).values(), strict=False)}
        for tx, n in np.ndindex(2, 6)
    ]
    (path := tmp_path / "qdOutput.json").write_text("\n".join(map(json.dumps, links)))
    assert_table(by_recipe(path, "Q-D"), names=("starts", "power_db", "azimuth", "elevation", "delay"))
    path.write_text('[{"user": 0, "power_db": -90, "azimuth_deg": 3}]')
    with pytest.raises(InputError, match=r"is JSON.*path_table"):
        load_channels(path)


@pytest.mark.parametrize(("name", "write"), [("e0.hdf5", write_hdf5), ("e0.npz", np.savez)])
def test_the_recipe_for_raymobtime(tmp_path, name, write):
    rays = np.full((6, 5, 8), np.nan)
    rays[:, :3] = np.stack([POWER, DELAY, ZENITH, AZIMUTH, POWER, POWER, LOS, POWER], axis=2)
    write(tmp_path / name, allEpisodeData=rays.reshape(2, 3, 5, 8))
    assert_table(table := by_recipe(tmp_path / name, "Raymobtime"))
    assert table.drops.tolist() == [0, 0, 0, 1, 1, 1]


def test_the_recipe_for_deepmimo_v2(tmp_path):
    for kind, columns in {"DoD": (AZIMUTH, ZENITH, POWER), "CIR": (AZIMUTH, DELAY, POWER)}.items():
        paths = np.stack([np.ones((6, 3)), *columns], axis=2).reshape(6, -1)
        flat = [7, *np.column_stack([np.arange(6), np.full(6, 3), paths]).ravel(), 6, 0]
        savemat(tmp_path / f"O1_60.3.{kind}.mat", {f"{kind}_array_full": flat})
    for path in (tmp_path, tmp_path / "O1_60.3.DoD.mat"):
        table = by_recipe(path, "DeepMIMO v2")
        assert table.path_counts.tolist() == [3] * 6 + [0]
        assert_table(table, names=("power_db", "azimuth", "elevation", "delay"))


def test_a_cell_of_matlab_tables_is_named_with_its_recipe(tmp_path):
    write_v73(
        path := tmp_path / "a.mat", rays=cell_array([np.ones((1, 6), np.uint32)] * 3), pos=np.ones((3, 3))
    )
    with h5py.File(path, "a") as file:
        for reference in file["rays"][()].flat:
            file[reference].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
    with pytest.raises(InputError, match=r"each table in rays a user column.*writetable"):
        load_channels(path)


@pytest.mark.parametrize(
    ("matlab_class", "recipe"), [("table", r"writetable\(T,"), ("qd_channel", "c.coeff")]
)
def test_a_matlab_table_or_object_is_named_with_its_recipe(tmp_path, matlab_class, recipe):
    savemat(v5 := tmp_path / "v5.mat", {"pos": np.ones((6, 3)), "sites": np.ones((4, 3))})
    texts = [struct.pack("<II16s", 1, len(text), text.encode()) for text in ("T", "MCOS", matlab_class)]
    body = struct.pack("<4I", 6, 8, 17, 0) + b"".join(text[: 16 + 8 * (text[4] > 8)] for text in texts)
    v5.write_bytes(v5.read_bytes() + struct.pack("<II", 14, len(body)) + body)
    write_v73(v73 := tmp_path / "v73.mat", T=np.ones((1, 6), np.uint32))
    with h5py.File(v73, "a") as file:
        file["T"].attrs.update(MATLAB_class=np.bytes_(matlab_class), MATLAB_object_decode=3)
    for path in (v5, v73):
        for variable in (None, "T"):
            with pytest.raises(InputError, match=f"T \\(a MATLAB .*{recipe}"):
                load_channels(path, variable=variable)
