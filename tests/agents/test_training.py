import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import beamgym
from agents.pairs.imitation import matched_pairs
from agents.training import Settings, resume, run, train
from agents.training.checkpoint import load_checkpoint, save_checkpoint
from agents.training.folder import stored_settings
from agents.training.validation import validate, validation_score
from beamgym.cli import main
from beamgym.seeds import VALIDATION_SEED

pytestmark = pytest.mark.slow  # The move networks take over a minute to compile.

SIZES = {"antennas": 12, "users": 8, "streams": 3}
TINY = Settings(keywords=SIZES | {"max_episode_steps": 8}, envs=2, rounds=2, validation_episodes=1)
CELL = {"link": "nr", "csi": "reported", "action": "flexible", "subbands": 2, "csi_period": 3}
FLAGS = ["--envs", "2", "--validation-episodes", "1", "--set", "antennas=2x6", "users=8", "streams=3"]
FLAGS += ["max_episode_steps=8"]


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(run, "plot_curve", lambda *_: None)


def checkpoint(folder):
    return load_checkpoint(folder / "checkpoint.safetensors")


def tensors_in(value):
    if isinstance(value, dict | list | tuple):
        return [
            t for item in (value.values() if isinstance(value, dict) else value) for t in tensors_in(item)
        ]
    return [value] if isinstance(value, torch.Tensor) else []


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize(
    ("changes", "stop_at"),
    [
        ({"imitation_rounds": 2}, 2),
        ({"imitation_rounds": 2}, 3),
        ({"algo": "imitation-ppo", "imitation_rounds": 1}, 2),
        ({"algo": "imitation-ppo", "imitation_rounds": 1}, 3),
        ({"algo": "shared-ppo"}, 2),
        ({"algo": "bc"}, 1),
        ({"algo": "counterfactual", "varied": True, "envs": 4}, 2),
        ({"algo": "sb3-ppo", "envs": 8}, 2),
        ({"algo": "sb3-a2c"}, 2),
        ({"network": "moves", "imitation_rounds": 1}, 2),
        ({"algo": "counterfactual", "keywords": TINY.keywords | CELL}, 2),
        ({"algo": "policy-gradient", "keywords": TINY.keywords | CELL}, 2),
    ],
)
def test_an_interrupted_run_ends_where_an_unbroken_one_does(tmp_path, monkeypatch, changes, stop_at):
    settings, saves = replace(TINY, **changes), []
    whole = checkpoint(train(settings, tmp_path / "whole", progress=False))

    def interrupted_save(path, state):
        saves.append(path)
        if len(saves) == stop_at:
            raise KeyboardInterrupt
        save_checkpoint(path, state)

    monkeypatch.setattr(run, "save_checkpoint", interrupted_save)
    with pytest.raises(KeyboardInterrupt):
        train(settings, tmp_path / "broken", progress=False)
    resumed = checkpoint(resume(tmp_path / "broken", progress=False))
    assert len(saves) == whole["progress"]["rounds"] + 1
    assert resumed["progress"] == whole["progress"]
    torch.testing.assert_close(tensors_in(resumed), tensors_in(whole), atol=0, rtol=0)


@pytest.mark.usefixtures("no_pictures")
def test_sac_trains_resumes_and_plays(tmp_path):
    folder = train(replace(TINY, algo="sb3-sac", envs=8), tmp_path, progress=False)
    state = checkpoint(folder)
    assert state["state"]["entropy"] != 0
    assert checkpoint(resume(folder, progress=False))["progress"] == state["progress"]
    assert validation_score(folder, TINY) == max(row["score"] for row in state["progress"]["history"])


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize(
    ("algo", "knows", "share"), [("dagger", "statistical", 0.95), (Settings().algo, "feedback", 1.05)]
)
def test_a_short_run_learns_what_holds_on_test_drops(tmp_path, algo, knows, share):
    settings = Settings(keywords=SIZES | {"max_episode_steps": 100}, algo=algo, rounds=3, envs=8)
    folder = train(settings, tmp_path, progress=False)
    agent, expert = (beamgym.evaluate(p, episodes=4, optimum=False, **SIZES) for p in (folder, "igs"))
    assert agent.knows == knows and agent.geomean_rate > share * expert.geomean_rate


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize(
    ("algo", "keywords"),
    [
        (Settings().algo, {"action": "powers", "weighting": "pf", "fading": "doppler", "speed_mps": 3}),
        ("imitation-ppo", {"action": "flexible", "traffic": "bernoulli", "precoder": "zf", "link": "nr"}),
        ("shared-ppo", {"action": "flexible", "subbands": 2, "csi": "reported", "csi_period": 3}),
    ],
)
def test_a_run_under_other_stages_saves_the_agent_that_it_validated(tmp_path, algo, keywords):
    settings = replace(TINY, algo=algo, rounds=1, keywords=TINY.keywords | {"utility": "sum"} | keywords)
    scores = [
        row["score"] for row in checkpoint(train(settings, tmp_path, progress=False))["progress"]["history"]
    ]
    assert validation_score(tmp_path, settings) == (min if "traffic" in keywords else max)(scores) > 0


