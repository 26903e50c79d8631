"""Check a comparison before any long work starts, and list its jobs."""

import copy
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from beamgym.compat import stores
from beamgym.engine.config import Config
from beamgym.engine.lookup import simulators_of
from beamgym.engine.simulator import Simulator
from beamgym.errors import InputError, whole_number
from beamgym.evaluation import provenance
from beamgym.evaluation.batching import choose_batching, episodes_at_once
from beamgym.evaluation.episode import (
    Batching,
    Neighbours,
    PolicySetup,
    play_episode,
    play_episodes,
    seeded_globals,
    solve_drop,
)
from beamgym.evaluation.metrics import BEST_KNOWN, OPTIMUM
from beamgym.evaluation.policy_specs import PolicyInfo, PolicySpec, inspect_policy
from beamgym.evaluation.scenarios import Scenario
from beamgym.identity import identify
from beamgym.jobs import Job, Store
from beamgym.jobs.job import Merging
from beamgym.jobs.store import StoredJob
from beamgym.own import load_entry
from beamgym.policies.layers import is_central_env
from beamgym.policies.view import View

# "all" leaves these policies out above so many (user, beam) pairs, where each takes longer than all others together.
PAIR_LIMITS = {"rzf-search": 10_000}
# A greedy solver weighs N · M pairs in each of K rounds. A run with this many times the default work gets a warning.
COSTLY_FROM = 1000


@dataclass(frozen=True)
class ScenarioPlan:
    """One checked scenario, with the policies and bounds that will run on it."""

    scenario: Scenario
    config: Config
    record: dict[str, Any]
    """The scenario as the JSON describes it."""
    identity: str | None
    """The identity of the env and any neighbours, if there is a store."""
    policies: list[PolicyInfo]
    left_out: dict[str, str]
    bounds: list[str]
    neighbours: Neighbours | None = None
    episodes_at_once: int = 1
    """How many episodes a model that takes batches plays side by side."""

    def key(self, label: str, seed: int) -> str:
        """The key of one episode's job."""
        return json.dumps([self.scenario.name, label, seed])

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that a store must match. The jobs' identities cover all else that decides a result."""
        kept = {key: self.record[key] for key in ("env", "episodes", "seed", "steps", "channels_fingerprint")}
        sweep = {key: provenance.setting(key, value) for key, value in self.scenario.sweep.items()}
        if neighbours := self.record.get("neighbours"):  # Their fingerprint is in the jobs' identities.
            kept["neighbours"] = {key: neighbours[key] for key in ("source", "scored_cell")}
        return {**kept, "sweep": sweep, "config": provenance.config_settings(self.config)}


def plan_scenarios(
    specs: list[PolicySpec],
    scenarios: Sequence[Scenario],
    *,
    optimum: bool,
    best_known: bool,
    allow_pickle: bool,
    in_suite: bool,
    stored: bool,
    num_envs: int | None = None,
    neighbours: PolicySpec | None = None,
    scored_cell: int = 0,
) -> list[ScenarioPlan]:
    """Make every env and policy once. In a suite, a shipped policy is left out where it does not fit."""
    names = [scenario.name for scenario in scenarios]
    if not names or len(set(names)) < len(names):
        raise InputError(f"Give at least one scenario, each with a title of its own. These are {names}.")
    plans, reasons = [], []
    for scenario in scenarios:
        with closing(scenario.make_env()) as env:
            simulator = simulators_of(env)[0]
            at_once = episodes_at_once(num_envs, simulator.batch)
            if scenario.network_episodes and simulator.batch > 1 and neighbours is None:
                scenario = replace(scenario, episodes=scenario.network_episodes)
            identity = provenance.env_identity(env) if stored else None
            config, record = simulator.config, provenance.env_record(scenario, env)
            _warn_of_cost(scenario, config, record["steps"], len(specs))
            env.reset(seed=scenario.seed)
            policies, left_out, others = [], {}, None
            if neighbours is not None:
                info = _inspect_neighbours(neighbours, scored_cell, env, allow_pickle, identity)
                identity = info.identity and identify(info.identity, int(scored_cell))
                others = Neighbours(
                    neighbours.portable, neighbours.wrappers, neighbours.deterministic, int(scored_cell)
                )
                record["neighbours"] = {"policy": neighbours.label, "knows": info.knows, **info.record}
                record["neighbours"]["scored_cell"] = others.scored_cell
            for spec in specs:
                try:
                    _require_quick(spec, config)
                    policies.append(inspect_policy(spec, env, allow_pickle, identity))
                except InputError as error:
                    if not (spec.from_all or (in_suite and spec.shipped)):
                        raise
                    left_out[spec.label] = str(error)
            if others is not None:
                policies = [_among_neighbours(info, record["neighbours"]) for info in policies]
            if num_envs is not None:
                policies = [_batched(info, scenario, others, at_once, allow_pickle) for info in policies]
            reason = _why_no_bounds(simulator)
            exact = optimum and not reason and load_entry("baselines.optimum:can_list")(config)
            bounds = [name for name, wanted in ((OPTIMUM, exact), (BEST_KNOWN, best_known)) if wanted]
            if bounds and not reason and not scenario.shipped:
                try:  # Any warnings would be about the random actions.
                    with seeded_globals(scenario.seed), warnings.catch_warnings(action="ignore"):
                        reason = _why_rates_differ(env, scenario.seed)
                except Exception as error:
                    reason = f"it assumes that any action is allowed, and a random one raised {error!r}"
        reasons.append(reason)
        bounds = [] if reason else bounds
        plans.append(
            ScenarioPlan(scenario, config, record, identity, policies, left_out, bounds, others, at_once)
        )
    for spec in specs:
        if not spec.from_all and all(spec.label in plan.left_out for plan in plans):
            raise InputError(plans[0].left_out[spec.label])
    if best_known and all(reasons):
        raise InputError(f"The best-known utility has no meaning here: {reasons[0]}. Leave it out.")
    for message in dict.fromkeys(each for plan in plans for info in plan.policies for each in info.warnings):
        warnings.warn(message, stacklevel=2)
    if stored:
        _warn_of_unidentified(plans)
    return plans


