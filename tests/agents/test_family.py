"""A new family of agents needs one folder and one registration, as CONTRIBUTING.md shows."""

import ast
import re
import sys
from pathlib import Path

import pytest
import torch

import agents
import beamgym
from agents import family
from agents.loading import load, save_agent
from agents.training import Settings, resume, run, train
from agents.training.checkpoint import load_checkpoint, save_checkpoint
from beamgym.cli import main

ROOT = Path(__file__).parents[2]
SIZES = {"antennas": 12, "users": 8, "streams": 3, "max_episode_steps": 30}


@pytest.fixture
def scorer(tmp_path, monkeypatch):
    """The guide's code as the folder ``agents/scorer``, with the guide's line in the table."""
    guide = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").partition("## A family of agents")[2]
    (folder := tmp_path / "source" / "scorer").mkdir(parents=True)
    (folder / "family.py").write_text(re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1])
    monkeypatch.setattr(agents, "__path__", [*agents.__path__, str(folder.parent)])
    monkeypatch.setitem(family.FAMILIES, *re.search(r'its line is `"(\w+)": "(.*?)"`', guide).groups())
    monkeypatch.setattr(run, "plot_curve", lambda *_: None)
    yield
    for name in ("agents.scorer", "agents.scorer.family"):
        sys.modules.pop(name, None)


@pytest.mark.usefixtures("scorer")
def test_a_new_family_is_trained_resumed_saved_and_played(tmp_path, monkeypatch):
    settings = Settings(keywords=SIZES, algo="bc", network="scorer", rounds=3, envs=8, validation_episodes=2)
    whole = train(settings, tmp_path / "whole", progress=False)
    progress = load_checkpoint(whole / "checkpoint.safetensors")["progress"]
    scores = [row["score"] / progress["experts"]["igs"] for row in progress["history"]]
    assert scores[0] == 0 and scores[-1] > 0.4  # It starts by starving users, and it cannot see interference.

    def save_and_stop(path, state):
        save_checkpoint(path, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, "save_checkpoint", save_and_stop)
        train(settings, tmp_path / "broken", progress=False)
    name, model, _ = load(resume(tmp_path / "broken", progress=False))
    assert name == "scorer"
    torch.testing.assert_close(model.state_dict(), load(whole).model.state_dict(), atol=0, rtol=0)

    save_agent(model, path := tmp_path / "copy.safetensors")
    copy, trained, random = beamgym.compare([path, whole, "random"], episodes=2, optimum=False, **SIZES)
    assert (
        trained.knows == "statistical" and copy.geomean_rate == trained.geomean_rate > 2 * random.geomean_rate
    )


@pytest.mark.usefixtures("scorer")
def test_the_command_knows_what_a_new_family_supports(tmp_path, capsys):
    command = ["train", "--network", "scorer", "--out", str(tmp_path / "run")]
    assert (
        main([*command, "--algo", "dagger"]) == 2
        and "cannot train the linear scorer" in capsys.readouterr().err
    )
    assert main([*command, "--algo", "bc", "--varied"]) == 2 and "one env" in capsys.readouterr().err
    assert Settings(algo="bc").family_name() == "pairs"


def test_training_and_loading_import_no_family():
    folders = {entry.split(".")[1] for entry in family.FAMILIES.values()}
    assert folders == {"guide", "moves", "pairs", "sb3"}
    for path in (*ROOT.glob("agents/*.py"), *ROOT.glob("agents/training/*.py")):
        imports = [
            node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        assert not [
            node.module for node in imports if re.match(rf"agents\.({'|'.join(folders)})\b", node.module)
        ]
