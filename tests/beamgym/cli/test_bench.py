import json
import os
import shlex
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from beamgym.cli import main
from beamgym.evaluation.episode import play_episode

# A file named "kill-worker" or "kill-parent" in its folder makes the policy do that once, in mid-episode.
SABOTEUR = """
import os, signal, time
from pathlib import Path
import numpy as np

HERE = Path(__file__).parent

class Policy:
    def schedule(self, view):
        for name, pid in (("kill-worker", os.getpid()), ("kill-parent", os.getppid())):
            if view.step == 10 and claim(HERE / name):
                while not list(HERE.glob("*.episodes/[!.]*.job")):
                    time.sleep(0.01)
                os.kill(pid, signal.SIGKILL)
                time.sleep(600)
        return np.argsort(-view.weights)[:2], np.random.permutation(8)[:2]

def claim(path):
    try:
        path.unlink()
    except FileNotFoundError:
        return False
    return True

class Broken:
    def schedule(self, view):
        raise RuntimeError("broken on purpose")
"""
TINY = "--no-optimum --set antennas=8 users=6 streams=2 max_episode_steps=20"
RUN = f"bench --policies random,mine=saboteur:Policy --episodes 4 {TINY} --json out.json"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "saboteur.py").write_text(SABOTEUR)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("saboteur", None)


def bench(command=RUN, status=0):
    """The JSON that the command wrote, without the timings."""
    assert main(shlex.split(command)) == status
    untimed = lambda entries: {key: value for key, value in entries.items() if key != "decision_ms"}  # noqa: E731
    return json.loads(Path("out.json").read_text(), object_hook=untimed)


@pytest.mark.slow
def test_two_jobs_match_one_though_a_worker_is_killed():
    alone = bench()
    Path("kill-worker").touch()
    assert bench(f"{RUN} --jobs 2") == alone
    assert not Path("kill-worker").exists() and not Path("out.json.episodes").exists()


@pytest.mark.slow
def test_a_dask_cluster_matches_one_job_though_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        alone = bench()
        Path("kill-worker").touch()
        assert bench(f"{RUN} --scheduler {cluster.scheduler_address}") == alone
        os.utime("saboteur.py", (0, 0))  # The worker now holds an old copy of the module.
        bench(f"{RUN} --scheduler {cluster.scheduler_address}", status=2)
    assert not Path("kill-worker").exists()


@pytest.mark.slow
def test_a_killed_run_resumes_under_the_same_settings_only(capsys):
    alone = bench()
    Path("kill-parent").touch()
    # The output pipes close, and so this call returns, only when the workers have gone too.
    command = [sys.executable, "-m", "beamgym", *RUN.split(), "--jobs", "2"]
    assert subprocess.run(command, capture_output=True, timeout=300).returncode == -signal.SIGKILL
    capsys.readouterr()
    bench(f"{RUN} --set snr_db=20", status=2)
    assert "snr_db was 30.0 and is now 20.0" in capsys.readouterr().err
    assert bench() == alone
    assert "Resuming from out.json.episodes" in capsys.readouterr().err


def test_a_crash_is_reported_and_the_rest_is_kept(capsys):
    document = bench(f"{RUN} --policies saboteur:Broken", status=1)
    assert "broken on purpose" in capsys.readouterr().err
    assert [each["policy"] for each in document["failures"]] == ["saboteur:Broken"]
    assert document["results"] == bench()["results"]
    assert "8 of 8 done" in capsys.readouterr().err


def test_the_stated_command_gives_the_same_results():
    chosen = "--suite standard --scenarios traffic,munich --episodes 2 --sweep antennas=2x4,8"
    document = bench(f"bench {chosen} --policies random {TINY.replace('antennas=8', '')} --json out.json")
    assert [each["name"] for each in document["scenarios"]][1:3] == [
        "traffic antennas=8",
        "munich antennas=2x4",
    ]
    assert document["suite"]["modified"] and document["scenarios"][2]["channels_fingerprint"]
    assert bench(f"{document['command'].removeprefix('beamgym')} --json out.json") == document


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--policies random,igz", "Did you mean 'igs'"),
        ("--policies random,random", "Two policies"),
        ("--policies mine=", "no policy"),
        ("--policies ,", "No policy"),
        ("--policies optimum", "cannot go by"),
        ("--policies saboteur:Polcy", "Did you mean 'Policy'"),
        ("--policies random,exhaustive", "past the limit"),
        ("--policies exhaustive --suite standard --scenarios default", "past the limit"),
        ("--reference bcu", "Unknown reference"),
        ("--set snr=3", "Did you mean 'snr_db'"),
        ("--set env_id=3", "Unknown keyword"),
        ("--sweep streams=2,200", "streams=200"),
        ("--sweep snr_db", "--sweep takes"),
        ("--sweep snr_db=", "needs a list"),
        ("--sweep snr_db=1,1", "repeats"),
        ("--sweep snr_db=1,2 --set snr_db=3", "both set and swept"),
        ("--episodes 0", "episodes=0"),
        ("--seed -1", "seed=-1"),
        ("--jobs 0", "jobs=0"),
        ("--suite standart", "Did you mean 'standard'"),
        ("--suite standard --scenarios munch", "Did you mean 'munich'"),
        ("--suite standard --env BeamSched-Small-v0", "own environments"),
        ("--scenarios small", "Add --suite"),
        ("--best-known --set traffic=bernoulli", "full buffers"),
        ("--json .", "is a folder"),
        ("--csv saboteur.py/out.csv", "Cannot write"),
        ("--json a --csv ./a", "same path"),
        ("--json saboteur.py --policies saboteur.py", "same path"),
        ("--store saboteur.py", "is a file"),
    ],
)
def test_a_mistake_is_found_before_any_episode(words, message, capsys, monkeypatch):
    monkeypatch.setattr("beamgym.evaluation.comparing.run_jobs", lambda *_, **__: pytest.fail("work began"))
    assert main(["bench", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert set(os.listdir()) <= {"saboteur.py", "__pycache__"}


def test_the_same_command_twice_at_once_blocks_no_later_run(capsys, monkeypatch):
    command, statuses = f"bench --policies random --episodes 2 {TINY} --json out.json", []

    def interrupted(*arguments):
        if not statuses:
            with ThreadPoolExecutor(1) as other:
                statuses.append(other.submit(main, [*command.split(), "--restart"]).result(60))
        return play_episode(*arguments)

    monkeypatch.setattr("beamgym.evaluation.planning.play_episode", interrupted)
    first = bench(command)
    assert statuses == [2] and "Another run is using" in capsys.readouterr().err
    assert not Path("out.json.episodes").exists() and bench(command) == first
