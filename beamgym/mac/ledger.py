"""The users' accounts, and each slot's entries in them, as the kernels of the stages read and write them.

Amounts are in bit/s/Hz times slots. ``records.py`` has the form in which a user's own function gets them.
"""

import math
from typing import Any

import numpy as np

from beamgym.compute.jit import lean_kernel

# How one user stands between two slots.
ACCOUNT = np.dtype(
    [
        ("queue", np.float64),
        ("unit", np.float64),  # of the queue
        ("delivered", np.float64),
        ("lost", np.float64),
        ("in_flight", np.float64),  # sent, and neither delivered nor lost yet
        ("smoothed", np.float64),  # T of proportional fairness
        ("smoothed_floor", np.float64),
        # What the base station has heard.
        ("resend", np.float64),  # known to have failed, and waiting to be sent again
        ("unheard", np.float64),  # sent, with no ACK or NACK yet
        ("acked", np.float64),  # the part of ``delivered`` that it has heard of
        ("smoothed_acked", np.float64),
        # The rest is for real traffic.
        ("accepted", np.float64),  # the length of the user's stream of bits
        ("active_slots", np.float64),  # in which data was queued or in flight
        ("head_age", np.float64),  # as in ``Accounts``
        ("head_left", np.float64),
    ]
)
# What one slot did for one user. A *ledger* is an array (E, U) of these.
ENTRY = np.dtype(
    [
        ("weight", np.float64),  # that the action was chosen under
        ("queue_before", np.float64),
        ("delivered_before", np.float64),
        ("smoothed_before", np.float64),
        ("rate", np.float64),  # that the link could carry
        ("served", np.float64),
        ("sent", np.float64),  # less what has come back with a NACK
        ("arrived", np.float64),
        ("lost", np.float64),
    ]
)


@lean_kernel
def enter(account: Any, entry: Any, served: float, acked: float, unheard: float, beta: float) -> None:
    """Note how a user stood, and add what the link has delivered to it. Its queue does not move yet."""
    entry.queue_before, entry.delivered_before = account.queue, account.delivered
    entry.smoothed_before, entry.served = account.smoothed, served
    entry.sent = acked + unheard - account.unheard
    account.active_slots += account.queue + account.in_flight > 0.0
    account.delivered += served
    account.acked += acked
    account.unheard = unheard
    account.smoothed = max(beta * account.smoothed + (1.0 - beta) * served, account.smoothed_floor)
    account.smoothed_acked = max(beta * account.smoothed_acked + (1.0 - beta) * acked, account.smoothed_floor)


@lean_kernel
def enter_delivery(
    users: np.ndarray, envs: np.ndarray, delivery: tuple, weights: np.ndarray, beta: float, ledger: np.ndarray
) -> None:
    """``enter`` all users of these downlinks. ``delivery`` has the fields of a ``Delivery`` that are named below."""
    rates, served, lost, in_flight, resend, acked, unheard = delivery
    width = rates.shape[1] // users.shape[1]
    for row in range(len(envs)):
        for n in range(users.shape[1]):
            account, entry = users[envs[row], n], ledger[row, n]
            enter(account, entry, served[row, n], acked[row, n], unheard[row, n], beta)
            entry.weight, entry.rate, entry.lost = weights[row, n], 0.0, lost[row, n]
            for receiver in range(n * width, (n + 1) * width):
                entry.rate += rates[row, receiver]
            account.lost += entry.lost
            account.in_flight, account.resend = in_flight[row, n], resend[row, n]


@lean_kernel
def spread_ledger(
    ledger: np.ndarray, rates: np.ndarray, served: np.ndarray, arrived: np.ndarray, lost: np.ndarray
) -> None:
    """Write a ledger's amounts by receiver, (E, N) each.

    A user's receivers share what it was served as they share its ``rates``, and its other amounts evenly.
    """
    width = rates.shape[1] // ledger.shape[1]
    for row in range(len(ledger)):
        for n in range(ledger.shape[1]):
            entry = ledger[row, n]
            if width == 1:
                served[row, n], arrived[row, n], lost[row, n] = entry.served, entry.arrived, entry.lost
                continue
            share = entry.served / entry.rate if entry.served > 0.0 else 0.0
            for receiver in range(n * width, (n + 1) * width):
                served[row, receiver] = rates[row, receiver] * share
                arrived[row, receiver], lost[row, receiver] = entry.arrived / width, entry.lost / width


@lean_kernel
def add_log(logs: tuple[float, float], value: float) -> tuple[float, float]:
    """Add ``ln value`` to a sum that is held as ``logs[0] + ln logs[1]``, so that one logarithm serves many users."""
    total, product = logs[0], logs[1] * value
    return (total, product) if 1e-100 < product < 1e100 else (total + math.log(product), 1.0)
