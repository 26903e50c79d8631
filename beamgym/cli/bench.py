"""``beamgym bench``."""

import argparse
import dataclasses
import os
import re
import shlex
import sys
from pathlib import Path
from typing import Any

from beamgym.cli.options import add_env_options, add_job_options, job_options, parse_settings, parse_value
from beamgym.errors import InputError, one_of
from beamgym.evaluation import SUITES, Comparison, Scenario, Suite, compare_scenarios, swept
from beamgym.evaluation.policy_specs import ALL
from beamgym.evaluation.scenarios import EPISODES, NETWORK_EPISODES, require_not_swept, scenario_of
from beamgym.jobs.store import discard_store
from beamgym.reports import FORMATS, check_writable, report_text, write_report
from beamgym.reports.tables import printable

DEFAULT_POLICIES = "random,round-robin,max-weight,greedy-pair,igs,igs-feedback"
_OUTPUTS = [kind for kind in FORMATS if kind != "terminal"]
# The options that results depend on. Reports state them as part of the command.
_RESULT_OPTIONS = (
    *("suite", "scenarios", "env", "set", "sweep", "policies", "wrappers", "neighbours", "scored_cell"),
    *("episodes", "seed", "num_envs", "reference"),
)
_RESULT_SWITCHES = ("best_known", "no_optimum", "allow_pickle")
_DEFAULT = Scenario()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of ``beamgym bench``."""
    listed: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    parser.add_argument(
        "--policies",
        metavar="POLICY,...",
        help="names, module:Class or saved agents, each with an optional LABEL= before it. "
        f"'{ALL}' is every shipped policy that fits (default: {DEFAULT_POLICIES}; with --suite, the suite's own)",
        **listed,
    )
    add_env_options(parser)
    add = parser.add_argument
    add(
        "--wrappers",
        metavar="LABEL=A,B",
        help="wrappers that a policy was trained under, innermost first: names, module:name, or a "
        "VecNormalize file. Without LABEL=, they are for every policy",
        **listed,
    )
    add(
        "--stochastic",
        nargs="*",
        metavar="LABEL",
        help="let these models sample their actions (default: all)",
    )
    add(
        "--num-envs",
        type=int,
        metavar="N",
        help="give models batches of N observations; the scores are the same",
    )
    add(
        "--neighbours",
        metavar="POLICY",
        help="in a network, score each policy in one cell, and play this in the others",
    )
    add("--scored-cell", type=int, metavar="N", help="that one cell (default: 0)")
    add(
        "--episodes",
        type=int,
        metavar="N",
        help=f"drops for each policy (default: {EPISODES}; of a whole network, {NETWORK_EPISODES})",
    )
    add("--seed", type=int, help=f"episode i is reset with this seed + i (default: {_DEFAULT.seed})")
    add("--sweep", metavar="KEY=A,B", help="keywords to vary, such as snr_db=10,20,30", **listed)
    add("--suite", metavar="NAME", help=f"fixed scenarios and test seeds: {', '.join(SUITES)}")
    add(
        "--scenarios",
        metavar="NAME,...",
        help="only these scenarios of the suite, or a pattern such as 'network*'",
        **listed,
    )
    add("--reference", metavar="POLICY", help="pair the others with this one (default: igs, else the first)")
    add("--best-known", action="store_true", help="also search each drop for the best-known utility (slow)")
    add("--no-optimum", action="store_true", help="skip the exact optimum of small systems")
    add("--allow-pickle", action="store_true", help="load Stable-Baselines3 zips, which can run any code")
    for kind in _OUTPUTS:
        add(f"--{kind}", metavar="FILE", help=f"write the {kind} report")
    add_job_options(parser)
    add(
        "--store",
        metavar="FOLDER",
        help="keep finished episodes here and resume from them (default: FILE.episodes beside the first "
        "report, removed when the run is complete)",
    )
    add("--restart", action="store_true", help="discard the stored episodes instead of resuming")


def run(arguments: argparse.Namespace) -> int:
    """Compare, print and save. The status is 1 if a policy crashed."""
    where = job_options(arguments)
    outputs = _outputs(arguments)
    suite = None if arguments.suite is None else SUITES[one_of("suite", arguments.suite, SUITES)]
    temporary_store = f"{next(iter(outputs.values()))}.episodes" if outputs and not arguments.store else None
    store = arguments.store or temporary_store
    try:
        comparison = compare_scenarios(
            _policies(arguments.policies or [*(suite.policies if suite else [DEFAULT_POLICIES])]),
            _scenarios(arguments, suite),
            suite=suite,
            wrappers=_wrappers(arguments.wrappers),
            deterministic=_deterministic(arguments.stochastic),
            num_envs=arguments.num_envs,
            neighbours=arguments.neighbours,
            scored_cell=arguments.scored_cell or 0,
            reference=arguments.reference,
            optimum=not arguments.no_optimum,
            best_known=arguments.best_known,
            allow_pickle=arguments.allow_pickle,
            jobs=where["workers"],
            scheduler=where["scheduler"],
            store=store,
            restart=arguments.restart,
            progress=True,
        )
    except KeyboardInterrupt:
        if store and Path(store).exists():
            print(
                f"\nFinished episodes are in {store}. Repeat the command to resume.", end="", file=sys.stderr
            )
        raise
    comparison = dataclasses.replace(comparison, command=_command(arguments))
    try:
        for kind, path in outputs.items():
            write_report(comparison, path, kind)
    finally:  # The files come first, in case the table's reader closes the pipe.
        print(report_text(comparison), end="")
        _report_crashes(comparison)
    for path in outputs.values():
        print(f"Wrote {printable(path)}", file=sys.stderr)
    if temporary_store and not comparison.crashes:
        discard_store(temporary_store)
    return 1 if comparison.crashes else 0


def _outputs(arguments: argparse.Namespace) -> dict[str, str]:
    outputs = {kind: getattr(arguments, kind) for kind in _OUTPUTS if getattr(arguments, kind) is not None}
    for path in outputs.values():
        check_writable(path)
    paths = [os.path.realpath(path) for path in (*outputs.values(), arguments.store) if path]
    inputs = [
        *(policy for _, policy in _policies(arguments.policies)),
        arguments.neighbours,
        *parse_settings(arguments.set).values(),
        *(name for word in arguments.wrappers for name in _split(word.rpartition("=")[2])),
    ]
    paths += {os.path.realpath(path) for path in inputs if isinstance(path, str) and os.path.isfile(path)}
    for path in paths:
        if paths.count(path) > 1:
            raise InputError(f"An output has the same path as another output or an input: {path}. Rename it.")
    return outputs


def _policies(words: list[str]) -> list[tuple[str, str]]:
    """Labels and policies. A word that names a file is taken whole, even with a comma or an equals sign."""
    policies = []
    for item in _items(words):
        label, equals, policy = ("", "", "") if os.path.exists(item) else item.partition("=")
        while "=" in policy and not os.path.exists(policy):
            more, _, policy = policy.partition("=")
            label = f"{label}={more}"
        if equals and not policy:
            raise InputError(f"{item!r} has a label and no policy. Write LABEL=POLICY, as in mine=igs.")
        policies.append((label, policy) if equals else (item, item))
    return policies


def _wrappers(words: list[str]) -> list[str] | dict[str, list[str]]:
    """The wrappers for every policy, or those for each label."""
    by_label: dict[str, list[str]] = {}
    for word in words:
        label, _, names = ("", "", word) if os.path.isfile(word) else word.rpartition("=")
        by_label.setdefault(label, []).extend([names] if os.path.isfile(names) else _split(names))
    if "" in by_label and len(by_label) > 1:
        raise InputError(
            f"--wrappers has {', '.join(by_label[''])} for no policy, beside others with a label. Join a policy's "
            "wrappers with commas, as in --wrappers mine=UsersOnly,FlattenObservation."
        )
    return by_label.get("", by_label)


def _deterministic(sampling: list[str] | None) -> bool | dict[str, bool]:
    if not sampling:
        return sampling is None
    return dict.fromkeys(_items(sampling), False)


def _items(words: list[str]) -> list[str]:
    return [item for word in words for item in ([word] if os.path.exists(word) else _split(word))]


def _split(text: str) -> list[str]:
    """The parts between those commas that are not in brackets."""
    return [part.strip() for part in re.split(r",(?![^()\[\]]*[)\]])", text) if part.strip()]


def _scenarios(arguments: argparse.Namespace, suite: Suite | None) -> list[Scenario]:
    keywords, sweep = parse_settings(arguments.set), {}
    for word in arguments.sweep:
        key, equals, values = word.partition("=")
        if not (key and equals) or key in sweep:
            raise InputError(f"--sweep takes each KEY=A,B once, as in --sweep snr_db=10,20,30. Got {word!r}.")
        sweep[key] = [parse_value(value) for value in _split(values)]
    require_not_swept(keywords, sweep)
    titles = [title for word in arguments.scenarios for title in _split(word)]
    if suite is None and titles:
        raise InputError("--scenarios chooses among the scenarios of a suite. Add --suite standard-v3.")
    if suite is not None and arguments.env != _DEFAULT.env_id:
        raise InputError("A suite names its own environments. Leave out --env, and choose with --scenarios.")
    bases = (
        [scenario_of(arguments.env, {}, arguments.episodes)]
        if suite is None
        else suite.choose(titles) or suite.scenarios
    )
    changes = {
        name: value for name in ("episodes", "seed") if (value := getattr(arguments, name)) is not None
    }
    bases = [dataclasses.replace(base, keywords={**base.keywords, **keywords}, **changes) for base in bases]
    return [point for base in bases for point in swept(base, sweep)]


def _command(arguments: argparse.Namespace) -> str:
    """The command, with only those options that the results depend on."""
    words = ["beamgym", "bench"]
    for name in _RESULT_OPTIONS:
        value = getattr(arguments, name)
        if value not in (None, []) and not (name == "env" and arguments.suite):
            words += [f"--{name.replace('_', '-')}", *(value if isinstance(value, list) else [str(value)])]
    words += [] if arguments.stochastic is None else ["--stochastic", *arguments.stochastic]
    words += [f"--{name.replace('_', '-')}" for name in _RESULT_SWITCHES if getattr(arguments, name)]
    return shlex.join(words)


def _report_crashes(comparison: Comparison) -> None:
    """One report for each policy. A crash in a policy's code comes with its traceback."""
    for crash in {crash.policy: crash for crash in reversed(comparison.crashes)}.values():
        title = f"beamgym: {crash.policy} failed on {crash.scenario}, seed {crash.seeds[0]}:"
        for line in ("", title, *(crash.failure.traceback or crash.failure.message).splitlines()):
            print(printable(line), file=sys.stderr)
