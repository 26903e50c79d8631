"""What a grant is worth on the NR link, as a smooth function of its true and predicted SINRs.

A block's own fate would be a poor label: it is a step in the SINR, and it leaves out what comes later. A failed block
keeps its information for the next try, so a grant is paid for the information that it carries. And the outer loop
holds each user's failures at 10%, so a block that is riskier than its user's usual ones is paid for later, in a higher
offset. The loop counts blocks and not bits, so with full buffers that cost is the same for a small block as for a
large one. A packet's price may be gone by the next block, so with real queues the cost follows the block's own size.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.radio.grant import NOBODY
from beamgym.radio.mcs import TARGET_BLER, McsTable, effective_sinr
from beamgym.radio.nr import MAX_TRIES, next_process

# A block fails by a logistic function of its SINR. This width covers the decoder and the rounding to an MCS.
DECODER_DB = 0.35
RESEND_COST = 0.7  # what a failed block costs, as a share of what one of its sub-bands carries
# A block's risk is a wider logistic. It widens with the OLLA offset, which reflects how much its user's SINR varies.
RISK_DB, RISK_GROWTH = 1.0, 0.2
# A user's usual risk falls as its offset grows, because most of its blocks are then safe.
USUAL_RISK, USUAL_FALL = 0.2, 0.12
RISK_PRICE = 5.3  # the dB of offset that a unit of risk costs later, for each dB of the logistic's width
SLOPE_MEMORY = 0.92  # the share of ``usual_slopes`` that each new block keeps
BITS_PER_DB = math.log2(10) / 10


class Links(NamedTuple):
    """The state of B downlinks' links before a slot."""

    users: np.ndarray  # (B, N) records
    processes: np.ndarray  # (B, N, ack_delay) records
    steps: np.ndarray  # (B,)
    queued: np.ndarray  # (B, N)
    urgent: np.ndarray  # (B, N) whether a deadline leaves no time to resend
    prices: np.ndarray  # (B, N)
    band_share: float  # the share of the band and of the slot that one sub-band's data has
    usual_slopes: np.ndarray  # (B, N) a running mean of the payload that a dB adds to each user's new blocks


@lean_kernel
def _failing(sinr: float, needed_db: float, width_db: float) -> float:
    return 1 / (1 + math.exp(min((10 * math.log10(sinr + 1e-30) - needed_db) / width_db, 50.0)))


@lean_kernel
def _between(column: np.ndarray, place: float) -> float:
    low = min(int(place), len(column) - 2)
    return column[low] + (place - low) * (column[low + 1] - column[low])


@lean_kernel
def _mcs_at(table: McsTable, sinr: float) -> float:
    """The mean MCS that is picked about this effective SINR: half a step under the one that it just supports."""
    low = 0
    while low < len(table.threshold) - 2 and table.threshold[low + 1] <= sinr:
        low += 1
    place = low - 0.5 + (sinr - table.threshold[low]) / (table.threshold[low + 1] - table.threshold[low])
    return min(max(place, 0.0), len(table.threshold) - 1.0)


@lean_kernel
def _resend_value(table: McsTable, block: Any, true: np.ndarray, band_share: float, can_wait: bool) -> float:
    """The payload if the block is decoded, or else the worth of its information, less what that was worth before."""
    carried = min(
        math.log2(1 + effective_sinr(true, table.beta[block.mcs])), table.modulation_order[block.mcs]
    )
    information = block.information + carried * len(true) * band_share / block.resources
    needed_db, cost = table.midpoint_db[block.mcs], RESEND_COST * band_share / block.resources
    needed = math.log2(1 + 10 ** (needed_db / 10))
    fails = _failing(2 ** min(information, 64.0) - 1, needed_db, DECODER_DB)
    later = max(min(information / needed, 1.0) - cost, 0.0) * (can_wait and block.tries + 1 < MAX_TRIES)
    before = max(min(block.information / needed, 1.0) - cost, 0.0) * can_wait
    return block.payload * (1 - fails + fails * later - before)


