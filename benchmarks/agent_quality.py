"""``pretrained`` beside the solvers that know what it knows, and beside ``greedy-instant``, as a Markdown table.

    python -m benchmarks.agent_quality [TITLE ...] [--drops 50] [--jobs 2] [--channels TITLE="FILE KEYWORD=VALUE ..."]

A ratio is of the means of the headline metric, turned so that above 1 is better, with a paired 95% interval. A drop
in which a solver starves a user is left out of that solver's ratio, since its rate of 0 would flatter the agent.
The number of drops that remain then follows in parentheses.
The episodes are kept in ``runs/agent-quality``, so a run that is stopped goes on where it was.
"""

import argparse
import math
import shlex
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from baselines.standard import SUS, PFGreedy, RobustGreedy, SingleUser
from beamgym.cli.options import parse_settings
from beamgym.evaluation import SUITES, Result, Scenario, compare_scenarios
from beamgym.evaluation.intervals import paired
from beamgym.evaluation.metrics import METRICS

AGENT, BOUND = "pretrained", "greedy-instant"
TEST_SEED = SUITES["standard"].scenarios[0].seed


def _named(*names: str) -> dict[str, Any]:
    return {name: name for name in names}


QUICK = _named("igs-feedback", "igs-feedback-learned", "round-robin")
NARROW = QUICK | _named("rzf-search")
IGS, STANDARD = _named("igs"), _named("sus", "pf-greedy")
ROBUST = _named("robust-greedy")
UNDER_M_LWDF = {
    f"{name}, m-lwdf": partial(scheduler, weighting="m-lwdf")
    for name, scheduler in (("single-user", SingleUser), ("sus", SUS), ("pf-greedy", PFGreedy))
}


class Case(NamedTuple):
    """A scenario, the field's usual schedulers for it, and our further solvers that know no more than the agent."""

    env_id: str
    keywords: dict[str, Any]
    usual: dict[str, Any] = IGS
    further: dict[str, Any] = NARROW


def _cell(**keywords: Any) -> Case:
    return Case("BeamSched-NR-v0", keywords, STANDARD, ROBUST | _named("igs-feedback", "round-robin"))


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
    "nr-munich": _cell(
        channels="munich", antennas=64, coverage_db=20.0, tx_power_dbm=None, noise_dbm=None, snr_db=30
    ),
    "nr-3-kmh": _cell(speed_mps=3 / 3.6),
    "nr-30-kmh": _cell(speed_mps=30 / 3.6),
    "nr-ftp": Case("BeamSched-NR-FTP-v0", {}, STANDARD | _named("single-user"), ROBUST),
    "nr-xr": Case(
        "BeamSched-NR-XR-v0",
        {},
        STANDARD | _named("single-user") | UNDER_M_LWDF,
        ROBUST | {"robust-greedy, m-lwdf": partial(RobustGreedy, weighting="m-lwdf")},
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


def lead(ours: Result, theirs: Result, metric: str) -> tuple[float, float, float, int]:
    """How many times better ``ours`` is, the ends of the interval, and the drops that count."""
    both = np.array([each.per_episode[metric] for each in (ours, theirs)], np.float64)
    both = both[::-1] if METRICS[metric].lower_is_better else both[:, both[1] > 0]
    found = paired(*both)
    low, high = found["ratio_interval"] or (math.nan, math.nan)
    return math.inf if found["ratio"] is None else found["ratio"], low, high, both.shape[1]


def cell(ours: Result, theirs: Result, metric: str, digits: int = 3) -> str:
    """The ``lead`` as text, with the number of drops if any was left out."""
    ratio, low, high, count = lead(ours, theirs, metric)
    text = f"{ratio:.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]" if count > 1 else "–"
    return text + f" ({count})" * (count < len(ours.per_episode[metric]))


def _over_best(found: dict[str, Result], rivals: dict[str, Any], metric: str) -> list[str]:
    name = min(rivals, key=lambda each: lead(found[AGENT], found[each], metric)[0])
    return [f"`{name}`", cell(found[AGENT], found[name], metric)]


def row(title: str, case: Case, drops: int, jobs: int, bound: bool) -> list[str]:
    """One scenario's cells."""
    rivals = case.usual | case.further
    metric, found = results(title, case, _named(AGENT, *[BOUND] * bound) | rivals, drops, jobs)
    starved = np.count_nonzero(np.array(found[AGENT].per_episode[metric]) == 0) * (metric == "geomean_rate")
    return [
        title + f" (it starves a user in {starved})" * bool(starved),
        *_over_best(found, rivals, metric),
        *_over_best(found, case.usual, metric),
        cell(found[AGENT], found[BOUND], metric, 2) if bound else "–",
    ]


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
    arguments, cases = parser.parse_args(), dict(CASES)
    for title, _, given in (each.partition("=") for each in arguments.channels):
        path, *settings = shlex.split(given) or [""]
        cases[title] = Case("BeamSched-v0", {"channels": path, **parse_settings(settings)})
    titles = arguments.titles or [*cases, POWERS]
    if unknown := set(titles) - {*cases, POWERS}:
        parser.error(f"unknown title {unknown.pop()!r}; choose from {', '.join(cases)}, {POWERS}")
    header = ["scenario", "best solver", "over it", "usual one", "over it", f"over `{BOUND}`"]
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for title in titles:
        if title != POWERS:
            cells = row(title, cases[title], arguments.drops, arguments.jobs, not arguments.no_bound)
            print(f"| {' | '.join(cells)} |", flush=True)
    if POWERS in titles:
        print(f"\n{powers(arguments.drops, arguments.jobs)}")


if __name__ == "__main__":
    main()
