"""Compiling and caching kernels."""

import errno
import importlib
import json
import os
import shutil
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import filelock
import numba
import numpy as np
import pytest

import beamgym
from beamgym.compute import cache_folders, jit, kernel_cache
from beamgym.compute.notice import ANNOUNCED_VARIABLE, NOTICE, NOTICE_VARIABLE, announce_compiling
from tests.oracles.precoder import plain_rzf


def output_of(program, folder, **variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    done = subprocess.run(
        [sys.executable, "-B", "-c", program],
        cwd=folder,
        env=inherited | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
def test_rzf_from_an_unwritable_install_on_a_cpu_without_wide_vectors(tmp_path):
    package = tmp_path / "beamgym"
    shutil.copytree(
        Path(beamgym.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__", "*.csv")
    )
    # Permissions do not stop root, so a file stands wherever a cache folder would go.
    for source in package.rglob("__init__.py"):
        source.with_name("__pycache__").touch()
    home = str(package / "__pycache__")
    program = (
        "import json, beamgym, numpy as np\n"
        "matrix = np.exp(1j * np.arange(99.0) ** 2).reshape(9, 11)\n"
        "print(json.dumps([beamgym.__file__, beamgym.rzf_rates(matrix, 5.0).tolist()]))"
    )
    source, rates = output_of(program, tmp_path, HOME=home, XDG_CACHE_HOME=home, NUMBA_CPU_NAME="generic")
    assert Path(source).resolve().parent == package.resolve()
    assert not list(tmp_path.rglob("*.nbc"))
    np.testing.assert_allclose(
        rates, plain_rzf(np.exp(1j * np.arange(99.0) ** 2).reshape(9, 11), 5.0), rtol=1e-9
    )


HEADER = "from beamgym.compute.jit import kernel, lean_kernel\nimport numpy as np\n"
PAIR = "from typing import NamedTuple\nclass Pair(NamedTuple):\n    {}: int\n    {}: int\n"
INTRINSIC = """
from numba import types
from numba.extending import intrinsic
@intrinsic
def value(typing):
    return types.int64(), lambda context, *_: context.get_constant(types.int64, {})
"""
OVERLOAD = """
from inner import VALUE
from numba.extending import overload
def value(): pass
overload(value)(lambda: lambda: VALUE)
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Writes the modules ``inner`` and ``outer``, and imports them afresh as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def load(outer, inner=""):
        for name, source in {"inner": inner, "outer": outer}.items():
            (tmp_path / f"{name}.py").write_text(HEADER + source)
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("outer")

    yield load
    for name in ("inner", "outer"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("imports", "expression", "inner"),
    [
        ("from inner import VALUE", "VALUE", "VALUE = {}"),
        ("import inner", "inner.VALUE", "VALUE = {}"),
        ("from inner import TABLE", "TABLE[1500]", "TABLE = np.zeros(3000, int)\nTABLE[1500] = {}"),
        ("from inner import value", "value()", "@kernel\ndef value(): return {}"),
        ("import inner", "inner.value()", "@kernel\ndef value(): return LATER[0]\nLATER = ({},)"),
        ("from inner import value", "value()", "@kernel\ndef value(default={}): return default"),
        ("from inner import value", "value()", INTRINSIC),
        (OVERLOAD, "value()", "VALUE = {}"),
        ("from inner import Kind", "Kind.A.value", "import enum\nclass Kind(enum.IntEnum):\n    A = {}"),
    ],
    ids=[
        "constant",
        "attribute",
        "array",
        "kernel",
        "kernel's constant",
        "default",
        "intrinsic",
        "overload",
        "enum",
    ],
)
def test_the_cache_is_used_until_something_imported_changes(load, imports, expression, inner):
    for value, hits in ((1, 0), (1, 1), (30, 0)):
        twice = load(f"{imports}\n@kernel\ndef twice(): return 2 * {expression}", inner.format(value)).twice
        assert (twice(), len(twice.stats.cache_hits)) == (2 * value, hits)


@pytest.mark.parametrize("made", ["inside", "outside", "nested"])
def test_a_named_tuple_whose_fields_change_places(load, made):
    source = {
        "inside": "@kernel\ndef first(): return Pair(1, 2).a\nrun = first",
        "outside": "@kernel\ndef first(pair): return pair.a\nrun = lambda: first(Pair(1, 2))",
        "nested": "@kernel\ndef first(both): return both[1].a\nrun = lambda: first((0.5, Pair(1, 2)))",
    }[made]
    assert [
        load(f"from inner import Pair\n{source}", PAIR.format(*order)).run() for order in ("ab", "ba")
    ] == [1, 2]


def test_a_constant_reassigned_in_one_process_does_not_spoil_the_cache(load):
    source = "VALUE = {}\n@kernel\ndef value(): return VALUE\n@kernel\ndef plus(x): return value() + x"
    module = load(source.format(1))
    module.plus(0)
    module.VALUE = 5
    assert module.plus(0.0) == 1  # Numba keeps the value that ``value`` was compiled with.
    assert load(source.format(5)).plus(0.0) == 5


def test_unrelated_changes_keep_the_cache(load):
    outer = "from inner import VALUE\n{}\n@kernel\ndef value():\n    '{}'\n    return VALUE"
    assert load(outer.format("", "Old words."), "VALUE = 3").value() == 3
    value = load(outer.format("\n\ndef other(): pass", "New words."), "OTHER = 1\nVALUE = 3").value
    assert value() == 3 and value.stats.cache_hits


def test_a_called_kernel_is_compiled_once_for_all_constants(load, tmp_path):
    source = "@kernel\ndef same(x): return x\n@kernel\ndef added(n): return same(1) + same(x=2) + same(n)"
    assert load(source).added(4) == 7
    assert len(list(tmp_path.rglob("*same*.nbc"))) == 1


SEVEN = "@lean_kernel\ndef seven(): return 7"


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda content: content[:900], lambda content: content.replace(b"\7\0", b"\6\0")],
)
def test_a_damaged_cache_is_compiled_again(load, tmp_path, damage):
    load(SEVEN).seven()
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        seven = load(SEVEN).seven
        assert (seven(), len(seven.stats.cache_hits)) == (7, hits)


def test_a_full_cache_is_done_without(load, tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache.KernelCache, "tally", Counter())

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    seven = load(SEVEN).seven
    monkeypatch.setattr(os, "replace", full)
    assert seven() == 7
    assert not list(tmp_path.rglob("*.nb*"))
    assert kernel_cache.KernelCache.tally == {"compiled": 1, "unstored": 1}


def test_a_read_only_cache_is_read_and_new_kernels_go_to_the_next(load, tmp_path, monkeypatch):
    shared = tmp_path / "shared"
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(shared))
    load(SEVEN).seven()
    # Permissions do not stop root.
    monkeypatch.setattr(kernel_cache, "is_writable", lambda folder: shared not in folder.parents)
    module = load(f"{SEVEN}\n@kernel\ndef eight(): return 8")
    assert module.seven() + module.eight() == 15 and module.seven.stats.cache_hits
    kept = {path.name.partition("-")[0]: path.parent for path in tmp_path.rglob("*.nbc")}
    assert kept == {"seven": shared / "beamgym", "eight": tmp_path / "__pycache__"}


def test_a_kernel_compiles_where_locks_fail(load, monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", unsupported)
    for hits in (0, 1):
        seven = load(SEVEN).seven
        assert (seven(), len(seven.stats.cache_hits)) == (7, hits)


# Each process says when it has missed the cache and when it compiles, and then waits for a line.
SHARING = """
import sys
from numba.core import event
from beamgym.compute import kernel_cache
import outer

class Pause(event.Listener):
    def on_start(self, _):
        print("compiling", flush=True)
        sys.stdin.readline()
    def on_end(self, _):
        pass

event.register("numba:compile", Pause())
kernel_cache.announce_compiling = lambda _: print("missed", flush=True)
print(outer.seven())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot remove a lock's file while it is held")
def test_processes_share_one_compilation_even_if_the_first_is_killed(load, tmp_path):
    load(SEVEN)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "shared")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:

        def start():
            process = subprocess.Popen([sys.executable, "-c", SHARING], cwd=tmp_path, env=variables, **pipes)
            stack.enter_context(process)
            stack.callback(process.kill)
            assert process.stdout.readline() == "missed\n"
            return process

        first = start()
        assert first.stdout.readline() == "compiling\n"
        others = start(), start()
        first.kill()
        for each in others:
            each.stdin.close()
        assert sorted(each.stdout.read() for each in others) == ["7\n", "compiling\n7\n"]
    assert [path.suffix for path in (tmp_path / "shared").rglob("*.*")] == [".nbc"]


def test_a_suspended_process_is_not_waited_for_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folders, "PATIENCE_S", 0.05)
    with filelock.FileLock(tmp_path / "kernel.lock"), cache_folders.compilation_lock(tmp_path / "kernel.nbc"):
        assert (tmp_path / "kernel.lock").exists()


def test_compiling_is_announced_once_and_only_at_a_miss(load, monkeypatch, capsys):
    for expected in (f"beamgym: compiling outer. {NOTICE}\n", ""):
        monkeypatch.setenv(NOTICE_VARIABLE, "1")
        monkeypatch.setenv(ANNOUNCED_VARIABLE, "")
        module = load(f"{SEVEN}\n@kernel\ndef eight(): return 8")
        assert module.seven() + module.eight() == 15
        assert capsys.readouterr() == ("", expected)


def test_the_notice_names_each_part_once(monkeypatch, capsys):
    monkeypatch.setenv(ANNOUNCED_VARIABLE, "")
    announce_compiling("baselines.bcu.sweep")  # The tests mute it.
    monkeypatch.setenv(NOTICE_VARIABLE, "1")
    for module in ("beamgym.radio.nr", "baselines.igs.greedy", "beamgym.mac.beams", "baselines.iabs"):
        announce_compiling(module)
    assert capsys.readouterr().err.splitlines() == [
        f"beamgym: compiling the simulator. {NOTICE}",
        "beamgym: compiling IGS.",
        "beamgym: compiling the solvers.",
    ]


def test_without_the_compiler_a_kernel_refuses_by_name(load, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    module = load(SEVEN)
    with pytest.raises(beamgym.InputError, match="NUMBA_DISABLE_JIT"):
        module.seven()


def test_a_numba_without_the_undocumented_options(load, monkeypatch):
    for name in ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"):
        (owner,) = (each for each in jit.CPUTargetOptions.__mro__ if name in vars(each))
        monkeypatch.delattr(owner, name)
    assert load(f"{SEVEN}\n@lean_kernel\ndef eight(): return seven() + 1").eight() == 8
