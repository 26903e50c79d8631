"""Files that the releases wrote: ``format-1`` is from c543b85 and ``format-2`` from 85adc45. Never regenerate them.

``BENCH``, ``DATASET`` and ``FIGURE`` are the commands that made them, and ``RADIO`` and ``FILES`` made two more
stores in ``format-2``. The unfinished data set was stopped after its first episode, and ``episodes`` and
``finished-jobs`` are the stores of the bench and the figure.
"""

import csv
import hashlib
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import beamgym
from baselines.reproduce import EXPERIMENTS
from baselines.reproduce.experiment import Effort
from beamgym.cli import main
from beamgym.compat.stores import CORRECTIONS, Setup, is_unchanged_since
from beamgym.evaluation.provenance import versions
from beamgym.jobs import runner

BENCH = (
    "bench --env BeamSched-Small-v0 --policies igs,random --episodes 2 --set max_episode_steps=20 "
    "--sweep traffic=full,bernoulli --json bench.json --csv bench.csv --store episodes"
)
DATASET = "dataset --env BeamSched-Small-v0 --policy igs --episodes 2 --set max_episode_steps=4 snr_db=20"
FIGURE = "reproduce fig6 --quick --drops 2 --blocks 1 --jobs 1 --out figures"
RADIO = (
    "bench --env BeamSched-Small-v0 --policies pf-greedy,robust-greedy --episodes 1 --set max_episode_steps=20 "
    "fading=doppler speed_mps=0.5 subbands=2 action=flexible weighting=pf csi_period=4 --sweep link=shannon,nr "
    "--store radio"
)
FILES = (
    "bench --env BeamSched-NR-FTP-v0 --policies pf-greedy --episodes 1 --set max_episode_steps=30 users=4 streams=2 "
    "files_per_s=200 --store files"
)
second_release = pytest.mark.parametrize("stored", ["format-2"], indirect=True)
# These say where and by which code a run was made, so only their type stays.
CIRCUMSTANCES = ("versions", "processors", "fingerprint", "format_version")


@pytest.fixture(params=["format-1", "format-2"])
def stored(request):
    return Path(__file__).with_name(request.param)


def edit_settings(path, edit):
    """Change a store's settings, as if its jobs had been made under the new ones."""
    manifest = json.loads(path.read_text())
    edit(manifest["settings"])
    path.write_text(json.dumps(manifest))
    run = hashlib.sha256(json.dumps(manifest["settings"], sort_keys=True).encode()).hexdigest()
    for job in path.parent.glob("*.job") if manifest["format_version"] > 1 else ():
        with zipfile.ZipFile(job) as archive:
            header, value = json.loads(archive.read("job.json")), archive.read("value.npz")
        with zipfile.ZipFile(job, "w") as archive:
            archive.writestr("job.json", json.dumps(header | {"run": run}))
            archive.writestr("value.npz", value)


@pytest.fixture
def played(stored, tmp_path, monkeypatch):
    """Works in a copy of the files, as if they had been made with the libraries that are installed.

    Returns a list of the keys of the jobs whose stored values are not reused.
    """
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    libraries = {name: version for name, version in versions().items() if name != "beamgym"}
    for path in tmp_path.rglob("store.json"):
        edit_settings(path, lambda settings: settings.get("versions", {}).update(libraries))
    keys, attempt = [], runner.attempt
    monkeypatch.setattr(runner, "attempt", lambda job: keys.append(job.key) or attempt(job))
    return keys


def assert_keeps(now, released, timed, where=""):
    """``now`` may have more keys. Decision times are compared only if ``timed``."""
    name = where.rpartition("/")[2]
    if name in CIRCUMSTANCES or (name.startswith("decision_ms") and not timed):
        assert type(now) is type(released), where
    elif isinstance(released, dict):
        assert set(released) <= set(now), where
        for key, value in released.items():
            assert_keeps(now[key], value, timed, f"{where}/{key}")
    elif isinstance(released, list):
        assert len(now) == len(released), where
        for index, value in enumerate(released):
            assert_keeps(now[index], value, timed, f"{where}/{index}")
    else:
        assert now == (
            pytest.approx(released, rel=1e-5, abs=1e-9) if type(released) is float else released
        ), where


