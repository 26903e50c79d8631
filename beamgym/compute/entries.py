"""Turning a stage's state into an entry of the observation."""

import math

import numpy as np

from beamgym.compute.jit import lean_kernel


def as_entry(values: np.ndarray, width: int, low: float, high: float, *, log: bool = False) -> np.ndarray:
    """``values`` (B, U), each repeated ``width`` times and kept within the bounds, as a new float32 array.

    With ``log``, a value x is shown as ``log2(1 + x)``.
    """
    entry = np.empty((len(values), values.shape[1] * width), np.float32)
    _fill(values, width, low, high, log, entry)
    return entry


@lean_kernel
def _fill(values: np.ndarray, width: int, low: float, high: float, log: bool, entry: np.ndarray) -> None:
    for env in range(len(values)):
        for user in range(values.shape[1]):
            value = math.log2(1.0 + values[env, user]) if log else values[env, user]
            for row in range(width):
                entry[env, user * width + row] = min(max(value, low), high)
