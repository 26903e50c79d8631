"""The 5G NR link: one transport block for each scheduled user and slot, with link adaptation and HARQ.

The base station picks the highest MCS whose BLER is at most 0.1 at the predicted effective SINR, less the user's
offset. The block's fate is drawn at the true one. A failed block is sent again before new data, and its tries add
their mutual information, as under incremental redundancy. One draw serves all of a block's tries, so the chance that
it is still not decoded is the BLER at what it has gathered.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from beamgym.compute.draws import uniform
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.threads import run_in_slices
from beamgym.config import System, setting, whole
from beamgym.radio.link import NO_FEEDBACK, Delivery, Link, Offer
from beamgym.radio.mcs import (
    TARGET_BLER,
    McsTable,
    block_error_rate,
    effective_sinr,
    mcs_table,
    required_sinr,
)
from beamgym.stage import LOG_LIMIT, Batch, Entry, Start

MAX_TRIES = 4
NACK_STEP_DB = 1.0
ACK_STEP_DB = NACK_STEP_DB * TARGET_BLER / (1 - TARGET_BLER)
MAX_OFFSET_DB = 20.0
LINK_RATE_START = 0.25  # as a share of a user's rate without interference
BLOCKS_PER_THREAD = 600

# A HARQ process: one transport block, from its first try until the base station hears how its last one ended.
PROCESS = np.dtype(
    [
        ("tries", np.int64),  # 0 for a free process
        ("decoded", np.bool_),
        ("first_at", np.int64),  # the slot of the first try
        ("heard_at", np.int64),  # the first slot in which the base station knows of the latest try
        ("mcs", np.int64),
        ("resources", np.float64),  # of the first try, as a share of the band and the slot
        ("information", np.float64),  # gathered by the tries, in bits for each symbol of the first
        ("payload", np.float64),
        ("position", np.float64),
        ("draw", np.float64),  # uniform: the block fails while this is under its BLER
    ],
    align=True,
)
USER = np.dtype(
    [
        ("offset_db", np.float64),
        ("ack", np.float64),  # +1 or −1 if an ACK or a NACK has just been heard, else 0
        ("resend", np.bool_),  # whether a block is known to have failed
        (
            "link_rate",
            np.float64,
        ),  # what its grants have yielded, scaled to the whole band and smoothed as T is
        ("granted", np.float64),  # its smoothed share of the band
        ("mcs", np.int64),  # of the latest try
        ("first_tries", np.int64),
        ("first_failures", np.int64),
    ],
    align=True,
)


class _Slot(NamedTuple):
    """One user's part of a slot."""

    step: int
    resources: float  # its sub-bands and antennas, as a share of the band and the slot
    queued: float
    position: float
    draw: float  # for a new block