def rows_of(path, **dialect):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, **dialect))


@pytest.mark.parametrize(("flags", "jobs"), [([], 0), (["--restart"], 10)], ids=["resumed", "afresh"])
def test_bench_keeps_every_key_and_column_with_its_value(stored, played, flags, jobs):
    assert main([*BENCH.split(), *flags]) == 0
    assert len(played) == jobs
    for read, name in (
        (lambda path: json.loads(path.read_bytes()), "bench.json"),
        (lambda path: rows_of(path, quoting=csv.QUOTE_NONNUMERIC), "bench.csv"),
    ):
        assert_keeps(read(Path(name)), read(stored / name), timed=not jobs)


def test_the_store_plays_only_what_is_missing_and_still_refuses_other_settings(played, capsys):
    assert main([*BENCH.split(), "--set", "snr_db=0"]) == 2
    assert "snr_db was 30.0 and is now 0.0" in capsys.readouterr().err
    next(Path("episodes").glob("*.job")).unlink()
    for _ in range(2):
        assert main([*BENCH.split(), "--policies", "round-robin"]) == 0
        assert len(played) == 1 + 4


@pytest.mark.parametrize(
    ("changed", "jobs"), [({"torch": "0.1"}, 0), ({"numpy": "1.0"}, 10), ({"beamgym": "9.0"}, 10)]
)
def test_a_store_of_other_versions_opens_and_loses_nothing(played, changed, jobs):
    edit_settings(Path("episodes/store.json"), lambda settings: settings["versions"].update(changed))
    before = {path.name: path.read_bytes() for path in Path("episodes").glob("*.job")}
    for _ in range(2):
        assert main(BENCH.split()) == 0 and len(played) == jobs
    assert {path.name: path.read_bytes() for path in Path("episodes").glob("earlier/*/*.job")} == before


@second_release
def test_episodes_that_a_correction_moves_are_played_again(played):
    assert main([*RADIO.split(), "--set", "coherence_steps=1"]) == main(FILES.split()) == 0
    assert sorted(json.loads(key)[:2] for key in played) == [
        ["BeamSched-NR-FTP-v0", "pf-greedy"],
        ["BeamSched-Small-v0 link=nr", "pf-greedy"],
        ["BeamSched-Small-v0 link=nr", "robust-greedy"],
        ["BeamSched-Small-v0 link=shannon", "robust-greedy"],
    ]


@second_release
def test_a_store_opens_after_a_preset_was_corrected_but_not_under_a_changed_command(played, capsys):
    edit_settings(
        Path("files/store.json"), lambda each: each["BeamSched-NR-FTP-v0"]["config"].update(noise_dbm=-1)
    )
    for command in (FILES, RADIO):
        assert main([*command.split(), "--set", "users=5"]) == 2 and "users was" in capsys.readouterr().err
    assert main(RADIO.replace(" csi_period=4", "").split()) == 2
    assert main(FILES.split()) == 0 and len(played) == 1
    assert (
        main(RADIO.split()) == 0 and len(played) == 1 + 4
    )  # The id's coherence_steps now gives way to Doppler.


def test_episodes_that_the_present_code_does_not_repeat_are_played_again(played, monkeypatch):
    """As when the stored policy had other arguments, which its name does not show."""
    monkeypatch.setattr("baselines.igs.IGS.schedule", lambda self, view: (np.arange(4), np.arange(4)))
    assert main(BENCH.split()) == 0
    assert [json.loads(key)[1] for key in played] == ["igs"] * 4


def test_a_policy_under_new_wrappers_is_played_again(played):
    assert main([*BENCH.split(), "--wrappers", "random=RecordEpisodeStatistics"]) == 0
    assert [json.loads(key)[1] for key in played] == ["random"] * 4


