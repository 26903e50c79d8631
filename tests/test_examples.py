"""Every example runs as it stands."""

import re
import runpy
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow  # Each example runs for some seconds.

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
OPTIONAL = {"sb3_contrib", "sionna", "minari", "pettingzoo", "tensordict", "torchrl"}
# The flags that cut the examples short which train for minutes.
BRIEF = {
    **dict.fromkeys(("network_ppo", "network_torchrl"), "--slots 10 --episode-slots 6 --users 2 --drops 1"),
    "learn_precoder": "--drops 2 --slots 15 --updates 10 --episodes 2",
    "learn_values": "--env-id BeamSched-Small-v0 --num-envs 2 --slots 20 --test-episodes 1",
    "learn_per_layer": "--env-id BeamSched-Small-v0 --num-envs 2 --steps 40 --test-episodes 1",
}


def test_the_examples_are_found():
    assert {"make_and_step", "stock_ppo", "own_policy"} <= {path.stem for path in EXAMPLES}


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs_and_prints_figures(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path), *BRIEF.get(path.stem, "").split()])
    try:
        runpy.run_path(str(path), run_name="__main__")
    except (ModuleNotFoundError, SystemExit) as error:
        cause = error.__context__ if isinstance(error, SystemExit) else error
        if isinstance(cause, ModuleNotFoundError) and cause.name.partition(".")[0] in OPTIONAL:
            pytest.skip(f"{cause.name} is not installed.")
        raise
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed) and not re.search(r"\bnan\b|crashed|Traceback", printed)
