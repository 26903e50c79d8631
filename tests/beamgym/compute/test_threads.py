"""Sharing a batch among threads, also from a thread of the pool and after a fork."""

import multiprocessing
import os

import gymnasium as gym
import numpy as np
import pytest

from beamgym import InputError
from beamgym.compute.threads import available_cores, run_in_slices

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="This platform cannot fork.")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def succeeds_in_a_fork(check):
    """A child that hangs is ended, so that a deadlock fails the test and not the whole run."""
    child = multiprocessing.get_context("fork").Process(target=check)
    child.start()
    child.join(120)
    child.kill()
    return child.exitcode == 0


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize(("count", "smallest"), [(1, 1), (5, 1), (31, 16), (32, 16), (100, 16)])
def test_slices_cover_the_range_once(monkeypatch, threads, count, smallest):
    monkeypatch.setenv("BEAMGYM_THREADS", str(threads))
    slices = []
    run_in_slices(lambda start, stop: slices.append(range(start, stop)), count, smallest)
    assert sorted(index for each in slices for index in each) == list(range(count))
    assert len(slices) <= threads and min(map(len, slices)) >= min(smallest, count)


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_any_slice_reaches_the_caller(monkeypatch, failing):
    monkeypatch.setenv("BEAMGYM_THREADS", "2")
    with pytest.raises(ZeroDivisionError):
        run_in_slices(lambda start, stop: [1 / (index - failing) for index in range(start, stop)], 2)


@pytest.mark.parametrize("setting", ["0", "-1", "two", "1.5"])
def test_a_bad_thread_count(monkeypatch, setting):
    monkeypatch.setenv("BEAMGYM_THREADS", setting)
    with pytest.raises(InputError, match="BEAMGYM_THREADS"):
        run_in_slices(print, 4)


@needs_fork
def test_a_slice_may_itself_be_sliced(monkeypatch):
    count = 2 * available_cores() + 1
    monkeypatch.setenv("BEAMGYM_THREADS", str(count))

    def check():
        seen = []
        run_in_slices(lambda *_: run_in_slices(lambda a, b: seen.extend(range(a, b)), count), count)
        assert sorted(seen) == sorted([*range(count)] * count)

    assert succeeds_in_a_fork(check)


@needs_fork
def test_a_threaded_env_continues_after_a_fork(monkeypatch):
    monkeypatch.setenv("BEAMGYM_THREADS", "2")
    env = gym.make_vec("BeamSched-Small-v0", 256)

    def rewards():
        env.reset(seed=0)
        return env.step(np.zeros((256, 16)))[1]

    expected = rewards()
    assert succeeds_in_a_fork(lambda: np.testing.assert_array_equal(rewards(), expected))
