"""``beamgym compile``: build the kernels ahead of time, so that no later run waits for them."""

import argparse
import sys
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

from beamgym.cli.first_uses import PARTS, first_uses
from beamgym.cli.options import add_set_option, parse_settings
from beamgym.compute.cache_folders import cache_folders, is_writable
from beamgym.compute.notice import muted_notice
from beamgym.compute.threads import available_cores
from beamgym.errors import InputError, unknown_name
from beamgym.jobs import Failure, iterate_jobs
from beamgym.registration import make_env

MOST_WORKERS = 16  # by default: more would only wait for each other's kernels


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of the command."""
    add, workers = parser.add_argument, min(available_cores(), MOST_WORKERS)
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} (default: all)")
    summary = "only what these envs use (default: every id and stage)"
    add("--env", action="extend", nargs="+", default=[], metavar="ID", help=summary)
    add_set_option(parser, "precoder=wmmse, for each --env")
    add("--jobs", type=int, default=workers, metavar="N", help="worker processes (default: %(default)s)")


def run(arguments: argparse.Namespace) -> int:
    """Compile what the cache lacks, and say how much that was. The status is 1 if a run crashed."""
    for part in arguments.parts:
        if part not in PARTS:
            raise unknown_name("part", part, PARTS)
    keywords = parse_settings(arguments.set)
    if keywords and not arguments.env:
        raise InputError("--set changes the keywords of --env. Name an env too.")
    chosen = [(env_id, keywords) for env_id in dict.fromkeys(arguments.env)]
    for env_id, _ in chosen:
        make_env(env_id, **keywords).close()
    jobs = first_uses(arguments.parts or list(PARTS), chosen)
    start, tally, crashed = time.monotonic(), Counter[str](), False
    outcomes = iterate_jobs(jobs, workers=arguments.jobs, progress="compiling")
    with muted_notice(), closing(outcomes):
        for key, outcome in outcomes:
            if isinstance(outcome, Failure):
                crashed = True
                print(f"beamgym: {key} failed. {outcome.message}", file=sys.stderr)
            else:
                tally.update(outcome)
            if tally["unstored"]:
                raise InputError(
                    "The kernels cannot be stored, since their folder is read-only or full. Set NUMBA_CACHE_DIR to a "
                    "folder that you can write, here and in later runs."
                )
    if count := tally["compiled"]:
        print(f"Compiled {count} kernel{'s' * (count > 1)} in {time.monotonic() - start:.0f} s, {_place()}.")
    elif not crashed:
        print("All of these kernels were compiled already.")
    return int(crashed)


def _place() -> str:
    folder = next(filter(is_writable, cache_folders(run)), None)
    beside = folder is None or folder.parent == Path(__file__).absolute().parent
    return "beside beamgym's code" if beside else f"into {folder}"
