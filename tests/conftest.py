import gc
import os

from beamgym.compute.notice import NOTICE_VARIABLE

# What a test finds on stderr must not depend on whether the kernels were cached.
os.environ[NOTICE_VARIABLE] = "0"
# The compiler leaves millions of objects, which each full collection scans.
gc.set_threshold(100_000, 20, 100)


def pytest_xdist_setupnodes():
    """Each worker has one core, on which the threads of BLAS and torch would only spin against the other's."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
