"""``evaluate`` and ``compare``: plan the episodes, run them, and turn their records into results."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from beamgym.compat.options import options_taken_by_env
from beamgym.errors import InputError, one_of
from beamgym.evaluation.intervals import mean_with_interval, paired
from beamgym.evaluation.meter import trace_steps
from beamgym.evaluation.metrics import METRICS, episode_metrics, headline_metric, link_warnings, percentiles
from beamgym.evaluation.planning import ScenarioPlan, episode_store, jobs_of, plan_scenarios
from beamgym.evaluation.policy_specs import Policies, policy_specs, specs_with_neighbours
from beamgym.evaluation.provenance import versions
from beamgym.evaluation.results import Comparison, Crash, Result, Standings
from beamgym.evaluation.scenarios import Scenario, Suite, require_not_swept, scenario_of, swept
from beamgym.jobs import Finished, run_jobs
from beamgym.jobs.job import import_from
from beamgym.jobs.runner import check_workers

Records = list[dict[str, Any]]
Columns = dict[str, np.ndarray]

DEFAULT_REFERENCE = "igs"


def evaluate(
    policy: Any, env_id: str = "BeamSched-v0", episodes: int | None = None, seed: int = 0, **keywords: Any
) -> Result:
    """Measure one policy. If it crashes, its error is raised.

        result = evaluate("igs", "BeamSched-v0", episodes=10, snr_db=20)
        result.geomean_rate, result.intervals["geomean_rate"]

    Args:
        policy: anything that ``make_policy`` takes.
        env_id: the env, or ``"module:id"`` for one that your module registers.
        episodes: how many to play, each with a new policy. The default is 10, or 3 of a whole network.
        seed: episode i is ``reset(seed=seed + i)``, so every policy meets the same drops, fading and arrivals.
        **keywords: those of ``gym.make``, and the options of ``compare_scenarios``, such as ``wrappers``. On a
            small system, ``optimum=False`` saves the time that ``optimum_share`` takes.
    """
    if isinstance(policy, list | tuple | Mapping) or "sweep" in keywords or len(policy_specs([policy])) > 1:
        raise InputError("evaluate takes one policy and one scenario. Use beamgym.compare for more.")
    comparison = compare([policy], env_id, episodes, seed, **keywords)
    for crash in comparison.crashes:
        raise crash.failure.exception(f"{crash.policy}, seed {crash.seeds[0]}")
    result = comparison.results[0]
    for message in link_warnings(result.per_episode, comparison.standings[0].config, result.cells):
        warnings.warn(message, stacklevel=2)  # There is no table here whose notes would show it.
    return result


def compare(
    policies: Policies,
    env_id: str = "BeamSched-v0",
    episodes: int | None = None,
    seed: int = 0,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    **keywords: Any,
) -> Comparison:
    """Measure several policies on the same episodes of one env. One that crashes is listed in ``crashes``.

        compare({"agent": "agent.safetensors", "igs": "igs"}, sweep={"snr_db": [20, 30]}, jobs=2)

    Args:
        policies: a list of what ``make_policy`` takes, or a dict of them by label.
        env_id: the env, or ``"module:id"`` for one that your module registers.
        episodes: how many to play, each with a new policy. The default is 10, or 3 of a whole network.
        seed: episode i is ``reset(seed=seed + i)``, so every policy meets the same drops, fading and arrivals.
        sweep: a list of values for each of some keywords. Every combination is a scenario.
        **keywords: those of ``gym.make``, and the options of ``compare_scenarios``, such as ``wrappers``. On a
            small system, ``optimum=False`` saves the time that ``optimum_share`` takes.
    """
    option_names = (compare_scenarios.__kwdefaults__ or {}).keys() - {"suite"}
    option_names -= options_taken_by_env(env_id, keywords, option_names)
    options = {name: keywords.pop(name) for name in option_names if name in keywords}
    require_not_swept(keywords, sweep or {})
    scenarios = swept(scenario_of(env_id, keywords, episodes, seed), sweep or {})
    return compare_scenarios(policies, scenarios, **options)


def compare_scenarios(
    policies: Policies,
    scenarios: Sequence[Scenario] | Suite,
    *,
    suite: Suite | None = None,
    wrappers: Any = None,
    deterministic: bool | Mapping[str, bool] = True,
    num_envs: int | None = None,
    neighbours: Any = None,
    scored_cell: int = 0,
    reference: str | None = None,
    optimum: bool = True,
    best_known: bool = False,
    allow_pickle: bool = False,
    jobs: int = 1,
    scheduler: Any = None,
    store: str | os.PathLike[str] | None = None,
    restart: bool = False,
    progress: bool = False,
) -> Comparison:
    """Measure policies on each scenario. One that crashes is listed in ``crashes``, and the others go on.

    Args:
        policies: a list of what ``make_policy`` takes, or a dict of them by label.
        scenarios: a list of them, or a whole suite.
        suite: the suite that they were taken from. A shipped policy is then left out of those that it does not fit.
        wrappers: a list of wrappers of a single env, applied in that order, or a dict of such lists by label. It
            may hold names, and a ``VecNormalize`` or its file. A Stable-Baselines3 model needs only those that
            cannot be inferred from its spaces.
        deterministic: False, or a dict by label, lets models sample their actions.
        num_envs: give each model batches of up to so many observations, from episodes that are played side by side.
            In a network it counts cells. The results are the same, except for ``decision_ms``.
        neighbours: in a network, the policy of all cells but one. Each of ``policies`` then plays that one cell, and
            is scored on its users. In dicts of ``wrappers`` and ``deterministic``, its label is "neighbours".
        scored_cell: the number of that cell.
        reference: the label of the policy that the others are paired with: ``igs`` if it is there, else the first.
        optimum: add the optimum, where it applies.
        best_known: add the best-known time-sharing, where it applies.
        allow_pickle: load Stable-Baselines3 zips and ``VecNormalize`` files, which can run code.
        jobs: the processes that play the episodes.
        scheduler: a Dask cluster to play them on instead: its address, itself or a ``Client``.
        store: a folder that keeps episodes as they end, from which a later call resumes.
        restart: empty that folder first.
        progress: show a bar on stderr.
    """
    if isinstance(scenarios, Suite):
        suite, scenarios = scenarios, scenarios.scenarios
    check_workers(jobs, scheduler)
    import_from(os.getcwd())
    specs, others = specs_with_neighbours(policies, neighbours, wrappers, deterministic, allow_pickle)
    if others is None and scored_cell != 0:
        raise InputError("scored_cell needs a policy for the other cells. Add neighbours= (--neighbours).")
    labels = [spec.label for spec in specs]
    if reference is not None:
        one_of("reference", reference, labels)
    elif len(labels) > 1:
        reference = DEFAULT_REFERENCE if DEFAULT_REFERENCE in labels else labels[0]
    plans = plan_scenarios(
        specs,
        scenarios,
        optimum=optimum,
        best_known=best_known,
        allow_pickle=allow_pickle,
        in_suite=suite is not None,
        stored=store is not None,
        num_envs=num_envs,
        neighbours=others,
        scored_cell=scored_cell,
    )
    finished = run_jobs(
        jobs_of(plans, allow_pickle),
        workers=jobs,
        scheduler=scheduler,
        store=None if store is None else episode_store(store, plans, restart),
        progress="episodes" if progress else None,
    )
    modified = suite is not None and (
        others is not None or any(each not in suite.scenarios for each in scenarios)
    )
    return Comparison(
        [_standings(plan, finished, reference) for plan in plans],
        versions(),
        sorted({record["processor"] for record in finished.values.values() if "processor" in record}),
        None if suite is None else {"name": suite.name, "version": suite.version, "modified": modified},
    )


def _standings(plan: ScenarioPlan, finished: Finished, reference: str | None) -> Standings:
    """Score one scenario. A policy with a failed episode gets no result, as its other episodes are a biased sample."""
    seeds = plan.scenario.seeds
    records: dict[str, Records] = {}
    crashes, infos = [], {info.spec.label: info for info in plan.policies}
    for label in (*infos, *plan.bounds):
        failed = [seed for seed in seeds if plan.key(label, seed) in finished.failures]
        if failed:
            first = finished.failures[plan.key(label, failed[0])]
            crashes.append(Crash(plan.scenario.name, label, failed, first))
        else:
            records[label] = [finished.values[plan.key(label, seed)] for seed in seeds]
    bounds = {name: records.pop(name) for name in plan.bounds if name in records}
    columns = {label: _columns(plan, episodes, bounds) for label, episodes in records.items()}
    reference = reference if reference in columns else None
    steps, results, bound_results = plan.record["steps"], [], []
    for label, episodes in records.items():
        entries = _entries(plan, label, episodes, columns, reference) | infos[label].record
        entries["warnings"] = [
            *entries["warnings"],
            *link_warnings(columns[label], plan.config, entries["cells"]),
        ]
        entries["episode_steps"] = [episode.get("steps", steps) for episode in episodes]
        entries["batch_size"] = max(episode.get("batch_size", 1) for episode in episodes)
        entries["queue_trace"] = _queue_trace(episodes, steps)
        entries |= {"packet_delays": _packet_delays(episodes), "rank_shares": _rank_shares(episodes)}
        results.append(Result(entries))
    for name, drops in bounds.items():
        entries = _entries(plan, name, drops, columns | {name: _columns(plan, drops, {})}, reference)
        gap = max((drop["gap"] for drop in drops if drop["gap"] is not None), default=None)
        bound_results.append(Result(entries | {"gap": gap}))
    return Standings(
        plan.scenario, plan.config, plan.record, results, bound_results, reference, plan.left_out, crashes
    )


def _columns(plan: ScenarioPlan, records: Records, bounds: dict[str, Records]) -> Columns:
    """Each metric that applies, with a value per episode."""
    rows = [
        episode_metrics(
            record, {name: drops[episode]["rates"] for name, drops in bounds.items()}, plan.config
        )
        for episode, record in enumerate(records)
    ]
    measured = [name for name in METRICS if all(name in row for row in rows)]  # An earlier release had fewer.
    return {name: np.array([row[name] for row in rows], float) for name in measured}


def _entries(
    plan: ScenarioPlan, label: str, records: Records, columns: dict[str, Columns], reference: str | None
) -> dict[str, Any]:
    ours, theirs = columns[label], {} if reference is None or reference == label else columns[reference]
    summaries = {name: mean_with_interval(values) for name, values in ours.items()}
    has_files = all("active_throughputs" in record for record in records)
    rates = [record["rates"].tolist() for record in records]
    throughputs = [record["active_throughputs"].tolist() for record in records] if has_files else None
    return {
        "policy": label,
        "knows": records[0].get("knows", "statistical"),
        "scenario": plan.scenario.name,
        "sweep": plan.record["sweep"],
        "episodes": plan.scenario.episodes,
        "seed": plan.scenario.seed,
        "cells": len(records[0]["rates"]) // plan.config.users,
        "neighbours": plan.record.get("neighbours"),
        "headline": headline_metric(plan.config),
        **{name: summaries[name][0] if name in summaries else None for name in METRICS},
        "intervals": {name: interval for name, (_, interval) in summaries.items()},
        "per_episode": {name: values.tolist() for name, values in ours.items()},
        "paired": {
            name: paired(values, theirs[name], ratio=not METRICS[name].signed)
            for name, values in ours.items()
            if name in theirs and name != "decision_ms"
        },
        "reference": reference,
        "user_rates": rates,
        "rate_percentiles": percentiles(rates),
        "active_throughputs": throughputs,
        "throughput_percentiles": percentiles(throughputs or []),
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