def jobs_of(plans: list[ScenarioPlan], allow_pickle: bool) -> Iterator[Job]:
    """Every episode and bound. Policies take turns, so that a change in load affects all timings alike."""
    for plan in plans:
        scenario = plan.scenario.anchored()
        solver = (
            identify(plan.identity, "baselines.optimum:optimum") if plan.bounds and plan.identity else None
        )
        settings = {info.spec.label: info.spec.settings(info.spec.source) for info in plan.policies}
        for seed in scenario.seeds:
            for bound in plan.bounds:
                yield Job(plan.key(bound, seed), solve_drop, (bound, scenario, seed), identity=solver)
            for info in plan.policies:
                spec = info.spec
                how = spec.wrappers, spec.deterministic, plan.neighbours, info.batching
                arguments = spec.portable, scenario, seed, allow_pickle, *how
                size = plan.episodes_at_once if info.batching is Batching.ALL else 1
                merging = Merging(plan.key(spec.label, scenario.seed), size, _as_one_job)
                key, own = plan.key(spec.label, seed), {f"policy {spec.label}": settings[spec.label]}
                yield Job(key, play_episode, arguments, settings=own, identity=info.identity, merging=merging)


def _as_one_job(jobs: list[Job]) -> Job:
    """The job that plays the episodes of these ``jobs`` side by side. They differ only in their seeds."""
    source, scenario, _, *rest = jobs[0].arguments
    return Job(jobs[0].key, play_episodes, (source, scenario, [job.arguments[2] for job in jobs], *rest))


def episode_store(folder: str | os.PathLike[str], plans: list[ScenarioPlan], restart: bool) -> Store:
    """Open the store of a comparison, which may have been made with other versions of the software."""
    by_name = {plan.scenario.name: plan for plan in plans}
    settings = {name: plan.settings for name, plan in by_name.items()}

    def pinned_setup(job: Job, stored: StoredJob) -> stores.Setup | None:
        name, label, _ = json.loads(job.key)
        plan = by_name[name]
        is_pinned = provenance.is_pinned_env(plan.scenario, settings[name], stored.run.get(name, {}))
        if not is_pinned or plan.neighbours is not None:
            return None
        for info in plan.policies:
            if info.spec.label == label:
                pinned = info.is_pinned_as(stored.get(f"policy {label}", {}))
                return stores.Setup(plan.config, info.spec.source, info.rank) if pinned else None
        return stores.Setup(plan.config)

    given = {name: {**plan.scenario.keywords, **plan.scenario.sweep} for name, plan in by_name.items()}
    upgrade = partial(stores.upgrade_comparison, now=settings, given=given)
    return stores.open_store(folder, settings, restart, provenance.versions(), pinned_setup, upgrade)


def _inspect_neighbours(
    spec: PolicySpec, scored_cell: int, env: gym.Env, allow_pickle: bool, identity: str | None
) -> PolicyInfo:
    cells = simulators_of(env)[0].batch
    if cells == 1 or not is_central_env(env):
        raise InputError(
            "neighbours= (--neighbours) is the policy of a network's other cells, and this env has a single cell. "
            "Leave it out, or use a network such as BeamSched-Network-v0."
        )
    whole_number("scored_cell", scored_cell, low=0, high=cells - 1)
    return _for_one_cell(inspect_policy(spec, env, allow_pickle, identity))


