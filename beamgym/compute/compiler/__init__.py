"""Shortcuts through Numba's compiler, which more than halve its time and change no result.

They reach into Numba's private parts, so ``jit`` takes them only with the versions on which they were tested.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from beamgym.compute.compiler.headers import reading_headers_in_place
from beamgym.compute.compiler.machine_code import optimising_once, without_llvm_timers
from beamgym.compute.compiler.passes import KernelCompiler, plain_errors, remembering_calls
from beamgym.compute.compiler.records import has_records

__all__ = ["KernelCompiler", "has_records", "shortcuts"]


@contextmanager
def shortcuts(codegen: Any) -> Iterator[None]:
    """Take the shortcuts that ``KernelCompiler`` lacks, in Numba's ``codegen``. The caller holds the compiler lock."""
    with (
        optimising_once(codegen),
        remembering_calls(),
        reading_headers_in_place(),
        plain_errors(),
        without_llvm_timers(),
    ):
        yield
