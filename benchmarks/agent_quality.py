"""``pretrained`` beside the solvers that know what it knows, and beside ``greedy-instant``, as a Markdown table.

    python -m benchmarks.agent_quality [TITLE ...] [--drops 50] [--jobs 2] [--channels TITLE="FILE KEYWORD=VALUE ..."]

A ratio is of the means of the headline metric, turned so that above 1 is better, with a paired 95% interval. A drop
in which a solver starves a user is left out of that solver's ratio, since its rate of 0 would flatter the agent.
The number of drops that remain then follows in parentheses. Each lead is followed by the same ratio of the weakest
users' metric. ``--rivals`` keeps only some of the solvers, and ``--means`` prints each policy's means instead.
The episodes are kept in ``runs/agent-quality``, so a run that is stopped goes on where it was.
"""

import argparse
import shlex
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from baselines.standard import PFGreedy, RobustGreedy
from beamgym.cli.options import parse_settings
from beamgym.evaluation import Result, Scenario, compare_scenarios, weakest_users_metric
from beamgym.evaluation.metrics import METRICS
from benchmarks.tables import TEST_SEED, Rows, chosen_parts, paired_ratio, print_table

AGENT, BOUND = "pretrained", "greedy-instant"


def _named(*names: str) -> dict[str, Any]:
    return {name: name for name in names}


QUICK = _named("igs-feedback", "igs-feedback-learned", "round-robin")
NARROW = QUICK | _named("rzf-search")
IGS, STANDARD = _named("igs"), _named("sus", "pf-greedy")
ROBUST = _named("robust-greedy")


class Case(NamedTuple):
    """A scenario, the field's usual schedulers for it, and our further solvers that know no more than the agent."""

    env_id: str
    keywords: dict[str, Any]
    usual: dict[str, Any] = IGS
    further: dict[str, Any] = NARROW


def _cell(**keywords: Any) -> Case:
    return Case("BeamSched-NR-v0", keywords, STANDARD, ROBUST)


CASES = {
    "default": Case("BeamSched-v0", {}),
    "steady": Case("BeamSched-v0", {"los": "steady"}, further=NARROW | _named("bcu")),
    "doppler": Case("BeamSched-v0", {"fading": "doppler", "speed_mps": 0.43}),
    "munich": Case("BeamSched-Munich-v0", {}),
    "clustered": Case("BeamSched-v0", {"scenario": "clustered", "paths": 6}),
    "small": Case("BeamSched-Small-v0", {}, further=NARROW | _named("bcu")),
    "large": Case("BeamSched-Large-v0", {}, further=QUICK),
    "traffic": Case("BeamSched-Traffic-v0", {}),
    "nr": _cell(),
    "nr-munich": _cell(channels="munich"),
    "nr-3-kmh": _cell(speed_mps=3 / 3.6),
    "nr-30-kmh": _cell(speed_mps=30 / 3.6),
    "nr-ftp": Case(
        "BeamSched-NR-FTP-v0",
        {},
        _named("pf-greedy"),
        ROBUST | {"pf-greedy, shortest-first": partial(PFGreedy, weighting="shortest-first")},
    ),
    "nr-xr": Case(
        "BeamSched-NR-XR-v0",
        {},
        _named("pf-greedy"),
        ROBUST | {"robust-greedy, deadline": partial(RobustGreedy, weighting="deadline")},
    ),
}
POWERS = "powers"


def results(
    title: str, case: Case, policies: dict[str, Any], drops: int, jobs: int
) -> tuple[str, dict[str, Result]]:
    """The headline metric, and each policy's result."""
    scenario = Scenario(case.env_id, case.keywords, drops, TEST_SEED, title)
    comparison = compare_scenarios(
        policies, [scenario], optimum=False, jobs=jobs, store=f"runs/agent-quality/{title}"
    )
    for crash in comparison.crashes:
        raise crash.failure.exception(crash.policy)
    return comparison.standings[0].headline, {name: comparison[name] for name in policies}


def _values(ours: Result, theirs: Result, metric: str) -> np.ndarray:
    """Both policies' values (2, drops) in the drops that count, in the order whose ratio is our lead."""
    both = np.array([each.per_episode[metric] for each in (ours, theirs)], np.float64)
    if metric in ("geomean_rate", "p5_rate"):
        both = both[:, np.array(theirs.per_episode["geomean_rate"]) > 0]
    return both[::-1] if METRICS[metric].lower_is_better else both


