"""A digest of all that Numba builds into a kernel's machine code.

That is the kernel's bytecode, the kernels and intrinsics that it calls, the values of the constants that it
reads, and the fields of its named tuples, wherever each is defined. Line numbers, comments, docstrings and the
rest of its file do not count.
"""

import enum
import hashlib
import re
import sys
import weakref
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.registry import cpu_target
from numba.extending import is_jitted

from beamgym.compute.bytecode import closure_values, globals_read, names_read, signature_of

# Anything that these libraries define is identified by its name alone. Their versions are part of the cache's key.
_LIBRARIES = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names} - {"__main__"}
_first_digests: "weakref.WeakKeyDictionary[Any, str]" = weakref.WeakKeyDictionary()


def kernel_digest(kernel: Any, *more: Any) -> str:
    """The digest of a kernel as it would compile now, and of ``more``, such as its arguments' Numba types."""
    return _hashed(_Reader().describe((kernel, *more)))


class _Reader:
    """Turns values into text that is the same in every process, and reads each function once."""

    def __init__(self) -> None:
        self._functions: dict[FunctionType, str] = {}
        self._overloads = cache(_overloads)

    def describe(self, value: Any, names: tuple[str, ...] = ()) -> str:
        """``names`` are the attributes that the code being read may take from a module or a class."""
        if is_jitted(value):
            return f"{self._kernel(value.py_func)} {sorted(value.targetoptions.items())} {value.locals}"
        if isinstance(value, types.Type):
            return self._numba_type(value)
        if isinstance(value, FunctionType):
            if _of_a_library(value.__module__):
                return f"{value.__module__}.{value.__qualname__}"
            # An intrinsic or an overload also depends on what its file registers with Numba.
            file = _file_digest(value.__code__.co_filename)
            return f"{file} {[self._function(each) for each in (value, *self._overloads(value))]}"
        if isinstance(value, ModuleType | type):
            return self._namespace(value, names)
        if isinstance(value, CodeType):
            return self._code(value)
        if isinstance(value, np.ndarray | np.generic):
            return (
                f"{value.dtype} {value.shape} {value.strides} {hashlib.sha256(value.tobytes()).hexdigest()}"
            )
        if isinstance(value, dict):
            return self.describe(list(value.items()), names)
        if isinstance(value, tuple | list | frozenset | set):
            parts = [self.describe(each, names) for each in value]
            ordered = parts if isinstance(value, tuple | list) else sorted(parts)
            return f"{self.describe(type(value))}({', '.join(ordered)})"
        if isinstance(value, enum.Enum):
            return f"{self.describe(type(value))}.{value.name}"
        if isinstance(wrapped := getattr(value, "__wrapped__", None), FunctionType):  # a Numba intrinsic
            return self.describe(wrapped)
        return repr(value) if isinstance(value, str) else re.sub(r" at 0x\w+", "", repr(value))

    def _kernel(self, function: FunctionType) -> str:
        """A kernel's digest. It includes the first one taken, since compiled code keeps a constant's old value."""
        if function in self._functions:
            return self._functions[function]
        now = self._function(function)
        first = _first_digests.setdefault(function, now)
        self._functions[function] = now if now == first else _hashed(first + now)
        return self._functions[function]

    def _function(self, function: FunctionType) -> str:
        if function not in self._functions:
            name = f"{function.__module__}.{function.__name__}"
            self._functions[function] = name  # A recursive call finds this placeholder and stops.
            names = tuple(sorted(each for each, is_global in names_read(function.__code__) if not is_global))
            read, cells = dict(sorted(globals_read(function).items())), list(closure_values(function))
            values = self.describe([read, cells, function.__defaults__, function.__kwdefaults__], names)
            self._functions[function] = _hashed(
                name + self._code(function.__code__, function.__doc__) + values
            )
        return self._functions[function]

    def _code(self, code: CodeType, docstring: str | None = None) -> str:
        constants = [None if each is docstring else each for each in code.co_consts]
        return f"{code.co_code.hex()} {code.co_names} {signature_of(code)} {self.describe(constants)}"

    def _namespace(self, space: ModuleType | type, names: tuple[str, ...]) -> str:
        module = space.__name__ if isinstance(space, ModuleType) else space.__module__
        name = module if isinstance(space, ModuleType) else f"{module}.{space.__qualname__}"
        if isinstance(space, type) and issubclass(space, tuple) and hasattr(space, "_fields"):
            return f"{name} {space._fields} {self.describe(getattr(space, '_field_defaults', None))}"
        if isinstance(space, enum.EnumType):
            members: Mapping[str, enum.Enum] = space.__members__
            return f"{name} {self.describe({key: each.value for key, each in members.items()})}"
        if _of_a_library(module):
            return name
        # Each name is followed only once, so that modules that import each other cause no endless loop.
        taken = [
            f"{key}={self.describe(vars(space)[key], tuple(each for each in names if each != key))}"
            for key in names
            if key in vars(space)
        ]
        return f"{name} {taken}"

    def _numba_type(self, kind: Any) -> str:
        """A type's own name leaves out the fields of a named tuple, and the code of a kernel."""
        if isinstance(kind, types.Dispatcher):
            return self.describe(kind.dispatcher)
        if isinstance(kind, types.Omitted):
            return f"omitted {self.describe(kind.value)}"
        inner = [getattr(kind, name, None) for name in ("instance_class", "types", "dtype", "type")]
        return f"{kind} {self.describe([each for each in inner if each is not None and each is not kind])}"


def _overloads(function: FunctionType) -> list[FunctionType]:
    """The functions under ``@overload(function)``, which choose the code that is compiled in its place."""
    cpu_target.typing_context.refresh()
    try:
        templates = cpu_target.typing_context.resolve_value_type(function).templates
    except (ValueError, AttributeError):
        return []
    return [each._overload_func for each in templates if hasattr(each, "_overload_func")]


def _of_a_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@cache
def _file_digest(path: str) -> str:
    with suppress(OSError):
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    return ""


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:24]
