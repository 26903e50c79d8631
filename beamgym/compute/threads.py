"""Share a batch among threads.

Kernels release the GIL, so plain Python threads run them side by side. Numba's own thread pools are not used:
each of them is unsafe either after a fork or when two threads call in at once.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

from beamgym.errors import whole_number

THREADS_VARIABLE = "BEAMGYM_THREADS"
_POOL_NAME = "beamgym-slices"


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
    return ThreadPoolExecutor(available_cores(), thread_name_prefix=_POOL_NAME)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits the pool but not its threads.


def run_in_slices(work: Callable[[int, int], object], count: int, smallest: int = 1) -> None:
    """Call ``work(start, stop)`` on slices that cover ``range(count)``, none shorter than ``smallest``."""
    slices = min(thread_count(), count // smallest) if count >= 2 * smallest else 1
    # A thread of the pool must not wait for the pool: there may be no other thread free.
    if slices == 1 or threading.current_thread().name.startswith(_POOL_NAME):
        work(0, count)
        return
    edges = [count * index // slices for index in range(slices + 1)]
    others = [_pool().submit(work, edges[index], edges[index + 1]) for index in range(1, slices)]
    try:
        work(0, edges[1])
    finally:
        wait(others)
    for other in others:
        other.result()