def cell(ours: Result, theirs: Result, metric: str, digits: int = 3) -> str:
    """How many times better ``ours`` is, with the number of drops if any was left out."""
    both = _values(ours, theirs, metric)
    count = both.shape[1]
    text = paired_ratio(*both, digits) if count > 1 else "–"
    return text + f" ({count})" * (count < len(ours.per_episode[metric]))


def _over_best(found: dict[str, Result], rivals: dict[str, Any], metric: str) -> list[str]:
    def lead(name: str) -> float:
        ours, theirs = _values(found[AGENT], found[name], metric).sum(axis=1)
        return ours / theirs if theirs else np.inf

    if not (present := [name for name in rivals if name in found]):
        return ["–"] * 3
    name = min(present, key=lead)
    weakest = cell(found[AGENT], found[name], weakest_users_metric(found[AGENT]), 2)
    return [f"`{name}`", cell(found[AGENT], found[name], metric), weakest]


def played(title: str, case: Case, arguments: argparse.Namespace) -> tuple[str, dict[str, Result]]:
    """The ``results`` of the policies that the command line asks for."""
    rivals = case.usual | case.further | _named(*[BOUND] * (not arguments.no_bound))
    chosen = {name: policy for name, policy in rivals.items() if name in (arguments.rivals or [name])}
    return results(title, case, _named(AGENT) | chosen, arguments.drops, arguments.jobs)


def means(cases: dict[str, Case], arguments: argparse.Namespace) -> Rows:
    yield ["scenario", "policy", "headline", "weakest users", "late share", "layers"]
    for title, case in cases.items():
        headline, found = played(title, case, arguments)
        for name, result in found.items():
            values = (
                result.get(each) for each in (headline, weakest_users_metric(result), "late_share", "layers")
            )
            yield [title, f"`{name}`", *("–" if value is None else f"{value:.3g}" for value in values)]


def row(title: str, case: Case, arguments: argparse.Namespace) -> list[str]:
    """One scenario's cells."""
    rivals, (metric, found) = case.usual | case.further, played(title, case, arguments)
    starved = np.count_nonzero(np.array(found[AGENT].per_episode[metric]) == 0) * (metric == "geomean_rate")
    return [
        title + f" (it starves a user in {starved})" * bool(starved),
        *_over_best(found, rivals, metric),
        *_over_best(found, case.usual, metric),
        *_over_best(found, _named(BOUND), metric)[1:],
    ]


def table(cases: dict[str, Case], arguments: argparse.Namespace) -> Rows:
    weakest = "weakest users"
    yield [
        "scenario",
        "best solver",
        "over it",
        weakest,
        "usual one",
        "over it",
        weakest,
        f"over `{BOUND}`",
        weakest,
    ]
    yield from (row(title, case, arguments) for title, case in cases.items())


def powers(drops: int, jobs: int) -> str:
    """What choosing the powers adds on the default env, and what equal ones do."""
    gains = []
    plain = results("default", CASES["default"], _named(AGENT), drops, jobs)[1][AGENT]
    for title, keywords in ((POWERS, {"action": "powers"}), ("equal-powers", {"power": "per_user"})):
        metric, found = results(title, Case("BeamSched-v0", keywords), _named(AGENT), drops, jobs)
        gains.append(f"{title}: {cell(found[AGENT], plain, metric)}")
    return f"Over itself on the default env. {'; '.join(gains)}"


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.agent_quality",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument(
        "titles", nargs="*", metavar="TITLE", help=f"{', '.join(CASES)}, {POWERS} (default: all)"
    )
    parser.add_argument("--drops", type=int, default=50)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument(
        "--channels", action="append", default=[], help="a further row: your file on BeamSched-v0"
    )
    parser.add_argument(
        "--no-bound", action="store_true", help=f"leave out {BOUND}, which takes half of the time"
    )
    parser.add_argument("--rivals", nargs="+", metavar="NAME", help="default: all of each scenario's")
    parser.add_argument("--means", action="store_true")
    arguments, cases = parser.parse_args(), dict(CASES)
    for title, _, given in (each.partition("=") for each in arguments.channels):
        path, *settings = shlex.split(given) or [""]
        cases[title] = Case("BeamSched-v0", {"channels": path, **parse_settings(settings)})
    titles = chosen_parts(parser, arguments.titles, [*cases, POWERS])
    print_table(
        (means if arguments.means else table)(
            {title: cases[title] for title in titles if title != POWERS}, arguments
        )
    )
    if POWERS in titles:
        print(f"\n{powers(arguments.drops, arguments.jobs)}")


if __name__ == "__main__":
    main()
