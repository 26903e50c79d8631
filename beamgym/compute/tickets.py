"""Let threads take a batch's rows one at a time, where some rows take much longer than others."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from beamgym.compute.threads import run_in_slices


@intrinsic
def next_ticket(typing: Any, tickets: Any) -> Any:
    """In a kernel, ``next_ticket(tickets)`` gives 0, 1, 2, …, and each number to only one thread."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = context.make_array(tickets)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", counter, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(tickets), build


def run_with_tickets(work: Callable[[np.ndarray], object], count: int, smallest: int = 1) -> None:
    """Call ``work(tickets)`` on as many threads as get ``smallest`` of the ``count`` rows each, in the mean.

    It must do the row of each ``next_ticket``, until one is past the last.
    """
    tickets = np.zeros(1, np.int64)
    run_in_slices(lambda start, stop: work(tickets), count, smallest)
