"""The options that several commands share: ``--env``, ``--set``, ``--jobs`` and ``--scheduler``."""

import argparse
import ast
import re
from importlib.util import find_spec
from typing import Any

from beamgym.compute.threads import available_cores
from beamgym.errors import InputError, missing_extra
from beamgym.jobs.runner import check_workers

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def add_env_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--env`` and ``--set``. ``parse_settings(arguments.set)`` gives the keywords."""
    summary = "environment id, or module:id for your own (default: %(default)s)"
    parser.add_argument("--env", default="BeamSched-v0", help=summary)
    add_set_option(parser, "snr_db=20 or antennas=4x16")


def add_set_option(parser: argparse.ArgumentParser, examples: str) -> None:
    """Add ``--set`` alone."""
    summary = f"keywords of gym.make, such as {examples}"
    parser.add_argument("--set", action="extend", nargs="+", default=[], metavar="KEY=VALUE", help=summary)


def parse_value(text: str) -> Any:
    """A number, a truth value, None, a tuple (``4x16``, ``4,16`` or ``(4,16)``), or else the text itself."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if re.fullmatch(r"\d+[x×]\d+", text):
        return tuple(int(side) for side in re.split("[x×]", text))
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text


def parse_settings(settings: list[str]) -> dict[str, Any]:
    """Keywords from ``KEY=VALUE`` words."""
    keywords = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not (key and equals):
            raise InputError(f"--set takes KEY=VALUE, as in --set snr_db=20. Got {setting!r}.")
        keywords[key.strip()] = parse_value(value)
    return keywords


def add_job_options(parser: argparse.ArgumentParser, *, all_cores: bool = False) -> None:
    """Add ``--jobs`` and ``--scheduler``. With neither, work runs on one core, or on ``all_cores``."""
    default = available_cores() if all_cores else 1
    add = parser.add_argument
    add("--jobs", type=int, metavar="N", help=f"worker processes on this machine (default: {default})")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster there, such as tcp://127.0.0.1:8786")
    parser.set_defaults(default_jobs=default)


def job_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The checked ``workers`` and ``scheduler`` keywords of ``beamgym.jobs.run_jobs``."""
    workers, scheduler = arguments.jobs, arguments.scheduler
    if workers is None:
        workers = arguments.default_jobs if scheduler is None else 1
    check_workers(workers, scheduler)
    if scheduler is not None and find_spec("distributed") is None:
        raise missing_extra("dask.distributed", "dask")
    return {"workers": workers, "scheduler": scheduler}
