"""The one way to tell whether the code and data behind a result are still the same.

An identity is equal in every process for the same things, and changes with anything that can change a result.
In case of doubt it changes or is None, so that the worst outcome is a repeated job and never a stale number.
"""

import copyreg
import hashlib
import os
import re
import sys
import sysconfig
import threading
import types
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, cached_property, partial
from importlib import import_module, metadata
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numpy as np

from beamgym.compute.bytecode import closure_values, globals_read, instructions, names_read, signature_of

_ROOT = Path(__file__).parents[1]
_OWN_PACKAGES = ("beamgym", "baselines", "agents")
_OWN_SUFFIXES = (".py", ".safetensors", ".csv", ".json", ".npz", ".npy", ".gz")
_ENTRY = re.compile(r"([^\W\d][\w.]*):([^\W\d]\w*)")
_ATOMS = (type(None), bool, int, float, complex, type(Ellipsis), type(NotImplemented))
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_STATELESS = (*_LOCKS, types.GetSetDescriptorType, types.MemberDescriptorType)
# What Python adds to a class, some of it only once the class has been used.
_BOOKKEEPING = re.compile(
    r"_abc_impl|__(annotat\w+|dataclass_\w+|doc|firstlineno|module|orig_bases|parameters|slotnames)__"
)


def identify(*values: Any, opaque: tuple[type, ...] = ()) -> str | None:
    """A digest of ``values`` in 16 hexadecimal digits, or None if any part of them cannot be read.

    | what | is identified by |
    |---|---|
    | a user's function or class, also in a notebook | its code, defaults, closure and the globals that it uses |
    | a user's module | its file, and the names that are used of it |
    | an installed package, or beamgym | its files |
    | an object, or a ``functools.partial`` | its class, and all that it holds or else its ``fingerprint`` text |
    | ``"module:name"`` | what that names |
    | a path, or text that names a file | the file's content too |

    Objects of the ``opaque`` types count by their class alone, for callers that identify them in another way.
    """
    try:
        for value in values:
            if isinstance(value, str) and not os.path.exists(value) and (entry := _ENTRY.fullmatch(value)):
                import_module(entry[1])
        return _Walk(opaque).digest(values).hex()[:16]
    except Exception:  # Users' objects can raise anything when they are inspected.
        return None


def files_digest(paths: Iterable[Path]) -> str | None:
    """A digest of the contents of those ``paths`` that are files, or None if none is."""
    digests = []
    for path in sorted(each for each in paths if each.is_file()):
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").digest())
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16] if digests else None


def name_of(value: Any) -> str:
    """``module:name`` of a function or class, of what a ``partial`` calls, or of an object's class."""
    while isinstance(value, partial):
        value = value.func
    named = value if isinstance(getattr(value, "__qualname__", None), str) else type(value)
    return f"{getattr(named, '__module__', None) or 'builtins'}:{named.__qualname__}"


def short_name(value: Any) -> str:
    """``name_of`` without the module and any enclosing function or class."""
    return name_of(value).partition(":")[2].rpartition(".")[2]


def package_of(module_name: str | None) -> str | None:
    """The identity of the package that holds this imported module, or None for a user's own module."""
    module = sys.modules.get(module_name or "")
    if module_name is None or module is None or module_name == "__main__":
        return None
    top, file = module_name.partition(".")[0], getattr(module, "__file__", None)
    if not isinstance(file, str):  # built in, made by an extension, or a folder with no __init__
        python = top in sys.stdlib_module_names
        return sys.version if python else package_of(top) if top != module_name else None
    return _package_at(top, file)


@cache
def _package_at(top: str, file: str) -> str | None:
    path = Path(file)
    if top in _OWN_PACKAGES and path.is_relative_to(_ROOT / top):
        return _own_package(top)
    if {"site-packages", "dist-packages"} & set(path.parts):
        return _installed_package(top)
    return sys.version if path.is_relative_to(sysconfig.get_path("stdlib")) else None


@cache
def _own_package(top: str) -> str | None:
    """A digest of one of our three packages, and of the earlier ones, which it imports."""
    folders = [_ROOT / name for name in _OWN_PACKAGES[: _OWN_PACKAGES.index(top) + 1]]
    return files_digest(path for each in folders for path in each.rglob("*") if path.suffix in _OWN_SUFFIXES)


@cache
def _installed_package(top: str) -> str | None:
    """A digest of the file hashes that the installer recorded. None for code that no installer lists."""
    try:
        owners = [metadata.distribution(top)]
    except metadata.PackageNotFoundError:
        owners = [metadata.distribution(name) for name in _distributions().get(top, [])]
    listed = [each.version for each in owners]
    for owner in owners:
        lines = (owner.read_text("RECORD") or "").splitlines()
        listed += sorted(line for line in lines if line.startswith(top) and not line.endswith(",,"))
    return hashlib.sha256("\n".join(listed).encode()).hexdigest() if owners else None


_distributions = cache(metadata.packages_distributions)


