"""Shortcuts through Numba's compiler, which nearly halve its time and change no result.

They reach into Numba's private parts, so ``jit`` takes them only with the versions on which they were tested.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from beamgym.compute.compiler.machine_code import optimising_once
from beamgym.compute.compiler.passes import KernelCompiler, remembering_calls

__all__ = ["KernelCompiler", "shortcuts"]


@contextmanager
def shortcuts(codegen: Any) -> Iterator[None]:
    """Take the shortcuts that ``KernelCompiler`` lacks, in Numba's ``codegen``. The caller holds the compiler lock."""
    with optimising_once(codegen), remembering_calls():
        yield
