"""The tables of a comparison, as plain text in cells. Each format escapes and lays them out."""

import math
import statistics
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from beamgym.evaluation import Comparison, Result, Standings
from beamgym.evaluation.intervals import Interval
from beamgym.evaluation.metrics import (
    BEST_KNOWN,
    METRICS,
    OPTIMUM,
    PERCENTILES,
    RATE_UNIT,
    SHARE_METRICS,
    has_virtual_queues,
    weakest_users_metric,
)
from beamgym.evaluation.scenarios import value_text
from beamgym.stage import KNOWLEDGE

BLANK = "–"
NAME_COLUMNS = 2  # Every table starts with the policy and what it knows.
_FULL_BUFFER = ("utility", "geomean_rate", "sum_rate", "jain", "p5_rate", "starved_users")
_TRAFFIC = ("delay", "backlog", "served_share", *_FULL_BUFFER)
_COMPACT_TRAFFIC_OMITS = ("utility", "jain", "p5_rate")
# Each of these is shown where the env measures it.
_PACKETS = ("user_throughput", "p5_user_throughput", "satisfied_share", "late_share", "served_share")
_RADIO = ("geomean_mbps", "sum_mbps", "neighbours_sum_rate", "bler", "lost_share", "layers", "utilisation")
# The keywords that set how much traffic is offered, or how much of it the other cells are taken to carry.
_LOAD_KEYWORDS = ("files_per_s", "file_mb", "video_mbps", "intensity", "users", "load")
_STARVATION_REMEDY = (
    "Virtual queues raise a starved user's weight only slowly. The remedy is proportional-fair weights: "
    'weighting="pf" (--set weighting=pf), which BeamSched-Channels-v0 has for your own channels.'
)
_BOUND_NOTES = {
    OPTIMUM: "The optimum is the best time-sharing of schedules in the long run. It bounds only policies "
    "that learn nothing of the fading, and a finite episode can pass it by chance.",
    BEST_KNOWN: "The best known is a time-sharing of schedules that a search found with statistical CSI. It "
    "can be reached, and it is no bound.",
}


class Cell(NamedTuple):
    """A value and its interval, or a column's title and its unit."""

    text: str
    detail: str = ""
    best: bool = False


_RANK_SHARES = Cell("rank shares", "1 / 2 / ... layers")


class Table(NamedTuple):
    """A table with its caption and notes. None of its text has a control character."""

    title: str
    caption: str
    header: list[Cell]
    rows: list[list[Cell]]
    notes: list[str]
    first_bound: int | None = None
    """The index of the first row that is a bound and not a policy."""


def printable(text: str) -> str:
    """``text`` with control and other invisible characters spelled out, as in ``\\x1b``."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def heading(comparison: Comparison) -> str:
    """The title of a report."""
    if (suite := comparison.suite) is None:
        return "beamgym benchmark"
    caveat = " (modified, so not comparable with other runs)" if suite["modified"] else ""
    return printable(f"beamgym {suite['name']} suite, version {suite['version']}{caveat}")


def method_notes(comparison: Comparison) -> list[str]:
    """How to read the tables."""
    notes = [
        "Means over episodes, ± half of the 95% interval. A 5% or 95% figure is that percentile over users, and "
        "shows how the weakest fare."
    ]
    if any(len(standings.results) > 1 for standings in comparison.standings):
        notes.append("Policies are ranked by the first metric, and its best mean is marked.")
    if any(len({each.knows for each in standings.results}) > 1 for standings in comparison.standings):
        notes.append("They differ in what they know, so a policy's fair rivals are those that know no more.")
    if any(result.paired for result in comparison.results):
        notes.append(
            "Ratios and differences are of the first metric unless they name another. They are paired by episode, "
            "with 95% bootstrap intervals in brackets."
        )
    if comparison.processors:
        notes.append(printable(f"Decisions were timed on one thread of {', '.join(comparison.processors)}."))
    return notes


def policy_levels(shown: Iterable[Standings]) -> dict[str, str]:
    """What each policy and bound knows. Where that differs between the scenarios, it is the lowest level.

    Such a policy reads the estimate, and counts as instantaneous only where a sweep makes that exact.
    """
    levels: dict[str, str] = {}
    for result in (result for standings in shown for result in (*standings.results, *standings.bounds)):
        levels[result.policy] = min(
            result.knows, levels.get(result.policy, result.knows), key=KNOWLEDGE.index
        )
    return levels


def versions_note(comparison: Comparison) -> str:
    """The software that made the results."""
    return f"Made with {', '.join(f'{name} {version}' for name, version in comparison.versions.items())}."


def load_curves(comparison: Comparison) -> list[list[Standings]]:
    """Each group of scenarios that differ only in their traffic's load, and in which utilisation was measured."""
    groups: dict[str, list[Standings]] = {}
    for standings in comparison.standings:
        scenario = standings.scenario
        if standings.config.stages.traffic.real and any(
            each.get("utilisation") for each in standings.results
        ):
            given = sorted({**scenario.keywords, **scenario.sweep}.items())
            rest = [f"{key}={value_text(value)}" for key, value in given if key not in _LOAD_KEYWORDS]
            groups.setdefault(" ".join([scenario.env_id, *rest]), []).append(standings)
    return [group for group in groups.values() if len({str(each.record["config"]) for each in group}) > 1]


