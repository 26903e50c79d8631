"""Threads that take rows by ticket do each row once."""

from functools import partial

import numpy as np
import pytest

from beamgym.compute.jit import lean_kernel
from beamgym.compute.threads import THREADS_VARIABLE
from beamgym.compute.tickets import next_ticket, run_with_tickets


@lean_kernel
def count_visits(visits, tickets):
    row = next_ticket(tickets)
    while row < len(visits):
        visits[row] += 1
        row = next_ticket(tickets)


@pytest.mark.parametrize("rows", [0, 1, 300_000])
def test_each_row_is_done_once(rows, monkeypatch):
    monkeypatch.setenv(THREADS_VARIABLE, "3")
    visits = np.zeros(rows, np.int64)
    run_with_tickets(partial(count_visits, visits), rows)
    np.testing.assert_array_equal(visits, 1)
