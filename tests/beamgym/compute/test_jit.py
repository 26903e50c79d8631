"""Compiling and caching kernels, each time in a process of its own."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import beamgym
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
    assert not list(tmp_path.rglob("*.nbi"))
    np.testing.assert_allclose(
        rates, plain_rzf(np.exp(1j * np.arange(99.0) ** 2).reshape(9, 11), 5.0), rtol=1e-9
    )


def test_the_cache_is_used_until_a_called_kernel_changes(tmp_path):
    header = "from beamgym.compute.jit import kernel\n"
    (tmp_path / "outer.py").write_text(
        f"{header}from inner import value\n@kernel\ndef twice(): return 2 * value()"
    )
    program = "from outer import twice\nprint([twice(), len(twice.stats.cache_hits)])"
    root = str(Path(beamgym.__file__).parents[1])
    for value, expected in ((1, [2, 0]), (1, [2, 1]), (30, [60, 0])):
        (tmp_path / "inner.py").write_text(f"{header}@kernel\ndef value(): return {value}")
        assert output_of(program, tmp_path, PYTHONPATH=root) == expected
