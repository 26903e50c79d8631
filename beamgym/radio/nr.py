"""The 5G NR link: one transport block for each scheduled user and slot, with link adaptation and HARQ.

The base station picks the highest MCS whose BLER is at most 0.1 at the predicted effective SINR, less the offset
of the user's outer loop. The block's fate is drawn at the true one. A failed block is sent again before new data, and
its tries add their mutual information, as under incremental redundancy. One draw serves all of a block's tries, so the
chance that it is still not decoded is the BLER at what it has gathered.
"""

import math
from collections.abc import Set
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from beamgym.compat.aliases import moved_names
from beamgym.compute.draws import uniform
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.threads import run_in_slices
from beamgym.config import System, setting, whole
from beamgym.radio.frame import Frame
from beamgym.radio.link import NO_FEEDBACK, PENDING, Delivery, Link, Offer
from beamgym.radio.mcs import McsTable, block_error_rate, effective_sinr, mcs_table
from beamgym.radio.olla import MAX_OFFSET_DB, NACK_STEP_DB, adapt_offset, best_mcs
from beamgym.stage import LOG_LIMIT, Batch, Entry, Start

MAX_TRIES = 4
TDD_PROCESSES = 16  # the most HARQ processes that a user has under TDD
# A user's outer loop is saturated if more than this share of its first tries had an offset at the limit.
SATURATED_SHARE = 0.1
BLOCKS_PER_THREAD = 200
_OBSERVED = ("link_offset_db", "link_rate", "ack", "resend", "resend_size")

# A HARQ process: one transport block, from its first try until the base station hears how its last one ended.
PROCESS = np.dtype(
    [
        ("tries", np.int64),  # 0 for a free process
        ("decoded", np.bool_),
        ("first_at", np.int64),  # the slot of the first try
        ("heard_at", np.int64),  # the first slot in which the base station knows of the latest try
        ("band_share", np.float64),  # of the latest try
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
        ("anchor_db", np.float64),  # see ``adapt_offset``
        ("ack", np.float64),  # −1 if a NACK has just been heard, +1 if only ACKs have, else 0
        ("resend", np.float64),  # the payload of the oldest block that is known to have failed, or 0
        ("mcs", np.int64),  # of the latest try
        # The rest are counts of first tries, for the metrics.
        ("first_tries", np.int64),
        ("first_failures", np.int64),
        ("lowest_tries", np.int64),  # at MCS 0
        ("lowest_failures", np.int64),
        ("saturated_tries", np.int64),  # with the offset within a step of its limit
    ],
    align=True,
)


class _Slot(NamedTuple):
    """One user's part of a slot."""

    step: int
    heard_at: int  # the first slot in which the base station knows the fate of this one's block
    band_share: float  # its sub-bands and layers, as a share of the band
    resources: float  # the same, times the share of the slot that carries data
    queued: float
    position: float
    draw: float  # for a new block


