"""Changes to an env's weights that serve its headline metric, as tuned on validation seeds. Arrays are (..., N)."""

from typing import Any

import numpy as np

LONG_TERM_SHARE = 0.9  # of the rate that proportional fairness divides by
SETTLING_SLOTS = 100  # Until then, the long-term average rates tell too little, and their share is less.
UNSATISFIED_LATE_SHARE = 0.02  # A video user with more late frames is unlikely to end up satisfied.
UNSATISFIED_WEIGHT = 0.03
# A failed block has kept most of its information, so its next try is sized for this share of it.
RESEND_SHARE = 0.12
RESEND_PRIORITY = 3.0  # multiplies the weight of a user with a failed block, where packets have a deadline
RESEND_BONUS = 1.5  # in bit/s/Hz, for the first layer of a failed block, since its user can send nothing else
LEAST_CORRELATION = 0.05  # keeps what is taken off a stale estimate's SINR finite


def with_long_memory(weights: np.ndarray, average_rate: np.ndarray, step: Any) -> np.ndarray:
    """Proportional-fair ``weights`` over a long time, so that a fast user can wait until its estimate is fresh."""
    share = LONG_TERM_SHARE * np.minimum(step / SETTLING_SLOTS, 1.0)
    return 1 / ((1 - share) / weights + share * average_rate)


def satisfiable_first(weights: np.ndarray, late_share: np.ndarray) -> np.ndarray:
    """Video users who can still be satisfied go first, which costs the others frames."""
    return weights * np.where(late_share > UNSATISFIED_LATE_SHARE, UNSATISFIED_WEIGHT, 1.0)


def resends_first(weights: np.ndarray, resend: np.ndarray) -> np.ndarray:
    """Users whose failed block waits go first, since they can send nothing else before their deadline."""
    return weights * np.where(resend, RESEND_PRIORITY, 1.0)
