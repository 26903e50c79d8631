"""Packets in real queues: their ages, and how each one ends.

A user's bits form one stream, in order of arrival. A packet is a stretch of it, and so is a transport block, so a
block that is delivered or lost, in whatever order, is credited to the packets that it overlaps.

The tallies follow the truth. What a policy can see follows what the base station has heard: a packet keeps its place
in the queue until the last of its blocks has been heard of.
"""

import math
from typing import Any

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel

NO_DEADLINE = 2**62
BINS_PER_OCTAVE, DELAY_BINS = 8, 200

PACKET = np.dtype(
    [
        ("born", np.int64),  # the first slot that could carry it
        ("start", np.float64),
        ("size", np.float64),
        ("delivered", np.float64),
        ("lost", np.float64),
        ("open", np.bool_),
    ],
    align=True,
)
# One user's ring of packets, and the tallies of those that have ended.
BUFFER = np.dtype(
    [
        ("head", np.int64),
        ("count", np.int64),
        ("finished", np.int64),
        ("failed", np.int64),  # turned away, late, or with lost bits
        ("retired", np.int64),  # that the base station is done with
        ("known_late", np.int64),  # of those, the ones that still had a backlog at their deadline
        ("rate_sum", np.float64),  # over both kinds, of what was delivered over the slots that it took
    ],
    align=True,
)


def delay_edges() -> np.ndarray:
    """The longest delay, in slots, that each bin of a histogram of delays holds."""
    return np.floor(2 ** (np.arange(DELAY_BINS) / BINS_PER_OCTAVE) + 1e-9)


@lean_kernel
def _close(buffer: Any, packet: Any, now: int, finished: bool, delays: np.ndarray) -> None:
    slots = now - packet.born
    packet.open = False
    buffer.rate_sum += packet.delivered / slots
    buffer.finished += finished
    buffer.failed += not finished
    if finished:
        delays[min(math.ceil(BINS_PER_OCTAVE * math.log2(slots) - 1e-9), DELAY_BINS - 1)] += 1


@lean_kernel
def _rounding(packet: Any) -> float:
    """An amount of this packet so small that it is only the rounding of positions in the stream."""
    return 1e-9 * packet.size + 1e-13 * (packet.start + packet.size)


@lean_kernel
def _overlap(packet: Any, start: float, amount: float) -> float:
    """How much of a stretch of the stream belongs to this packet."""
    return max(min(packet.start + packet.size, start + amount) - max(packet.start, start), 0.0)


@lean_kernel
def _credit(
    buffer: Any, ring: np.ndarray, start: float, amount: float, delivered: bool, now: int, delays: np.ndarray
) -> None:
    """Enter a stretch of the stream as delivered or as lost. A packet that has lost any bit fails."""
    for place in range(buffer.count):
        packet = ring[(buffer.head + place) % len(ring)]
        if packet.start >= start + amount:
            break
        overlap = _overlap(packet, start, amount)
        if packet.open and overlap > 0.0:
            packet.delivered += overlap * delivered
            packet.lost += overlap * (not delivered)
            if packet.delivered + packet.lost >= packet.size - _rounding(packet):
                _close(buffer, packet, now, packet.lost <= _rounding(packet), delays)


@lean_kernel
def _backlog(packet: Any, unsent_from: float, pending: np.ndarray, with_unheard: bool) -> float:
    """What there is of a packet to send or to send again, and if asked what has had no ACK or NACK yet."""
    total = _overlap(packet, unsent_from, math.inf)
    for index in range(len(pending)):
        if with_unheard or pending[index].failed:
            total += _overlap(packet, pending[index].position, pending[index].payload)
    return total if total > _rounding(packet) else 0.0


@lean_kernel
def _retire(
    buffer: Any,
    ring: np.ndarray,
    unsent_from: float,
    pending: np.ndarray,
    now: int,
    deadline: int,
    delays: np.ndarray,
) -> float:
    """Free the packets at the head that are known to have ended, or are late. Returns where the last late one ends.

    Under a deadline, a packet that has lost bits stays until then, since those bits count towards the delay.
    """
    expired_to = 0.0
    while buffer.count:
        packet = ring[buffer.head]
        is_late, is_damaged = now - packet.born >= deadline, packet.lost > _rounding(packet)
        if is_late:
            expired_to = packet.start + packet.size
            buffer.known_late += _backlog(packet, unsent_from, pending, False) > 0.0
        elif _backlog(packet, unsent_from, pending, True) or (is_damaged and deadline != NO_DEADLINE):
            break
        if packet.open:
            _close(buffer, packet, now, not (is_late or is_damaged), delays)
        buffer.retired += 1
        buffer.head, buffer.count = (buffer.head + 1) % len(ring), buffer.count - 1
    return expired_to


