"""From the records of episodes to results."""

from collections import Counter
from typing import Any

import numpy as np

from beamgym.evaluation.bounds import SHARE_METRICS
from beamgym.evaluation.intervals import mean_with_interval, paired
from beamgym.evaluation.meter import trace_steps
from beamgym.evaluation.metrics import (
    METRICS,
    headline_metric,
    link_warnings,
    rate_metrics,
    share_of,
    traffic_metrics,
)
from beamgym.evaluation.planning import Heat
from beamgym.evaluation.results import Crash, Result, Standings
from beamgym.jobs import Finished

Records = list[dict[str, Any]]
Columns = dict[str, np.ndarray]


def standings_of(heat: Heat, finished: Finished, reference: str | None) -> Standings:
    """Score one scenario. A policy with a failed episode gets no result: the rest is a biased sample."""
    seeds = heat.scenario.seeds
    records: dict[str, Records] = {}
    crashes, entries = [], {entry.entrant.label: entry for entry in heat.entries}
    for label in (*entries, *heat.bounds):
        failed = [seed for seed in seeds if heat.key(label, seed) in finished.failures]
        if failed:
            first = finished.failures[heat.key(label, failed[0])]
            crashes.append(Crash(heat.scenario.name, label, failed, first))
        else:
            records[label] = [finished.values[heat.key(label, seed)] for seed in seeds]
    bounds = {name: records.pop(name) for name in heat.bounds if name in records}
    columns = {label: _columns(heat, episodes, bounds) for label, episodes in records.items()}
    reference = reference if reference in columns else None

    def result(label: str, episodes: Records, ours: Columns, **extras: Any) -> Result:
        theirs = columns[reference] if reference is not None and label != reference else {}
        return Result({**_entries(heat, label, episodes, ours, theirs), "reference": reference, **extras})

    results = [
        result(
            label,
            episodes,
            columns[label],
            episode_steps=[episode.get("steps", heat.steps) for episode in episodes],
            queue_trace=_queue_trace(episodes, heat.steps),
            packet_delays=_packet_delays(episodes),
            rank_shares=_rank_shares(episodes),
            **entries[label].record
            | {"warnings": [*entries[label].doubts, *link_warnings(columns[label], heat.config)]},
        )
        for label, episodes in records.items()
    ]
    bound_results = [
        result(name, drops, _columns(heat, drops, {}), gap=_largest_gap(drops))
        for name, drops in bounds.items()
    ]
    return Standings(
        heat.scenario, heat.config, heat.record, results, bound_results, reference, heat.left_out, crashes
    )


def _columns(heat: Heat, records: Records, bounds: dict[str, Records]) -> Columns:
    """Each metric that applies, with a value per episode."""
    rows = []
    for episode, record in enumerate(records):
        row = rate_metrics(record["rates"], heat.config)
        if heat.config.stages.traffic.real:
            row |= traffic_metrics(record["rates"], record["offered"], record["queues"])
        for name, drops in bounds.items():
            row[SHARE_METRICS[name]] = share_of(record["rates"], drops[episode]["rates"], heat.config)
        rows.append(row | {name: record[name] for name in METRICS if name in record})
    measured = [name for name in METRICS if all(name in row for row in rows)]  # An earlier release had fewer.
    return {name: np.array([row[name] for row in rows], float) for name in measured}


def _entries(heat: Heat, label: str, records: Records, ours: Columns, theirs: Columns) -> dict[str, Any]:
    summaries = {name: mean_with_interval(values) for name, values in ours.items()}
    return {
        "policy": label,
        "knows": records[0].get("knows", "statistical"),
        "scenario": heat.scenario.name,
        "sweep": heat.record["sweep"],
        "episodes": heat.scenario.episodes,
        "seed": heat.scenario.seed,
        "headline": headline_metric(heat.config),
        **{name: summaries[name][0] if name in summaries else None for name in METRICS},
        "intervals": {name: interval for name, (_, interval) in summaries.items()},
        "per_episode": {name: values.tolist() for name, values in ours.items()},
        "paired": {
            name: paired(values, theirs[name], ratio=not METRICS[name].signed)
            for name, values in ours.items()
            if name in theirs and name != "decision_ms"
        },
        "user_rates": [record["rates"].tolist() for record in records],
    }


def _queue_trace(records: Records, steps: int) -> dict[str, list[float]]:
    """Each point is a mean over the episodes that lasted that long."""
    traces = np.array([record["queue_trace"] for record in records])
    reached = ~np.isnan(traces).all(axis=0)
    queues = np.nanmean(traces[:, reached], axis=0)
    return {"steps": trace_steps(steps)[reached].tolist(), "mean_queue": queues.tolist()}


def _packet_delays(records: Records) -> dict[str, Any] | None:
    """Over all episodes: how many ``packets`` took up to each time in ``ms``, and how many were ``unfinished``."""
    if "packet_delays" not in records[0]:
        return None
    histograms, counts = [record["packet_delays"] for record in records], Counter[float]()
    for histogram in histograms:
        counts.update(dict(zip(histogram["ms"], histogram["packets"], strict=True)))
    times = sorted(counts)
    unfinished = sum(histogram["unfinished"] for histogram in histograms)
    return {"ms": times, "packets": [counts[time] for time in times], "unfinished": unfinished}


def _rank_shares(records: Records) -> list[float] | None:
    """The share of a scheduled user's sub-bands with 1, 2, ... layers, over the episodes that scheduled anyone."""
    shares = [record.get("rank_shares") for record in records]
    measured = [each for each in shares if each is not None and np.sum(each) > 0]
    return np.mean(measured, axis=0).tolist() if measured else None


def _largest_gap(drops: Records) -> float | None:
    return max((drop["gap"] for drop in drops if drop["gap"] is not None), default=None)
