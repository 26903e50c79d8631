"""``python -m benchmarks.leaderboard``: run version 2 of the suite, and write the leaderboard's chart and tables.

It resumes from ``runs/leaderboard``. Run it on an idle machine, since the tables give each policy's time.
"""

import argparse
import dataclasses
import re
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from beamgym.atomic import write_atomically
from beamgym.evaluation import SUITES, Comparison, Standings, compare_scenarios
from beamgym.evaluation.metrics import METRICS
from beamgym.plots.style import new_figure, policy_style, save_figure
from beamgym.reports import write_report

DOCS = Path(__file__).parents[1] / "docs"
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
IN_THE_NR_CELL = (*SUMMARISED, "greedy-pair", "single-user", "sus")
REFERENCE = "igs"
_GENERATED = re.compile(r"(?<=<!-- generated -->\n).*(?=<!-- end -->)", re.DOTALL)


def _means(standings: Standings) -> dict[str, float]:
    return {each.policy: each[standings.headline] for each in standings.results if each.policy in SUMMARISED}


def chart(comparison: Comparison) -> Figure:
    """Each scenario's headline metric against IGS's, turned so that right is better."""
    figure = new_figure(7.2, 4.6)
    axes = figure.add_subplot(xscale="log", xlabel=f"Times better than {REFERENCE}, by the headline metric")
    for index, policy in enumerate(SUMMARISED):
        points = []
        for row, standings in enumerate(comparison.standings):
            means, sign = _means(standings), -1 if METRICS[standings.headline].lower_is_better else 1
            if means.get(policy) and means[REFERENCE]:
                lane = 0.07 * (index - len(SUMMARISED) / 2)
                points.append(((means[policy] / means[REFERENCE]) ** sign, row + lane))
        axes.plot(*zip(*points, strict=True), **policy_style(policy) | {"linestyle": ""}, label=policy)
    rows = range(len(comparison.standings))
    for row in rows[::2]:
        axes.axhspan(row - 0.5, row + 0.5, color="#F0F0F0", zorder=0)
    axes.axvline(1, color="#999999", linewidth=0.8, zorder=1)
    axes.set_yticks(rows, [each.scenario.title for each in comparison.standings])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.25, 1.5, 2, 3, 5, 8)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.minorticks_off()
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def summary(comparison: Comparison) -> str:
    """The same means, as a Markdown table."""
    lines = [["scenario", "metric", *(f"`{policy}`" for policy in SUMMARISED)]]
    lines.append(["---"] * 2 + ["--:"] * len(SUMMARISED))
    for standings in comparison.standings:
        means, metric = _means(standings), METRICS[standings.headline]
        cells = [f"{means[policy]:#.3g}".rstrip(".") if policy in means else "–" for policy in SUMMARISED]
        lines.append(
            [standings.scenario.title, f"{metric.title} {'↓' if metric.lower_is_better else '↑'}", *cells]
        )
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.leaderboard", description=__doc__)
    parser.add_argument("--jobs", type=int, default=2, help="processes (default: %(default)s)")
    suite, jobs = SUITES["standard-v2"], parser.parse_args().jobs
    cell = [scenario for scenario in suite.scenarios if scenario.title.startswith("nr")]
    others = [scenario for scenario in suite.scenarios if scenario not in cell]
    first, second = (
        compare_scenarios(
            policies, scenarios, suite=suite, jobs=jobs, store=f"runs/leaderboard/{name}", progress=True
        )
        for name, policies, scenarios in (("narrow", ["all"], others), ("nr", IN_THE_NR_CELL, cell))
    )
    comparison = dataclasses.replace(first, standings=first.standings + second.standings, command=parser.prog)
    write_report(comparison, "runs/leaderboard.json")
    write_report(comparison, DOCS / "leaderboard-tables.md")
    save_figure(chart(comparison), DOCS / "figures" / "leaderboard.png")
    page = DOCS / "leaderboard.md"
    write_atomically(page, _GENERATED.sub(f"\n{summary(comparison)}\n", page.read_text(encoding="utf-8")))


if __name__ == "__main__":
    main()
