"""Jobs on worker processes of this machine.

A worker is a fresh interpreter that reads jobs from a pipe. Unlike a ``multiprocessing`` pool, it does not
import the caller's script again, its death loses only the job that it was running, and it ends when the pipe closes, so
it cannot outlive a parent that was killed.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress

from beamgym.compute.notice import announce_compiling, relay_notice
from beamgym.jobs.job import Failure, Job, attempt_serialised, lost_worker, serialised
from beamgym.jobs.limits import ONE_THREAD

ATTEMPTS = 3

# Before any import can print, the pipes move off the standard streams. Ctrl-C is the parent's to handle.
_START = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
pipes = os.dup(0), os.dup(1)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
del sys.argv[1:]
from beamgym.jobs.processes import serve
serve(*pipes)
"""


def serve(requests: int, replies: int) -> None:
    """A worker's main loop. It runs each job that it is sent, and exits at once when the parent ends."""
    inbox: queue.SimpleQueue[tuple[str, str, bytes]] = queue.SimpleQueue()

    def listen() -> None:
        with open(requests, "rb") as pipe, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                inbox.put(pickle.load(pipe))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with suppress(BrokenPipeError), open(replies, "wb") as pipe:

        def send(message: object) -> None:
            pickle.dump(message, pipe)
            pipe.flush()

        relay_notice(send)  # Ahead of a reply, it sends the name of a module whose kernels compile.
        while True:
            send(attempt_serialised(*inbox.get()))


class _Workers:
    """One worker process for each thread that calls ``run``, replaced when it dies."""

    def __init__(self) -> None:
        self._by_thread: dict[int, subprocess.Popen[bytes]] = {}
        self._lock = threading.Lock()
        self._stopped = False

    def run(self, job: Job) -> bytes | Failure:
        message = serialised(job)
        if isinstance(message, Failure):
            return message
        for _ in range(ATTEMPTS):
            process = self._own_process()
            assert process.stdin is not None and process.stdout is not None
            try:
                pickle.dump(message, process.stdin)
                process.stdin.flush()
                while isinstance(reply := pickle.load(process.stdout), str):
                    with self._lock:
                        announce_compiling(reply)
                return reply
            except (EOFError, OSError, pickle.UnpicklingError):
                _reap(process)
        return lost_worker(f"{ATTEMPTS} attempts, exit status {process.returncode}")

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            for process in self._by_thread.values():
                process.kill()

    def reap(self) -> None:
        for process in self._by_thread.values():
            _reap(process)

    def _own_process(self) -> "subprocess.Popen[bytes]":
        with self._lock:
            if self._stopped:
                raise InterruptedError("The run has ended.")
            process = self._by_thread.get(threading.get_ident())
            if process is None or process.returncode is not None:
                process = self._by_thread[threading.get_ident()] = subprocess.Popen(
                    [sys.executable, "-u", "-P", "-c", _START, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={**os.environ, **ONE_THREAD},
                )
            return process


def _reap(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            if pipe is not None:
                pipe.close()


def on_processes(jobs: Sequence[Job], count: int) -> Generator[tuple[Job, bytes | Failure], None, None]:
    """Each job with its outcome, as they end on ``count`` workers."""
    workers, threads = _Workers(), ThreadPoolExecutor(count)
    try:
        running = {threads.submit(workers.run, job): job for job in jobs}
        for future in as_completed(running):
            yield running.pop(future), future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        workers.stop()
        threads.shutdown()
        workers.reap()
