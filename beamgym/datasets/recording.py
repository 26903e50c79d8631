"""Recording a data set: play the episodes through a store, then write them out."""

import dataclasses
import json
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import minari
import numpy as np
import psutil
from gymnasium.envs.registration import EnvSpec

from beamgym.compat import stores
from beamgym.datasets import paths
from beamgym.datasets.demonstrations import demonstrate, episode_return
from beamgym.datasets.writing import write_dataset
from beamgym.engine.config import Config
from beamgym.engine.lookup import simulators_of
from beamgym.errors import InputError, whole_number
from beamgym.evaluation import provenance
from beamgym.evaluation.policy_specs import PolicyInfo, inspect_policy, policy_specs
from beamgym.evaluation.scenarios import Scenario, episode_steps
from beamgym.jobs import Failure, Job, Store, iterate_jobs
from beamgym.jobs.job import import_from
from beamgym.jobs.lock import InUseError
from beamgym.jobs.packing import unpack
from beamgym.jobs.runner import check_workers
from beamgym.jobs.store import StoredJob
from beamgym.policies.layers import is_central_env
from beamgym.seeds import TRAINING_SEED

FORMAT_VERSION = 1
"""The version of the format in which data sets are written."""
REFERENCES = {"ref_min_score": "random", "ref_max_score": "igs"}
"""The policies whose mean returns are 0 and 1 of Minari's normalised score."""
REFERENCE_EPISODES = 20
"""The most drops over which those returns are averaged."""


def record_dataset(
    policy: Any = "igs",
    env_id: str = "BeamSched-v0",
    *,
    dataset_id: str | None = None,
    episodes: int = 100,
    seed: int = TRAINING_SEED,
    jobs: int = 1,
    scheduler: Any = None,
    restart: bool = False,
    allow_pickle: bool = False,
    progress: bool = False,
    **keywords: Any,
) -> minari.MinariDataset:
    """Record a policy in Minari's folder, and return the data set.

    It appears whole or not at all, and never replaces another. Until then, finished episodes wait in a hidden
    folder, from which the same call resumes.

    Args:
        policy: anything that ``evaluate`` takes.
        env_id: the env. In a network, an episode has all the cells, as ``gym.make`` gives them.
        dataset_id: Minari's id, by default ``beamgym/ENV/POLICY-v0``.
        episodes: how many to record.
        seed: episode i is ``reset(seed=seed + i)``.
        jobs: the processes that play them.
        scheduler: a Dask cluster to play them on instead: its address, itself or a ``Client``.
        restart: discard an unfinished run's episodes.
        allow_pickle: load a Stable-Baselines3 zip, which can run code.
        progress: show a bar on stderr.
        **keywords: those of ``gym.make``.
    """
    check_workers(jobs, scheduler)
    scenario = Scenario(env_id, keywords, episodes, whole_number("seed", seed, 0, 2**62)).anchored()
    scenario = dataclasses.replace(scenario, keywords=_as_json(scenario.keywords))
    spec, *others = policy_specs([policy])
    if others:
        raise InputError("A data set records one policy. Name it, such as igs.")
    if scenario.seed < TRAINING_SEED:
        warnings.warn(
            f"Seeds under {TRAINING_SEED} are test and validation drops: do not score on them an agent "
            "that has learned from this data set.",
            stacklevel=2,
        )
    import_from(os.getcwd())
    with ExitStack() as stack:
        env = stack.enter_context(closing(scenario.make_env()))
        record, identity = provenance.env_record(scenario, env), provenance.env_identity(env)
        assert env.spec is not None
        if is_central_env(env):
            _require_memory(env, min(jobs, scenario.episodes))
        env.reset(seed=scenario.seed)
        info = inspect_policy(spec, env, allow_pickle, identity)
        if info.knows is None:  # It crashed when it was made, and its first episode will say why.
            demonstrate(spec.portable, scenario, scenario.seed, allow_pickle)
        dataset_id = paths.default_id(env.spec.name, spec.label) if dataset_id is None else dataset_id
        target, env_spec = paths.free_path(dataset_id), _recoverable(env.spec)
        for message in info.warnings:
            warnings.warn(message, stacklevel=2)
        # The number of episodes is left out, so that a resumed run may change it.
        origin = {key: record[key] for key in ("config", "channels_fingerprint", "steps", "seed")}
        origin |= {"format_version": FORMAT_VERSION, "env": env.spec.id, "versions": provenance.versions()}
        origin |= {"policy": info.record, "knows": info.knows}
        try:
            config = simulators_of(env)[0].config
            store = _episode_store(paths.episodes_folder(target), origin, info, config, scenario, restart)
            stack.enter_context(store.in_use())
        except InUseError:
            raise InputError(
                f"Another run is recording {dataset_id}. Wait for it to end, or give this one another id."
            ) from None
        paths.free_path(dataset_id)  # That other run may have ended just now.

        arguments = spec.portable, scenario
        played = [
            Job(f"episode {seed}", demonstrate, (*arguments, seed, allow_pickle), identity=info.identity)
            for seed in scenario.seeds
        ]
        scored = _reference_jobs(scenario, env, identity)
        everything = [*played, *(job for each in scored.values() for job in each)]
        bar = "dataset" if progress else None
        for _ in _values(everything, store=store, workers=jobs, scheduler=scheduler, progress=bar):
            pass
        metadata = {
            "dataset_id": dataset_id,
            "minari_version": minari.__version__,
            "algorithm_name": spec.label,
            "description": f"{spec.label} on {scenario.env_id}, with {info.knows} knowledge.",
            **{name: float(np.mean(list(_values(each, store=store)))) for name, each in scored.items()},
            "num_episodes_average_score": min(scenario.episodes, REFERENCE_EPISODES),
            "beamgym": origin,
        }
        with paths.draft_folder(target, dataset_id) as draft:
            values = (unpack(store.read(job)) for job in played)
            write_dataset(draft / "data", env, env_spec, metadata, zip(scenario.seeds, values, strict=True))
    shutil.rmtree(store.folder.parent, ignore_errors=True)
    return minari.MinariDataset(target / "data")


