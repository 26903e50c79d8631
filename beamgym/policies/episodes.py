"""How a policy with a memory sees, from its observations alone, that a new episode has begun."""

import numpy as np

from beamgym.compute.jit import lean_kernel

SAME_DROP = 0.05  # Within a drop, a user's mean power changes by less than this share from slot to slot.
# The entries of a memory's clock: the slots so far, and the sum of the average rates.
SLOTS, DELIVERED = range(2)


@lean_kernel
def starts_episode(
    clock: np.ndarray, last_snrs: np.ndarray, snrs: np.ndarray, average_rate: np.ndarray
) -> bool:
    """Whether the users' mean ``snrs`` (N,) are those of another drop, or their ``average_rate`` (N,) is back at 0.

    It updates ``clock`` and ``last_snrs``, from which it knows the slot before.
    """
    changed, delivered = 0, 0.0
    for n in range(len(last_snrs)):
        changed += abs(snrs[n] - last_snrs[n]) > SAME_DROP * snrs[n]
        last_snrs[n], delivered = snrs[n], delivered + average_rate[n]
    restarts, clock[DELIVERED] = clock[DELIVERED] > 0.0 and not delivered, delivered
    return not clock[SLOTS] > 0 or 2 * changed >= len(last_snrs) or restarts
