"""What a function reads from outside itself, found by walking its bytecode.

``beamgym.identity`` and the kernel cache both follow these reads, to notice any change to the code behind a result.
"""

import dis
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """The instructions of a function, and of the functions and comprehensions inside it."""
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)


@lru_cache(maxsize=4096)
def names_read(code: CodeType) -> tuple[tuple[str, bool], ...]:
    """Each name that the code uses, in order, and whether it is a global. Most others are attributes."""
    named = (step for step in instructions(code) if step.opcode in dis.hasname)
    return tuple(dict.fromkeys((step.argval, step.opname in ("LOAD_GLOBAL", "LOAD_NAME")) for step in named))


def globals_read(function: FunctionType) -> dict[str, Any]:
    """The present values of the globals that the function reads."""
    scope, names = function.__globals__, names_read(function.__code__)
    return {name: scope[name] for name, is_global in names if is_global and name in scope}


def closure_values(function: FunctionType) -> Iterator[Any]:
    """The values that the function takes from enclosing functions, except variables that are still unset."""
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            yield cell.cell_contents


def signature_of(code: CodeType) -> tuple[Any, ...]:
    """What decides how arguments are bound to the code's variables."""
    return code.co_argcount, code.co_kwonlyargcount, code.co_flags, code.co_varnames
