"""Optimise a kernel and all that it calls once, as a C compiler does with one file.

Numba optimises each function and makes its machine code, then links it into its caller and does both again. A helper
five calls deep is thus built six times, though only the last copy ever runs. Here a function that Python cannot call
stays tidy LLVM code, until it is linked into one that Python can.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary

# How the names of Numba's symbols begin.
_FUNCTION, _PYTHON_WRAPPER, _ENVIRONMENT = "_ZN", "_ZN7cpython", "_ZN08NumbaEnv"
_RECURSION = ".numba.unresolved"


@contextmanager
def optimising_once(codegen: Any) -> Iterator[None]:
    """Build in this way all that is compiled in the block, which includes Numba's own versions of NumPy's functions.

    The caller holds Numba's compiler lock, so no other thread's code is affected.
    """
    usual, codegen._library_class = codegen._library_class, _Library
    try:
        yield
    finally:
        codegen._library_class = usual


@contextmanager
def without_llvm_timers() -> Iterator[None]:
    """In this block, do not report each call of LLVM to Numba's timers. Most calls take less time than that."""
    lock = llvm.ffi.lib._lock
    with lock._lock:  # No other thread is between the start and the end of a call.
        usual, lock._cblist = lock._cblist, []
    try:
        yield
    finally:
        with lock._lock:
            lock._cblist = usual + lock._cblist


def _only_moves_arrays(function: Any) -> bool:
    """Whether it takes a kernel's arguments from Python, or is marked as making a record. Optimising gains nothing."""
    return function.name.startswith(_PYTHON_WRAPPER) or any(
        b"noinline" in each for each in function.attributes
    )


class _Library(JITCodeLibrary):
    """The code of one function, and of those that it calls."""

    _final_module: Any
    _only_linked = False

    def _optimize_functions(self, module: Any) -> None:
        """Only tidy up, far enough that the pairs of reference counts which cancel can be seen and removed."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_dead_code_elimination_pass()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder())
        for function in module.functions:
            if not function.is_declaration and _only_moves_arrays(function):
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")

    def finalize(self) -> None:
        module = self._final_module
        names = [each.name for each in module.functions if not each.is_declaration]
        self._only_linked = (
            any(name.startswith(_FUNCTION) for name in names)
            and not any(name.startswith(_PYTHON_WRAPPER) for name in names)
            and not any(each.name.startswith(_RECURSION) for each in module.global_variables)
        )
        super().finalize()

    def _optimize_final_module(self) -> None:
        """Numba would first tidy up once more."""
        if not self._only_linked:
            passes, builder = self._codegen._module_pass_manager()
            passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        """Of code that is only linked, load just the variables in which Numba will set each function's globals."""
        if self._only_linked:
            self._finalize_dynamic_globals()
            self._finalized = True
            variables = self._get_module_for_linking().global_variables
            kept = [str(each) for each in variables if each.name.startswith(_ENVIRONMENT)]
            empty = str(self._codegen._create_empty_module(self.name))
            self._final_module = llvm.parse_assembly("\n".join([empty, *kept]))
        super()._finalize_final_module()
