import base64
import csv
import io
import json
import re
from html import unescape
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from beamgym.errors import InputError
from beamgym.evaluation import compare
from beamgym.reports import FORMATS, charts, report_text, write_report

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
    assert len(pictures) == 3 + 2 * 3  # three metrics along the sweep, and three pictures a scenario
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
