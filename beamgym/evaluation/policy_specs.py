"""The policies of a comparison: how the user specified each one, and what is known of it once it is made."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from beamgym.engine.lookup import simulators_of
from beamgym.errors import InputError, one_of
from beamgym.evaluation import provenance
from beamgym.evaluation.episode import Batching, seeded_globals
from beamgym.evaluation.metrics import SHARE_METRICS
from beamgym.evaluation.wrapping import Wrapper, checked_wrappers, plays_in_cells, wrap_for, wrapper_name
from beamgym.identity import files_digest, identify, name_of
from beamgym.policies.bound import ObservingPolicy, SchedulerPolicy
from beamgym.policies.cells import PerCellPolicy
from beamgym.policies.functions import is_module
from beamgym.policies.layers import is_central_env
from beamgym.policies.registry import ARCHIVED, SHIPPED, is_sb3_object, policy_entry, resolve
from beamgym.wrappers.cells import CellEnv

ALL = "all"
NEIGHBOURS = "neighbours"

Policies = Iterable[Any] | Mapping[str, Any]


@dataclass(frozen=True)
class PolicySpec:
    """A policy as the user gave it, and how to play it. ``from_all`` marks one that was added by ``"all"``."""

    label: str
    given: Any
    from_all: bool = False
    wrappers: tuple[Wrapper, ...] = ()
    deterministic: bool = True

    @property
    def shipped(self) -> bool:
        """Whether it is one of the package's own policies."""
        return isinstance(self.given, str) and self.given in SHIPPED

    @property
    def source(self) -> str:
        """The policy's path, or its ``module:name``."""
        entry = policy_entry(self.given)
        return os.fspath(entry) if isinstance(entry, str | os.PathLike) else name_of(entry)

    def settings(self, source: Any) -> dict[str, Any]:
        """What a store keeps of the policy at ``source``, so as to refuse another policy or file under its label."""
        named = not self.shipped and isinstance(self.given, str | os.PathLike)
        return provenance.policy_record(source) if named else {"source": self.source}

    @cached_property
    def portable(self) -> Any:
        """The policy in a form that needs neither this process's registry nor its working directory."""
        entry = policy_entry(self.given)
        if is_sb3_object(entry):
            return resolve(entry)
        if entry is not self.given or not isinstance(entry, str | os.PathLike):
            return entry
        found = os.path.exists(entry) or os.path.isfile(f"{os.fspath(entry)}.zip")
        return os.path.abspath(entry) if found else entry


def policy_specs(
    policies: Policies, wrappers: Any = None, deterministic: Any = True, allow_pickle: bool = False
) -> list[PolicySpec]:
    """Label each policy. A list may hold ``(label, policy)`` pairs, and ``"all"`` for the shipped ones.

    ``wrappers`` and ``deterministic`` are for every policy, or are dicts by label.
    """
    if isinstance(policies, Mapping):
        policies = policies.items()
    elif isinstance(policies, str) or not isinstance(policies, Iterable) or is_module(policies):
        policies = [policies]
    listed = [
        PolicySpec(*each) if isinstance(each, tuple) else PolicySpec(_label(each), each) for each in policies
    ]
    labels = [spec.label for spec in listed]
    specs = []
    for spec in listed:
        _check(spec, labels)
        if isinstance(spec.given, str) and spec.given == ALL == policy_entry(ALL):
            names = [name for name in SHIPPED if name not in (*labels, *ARCHIVED)]
            specs += [PolicySpec(name, name, from_all=True) for name in names]
        else:
            specs.append(spec)
    if not specs:
        raise InputError("No policy was given. Name at least one, such as igs.")
    labels = [spec.label for spec in specs]
    wrapped = _by_label("wrappers", wrappers, labels, None)
    sampled = _by_label("deterministic", deterministic, labels, True)
    for value in sampled.values():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"deterministic={value!r} is not valid. Use True or False, or a dict by label.")
    wrapped = {label: checked_wrappers(each, allow_pickle) for label, each in wrapped.items()}
    return [
        replace(each, wrappers=wrapped[each.label], deterministic=bool(sampled[each.label])) for each in specs
    ]


def specs_with_neighbours(
    policies: Policies, neighbours: Any, wrappers: Any, deterministic: Any, allow_pickle: bool
) -> tuple[list[PolicySpec], PolicySpec | None]:
    """``policy_specs``, and the spec of any ``neighbours``. Their options are those under the label "neighbours"."""
    if neighbours is None:
        return policy_specs(policies, wrappers, deterministic, allow_pickle), None
    if isinstance(neighbours, list | tuple | Mapping) or len(policy_specs([neighbours])) > 1:
        raise InputError('neighbours takes one policy, such as "robust-greedy". Run a comparison for each.')
    options, theirs = [wrappers, deterministic], [None, True]
    for index, given in enumerate(options):
        if isinstance(given, Mapping):
            options[index] = dict(given)
            theirs[index] = options[index].pop(NEIGHBOURS, theirs[index])
    specs = policy_specs(policies, options[0], options[1], allow_pickle)
    if any(spec.label == NEIGHBOURS for spec in specs):
        raise InputError(f"The label {NEIGHBOURS!r} stands for the other cells' policy. Give yours another.")
    return specs, policy_specs([neighbours], theirs[0], theirs[1], allow_pickle)[0]


