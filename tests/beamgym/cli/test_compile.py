"""``beamgym compile``."""

import ast
import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numba
import pytest

from beamgym.cli import first_uses, main
from beamgym.compute import kernel_cache
from beamgym.compute.jit import kernel
from beamgym.compute.notice import NOTICE_VARIABLE

ROOT = Path(__file__).parents[3]
SMALL = ["--env", "BeamSched-Small-v0", "--jobs", "1"]


def is_compiled_code(node):
    marks = {ast.unparse(each).partition("(")[0] for each in getattr(node, "decorator_list", ())}
    return bool(marks & {"kernel", "lean_kernel", "overload"})


def names_in_python(node):
    """The dotted names that a module reads outside its kernels."""
    if isinstance(node, ast.Name | ast.Attribute):
        yield ast.unparse(node)
    for child in ast.iter_child_nodes(node):
        if not is_compiled_code(child):
            yield from names_in_python(child)


def kernels_that_python_calls():
    defined, read = set(), set()
    for path in (
        path for package in ("beamgym", "baselines", "agents") for path in (ROOT / package).rglob("*.py")
    ):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        tree = ast.parse(path.read_text(encoding="utf-8"))
        defined |= {f"{module}.{each.name}" for each in tree.body if is_compiled_code(each)}
        imports = (each for each in ast.walk(tree) if isinstance(each, ast.ImportFrom))
        homes = {
            name.asname or name.name: f"{each.module}.{name.name}" for each in imports for name in each.names
        }
        for name in names_in_python(tree):
            first, dot, rest = name.partition(".")
            read.add(homes.get(first, f"{module}.{first}") + dot + rest)
    return defined & read


# Some of the command's jobs, since the others take a minute and use the same kernels.
REHEARSAL = """
import gc, json, re
from beamgym.cli.first_uses import PARTS, first_uses
from beamgym.compute.jit import _Kernel

for job in first_uses(list(PARTS)):
    if re.search(CHOSEN, job.key):
        job.function(*job.arguments)
used = [each.py_func for each in gc.get_objects() if type(each) is _Kernel and each.overloads]
print(json.dumps([f"{each.__module__}.{each.__name__}" for each in used]))
"""
CHOSEN = "|".join(
    [
        r"^envs: BeamSched-(Small-v0.*|NR-(FTP-|XR-)?v.|Network-v0 users=3)$",
        r"^(wrappers|agents): .*-(NR-(FTP-|XR-)?v0|NR-v1|Small-v0)$",
        r"^solvers: (.*Sched-(NR-)?v0|exhaustive .*Small-v0|pf-greedy .*Small-v0 precoder.*)$",
        r"^training: (moves BeamSched-NR-v0|pairs .* beams=6)$",
    ]
)


@pytest.mark.slow
def test_the_command_uses_every_kernel_that_python_calls():
    program = f"CHOSEN = {CHOSEN!r}\n{REHEARSAL}"
    used = json.loads(subprocess.check_output([sys.executable, "-c", program], cwd=ROOT))
    wanted = kernels_that_python_calls()
    assert "beamgym.engine.fused.advance" in wanted and "beamgym.compute.draws._bits" not in wanted
    assert sorted(wanted - set(used)) == [], (
        "Use these in beamgym/cli/first_uses.py, in a job that CHOSEN matches."
    )


AFTER_THE_COMMAND = """
import gc, beamgym
from beamgym.cli.first_uses import first_uses
from beamgym.compute.jit import _Kernel

def loaded():
    kernels = [each for each in gc.get_objects() if type(each) is _Kernel]
    return {(each.__name__, signature) for each in kernels for signature in each.overloads}

for job in first_uses(["envs", "solvers"], [(ENV, {"users": 2})]):
    if job.key.startswith(("envs", "solvers: robust-greedy")):
        job.function(*job.arguments)
before = loaded()
beamgym.evaluate("robust-greedy", ENV, 1, users=2, max_episode_steps=60)
assert loaded() == before, loaded() - before
"""


@pytest.mark.slow
def test_an_evaluation_of_a_network_with_traffic_needs_no_further_kernel():
    program = f"ENV = 'BeamSched-Network-XR-v0'\n{AFTER_THE_COMMAND}"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


def test_the_jobs_cover_the_tables():
    keys = {job.key for job in first_uses.first_uses(list(first_uses.PARTS))}
    assert keys >= {
        "envs: BeamSched-Network-XR-v0 users=3",
        "envs: BeamSched-NR-v1 precoder=wmmse",
        "solvers: robust-greedy BeamSched-NR-FTP-v1",
        "agents: pretrained BeamSched-Network-v0 users=3",
        "wrappers: VectorPerLayer BeamSched-NR-v1",
        "training: moves BeamSched-NR-v0",
    }


@pytest.fixture
def one_kernel(tmp_path, monkeypatch):
    """The part "envs" uses one kernel, as a new process would, and the cache is empty."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernel_cache.KernelCache, "tally", Counter())
    monkeypatch.setitem(first_uses.PARTS, "envs", (lambda _: kernel(lambda: 7)(), [None]))


def test_it_compiles_only_what_is_missing_and_says_where(one_kernel, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv(NOTICE_VARIABLE, "1")
    assert [main(["compile", "envs", *SMALL]) for _ in range(2)] == [0, 0]
    printed = capsys.readouterr()
    first, second = printed.out.splitlines()
    assert first.startswith("Compiled 1 kernel in") and str(tmp_path) in first
    assert "already" in second and not printed.err and os.environ[NOTICE_VARIABLE] == "1"


def test_a_cache_that_cannot_be_written_is_an_error(one_kernel, monkeypatch, capsys):
    monkeypatch.setattr(kernel_cache, "is_writable", lambda _: False)
    assert main(["compile", "envs", *SMALL]) == 2
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_a_crash_is_reported(monkeypatch, capsys):
    monkeypatch.setitem(first_uses.PARTS, "envs", (lambda _: 1 / 0, [None]))
    assert main(["compile", "envs", *SMALL]) == 1
    assert "envs: BeamSched-Small-v0 failed. ZeroDivisionError" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solver"], "solvers"),
        (["--env", "BeamSched-NR-v9"], "BeamSched-NR-v9"),
        (["--set", "snr_db=20"], "--env"),
        ([*SMALL, "--set", "precoder=rfz"], "rzf"),
        (["--jobs", "0"], "jobs"),
    ],
)
def test_mistakes(words, message, capsys):
    assert main(["compile", *words]) == 2
    assert message in capsys.readouterr().err
