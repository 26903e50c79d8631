import argparse

from beamgym.cli import calibrate


def test_it_prints_the_percentiles_and_draws_each_scenario(tmp_path, capsys):
    calibrate.add_arguments(parser := argparse.ArgumentParser())
    calibrate.run(parser.parse_args(["--users", "500", "--out", str(tmp_path / "new")]))
    lines = capsys.readouterr().out.splitlines()
    assert lines[2].startswith("| UMa coupling gain | -1") and "[-153.9, -147.5]" in lines[2]
    assert "of 30 percentiles" in lines[9]
    assert sorted(path.name for path in (tmp_path / "new").iterdir()) == [
        "calibration-uma.png",
        "calibration-umi.png",
    ]
