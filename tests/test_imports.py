"""Imports point one way: agents to baselines to beamgym, with the command line on top of all."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import beamgym

ROOT = Path(__file__).parents[1]
LAYERS = (
    "beamgym",
    "baselines",
    "agents",
    "beamgym.cli",
    "beamgym.__main__",
    "tests",
    "benchmarks",
    "examples",
)


def layer_of(module):
    """The index of the highest layer that holds the module, or -1 for another project's."""
    return max((i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}.")), default=-1)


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
    assert sorted(map(layer_of, imports_in(source, "beamgym"))) == [-1, 1, 2, 3]


@pytest.mark.parametrize("package", LAYERS[:3])
def test_no_module_imports_from_a_higher_layer(package):
    paths, upward = list((ROOT / package).rglob("*.py")), []
    for path in paths:
        parts = path.relative_to(ROOT).with_suffix("").parts
        module = ".".join(parts)
        imported = imports_in(path.read_text(encoding="utf-8"), ".".join(parts[:-1]))
        upward += [f"{module} imports {name}" for name in imported if layer_of(name) > layer_of(module)]
    assert paths and not upward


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
