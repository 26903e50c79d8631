"""Run jobs wherever the user asked, with a progress bar and a store."""

import os
import sys
from collections import Counter
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from tqdm import tqdm

from beamgym.errors import InputError, whole_number
from beamgym.jobs.cluster import on_cluster
from beamgym.jobs.job import Failure, Job, attempt, import_from
from beamgym.jobs.limits import one_thread
from beamgym.jobs.packing import pack, unpack
from beamgym.jobs.processes import on_processes
from beamgym.jobs.store import Store

MAX_WORKERS = 1024

Outcomes = Generator[tuple[Job, bytes | Failure], None, None]


@dataclass(frozen=True)
class Finished:
    """The value or the failure of every job, by key, in the order that the jobs were given."""

    values: dict[str, Any]
    """What each successful job returned."""
    failures: dict[str, Failure]
    """The failure of each other job."""

    def require_all(self) -> dict[str, Any]:
        """The values. If any job failed, the first failure is raised."""
        for key, failure in self.failures.items():
            raise failure.exception(key)
        return self.values


def run_jobs(jobs: Iterable[Job], **options: Any) -> Finished:
    """Run all the ``jobs`` and collect the outcomes. ``options`` are those of ``iterate_jobs``."""
    jobs = list(jobs)
    outcomes = dict(iterate_jobs(jobs, **options))
    ordered = {job.key: outcomes[job.key] for job in jobs}
    failures = {key: outcome for key, outcome in ordered.items() if isinstance(outcome, Failure)}
    return Finished({key: value for key, value in ordered.items() if key not in failures}, failures)


def iterate_jobs(
    jobs: Iterable[Job],
    *,
    workers: int = 1,
    scheduler: Any = None,
    store: Store | None = None,
    progress: str | None = None,
) -> Generator[tuple[str, Any], None, None]:
    """Yield each job's key with its value or its ``Failure``: the stored ones first, then as they end.

    Args:
        jobs: they start in the order given.
        workers: the processes that run them. With 1 they run in this one.
        scheduler: a Dask cluster to run them on instead: its address, itself or a ``Client``.
        store: keeps the values, but not the failures, so a resumed run tries those again. No other run can use it
            until the loop ends or is closed.
        progress: the title of a progress bar, or None for none.
    """
    jobs = list(jobs)
    check_workers(workers, scheduler)
    for key, count in Counter(job.key for job in jobs).items():
        if count > 1:
            raise InputError(f"{count} jobs have the key {key!r}. Give each job its own.")
    with nullcontext() if store is None else store.in_use():
        waiting = jobs if store is None else (yield from _stored(jobs, store, bool(progress)))
        if not waiting:
            return
        import_from(os.getcwd())
        outcomes = _merged_outcomes(waiting, workers, scheduler)
        with closing(outcomes), _bar(progress, len(jobs), len(jobs) - len(waiting)) as bar:
            failed = 0
            for job, outcome in outcomes:
                if isinstance(outcome, Failure):
                    failed += 1
                    bar.set_postfix(failed=failed, refresh=False)
                elif store is not None:
                    store.write(job, outcome)
                bar.update()
                yield job.key, outcome if isinstance(outcome, Failure) else unpack(outcome)


def _stored(jobs: list[Job], store: Store, report: bool) -> Generator[tuple[str, Any], None, list[Job]]:
    """Check all jobs against the store, then yield the values that it has, and return the other jobs."""
    done = {job.key for job in jobs if store.has(job)}
    again = sum(store.has_file(job) for job in jobs if job.key not in done)
    if report and (done or again):
        message = f"Resuming from {store.folder}: {len(done)} of {len(jobs)} done."
        why = f" {again} will run again: they are damaged, or their code, data or libraries may have changed."
        print(message + why if again else message, file=sys.stderr)
    waiting = []
    for job in jobs:
        if job.key in done and (packed := store.load(job)) is not None:
            yield job.key, unpack(packed)
        else:
            waiting.append(job)
    return waiting


def check_workers(workers: int, scheduler: Any) -> None:
    """Raise if the number of ``workers`` is invalid, or if both workers and a ``scheduler`` are given."""
    if whole_number("jobs", workers, high=MAX_WORKERS) > 1 and scheduler is not None:
        raise InputError(f"jobs={workers} and a Dask scheduler both say where to run. Leave one of them out.")


def _merged_outcomes(jobs: list[Job], workers: int, scheduler: Any) -> Outcomes:
    """Each job's outcome. Those that allow it run together."""
    members = {group[0].key: group for group in _groups(jobs)}
    merged = [
        replace(first.merging.merge([first, *rest]), key=first.key) if rest and first.merging else first
        for first, *rest in members.values()
    ]
    again: list[Job] = []
    with closing(_outcomes(merged, workers, scheduler)) as outcomes:
        for job, outcome in outcomes:
            if len(group := members[job.key]) == 1:
                yield job, outcome
            elif isinstance(outcome, Failure):
                again += group
            else:
                yield from zip(group, map(pack, unpack(outcome)), strict=True)
    if again:
        yield from _outcomes(again, workers, scheduler)


def _groups(jobs: list[Job]) -> list[list[Job]]:
    """The jobs that run together, in the order of the first of each."""
    groups: list[list[Job]] = []
    latest: dict[str, list[Job]] = {}
    for job in jobs:
        if job.merging and 0 < len(group := latest.get(job.merging.group, [])) < job.merging.size:
            group.append(job)
        else:
            groups.append([job])
            latest |= {job.merging.group: groups[-1]} if job.merging else {}
    return groups


def _outcomes(jobs: list[Job], workers: int, scheduler: Any) -> Outcomes:
    if scheduler is not None:
        return on_cluster(jobs, scheduler)
    return on_processes(jobs, workers) if workers > 1 else _in_process(jobs)


def _in_process(jobs: Sequence[Job]) -> Outcomes:
    with one_thread():
        for job in jobs:
            yield job, attempt(job)


def _bar(title: str | None, total: int, done: int) -> tqdm:
    """On a terminal the bar is live and then vanishes. In a log it adds a line now and then."""
    live = sys.stderr.isatty()
    pace = {"mininterval": 0.2} if live else {"mininterval": 30, "maxinterval": 120, "delay": 30}
    return tqdm(desc=title, total=total, initial=done, unit="job", disable=not title, leave=not live, **pace)
