"""The README's PPO lines, alone and beside a process that keeps one core busy."""

import re
import subprocess
import sys
from functools import partial
from pathlib import Path

from beamgym.compute.threads import available_cores
from benchmarks.timing import Table, duration, median_seconds

STEPS = 12_800  # five rollouts, each with its update
ONE_THREAD = "torch.set_num_threads(1)"
# It also ends if the benchmark is killed.
BUSY = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(100_000))"


def readme_lines() -> str:
    """The README's program up to the end of its training, which is cut to ``STEPS``."""
    readme = (Path(__file__).resolve().parents[1] / "README.md").read_text(encoding="utf-8")
    found = re.search(r"```python\n([^`]*\.learn\()[\d_]+\)", readme)
    assert found and ONE_THREAD in found[1], "The README's PPO lines have changed."
    return f"{found[1]}{STEPS})"


def _beside_busy_process(program: str) -> None:
    with subprocess.Popen([sys.executable, "-S", "-c", BUSY]) as busy:
        try:
            exec(program, {})
        finally:
            busy.kill()


def readme_ppo() -> Table:
    """Wall times, on a machine that is otherwise idle. The second row has torch's default of a thread to a core."""
    import torch

    lines, threads = readme_lines(), torch.get_num_threads()
    programs = {
        "as they stand": lines,
        "with torch on every core": lines.replace(ONE_THREAD, f"torch.set_num_threads({available_cores()})"),
    }
    table = [["the README's PPO lines", "alone", "beside a busy process", "ratio"]]
    try:
        for name, program in programs.items():
            contenders = {"alone": partial(exec, program, {}), "busy": partial(_beside_busy_process, program)}
            alone, busy = median_seconds(contenders, 3).values()
            table.append([name, duration(alone), duration(busy), f"{busy / alone:.2f}"])
    finally:
        torch.set_num_threads(threads)
    return table
