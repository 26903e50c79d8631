"""The weights that serve each kind of traffic's headline metric best."""

import numpy as np

from beamgym.mac.priorities import satisfiable_first, with_long_memory
from beamgym.policies.view import View


def tuned_weights(view: View) -> np.ndarray:
    """The weights (N,) for the next slot of ``view``, under the NR link."""
    config, traffic = view.config, view.config.stages.traffic
    if not traffic.real and config.weighting == "pf":
        return with_long_memory(view.weights, view.average_rate + config.pf_offset, view.step)
    tuned = traffic.tuned_weighting
    weights = view.weights if tuned in (None, config.weighting) else view.weights_under(tuned)
    return satisfiable_first(weights, view.late_share) if traffic.deadline_slots(config) else weights
