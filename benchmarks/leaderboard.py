"""Play version 3 of the suite, and write the leaderboard's charts and tables.

    python -m benchmarks.leaderboard [narrow] [nr] [nr-v1] [network] [--jobs 2] [--without POLICY ...]
    python -m benchmarks.leaderboard --trial FOLDER

Each part is written as soon as it is complete, and leaves the others as they are. Finished episodes stay in
``runs/leaderboard``, so the same command resumes, and a policy that was left out can be added later. A change to
the code of the envs or of a policy plays its episodes again. Use an idle machine, since the tables give each
policy's time.
"""

import argparse
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

from beamgym.atomic import write_atomically
from beamgym.errors import InputError
from beamgym.evaluation import SUITES, Comparison, compare_scenarios
from beamgym.evaluation.metrics import METRICS
from beamgym.plots.levels import PANEL_TITLES, ordered_levels
from beamgym.plots.style import new_figure, policy_style, save_figure
from beamgym.reports import write_report
from benchmarks.tables import chosen_parts

ROOT = Path(__file__).parents[1]
PAGE, SUITE = "leaderboard.md", SUITES["standard-v3"]
TRIAL_DROPS, TRIAL_STEPS = 2, 50


class Part(NamedTuple):
    """Some of the suite's scenarios, with the policies that its chart shows and the one that they are paired with."""

    scenarios: tuple[str, ...]
    policies: tuple[str, ...]
    reference: str
    file_stem: str
    plays_all: bool = False
    """Whether the full tables also have every other shipped policy. Long episodes make that too slow."""


_STANDARD = ("pf-greedy", "robust-greedy")
PARTS = {
    "narrow": Part(
        ("small", "default", "large", "traffic", "munich", "clustered", "steady", "doppler"),
        (
            *(
                "round-robin",
                "igs",
                "bcu",
                "rzf-search",
                "igs-feedback",
                "igs-feedback-learned",
                "pretrained",
            ),
            *(*_STANDARD, "greedy-instant"),
        ),
        "igs",
        "leaderboard",
        plays_all=True,
    ),
    "nr": Part(
        ("nr", "nr-ftp", "nr-xr"),
        ("round-robin", "igs", "single-user", "sus", *_STANDARD, "pretrained", "greedy-instant"),
        "igs",
        "leaderboard-nr",
    ),
    "nr-v1": Part(
        ("nr-v1*",), ("round-robin", "sus", *_STANDARD, "pretrained"), "robust-greedy", "leaderboard-nr-v1"
    ),
    "network": Part(
        ("network*",), ("round-robin", *_STANDARD, "pretrained"), "robust-greedy", "leaderboard-network"
    ),
}


class Score(NamedTuple):
    """One policy on one scenario."""

    scenario: str
    policy: str
    knows: str
    means: dict[str, float | None]
    """The headline metric, and then that of the weakest users."""


def scores_of(comparison: Comparison, policies: tuple[str, ...]) -> list[Score]:
    """The scores of these ``policies``, scenario after scenario."""
    return [
        Score(
            standings.scenario.title,
            policy,
            result.knows,
            {metric: result[metric] for metric in (standings.headline, standings.weakest_users)},
        )
        for standings in comparison.standings
        for policy in policies
        for result in standings.results
        if result.policy == policy
    ]


def _groups(scores: list[Score]) -> dict[str, dict[str, list[Score]]]:
    """The scores by level of knowledge, from the least, and then by policy."""
    groups: dict[str, dict[str, list[Score]]] = {
        level: {} for level in ordered_levels(score.knows for score in scores)
    }
    for score in scores:
        groups[score.knows].setdefault(score.policy, []).append(score)
    return groups


def _times_better(metric: str, ours: float | None, theirs: float | None) -> float | None:
    """None where either mean is 0 or undefined, since a logarithmic axis has no place for that."""
    if not (ours and theirs):
        return None
    return theirs / ours if METRICS[metric].lower_is_better else ours / theirs


