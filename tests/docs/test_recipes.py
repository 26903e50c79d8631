"""The documented ways of training keep their speed beside a busy process. ``docs/speed.md`` says how."""

import re
from pathlib import Path

from benchmarks.busy_machine import ONE_THREAD, STEPS, readme_lines

ROOT = Path(__file__).parents[2]
TRAINS = re.compile(r"\.learn\(|optimi[sz]er\.step\(")


def test_whatever_trains_with_torch_gives_it_one_thread():
    paths = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.py")]
    recipes = {path.name: text for path in paths if TRAINS.search(text := path.read_text(encoding="utf-8"))}
    assert "README.md" in recipes
    assert [name for name, text in recipes.items() if ONE_THREAD not in text] == []


def test_the_benchmark_finds_the_lines_in_the_readme():
    assert readme_lines().endswith(f".learn({STEPS})")
