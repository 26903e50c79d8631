"""Independent jobs, run in this process, on worker processes or on a Dask cluster, with the same results.

    jobs = [Job(f"drop {seed}", simulate, (seed,)) for seed in range(100)]
    store = Store("study.store", {"snr_db": 20})
    values = run_jobs(jobs, workers=2, store=store).require_all()

``docs/cluster.md`` describes them for users.
"""

from beamgym.jobs.job import Failure, Job, JobError
from beamgym.jobs.runner import Finished, iterate_jobs, run_jobs
from beamgym.jobs.store import Store

__all__ = ["Failure", "Finished", "Job", "JobError", "Store", "iterate_jobs", "run_jobs"]
