"""What an evaluation returns, and the same as flat rows for CSV and pandas."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from beamgym.engine.config import Config
from beamgym.errors import InputError, missing_extra, unknown_name
from beamgym.evaluation.metrics import METRICS, headline_metric, weakest_users_metric
from beamgym.evaluation.scenarios import Scenario
from beamgym.jobs import Failure
from beamgym.own import load_entry

_NOTEBOOK = "beamgym.reports.notebook"  # It is loaded by name, since the reports import this module.
_SHOWN_SCENARIOS = 3


class Result(Mapping[str, Any]):
    """One policy on one scenario. Each of its ``entries`` is a key and an attribute, under its name in the JSON.

    The means are ``utility``, ``geomean_rate``, ``sum_rate``, ``jain``, ``decision_ms`` and the others of
    ``docs/benchmarking.md``; one that does not apply is None. ``intervals``, ``per_episode`` and ``paired``
    are keyed by the same names. Rates are in bit/s/Hz unless the name ends in ``_mbps``, throughputs are
    in Mbit/s, and ``delay`` is in slots.
    """

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, key: str) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __getattr__(self, name: str) -> Any:
        entries = self.__dict__.get("_entries", {})
        if name not in entries:
            raise AttributeError(str(unknown_name("entry of a result", name, entries)))
        return entries[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._entries]

    def __repr__(self) -> str:
        names = self.get("headline", "geomean_rate"), weakest_users_metric(self), "episode_return"
        shown = [name for name in names if self.get(name) is not None]
        shown += ["starved_users"] if self["starved_users"] else []
        means = "".join(f", {name}={self[name]:.4g}" for name in shown)
        means += f", warnings={len(self['warnings'])}" if self.get("warnings") else ""
        return f"Result(policy={self['policy']!r}, knows={self['knows']!r}{means})"

    def _repr_html_(self) -> str:
        return load_entry(f"{_NOTEBOOK}:result_html")(self)

    def to_frame(self, per_episode: bool = False) -> Any:
        """A ``pandas.DataFrame`` of one row, or with ``per_episode`` of a row for each. See ``Comparison.to_frame``."""
        return frame_of([self], per_episode)


@dataclass(frozen=True)
class Crash:
    """A policy or a bound that has no result on a scenario, because the episodes with these seeds failed."""

    scenario: str
    policy: str
    seeds: list[int]
    failure: Failure
    """The failure of the first of those seeds."""


@dataclass(frozen=True)
class Standings:
    """All that was measured on one scenario."""

    scenario: Scenario
    """The scenario that was played."""
    config: Config
    """Its env's keywords, with the defaults filled in."""
    record: dict[str, Any]
    """The env, sweep point, seeds, steps and config, as the JSON holds them."""
    results: list[Result]
    """A result for each policy that finished, in the order given."""
    bounds: list[Result]
    """The optimum and the best known, where they were computed."""
    reference: str | None
    """The label of the policy that the others are paired with."""
    left_out: dict[str, str]
    """For each policy that was not played here, the reason."""
    crashes: list[Crash]
    """The policies that failed, and so have no result."""

    @property
    def headline(self) -> str:
        """The metric that ranks the policies."""
        stated = self.results[0].get("headline") if self.results else None  # Earlier releases had others.
        return stated or headline_metric(self.config)

    @property
    def tie_break(self) -> str | None:
        """The metric that decides between policies with the same headline figure, if this traffic has one."""
        name = self.config.stages.traffic.tie_break
        return None if name == self.headline else name

    @property
    def weakest_users(self) -> str:
        """The metric that shows how the weakest users fare."""
        return weakest_users_metric({"headline": self.headline})

    @property
    def is_network(self) -> bool:
        """Whether the env has several cells."""
        return self.config.cells > 1

    @property
    def ranked(self) -> list[Result]:
        """The results from the best to the worst. Where ``rank_key`` is equal, the higher return comes first."""
        return sorted(self.results, key=lambda result: (self.rank_key(result), -result.episode_return))

    def shortfall(self, result: Result) -> float:
        """The headline metric of ``result``, signed so that lower is better. Infinite where it is undefined."""
        return _lower_is_better(result, self.headline)

    def rank_key(self, result: Result) -> tuple[float, ...]:
        """The headline metric of ``result`` and then any tie-break, each signed so that lower is better."""
        names = filter(None, (self.headline, self.tie_break))
        # Two equal shares can differ in their last digits, when they are means of different episodes' shares.
        return tuple(float(f"{_lower_is_better(result, name):.12g}") for name in names)


def _brief(value: float | None) -> str:
    return "None" if value is None else f"{value:.3g}"


def _lower_is_better(result: Result, metric: str) -> float:
    value = result.get(metric)
    return math.inf if value is None else value if METRICS[metric].lower_is_better else -value


