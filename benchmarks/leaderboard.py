"""Run version 2 of the suite, and write the leaderboard's charts and tables.

    python -m benchmarks.leaderboard [narrow] [nr] [--jobs 2]

It resumes from ``runs/leaderboard``. Run it on an idle machine, since the tables give each policy's time.
"""

import argparse
import dataclasses
import re
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from beamgym.atomic import write_atomically
from beamgym.evaluation import SUITES, compare_scenarios
from beamgym.evaluation.metrics import METRICS
from beamgym.plots.style import new_figure, policy_style, save_figure
from beamgym.reports import write_report
from benchmarks.tables import chosen_parts

DOCS = Path(__file__).parents[1] / "docs"
REFERENCE = "igs"
SUMMARISED = (
    "round-robin",
    "igs",
    "bcu",
    "igs-feedback",
    "pretrained",
    "pf-greedy",
    "robust-greedy",
    "greedy-instant",
)
# Its episodes are long, so not every policy plays them.
IN_THE_NR_CELL = (
    "round-robin",
    "igs",
    "single-user",
    "sus",
    "pretrained",
    "pf-greedy",
    "robust-greedy",
    "greedy-instant",
)


class Part(NamedTuple):
    """Some of the suite's scenarios: who plays them, who is in their summary, and the name of their files."""

    policies: tuple[str, ...]
    summarised: tuple[str, ...]
    name: str


class Line(NamedTuple):
    """One metric of one scenario, with each policy's mean."""

    title: str
    metric: str
    means: dict[str, float]


PARTS = {
    "narrow": Part(("all",), SUMMARISED, "leaderboard"),
    "nr": Part(IN_THE_NR_CELL, IN_THE_NR_CELL, "leaderboard-nr"),
}


def chart(lines: list[Line], policies: tuple[str, ...]) -> Figure:
    """Each line against IGS, turned so that right is better."""
    figure = new_figure(7.2, max(3.2, 0.8 + 0.4 * len(lines)))
    axes = figure.add_subplot(xscale="log", xlabel=f"Times better than {REFERENCE}")
    for index, policy in enumerate(policies):
        points = []
        for row, (_, metric, means) in enumerate(lines):
            if means.get(policy) and means[REFERENCE]:
                sign, lane = -1 if METRICS[metric].lower_is_better else 1, 0.07 * (index - len(policies) / 2)
                points.append(((means[policy] / means[REFERENCE]) ** sign, row + lane))
        axes.plot(*zip(*points, strict=True), **policy_style(policy) | {"linestyle": ""}, label=policy)
    rows = range(len(lines))
    for row in rows[::2]:
        axes.axhspan(row - 0.5, row + 0.5, color="#F0F0F0", zorder=0)
    axes.axvline(1, color="#999999", linewidth=0.8, zorder=1)
    axes.set_yticks(rows, [f"{line.title}: {METRICS[line.metric].title}" for line in lines])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.minorticks_off()
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def summary(lines: list[Line], policies: tuple[str, ...]) -> str:
    """The same means, as a Markdown table."""
    table = [
        ["scenario", "metric", *(f"`{policy}`" for policy in policies)],
        ["---"] * 2 + ["--:"] * len(policies),
    ]
    for title, name, means in lines:
        cells = [f"{means[policy]:#.3g}".rstrip(".") if policy in means else "–" for policy in policies]
        table.append(
            [title, f"{METRICS[name].title} {'↓' if METRICS[name].lower_is_better else '↑'}", *cells]
        )
    return "".join(f"| {' | '.join(row)} |\n" for row in table)


def write_summary(name: str, lines: list[Line]) -> None:
    """Write one part's chart, and its table on the leaderboard's page."""
    part, page = PARTS[name], DOCS / "leaderboard.md"
    save_figure(chart(lines, part.summarised), DOCS / "figures" / f"{part.name}.png")
    generated = re.compile(rf"(?<=<!-- generated: {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    write_atomically(
        page,
        generated.sub(f"\n{summary(lines, part.summarised)}\n", page.read_text(encoding="utf-8"), count=1),
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.leaderboard", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: both")
    parser.add_argument("--jobs", type=int, default=2, help="processes (default: %(default)s)")
    suite, arguments = SUITES["standard-v2"], parser.parse_args()
    for name in chosen_parts(parser, arguments.parts, PARTS):
        scenarios = [each for each in suite.scenarios if each.title.startswith("nr") == (name == "nr")]
        store, part = f"runs/leaderboard/{name}", PARTS[name]
        comparison = compare_scenarios(
            part.policies, scenarios, suite=suite, jobs=arguments.jobs, store=store, progress=True
        )
        comparison = dataclasses.replace(comparison, command=f"{parser.prog} {name}")
        write_report(comparison, f"runs/{part.name}.json")
        write_report(comparison, DOCS / f"{part.name}-tables.md")
        lines = [
            Line(standings.scenario.title, metric, {each.policy: each[metric] for each in standings.results})
            for standings in comparison.standings
            for metric in (standings.headline, standings.weakest_users)
        ]
        write_summary(name, lines)


if __name__ == "__main__":
    main()
