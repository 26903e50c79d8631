import errno
import fcntl
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from beamgym.errors import InputError
from beamgym.jobs import Job, Store, iterate_jobs, lock, run_jobs
from beamgym.jobs.store import discard_store

SETTINGS = {"config": {"snr_db": 30, "antennas": (4, 16)}}


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE_S", 0.01)


def run(folder, settings=SETTINGS, failing=(), own=None, identity="", **options):
    """The keys of the jobs that really ran, and the values of all."""
    ran = []

    def work(key):
        ran.append(key)
        return 1 / (key not in failing)

    jobs = [Job(key, work, (key,), settings=own or {}, identity=identity) for key in ("a", "../b", "c")]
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
        ("store.json", '{"format": "beamgym-store", "format_version": Infinity}', "damaged"),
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


def test_no_change_of_one_byte_raises_or_alters_a_value(tmp_path):
    job, store = Job("a", lambda: 1.5), Store(tmp_path, SETTINGS)
    run_jobs([job], store=store)
    (path,) = tmp_path.glob("*.job")
    whole, packed, lost = path.read_bytes(), store.read(job), 0
    for index in range(len(whole)):
        for bits in (0x01, 0xFF):
            path.write_bytes(whole[:index] + bytes([whole[index] ^ bits]) + whole[index + 1 :])
            if store.has(job):
                assert store.read(job) == packed
            else:
                lost += 1
    assert lost > 2 * len(packed)


def test_a_job_of_another_identity_or_of_none_runs_again(tmp_path):
    counts = [len(run(tmp_path, identity=each)[0]) for each in ("x", "x", "y", None, None, "y", "y")]
    assert counts == [3, 0, 3, 3, 3, 3, 0]


def test_an_unidentified_job_is_kept_for_one_use_of_the_store_only(tmp_path, capsys):
    store, counter = Store(tmp_path, SETTINGS), iter(range(9))

    def value():
        return run_jobs([Job("a", next, (counter,), identity=None)], store=store, progress="t").values["a"]

    with store.in_use():
        assert [value(), value()] == [0, 0]
    assert [value(), value()] == [1, 2]
    assert "0 of 1 done. 1 will run again" in capsys.readouterr().err


def test_runs_that_open_one_store_together_do_not_mix(tmp_path):
    quiet, loud = (Store(tmp_path, {"snr_db": snr_db}) for snr_db in (0, 30))
    assert run_jobs([Job("rate", float, (0.2,))], store=quiet).values == {"rate": 0.2}
    with pytest.raises(InputError, match="snr_db was 0 and is now 30"):
        run_jobs([Job("rate", float, (7.01,))], store=loud)
    assert run_jobs([Job("rate", float)], store=Store(tmp_path, {"snr_db": 0.0})).values == {"rate": 0.2}


def test_a_job_from_a_run_of_other_settings_is_not_taken(tmp_path):
    for snr_db in (0, 30):
        run_jobs([Job("rate", float, (snr_db,))], store=Store(tmp_path / str(snr_db), {"snr_db": snr_db}))
    shutil.copy(next((tmp_path / "0").glob("*.job")), tmp_path / "30")
    assert (
        run_jobs([Job("rate", float, (30,))], store=Store(tmp_path / "30", {"snr_db": 30})).values["rate"]
        == 30
    )


HOLDER = """
import sys
from beamgym.jobs import Job, Store, run_jobs
def wait():
    print(flush=True)
    sys.stdin.read()
run_jobs([Job("a", float, (1,)), Job("c", wait)], store=Store(sys.argv[1], {"snr_db": 0}))
"""


def test_a_live_run_keeps_others_out_and_a_killed_one_does_not(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], **pipes) as holder:
        try:
            assert holder.stdout.readline()
            for restart in (False, True):
                with pytest.raises(InputError, match="Another run is using"):
                    run(tmp_path, {"snr_db": 0}, restart=restart)
            discard_store(tmp_path)
        finally:
            holder.kill()
    assert run(tmp_path, {"snr_db": 0})[0] == ["../b", "c"]
    assert not list(tmp_path.glob(".*"))


def test_another_thread_is_kept_out_but_a_loop_broken_off_is_no_obstacle(tmp_path):
    loop = iterate_jobs([Job("a", float, (1,)), Job("c", float)], store=Store(tmp_path, SETTINGS))
    next(loop)
    with ThreadPoolExecutor(1) as other:
        with pytest.raises(InputError, match="Another run is using"):
            other.submit(run, tmp_path).result()
        assert run(tmp_path)[0] == ["../b", "c"]
        loop.close()
        assert other.submit(run, tmp_path).result()[0] == []


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.warns(UserWarning, match="without locks"):
        assert [len(run(tmp_path)[0]) for _ in range(2)] == [3, 0]


@pytest.mark.parametrize(
    ("settings", "restart", "again"), [(SETTINGS, False, 0), (SETTINGS, True, 3), ({"other": 1}, False, 3)]
)
def test_jobs_without_their_manifest_block_nothing(tmp_path, settings, restart, again):
    run(tmp_path)
    (tmp_path / "store.json").unlink()
    assert len(run(tmp_path, settings, restart=restart)[0]) == again


def test_a_store_that_another_run_has_removed_is_made_again(tmp_path):
    store = Store(tmp_path / "out.json.episodes", SETTINGS)
    discard_store(store.folder)
    run_jobs([Job("a", float, (1,))], store=store)
    assert run(store.folder)[0] == ["../b", "c"]
    (store.folder / f".{'0' * 32}.12345678.partial.job").touch()
    discard_store(store.folder)
    assert not list(tmp_path.iterdir())


def test_each_version_of_the_software_keeps_its_own_values(tmp_path):
    counts = [len(run(tmp_path, versions={"numpy": each})[0]) for each in "11212"]
    assert counts == [3, 0, 3, 0, 0]
    with pytest.raises(InputError, match="other was not set"):
        run(tmp_path, {**SETTINGS, "other": 1}, versions={"numpy": "3"})
    assert run(tmp_path, versions={"numpy": "3"}, vouch=lambda job, _: job.key != "c")[0] == ["c"]
    assert len(run(tmp_path, identity="edited", versions={"numpy": "3"}, vouch=lambda *_: True)[0]) == 3
    assert len(run(tmp_path, versions={"numpy": "1"}, restart=True)[0]) == 3
    assert not (tmp_path / "earlier").exists()


def test_an_interrupted_move_to_earlier_is_completed(tmp_path, monkeypatch):
    run(tmp_path, versions={"numpy": "1"})
    replace, moves = Path.replace, iter(range(2))  # the manifest's copy, and one job
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(Path, "replace", lambda *paths: (next(moves), replace(*paths)))
        Store(tmp_path, SETTINGS, versions={"numpy": "2"})
    assert run(tmp_path, versions={"numpy": "2"}, vouch=lambda *_: True)[0] == []
    (tmp_path / "store.json").unlink()
    assert len(run(tmp_path, {"other": 1}, versions={"numpy": "1"})[0]) == 3
