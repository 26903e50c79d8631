"""Compiled kernels on disk, each in a file that is named by a digest of everything that it was compiled from.

Numba's own cache watches only the file that defines a kernel, lets two processes overwrite each other's entries,
ignores a read-only folder, and raises when it cannot read or write. Here a file is used only if it is complete and
matches its name, and processes that share a folder compile each kernel once.
"""

import hashlib
import pickle
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.compiler import CompileResult

from beamgym.atomic import write_atomically
from beamgym.compute.cache_folders import cache_folders, compilation_lock, is_writable
from beamgym.compute.kernel_digest import kernel_digest
from beamgym.compute.notice import announce_compiling

# Those of Numba's environment variables that change the code.
_SWITCHES = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE", "USING_SVML")
_CHECKSUM_BYTES = 32


def cache_key(kernel: Any, arguments: tuple[Any, ...]) -> str:
    """The digest of a kernel for these Numba types of arguments, this processor and these libraries."""
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
    switches = [str(getattr(numba.config, name, None)) for name in _SWITCHES]
    return kernel_digest(kernel, arguments, kernel.targetctx.codegen().magic_tuple(), versions, switches)


class KernelCache(caching.NullCache):
    """The cache that a Numba dispatcher consults before it compiles ``function``, and fills afterwards.

    The dispatcher does both inside ``entry``.
    """

    tally: ClassVar[Counter[str]] = Counter()
    """How many kernels this process has "compiled", and how many of those it left "unstored" for want of a folder."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._entries: dict[tuple[Any, ...], _Entry] = {}

    @contextmanager
    def entry(self, signature: tuple[Any, ...], key: str) -> Iterator[None]:
        """Load or compile the kernel for these types of arguments in this block, under its ``cache_key``."""
        with ExitStack() as held:
            self._entries[signature] = _Entry(f"{self._function.__name__.strip('<>')}-{key}.nbc", held)
            yield

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """The compiled kernel, or None if this process has to compile it."""
        target_context.refresh()
        entry = self._entries[signature]
        for folder in cache_folders(self._function):
            path = folder / entry.name
            if compiled := _read(path, signature, target_context):
                return compiled
            if is_writable(folder):
                entry.path = path
                break
        announce_compiling(self._function.__module__)
        if (
            entry.path is None or self.tally["unstored"]
        ):  # Nobody should wait for a kernel that may not be stored.
            return None
        entry.held.enter_context(compilation_lock(entry.path))
        return _read(entry.path, signature, target_context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a compiled kernel, unless it holds addresses of this process. A folder that is full is no error."""
        self.tally["compiled"] += 1
        path = self._entries[signature].path
        with suppress(Exception):  # A type of a user's may not pickle.
            if compiled.library.has_dynamic_globals:
                return
            # The annotated source is slow to write out, and serves only ``inspect_types``.
            pickled = serialize.dumps((signature, compiled._replace(type_annotation="")._reduce()))
            if path is None or not _write(path, pickled):
                self.tally["unstored"] += 1


@dataclass
class _Entry:
    """The name of a kernel's file, the lock that is held while it compiles, and where it will be stored."""

    name: str
    held: ExitStack
    path: Path | None = None


def _read(path: Path, signature: Any, target_context: Any) -> Any:
    with suppress(Exception):  # The file is missing or unreadable.
        content = path.read_bytes()
        checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() == checksum:
            arguments, reduced = pickle.loads(pickled)
            if arguments == signature:  # They differ if a class or a kernel was pickled by value.
                return CompileResult._rebuild(target_context, *reduced)
    return None


def _write(path: Path, pickled: bytes) -> bool:
    try:
        write_atomically(path, hashlib.sha256(pickled).digest() + pickled, durable=False)
    except OSError:
        return False
    return True
