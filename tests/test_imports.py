"""Imports point one way: down the layers of docs/architecture.md, and within one never in a circle."""

import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

import beamgym
from beamgym.compat.aliases import MOVED

ROOT = Path(__file__).parents[1]
# From the bottom up. A module belongs to the longest name that holds it, and "beamgym" takes its loose modules.
LAYERS = (
    ("beamgym", "beamgym.compat", "beamgym.compute", "beamgym.jobs"),
    ("beamgym.radio", "beamgym.mac"),
    ("beamgym.channels",),
    ("beamgym.engine",),
    ("beamgym.policies", "beamgym.render", "beamgym.plots"),
    (
        "beamgym.env",
        "beamgym.network",
        "beamgym.vector",
        "beamgym.sb3",
        "beamgym.parallel",
        "beamgym.wrappers",
        "beamgym.differentiable",
        "beamgym.partial",
    ),
    ("beamgym.evaluation", "beamgym.reports", "beamgym.datasets"),
    ("baselines",),
    ("agents",),
    ("beamgym.cli",),
    ("beamgym.__main__",),
    ("tests", "benchmarks", "examples"),
)
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}


def part_of(module):
    """The folder or the loose module that holds a module or a name in it, or None for another project's."""
    part = max((name for name in LEVELS if f"{module}.".startswith(f"{name}.")), key=len, default=None)
    return ".".join(module.split(".")[:2]) if part == "beamgym" else part


def level_of(part):
    return -1 if part is None else LEVELS.get(part, 0)


def imports_in(source, package):
    """Every module that the source imports, also inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def test_the_scan_sees_every_form_of_import():
    source = (
        "import agents.x\ndef f():\n    from baselines import igs\n    from . import cli\nimport agentsmith"
    )
    assert sorted(level_of(part_of(name)) for name in imports_in(source, "beamgym")) == [-1, 7, 8, 9]


@pytest.fixture(scope="module")
def imports():
    """Each (importing module, imported name) within the three packages, between different parts."""
    found = []
    for path in (
        path for package in ("beamgym", "baselines", "agents") for path in (ROOT / package).rglob("*.py")
    ):
        parts = path.relative_to(ROOT).with_suffix("").parts
        names = imports_in(path.read_text(encoding="utf-8"), ".".join(parts[:-1]))
        found += [
            (".".join(parts), name) for name in names if part_of(name) not in (None, part_of(".".join(parts)))
        ]
    return found


def test_no_module_imports_from_a_higher_layer(imports):
    upward = [
        (module, name) for module, name in imports if level_of(part_of(name)) > level_of(part_of(module))
    ]
    assert len(imports) > 100 and not upward


def test_no_parts_import_each_other_in_a_circle(imports):
    graph = defaultdict(set)
    for module, name in imports:
        graph[part_of(module)].add(part_of(name))
    assert len(list(TopologicalSorter(graph).static_order())) > 20


def test_every_folder_has_a_layer_and_no_old_path_is_used(imports):
    folders = {f"beamgym.{path.parent.name}" for path in ROOT.glob("beamgym/*/__init__.py")}
    assert folders <= LEVELS.keys()
    for _, name in imports:
        module, _, member = name.rpartition(".")
        if module in MOVED:  # Either it is gone, or it hands out the names that it lost.
            home = import_module(module)
            assert hasattr(home, "__file__") and member in vars(home), name


def test_using_the_env_loads_nothing_heavy():
    program = """
import sys, beamgym
assert "numba" not in sys.modules
import gymnasium as gym, beamgym.wrappers
env = gym.make("BeamSched-Small-v0", render_mode="ansi")
env.reset()
env.render()
loaded = {"torch", "matplotlib", "stable_baselines3", "minari", "baselines", "agents"} & set(sys.modules)
assert not loaded, loaded
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_every_public_name_loads():
    assert all(callable(getattr(beamgym, name)) and name in dir(beamgym) for name in beamgym.__all__)
    assert not hasattr(beamgym, "nothing")