class NRLink(Link):
    """``ack_delay`` slots after a try, the base station knows its fate."""

    predicts = has_blocks = True
    changing = ("processes", "users")
    uses = ("bandwidth_mhz", "slot_ms", "pf_beta")

    ack_delay: int = setting(4, whole(1, 64))

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.users = np.zeros((batch.size, self.config.users), USER)
        # A new block starts only if none waits to be resent, so each live one was sent within the delay.
        self.processes = np.zeros((*self.users.shape, self.ack_delay), PROCESS)

    @classmethod
    def entries(cls, config: System) -> dict[str, Entry]:
        shape = (config.receivers,)
        return {
            "link_offset_db": Entry(shape, -MAX_OFFSET_DB, MAX_OFFSET_DB, "feedback"),
            "link_rate": Entry(shape, 0.0, LOG_LIMIT, "feedback"),
            "ack": Entry(shape, -1.0, 1.0, "feedback"),
            "resend": Entry(shape, 0.0, 1.0, "feedback"),
        }

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self.users[env], self.processes[env] = 0, 0
        config, users = self.config, self.users[env]
        users["link_rate"] = LINK_RATE_START * np.log2(
            1 + self.batch.power / config.streams * start.mean_gain
        )
        users["granted"] = config.streams / config.users

    def transmit(self, offer: Offer) -> Delivery:
        grant, config = offer.grant, self.config
        receivers, users = (
            np.zeros((2, len(grant.envs), config.receivers)),
            np.zeros((6, *offer.queued.shape)),
        )
        state = self.users, self.processes, self.steps, self.keys
        arrays = grant.envs, grant.users, offer.sinrs, offer.predicted, offer.data_share, offer.queued
        table = tuple(mcs_table())  # Numba takes a plain tuple from Python faster than a named one.
        inputs = (table, *state, *arrays, offer.position, config.slot_bits, config.pf_beta)
        work = partial(_transmit, *inputs, receivers, users)
        run_in_slices(work, len(grant.envs), -(-BLOCKS_PER_THREAD // config.users))
        return Delivery(*receivers, *users)

    def offsets_db(self, env: int) -> np.ndarray:
        return self.users["offset_db"][env].copy()

    def observe(self) -> dict[str, np.ndarray]:
        users = self.users
        return {
            "link_offset_db": self.by_receiver(users["offset_db"], np.float32),
            "link_rate": self.by_receiver(np.minimum(users["link_rate"], LOG_LIMIT), np.float32),
            "ack": self.by_receiver(users["ack"], np.float32),
            "resend": self.by_receiver(users["resend"], np.float32),
        }

    def metrics(self, env: int) -> dict[str, Any]:
        users = self.users[env]
        return {"bler": float(users["first_failures"].sum() / (users["first_tries"].sum() or math.nan))}


@lean_kernel
def _best_mcs(table: McsTable, sinrs: np.ndarray, backoff: float, symbols: float) -> int:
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
def next_process(blocks: np.ndarray, step: int) -> int:
    """The oldest block that waits to be resent, or else a free process."""
    chosen, free = -1, -1
    for index in range(len(blocks)):
        block = blocks[index]
        if block.tries == 0:
            free = index
        elif block.heard_at <= step and (chosen < 0 or block.first_at < blocks[chosen].first_at):
            chosen = index
    return free if chosen < 0 else chosen


@lean_kernel
def _try(table: McsTable, block: Any, sinrs: np.ndarray, slot: _Slot, slot_bits: float) -> None:
    """Send a block once more, and see whether it is decoded."""
    sinr = effective_sinr(sinrs, table.beta[block.mcs])
    carried = min(math.log1p(sinr) / math.log(2.0), table.modulation_order[block.mcs])
    block.information += carried * slot.resources / block.resources
    block.tries += 1
    combined = sinr if block.tries == 1 else math.expm1(min(block.information, 64.0) * math.log(2.0))
    bits = table.efficiency[block.mcs] * block.resources * slot_bits
    block.decoded = block.draw >= block_error_rate(table, block.mcs, combined, bits)


@lean_kernel
def _hear(table: McsTable, user: Any, blocks: np.ndarray, step: int) -> float:
    """Take in the ACK or NACK that is known from this slot on. Returns the rate that it tells of."""
    user.ack = 0.0
    for index in range(len(blocks)):
        block = blocks[index]
        if block.tries and block.heard_at == step:
            user.ack = 1.0 if block.decoded else -1.0
            if block.tries == 1:
                offset = user.offset_db + (-ACK_STEP_DB if block.decoded else NACK_STEP_DB)
                user.offset_db = min(max(offset, -MAX_OFFSET_DB), MAX_OFFSET_DB)
            if block.decoded or block.tries == MAX_TRIES:
                block.tries = 0
            return table.efficiency[block.mcs] * block.resources * block.decoded
    return NO_FEEDBACK


@lean_kernel
def _send(
    table: McsTable,
    user: Any,
    blocks: np.ndarray,
    sinrs: np.ndarray,
    predicted: np.ndarray,
    slot: _Slot,
    bits: float,
) -> int:
    """Send one user's block, a new one if none waits. Returns its process, or −1 if there was nothing to send."""
    index = next_process(blocks, slot.step)
    block = blocks[index]
    if block.tries == 0:
        if slot.queued <= 0.0:
            return -1
        block.mcs = _best_mcs(table, predicted, 10.0 ** (user.offset_db / 10.0), slot.resources * bits)
        block.resources, block.information, block.position = slot.resources, 0.0, slot.position
        block.first_at, block.draw = slot.step, slot.draw
        block.payload = min(table.efficiency[block.mcs] * slot.resources, slot.queued)
    _try(table, block, sinrs, slot, bits)
    block.heard_at, user.mcs = slot.step + len(blocks), block.mcs
    if block.tries == 1:
        user.first_tries += 1
        user.first_failures += not block.decoded
    return index


@lean_kernel
def _outstanding(blocks: np.ndarray, step: int) -> tuple[float, float]:
    """The payload in flight, and the part of it that is known by this slot to have failed."""
    in_flight = resend = 0.0
    for index in range(len(blocks)):
        block = blocks[index]
        if 0 < block.tries < MAX_TRIES and not block.decoded:
            in_flight += block.payload
            resend += block.payload * (block.heard_at <= step)
    return in_flight, resend


@lean_kernel
def _smooth(user: Any, share: float, rate: float, beta: float) -> None:
    """``link_rate`` is the smoothed rate over the smoothed share of the band. It holds while there is no grant."""
    user.granted = max(beta * user.granted + (1.0 - beta) * share, 1e-9)
    user.link_rate = max(user.link_rate + (1.0 - beta) * (rate - share * user.link_rate) / user.granted, 0.0)


@kernel
def _transmit(
    columns: tuple,
    users: np.ndarray,
    processes: np.ndarray,
    steps: np.ndarray,
    keys: np.ndarray,
    envs: np.ndarray,
    scheduled: np.ndarray,
    sinrs: np.ndarray,
    predicted: np.ndarray,
    data_share: np.ndarray,
    queued: np.ndarray,
    position: np.ndarray,
    slot_bits: float,
    beta: float,
    by_receiver: np.ndarray,
    by_user: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Play the rows from ``start`` to ``stop``. ``by_receiver`` and ``by_user`` stack the fields of a ``Delivery``."""
    table, taken, served, lost = McsTable(*columns), by_user[0], by_user[1], by_user[2]
    out = Delivery(by_receiver[0], by_receiver[1], taken, served, lost, by_user[3], by_user[4], by_user[5])
    count, receivers, bands = users.shape[1], out.rates.shape[1], scheduled.shape[1]
    width = receivers // count
    true, expected = np.empty((count, bands * width)), np.empty((count, bands * width))
    granted = np.empty(count, np.int64)
    for row in range(start, stop):
        env, step = envs[row], steps[envs[row]]
        granted.fill(0)
        for band in range(bands):
            for i in range(scheduled.shape[2]):
                if scheduled[row, band, i] >= 0:
                    n = scheduled[row, band, i] // width
                    true[n, granted[n]], expected[n, granted[n]] = (
                        sinrs[row, band, i],
                        predicted[row, band, i],
                    )
                    granted[n] += 1
                    out.rates[row, scheduled[row, band, i]] += 1.0  # for now, its number of sub-bands
        for n in range(count):
            user, blocks, size, rate = users[env, n], processes[env, n], granted[n], 0.0
            if size:
                draw = uniform(keys[env], step * count + n)
                slot = _Slot(step, size / bands * data_share[row], queued[row, n], position[row, n], draw)
                index = _send(table, user, blocks, true[n, :size], expected[n, :size], slot, slot_bits)
                if index >= 0:
                    block = blocks[index]
                    rate = table.efficiency[block.mcs] * block.resources * block.decoded / size
                    out.taken[row, n] = block.payload * (block.tries == 1)
                    out.served[row, n] = block.payload * block.decoded
                    out.lost[row, n] = block.payload * (block.tries == MAX_TRIES and not block.decoded)
                    out.position[row, n] = block.position
            heard = _hear(table, user, blocks, step + 1)
            out.in_flight[row, n], out.resend[row, n] = _outstanding(blocks, step + 1)
            user.resend = out.resend[row, n] > 0.0
            _smooth(user, size / bands, rate * size, beta)
            for receiver in range(n * width, (n + 1) * width):
                out.rates[row, receiver] *= rate
                out.feedback[row, receiver] = heard / width if heard >= 0.0 else NO_FEEDBACK
