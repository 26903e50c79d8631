"""The report as one HTML page that needs no other file, no script and no network."""

import base64
import io
import warnings
from collections.abc import Iterator
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure

from beamgym.evaluation import Comparison, Standings
from beamgym.evaluation.metrics import METRICS
from beamgym.evaluation.scenarios import value_text
from beamgym.reports import charts, tables

MAX_PICTURED_SCENARIOS = 24


class Picture(NamedTuple):
    """An SVG picture as a data URL. Browsers run no script from a picture inside ``<img>``."""

    caption: str
    address: str


def html_report(comparison: Comparison) -> str:
    """The tables, sweeps, rate distributions, queues, and quality against time per decision."""
    # Outlines look the same everywhere, but only the browser has glyphs for every script.
    outlines = all(result.policy.isascii() for result in comparison.results)
    look: Any = {"svg.fonttype": "path" if outlines else "none", "svg.hashsalt": "", "text.usetex": False}
    with matplotlib.rc_context(look), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        sweeps = list(_sweep_pictures(comparison))
        sections = [
            {
                "table": tables.scenario_table(standings),
                "pictures": _pictures(standings) if index < MAX_PICTURED_SCENARIOS else [],
                "config": {k: tables.printable(value_text(v)) for k, v in standings.record["config"].items()},
            }
            for index, standings in enumerate(comparison.standings)
        ]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8")).render(
        heading=tables.heading(comparison),
        command=tables.printable(comparison.command or ""),
        method=tables.method_notes(comparison),
        versions=tables.versions_note(comparison),
        summary=tables.summary_table(comparison),
        sweeps=sweeps,
        sections=sections,
        name_columns=tables.NAME_COLUMNS,
        pictured=MAX_PICTURED_SCENARIOS,
    )


def _pictures(standings: Standings) -> list[Picture]:
    if not standings.results:
        return []
    stages = standings.config.stages
    weakest = METRICS[standings.weakest_users].title
    quality = f"Quality, with 95% intervals, against time per decision. The legend gives the {weakest}"
    drawn = [
        (quality, charts.quality_against_time),
        ("Distribution of the users' rates, over all episodes", charts.rate_cdf),
    ]
    if stages.traffic.real or stages.weighting.follows_queues:
        drawn.append(("Queues over time, averaged over users and episodes", charts.queues_over_time))
    if standings.results[0].packet_delays is not None:
        drawn.append(("Distribution of the packets' delays, over all episodes", charts.delay_cdf))
    return [_picture(caption, draw(standings)) for caption, draw in drawn]


def _sweep_pictures(comparison: Comparison) -> Iterator[Picture]:
    """The keyword with the most values runs across. Each combination of the others gets its own pictures."""
    swept = [each for each in comparison.standings if each.scenario.sweep]
    values: dict[str, set[str]] = {}
    for standings in swept:
        for key, value in standings.scenario.sweep.items():
            values.setdefault(key, set()).add(value_text(value))
    groups: dict[tuple[str, str], list[Standings]] = {}
    for standings in swept:
        point = standings.scenario.sweep
        across = max(point, key=lambda key: len(values[key]))
        fixed = [f"{key}={value_text(value)}" for key, value in point.items() if key != across]
        groups.setdefault((" ".join([standings.scenario.title, *fixed]), across), []).append(standings)
    for (title, across), points in groups.items():
        leading = [name for point in points for name in (point.headline, point.weakest_users)]
        for metric in dict.fromkeys([*leading, "sum_rate"]):
            caption = f"{title}: {METRICS[metric].title} against {across}, with 95% intervals"
            yield _picture(caption, charts.sweep_curves(points, across, metric))


def _picture(caption: str, figure: Figure) -> Picture:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    address = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Picture(tables.printable(caption), address)
