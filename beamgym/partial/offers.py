"""Which picks the mask allows, where users have little to send."""

import math

import numpy as np

from beamgym.compute.jit import lean_kernel


@lean_kernel
def _next_best(
    gains: np.ndarray, free: np.ndarray, mask: np.ndarray, first: int, rows: int
) -> tuple[int, int]:
    """The sub-band and the row of a user's best free pick that is not in the ``mask`` yet, or −1 twice."""
    best_band = best_row = -1
    for band in range(len(free)):
        for row in range(first, first + rows):
            is_left = free[band, row] and not mask[band, row]
            if is_left and (best_band < 0 or gains[band, row] > gains[best_band, best_row]):
                best_band, best_row = band, row
    return best_band, best_row


@lean_kernel
def offer_picks(
    free: np.ndarray,
    gains: np.ndarray,
    rates: np.ndarray,
    left: np.ndarray,
    rows_per_user: int,
    mask: np.ndarray,
) -> None:
    """Mark in ``mask`` those ``free`` picks (B, F, N) that a user who has ``left`` (B, N) to send can use.

    All sub-bands pick at once, and each would otherwise take the same short queue for itself. So a user is offered
    on its sub-bands of most gain, until the ``rates`` there would cover what is left.
    """
    for env in range(len(free)):
        for first in range(0, free.shape[2], rows_per_user):
            uncovered = left[env, first]
            while 0.0 < uncovered < math.inf:
                band, best = _next_best(gains[env], free[env], mask[env], first, rows_per_user)
                if band < 0:
                    break
                for row in range(first, first + rows_per_user):
                    mask[env, band, row] = free[env, band, row]
                uncovered -= rates[env, band, best]
            for band in range(free.shape[1] if uncovered == math.inf else 0):
                for row in range(first, first + rows_per_user):
                    mask[env, band, row] = free[env, band, row]
