"""Every summary shows the weakest users beside the headline metric."""

import dataclasses
import json
import re
from pathlib import Path

import pytest

from beamgym import Config
from beamgym.evaluation import Result, Scenario, compare_scenarios, weakest_users_metric
from beamgym.evaluation.metrics import METRICS
from beamgym.reports import charts, report_text
from beamgym.reports.tables import result_table, scenario_table, summary_table

STORED = Path(__file__).parents[2] / "stored"
TINY = {"antennas": 8, "users": 4, "streams": 2, "max_episode_steps": 60}
WEAKEST = {
    "full": "p5_rate",
    "bernoulli": "p95_delay",
    "ftp3": "p5_active_throughput",
    "xr": "p95_late_share",
}


@pytest.fixture(scope="module")
def comparison():
    loads = {"ftp3": {"files_per_s": 100, "file_mb": 0.01}, "xr": {"video_mbps": 5}}
    scenarios = [
        Scenario(keywords={**TINY, **loads.get(each, {})}, episodes=2, sweep={"traffic": each})
        for each in WEAKEST
    ]
    return compare_scenarios(["round-robin", "greedy-pair"], scenarios, optimum=False)


def with_results(standings, *changes):
    results = [Result({**result, **each}) for result, each in zip(standings.results, changes, strict=True)]
    return dataclasses.replace(standings, results=results)


def test_one_function_names_the_metric_for_a_config_or_a_result(comparison):
    for (traffic, name), standings in zip(WEAKEST.items(), comparison.standings, strict=True):
        assert weakest_users_metric(Config(traffic=traffic)) == name
        assert weakest_users_metric(standings.results[0]) == name


def test_tables_have_it_in_the_column_after_the_headline(comparison):
    summary = summary_table(comparison)
    for index, (name, standings) in enumerate(zip(WEAKEST.values(), comparison.standings, strict=True)):
        best = standings.ranked[0]
        tables = [(scenario_table(standings, compact=each), 3) for each in (False, True)]
        for table, column in (*tables, (result_table(best), 3), (summary, 3 + 2 * index)):
            assert METRICS[name].title in table.header[column]
            (row,) = (row for row in table.rows if row[0].text == best.policy)
            assert float(row[column].text) == pytest.approx(best[name], rel=0.01, abs=1e-3)
        legend = charts.quality_against_time(standings).legends[0]
        assert f"{best.policy} ({best[name]:.3g})" in [text.get_text() for text in legend.texts]
        assert f"{name}={best[name]:.4g}" in repr(best)
    assert f"({comparison.results[0].p5_rate:.3g})" in repr(comparison)


def test_print_shows_the_tables_with_their_intervals(comparison):
    text = str(comparison)
    assert text == report_text(comparison).rstrip()
    assert "5% rate" in text and re.search(r"\d ± \d", text) and re.search(r"\[\d\.\d+, \d\.\d+\]", text)


def marked(standings):
    return [row[0].text for row in scenario_table(standings).rows if row[2].best]


@pytest.mark.parametrize("shares", [(0.0, 0.0), (0.3, 0.1 + 0.2)], ids=["zero", "equal but for rounding"])
def test_late_frames_break_a_tie_in_the_share_of_satisfied_users(comparison, shares):
    first = {"satisfied_share": shares[0], "late_share": 0.1, "episode_return": 0.0}
    second = {"satisfied_share": shares[1], "late_share": 0.2, "episode_return": 9.0}
    video = comparison.standings[3]
    tied = with_results(video, first, second)
    assert marked(tied) == [tied.ranked[0].policy] == ["round-robin"]
    assert marked(with_results(video, first, second | {"satisfied_share": 0.4})) == ["greedy-pair"]
    assert marked(with_results(video, first, second | {"late_share": 0.1})) == []


@pytest.mark.filterwarnings("error")
def test_a_headline_of_zero_has_no_ratio_and_is_still_drawn():
    comparison = compare_scenarios(
        ["round-robin", "random"],
        [Scenario(keywords={**TINY, "traffic": "xr", "video_mbps": 1e4}, episodes=2)],
    )
    assert [result.satisfied_share for result in comparison] == [0, 0]
    pair = comparison["random"].paired["satisfied_share"]
    assert pair == {"difference": 0, "difference_interval": (0, 0), "ratio": None, "ratio_interval": None}
    assert not re.search(r"\bnan\b", str(comparison))
    low, high = charts.quality_against_time(comparison.standings[0]).axes[0].get_ylim()
    assert low == 0 < high


def test_standings_of_an_earlier_release_keep_their_headline(comparison):
    old = {"headline": "user_throughput", "active_throughput": None, "p5_active_throughput": None}
    header = scenario_table(with_results(comparison.standings[2], old, old)).header
    assert [cell.text for cell in header[2:4]] == ["user throughput", "5% throughput"]


def test_rank_shares_are_shown_where_they_were_measured(comparison):
    standings = with_results(comparison.standings[0], {"rank_shares": [0.75, 0.25]}, {})
    for table in (scenario_table(standings), result_table(standings.results[0])):
        assert "0.75 / 0.25" in [cell.text for row in table.rows for cell in row]
    assert "rank shares" not in str(comparison)


@pytest.mark.parametrize("release", ["format-1", "format-2"])
def test_a_result_of_an_earlier_release_is_still_shown(release):
    for entries in json.loads((STORED / release / "bench.json").read_text())["results"]:
        result = Result(
            {key: float(value) if value == "-Infinity" else value for key, value in entries.items()}
        )
        assert result.policy in repr(result) and "sum rate" in result._repr_html_()
