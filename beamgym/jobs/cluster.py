"""Jobs on a Dask cluster."""

import logging
import os
import sys
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from beamgym.errors import InputError, missing_extra
from beamgym.jobs.job import Failure, Job, attempt_serialised, lost_worker, serialised

# On a worker: the files of the modules that jobs imported from their working directory, and their times then.
_imported: dict[str, float] = {}


def on_cluster(jobs: Sequence[Job], scheduler: Any) -> Generator[tuple[Job, bytes | Failure], None, None]:
    """Each job with its outcome, as they end. ``scheduler`` is an address, a Dask cluster or a client."""
    try:
        import distributed
    except ImportError as error:
        raise missing_extra("dask.distributed", "dask") from error
    with _connected(distributed, scheduler) as client:
        if not client.nthreads():
            print("beamgym: the Dask scheduler has no workers yet. Waiting for them.", file=sys.stderr)
        for files in client.run(_changed_modules, on_error="ignore").values():
            if files:
                raise InputError(
                    f"{files[0]} has changed since a Dask worker imported it, so the old code would run. "
                    "Restart the workers."
                )
        retried = []
        for job, outcome in _submit(distributed, client, jobs):
            if outcome is None:
                retried.append(job)
            else:
                yield job, outcome
        # Dask blames every job that a dying worker held, even one that only waited. Alone, those succeed.
        for retry in retried:
            for job, outcome in _submit(distributed, client, [retry]):
                yield job, outcome or lost_worker("as many as Dask's allowed-failures permits")


def _attempt(version: str, folder: str, pickled_job: bytes) -> bytes | Failure:
    outcome = attempt_serialised(version, folder, pickled_job)
    for module in list(sys.modules.values()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and file.startswith(folder + os.sep) and file not in _imported:
            with suppress(OSError):
                _imported[file] = os.path.getmtime(file)
    return outcome


def _changed_modules() -> list[str]:
    imported = list(_imported.items())
    return [file for file, time in imported if os.path.exists(file) and os.path.getmtime(file) != time]


@contextmanager
def _connected(distributed: Any, scheduler: Any) -> Iterator[Any]:
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    advice = "Give the address that the scheduler printed, such as tcp://127.0.0.1:8786."
    if isinstance(scheduler, str) and not scheduler.strip():
        raise InputError(f"The Dask scheduler's address is empty. {advice}")
    try:
        if isinstance(scheduler, str):  # A client that fails on a malformed address cannot close cleanly.
            distributed.comm.resolve_address(scheduler)
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {scheduler!r}: {error}. {advice}") from error
    try:
        yield client
    finally:
        log = logging.getLogger("distributed.client")
        disabled, log.disabled = log.disabled, True  # After a lost scheduler, closing logs a traceback.
        try:
            client.close()
        finally:
            log.disabled = disabled


def _submit(distributed: Any, client: Any, jobs: Sequence[Job]) -> Iterator[tuple[Job, Any]]:
    """The outcome is None for a job that Dask gave up on because its workers died."""
    running = {}
    try:
        for order, job in enumerate(jobs):
            message = serialised(job)
            if isinstance(message, Failure):
                yield job, message
            else:
                running[client.submit(_attempt, *message, pure=False, priority=-order)] = job
        for future in distributed.as_completed(list(running), loop=client.loop):
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                outcome = None
            except (CancelledError, OSError) as error:
                raise InputError(
                    "The Dask scheduler went away or cancelled the run. Restart it and repeat the command."
                ) from error
            except Exception as error:
                outcome = Failure.of(error)
            future.release()
            yield running.pop(future), outcome
    finally:
        for future in running:
            future.release()