@lean_kernel
def _head(
    buffer: Any, ring: np.ndarray, unsent_from: float, pending: np.ndarray, now: int
) -> tuple[int, float]:
    """The age and the backlog of the oldest packet that has a backlog, or zeros."""
    for place in range(buffer.count):
        packet = ring[(buffer.head + place) % len(ring)]
        backlog = _backlog(packet, unsent_from, pending, False)
        if backlog:
            return now + 1 - packet.born, backlog
    return 0, 0.0


@lean_kernel
def play_slot(
    buffers: np.ndarray,
    rings: np.ndarray,
    delays: np.ndarray,
    users: np.ndarray,
    steps: np.ndarray,
    envs: np.ndarray,
    link: tuple[np.ndarray, np.ndarray, np.ndarray],
    sizes: np.ndarray,
    counts: np.ndarray,
    deadline: int,
    ledger: np.ndarray,
) -> None:
    """Credit what the link did, drop what is late, and take in ``counts`` packets of ``sizes``.

    ``link`` has a delivery's taken, position and pending. What was late or found no room is added to what is lost, in
    the ``ledger`` and in the accounts ``users``. Those also get each user's ``_head``.
    """
    taken, position, pending = link
    for row in range(len(envs)):
        env = envs[row]
        now = steps[env] + 1
        for user in range(buffers.shape[1]):
            buffer, ring, blocks = buffers[env, user], rings[env, user], pending[row, user]
            account, entry, dropped = users[env, user], ledger[row, user], 0.0
            amount = entry.served + entry.lost
            if amount > 0.0:
                _credit(buffer, ring, position[row, user], amount, entry.served > 0.0, now, delays[env])
            account.queue -= taken[row, user]
            unsent_from = account.accepted - account.queue
            expired_to = _retire(buffer, ring, unsent_from, blocks, now, deadline, delays[env])
            if expired_to:
                dropped = max(account.queue - (account.accepted - expired_to), 0.0)
                account.queue = min(account.queue, account.accepted - expired_to)
            size, count = sizes[row, user], counts[row, user]
            let_in = min(count, len(ring) - buffer.count)
            for _ in range(let_in):
                packet = ring[(buffer.head + buffer.count) % len(ring)]
                packet.born, packet.start, packet.size = now, account.accepted, size
                packet.delivered, packet.lost, packet.open = 0.0, 0.0, True
                buffer.count += 1
                account.accepted += size
                account.queue += size
            buffer.failed += count - let_in
            dropped += (count - let_in) * size
            entry.arrived, entry.lost = count * size, entry.lost + dropped
            account.lost += dropped
            account.head_age, account.head_left = _head(buffer, ring, unsent_from, blocks, now)


@kernel
def undelivered_bits(buffers: np.ndarray, rings: np.ndarray, envs: np.ndarray) -> np.ndarray:
    """What has not been delivered (E, U) of the packets that each user holds."""
    amounts = np.zeros((len(envs), buffers.shape[1]))
    for row, env in enumerate(envs):
        for user in range(buffers.shape[1]):
            for place in range(buffers[env, user].count):
                packet = rings[env, user, (buffers[env, user].head + place) % rings.shape[2]]
                amounts[row, user] += max(packet.size - packet.delivered, 0.0)
    return amounts


@lean_kernel
def mean_rates(
    buffers: np.ndarray,
    rings: np.ndarray,
    steps: np.ndarray,
    envs: np.ndarray,
    youngest: int,
    out: np.ndarray,
) -> None:
    """Write each user's mean (E, U), over its packets, of what one got over the slots that it took. NaN with none.

    An open packet counts with what it has so far, once it is ``youngest`` slots old.
    """
    for row in range(len(envs)):
        env, now = envs[row], steps[envs[row]]
        for user in range(buffers.shape[1]):
            buffer = buffers[env, user]
            total, count = buffer.rate_sum, buffer.finished + buffer.failed
            for place in range(buffer.count):
                packet = rings[env, user, (buffer.head + place) % rings.shape[2]]
                if packet.open and now - packet.born >= youngest:
                    total, count = total + packet.delivered / (now - packet.born), count + 1
            out[row, user] = total / count if count else math.nan