def test_counterfactual_training_says_that_it_ignores_the_reward(tmp_path):
    with pytest.warns(UserWarning, match="ignores reward='sum_rate'"):
        run.start(replace(TINY, keywords={"reward": "sum_rate"}), tmp_path)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"utility": "sum"},
        {"traffic": "bernoulli", "link": "nr"},
        {"traffic": "ftp3", "files_per_s": 100, "file_mb": 0.02},
        {"traffic": "xr", "video_mbps": 20, "user_antennas": 2},
    ],
)
def test_validation_scores_and_ranks_as_a_benchmark_does(keywords):
    keywords = SIZES | keywords | {"max_episode_steps": 60}
    comparison = beamgym.compare(["igs"], episodes=2, seed=VALIDATION_SEED, optimum=False, **keywords)
    standings, result = comparison.standings[0], comparison.results[0]
    score, rank = validate("igs", Settings(keywords=keywords, validation_episodes=2))
    assert score == pytest.approx(result[standings.headline], rel=1e-5)
    assert rank == pytest.approx(standings.rank_key(result), rel=1e-5)


@pytest.mark.usefixtures("no_pictures")
def test_a_score_from_before_an_upgrade_does_not_keep_a_better_agent_out(tmp_path, monkeypatch):
    def save_and_stop(path, state):
        save_checkpoint(path, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, "validate", lambda *_: (1e9, (-1e9,)))
        patch.setattr(run, "save_checkpoint", save_and_stop)
        train(replace(TINY, algo="bc", rounds=3, keywords=TINY.keywords | {"utility": "sum"}), tmp_path)
    before = validation_score(tmp_path, settings := stored_settings(tmp_path))
    with pytest.warns(UserWarning, match="another validation score"):
        progress = checkpoint(resume(tmp_path, progress=False))["progress"]
    later = [row["score"] for row in progress["history"][progress["curve_start"] :]]
    assert len(later) == 2 and validation_score(tmp_path, settings) == max(later) > before


def test_a_teachers_users_are_matched_to_its_beams():
    power = np.array([[5.0, 4, 0, 0], [0, 0, 0, 0], [4, 0, 1, 0]])
    pairs = matched_pairs(beamgym.Schedule(np.array([0, 2]), np.array([0, 1, 2])), power)
    assert np.argwhere(pairs).tolist() == [[0, 1], [0, 2], [2, 0], [2, 2]]


def test_varied_rounds_hold_the_asked_number_of_drops():
    for seed in range(6):
        envs = replace(TINY, algo="dagger", varied=True, envs=14).round_envs(np.random.default_rng(seed))
        assert sum(env.num_envs for env in envs) == 14
        assert {env.max_episode_steps for env in envs} == {8}