@pytest.mark.parametrize(
    ("release", "rank", "holds"), [("c543b85", 10, True), ("c543b85", 11, False), ("85adc45", 11, True)]
)
def test_a_correction_applies_only_to_the_releases_before_it(release, rank, holds):
    assert is_unchanged_since(release, Setup(beamgym.Config(), "baselines.bcu:BCU", rank)) == holds


def test_this_release_has_stated_its_corrections():
    assert list(CORRECTIONS)[-1] == beamgym.__version__
    assert f"\nversion: {beamgym.__version__}\n" in (Path(__file__).parents[2] / "CITATION.cff").read_text()


def test_jobs_whose_manifest_is_gone_are_of_unknown_settings(played):
    Path("episodes/store.json").unlink()
    assert main([*BENCH.split(), "--set", "snr_db=0", "--no-optimum"]) == 0
    assert len(played) == 8


def test_a_figure_resumes_and_its_columns_keep_their_meaning(stored, played, monkeypatch):
    monkeypatch.setattr("baselines.reproduce.save_figure", lambda *_: None)
    Path("figures/fig6.csv").unlink()
    assert main(FIGURE.split()) == 0 and not played
    released = rows_of(stored / "figures/fig6.csv")
    assert_keeps(rows_of("figures/fig6.csv"), released, timed=False)
    cells = {(row["panel"], row["series"], float(row["x"])): float(row["drop_1"]) for row in released}
    readings = [each for each in EXPERIMENTS["fig6"].readings(Effort(2, 1, True), 1) if each.series == "igs"]
    for each in readings:
        value = each.read(each.job.function(*each.job.arguments))
        assert value == pytest.approx(cells[each.panel, "igs", each.x], rel=1e-5)
    assert len(readings) == sum(series == "igs" for _, series, _ in cells) > 0


def assert_same_episodes(dataset, released):
    assert (dataset.total_episodes, dataset.total_steps) == (2, 8)

    def listed(node):
        return (
            {key: listed(each) for key, each in node.items()}
            if isinstance(node, dict)
            else np.asarray(node).tolist()
        )

    for episode, earlier in zip(dataset, released, strict=True):
        assert_keeps(listed(vars(episode)), listed(vars(earlier)), timed=False)


def test_the_data_set_loads_and_replays_in_its_recovered_env(played):
    dataset = pytest.importorskip("minari").load_dataset("lab/whole-v0")
    env = dataset.recover_environment()
    assert (env.observation_space, env.action_space) == (dataset.observation_space, dataset.action_space)
    assert (dataset.total_episodes, env.unwrapped.config.snr_db) == (2, 20)
    for episode, about in zip(dataset, dataset.storage.get_episode_metadata([0, 1]), strict=True):
        env.reset(seed=about["seed"])
        for step, action in enumerate(episode.actions):
            observation, reward, _, truncated, info = env.step(action)
            assert (reward, truncated) == (pytest.approx(episode.rewards[step]), episode.truncations[step])
            for now, stored in ((observation, episode.observations), (info, episode.infos)):
                for key, rows in stored.items():
                    np.testing.assert_allclose(now[key], rows[step + 1], rtol=1e-5, atol=1e-9)


def test_an_unfinished_data_set_resumes_to_what_the_release_would_have_written(played):
    minari, finished = pytest.importorskip("minari"), len(list(Path("minari").rglob("*.job")))
    assert main([*DATASET.split(), "--id", "lab/begun-v0"]) == 0
    assert [key for key in played if key.startswith("episode")] == ["episode 2000000001"]
    assert len(played) == 6 - finished
    resumed, released = (minari.load_dataset(f"lab/{name}-v0") for name in ("begun", "whole"))
    assert_same_episodes(resumed, released)
    about = [list(each.storage.get_episode_metadata([0, 1])) for each in (resumed, released)]
    assert about[0] == about[1]
    metadata = released.storage.metadata
    for key in ("dataset_id", "dataset_size", "env_spec", "jpeg_encoding", "minari_version"):
        del metadata[key]
    assert_keeps(resumed.storage.metadata, metadata, timed=False)
