"""Where compiled kernels are kept, and the locks by which processes share their compilation."""

import inspect
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.misc.appdirs import AppDirs

# Far longer than any kernel takes. A process that holds a lock for so long has been suspended.
PATIENCE_S = 300.0


def cache_folders(function: Callable[..., Any]) -> list[Path]:
    """The folders for a kernel, in order: ``NUMBA_CACHE_DIR``, that beside its code, and the user's cache.

    A kernel is stored in the first that can be written. It is looked for there, and in the read-only ones before it.
    """
    source = Path(inspect.getfile(function)).absolute()
    named = [Path(numba.config.CACHE_DIR, "beamgym")] if numba.config.CACHE_DIR else []
    beside = [source.with_name("__pycache__")] if source.is_file() else []
    return [*named, *beside, Path(AppDirs("numba", appauthor=False).user_cache_dir, "beamgym")]


def is_writable(folder: Path) -> bool:
    """Whether a file can be made in ``folder``, which is made if it is missing."""
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@contextmanager
def compilation_lock(path: Path) -> Iterator[None]:
    """Wait while another process compiles the kernel that belongs at ``path``, and then keep the others waiting.

    The operating system releases the lock of a process that is killed. A caller is always locked before the kernels
    that it calls, so no two processes wait for each other. Where locks fail, each process compiles for itself.
    """
    import filelock  # A process that finds all its kernels is spared this import.

    lock_file = path.with_suffix(".lock")
    lock = filelock.FileLock(lock_file, PATIENCE_S, fallback_to_soft=False)
    with ExitStack() as stack:
        with suppress(OSError):  # The timeout is one too.
            stack.enter_context(lock)
        try:
            yield
        finally:
            if lock.is_locked:
                with suppress(OSError):
                    lock_file.unlink()