def summary_table(comparison: Comparison) -> Table | None:
    """Each policy's headline metric and weakest users on each scenario, if there are several scenarios.

    Scenarios that differ only in their load also show the utilisation.
    """
    if len(comparison.standings) < 2:
        return None
    ranks: dict[str, list[int]] = {}
    for standings in comparison.standings:
        for rank, result in enumerate(standings.ranked):
            ranks.setdefault(result.policy, []).append(rank)
    policies = sorted(comparison.results, key=lambda result: statistics.mean(ranks[result.policy]))
    bounds = [bound for each in comparison.standings for bound in each.bounds]
    levels: dict[str, dict[str, None]] = {}  # What a policy knows may differ between scenarios.
    for result in (*policies, *bounds):
        levels.setdefault(result.policy, {})[result.knows] = None
    rows = {
        name: [Cell(printable(name)), Cell(printable(" or ".join(each)))] for name, each in levels.items()
    }
    header = [Cell("policy"), Cell("knows")]
    titles = {standings.scenario.title for standings in comparison.standings}
    loads = {standings.scenario.name for group in load_curves(comparison) for standings in group}
    for standings in comparison.standings:
        results = [*standings.results, *standings.bounds]
        shown = [*_leading_metrics(standings), *["utilisation"] * (standings.scenario.name in loads)]
        others = [_means(results, metric, False) for metric in shown[1:]]
        pairs = zip(_headlines(results, standings), *others, strict=True)
        cells = dict(zip((result.policy for result in results), pairs, strict=True))
        name = standings.scenario.name
        name = name.removeprefix(f"{standings.scenario.title} ") if len(titles) == 1 else name
        header += [Cell(printable(name), METRICS[each].title) for each in shown]
        for policy, row in rows.items():
            row += cells.get(policy, [Cell(BLANK)] * len(shown))
    names = dict.fromkeys(name for each in comparison.standings for name in _leading_metrics(each))
    metrics = [METRICS[name] for name in names]
    caption = " ".join(
        f"The {each.title} is {'that' if each.unit.startswith('of ') else 'in'} {each.unit}: "
        f"{'lower' if each.lower_is_better else 'higher'} is better."
        for each in metrics
    )
    caption += " The utilisation is the share of downlink sub-bands in use." if loads else ""
    return Table("Summary", caption, header, list(rows.values()), [], len(ranks) if bounds else None)


def scenario_tables(standings: Standings, *, compact: bool = False) -> list[Table]:
    """A scenario's table, and for a network that of the distribution over its users."""
    has_distribution = standings.is_network and standings.results
    return [
        scenario_table(standings, compact=compact),
        *([distribution_table(standings)] if has_distribution else []),
    ]