class NRLink(Link):
    """The base station knows a try's fate ``ack_delay`` slots later, or under TDD after the next uplink slot."""

    predicts = has_blocks = True
    changing = (*Link.changing, "processes", "users")
    uses = ("bandwidth_mhz", "slot_ms", "pf_beta")

    ack_delay: int = setting(4, whole(1, 64))

    def __init__(self, batch: Batch, frame: Frame) -> None:
        super().__init__(batch, frame)
        places = range(len(frame.shares))
        self._ack_waits = np.array([frame.next_uplink(at + self.ack_delay - 1) + 1 - at for at in places])
        # A new block starts only if none waits to be resent, so each live one was sent within the longest wait.
        processes = min(self._ack_waits.max(), TDD_PROCESSES) if frame.time_division else self.ack_delay
        self._slot_bits = self.config.slot_bits
        self.users = np.zeros((batch.size, self.config.users), USER)
        self.processes = np.zeros((*self.users.shape, processes), PROCESS)

    @classmethod
    def entries(cls, config: System) -> dict[str, Entry]:
        shape = (config.receivers,)
        return {
            "link_offset_db": Entry(shape, -MAX_OFFSET_DB, MAX_OFFSET_DB, "feedback"),
            "link_rate": Entry(shape, 0.0, LOG_LIMIT, "feedback"),
            "ack": Entry(shape, -1.0, 1.0, "feedback"),
            "resend": Entry(shape, 0.0, 1.0, "feedback"),
            **({"resend_size": Entry(shape, 0.0, LOG_LIMIT, "feedback")} if config.full_observation else {}),
        }

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self.users[env], self.processes[env] = 0, 0

    def transmit(self, offer: Offer) -> Delivery:
        grant, config, shape = offer.grant, self.config, offer.queued.shape
        by_receiver, by_user = np.zeros((2, shape[0], config.receivers)), np.zeros((10, *shape))
        pending = np.zeros((*shape, self.processes.shape[2]), PENDING)
        # Numba takes a plain tuple from Python faster than a named one, and a stack faster than its arrays.
        state = tuple(mcs_table()), self.users, self.processes, self.steps, self.keys, self._ack_waits
        inputs = grant.envs, grant.users, *offer[1:], self._slot_bits
        arguments: tuple[Any, ...] = (*state, *inputs, by_receiver, by_user, pending)
        run_in_slices(partial(_transmit, *arguments), len(grant.envs), -(-BLOCKS_PER_THREAD // config.users))
        *amounts, heard_shares, heard_rates = by_user
        self._smooth_link_rate(grant.envs, heard_shares, heard_rates)
        return Delivery._make((by_receiver[0], by_receiver[1], *amounts, pending))

    def offsets_db(self, env: int) -> np.ndarray:
        return self.users["offset_db"][env].copy()

    def acks(self, env: int) -> np.ndarray:
        return self.users["ack"][env].copy()

    def next_resends(self, env: int) -> np.ndarray:
        return self.users["resend"][env].copy()

    def observe(self, wanted: Set[str]) -> dict[str, np.ndarray]:
        entries = np.empty((len(_OBSERVED), self.batch.size, self.config.receivers), np.float32)
        _observe(self.users, self.link_rate, entries)
        return dict(zip(_OBSERVED, entries, strict=True))

    def metrics(self, envs: np.ndarray) -> dict[str, Any]:
        users = self.users[envs]
        tries, failures, lowest_tries, lowest_failures = (
            int(users[name].sum())
            for name in ("first_tries", "first_failures", "lowest_tries", "lowest_failures")
        )
        return {
            "bler": failures / (tries or math.nan),
            "adapted_bler": (failures - lowest_failures) / (tries - lowest_tries or math.nan),
            "first_tries": tries,
            "lowest_mcs_share": lowest_tries / (tries or math.nan),
            "saturated_share": float(
                np.mean(users["saturated_tries"] > SATURATED_SHARE * users["first_tries"])
            ),
        }


@lean_kernel
def _observe(users: np.ndarray, link_rate: np.ndarray, entries: np.ndarray) -> None:
    """Fill the ``entries`` (5, B, N), in the order of ``_OBSERVED``."""
    width = entries.shape[2] // users.shape[1]
    for env in range(len(users)):
        for n, user in enumerate(users[env]):
            size = min(math.log2(1.0 + user.resend), LOG_LIMIT) if user.resend else 0.0
            values = user.offset_db, min(link_rate[env, n], LOG_LIMIT), user.ack, np.sign(user.resend), size
            for index, value in enumerate(values):
                for row in range(n * width, (n + 1) * width):
                    entries[index, env, row] = value


@lean_kernel
def next_process(blocks: np.ndarray, step: int) -> int:
    """The oldest block that waits to be resent, or else a free process, or else −1."""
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
    block.heard_at, block.band_share = slot.heard_at, slot.band_share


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
    """Send one user's block, a new one if none waits. Returns its process, or −1 if nothing could be sent."""
    index = next_process(blocks, slot.step)
    if index < 0 or (blocks[index].tries == 0 and slot.queued <= 0.0):
        return -1
    block = blocks[index]
    if block.tries == 0:
        block.mcs = best_mcs(table, predicted, 10.0 ** (user.offset_db / 10.0), slot.resources * bits)
        block.resources, block.information, block.position = slot.resources, 0.0, slot.position
        block.first_at, block.draw = slot.step, slot.draw
        block.payload = min(table.efficiency[block.mcs] * slot.resources, slot.queued)
    _try(table, block, sinrs, slot, bits)
    user.mcs = block.mcs
    if block.tries == 1:
        user.first_tries += 1
        user.first_failures += not block.decoded
        user.lowest_tries += block.mcs == 0
        user.lowest_failures += block.mcs == 0 and not block.decoded
        user.saturated_tries += abs(user.offset_db) > MAX_OFFSET_DB - NACK_STEP_DB
    return index


@lean_kernel
def _oldest_to_hear(blocks: np.ndarray, step: int, after: int) -> int:
    """Of the blocks whose ACK or NACK is known from this slot on, the oldest that began ``after`` a slot, or −1."""
    chosen = -1
    for index in range(len(blocks)):
        block = blocks[index]
        is_due = block.tries > 0 and block.heard_at == step and block.first_at > after
        if is_due and (chosen < 0 or block.first_at < blocks[chosen].first_at):
            chosen = index
    return chosen


@lean_kernel
def _hear(table: McsTable, user: Any, blocks: np.ndarray, step: int) -> tuple[int, float, float, float]:
    """Take in the ACKs and NACKs that are known from this slot on, the oldest block's first.

    Returns their number, and the sums of their tries' shares of the band, of their rates and of the acked payloads.
    """
    count, share, rate, acked, user.ack = 0, 0.0, 0.0, 0.0, 0.0
    index = _oldest_to_hear(blocks, step, -1)
    while index >= 0:
        block = blocks[index]
        user.ack = 1.0 if block.decoded and user.ack >= 0.0 else -1.0
        if block.tries == 1:
            adapt_offset(table, user, block.mcs, block.decoded)
        if block.decoded or block.tries == MAX_TRIES:
            block.tries = 0
        count, share = count + 1, share + block.band_share
        rate += table.efficiency[block.mcs] * block.resources * block.decoded
        acked += block.payload * block.decoded
        index = _oldest_to_hear(blocks, step, block.first_at)
    return count, share, rate, acked


@lean_kernel
def _list_pending(user: Any, blocks: np.ndarray, step: int, out: Delivery, row: int, n: int) -> None:
    """Write what one user has outstanding at the start of slot ``step``: in truth, and as far as has been heard."""
    for index in range(len(blocks)):
        block, pending = blocks[index], out.pending[row, n, index]
        if block.tries:
            pending.position, pending.payload, pending.failed = (
                block.position,
                block.payload,
                block.heard_at <= step,
            )
            out.in_flight[row, n] += block.payload * (block.tries < MAX_TRIES and not block.decoded)
            out.resend[row, n] += block.payload * pending.failed
            out.unheard[row, n] += block.payload * (not pending.failed)
    user.resend = blocks[next_process(blocks, step)].payload if out.resend[row, n] else 0.0


@kernel
def _transmit(
    columns: tuple,
    users: np.ndarray,
    processes: np.ndarray,
    steps: np.ndarray,
    keys: np.ndarray,
    ack_waits: np.ndarray,
    envs: np.ndarray,
    scheduled: np.ndarray,
    sinrs: np.ndarray,
    predicted: np.ndarray,
    data_share: np.ndarray,
    queued: np.ndarray,
    position: np.ndarray,
    slot_bits: float,
    by_receiver: np.ndarray,
    by_user: np.ndarray,
    pending: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Play the rows from ``start`` to ``stop``, and fill theirs of a ``Delivery``, whose fields come in three stacks.

    ``by_user`` ends with two more arrays: the shares of the band and the rates that have just been heard of.
    """
    table, heard_shares, heard_rates = McsTable(*columns), by_user[8], by_user[9]
    amounts = by_user[0], by_user[1], by_user[2], by_user[3], by_user[4], by_user[5], by_user[6], by_user[7]
    out = Delivery(*((by_receiver[0], by_receiver[1]) + amounts + (pending,)))  # noqa: RUF005
    count, receivers, bands = users.shape[1], out.rates.shape[1], scheduled.shape[1]
    width = receivers // count
    true, expected = np.empty((count, bands * width)), np.empty((count, bands * width))
    granted, bands_of_row = np.empty(count, np.int64), np.empty(receivers, np.int64)
    for row in range(start, stop):
        env, step = envs[row], steps[envs[row]]
        heard_at = step + ack_waits[step % len(ack_waits)]
        granted.fill(0)
        bands_of_row.fill(0)
        for band in range(bands):
            for i, receiver in enumerate(scheduled[row, band]):
                if receiver >= 0:
                    n = receiver // width
                    true[n, granted[n]] = sinrs[row, band, i]
                    expected[n, granted[n]] = predicted[row, band, i]
                    granted[n] += 1
                    bands_of_row[receiver] += 1
        for n in range(count):
            user, blocks, size, rate = users[env, n], processes[env, n], granted[n], 0.0
            if size:
                share, draw = size / bands, uniform(keys[env], step * count + n)
                slot = _Slot(
                    step, heard_at, share, share * data_share[row], queued[row, n], position[row, n], draw
                )
                index = _send(table, user, blocks, true[n, :size], expected[n, :size], slot, slot_bits)
                if index < 0:  # A grant that carried nothing is known at once to have yielded nothing.
                    heard_shares[row, n] = share
                else:
                    block = blocks[index]
                    rate = table.efficiency[block.mcs] * block.resources * block.decoded / size
                    out.taken[row, n] = block.payload * (block.tries == 1)
                    out.served[row, n] = block.payload * block.decoded
                    out.lost[row, n] = block.payload * (block.tries == MAX_TRIES and not block.decoded)
                    out.position[row, n] = block.position
            heard, share, heard_rates[row, n], out.acked[row, n] = _hear(table, user, blocks, step + 1)
            heard_shares[row, n] += share
            _list_pending(user, blocks, step + 1, out, row, n)
            for receiver in range(n * width, (n + 1) * width):
                out.rates[row, receiver] = bands_of_row[receiver] * rate
                out.feedback[row, receiver] = heard_rates[row, n] / heard / width if heard else NO_FEEDBACK


__getattr__ = moved_names(__name__)
