import json

import pytest

from beamgym.errors import InputError
from beamgym.jobs import Job, Store, run_jobs

SETTINGS = {"config": {"snr_db": 30, "antennas": (4, 16)}}


def run(folder, settings=SETTINGS, failing=(), own=None, **options):
    """The keys of the jobs that really ran, and the values of all."""
    ran = []

    def work(key):
        ran.append(key)
        return 1 / (key not in failing)

    jobs = [Job(key, work, (key,), settings=own or {}) for key in ("a", "../b", "c")]
    return ran, run_jobs(jobs, store=Store(folder, settings, **options)).values


def test_only_what_is_missing_runs_again(tmp_path):
    assert run(tmp_path, failing=["c"]) == (["a", "../b", "c"], {"a": 1, "../b": 1})
    assert run(tmp_path) == (["c"], {"a": 1, "../b": 1, "c": 1})
    assert run(tmp_path)[0] == []
    assert len(run(tmp_path, {"other": 1}, restart=True)[0]) == 3


def test_a_damaged_job_runs_again(tmp_path):
    run(tmp_path)
    cut, flipped, _ = sorted(tmp_path.glob("*.job"))
    cut.write_bytes(cut.read_bytes()[:50])
    flipped.write_bytes(flipped.read_bytes().replace(b"1.0", b"2.0"))
    ran, values = run(tmp_path)
    assert len(ran) == 2 and set(values.values()) == {1}


def test_other_settings_are_refused_by_name_and_nothing_is_lost(tmp_path):
    run(tmp_path, own={"weights": "abc"})
    with pytest.raises(InputError, match=r"config\.snr_db was 30 and is now 20; seed was not set"):
        run(tmp_path, {"config": {"snr_db": 20, "antennas": (4, 16)}, "seed": 1})
    with pytest.raises(InputError, match="weights was 'abc' and is now 'xyz'"):
        run(tmp_path, own={"weights": "xyz"})
    assert run(tmp_path, own={"weights": "abc"})[0] == []


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("store.json", json.dumps({"format": "beamgym-store", "format_version": 99}), "Upgrade"),
        ("store.json", '{"format": "beam', "damaged"),
        ("store.json", "[]", "damaged"),
        ("thesis.job", "mine", "other files"),
    ],
)
def test_a_newer_or_foreign_folder_is_left_alone(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        Store(tmp_path, SETTINGS, restart=True)
    assert [each.read_text() for each in tmp_path.iterdir()] == [content]


def test_discarding_spares_other_files(tmp_path):
    run(tmp_path)
    (tmp_path / "notes.txt").touch()
    Store(tmp_path, SETTINGS).discard()
    assert [each.name for each in tmp_path.iterdir()] == ["notes.txt"]
