import math

import numpy as np
import pytest

from beamgym import InputError, load_channels
from beamgym.channels.files import text
from tests.oracles.channel_files import (
    HEADER,
    covariances_of,
    path_covariances,
    random_paths,
    scaled,
    table_text,
)

ROWS = random_paths()
CLEAN = table_text(ROWS)
LINES = CLEAN.splitlines()
EXPECTED = scaled(path_covariances(ROWS))


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, **options):
        path = tmp_path / "paths.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_channels(path, **options)

    return write_and_load


def converted(header, change):
    return table_text([change(*row) for row in ROWS], header)


def with_cell(row, column, value):
    rows = [list(each) for each in ROWS]
    rows[row - 2][column - 1] = value
    return table_text(rows)


def in_radians(user, power, azimuth, zenith):
    return user, power, math.radians(azimuth), math.radians(zenith)


def in_linear(user, power, *angles):
    return user, 10 ** (power / 10), *angles


DEGREE_SIGNS = table_text(ROWS, ("UE", "Gain [dB]", "Azimuth (°)", "Zenith (°)"))
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": DEGREE_SIGNS.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": DEGREE_SIGNS.encode("cp1252"),
    "chinese code page": DEGREE_SIGNS.encode("gbk"),
    "stray byte": DEGREE_SIGNS.replace("\n0,", "\nZoë,").encode().replace("ë".encode(), b"\xeb", 1),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "savetxt": "# " + CLEAN.replace(",", "  "),
    "padded cells": CLEAN.replace(",", " , "),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": table_text([[f'"{cell}"'.replace(".", ",") for cell in row] for row in ROWS]),
    "typographic minus": CLEAN.replace("-", "−"),
    "title": "Power, azimuth and zenith of each user\nexported today,,,\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "remarks": CLEAN.replace("\n3,", "\n# next, a street\n3,") + "End of the export",
    "joined files": "\n".join([*LINES[:7], *LINES[:1], *LINES[7:]]),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "row of units": "user,power,azimuth,zenith\n,dB,deg,deg\n" + "\n".join(LINES[1:]),
    "reversed rows": table_text(ROWS[::-1]),
    "reversed columns": table_text([row[::-1] for row in ROWS], HEADER[::-1]),
    "usual spellings": table_text(ROWS, ("User ID", "power_dBm", "AoD azimuth (deg)", "ZoD [degrees]")),
    "other spellings": table_text(ROWS, ("RX", "PATH GAIN IN DB", "Azimuth angle of departure", "theta_t")),
    "extra columns": converted(
        ("", "path id", "AoA azimuth", *HEADER, "note"), lambda *r: (1, 2, 3, *r, '"a,\nb"')
    ),
    "text names": converted(
        HEADER, lambda user, *rest: (("Zoë", "Åsa", "NA", "Bo", "Al", "Cy")[user], *rest)
    ),
    "no-break space": converted(HEADER, lambda u, *rest: (f"UE {u}", *rest)).replace("UE ", "UE\xa0", 1),
    "float names": converted(HEADER, lambda user, *rest: (float(user), *rest)),
    "padding": CLEAN + "0,NaN,NaN,NaN\n1,,,\n2,-inf,0,0\n3,#N/A,NA,null\nnan,nan,nan,nan\n",
    "users with no path": CLEAN + "6,nan,nan,nan\n7\nghost,,,\n",
    "elevation": converted((*HEADER[:3], "Elevation (deg)"), lambda u, p, a, z: (u, p, a, 90 - z)),
    "zenith called elevation": table_text(ROWS, ("user", "power", "aod_az", "aod_el")),
    "radians": converted(("user", "power_db", "azimuth_rad", "zenith"), in_radians),
    "linear": converted(("user", "Power (W)", *HEADER[2:]), in_linear),
    "amplitude": converted(("user", "magnitude", *HEADER[2:]), lambda u, p, *r: (u, 10 ** (p / 20), *r)),
    "path loss": converted(("user", "Path loss (dB)", *HEADER[2:]), lambda u, p, *r: (u, -p, *r)),
    "another scale": converted(HEADER, lambda u, p, *r: (u, p + 137, *r)),
}


@pytest.mark.filterwarnings("ignore:.*read as a zenith angle")
@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_gives_the_same_covariances(load, form):
    np.testing.assert_allclose(covariances_of(load(SAVED[form]), antennas=8), EXPECTED, atol=1e-9)


AMBIGUOUS = {
    "degrees or radians": (converted(("user", "power_db", "az", "zen"), in_radians), {"angle_unit": "rad"}),
    "dB or linear": (converted(("user", "power", *HEADER[2:]), in_linear), {"power_unit": "linear"}),
    "several columns": (converted((*HEADER, "gain_db"), lambda *r: (*r, 3)), {"columns": "power:power_db"}),
    "no column for the power": (
        table_text(ROWS, ("user", "S21 (dB)", *HEADER[2:])),
        {"columns": {"power": "S21 (dB)"}},
    ),
}


