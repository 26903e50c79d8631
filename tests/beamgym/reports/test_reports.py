import base64
import csv
import io
import json
import re
from html import unescape
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from beamgym.errors import InputError
from beamgym.evaluation import compare
from beamgym.plots.style import policy_style
from beamgym.policies.registry import SHIPPED
from beamgym.reports import FORMATS, charts, report_text, write_report
from beamgym.reports.tables import scenario_table

NAMES = [
    '=HYPERLINK("x")',
    "<script>alert(1)</script>",
    r"_$\frac{a$ & 5% \input{x}",
    "[a](b)|`c`*d*",
    "\x1b[2Jx\ny\u202e",
]
SHOWN = [*NAMES[:4], r"\x1b[2Jx\ny\u202e"]


class Starving:
    def schedule(self, view):
        return [0, 1], [0, 1]


class Crashing:
    def schedule(self, view):
        raise RuntimeError("<b>\x1b[31m")


@pytest.fixture(scope="module")
def comparison():
    policies = {**dict.fromkeys(NAMES, "round-robin"), "starving": Starving, "crashing": Crashing}
    tiny = {"antennas": 8, "users": 6, "streams": 2, "max_episode_steps": 12, "optimum": False}
    return compare(policies, episodes=3, sweep={"traffic": ["full", "bernoulli"]}, **tiny)


def test_json_is_strict_and_complete(comparison):
    document = json.loads(report_text(comparison, "json"), parse_constant=pytest.fail)
    first, starving = document["results"][0], document["results"][5]
    assert [result["policy"] for result in document["results"][:5]] == NAMES
    for name in ("utility", "geomean_rate", "sum_rate", "jain", "decision_ms"):
        assert first["intervals"][name][0] <= first[name] <= first["intervals"][name][1]
        assert first["per_episode"][name] == comparison.results[0].per_episode[name]
    assert starving["utility"] == starving["paired"]["utility"]["difference"] == "-Infinity"
    assert document["format_version"] == 1 and "numpy" in document["versions"]
    assert document["config"]["users"] == 6 and "traffic" not in document["config"]
    assert [each["config"]["traffic"] for each in document["scenarios"]] == ["full", "bernoulli"]
    assert [each["policy"] for each in document["failures"]] == ["crashing"] * 2


def test_csv_has_full_precision_and_no_formula(comparison):
    rows = list(csv.DictReader(io.StringIO(report_text(comparison, "csv"))))
    assert [row["policy"] for row in rows[:5]] == [f"'{SHOWN[0]}", *SHOWN[1:]]
    assert [float(row["utility"]) for row in rows] == [result.utility for result in comparison]
    assert (rows[0]["delay"], rows[-1]["sweep_traffic"]) == ("", "bernoulli")
    assert float(rows[-1]["delay_ratio_high"]) == comparison.results[-1].paired["delay"]["ratio_interval"][1]


