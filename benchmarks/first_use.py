"""How long a first comparison on the NR cell takes, beside an earlier release and after ``beamgym compile``."""

import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.release import RELEASE, ROOT, Version, release
from benchmarks.timing import Table, duration

ENV = "BeamSched-NR-v0"
COMPARISON = f"""
import time, beamgym
comparison = beamgym.compare(["robust-greedy", "pretrained"], "{ENV}", episodes=2, max_episode_steps=30)
assert not comparison.crashes
print(time.process_time())
"""


def _compare(version: Version) -> tuple[float, int]:
    """The comparison's seconds of CPU time, and the number of kernels that it compiled."""
    before = set(version.kernels.rglob("*.nbc"))
    seconds = float(version.output("-c", COMPARISON))
    return seconds, len(set(version.kernels.rglob("*.nbc")) - before)


def first_comparison() -> Table:
    """Whole processes, each with a cache of its own. The release runs beside the others, to meet the same machine."""
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(1) as beside:
        cold, ahead = (Version(ROOT, Path(name, each)) for each in ("cold", "ahead"))
        if old := release():
            shutil.rmtree(old.kernels, ignore_errors=True)
            earlier = beside.submit(_compare, old)
        rows = {"empty cache": _compare(cold)}
        ahead.output("-m", "beamgym", "compile", "envs", "solvers", "agents", "--env", ENV)
        rows["after `beamgym compile`"] = _compare(ahead)
        if old:
            rows = {f"release {RELEASE}, empty cache": earlier.result(), **rows}
    first = next(iter(rows.values()))[0]
    return [
        ["first comparison", "CPU time", "ratio", "kernels compiled"],
        *([name, duration(t), f"{t / first:.2f}", str(count)] for name, (t, count) in rows.items()),
    ]
