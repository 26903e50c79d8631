"""``beamgym train``."""

import argparse
import dataclasses
import math
import sys
from pathlib import Path

from agents.family import families, get_family
from agents.loading import AGENT_FILE
from agents.training.folder import latest_folder, stored_settings
from agents.training.run import CURVE_FILE, resume, start
from agents.training.settings import Settings, algorithms
from agents.training.validation import rivals_of
from beamgym.cli.options import add_env_options, parse_settings
from beamgym.errors import InputError, whole_number
from beamgym.evaluation import Comparison, Scenario, compare_scenarios
from beamgym.evaluation.metrics import METRICS
from beamgym.reports import write_report
from beamgym.reports.tables import BLANK, Cell, Table, printable
from beamgym.reports.terminal import table_text

BENCHMARK_FILE = "benchmark.json"
REPORT_FILE = "benchmark.html"
_DEFAULT = Settings()
_FIELDS = [field.name for field in dataclasses.fields(Settings) if field.name != "keywords"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of ``beamgym train``. Those left out stay None, so that a resume can tell."""
    add, networks = parser.add_argument, " or ".join(name for name, each in families() if each.creates_model)
    add("--algo", help=f"{', '.join(algorithms())} (default: {_DEFAULT.algo})")
    add("--expert", metavar="POLICY", help=f"the policy to imitate and beat (default: {_DEFAULT.expert})")
    add_env_options(parser)
    parser.set_defaults(env=None)
    add("--rounds", type=int, metavar="N", help="rounds of the last stage; each is an episode in every env")
    add("--imitation-rounds", type=int, metavar="N", help="rounds of imitation before the last stage")
    shared_envs = Settings(algo="shared-ppo").envs
    add(
        "--envs",
        type=int,
        metavar="N",
        help=f"drops in a round (default: {_DEFAULT.envs}; {shared_envs} for shared-ppo)",
    )
    add("--learning-rate", type=float, metavar="RATE", help="the learning rate of the last stage")
    add("--network", help=f"{networks} (default: that of --init, or the one that suits --algo and the env)")
    add("--varied", action="store_true", default=None, help="also train on other sizes, SNRs and channels")
    add("--init", metavar="AGENT", help="start from this saved agent, or from pretrained")
    add("--validation-episodes", type=int, metavar="N", help=f"(default: {_DEFAULT.validation_episodes})")
    add("--validate-every", type=int, metavar="ROUNDS", help=f"(default: {_DEFAULT.validate_every})")
    add("--seed", type=int, help=f"of the weights and the training drops (default: {_DEFAULT.seed})")
    add("--out", metavar="FOLDER", help="a new folder for the run (default: runs/ALGO-NUMBER)")
    add(
        "--resume",
        nargs="?",
        const="",
        metavar="FOLDER",
        help="continue this run (default: --out, or the latest)",
    )
    add(
        "--episodes", type=int, default=5, metavar="N", help="test drops of the closing benchmark; 0 skips it"
    )


def run(arguments: argparse.Namespace) -> int:
    """Train or resume, then benchmark the best agent. The status is 1 if a policy crashed there."""
    whole_number("--episodes", arguments.episodes, low=0)
    given = {name: value for name in _FIELDS if (value := getattr(arguments, name)) is not None}
    if arguments.set:
        given["keywords"] = parse_settings(arguments.set)
    if arguments.resume is None:
        folder = start(Settings(**given), arguments.out)
    else:
        folder = Path(arguments.resume or arguments.out or latest_folder())
        _require_unchanged(given, stored_settings(folder))
    print(f"Training in {folder}", file=sys.stderr)
    try:
        resume(folder)
    except KeyboardInterrupt:
        print(f"\nContinue with: beamgym train --resume {folder}", end="", file=sys.stderr)
        raise
    except OSError as error:
        raise InputError(
            f"The run in {folder} stopped: {error}. Its last checkpoint is whole. Once that is put right, "
            f"continue with: beamgym train --resume {folder}"
        ) from error
    crashed = bool(arguments.episodes) and _benchmark(folder, arguments.episodes)
    print(f"Best agent:     {folder / AGENT_FILE}\nLearning curve: {folder / CURVE_FILE}")
    return int(crashed)


def _require_unchanged(given: dict, stored: Settings) -> None:
    for name, value in given.items():
        if name == "keywords":  # JSON has stored each tuple as a list.
            value = {key: list(each) if isinstance(each, tuple) else each for key, each in value.items()}
        if value != getattr(stored, name):
            raise InputError(
                f"This run has {name}={getattr(stored, name)!r}, not {value!r}. Resume without changing it, or "
                "start a new run from its agent with --init."
            )


def _benchmark(folder: Path, episodes: int) -> bool:
    """On test drops of the run's env. An agent for the default env also meets the optimum, and Munich.

    Returns whether a policy crashed.
    """
    settings = stored_settings(folder)
    scenarios = [Scenario(settings.env, settings.keywords, episodes)]
    is_default_env = (settings.env, settings.keywords) == (_DEFAULT.env, {})
    if is_default_env and get_family(settings.family_name()).fits_any_size:
        scenarios += [Scenario(env, {}, episodes) for env in ("BeamSched-Small-v0", "BeamSched-Munich-v0")]
    reference, rival = rivals_of(settings.vector_env(1).config)
    others = {name: name for name in (reference, settings.expert, rival, "greedy-pair")}
    comparison = compare_scenarios({**others, "agent": str(folder / AGENT_FILE)}, scenarios, progress=True)
    write_report(comparison, folder / BENCHMARK_FILE, "json")
    write_report(comparison, folder / REPORT_FILE, "html")
    print(table_text(_summary(comparison, reference)))
    print(f"\nFull report:    {folder / REPORT_FILE}")
    return bool(comparison.crashes)


def _summary(comparison: Comparison, reference: str) -> Table:
    """The headline metric on each scenario. The first also has its ratio, and the weakest users' figure."""
    first = comparison.standings[0]
    metric = METRICS[first.headline]
    columns = [{row.policy: row for row in (*each.results, *each.bounds)} for each in comparison.standings]
    means = [{name: row[first.headline] for name, row in column.items()} for column in columns]
    ratios = {
        name: mean / base
        for name, mean in means[0].items()
        if mean is not None and (base := means[0].get(reference))
    }
    everyone = {name: row.knows for column in columns for name, row in column.items()}
    ranks = {row.policy: first.rank_key(row) for row in columns[0].values()}
    names = sorted(everyone, key=lambda name: ranks.get(name, (math.inf,)))
    weakest = {name: row.get(first.weakest_users) for name, row in columns[0].items()}
    rows = [
        [Cell(name), Cell(everyone[name])]
        + [
            Cell(BLANK if each.get(name) is None else f"{each[name]:.3f}")
            for each in (ratios, weakest, *means)
        ]
        for name in names
    ]
    header = [Cell("policy"), Cell("knows"), Cell("ratio", f"to {reference}")]
    header += [Cell(METRICS[first.weakest_users].title, METRICS[first.weakest_users].unit)]
    header += [Cell(metric.title, printable(each.scenario.env_id)) for each in comparison.standings]
    notes = [f"Failed: {crash.policy}. {crash.failure.message}" for crash in comparison.crashes]
    better = "lower" if metric.lower_is_better else "higher"
    caption = f"{metric.title} ({metric.unit}), mean of {first.scenario.episodes}; {better} is better."
    return Table("On test drops", caption, header, rows, list(map(printable, notes)))
