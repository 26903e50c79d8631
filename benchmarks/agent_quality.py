"""``pretrained`` beside the best solver that knows as much, and beside itself without learning, as a Markdown table.

    python -m benchmarks.agent_quality [TITLE ...] [--drops N] [--jobs 2] [--channels TITLE="FILE KEYWORD=VALUE ..."]

The rows are the standard suite's scenarios, on its test drops. A title may be a pattern, such as ``"network*"``. Those
that end in ``-long`` play episodes four times as long.

A ratio is of the means of the headline metric, turned so that above 1 is better, with a paired 95% interval. A drop
in which a solver starves a user is left out of that solver's ratio, since its rate of 0 would flatter the agent.
The number of drops that remain then follows in parentheses. Each lead is followed by the same ratio of the weakest
users' metric. Without learning, the guide network has its first weights, and the move network gives way to the
largest ``gain`` of a ``PartialSchedule``.

The episodes are kept in ``runs/agent-quality``, so a run that is stopped goes on where it was, and a later one with
more drops or policies plays only what is missing.
"""

import argparse
import dataclasses
import shlex
from fnmatch import filter as matching
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agents.guide.agent import GuideAgent
from agents.guide.network import untrained
from agents.policy import is_nr_cell
from baselines.standard import PFGreedy, RobustGreedy
from beamgym import LayerPolicy, PartialSchedule
from beamgym.cli.options import parse_settings
from beamgym.evaluation import SUITES, Result, Scenario, compare_scenarios, weakest_users_metric
from beamgym.evaluation.metrics import METRICS
from beamgym.policies.view import View
from beamgym.registration import LONGER_EPISODES, NETWORKS, cells_of
from benchmarks.tables import TEST_SEED, Rows, chosen_parts, paired_ratio, print_table

AGENT, UNLEARNED, BOUND = "pretrained", "without learning", "greedy-instant"
POWERS = "powers"
NARROW_DROPS, CELL_DROPS, NETWORK_DROPS = 50, 30, 5
LONGER = 4
BATCH = 10  # episodes of a single cell that an agent plays side by side
_GAIN = PartialSchedule.FEATURES.index("gain")


def _named(*names: str) -> dict[str, Any]:
    return {name: name for name in names}


def _gains(features: np.ndarray) -> np.ndarray:
    return features[..., _GAIN]


def without_learning(view: View) -> Any:
    """The policy that decides by the closed-form features alone."""
    if is_nr_cell(view.config):
        return GuideAgent(untrained(np.random.default_rng(0)), view)
    return LayerPolicy(_gains)(view)


QUICK = _named("igs-feedback", "igs-feedback-learned", "round-robin")
NARROW = QUICK | _named("rzf-search")
IGS, ROBUST = _named("igs"), _named("robust-greedy")
DRAFTED = {"robust-greedy, drafts=1": partial(RobustGreedy, drafts=1)}


class Case(NamedTuple):
    """A scenario, the solvers of which the best is the rival, and the field's usual schedulers for it."""

    scenario: Scenario
    solvers: dict[str, Any] = NARROW
    usual: dict[str, Any] = IGS


def _narrow(env_id: str = "BeamSched-v0", solvers: dict[str, Any] = NARROW, **keywords: Any) -> Case:
    return Case(Scenario(env_id, keywords, NARROW_DROPS, TEST_SEED), solvers)


def _nr_cases() -> dict[str, Case]:
    usual = {
        "ftp": _named("pf-greedy")
        | {"pf-greedy, shortest-first": partial(PFGreedy, weighting="shortest-first")},
        "xr": _named("pf-greedy") | {"robust-greedy, deadline": partial(RobustGreedy, weighting="deadline")},
    }
    cases, longer = {}, {}
    for scenario in SUITES["standard-v3"].choose(["nr*", "network*"]):
        title, drops = scenario.title, NETWORK_DROPS if scenario.env_id in NETWORKS else CELL_DROPS
        scenario = dataclasses.replace(scenario, episodes=drops)
        cases[title] = Case(
            scenario, DRAFTED | ROBUST, usual.get(title.rpartition("-")[2], _named("sus", "pf-greedy"))
        )
        keywords = {**scenario.keywords, "max_episode_steps": LONGER * LONGER_EPISODES[scenario.env_id]}
        longer[f"{title}-long"] = cases[title]._replace(
            scenario=dataclasses.replace(scenario, keywords=keywords)
        )
    return cases | longer


CASES = {
    "default": _narrow(),
    "steady": _narrow(solvers=NARROW | _named("bcu"), los="steady"),
    "doppler": _narrow(fading="doppler", speed_mps=0.43),
    "munich": _narrow("BeamSched-Munich-v0"),
    "clustered": _narrow(scenario="clustered", paths=6),
    "small": _narrow("BeamSched-Small-v0", NARROW | _named("bcu")),
    "large": _narrow("BeamSched-Large-v0", QUICK),
    "traffic": _narrow("BeamSched-Traffic-v0"),
    **_nr_cases(),
}


