"""How long a first comparison on the NR cell takes, beside an earlier release and after ``beamgym compile``."""

import io
import os
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from beamgym.compute.notice import NOTICE_VARIABLE
from benchmarks.timing import Table, duration

RELEASE = "85adc45"
ENV = "BeamSched-NR-v0"
ROOT = Path(__file__).resolve().parents[1]
COMPARISON = f"""
import time, beamgym
comparison = beamgym.compare(["robust-greedy", "pretrained"], "{ENV}", episodes=2, max_episode_steps=30)
assert not comparison.crashes
print(time.process_time())
"""


def _python(source: Path, cache: Path, *words: str) -> str:
    """The output of a new process that imports the packages in ``source``."""
    variables = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(cache), NOTICE_VARIABLE: "0"}
    return subprocess.check_output([sys.executable, "-P", *words], env=variables, text=True)


def _compare(source: Path, cache: Path) -> tuple[float, int]:
    """The comparison's seconds of CPU time, and the number of kernels that it compiled."""
    before = set(cache.rglob("*.nbc"))
    seconds = float(_python(source, cache, "-c", COMPARISON))
    return seconds, len(set(cache.rglob("*.nbc")) - before)


def _unpack_release(folder: Path) -> bool:
    """Whether the release's source could be taken from the clone's history."""
    try:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", "--format=zip", RELEASE])
    except (OSError, subprocess.CalledProcessError):
        print(f"Release {RELEASE} is left out, since it needs git and a whole clone.", file=sys.stderr)
        return False
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return True


def first_comparison() -> Table:
    """Whole processes, each with a cache of its own. The release runs beside the others, to meet the same machine."""
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(1) as beside:
        release, old, cold, ahead = (Path(name, each) for each in ("release", "old", "cold", "ahead"))
        earlier = beside.submit(_compare, release, old) if _unpack_release(release) else None
        rows = {"empty cache": _compare(ROOT, cold)}
        _python(ROOT, ahead, "-m", "beamgym", "compile", "envs", "solvers", "agents", "--env", ENV)
        rows["after `beamgym compile`"] = _compare(ROOT, ahead)
        if earlier is not None:
            rows = {f"release {RELEASE}, empty cache": earlier.result(), **rows}
    first = next(iter(rows.values()))[0]
    return [
        ["first comparison", "CPU time", "ratio", "kernels compiled"],
        *([name, duration(t), f"{t / first:.2f}", str(count)] for name, (t, count) in rows.items()),
    ]