def _require_memory(env: gym.Env, at_once: int) -> None:
    """Raise unless so many of a network's episodes fit in the memory. Each is held twice while it is stacked."""
    steps, free = episode_steps(env), psutil.virtual_memory().available
    step_bytes = 2 * at_once * np.dtype(np.float32).itemsize * gym.spaces.flatdim(env.observation_space)
    if steps * step_bytes > free:
        raise InputError(
            f"Recording {at_once} episode(s) of this network at a time takes about {steps * step_bytes / 1e9:.1f} GB, "
            f"and {free / 1e9:.1f} GB is free. Lower the jobs, or lower max_episode_steps from {steps} to under "
            f"{free // step_bytes}."
        )


def _as_json(keywords: Any) -> dict[str, Any]:
    """The keywords as the data set's env spec will hold them."""
    plain = {}
    for key, value in keywords.items():
        try:
            plain[key] = json.loads(json.dumps(value, default=_plain))
        except TypeError:
            raise InputError(
                f"Minari keeps an env's keywords as JSON, which cannot hold this {key}= "
                f"({type(value).__name__}). Give a name, module:name for a stage or, for channels, the path of a file."
            ) from None
    plain.pop("render_mode", None)
    return plain


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else os.fspath(value)


def _recoverable(spec: EnvSpec) -> EnvSpec | None:
    try:
        spec.to_json()
    except (TypeError, ValueError):
        warnings.warn(
            f"Minari will not be able to recover {spec.id}, which is registered with a function or an object. "
            'To allow it, register the env with entry_point="module:name" and keywords that JSON can hold.',
            stacklevel=3,
        )
        return None
    return spec


def _reference_jobs(scenario: Scenario, env: gym.Env, env_identity: str | None) -> dict[str, list[Job]]:
    """The episodes of each reference score. There are none on an env that those policies cannot play."""
    try:
        infos = [inspect_policy(each, env, False, env_identity) for each in policy_specs(REFERENCES)]
    except InputError:
        return {}
    return {
        label: [
            Job(f"{label} {seed}", episode_return, (info.spec.source, scenario, seed), identity=info.identity)
            for seed in scenario.seeds[:REFERENCE_EPISODES]
        ]
        for label, info in zip(REFERENCES, infos, strict=True)
    }


def _values(jobs: list[Job], **options: Any) -> Iterator[Any]:
    """Yield the values one at a time, so that memory does not grow with the data set."""
    with closing(iterate_jobs(jobs, **options)) as outcomes:
        for key, outcome in outcomes:
            if isinstance(outcome, Failure):
                raise outcome.exception(key)
            yield outcome


def _episode_store(
    folder: Path, origin: dict[str, Any], info: PolicyInfo, config: Config, scenario: Scenario, restart: bool
) -> Store:
    """The store refuses another origin. After a change that only the jobs' identities show, they are played again."""
    spec = info.spec
    settings = origin | {"config": provenance.config_settings(config), "policy": spec.settings(spec.portable)}
    # Across releases, a policy can be compared only by a solver's name or a user's path.
    comparable = spec.source.startswith("baselines.") if spec.shipped else "fingerprint" in settings["policy"]

    def pinned_setup(job: Job, stored: StoredJob) -> stores.Setup | None:
        if not provenance.is_pinned_env(scenario, settings, stored.run):
            return None
        if job.function is episode_return:
            return stores.Setup(config, job.arguments[0])
        pinned = info.is_pinned_as(stored.run.get("policy", {}))
        return stores.Setup(config, spec.source, info.rank) if pinned else None

    upgrade = partial(stores.upgrade_dataset, now=settings, given=scenario.keywords, by_name=comparable)
    return stores.open_store(folder, settings, restart, provenance.versions(), pinned_setup, upgrade)
