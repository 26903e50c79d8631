import os
import signal
import sys
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from beamgym.compute.notice import NOTICE, NOTICE_VARIABLE, announce_compiling
from beamgym.errors import InputError
from beamgym.jobs import Job, JobError, iterate_jobs, run_jobs
from beamgym.jobs.packing import pack, unpack
from beamgym.jobs.processes import ATTEMPTS


def draw(seed):
    announce_compiling("baselines.igs.greedy")
    print("noise on standard output must not reach the worker's pipe")
    return np.random.default_rng(seed).random(3)


def die(log, times):
    with log.open("a") as file:
        file.write("x")
    if len(log.read_text()) <= times:
        os.kill(os.getpid(), signal.SIGKILL)
    return "survived"


def threads():
    return [os.environ["BEAMGYM_THREADS"], max(each["num_threads"] for each in threadpool_info())]


def refuse():
    raise InputError("Not like that.")


def test_values_survive_packing():
    value = {"array": np.arange(4j.imag) * 1j, "dict": [(1, -np.inf), None, "é", np.float32(0.5), True]}
    back = unpack(pack(value))
    np.testing.assert_array_equal(back["array"], value["array"])
    assert back["dict"] == [[1, -np.inf], None, "é", 0.5, True]


@pytest.mark.parametrize("value", [object(), np.array([None]), {1: 2}])
def test_what_would_need_a_pickle_is_refused(value):
    with pytest.raises(TypeError, match="cannot return"):
        pack(value)


def test_workers_match_this_process_and_lose_nothing_to_a_crash(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setenv(NOTICE_VARIABLE, "1")
    sound = [Job(f"draw {seed}", draw, (seed,)) for seed in range(4)]
    offset = 7
    troubled = [
        Job("once", die, (tmp_path / "once", 1)),
        Job("always", die, (tmp_path / "always", 99)),
        Job("crash", divmod, (1, 0)),
        Job("mistake", refuse),
        Job("unsendable", id, (threading.Lock(),)),
        Job("closure", lambda: offset),
        Job("threads", threads),
    ]
    finished = run_jobs(troubled + sound, workers=2)
    assert capfd.readouterr().err.count(f"compiling IGS. {NOTICE}") == 1
    for key, value in run_jobs(sound).require_all().items():
        np.testing.assert_array_equal(finished.values[key], value)
    assert [finished.values[key] for key in ("once", "closure", "threads")] == ["survived", 7, ["1", 1]]
    assert list(finished.failures) == ["always", "crash", "mistake", "unsendable"]
    assert len((tmp_path / "always").read_text()) == ATTEMPTS
    assert isinstance(finished.failures["crash"].exception("crash"), JobError)
    assert "ZeroDivisionError" in finished.failures["crash"].traceback
    assert isinstance(finished.failures["mistake"].exception("mistake"), InputError)


def test_leaving_the_loop_ends_a_busy_worker():
    outcomes = iterate_jobs([Job("pid", os.getpid), Job("for ever", signal.pause)], workers=2)
    _, pid = next(outcomes)
    outcomes.close()
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


def test_this_process_runs_on_one_thread_and_is_restored(monkeypatch):
    monkeypatch.setenv("BEAMGYM_THREADS", "2")
    with threadpool_limits(2):
        before = threads()
        assert run_jobs([Job("threads", threads)]).values == {"threads": ["1", 1]}
        assert threads() == before


def test_a_failure_in_this_process_keeps_its_exception():
    finished = run_jobs([Job("crash", divmod, (1, 0)), Job("exit", sys.exit), Job("fine", abs, (-1,))])
    assert finished.values == {"fine": 1}
    with pytest.raises(ZeroDivisionError):
        finished.require_all()


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ("aa", {}, "2 jobs have the key"),
        ("a", {"workers": 0}, "jobs=0"),
        ("a", {"workers": 2, "scheduler": "inproc://unused"}, "Leave one"),
        ("a", {"scheduler": ""}, "address is empty"),
        ("a", {"scheduler": "bogus://unused"}, "unknown address scheme"),
    ],
)
def test_mistakes(keys, options, message):
    with pytest.raises(InputError, match=message):
        run_jobs([Job(key, int) for key in keys], **options)


def test_a_missing_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[dask\]"):
        run_jobs([Job("a", int)], scheduler="inproc://unused")
