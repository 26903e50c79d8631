"""The paper's Figures 2 to 6 and our own studies, each as a picture and as the CSV behind it."""

import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from baselines.reproduce.drawing import draw
from baselines.reproduce.experiment import Effort, Experiment
from baselines.reproduce.figures import FIGURES
from baselines.reproduce.studies import STUDIES
from baselines.reproduce.table import as_csv, points_of
from beamgym.atomic import write_atomically
from beamgym.compat import stores
from beamgym.engine.config import Config
from beamgym.errors import InputError, unknown_name, whole_number
from beamgym.evaluation.provenance import versions
from beamgym.identity import identify
from beamgym.jobs import Failure, Job, iterate_jobs
from beamgym.plots.style import save_figure
from beamgym.policies.registry import SHIPPED

EXPERIMENTS = {experiment.name: experiment for experiment in (*FIGURES, *STUDIES)}
STORE_FOLDER = "finished-jobs"
MAX_DROPS = 1000
MAX_BLOCKS = 100_000


def experiment_named(name: str | int) -> Experiment:
    """The experiment of a name. A figure may be given by its number alone."""
    text = str(name).lower()
    text = f"fig{text}" if text.isdecimal() else text.replace("figure", "fig")
    if text not in EXPERIMENTS:
        raise unknown_name("figure", name, EXPERIMENTS)
    return EXPERIMENTS[text]


def reproduce(
    names: Iterable[str | int] = (),
    out: str | os.PathLike[str] = "figures",
    *,
    quick: bool = False,
    drops: int | None = None,
    blocks: int | None = None,
    restart: bool = False,
    **job_options: Any,
) -> Iterator[Path]:
    """Run the named experiments, or all of them, and yield each file as it is written to ``out``.

    Finished jobs stay in ``out``, so a later run resumes from them unless ``restart``, or unless the code has
    changed. If a job fails, only the figures that need it are skipped, and its error is raised at the end.
    ``job_options`` are those of ``iterate_jobs``.
    """
    folder = Path(out)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"Cannot write figures to {folder}: it is a file. Give a folder.")
    chosen = [experiment_named(name) for name in names] or EXPERIMENTS.values()
    efforts = {each.name: _effort(each, quick, drops, blocks) for each in chosen}
    readings = {
        name: [each for seed in range(effort.drops) for each in EXPERIMENTS[name].readings(effort, seed)]
        for name, effort in efforts.items()
    }
    identity = identify(reproduce, versions())  # This covers all our code and data, and the libraries.
    jobs = {
        each.job.key: replace(each.job, identity=identity) for wanted in readings.values() for each in wanted
    }
    missing = {name: {each.job.key for each in wanted} for name, wanted in readings.items()}
    settings = {"command": "reproduce"}
    store = stores.open_store(
        folder / STORE_FOLDER, settings, restart, versions(), _setup_of, stores.upgrade_figures
    )
    values, errors = {}, []
    with closing(iterate_jobs(jobs.values(), store=store, **job_options)) as outcomes:
        for key, outcome in outcomes:
            if isinstance(outcome, Failure):
                errors.append(outcome.exception(key))
                continue
            values[key] = outcome
            for name in [name for name, keys in missing.items() if key in keys]:
                missing[name].remove(key)
                if not missing[name]:
                    points = points_of(EXPERIMENTS[name], readings[name], values)
                    write_atomically(folder / f"{name}.csv", as_csv(points, efforts[name]))
                    save_figure(draw(EXPERIMENTS[name], efforts[name], points), folder / f"{name}.png")
                    yield from (folder / f"{name}.csv", folder / f"{name}.png")
    if errors:
        raise errors[0]


def _setup_of(job: Job, _: Any) -> stores.Setup:
    """A job's key lists all its arguments, and none of them is a user's code or file."""
    keywords, first, *_ = job.arguments
    config = Config(**keywords)
    return stores.Setup(config, SHIPPED.get(first, "baselines."), config.paths)


def _effort(experiment: Experiment, quick: bool, drops: int | None, blocks: int | None) -> Effort:
    usual = experiment.quick if quick else experiment.full
    return usual._replace(
        drops=usual.drops if drops is None else whole_number("drops", drops, high=MAX_DROPS),
        blocks=usual.blocks if blocks is None else whole_number("blocks", blocks, high=MAX_BLOCKS),
    )