class _Walk:
    """Visits the parts of a value as pickle would. It also follows users' code, and ignores memory addresses."""

    def __init__(self, opaque: tuple[type, ...]) -> None:
        self._opaque = (*opaque, *_STATELESS)
        self._open: dict[int, int] = {}
        self._done: dict[int, tuple[Any, bytes]] = {}  # The value is kept so that its id is not used again.
        self._files: dict[str, str | None] = {}

    def digest(self, value: Any) -> bytes:
        if type(value) in _ATOMS:
            return hashlib.sha256(repr(value).encode()).digest()
        key = id(value)
        if key in self._open:
            return self.digest(("cycle", len(self._open) - self._open[key]))
        if key not in self._done:
            self._open[key] = len(self._open)
            hasher = hashlib.sha256(type(value).__name__.encode())
            for part in self._parts(value):
                hasher.update(
                    hashlib.sha256(part).digest() if type(part) is memoryview else self.digest(part)
                )
            del self._open[key]
            self._done[key] = value, hasher.digest()
        return self._done[key][1]

    def _parts(self, value: Any) -> Iterable[Any]:
        kind, torch = type(value), sys.modules.get("torch")
        if kind in (bytes, bytearray):
            return [memoryview(value)]
        if kind is str:
            return self._text(value)
        if kind in (tuple, list):
            return value
        if kind in (dict, types.MappingProxyType):
            return list(value.items())
        if kind in (set, frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, self._opaque) or any(value is each for each in (sys.stdout, sys.stderr)):
            return []
        if isinstance(value, os.PathLike):
            return [os.fspath(value), self._file(os.fspath(value))]
        if isinstance(value, np.ndarray | np.generic) and kind.__module__ == "numpy":
            flat = np.ravel(value)
            content = flat.tolist() if flat.dtype.hasobject else memoryview(flat.tobytes())
            return [str(flat.dtype), np.shape(value), content]
        if torch is not None and isinstance(value, torch.Tensor):
            flat = value.detach().cpu().to_dense().resolve_conj().contiguous().reshape(-1)
            return [str(value.dtype), tuple(value.shape), flat.view(torch.uint8).numpy()]
        return self._code(value) or self._object(value)

    def _text(self, text: str) -> Iterator[Any]:
        yield memoryview(text.encode(errors="surrogatepass"))
        if (entry := _ENTRY.fullmatch(text)) and entry[1] in sys.modules:
            yield getattr(sys.modules[entry[1]], entry[2], None)
        elif ("." in text or os.sep in text) and (content := self._file(text)):
            yield content

    def _file(self, name: str | None) -> str | None:
        if name and name not in self._files:
            path = os.path.expanduser(name)
            self._files[name] = files_digest([Path(path)]) if os.path.isfile(path) else None
        return self._files.get(name or "")

    def _code(self, value: Any) -> list[Any] | None:
        """The parts of a module, a class or any kind of function. None for anything else."""
        if isinstance(value, types.ModuleType):
            return self._module(value, [name for name in vars(value) if not name.startswith("__")])
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.CodeType):
            return [
                value.co_code,
                value.co_consts,
                value.co_names,
                value.co_exceptiontable,
                signature_of(value),
            ]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if package_of(type(value).__module__) and "__wrapped__" in getattr(value, "__dict__", ()):
            return [type(value), value.__wrapped__]  # under functools.cache or numba.njit
        return None

    def _module(self, module: types.ModuleType, names: list[str], within: tuple[str, ...] = ()) -> list[Any]:
        if package := package_of(module.__name__):
            return [module.__name__, package]
        within, members = (*within, module.__name__), vars(module)
        parts: list[Any] = [self._source(module.__name__)]
        for name in names:
            if not isinstance(member := members.get(name), types.ModuleType):
                parts += [name, member] if name in members else []
            elif member.__name__ not in within:
                parts += [name, self._module(member, names, within)]
        return parts

    def _source(self, module_name: str) -> str | None:
        """Workers import a module's file afresh. A script's code is sent to them, so its file does not count."""
        module = None if module_name == "__main__" else sys.modules.get(module_name)
        return self._file(getattr(module, "__file__", None))

    def _class(self, kind: type) -> list[Any]:
        package, home = package_of(kind.__module__), sys.modules.get(kind.__module__)
        for name in kind.__qualname__.split("."):
            home = getattr(home, name, None)
        compiled = not any(isinstance(each, types.FunctionType) for each in vars(kind).values())
        if package and (home is kind or (compiled and kind.__bases__ == (object,))):
            return [name_of(kind), package]
        members = {name: each for name, each in vars(kind).items() if not _BOOKKEEPING.fullmatch(name)}
        return [kind.__name__, self._source(kind.__module__), kind.__bases__, members]

    def _function(self, function: types.FunctionType) -> list[Any]:
        code, scope = function.__code__, function.__globals__
        held = [function.__defaults__, function.__kwdefaults__, *closure_values(function)]
        if package := package_of(scope.get("__name__")):
            made_at_run_time = "<locals>" in code.co_qualname
            return [scope["__name__"], code.co_qualname, package, held if made_at_run_time else None]
        names = list(dict.fromkeys(name for name, _ in names_read(code)))
        values = [*held, *globals_read(function).values(), *_imported(code, scope.get("__package__"))]
        reached = [self._module(v, names) if isinstance(v, types.ModuleType) else v for v in values]
        return [code, self._source(scope.get("__name__", "")), reached, vars(function)]

    def _object(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, weakref.ref):
            return [value()]
        if isinstance(declared := getattr(value, "fingerprint", None), str):
            return [kind, declared]
        reducer = copyreg.dispatch_table.get(kind)
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):  # a compiled function, by its name
            home = getattr(value, "__module__", None) or kind.__module__
            return [home, reduced, package_of(home) or self._source(home)]
        return [kind, *(list(part) if isinstance(part, Iterator) else part for part in reduced)]


def _imported(code: types.CodeType, package: str | None) -> Iterator[types.ModuleType]:
    """The modules that a function imports when it runs. One that is not installed cannot affect it."""
    steps = list(instructions(code))
    for index, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            level, members = steps[index - 2].argval, steps[index - 1].argval
            with suppress(ImportError):
                name = resolve_name("." * level + step.argval, package)
                __import__(name, fromlist=members or ())
                yield sys.modules[name]
