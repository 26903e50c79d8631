"""A lock that keeps a second run out of a folder. The operating system releases it if a run is killed."""

import errno
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from beamgym.errors import InputError

LOCK_FILE = ".lock"
PATIENCE_S = 1.0  # enough for another run that is only opening the folder
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)

_held: set[tuple[int, int, str]] = set()  # process, thread and folder


class InUseError(InputError):
    """Another run is working in the folder."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make ``folder`` and keep other runs out of it, or raise ``InUseError``. No file is left behind.

    A thread does not lock itself out: a notebook may still hold an interrupted loop over jobs.
    """
    path = Path(os.path.realpath(folder), LOCK_FILE)
    holder = os.getpid(), threading.get_ident(), str(path)
    lock = None if holder in _held else _acquire(folder, path)
    if lock is None:
        yield
        return
    _held.add(holder)
    try:
        yield
    finally:
        _held.discard(holder)
        if holder[0] == os.getpid():  # A forked child shares the lock, and must not release it.
            with suppress(OSError):
                path.unlink()
            lock.release()


def _acquire(folder: Path, path: Path) -> filelock.BaseFileLock | None:
    """The lock, or None if the folder cannot be locked. Results still cannot mix, since each job names its run."""
    lock = filelock.FileLock(path, PATIENCE_S, thread_local=False, fallback_to_soft=False)
    for _ in range(3):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InUseError(
                f"Another run is using {folder}. Wait for it to end, or give this run a place of its own."
            ) from None
        except FileNotFoundError:  # A run that just ended has removed the folder.
            continue
        except OSError as error:  # A folder that is full or read-only can still be read.
            if error.errno in _UNSUPPORTED:
                warnings.warn(
                    f"{folder} is on a file system without locks. Start one run there at a time.",
                    stacklevel=2,
                )
            return None
        return lock
    return None
