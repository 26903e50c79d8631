"""The Python in the README and the docs runs as it stands.

A page's snippets run in order and share their names, as a notebook's cells do, in an empty folder. Episodes are cut
short, and Stable-Baselines3 stops after its first update. A snippet under one of these comments is only compiled:

    <!-- slow -->
    <!-- needs a Slurm cluster -->

``BEAMGYM_SLOW_SNIPPETS=1`` runs the slow ones too, and cuts nothing short.
"""

import os
import re
from importlib.util import find_spec
from typing import NamedTuple

import gymnasium as gym
import matplotlib.pyplot as plt
import pytest
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from beamgym.policies import registry
from beamgym.registration import ALL_IDS
from docs.tools.reference import ROOT, pages

IN_FULL = bool(os.environ.get("BEAMGYM_SLOW_SNIPPETS"))
FENCE = re.compile(
    r"^(?: *<!-- (?P<mark>slow|needs)\b.*-->\n+)?(?P<indent> *)```(?:python|py)\n(?P<code>(?s:.*?))^ *```",
    re.MULTILINE,
)
SHORT_EPISODE = 30
OPTIONAL = ("minari", "sb3_contrib")


class Snippet(NamedTuple):
    code: str  # after blank lines, so that a traceback shows the page's own line
    mark: str | None


def snippets_in(markdown):
    return [
        Snippet(
            "\n" * markdown.count("\n", 0, match.start("code"))
            + re.sub(f"^{match['indent']}", "", match["code"], flags=re.MULTILINE),
            match["mark"],
        )
        for match in FENCE.finditer(markdown)
    ]


PAGES = {
    page: found
    for page in (*pages(), ROOT / "CONTRIBUTING.md")
    if (found := snippets_in(page.read_text(encoding="utf-8")))
}


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """Nothing that a snippet writes, registers or draws outlives it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr(registry, "_entries", dict(registry._entries))
    if not IN_FULL:
        for env_id in ALL_IDS:
            monkeypatch.setattr(gym.registry[env_id], "max_episode_steps", SHORT_EPISODE)
        learn = OnPolicyAlgorithm.learn
        monkeypatch.setattr(
            OnPolicyAlgorithm,
            "learn",
            lambda self, total_timesteps, *rest, **named: learn(self, 1, *rest, **named),
        )
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_snippets_of_a_page_run_without_a_warning(page, sandbox, capsys):
    names = {"__name__": "__main__"}
    for code, mark in PAGES[page]:
        compiled = compile(code, str(page), "exec")
        if missing := [name for name in OPTIONAL if name in code and not find_spec(name)]:
            pytest.skip(f"{missing[0]} is not installed.")
        if mark is None or (mark == "slow" and IN_FULL):
            exec(compiled, names)
    assert not re.search(r"\bnan\b|crashed|Traceback", capsys.readouterr().out)


def test_snippets_are_found_with_their_marks_and_lines():
    page = "```python\na = 1\n```\n<!-- needs h.npy -->\n```python\nb\n```\n"
    page += "```sh\nls\n```\n- c\n  ```python\n  c\n  ```"
    assert snippets_in(page) == [("\na = 1\n", None), ("\n" * 5 + "b\n", "needs"), ("\n" * 12 + "c\n", None)]
    marks = [snippet.mark for found in PAGES.values() for snippet in found]
    assert marks.count(None) > max(20, 0.75 * len(marks))
