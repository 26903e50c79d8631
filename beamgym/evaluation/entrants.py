"""The policies of a comparison, each under its label."""

import inspect
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from beamgym.errors import InputError
from beamgym.evaluation.bounds import SHARE_METRICS
from beamgym.evaluation.provenance import policy_record
from beamgym.policies.bound import SchedulerPolicy
from beamgym.policies.registry import SHIPPED, policy_entry

ALL = "all"

Policies = Iterable[Any] | Mapping[str, Any]


@dataclass(frozen=True)
class Entrant:
    """A policy as the user gave it. One that came in with ``"all"`` is ``implied``."""

    label: str
    given: Any
    implied: bool = False

    @property
    def shipped(self) -> bool:
        """Whether it is one of the package's own policies."""
        return isinstance(self.given, str) and self.given in SHIPPED

    @cached_property
    def record(self) -> dict[str, Any]:
        """Its source and fingerprint when first asked for, which is before any episode."""
        return policy_record(policy_entry(self.given))

    @property
    def portable(self) -> Any:
        """The policy in a form that needs neither this process's registry nor its working directory."""
        entry = policy_entry(self.given)
        if entry is not self.given or not isinstance(entry, str | os.PathLike):
            return entry
        found = os.path.exists(entry) or os.path.isfile(f"{os.fspath(entry)}.zip")
        return os.path.abspath(entry) if found else entry


def entrants_of(policies: Policies) -> list[Entrant]:
    """Label each policy. A list may hold ``(label, policy)`` pairs, and ``"all"`` for the shipped ones."""
    if isinstance(policies, Mapping):
        policies = policies.items()
    elif isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    listed = [Entrant(*each) if isinstance(each, tuple) else Entrant(_label(each), each) for each in policies]
    labels = [entrant.label for entrant in listed]
    entrants = []
    for entrant in listed:
        _check(entrant, labels)
        if isinstance(entrant.given, str) and entrant.given == ALL == policy_entry(ALL):
            entrants += [Entrant(name, name, implied=True) for name in SHIPPED if name not in labels]
        else:
            entrants.append(entrant)
    if not entrants:
        raise InputError("No policy was given. Name at least one, such as igs.")
    return entrants


def _label(policy: Any) -> str:
    if isinstance(policy, str | os.PathLike):
        return str(os.fspath(policy))
    return policy.__name__ if inspect.isclass(policy) or inspect.isfunction(policy) else type(policy).__name__


def _check(entrant: Entrant, labels: list[str]) -> None:
    label = entrant.label
    if not isinstance(label, str) or not label.strip() or label in SHARE_METRICS:
        raise InputError(
            f"A policy cannot go by the name {label!r}. Use text other than {' or '.join(SHARE_METRICS)}; "
            "those two are added to the table where they can be computed."
        )
    if labels.count(label) > 1:
        raise InputError(f"Two policies go by the name {label!r}. List it once, or give one a label.")
    if isinstance(entrant.given, SchedulerPolicy):
        raise InputError(
            "A policy from make_policy follows the env that it was made for, and an evaluation makes its own "
            "envs. Give the policy's name, class or path instead."
        )
