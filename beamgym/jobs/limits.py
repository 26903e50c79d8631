"""One thread for each job, so that results and timings do not depend on where it runs."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

from beamgym.compute.threads import THREADS_VARIABLE, available_cores

_LIBRARY_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
ONE_THREAD = dict.fromkeys((THREADS_VARIABLE, *_LIBRARY_VARIABLES), "1")


def use_one_thread() -> None:
    """Limit the libraries that are loaded and, through the environment, those that load later."""
    os.environ.update(ONE_THREAD)
    _set_threads({}, 1)


@contextmanager
def one_thread() -> Iterator[None]:
    """``use_one_thread`` for the length of a block. Libraries that load inside it get their threads back too."""
    variables = {name: os.environ.get(name) for name in ONE_THREAD}
    counts = {each.filepath: each.num_threads for each in ThreadpoolController().lib_controllers}
    if "torch" in sys.modules:
        counts["torch"] = sys.modules["torch"].get_num_threads()
    use_one_thread()
    try:
        yield
    finally:
        for name, value in variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        usual = variables["OMP_NUM_THREADS"] or ""
        _set_threads(counts, max(int(usual), 1) if usual.isdecimal() else available_cores())


def _set_threads(counts: dict[str, int], others: int) -> None:
    for library in ThreadpoolController().lib_controllers:
        if library.num_threads != (count := counts.get(library.filepath) or others):
            library.set_num_threads(count)
    torch = sys.modules.get("torch")
    if torch is not None and torch.get_num_threads() != counts.get("torch", others):
        torch.set_num_threads(counts.get("torch", others))
