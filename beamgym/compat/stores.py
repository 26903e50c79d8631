"""Which results in a store of an earlier release, or of other library versions, can be reused.

The tests in ``tests/release`` hold every release to the dynamics and decisions of those before it, except where
``CORRECTIONS`` says otherwise. A new release adds its entry there, even if it corrects nothing.
"""

import os
from collections.abc import Callable, Collection, Mapping
from itertools import dropwhile
from typing import Any, NamedTuple

import numpy as np

from beamgym.jobs.job import Job, attempt
from beamgym.jobs.limits import one_thread
from beamgym.jobs.packing import unpack
from beamgym.jobs.store import Store, StoredJob
from beamgym.registration import ALL_IDS

OWN_CODE = "of your own"
"""What a store's settings say in place of a digest of a user's stage."""
_AGENT_LIBRARIES = ("torch", "stable-baselines3")
_TIMING_KEYS = ("batch_size", "decision_ms", "processor")


class Setup(NamedTuple):
    """What a job computes on a shipped env: the config, the policy's source and the rank of the covariances."""

    config: Any
    policy: str = "baselines.optimum"
    rank: int = 0


def _moved_by_85adc45(setup: Setup) -> bool:
    """Above rank 10, BCU relaxes over truncated covariances."""
    return setup.policy.startswith("baselines.bcu:") and setup.rank > 10


def _moved_by_0_2_0(setup: Setup) -> bool:
    """The NR link, lost bits, the estimate's expected error and the standard schedulers were corrected.

    So were the rates of RZF on nearly singular channels at extreme SNRs.
    """
    config, traffic = setup.config, setup.config.stages.traffic
    inexact = config.csi_period > 1 or config.csi_delay > 0 or config.csi_error_db is not None
    is_agent = not setup.policy.startswith("baselines.")
    return (
        traffic.loses_bits(config)
        or (config.snr_db or 0.0) >= 100
        or (inexact and (is_agent or setup.policy.endswith((":RobustGreedy", ":GreedyInstant"))))
        or (traffic.real and setup.policy.startswith("baselines.standard:"))
    )


CORRECTIONS: dict[str, Callable[[Setup], bool]] = {
    "c543b85": lambda _: False,
    "85adc45": _moved_by_85adc45,
    "0.2.0": _moved_by_0_2_0,
}
"""For each release in order, whether it changed the results of a setup. The first two both have version 0.1.0."""


def is_unchanged_since(release: str, setup: Setup) -> bool:
    """Whether ``release`` is known, and no later one has changed the results of ``setup``."""
    since = list(dropwhile(lambda name: name != release, CORRECTIONS))
    return bool(since) and not any(CORRECTIONS[name](setup) for name in since[1:])


def open_store(
    folder: str | os.PathLike[str],
    settings: Mapping[str, Any],
    restart: bool,
    versions: Mapping[str, str],
    setup_of: Callable[[Job, StoredJob], Setup | None],
    upgrade: Callable[[dict[str, Any]], dict[str, Any]],
) -> Store:
    """Open a store of any release. ``setup_of`` gives None for a job that involves a user's own code.

    A value is reused if the libraries behind it have today's ``versions`` and no correction has moved it. A store
    does not show a policy's arguments or edits to beamgym's source, so the first job of each setup is also run
    again, and must give the stored value.
    """
    confirmed: dict[tuple[Any, ...], bool] = {}

    def vouch(job: Job, stored: Any) -> bool:
        if (setup := setup_of(job, stored)) is None:
            return False
        made_with = stored.run.get("versions", stored.run)  # The figures of 0.1.0 name only beamgym.
        unused = ("beamgym", *(_AGENT_LIBRARIES if setup.policy.startswith("baselines.") else ()))
        if any(made_with.get(name, now) != now for name, now in versions.items() if name not in unused):
            return False
        release = made_with.get("beamgym")
        if release == "0.1.0":
            release = "c543b85" if stored.identity is None else "85adc45"
        if not is_unchanged_since(release, setup):
            return False
        group = job.function, job.identity, stored.identity, repr(setup)
        if group not in confirmed:
            with one_thread():
                outcome = attempt(job)
            confirmed[group] = isinstance(outcome, bytes) and _agrees(unpack(stored.packed), unpack(outcome))
        return confirmed[group]

    return Store(folder, settings, restart=restart, vouch=vouch, upgrade=upgrade, versions=versions)


def _agrees(stored: Any, now: Any) -> bool:
    """Whether a value is the stored one, up to rounding and timings. It may have gained entries."""
    if isinstance(stored, dict):
        return all(key in now and _agrees(stored[key], now[key]) for key in stored if key not in _TIMING_KEYS)
    if isinstance(stored, list):
        return len(stored) == len(now) and all(map(_agrees, stored, now))
    if isinstance(stored, str | None) or isinstance(now, str | None):
        return stored == now
    return np.shape(stored) == np.shape(now) and np.allclose(stored, now, 1e-6, 1e-9, equal_nan=True)


def upgrade_comparison(
    stored: dict[str, Any], now: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """``upgrade_env`` for each scenario. A swept function's name has a digest, which other versions can change."""
    kept = {name: each for name, each in stored.items() if OWN_CODE not in str(each.get("sweep"))}
    kept |= {name: upgrade_env(kept[name], now[name], given[name]) for name in kept.keys() & now.keys()}
    return kept | {name: each for name, each in now.items() if OWN_CODE in str(each["sweep"])}


def upgrade_dataset(
    stored: dict[str, Any], now: Mapping[str, Any], given: Collection[str], by_name: bool
) -> dict[str, Any]:
    """``upgrade_env`` for an unfinished data set. Its policy must be the same only if it is known ``by_name``."""
    policy = {key: stored.get("policy", {}).get(key) for key in now["policy"]} if by_name else now["policy"]
    return upgrade_env(stored, now, given) | {"policy": policy, "knows": now["knows"]}


def upgrade_figures(stored: dict[str, Any]) -> dict[str, Any]:
    """The settings of the figures' store, among which 0.1.0 kept its version."""
    return {key: value for key, value in stored.items() if key != "beamgym"}


def upgrade_env(stored: dict[str, Any], now: Mapping[str, Any], given: Collection[str]) -> dict[str, Any]:
    """The stored settings of an env, with today's value for all that corrected presets or readers can have changed.

    A store still refuses a change to a keyword that the user has ``given``.
    """
    old, new = stored["config"], now["config"]
    presets = ALL_IDS.get(now["env"].removeprefix("beamgym:"), {})
    loaded = old["channels"] is not None or "channels" in presets
    free = {key for key in (*old, *new) if loaded or (key in presets and old.get(key) == presets[key])}
    has_digest = " " in str(old["channels"])  # An array or an object is stored as its type and its digest.
    free -= set(given) - ({"channels"} if has_digest else set())
    config = {key: old[key] for key in old.keys() - free} | {key: new[key] for key in new.keys() & free}
    return stored | {"config": config, "channels_fingerprint": now["channels_fingerprint"]}
