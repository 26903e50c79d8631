"""Compiled kernels on disk, each in a file that is named by a digest of everything that it was compiled from.

Numba's own cache watches only the file that defines a kernel, lets two processes overwrite each other's entries,
and raises when it cannot read or write. Here a file is used only if it is complete and matches its name.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize

from beamgym.atomic import write_atomically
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

    ``keys`` holds the ``cache_key`` for each tuple of argument types, which the dispatcher enters first.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.keys: dict[tuple[Any, ...], str] = {}
        self._function = function
        self._codec: Any = None

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """The compiled kernel, or None if it has to be compiled."""
        target_context.refresh()
        with suppress(Exception):  # The file is missing or unreadable, or there is no folder for it.
            content = self._path(signature).read_bytes()
            checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(pickled).digest() == checksum:
                arguments, reduced = pickle.loads(pickled)
                if arguments == signature:  # They differ if a class or a kernel was pickled by value.
                    return self._codec.rebuild(target_context, reduced)
        announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a compiled kernel. A folder that is read-only or full is no error."""
        with suppress(Exception):
            path = self._path(signature)
            if self._codec.check_cachable(compiled):
                pickled = serialize.dumps((signature, self._codec.reduce(compiled)))
                write_atomically(path, hashlib.sha256(pickled).digest() + pickled, durable=False)

    def _path(self, signature: Any) -> Path:
        """The file lies beside the code, or else in the user's cache. All installs share a ``NUMBA_CACHE_DIR``."""
        self._codec = self._codec or caching.CompileResultCacheImpl(self._function)
        folder = Path(self._codec.locator.get_cache_path())
        if numba.config.CACHE_DIR and folder.parent == Path(numba.config.CACHE_DIR):
            folder = folder.with_name("beamgym")
        return folder / f"{self._function.__name__.strip('<>')}-{self.keys[signature]}.nbc"
