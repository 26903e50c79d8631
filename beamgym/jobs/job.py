"""A job, the record of its failure, and running it once in this process or on a worker."""

import os
import pickle
import sys
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle

from beamgym import __version__
from beamgym.errors import InputError
from beamgym.jobs.limits import use_one_thread
from beamgym.jobs.packing import pack


@dataclass(frozen=True)
class Job:
    """The call ``function(*arguments, **keywords)``, under a key that no other job of the run has.

    It returns numbers, text and arrays, in lists and in dicts with text keys. It may run more than once, so
    it takes its randomness from its arguments. ``settings`` holds what this job depends on beyond the
    settings of its store; a stored value that was made under others is refused. ``identity`` stands for its
    code and data, as from ``beamgym.identity.identify``; a stored value of another identity is made again.
    None means that they cannot be identified, so that every run makes the value again.
    """

    key: str
    """Its name among the outcomes and in a store."""
    function: Callable[..., Any]
    """What to call. It is sent to workers by pickling."""
    arguments: tuple[Any, ...] = ()
    """The function's positional arguments."""
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """The function's keyword arguments."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    identity: str | None = ""
    merging: "Merging | None" = None
    """How it can run together with other jobs."""


@dataclass(frozen=True)
class Merging:
    """Up to ``size`` waiting jobs of one ``group`` run as the job ``merge(jobs)``, which returns their values.

    Each value is still stored by itself. If the merged job fails, its jobs run again one by one.
    """

    group: str
    size: int
    merge: Callable[[list[Job]], Job]


class JobError(RuntimeError):
    """A job crashed in another process."""


@dataclass(frozen=True)
class Failure:
    """Why a job has no value. A user's mistake has no traceback; ``error`` is None outside the job's process."""

    message: str
    """What went wrong, in a line."""
    traceback: str = ""
    """The traceback as text, or empty."""
    error: Exception | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """The failure that ``error`` stands for."""
        if isinstance(error, InputError):
            return cls(str(error), "", error)
        lines = "".join(traceback.format_exception(error))
        return cls(f"{type(error).__name__}: {error}", lines, error if isinstance(error, Exception) else None)

    def exception(self, key: str) -> Exception:
        """What to raise for this failure of the job ``key``."""
        if self.error is not None:
            return self.error
        if self.traceback:
            return JobError(f"The job {key!r} crashed.\n{self.traceback}")
        return InputError(f"The job {key!r} failed. {self.message}")


def lost_worker(detail: str) -> Failure:
    """The failure of a job whose worker died at every attempt."""
    return Failure(
        f"Its worker process died at every attempt ({detail}). Look for a crash in compiled code or a "
        "lack of memory."
    )


def attempt(job: Job) -> bytes | Failure:
    """The job's packed value, or its failure."""
    try:
        return pack(job.function(*job.arguments, **job.keywords))
    except (Exception, SystemExit) as error:
        return Failure.of(error)


def import_from(folder: str) -> None:
    """Make the modules in ``folder`` importable, after the installed ones."""
    if folder not in sys.path and os.path.isdir(folder):
        sys.path.append(folder)


def serialised(job: Job) -> tuple[str, str, bytes] | Failure:
    """The arguments of ``attempt_serialised``. Code from a script or a notebook is pickled by value."""
    try:
        return __version__, os.getcwd(), cloudpickle.dumps(job)
    except Exception as error:
        return Failure(f"It cannot be sent to another process ({error}). Run it with one job.")


def attempt_serialised(version: str, folder: str, pickled_job: bytes) -> bytes | Failure:
    """Run on a worker a job that was sent from the working directory ``folder``."""
    if version != __version__:
        return Failure(f"A worker has beamgym {__version__}, not {version}. Install one version everywhere.")
    import_from(folder)
    try:
        job = pickle.loads(pickled_job)
    except Exception as error:
        return Failure(f"A worker cannot load it ({error}). Install its code where the workers run.")
    use_one_thread()
    outcome = attempt(job)
    return replace(outcome, error=None) if isinstance(outcome, Failure) else outcome