def distribution_table(standings: Standings) -> Table:
    """Percentiles of the users' rates, or with files of their active throughputs, over all episodes together."""
    config, results = standings.config, standings.ranked
    if has_throughputs(standings):
        key, title, unit, scale = "throughput_percentiles", "active throughputs", "Mbit/s", 1.0
    else:
        key, title = "rate_percentiles", "mean rates"
        unit, scale = ("Mbit/s", config.bandwidth_mhz) if config.has_band else (RATE_UNIT, 1.0)
    figures = [[scale * value for value in (result.get(key) or {}).values()] for result in results]
    decimals = _decimals([value for row in figures for value in row])
    cells = [[Cell(_number(value, decimals)) for value in row] for row in figures]
    return Table(
        printable(f"{standings.scenario.name}, by user"),
        f"Percentiles of the users' {title}, over the users of all episodes together.",
        [Cell("policy"), Cell("knows"), *(Cell(f"{level}%", unit) for level in PERCENTILES)],
        [
            [*_names(result), *(row or [Cell(BLANK)] * len(PERCENTILES))]
            for result, row in zip(results, cells, strict=True)
        ],
        [],
    )


def has_throughputs(standings: Standings) -> bool:
    """Whether the users get files. Their mean rates then show little more than what they were offered."""
    return bool(standings.results) and all(each.get("active_throughputs") for each in standings.results)


def scenario_table(standings: Standings, *, compact: bool = False) -> Table:
    """Every policy on one scenario, best first. A ``compact`` table has intervals on the headline metric alone."""
    headline, results = standings.headline, [*standings.ranked, *standings.bounds]
    weakest, shares = standings.weakest_users, [SHARE_METRICS[bound.policy] for bound in standings.bounds]
    others = dict.fromkeys(
        [standings.tie_break, *shares, *_other_metrics(standings, compact), "episode_return"]
    )
    shown = [name for name in others if name and name not in (headline, weakest)]

    def column(name: str, intervals: bool) -> list[Cell]:
        return [Cell(METRICS[name].title, METRICS[name].unit), *_means(results, name, intervals)]

    columns = [[Cell(METRICS[headline].title, METRICS[headline].unit), *_headlines(results, standings)]]
    columns.append(column(weakest, not compact))
    if standings.reference is not None and len(results) > 1:
        kinds = (headline, "ratio"), (headline, "difference"), (weakest, "ratio")
        columns += [_paired(results, standings, metric, kind) for metric, kind in kinds]
    columns += [column(name, not compact) for name in shown]
    if any(result.get("rank_shares") for result in results):
        columns.append([_RANK_SHARES, *map(_rank_shares, results)])
    columns.append([Cell("decision", "ms"), *(Cell(_duration(result.decision_ms)) for result in results)])
    header, *cells = map(list, zip(*columns, strict=True))
    return Table(
        printable(standings.scenario.name),
        printable(_caption(standings)),
        [Cell("policy"), Cell("knows"), *header],
        [[*_names(result), *row] for result, row in zip(results, cells, strict=True)],
        [printable(note) for note in _notes(standings)],
        len(standings.results) if standings.bounds else None,
    )


def _leading_metrics(standings: Standings) -> tuple[str, str]:
    return standings.headline, standings.weakest_users


def _rank_shares(result: Result) -> Cell:
    return Cell(" / ".join(f"{share:.2f}" for share in result.get("rank_shares") or ()) or BLANK)


def _other_metrics(standings: Standings, compact: bool) -> list[str]:
    """The further metrics that are informative for this kind of traffic and radio."""
    traffic = standings.config.stages.traffic
    measured = [
        name for name in (*_PACKETS, *_RADIO) if any(name in each.per_episode for each in standings.results)
    ]
    if traffic.has_packets:  # A user may get no packet at all, so the geometric mean says nothing.
        return [name for name in measured if name != "geomean_mbps"]
    usual = [*(_TRAFFIC if traffic.real else _FULL_BUFFER), *(name for name in measured if name in _RADIO)]
    return [name for name in usual if not (compact and traffic.real and name in _COMPACT_TRAFFIC_OMITS)]