def _by_label(option: str, given: Any, labels: list[str], default: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(labels, given)
    named = {one_of(f"policy in {option}", label, labels): value for label, value in given.items()}
    return dict.fromkeys(labels, default) | named


def _label(policy: Any) -> str:
    if isinstance(policy, str | os.PathLike):
        return str(os.fspath(policy))
    return name if isinstance(name := getattr(policy, "__name__", None), str) else type(policy).__name__


def _check(spec: PolicySpec, labels: list[str]) -> None:
    label = spec.label
    if not isinstance(label, str) or not label.strip() or label in SHARE_METRICS:
        raise InputError(
            f"A policy cannot go by the name {label!r}. Use text other than {' or '.join(SHARE_METRICS)}; "
            "those two are added to the table where they can be computed."
        )
    if labels.count(label) > 1:
        raise InputError(f"Two policies go by the name {label!r}. List it once, or give one a label.")
    given = spec.given
    reads_masks = isinstance(given, ObservingPolicy) and given.reads_masks
    if isinstance(given, SchedulerPolicy | PerCellPolicy) or reads_masks:
        raise InputError(
            "A policy from make_policy follows the env that it was made for, and an evaluation makes its own "
            "envs. Give the policy's name, class or path instead."
        )


@dataclass(frozen=True)
class PolicyInfo:
    """What making a policy on one env has shown. If that crashed, the fields keep their defaults."""

    spec: PolicySpec
    knows: str | None = None
    fingerprint: str | None = None
    """A digest of its files of weights if it has any, and otherwise of its code and data."""
    identity: str | None = None
    """A digest of the policy, its wrappers and the env. None without a store, or if a part cannot be read."""
    wrappers: list[str] = field(default_factory=list)
    """The names of the given and the inferred wrappers, innermost first."""
    warnings: list[str] = field(default_factory=list)
    """The reasons why its score may be wrong."""
    rank: int = 0
    """The rank of the env's covariances."""
    is_model: bool = False
    """Whether it reads observations, so that it may take batches of them."""
    central: bool = False
    """Whether it plays a whole network, rather than a copy of it each cell."""
    batching: Batching = Batching.NONE

    def is_pinned_as(self, stored: Mapping[str, Any]) -> bool:
        """Whether this is the policy that an earlier run ``stored``, and one whose decisions releases keep.

        Those are the shipped solvers and saved agents, when they are played without wrappers or sampling.
        """
        spec = self.spec
        if spec.wrappers or not spec.deterministic or self.warnings or "VecNormalize" in self.wrappers:
            return False
        if spec.shipped:
            return stored.get("source") == spec.source and spec.source.startswith("baselines.")
        return bool(provenance.agent_files(spec.portable)) and stored.get("fingerprint") == self.fingerprint

    @property
    def record(self) -> dict[str, Any]:
        """The entries of a result that say what was played."""
        return {
            "source": self.spec.source,
            "fingerprint": self.fingerprint,
            "wrappers": self.wrappers,
            "deterministic": self.spec.deterministic,
            "central": self.central,
            "warnings": self.warnings,
        }


def inspect_policy(
    spec: PolicySpec, env: gym.Env, allow_pickle: bool, env_identity: str | None
) -> PolicyInfo:
    """Make the policy once on an ``env`` that has been reset. A user's mistake raises ``InputError``.

    ``env_identity`` is the env's identity from before that reset, or None if no store needs it.
    """
    try:
        source = resolve(spec.portable, allow_pickle)
        files = provenance.agent_files(spec.portable)
        # The fingerprint comes first, since making a policy may fill the caches of its module.
        fingerprint = files_digest(files) or identify(source, opaque=provenance.ENV_PARTS)
        with seeded_globals(0):
            in_cells = plays_in_cells(source, env, spec.wrappers)
            wrapped = wrap_for(source, CellEnv(env, 0) if in_cells else env, spec.wrappers)
            policy = wrapped.policy()
    except InputError:
        raise
    except (Exception, SystemExit):  # A crash is not a mistake in the request. Its episodes will report it.
        return PolicyInfo(spec)
    made = policy.schedulers[0] if isinstance(policy, SchedulerPolicy) else policy.model
    made = getattr(made, "function", made)
    if weights := getattr(made, "weights_file", None):
        fingerprint = files_digest([weights])
    identity = None
    if env_identity is not None and fingerprint is not None:
        # A user's policy is identified by the object, which holds whatever its constructor read from files.
        ours = spec.shipped or (files and not hasattr(made, "fingerprint"))
        code = type(made) if ours else made
        parts = env_identity, fingerprint, code, wrapped.wrappers, spec.deterministic
        identity = identify(parts, opaque=provenance.ENV_PARTS)
    names, rank = [wrapper_name(each) for each in wrapped.wrappers], simulators_of(env)[0].model.rank
    is_model, central = isinstance(policy, ObservingPolicy), is_central_env(env) and not in_cells
    return PolicyInfo(
        spec, policy.knows, fingerprint, identity, names, wrapped.warnings, rank, is_model, central
    )
