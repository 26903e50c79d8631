"""The ``--jobs`` and ``--scheduler`` options that several commands share."""

import argparse
from importlib.util import find_spec
from typing import Any

from beamgym.compute.threads import available_cores
from beamgym.errors import missing_extra
from beamgym.jobs.runner import check_workers


def add_job_options(parser: argparse.ArgumentParser, *, all_cores: bool = False) -> None:
    """Add ``--jobs`` and ``--scheduler``. With neither, work runs on one core, or on ``all_cores``."""
    default = available_cores() if all_cores else 1
    parser.add_argument(
        "--jobs", type=int, metavar="N", help=f"worker processes on this machine (default: {default})"
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on the Dask cluster there, such as tcp://127.0.0.1:8786"
    )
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