def test_the_terminal_gets_no_control_code_and_no_long_line(comparison, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = report_text(comparison)
    assert all(line.isprintable() and len(line) <= 80 for line in text.split("\n"))
    assert all(each in text for each in (*SHOWN, "−∞", "Failed: crashing", "served share"))
    assert f"{comparison.results[0].geomean_rate:.3f} ±" in text


def test_a_terminal_without_unicode(comparison, monkeypatch):
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    text = report_text(comparison)
    assert text.isascii() and "-inf" in text


def test_markdown_has_no_markup_from_names(comparison):
    text = report_text(comparison, "markdown")
    grid = next(block for block in text.split("\n\n") if block.startswith("|")).split("\n")
    assert len({line.count("|") for line in grid}) == 1
    assert [unescape(line.split(" | ")[0][2:]) for line in grid[2:7]] == SHOWN
    assert not re.search(r"[<$*\\]|\]\(", text)


def test_latex_has_no_command_from_names(comparison):
    text = report_text(comparison, "latex")
    assert text.isascii() and r"\input" not in text
    assert r"\_\$\textbackslash{}frac\{a\$ \& 5\% \textbackslash{}input\{x\}" in text
    bare = re.sub(r"\\.", "", text)
    assert bare.count("{") == bare.count("}") and "\n[" not in text


@pytest.mark.slow
def test_html_is_self_contained_and_names_stay_text(comparison):
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(report_text(comparison, "html"))
    assert set(SHOWN) <= set(texts)
    assert not {"script", "link", "b"} & {tag for tag, _ in tags}
    assert all(attributes["href"].startswith("#") for _, attributes in tags if "href" in attributes)
    pictures = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(pictures) == 5 + 2 * 3  # five metrics along the sweep, and three pictures a scenario
    for picture in pictures:
        svg = base64.b64decode(picture.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert ElementTree.fromstring(svg).tag.endswith("svg")


def test_the_rate_distribution_holds_every_user(comparison):
    figure = charts.rate_cdf(comparison.standings[0])
    across, up = figure.axes[0].lines[-1].get_data()
    assert up[across == 0].max() == pytest.approx(4 / 6) and up[-1] == 1
    assert len(figure.legends[0].texts) == 6


def test_a_comparison_in_which_everything_crashed_is_reported():
    comparison = compare([Crashing], episodes=1)
    for kind in FORMATS.keys() - {"csv"}:
        assert "RuntimeError" in report_text(comparison, kind)


def test_the_suffix_chooses_the_format(comparison, tmp_path):
    write_report(comparison, tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text() == report_text(comparison, "latex")
    with pytest.raises(InputError, match=r"'\.json'"):
        write_report(comparison, tmp_path / "table.jsn")


@pytest.fixture(scope="module")
def ranking():
    class Worse:
        def schedule(self, view):
            return np.argsort(view.beam_gain.sum(axis=1))[:2], np.argsort(view.beam_gain.sum(axis=0))[:2]

    policies = {"worse": Worse, "starving": Starving, "random": "random", "pair": "greedy-pair"}
    return compare(policies, episodes=2, antennas=4, users=4, streams=2, max_episode_steps=40)


def test_tables_are_ranked_with_the_best_marked_and_the_bounds_apart(ranking, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    starving = sorted(["worse", "starving"], key=lambda name: -ranking[name].episode_return)
    order, best = ["pair", "random", *starving], f"{ranking['pair'].geomean_rate:.3f}"
    lines = report_text(ranking).split("\n\n")[1].split("\n")
    assert [line.split()[0].strip("-") for line in lines[3:]] == [*order, "", "optimum"]
    assert (
        "return" in lines[0]
        and f"{ranking['worse'].episode_return:.1f}"[1:-1] in lines[3 + order.index("worse")]
    )
    marks = {
        "terminal": ("*", f"*{best}"),
        "markdown": ("| __", f"__{best}__"),
        "latex": ("textbf", f"textbf{{{best}}}"),
        "html": ("<strong>", f"<strong>{best}</strong>"),
    }
    rules = {"markdown": "_for reference_", "latex": "midrule", "html": 'class="bounds"', "terminal": "---"}
    for kind, (mark, marked) in marks.items():
        text = report_text(ranking, kind)
        assert text.count(mark) == 1 and marked in text
        assert re.search(rf"{starving[1]}.*{rules[kind]}.*optimum", text, re.DOTALL)
    assert [result.policy for result in ranking] == ["worse", "starving", "random", "pair"]


def test_starvation_under_virtual_queues_comes_with_its_remedy(comparison):
    full, traffic = (" ".join(scenario_table(each).notes) for each in comparison.standings)
    assert 'weighting="pf"' in full and "BeamSched-Channels-v0" in full
    assert comparison.standings[1].results[-1].starved_users and "weighting" not in traffic
    fair = compare(["round-robin"], episodes=1, max_episode_steps=4)
    assert "weighting" not in report_text(fair)


def test_frames(ranking, comparison):
    pandas = pytest.importorskip("pandas")
    frame = ranking.to_frame()
    saved = pandas.read_csv(io.StringIO(report_text(ranking, "csv"))).drop(columns="format_version")
    pandas.testing.assert_frame_equal(frame, saved, check_like=True)
    episodes = comparison.to_frame(per_episode=True)
    assert len(episodes) == 3 * len(comparison.results) and episodes.seed.tolist()[:4] == [0, 1, 2, 0]
    means = episodes.groupby(["sweep_traffic", "policy"], sort=False).sum_rate.mean()
    np.testing.assert_allclose(means, [result.sum_rate for result in comparison])
    assert ranking["pair"].to_frame().geomean_rate.item() == ranking["pair"].geomean_rate


def test_reprs_are_short_and_notebooks_get_tables(ranking, comparison):
    assert repr(ranking).startswith("Comparison(geomean_rate (p5_rate) on 'BeamSched-v0': {'pair': ")
    assert len(repr(ranking)) < 160 and len(repr(ranking["worse"])) < 120
    for shown in (comparison, comparison.results[1]):
        assert "<table>" in shown._repr_html_() and "<script>" not in shown._repr_html_()
        assert NAMES[1] in unescape(shown._repr_html_())


def test_users_policies_have_colours_of_their_own():
    def lab(name, among=()):
        rgb = np.array(to_rgb(policy_style(name, among)["color"]))
        linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
        white = np.array([[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]])
        x, y, z = np.cbrt(np.maximum(white @ linear, 0.008856))
        return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])

    names = ["PPO", "mine", "agent", "a", "b", "c"]
    ours = [lab(name, [*names, "igs"]) for name in names]
    assert len({tuple(each) for each in ours}) == 6
    assert min(np.linalg.norm(each - lab(name)) for each in ours for name in SHIPPED) > 30  # CIE76


def test_the_summary_names_each_level_that_a_policy_had():
    sizes = {"antennas": 4, "users": 4, "streams": 2, "max_episode_steps": 3, "optimum": False}
    comparison = compare(["sus"], episodes=1, sweep={"csi_delay": [0, 1]}, **sizes)
    assert "| `sus` | instantaneous or reported |" in report_text(comparison, "markdown")
