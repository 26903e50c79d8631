"""``evaluate`` for one policy, and ``compare`` for several."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from beamgym.errors import InputError, one_of
from beamgym.evaluation.entrants import Entrant, Policies, entrants_of
from beamgym.evaluation.metrics import link_warnings
from beamgym.evaluation.planning import jobs_of, plan_heats
from beamgym.evaluation.provenance import versions
from beamgym.evaluation.released import voucher
from beamgym.evaluation.results import Comparison, Result
from beamgym.evaluation.scenarios import Scenario, require_apart, swept
from beamgym.evaluation.scoring import standings_of
from beamgym.evaluation.suites import Suite
from beamgym.jobs import Store, run_jobs
from beamgym.jobs.job import import_from
from beamgym.jobs.runner import check_workers

DEFAULT_REFERENCE = "igs"
_OPTIONS = (
    "wrappers",
    "deterministic",
    "reference",
    "optimum",
    "best_known",
    "allow_pickle",
    "jobs",
    "scheduler",
    "store",
    "restart",
    "progress",
)


def evaluate(
    policy: Any, env_id: str = "BeamSched-v0", episodes: int = 10, seed: int = 0, **keywords: Any
) -> Result:
    """Measure one policy. If it crashes, its error is raised.

        result = evaluate("igs", "BeamSched-v0", episodes=10, snr_db=20)
        result.geomean_rate, result.intervals["geomean_rate"]

    Args:
        policy: anything that ``make_policy`` takes.
        env_id: the env, or ``"module:id"`` for one that your module registers.
        episodes: how many to play, each with a new policy.
        seed: episode i is ``reset(seed=seed + i)``, so every policy meets the same drops, fading and arrivals.
        **keywords: those of ``gym.make``, and the options of ``compare_scenarios``, such as ``wrappers``. On a
            small system, ``optimum=False`` saves the time that ``optimum_share`` takes.
    """
    if isinstance(policy, list | tuple | Mapping) or "sweep" in keywords or len(entrants_of([policy])) > 1:
        raise InputError(
            "evaluate takes one policy and one scenario. Use beamgym.evaluation.compare for more."
        )
    comparison = compare([policy], env_id, episodes, seed, **keywords)
    for crash in comparison.crashes:
        raise crash.failure.exception(f"{crash.policy}, seed {crash.seeds[0]}")
    result = comparison.results[0]
    for message in link_warnings(result.per_episode, comparison.standings[0].config):
        warnings.warn(message, stacklevel=2)  # There is no table here whose notes would show it.
    return result


def compare(
    policies: Policies,
    env_id: str = "BeamSched-v0",
    episodes: int = 10,
    seed: int = 0,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    **keywords: Any,
) -> Comparison:
    """Measure several policies on one env, in pairs. One that crashes is listed in ``crashes``.

        compare({"agent": "agent.safetensors", "igs": "igs"}, sweep={"snr_db": [20, 30]}, jobs=2)

    Args:
        policies: a list of what ``make_policy`` takes, or a dict of them by label.
        env_id: the env, or ``"module:id"`` for one that your module registers.
        episodes: how many to play, each with a new policy.
        seed: episode i is ``reset(seed=seed + i)``, so every policy meets the same drops, fading and arrivals.
        sweep: a list of values for each of some keywords. Every combination is a scenario.
        **keywords: those of ``gym.make``, and the options of ``compare_scenarios``, such as ``wrappers``. On a
            small system, ``optimum=False`` saves the time that ``optimum_share`` takes.
    """
    options = {name: keywords.pop(name) for name in _OPTIONS if name in keywords}
    require_apart(keywords, sweep or {})
    return compare_scenarios(
        policies, swept(Scenario(env_id, keywords, episodes, seed), sweep or {}), **options
    )


def compare_scenarios(
    policies: Policies,
    scenarios: Sequence[Scenario] | Suite,
    *,
    suite: Suite | None = None,
    wrappers: Any = None,
    deterministic: bool | Mapping[str, bool] = True,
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
            may hold names, and a ``VecNormalize`` or its file. An SB3 model needs only those that its spaces do not
            show.
        deterministic: False, or a dict by label, lets models sample their actions.
        reference: the label of the policy that the others are paired with: ``igs`` if it is there, else the first.
        optimum: add the optimum, where it applies.
        best_known: add the best-known time-sharing, where it applies.
        allow_pickle: admit Stable-Baselines3 zips and ``VecNormalize`` files, which can run code.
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
    entrants = entrants_of(policies, wrappers, deterministic, allow_pickle)
    reference = _reference(entrants, reference)
    heats = plan_heats(
        entrants,
        scenarios,
        optimum=optimum,
        best_known=best_known,
        allow_pickle=allow_pickle,
        lenient=suite is not None,
        stored=store is not None,
    )
    installed = versions()
    settings = {**{heat.scenario.name: heat.settings for heat in heats}, "versions": installed}
    finished = run_jobs(
        jobs_of(heats, allow_pickle),
        workers=jobs,
        scheduler=scheduler,
        store=None if store is None else Store(store, settings, restart=restart, vouch=voucher(heats)),
        progress="episodes" if progress else None,
    )
    return Comparison(
        [standings_of(heat, finished, reference) for heat in heats],
        installed,
        sorted({record["processor"] for record in finished.values.values() if "processor" in record}),
        None if suite is None else _suite_record(suite, scenarios),
    )


def _reference(entrants: list[Entrant], chosen: str | None) -> str | None:
    labels = [entrant.label for entrant in entrants]
    if chosen is not None:
        return one_of("reference", chosen, labels)
    if len(labels) == 1:
        return None
    return DEFAULT_REFERENCE if DEFAULT_REFERENCE in labels else labels[0]


def _suite_record(suite: Suite, scenarios: Sequence[Scenario]) -> dict[str, Any]:
    modified = any(scenario not in suite.scenarios for scenario in scenarios)
    return {"name": suite.name, "version": suite.version, "modified": modified}
