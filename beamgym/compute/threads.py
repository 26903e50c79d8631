"""Share a batch among threads.

Kernels release the GIL, so plain Python threads run them side by side. Numba's own thread pools are not used:
each of them is unsafe either after a fork or when two threads call in at once.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from beamgym.errors import whole_number

THREADS_VARIABLE = "BEAMGYM_THREADS"


class _ThreadState(threading.local):
    in_slice = False


_thread = _ThreadState()


def available_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """The value of ``BEAMGYM_THREADS``, or else every available core."""
    setting = os.environ.get(THREADS_VARIABLE)
    if not setting:
        return available_cores()
    return whole_number(THREADS_VARIABLE, int(setting) if setting.isdecimal() else setting)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(available_cores(), thread_name_prefix="beamgym-slices")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits the pool but not its threads.


def run_in_slices(work: Callable[[int, int], object], count: int, smallest: int = 1) -> None:
    """Call ``work(start, stop)`` on slices that cover ``range(count)``, none shorter than ``smallest``.

    Work within a slice is not shared out again, since the other threads are busy with slices of their own.
    """
    slices = 1 if count < 2 * smallest or _thread.in_slice else min(thread_count(), count // smallest)
    if slices == 1:
        work(0, count)
        return
    edges = [count * index // slices for index in range(slices + 1)]
    others = [_pool().submit(_run_slice, work, edges[index], edges[index + 1]) for index in range(1, slices)]
    try:
        _run_slice(work, 0, edges[1])
    finally:
        for other in others:
            other.exception()  # This only waits, and is lighter than ``concurrent.futures.wait``.
    for other in others:
        other.result()


def _run_slice(work: Callable[[int, int], object], start: int, stop: int) -> None:
    _thread.in_slice = True
    try:
        work(start, stop)
    finally:
        _thread.in_slice = False