def _for_one_cell(info: PolicyInfo) -> PolicyInfo:
    if info.central:
        raise InputError(
            f"{info.spec.label} is a model of the whole network, so it cannot share one with another policy. Leave "
            "out neighbours= (--neighbours), or give a policy for one cell."
        )
    return info


def _among_neighbours(info: PolicyInfo, neighbours: dict[str, Any]) -> PolicyInfo:
    """Whatever makes the neighbours' play doubtful does so for the score too."""
    theirs = [f"In the other cells: {warning}" for warning in neighbours["warnings"]]
    return replace(_for_one_cell(info), warnings=[*info.warnings, *theirs])


def _batched(
    info: PolicyInfo, scenario: Scenario, neighbours: Neighbours | None, at_once: int, allow_pickle: bool
) -> PolicyInfo:
    """``info`` with the largest batches that leave its results as they are. A scheduler gains nothing from any."""
    if not info.is_model:
        return info
    spec = info.spec
    setup = PolicySetup(spec.portable, spec.wrappers, spec.deterministic, neighbours, Batching.ALL)
    batching, reason = choose_batching(setup.resolved(allow_pickle), scenario, at_once)
    if reason:
        warnings.warn(
            f"Despite num_envs, {spec.label} gets {batching.value}, since {reason}. This costs only time.",
            stacklevel=2,
        )
    return replace(info, batching=batching)


def _require_quick(spec: PolicySpec, config: Config) -> None:
    pairs, limit = config.receivers * config.num_antennas, PAIR_LIMITS.get(spec.label)
    if spec.from_all and limit is not None and pairs > limit:
        raise InputError(
            f"It is slow above {limit:,} (user, beam) pairs, and here are {pairs:,}. Name it to run it."
        )


def _warn_of_cost(scenario: Scenario, config: Config, steps: int, policies: int) -> None:
    default_work = Config.users * Config().num_antennas * Config.streams
    factor = config.receivers * config.num_antennas * config.beams / default_work
    if factor >= COSTLY_FROM:
        warnings.warn(
            f"This run may take very long. With {config.num_antennas:,} antennas, {config.receivers:,} users and "
            f"{config.beams:,} beams, a solver such as igs weighs {factor:,.0f} times as many pairs for a decision "
            f"as on the default env, and {scenario.name} has up to {scenario.episodes * steps * policies:,} "
            "decisions. Time a few first, with one episode and max_episode_steps=2.",
            stacklevel=2,
        )


def _warn_of_unidentified(plans: list[ScenarioPlan]) -> None:
    names = [plan.scenario.env_id for plan in plans if plan.identity is None]
    made = [info for plan in plans if plan.identity for info in plan.policies if info.knows is not None]
    names += [info.spec.label for info in made if info.identity is None]
    if names:
        warnings.warn(
            f"A resumed run will play {', '.join(dict.fromkeys(names))} again: something in there, such as an open "
            "file or a generator, cannot be checked for changes. To avoid this, give such an object a text attribute "
            "fingerprint that changes when it does.",
            stacklevel=2,
        )


def _why_no_bounds(simulator: Simulator) -> str | None:
    """The reason why the optimum and the best known do not apply to this downlink, or None if they do."""
    if simulator.batch > 1:
        return "it assumes a single cell, whose rates do not depend on what other cells send"
    if simulator.config.stages.traffic.real:
        return "it assumes full buffers, not real traffic"
    if simulator.config.moving:
        return "it assumes users who stand still"
    if simulator.paths.replaying.any():
        return "it assumes fading drawn from the covariances, not replayed"
    if simulator.config.stages.action.flexible:
        return "it assumes exactly Ns users, and no choice of powers"
    return simulator.scorer.why_not_ergodic()


def _why_rates_differ(env: gym.Env, seed: int) -> str | None:
    """How a user's env differs from the bounds' model in an episode of random actions, or None if it does not."""
    view, actions = View(simulators_of(env)[0], 0, "instantaneous"), copy.deepcopy(env.action_space)
    actions.seed(seed)
    env.reset(seed=seed)
    drop, truncated = (view.revision, view.power), False
    while not truncated:
        channels = view.channel.reshape(view.config.subbands, *view.beam_gain.shape)
        _, _, terminated, truncated, info = env.step(actions.sample())
        if terminated:
            return "it is a long-run figure, and this env's episodes terminate"
        if (view.revision, view.power) != drop:
            return "it assumes a drop that stays as it is"
        if not {"served", "users", "beams"} <= info.keys():
            continue
        expected, beams = np.zeros(channels.shape[1]), info["beams"]
        for channel, users in zip(channels, np.reshape(info["users"], (len(channels), -1)), strict=True):
            expected[users] += view.scorer.rates(channel[np.ix_(users, beams)].conj()) / len(channels)
        if not np.allclose(info["served"], expected, rtol=1e-4, atol=1e-8):
            return "it assumes beamgym's own rates, and this env serves others"
    return None
