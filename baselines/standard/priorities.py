"""The weights that serve each kind of traffic's headline metric best, as tuned on validation seeds."""

import numpy as np

from beamgym.policies.view import View

LONG_TERM_SHARE = 0.9  # of the rate that proportional fairness divides by
SETTLING_SLOTS = 100  # Until then, the long-term average rates tell too little, and their share is less.
UNSATISFIED_LATE_SHARE = 0.02  # A video user with more late frames is unlikely to end up satisfied.
UNSATISFIED_WEIGHT = 0.03


def tuned_weights(view: View) -> np.ndarray:
    """The weights (N,) for the next slot of ``view``, under the NR link."""
    config, traffic = view.config, view.config.stages.traffic
    if not traffic.real:
        return _with_long_memory(view) if config.weighting == "pf" else view.weights
    tuned = traffic.tuned_weighting
    weights = view.weights if tuned in (None, config.weighting) else view.weights_under(tuned)
    if traffic.deadline_slots(
        config
    ):  # Users who can still be satisfied go first, which costs the others frames.
        return weights * np.where(view.late_share > UNSATISFIED_LATE_SHARE, UNSATISFIED_WEIGHT, 1.0)
    return weights


def _with_long_memory(view: View) -> np.ndarray:
    """Proportional fairness over a long time, so that a fast user can wait until its estimate is fresh."""
    share = LONG_TERM_SHARE * min(view.step / SETTLING_SLOTS, 1.0)
    return 1 / ((1 - share) / view.weights + share * (view.average_rate + view.config.pf_offset))
