"""Keeps the old paths of modules and names importable. ``compat/moved/`` has the tables."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from beamgym.compat.moved import MOVED, RENAMED


class _MovedModules:
    """An import hook, asked only after the ordinary ones have found no file."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        is_package = any(other.startswith(f"{name}.") for other in MOVED)
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(MOVED[module.__name__]):
            names = vars(import_module(home))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})
        vars(module).update({old: resolve_name(new) for old, new in RENAMED.get(module.__name__, {}).items()})


def moved_names(module: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module that is still there, but some of whose names have moved or changed."""

    def find(name: str) -> Any:
        if name in RENAMED.get(module, {}):
            return resolve_name(RENAMED[module][name])
        for home in () if name.startswith("__") else MOVED.get(module, ()):
            if hasattr(import_module(home), name):
                return getattr(import_module(home), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def install_aliases() -> None:
    """Make the old paths importable."""
    if not any(isinstance(finder, _MovedModules) for finder in sys.meta_path):
        sys.meta_path.append(_MovedModules())