def test_the_command_leaves_a_whole_run_and_never_overwrites_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = ["train", "--algo", "bc", "--rounds", "2", "--episodes", "1", *FLAGS, "utility=sum"]
    assert main(command) == 0
    printed = capsys.readouterr().out.splitlines()
    assert len(printed) < 15 and printed[-1].split() == ["Learning", "curve:", "runs/bc-1/learning-curve.png"]
    folder = tmp_path / "runs" / "bc-1"
    results = json.loads((folder / "benchmark.json").read_text())["results"]
    means = {result["policy"]: result["sum_rate"] for result in results}
    weakest = {result["policy"]: result["p5_rate"] for result in results}
    row = next(line.split() for line in printed if line.startswith("agent"))
    assert row[2:] == [
        f"{each:.3f}" for each in (means["agent"] / means["igs"], weakest["agent"], means["agent"])
    ]
    assert (folder / "learning-curve.png").read_bytes().startswith(b"\x89PNG")
    logged = EventAccumulator(str(folder / "tensorboard")).Reload().Scalars("validation/agent")
    assert [event.step for event in logged] == [0, 16, 32]

    agent = (folder / "agent.safetensors").read_bytes()
    assert main([*command, "--out", str(folder)]) == 2 and "--resume" in capsys.readouterr().err
    assert main([*command, "--resume", "--seed", "1"]) == 2 and "seed=0, not 1" in capsys.readouterr().err
    assert main([*command, "--resume", "--episodes", "0"]) == 0
    assert main([*command, "--init", str(folder), "--episodes", "0"]) == 0
    assert (tmp_path / "runs" / "bc-2").is_dir() and (folder / "agent.safetensors").read_bytes() == agent


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.usefixtures("no_pictures")
def test_a_full_disk_stops_a_run_with_one_message_and_loses_nothing(tmp_path, monkeypatch, capfd):
    settings = replace(TINY, algo="bc")
    whole = checkpoint(train(settings, tmp_path / "whole", progress=False))
    folder, real_open = run.start(settings, tmp_path / "run"), Path.open

    def full_after_a_round(path, mode="r", *rest, **more):
        full = "tfevents" in path.name and (folder / "checkpoint.safetensors").exists()
        return real_open(Path("/dev/full") if full else path, mode, *rest, **more)

    command = ["train", "--resume", str(folder), "--episodes", "0"]
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", full_after_a_round)
        for _ in range(2):
            assert main(command) == 2
            said = capfd.readouterr().err
            assert "No space left" in said and f"--resume {folder}" in said and "Traceback" not in said
    assert main(command) == 0 and checkpoint(folder)["progress"] == whole["progress"]
    logged = EventAccumulator(str(folder / "tensorboard")).Reload().Scalars("validation/agent")
    assert [event.step for event in logged] == [0, 16, 32]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--algo", "dager"], "Did you mean 'dagger'"),
        (["--expert", "igz"], "Did you mean 'igs'"),
        (["--expert", "exhaustive"], "schedules"),
        (["--env", "BeamSched-v9"], "Unknown environment"),
        (["--set", "snr=3"], "snr_db"),
        (["--set", "max_episode_steps=-1"], "episodes end"),
        (["--rounds", "0"], "at least 1"),
        (["--learning-rate", "nan"], "finite"),
        (["--algo", "ppo", "--varied"], "one env"),
        (["--set", "precoder=zf"], "precoder='zf'. Use --algo shared-ppo"),
        (["--algo", "counterfactual", "--set", "link=nr"], "link='nr'. Use --algo shared-ppo"),
        (["--set", "csi_delay=2"], "aged or noisy"),
        (["--set", "overhead=0.1"], "overhead=0.1"),
        (["--network", "moves", "--set", "frame=DDSU"], "a TDD frame"),
        (["--set", "pilot_cost=0.01"], "pilot_cost=0.01"),
        (["--algo", "bc", "--set", "subbands=2"], "sub-bands. Use --algo shared-ppo"),
        (["--varied", "--set", "los=steady"], "cannot keep this env's los"),
        (["--network", "move"], "Did you mean 'moves'"),
        (["--network", "moves", "--algo", "ppo"], "cannot train the move network"),
        (["--network", "pairs", "--algo", "sb3-a2c"], "Leave it out"),
        (["--network", "moves", "--set", "link=nr"], 'without csi="reported"'),
        (["--network", "moves", "--set", "subbands=2"], "2 sub-bands without"),
        (["--network", "moves", "--varied", "--set", "precoder=zf"], "cannot keep this env's precoder"),
        (["--network", "moves", "--init", "pretrained-1"], "holds a pair-network agent"),
        (["--init", "nothing.safetensors"], "no agent file"),
        (["--resume"], "no run"),
        (["--resume", "."], "not a run"),
    ],
)
def test_a_mistake_is_reported_before_a_folder_is_made(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    assert main(["train", *flags]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"), [('{"version": 3}', "Upgrade"), ('{"vers', "damaged"), ("[]", "damaged")]
)
def test_settings_that_cannot_be_read_are_reported(tmp_path, text, message):
    (tmp_path / "settings.json").write_text(text)
    with pytest.raises(beamgym.InputError, match=message):
        resume(tmp_path)