def result_table(result: Result) -> Table:
    """One policy's means. The headline metric comes first, and then that of the weakest users."""
    ordered = dict.fromkeys([result.get("headline", "geomean_rate"), weakest_users_metric(result), *METRICS])
    names = [name for name in ordered if result.get(name) is not None]
    header = [Cell(METRICS[name].title, METRICS[name].unit) for name in names]
    cells = [_means([result], name, True)[0] for name in names]
    if result.get("rank_shares"):
        header, cells = [*header, _RANK_SHARES], [*cells, _rank_shares(result)]
    return Table(
        printable(result.scenario),
        f"means of {result.episodes} episode(s) from seed {result.seed}, ± half of the 95% interval.",
        [Cell("policy"), Cell("knows"), *header],
        [[*_names(result), *cells]],
        [printable(note) for note in (*_network_notes(result), *_policy_notes(result))],
    )


def _headlines(results: list[Result], standings: Standings) -> list[Cell]:
    """The headline means. The best policy's is marked, unless all policies are equal."""
    keys = {result.policy: standings.rank_key(result) for result in standings.results}
    best = min(keys.values()) if len(set(keys.values())) > 1 else ()
    return [
        cell._replace(best=keys.get(result.policy) == best)
        for result, cell in zip(results, _means(results, standings.headline, True), strict=True)
    ]


def _names(result: Result) -> list[Cell]:
    return [Cell(printable(result.policy)), Cell(printable(result.knows))]


def _decimals(values: list[float | None]) -> int:
    """The decimals that show four digits of the largest value and two of a small one, ignoring rounding error."""
    sizes = [abs(value) for value in values if value is not None and 1e-12 < abs(value) < math.inf]
    if not sizes:
        return 3
    largest, smallest = (math.floor(math.log10(size)) for size in (max(sizes), min(sizes)))
    return max(3 - largest if largest != -1 else 3, min(2 - smallest, 2), 0)


def _number(value: float | None, decimals: int, sign: str = "") -> str:
    if value is None:
        return BLANK
    return f"{value:{sign}z.{decimals}f}".replace("inf", "∞").replace("-", "−")


def _duration(value: float | None) -> str:
    return _number(value, max(2 - math.floor(math.log10(value)), 0) if value and value > 0.1 else 3)


def _means(results: list[Result], name: str, intervals: bool) -> list[Cell]:
    decimals = 2 if name == "starved_users" else _decimals([result.get(name) for result in results])
    cells = []
    for result in results:
        low, high = result.intervals.get(name) or (math.nan, math.nan)
        spread = f"± {_number((high - low) / 2, decimals)}" if intervals and math.isfinite(low) else ""
        cells.append(Cell(_number(result.get(name), decimals), spread))
    return cells


def _paired(results: list[Result], standings: Standings, metric: str, kind: str) -> list[Cell]:
    title = kind if metric == standings.headline else f"{METRICS[metric].title} {kind}"
    decimals, sign = (3, "") if kind == "ratio" else (_decimals([each[metric] for each in results]), "+")

    def bracket(interval: Interval) -> str:
        return f"[{', '.join(_number(end, decimals) for end in interval)}]" if interval else ""

    cells = [Cell(title, printable(f"{'to' if kind == 'ratio' else 'from'} {standings.reference}"))]
    for result in results:
        pair = result.paired.get(metric, {})
        cells.append(Cell(_number(pair.get(kind), decimals, sign), bracket(pair.get(f"{kind}_interval"))))
    return cells