def results(
    title: str, case: Case, policies: dict[str, Any], arguments: argparse.Namespace
) -> tuple[str, dict[str, Result]]:
    """The headline metric, and each policy's result."""
    drops = arguments.drops or case.scenario.episodes
    scenario = dataclasses.replace(case.scenario, episodes=drops, title=title)
    cells = cells_of(scenario.env_id, **scenario.keywords)
    comparison = compare_scenarios(
        policies,
        [scenario],
        num_envs=cells if cells > 1 else BATCH,
        optimum=False,
        jobs=arguments.jobs,
        store=f"runs/agent-quality/{title}",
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


def _best(found: dict[str, Result], rivals: dict[str, Any], metric: str) -> str | None:
    """The one of the ``rivals`` over which the agent has its smallest lead, or None if none was played."""

    def lead(name: str) -> float:
        ours, theirs = _values(found[AGENT], found[name], metric).sum(axis=1)
        return ours / theirs if theirs else np.inf

    return min((name for name in rivals if name in found), key=lead, default=None)


def _lead(found: dict[str, Result], name: str, rival: str | None, metric: str) -> list[str]:
    """The ratio of the headline metric, and that of the weakest users."""
    if name not in found or rival is None:
        return ["–"] * 2
    ours, theirs = found[name], found[rival]
    return [cell(ours, theirs, metric), cell(ours, theirs, weakest_users_metric(ours), 2)]


def played(
    title: str, case: Case, others: dict[str, Any], arguments: argparse.Namespace
) -> tuple[str, dict[str, Result]]:
    """The ``results`` of the agent, and of those ``others`` that the command line asks for."""
    chosen = {name: policy for name, policy in others.items() if name in (arguments.rivals or [name])}
    headline, found = results(title, case, _named(arguments.agent) | chosen, arguments)
    return headline, {AGENT: found.pop(arguments.agent), **found}


def leads(cases: dict[str, Case], arguments: argparse.Namespace) -> Rows:
    weakest = "weakest users"
    yield ["scenario", "drops", "best solver", "lead", weakest, "late frames", UNLEARNED, weakest]
    for title, case in cases.items():
        metric, found = played(title, case, case.solvers | {UNLEARNED: without_learning}, arguments)
        rival, values = _best(found, case.solvers, metric), np.array(found[AGENT].per_episode[metric])
        starved = np.count_nonzero(values == 0) * (metric == "geomean_rate")
        has_frames = rival and metric == "satisfied_share"
        yield [
            title + f" (it starves a user in {starved})" * bool(starved),
            str(len(values)),
            f"`{rival}`" if rival else "–",
            *_lead(found, AGENT, rival, metric),
            cell(found[AGENT], found[str(rival)], "late_share", 2) if has_frames else "",
            *_lead(found, UNLEARNED, rival, metric),
        ]


def references(cases: dict[str, Case], arguments: argparse.Namespace) -> Rows:
    yield ["scenario", "usual one", "over it", "weakest users", f"over `{BOUND}`", "weakest users"]
    for title, case in cases.items():
        metric, found = played(title, case, case.usual | _named(BOUND), arguments)
        usual, bound = (_best(found, each, metric) for each in (case.usual, _named(BOUND)))
        named = f"`{usual}`" if usual else "–"
        yield [title, named, *_lead(found, AGENT, usual, metric), *_lead(found, AGENT, bound, metric)]


def means(cases: dict[str, Case], arguments: argparse.Namespace) -> Rows:
    yield ["scenario", "policy", "headline", "weakest users", "late share", "layers", "BLER"]
    for title, case in cases.items():
        headline, found = played(title, case, case.usual | case.solvers, arguments)
        for name, result in found.items():
            metrics = headline, weakest_users_metric(result), "late_share", "layers", "bler"
            values = (result.get(each) for each in metrics)
            shown = arguments.agent if name == AGENT else name
            yield [title, f"`{shown}`", *("–" if value is None else f"{value:.3g}" for value in values)]


def powers(arguments: argparse.Namespace) -> str:
    """What choosing the powers adds on the default env, and what equal ones do."""
    gains, plain = [], played("default", CASES["default"], {}, arguments)[1][AGENT]
    for title, keywords in ((POWERS, {"action": "powers"}), ("equal-powers", {"power": "per_user"})):
        metric, found = played(title, _narrow(**keywords), {}, arguments)
        gains.append(f"{title}: {cell(found[AGENT], plain, metric)}")
    return f"Over itself on the default env. {'; '.join(gains)}"


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.agent_quality",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    add = parser.add_argument
    add("titles", nargs="*", metavar="TITLE", help=f"{', '.join(CASES)}, {POWERS} (default: all)")
    add(
        "--drops",
        type=int,
        help=f"default: {NARROW_DROPS}, in an NR cell {CELL_DROPS}, in a network {NETWORK_DROPS}",
    )
    add("--jobs", type=int, default=2)
    add("--agent", default=AGENT, help="a shipped name or your own file (default: %(default)s)")
    add("--channels", action="append", default=[], help="a further row: your file on BeamSched-v0")
    add("--rivals", nargs="+", metavar="NAME", help=f'the only other policies to play, such as "{UNLEARNED}"')
    add(
        "--references",
        dest="table",
        action="store_const",
        const=references,
        help=f"the usual schedulers and {BOUND}",
    )
    add("--means", dest="table", action="store_const", const=means, help="each policy's means")
    arguments, cases = parser.parse_args(), dict(CASES)
    for title, _, given in (each.partition("=") for each in arguments.channels):
        path, *settings = shlex.split(given) or [""]
        cases[title] = _narrow(channels=path, **parse_settings(settings))
    known = [*cases, POWERS]
    titles = [title for each in arguments.titles for title in matching(known, each) or [each]]
    titles = chosen_parts(parser, titles, known)
    print_table(
        (arguments.table or leads)({each: cases[each] for each in titles if each != POWERS}, arguments)
    )
    if POWERS in titles:
        print(f"\n{powers(arguments)}")


if __name__ == "__main__":
    main()
