"""Which charts a comparison gets, as SVG pictures that a page or a notebook can hold."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from beamgym.evaluation import Comparison, Standings
from beamgym.evaluation.metrics import METRICS
from beamgym.evaluation.scenarios import value_text
from beamgym.reports import charts, tables


class Picture(NamedTuple):
    """An SVG picture as a data URL. Browsers run no script from a picture inside ``<img>``."""

    caption: str
    address: str
    has_panels: bool = False
    """Whether it has a panel for each of several levels of knowledge, and so needs the width of the page."""


@contextmanager
def drawing(comparison: Comparison) -> Iterator[None]:
    """The settings under which the pictures of ``comparison`` are drawn."""
    # Outlines look the same everywhere, but only the browser has glyphs for every script.
    outlines = all(result.policy.isascii() for result in comparison.results)
    look: Any = {"svg.fonttype": "path" if outlines else "none", "svg.hashsalt": "", "text.usetex": False}
    with matplotlib.rc_context(look), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def distribution_picture(standings: Standings) -> Picture:
    """The distribution of the users' rates, or with files of their active throughputs."""
    has_files = tables.has_throughputs(standings)
    what, draw = ("active throughputs", charts.throughput_cdf) if has_files else ("rates", charts.rate_cdf)
    caption = f"{standings.scenario.name}: distribution of the users' {what}, over all episodes"
    return _picture(caption, draw, standings)


def load_pictures(comparison: Comparison) -> Iterator[Picture]:
    """The headline metric and the weakest users' against utilisation, for each range of loads."""
    for points in tables.load_curves(comparison):
        first = points[0]
        span = f"{first.scenario.name} to {points[-1].scenario.name.removeprefix(f'{first.scenario.title} ')}"
        for metric in (first.headline, first.weakest_users):
            caption = f"{span}: {METRICS[metric].title} against utilisation, with 95% intervals"
            yield _picture(caption, charts.against_utilisation, points, metric)


def scenario_pictures(standings: Standings) -> list[Picture]:
    """Quality against time, the distribution over users, and any queues and delays."""
    if not standings.results:
        return []
    stages = standings.config.stages
    weakest = METRICS[standings.weakest_users].title
    quality = f"Quality, with 95% intervals, against time per decision. The legend gives the {weakest}"
    first = [_picture(quality, charts.quality_against_time, standings), distribution_picture(standings)]
    drawn = []
    if stages.traffic.real or stages.weighting.follows_queues:
        drawn.append(("Queues over time, averaged over users and episodes", charts.queues_over_time))
    if standings.results[0].packet_delays is not None:
        drawn.append(("Distribution of the packets' delays, over all episodes", charts.delay_cdf))
    return first + [_picture(caption, draw, standings) for caption, draw in drawn]


def sweep_pictures(comparison: Comparison) -> Iterator[Picture]:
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
            yield _picture(caption, charts.sweep_curves, points, across, metric)


def _picture(caption: str, draw: Callable[..., Figure], *arguments: Any) -> Picture:
    figure, svg = draw(*arguments, by_knowledge=True), io.BytesIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    address = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Picture(tables.printable(caption), address, len(figure.axes) > 1)
