"""The script that writes the leaderboard's page."""

import pytest

from beamgym.errors import InputError
from benchmarks import leaderboard
from benchmarks.leaderboard import PARTS, SUITE, Score

SCORES = [
    Score("video", "seer", "instantaneous", {"satisfied_share": 0.8, "p95_late_share": 0.1}),
    Score("video", "igs", "statistical", {"satisfied_share": 0.4, "p95_late_share": 0.4}),
    Score("video", "idle", "statistical", {"satisfied_share": 0.0, "p95_late_share": None}),
]


def test_the_parts_cover_the_suite_once_and_each_has_its_place_on_the_page():
    assert [each for part in PARTS.values() for each in SUITE.choose(part.scenarios)] == list(SUITE.scenarios)
    page = (leaderboard.ROOT / "docs" / leaderboard.PAGE).read_text(encoding="utf-8")
    for name, part in PARTS.items():
        assert part.reference in part.policies
        page = leaderboard.with_section(page, name, rf"\1 of {name}.")
    assert all(rf"\1 of {name}." in page for name in PARTS) and "## Your own agent" in page
    with pytest.raises(InputError, match="Put them back"):
        leaderboard.with_section("# Leaderboard", "nr", "")


def test_the_chart_has_a_panel_for_each_level_and_right_is_better():
    panels = [each for each in leaderboard.chart(SCORES, "igs").axes if each.axison]
    points = [
        {line.get_label(): list(line.get_xdata()) for line in each.get_legend_handles_labels()[0]}
        for each in panels
    ]
    assert points == [{"igs": [1, 1], "idle": []}, {"seer": [2, 4]}]


def test_the_table_groups_the_policies_by_level():
    assert leaderboard.summary(SCORES).splitlines()[3:] == [
        "| **statistical** | `igs` | 0.400 (0.400) |",
        "|  | `idle` | 0.00 (–) |",
        "| **instantaneous** | `seer` | 0.800 (0.100) |",
    ]


@pytest.mark.slow
def test_a_trial_writes_only_to_its_folder_and_a_policy_can_be_added_later(tmp_path, monkeypatch):
    part = leaderboard.Part(("clustered",), ("round-robin", "random"), "random", "leaderboard")
    monkeypatch.setattr(leaderboard, "PARTS", {"narrow": part})
    real, words = leaderboard.ROOT / "docs" / leaderboard.PAGE, ["--jobs", "1", "--trial", str(tmp_path)]
    before = real.read_bytes()
    leaderboard.main([*words, "--without", "round-robin"])
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.job")}
    leaderboard.main(words)
    assert len(stored) == 2 and all(path.stat().st_mtime_ns == time for path, time in stored.items())
    assert len(list(tmp_path.rglob("*.job"))) == 4 and real.read_bytes() == before
    assert "a short trial of version 3" in (tmp_path / "docs" / leaderboard.PAGE).read_text(encoding="utf-8")
    assert "modified" in (tmp_path / "docs" / "leaderboard-tables.md").read_text(encoding="utf-8")