@dataclass(frozen=True)
class Comparison:
    """Several policies on one or more scenarios. ``print`` shows its tables, and ``beamgym.reports`` saves them.

    ``comparison["igs"]`` is a policy's result, and ``comparison["igs", "munich"]`` names the scenario too.
    """

    standings: list[Standings]
    """The results on each scenario."""
    versions: dict[str, str]
    """The versions of beamgym and of the packages that it ran on, by name."""
    processors: list[str]
    """The processors that the decisions were timed on."""
    suite: dict[str, Any] | None = None
    """The suite's ``name`` and ``version``, and whether its scenarios were ``modified``."""
    command: str | None = None
    """The command line that made it, if one did."""

    @property
    def results(self) -> list[Result]:
        """Each policy's result on each scenario."""
        return [result for standings in self.standings for result in standings.results]

    @property
    def crashes(self) -> list[Crash]:
        """The policies and bounds that failed, and so have no result."""
        return [crash for standings in self.standings for crash in standings.crashes]

    def to_frame(self, per_episode: bool = False) -> Any:
        """A ``pandas.DataFrame`` with the columns of the CSV report: a row for each policy or bound and scenario.

        With ``per_episode``, a row for each episode instead, with its ``seed`` and its own value of each metric.
        """
        everyone = [result for each in self.standings for result in (*each.results, *each.bounds)]
        return frame_of(everyone, per_episode)

    def __repr__(self) -> str:
        parts = []
        for each in self.standings[:_SHOWN_SCENARIOS]:
            means = [
                f"{result.policy!r}: {result[each.headline]:.4g} ({_brief(result.get(each.weakest_users))})"
                for result in each.ranked
                if result[each.headline] is not None
            ]
            means += [f"{crash.policy!r}: failed" for crash in each.crashes]
            parts.append(
                f"{each.headline} ({each.weakest_users}) on {each.scenario.name!r}: {{{', '.join(means)}}}"
            )
        more = len(self.standings) - _SHOWN_SCENARIOS
        return f"Comparison({'; '.join(parts)}{f'; {more} more' if more > 0 else ''})"

    def __str__(self) -> str:
        return load_entry("beamgym.reports:report_text")(self).rstrip()

    def _repr_html_(self) -> str:
        return load_entry(f"{_NOTEBOOK}:comparison_html")(self)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __getitem__(self, key: str | tuple[str, str]) -> Result:
        by_name = {standings.scenario.name: standings for standings in self.standings}
        if not isinstance(key, tuple) and len(by_name) > 1:
            raise InputError(f"Name a scenario too, as in comparison[{key!r}, {next(iter(by_name))!r}].")
        policy, scenario = key if isinstance(key, tuple) else (key, next(iter(by_name)))
        if scenario not in by_name:
            raise unknown_name("scenario", scenario, by_name)
        standings = by_name[scenario]
        for crash in standings.crashes:
            if crash.policy == policy:
                raise crash.failure.exception(f"{policy}, seed {crash.seeds[0]}")
        results = {result.policy: result for result in (*standings.results, *standings.bounds)}
        if policy not in results:
            raise unknown_name("policy", policy, results)
        return results[policy]


def flat_row(result: Mapping[str, Any]) -> dict[str, Any]:
    """What was run, then each mean and paired figure, with its interval under ``_low`` and ``_high``."""
    row = {key: result[key] for key in ("scenario", "policy", "knows", "episodes", "seed", "reference")}
    row |= {f"sweep_{key}": value for key, value in result["sweep"].items()}  # "utility" is a keyword too.
    intervals = result["intervals"]
    figures = {name: (result[name], intervals[name]) for name in METRICS if name in intervals}
    for name, pair in result["paired"].items():
        for kind in ("difference",) if METRICS[name].signed else ("difference", "ratio"):
            figures[f"{name}_{kind}"] = pair[kind], pair[f"{kind}_interval"]
    for name, (value, interval) in figures.items():
        low, high = interval or (None, None)
        row |= {name: value, f"{name}_low": low, f"{name}_high": high}
    for kind in ("rate", "throughput"):
        row |= {
            f"pooled_{kind}_{key}": value for key, value in (result.get(f"{kind}_percentiles") or {}).items()
        }
    return row


def episode_rows(result: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A row for each episode, with its own ``seed`` and its value of each metric."""
    names = {key: result[key] for key in ("scenario", "policy", "knows")}
    names |= {f"sweep_{key}": value for key, value in result["sweep"].items()}
    return [
        names | {"seed": result["seed"] + i} | {name: each[i] for name, each in result["per_episode"].items()}
        for i in range(result["episodes"])
    ]


def columns_of(rows: list[dict[str, Any]]) -> list[str]:
    """Every key of the rows, in the order of the fullest."""
    return list({key: None for row in sorted(rows, key=len, reverse=True) for key in row})


def frame_of(results: Iterable[Mapping[str, Any]], per_episode: bool) -> Any:
    """A ``pandas.DataFrame`` with a row for each result, or for each of its episodes."""
    try:
        import pandas
    except ImportError as error:
        raise missing_extra("pandas", "pandas") from error
    rows = [row for each in results for row in (episode_rows(each) if per_episode else [flat_row(each)])]
    frame = pandas.DataFrame(rows, columns=columns_of(rows) or ["scenario", "policy", "knows"])
    return frame.astype({name: float for name in frame if name.startswith(tuple(METRICS))})
