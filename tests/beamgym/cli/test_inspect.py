import shlex

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

from beamgym.channels.summary import Summary
from beamgym.cli import main
from beamgym.engine.config import configure
from tests.oracles.channel_files import gaussian, table_text


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", gaussian(0, 1, 6, 8))


def test_it_tells_who_is_left_out_and_why_and_draws_a_picture(tmp_path, capsys):
    rows = [("a", -90, 0, 90), ("b", -92, 170, 90), ("f\x1bar", -130, 5, 90), ("indoors", "", "", "")]
    (tmp_path / "$a_$.csv").write_text(table_text(rows))
    assert main(["inspect", "$a_$.csv", "--set", "antennas=2x4"]) == 0
    output = capsys.readouterr().out
    for fact in (
        "2 in coverage, of 4",
        "1 with no path: indoors",
        r"1 more than 20 dB under the median (coverage_db): f\x1bar",
        "-130.0 to -90.0 dB per antenna, median -92.0, spread 40.0 dB",
        "50% of a user's power",
        "users=2 streams=1",
    ):
        assert fact in output
    with Image.open("$a_$.beams.png") as picture:
        assert len(picture.getcolors(2**20)) > 50


@pytest.mark.parametrize("words", [["--axes", "user,antenna"], ["--set", "axes=user,antenna"]])
def test_axes_come_from_a_flag_or_from_set(words, tmp_path, capsys):
    assert main(["inspect", "h.npy", "--no-picture", *words]) == 0
    output = capsys.readouterr().out
    assert "6 user × 8 antenna" in output and "rank one" in output
    assert not list(tmp_path.glob("*.png"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["h.npy"], "axes="),
        (["absent.csv"], "no channel file"),
        (["38901-uma"], "no file to inspect"),
        (["munich", "--out", "h.npy"], "not a picture"),
        (["munich", "--set", "channels=h.npy"], "given twice"),
    ],
)
def test_a_mistake_gets_a_message(words, message, capsys):
    assert main(["inspect", *words]) == 2
    assert message in capsys.readouterr().err


def test_its_last_lines_make_and_bench_the_env_that_it_described(capsys):
    np.save("my drops.npy", gaussian(0, 3, 6, 8))
    words = ["my drops.npy", "--axes", "drop,user,antenna", "--set", "antennas=2x4", "coverage_db=None"]
    assert main(["inspect", *words, "--no-picture"]) == 0
    output = capsys.readouterr().out
    assert "3, with 6 to 6 users in coverage" in output
    call, command = (line[10:] for line in output.splitlines()[-2:])
    with pytest.warns(UserWarning, match="rank one"):
        config = eval(call, {"gym": gym}).unwrapped.config
    assert (config.weighting, config.antennas, config.users, config.coverage_db) == ("pf", (2, 4), 6, None)
    assert main([*shlex.split(command)[1:], "--policies", "round-robin", "--episodes", "1"]) == 0


def test_it_prints_the_carrier_that_the_source_states(capsys):
    assert main(["inspect", "munich", "--no-picture"]) == 0
    assert "carrier   28 GHz" in capsys.readouterr().out


def test_the_picture_shows_a_path_in_its_beam(tmp_path):
    (tmp_path / "one.csv").write_text(table_text([(0, -90, 30, 90)]))
    _, model = configure(channels="one.csv", antennas=8)
    np.testing.assert_allclose(Summary(model).beam_gain(), 8 * np.eye(8)[[2]], atol=1e-9)
