"""No picture sets policies side by side that know different things, unless it says so."""

import pytest

from beamgym.evaluation import compare
from beamgym.plots.levels import PANEL_TITLES, solver_levels
from beamgym.reports import charts, pictures, report_text
from beamgym.stage import KNOWLEDGE

TINY = {"antennas": 4, "users": 4, "streams": 2, "max_episode_steps": 20, "optimum": False}
FILES = {"traffic": "ftp3", "file_mb": 0.002, "action": "flexible", "csi_delay": 1}


def knowing(level):
    return type(level, (), {"knows": level, "schedule": lambda self, view: ([0, 1], [0, 1])})


POLICIES = {
    "seer": knowing("instantaneous"),
    "blind": knowing("statistical"),
    "sounder": knowing("reported"),
    "other": knowing("statistical"),
}
DRAWINGS = {
    "rates": lambda points, **how: charts.rate_cdf(points[0], **how),
    "throughputs": lambda points, **how: charts.throughput_cdf(points[0], **how),
    "delays": lambda points, **how: charts.delay_cdf(points[0], **how),
    "queues": lambda points, **how: charts.queues_over_time(points[0], **how),
    "quality": lambda points, **how: charts.quality_against_time(points[0], **how),
    "sweep": lambda points, **how: charts.sweep_curves(points, "files_per_s", "sum_rate", **how),
    "load": lambda points, **how: charts.against_utilisation(points, "sum_rate", **how),
}


@pytest.fixture(scope="module")
def comparison():
    return compare(POLICIES, episodes=2, sweep={"files_per_s": [200, 400]}, **TINY, **FILES)


def panels_of(figure):
    panels = (each for each in figure.axes if each.axison)
    return {
        each.get_title(): [label.split()[0] for label in each.get_legend_handles_labels()[1]]
        for each in panels
    }


@pytest.mark.parametrize("draw", DRAWINGS.values(), ids=DRAWINGS)
def test_each_level_has_a_panel_or_else_stands_in_the_legend(comparison, draw):
    figure = draw(comparison.standings, by_knowledge=True)
    assert list(panels_of(figure).items()) == [
        (PANEL_TITLES["statistical"], ["blind", "other"]),
        (PANEL_TITLES["reported"], ["sounder"]),
        (PANEL_TITLES["instantaneous"], ["seer"]),
    ]
    assert len({(each.get_xlim(), each.get_ylim(), each.get_xscale()) for each in figure.axes[:3]}) == 1
    together = draw(comparison.standings)
    labels = [text.get_text().split()[:2] for text in together.legends[0].texts]
    assert len(together.axes) == 1 and labels == [
        [name, f"[{each.knows}]"] for name, each in POLICIES.items()
    ]


@pytest.mark.slow
def test_every_picture_of_the_page_has_the_panels(comparison):
    drawn = [*pictures.scenario_pictures(comparison.standings[0]), *pictures.load_pictures(comparison)]
    drawn += pictures.sweep_pictures(comparison)
    assert len(drawn) == 9 and all(each.has_panels for each in drawn)


def test_equals_share_one_picture_and_need_no_note(comparison):
    equals = compare({name: POLICIES[name] for name in ("blind", "other")}, episodes=1, **TINY)
    figure = charts.rate_cdf(equals.standings[0], by_knowledge=True)
    assert [text.get_text() for text in figure.legends[0].texts] == ["blind", "other"]
    assert "fair rivals" not in report_text(equals, "markdown")
    assert "fair rivals" in report_text(comparison, "markdown")


def test_a_curve_stays_whole_where_a_sweep_makes_the_estimate_exact():
    policies = {name: POLICIES[name] for name in ("seer", "sounder")}
    points = compare(policies, episodes=1, sweep={"csi_delay": [0, 1]}, **TINY).standings
    assert panels_of(charts.sweep_curves(points, "csi_delay", "sum_rate", by_knowledge=True)) == {
        PANEL_TITLES["reported"]: ["sounder"],
        PANEL_TITLES["instantaneous"]: ["seer"],
    }


def test_every_level_has_a_title_and_solvers_declare_theirs():
    assert tuple(PANEL_TITLES) == KNOWLEDGE
    names = ["igs", "ia-bs", "pretrained", "offered load"]
    assert solver_levels(names) == {"igs": "statistical", "ia-bs": "instantaneous"}
