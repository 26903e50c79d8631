"""What the benchmarks of policies share: a comparison that stops at a crash, paired ratios, and Markdown tables."""

import argparse
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from beamgym.evaluation import SUITES, Comparison, Result, compare
from beamgym.evaluation.intervals import paired

TEST_SEED = SUITES["standard"].scenarios[0].seed

Rows = Iterator[list[str]]


def measured(policies: Any, env_id: str, episodes: int, seed: int = TEST_SEED, **keywords: Any) -> Comparison:
    """``compare`` without the optimum. A policy's crash is raised."""
    comparison = compare(policies, env_id, episodes, seed, optimum=False, **keywords)
    for crash in comparison.crashes:
        raise crash.failure.exception(crash.policy)
    return comparison


def stored(folder: str, policies: Any, env_id: str, episodes: int, jobs: int, **keywords: Any) -> Comparison:
    """``measured``, with the episodes kept in ``runs/folder``, since several rows need the same ones."""
    name = "-".join([env_id, *(f"{key}={value}" for key, value in sorted(keywords.items()))])
    return measured(policies, env_id, episodes, jobs=jobs, store=f"runs/{folder}/{name[:200]}", **keywords)


def paired_ratio(ours: np.ndarray, theirs: np.ndarray, digits: int = 2) -> str:
    """The ratio of the means of two values for each drop, with its paired 95% interval."""
    found = paired(ours, theirs)
    if found["ratio"] is None:
        return "–"
    low, high = found["ratio_interval"] or (math.nan, math.nan)
    return f"{found['ratio']:.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]"


def ratio(ours: Result, theirs: Result, metric: str = "geomean_rate", digits: int = 2) -> str:
    """The ``paired_ratio`` of a metric, over the drops that both results have."""
    values = [np.array(each.per_episode[metric], np.float64) for each in (ours, theirs)]
    return paired_ratio(*(each[: min(map(len, values))] for each in values), digits)


def print_table(rows: Iterable[list[str]]) -> None:
    """Print each row as soon as it is there. The first is the header."""
    for number, row in enumerate(rows):
        line = f"| {' | '.join(row)} |"
        print(line if number else f"\n{line}\n|{'---|' * len(row)}", flush=True)


def chosen_parts(parser: argparse.ArgumentParser, given: list[str], known: Collection[str]) -> list[str]:
    """The parts that were named on the command line, or else all."""
    if unknown := set(given) - set(known):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(known)}")
    return given or list(known)


def print_parts(description: str | None, parts: Mapping[str, Callable[[Any], Rows]], drops: int) -> None:
    """The command line of a benchmark whose ``parts`` are tables, each made from ``--drops`` and ``--jobs``."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--drops", type=int, default=drops)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    for part in chosen_parts(parser, arguments.parts, parts):
        print_table(parts[part](arguments))
