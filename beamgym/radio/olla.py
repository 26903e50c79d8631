"""Link adaptation: the choice of an MCS, and the outer loop (OLLA) that corrects the predicted SINR.

The outer loop keeps an offset for each user, which is taken off its predicted SINR. A first try's NACK raises the
offset and its ACK lowers it, by steps whose ratio makes a tenth of the first tries fail.
"""

from typing import Any

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.radio.mcs import TARGET_BLER, McsTable, effective_sinr, required_sinr

NACK_STEP_DB = 1.0
ACK_STEP_DB = NACK_STEP_DB * TARGET_BLER / (1 - TARGET_BLER)
MAX_OFFSET_DB = 20.0


@lean_kernel
def best_mcs(table: McsTable, sinrs: np.ndarray, backoff: float, symbols: float) -> int:
    """The highest MCS that the ``sinrs`` support, once divided by ``backoff``, on so many symbols. Else the lowest."""
    # No effective SINR is above the mean, or above that of a higher MCS, whose β is larger.
    effective = 0.0
    for sinr in sinrs:
        effective += sinr
    effective /= len(sinrs) * backoff
    for mcs in range(len(table.beta) - 1, 0, -1):
        if effective >= table.threshold[mcs]:
            effective = effective_sinr(sinrs, table.beta[mcs]) / backoff
            if effective >= table.threshold[mcs] and effective >= required_sinr(
                table, mcs, table.efficiency[mcs] * symbols
            ):
                return mcs
    return 0


@lean_kernel
def adapt_offset(table: McsTable, user: Any, mcs: int, decoded: bool) -> None:
    """Move a user's ``offset_db`` by the fate of a first try at this MCS.

    At the highest MCS a lower offset would change nothing, and at the lowest a higher one would not. So that the
    offset does not wind up there, such a block can push it no further than to 0, or to ``anchor_db``, which is where
    the latest block of any other MCS left it. It leaves an offset that is already past both where it is.
    """
    offset = user.offset_db + (-ACK_STEP_DB if decoded else NACK_STEP_DB)
    offset = min(max(offset, -MAX_OFFSET_DB), MAX_OFFSET_DB)
    if mcs == 0:
        offset = min(offset, max(user.anchor_db, 0.0, user.offset_db))
    elif mcs == len(table.beta) - 1:
        offset = max(offset, min(user.anchor_db, 0.0, user.offset_db))
    else:
        user.anchor_db = offset
    user.offset_db = offset