@lean_kernel
def grant_value(table: McsTable, links: Links, env: int, n: int, sinrs: np.ndarray, played: bool) -> float:
    """The priced bits of user ``n``'s block with these true and predicted ``sinrs`` (2, sub-bands).

    They are in units of one sub-band's rate. A block that is ``played`` enters its user's ``usual_slopes``.
    """
    true, predicted, blocks, can_wait = sinrs[0], sinrs[1], links.processes[env, n], not links.urgent[env, n]
    block, scale = blocks[next_process(blocks, links.steps[env])], links.prices[env, n] / links.band_share
    if not len(true):
        return 0.0
    if block.tries:
        return scale * _resend_value(table, block, true, links.band_share, can_wait)
    offset_db, mean = links.users[env, n].offset_db, 0.0
    backoff = 10 ** (offset_db / 10)
    for sinr in predicted:
        mean += sinr / len(predicted)
    beta = _between(table.beta, _mcs_at(table, mean / backoff))
    mcs, effective = _mcs_at(table, effective_sinr(predicted, beta) / backoff), effective_sinr(true, beta)
    payload = min(_between(table.efficiency, mcs) * len(true) * links.band_share, links.queued[env, n])
    needed_db = _between(table.midpoint_db, mcs)
    if not can_wait:
        return scale * payload * (1 - _failing(effective, needed_db, DECODER_DB))
    spread_db, needed = max(offset_db, 0.0), 10 ** (needed_db / 10)
    width_db, bits = RISK_DB + RISK_GROWTH * spread_db, math.log2(1 + needed)
    risk = _failing(effective, needed_db, width_db)
    slope = payload * BITS_PER_DB * needed / (1 + needed) / bits
    usual_slope = slope if links.queued[env, n] < math.inf else links.usual_slopes[env, n] or slope
    if played:
        links.usual_slopes[env, n] = SLOPE_MEMORY * usual_slope + (1 - SLOPE_MEMORY) * slope
    carried = (
        min(math.log2(1 + effective) / bits, 1.0) - RESEND_COST / len(true) * risk * TARGET_BLER / USUAL_RISK
    )
    later = RISK_PRICE * width_db * usual_slope * (risk - USUAL_RISK / (1 + USUAL_FALL * spread_db))
    return scale * (payload * carried - later)


@lean_kernel
def _gather(out: np.ndarray, sinrs: np.ndarray, n: int, skipped: int, stop: int) -> int:
    """Copy user ``n``'s true and predicted ``sinrs`` (2, F, N) on the sub-bands that it has before ``stop``."""
    count = 0
    for band in range(stop):
        if band != skipped and sinrs[1, band, n] > 0.0:
            out[0, count], out[1, count], count = sinrs[0, band, n], sinrs[1, band, n], count + 1
    return count


@kernel
def slot_values(table: McsTable, links: Links, sinrs: np.ndarray, played: bool) -> np.ndarray:
    """The worth (B,) of whole decisions, whose ``sinrs`` (B, 2, F, N) are 0 where there is no grant."""
    values, own = np.zeros(len(sinrs)), np.empty((2, sinrs.shape[2]))
    for env in range(len(sinrs)):
        for n in range(sinrs.shape[3]):
            count = _gather(own, sinrs[env], n, -1, sinrs.shape[2])
            values[env] += grant_value(table, links, env, n, own[:, :count], played)
    return values


@kernel
def band_values(
    table: McsTable, links: Links, sinrs: np.ndarray, tried: tuple, true: np.ndarray, predicted: np.ndarray
) -> np.ndarray:
    """What T schedules add to the decisions of ``slot_values``, each in place of one sub-band's users.

    ``tried`` are the fields of ``Schedules``. Where a block's worth has a limit, as a resent one's or a short queue's
    has, the later sub-bands are left out: they were given in the knowledge of this one.
    """
    (envs, bands, users, _), last = tried, sinrs.shape[2]
    values, own = np.zeros(len(envs)), np.empty((2, last))
    for row in range(len(envs)):
        env, band = envs[row], bands[row]
        for j, n in enumerate(users[row]):
            if n != NOBODY:
                count, carried = _gather(own, sinrs[env], n, band, last), math.log2(1 + predicted[row, j])
                for sinr in own[1, :count]:
                    carried += math.log2(1 + sinr)
                if links.users[env, n].resend or carried * links.band_share > links.queued[env, n]:
                    count = _gather(own, sinrs[env], n, band, band)
                own[0, count], own[1, count] = true[row, j], predicted[row, j]
                values[row] += grant_value(table, links, env, n, own[:, : count + 1], False)
                values[row] -= grant_value(table, links, env, n, own[:, :count], False)
    return values