@pytest.mark.parametrize("doubt", AMBIGUOUS)
def test_an_ambiguity_names_the_argument_that_settles_it(load, doubt):
    content, options = AMBIGUOUS[doubt]
    with pytest.raises(InputError, match=f"{doubt}.*{next(iter(options))}="):
        load(content)
    np.testing.assert_allclose(covariances_of(load(content, **options), antennas=8), EXPECTED, atol=1e-9)


def test_a_steep_elevation_may_be_a_zenith(load):
    content = "user,power_db,azimuth_deg,elevation_deg\n0,-90,10,80\n"
    with pytest.raises(InputError, match="elevation_from="):
        load(content)
    assert load(content, elevation_from="zenith").elevation == pytest.approx([math.radians(10)])
    assert load(content, elevation_from="horizon").elevation == pytest.approx([math.radians(80)])


def test_users_with_no_path_count_but_rows_of_padding_do_not(load):
    assert load(SAVED["users with no path"]).users == 9
    assert load(SAVED["padding"] + "-,-,-,-\n").users == 6


def test_what_was_inferred_is_noted(load):
    with pytest.warns(UserWarning, match="read as a zenith angle"):
        notes = "\n".join(load(SAVED["zenith called elevation"]).notes)
    for decision in ("db, since it is negative", "deg, since it passes 2π", "measured from the zenith"):
        assert decision in notes


def test_a_missing_vertical_angle_is_warned_of_unless_confirmed(load, recwarn):
    content = table_text([row[:3] for row in ROWS], HEADER[:3])
    assert not load(content, columns="zenith:").elevation.any() and not recwarn
    with pytest.warns(UserWarning, match="horizontal"):
        load(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell(5, 2, "weak"), r"row 5, column 2 \('power_db'\): 'weak' is not a number"),
        ("Title\n\n" + with_cell(5, 3, "1_0"), "row 7, column 3"),
        (with_cell(5, 2, ""), "row 5, column 2.*no power"),
        (with_cell(5, 2, "inf"), "row 5, column 2.*beyond"),
        (with_cell(6, 3, "nan"), "row 6, column 3.*no finite angle"),
        (with_cell(6, 4, -20), "row 6, column 4.*from the zenith"),
        (with_cell(7, 1, ""), "row 7, column 1.*no user"),
        (with_cell(7, 3, '"1,234"'), "row 7, column 3.*ambiguous"),
        (with_cell(7, 3, '"12'), "row 7.*quotation mark"),
        (CLEAN.replace("azimuth_deg", "azimuth_rad"), "column 3.*out of range"),
        (CLEAN.replace("power_db", "power_linear"), "row 2, column 2.*negative"),
        (CLEAN.replace("power_db", "pathloss_db"), "amplifies"),
        (CLEAN.replace(".", ","), "row 2 has 7 cells.*Decimal commas"),
        (CLEAN.replace("\n3,", "\n3,-90\n3,"), "row 11 has 2 cells"),
        (CLEAN[: CLEAN.rindex(",") - 3], "truncated.*row 19"),
        (LINES[0], "no rows"),
        ("\n".join(LINES[1:]), "header"),
        (LINES[0] + "\n0,nan,nan,nan\n", "no path"),
        ("", "empty"),
        (bytes(range(256)) * 4, "not a table"),
    ],
    ids=range(20),
)
def test_a_bad_table_is_reported(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_rows_are_counted_across_chunks(load, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK_ROWS", 4)
    np.testing.assert_allclose(covariances_of(load(CLEAN), antennas=8), EXPECTED, atol=1e-9)
    with pytest.raises(InputError, match="row 17, column 4"):
        load(with_cell(17, 4, "?"))


def test_a_table_past_the_limit_is_refused_unread(load, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="past the limit of 100"):
        load(CLEAN)


def test_positions_count_from_the_array(load):
    content = converted((*HEADER, "X (m)", "rx_y"), lambda user, *rest: (user, *rest, 10 * user, 5))
    assert load(content).positions is None
    expected = [(10 * user - 1, 3) for user in range(6)]
    np.testing.assert_array_equal(load(content, array_position=(1, 2)).positions, expected)
    with pytest.raises(InputError, match=r"row 20, column 5.*one position"):
        load(content + "0,-90,0,90,77,5\n", array_position=(1, 2))


@pytest.mark.parametrize(
    "options", [{"axes": "user,antenna"}, {"base_station": 1}, {"array_position": (0, 0)}]
)
def test_an_option_that_cannot_apply_is_refused(load, options):
    with pytest.raises(InputError, match=f"{next(iter(options))}="):
        load(CLEAN, **options)


def test_a_file_is_parsed_again_only_when_it_changes(tmp_path):
    path = tmp_path / "paths.csv"
    path.write_text(with_cell(2, 2, -91))
    loads = [load_channels(path) for _ in range(3)]
    assert len(set(map(id, loads))) < 3  # The file may stop counting as fresh between two of them.
    path.write_text(with_cell(2, 2, -92))
    assert load_channels(path).fingerprint != loads[0].fingerprint


def test_the_fingerprint_follows_the_values_and_not_the_layout(load):
    table = load(CLEAN)
    assert load(SAVED["decimal commas"]) == table == load(SAVED["reversed rows"])
    assert repr(table) == f"PathTable('paths.csv', users=6, fingerprint='{table.fingerprint}')"