def _caption(standings: Standings) -> str:
    config, scenario, record = standings.config, standings.scenario, standings.record
    antennas = "×".join(map(str, config.antennas)) if isinstance(config.antennas, tuple) else config.antennas
    array = f"{antennas} antennas" + " in two polarisations" * (config.polarisations == 2)
    users = f"{config.users} users" + f" with {config.user_antennas} antennas" * config.combines
    parts = [f"{array}, {users}, {config.streams} streams"]
    if standings.is_network:
        parts = [f"{config.cells} cells, each with {parts[0]}"]
    parts += [f"{config.subbands} sub-bands"] if config.subbands > 1 else []
    parts += [f"{config.snr_db:g} dB"] if config.snr_db is not None else []
    said = ("antennas", "users", "streams", "subbands", "snr_db", "max_episode_steps", "cells")
    values = record["config"] | record["own_keywords"]
    parts += [f"{key}={values[key]}" for key in scenario.keywords if key not in said]
    early = any(min(result.episode_steps) < record["steps"] for result in standings.results)
    steps = f"{'up to ' if early else ''}{record['steps']} steps"
    seeds = scenario.seeds
    episodes = f"{len(seeds)} episodes of {steps}, seeds {seeds[0]} to {seeds[-1]}"
    if len(seeds) == 1:
        episodes = f"1 episode of {steps}, seed {seeds[0]}"
    env = "" if scenario.title == scenario.env_id else f"{scenario.env_id}: "
    return f"{env}{', '.join(parts)}; {episodes}."


def _notes(standings: Standings) -> Iterator[str]:
    if standings.results:
        yield from _network_notes(standings.results[0])
    for bound in standings.bounds:
        yield _BOUND_NOTES[bound.policy]
    if standings.tie_break and len(standings.results) > 1:
        first, second = (METRICS[name].title for name in (standings.headline, standings.tie_break))
        yield f"Between policies with the same {first}, the {second} decides."
    has_packets = standings.config.stages.traffic.has_packets
    if not has_packets and any(result.utility == -math.inf for result in standings.results):
        yield "A user who gets nothing makes that episode's utility −∞ and its geomean rate 0."
    if has_virtual_queues(standings.config) and any(result.starved_users for result in standings.results):
        yield _STARVATION_REMEDY
    loaded = [each for each in standings.results if each.served_share is not None]
    if any(each.served_share + (each.lost_share or 0) < 0.95 for each in loaded):
        yield "Where the served share is well under 1, queues grow, and a longer run gives a longer delay."
    for result in standings.ranked:
        yield from _policy_notes(result)
    for policy, reason in standings.left_out.items():
        yield f"Left out: {policy}. {reason.partition('. ')[0].rstrip('.')}."
    for crash in standings.crashes:
        yield (
            f"Failed: {crash.policy}, in {len(crash.seeds)} of {standings.scenario.episodes} episodes, first "
            f"with seed {crash.seeds[0]}. {crash.failure.message}"
        )


def _network_notes(result: Result) -> Iterator[str]:
    if neighbours := result.get("neighbours"):
        ways = " and ".join(_ways_of_playing(neighbours))
        yield (
            f"The metrics are those of cell {neighbours['scored_cell']} alone. The other cells ran "
            f"{neighbours['policy']}{ways and f', {ways}'}, and the neighbours' sum rate is their mean."
        )
    elif result.get("cells", 1) > 1:
        yield (
            f"Users' metrics are over the users of all {result.cells} cells. Sum rates, the utility, the return and "
            "the decision time are per cell."
        )


def _ways_of_playing(played: Mapping[str, Any]) -> list[str]:
    ways = ["as one agent for the whole network"] if played.get("central") else []
    ways += [f"under {', '.join(played['wrappers'])}"] if played.get("wrappers") else []
    return ways + ([] if played.get("deterministic", True) else ["with sampled actions"])


def _policy_notes(result: Result) -> Iterator[str]:
    if ways := _ways_of_playing(result):
        yield f"{result.policy} was played {' and '.join(ways)}."
    if result.get("batch_size", 1) > 1:
        yield (
            f"{result.policy} made up to {result.batch_size} decisions at once. Its decision time is one's share of "
            "that, and a decision alone may take longer."
        )
    for warning in result.get("warnings", ()):
        yield f"Warning for {result.policy}: {warning}"