def chart(scores: list[Score], reference: str) -> Figure:
    """Each metric against the ``reference``'s, turned so that right is better. Each level of knowledge has a panel."""
    bases = {
        (score.scenario, metric): mean
        for score in scores
        if score.policy == reference
        for metric, mean in score.means.items()
    }
    rows, groups = {line: row for row, line in enumerate(bases)}, _groups(scores)
    scenarios = list(dict.fromkeys(scenario for scenario, _ in rows))
    legend_height = 0.3 + 0.2 * max(map(len, groups.values()))
    figure = new_figure(2.6 + max(2.2 * len(groups), 4.4), 1.0 + 0.32 * len(rows) + legend_height)
    grid = figure.add_gridspec(2, len(groups), height_ratios=(0.32 * len(rows), legend_height))
    first = None
    for column, (level, policies) in enumerate(groups.items()):
        axes = figure.add_subplot(grid[0, column], sharex=first, sharey=first, xscale="log")
        first = first or axes
        for index, (policy, own) in enumerate(policies.items()):
            lane = 0.7 * ((index + 0.5) / len(policies) - 0.5)
            points = [
                (ratio, rows[score.scenario, metric] + lane)
                for score in own
                for metric, mean in score.means.items()
                if (ratio := _times_better(metric, mean, bases.get((score.scenario, metric))))
            ]
            across, down = zip(*points, strict=True) if points else ((), ())
            style = policy_style(policy) | {"linestyle": "", "markersize": 5.5}
            if any(line.get_marker() == style["marker"] for line in axes.lines):
                style["markerfacecolor"] = "white"
            axes.plot(across, down, **style, label=policy)
        for (scenario, _), row in rows.items():
            if scenarios.index(scenario) % 2 == 0:
                axes.axhspan(row - 0.5, row + 0.5, color="#F0F0F0", linewidth=0, zorder=0)
        axes.axvline(1, color="#999999", linewidth=0.8, zorder=1)
        axes.grid(axis="x", alpha=0.3)
        axes.set_title(PANEL_TITLES[level], fontsize="medium")
        axes.set_xlabel(f"Times better than {reference}", fontsize="small")
        axes.tick_params(labelleft=axes is first, left=False)
        under = figure.add_subplot(grid[1, column])
        under.set_axis_off()
        under.legend(*axes.get_legend_handles_labels(), loc="upper center", frameon=False, fontsize="small")
    low, high = axes.get_xlim()
    ticks = (1,) if high > 100 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 5, 7)
    axes.xaxis.set_major_locator(LogLocator(subs=ticks) if high > 2.5 * low else MaxNLocator(4))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.minorticks_off()
    axes.set_yticks(range(len(rows)), [f"{scenario}: {METRICS[metric].title}" for scenario, metric in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    return figure


def summary(scores: list[Score]) -> str:
    """The same means as a Markdown table, with the policies grouped by what they know."""
    metrics = {score.scenario: list(score.means) for score in scores}

    def number(mean: float | None) -> str:
        return "–" if mean is None else f"{mean:#.3g}".rstrip(".")

    def title(metric: str) -> str:
        return f"{METRICS[metric].title} {'↓' if METRICS[metric].lower_is_better else '↑'}"

    def pair(texts: list[str]) -> str:
        return " ".join([texts[0], *(f"({text})" for text in texts[1:])])

    table = [
        ["knows", "policy", *metrics],
        ["---"] * 2 + ["--:"] * len(metrics),
        ["", "", *(pair([title(name) for name in names]) for names in metrics.values())],
    ]
    for level, policies in _groups(scores).items():
        for index, (policy, own) in enumerate(policies.items()):
            cells = {score.scenario: pair([number(mean) for mean in score.means.values()]) for score in own}
            table.append(
                [f"**{level}**" * (not index), f"`{policy}`", *(cells.get(each, "–") for each in metrics)]
            )
    return "".join(f"| {' | '.join(row)} |\n" for row in table)


def with_section(page: str, name: str, section: str) -> str:
    """The ``page``, with the ``section`` in place of what stands between the marks of the part ``name``."""
    generated = re.compile(rf"(?<=<!-- generated: {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    text, found = generated.subn(lambda _: f"\n{section}\n", page, count=1)
    if not found:
        raise InputError(
            f"{PAGE} lacks the lines <!-- generated: {name} --> and <!-- end -->. Put them back."
        )
    return text


def write_summary(name: str, scores: list[Score], origin: str, docs: Path) -> None:
    """Write one part's chart, and its section of the leaderboard's page. ``origin`` says what made the scores."""
    part = PARTS[name]
    picture = f"figures/{part.file_stem}.png"
    section = (
        f"These figures are from {origin}. [The full tables]({part.file_stem}-tables.md) have the intervals, the "
        "other metrics and the policies' times.\n\n"
        f"![Each policy's metrics over those of {part.reference}, by what the policy knows]({picture})\n\n"
        f"{summary(scores)}"
    )
    save_figure(chart(scores, part.reference), docs / picture)
    write_atomically(docs / PAGE, with_section((docs / PAGE).read_text(encoding="utf-8"), name, section))


def play(name: str, without: list[str], jobs: int, runs: Path, trial: bool) -> Comparison:
    """One part's results. A policy's crash is raised, so that no page is written without it."""
    part = PARTS[name]
    scenarios = SUITE.choose(part.scenarios)
    if trial:
        scenarios = [
            replace(each, episodes=TRIAL_DROPS, keywords={**each.keywords, "max_episode_steps": TRIAL_STEPS})
            for each in scenarios
        ]
    comparison = compare_scenarios(
        ["all"]
        if part.plays_all and not without
        else [each for each in part.policies if each not in without],
        scenarios,
        suite=SUITE,
        reference=part.reference,
        jobs=jobs,
        store=runs / "leaderboard" / name,
        progress=True,
    )
    for crash in comparison.crashes:
        raise crash.failure.exception(f"{crash.policy} on {crash.scenario}")
    return comparison


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.leaderboard", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} (default: all)")
    add("--jobs", type=int, default=2, help="processes (default: %(default)s)")
    add(
        "--without",
        nargs="+",
        default=[],
        metavar="POLICY",
        choices=sorted({policy for part in PARTS.values() for policy in part.policies}),
        help="play only the other policies of the chart",
    )
    add(
        "--trial",
        type=Path,
        metavar="FOLDER",
        help=f"play {TRIAL_DROPS} drops of {TRIAL_STEPS} slots, and write everything to this folder instead",
    )
    arguments = parser.parse_args(words)
    names, page = chosen_parts(parser, arguments.parts, PARTS), (ROOT / "docs" / PAGE).read_text("utf-8")
    docs, runs = ((arguments.trial or ROOT) / each for each in ("docs", "runs"))
    for name in names:  # A mistake should not wait for the episodes.
        with_section(page, name, "")
        if PARTS[name].reference in arguments.without:
            parser.error(
                f"{name} pairs every policy with {PARTS[name].reference}, so that cannot be left out"
            )
    if not (docs / PAGE).exists():
        write_atomically(docs / PAGE, page)
    for name in names:
        part = PARTS[name]
        comparison = play(name, arguments.without, arguments.jobs, runs, arguments.trial is not None)
        command = [parser.prog, name, *["--without"] * bool(arguments.without), *arguments.without]
        comparison = replace(comparison, command=" ".join(command))
        write_report(comparison, runs / f"{part.file_stem}.json")
        write_report(comparison, docs / f"{part.file_stem}-tables.md")
        origin = f"{'a short trial of ' * bool(arguments.trial)}version {SUITE.version} of the suite"
        origin += f", with beamgym {comparison.versions['beamgym']}"
        write_summary(name, scores_of(comparison, part.policies), origin, docs)


if __name__ == "__main__":
    main()
