"""The price of each user's bits: what delivering one now is worth, for files and for packets with deadlines."""

import math

import numpy as np

from agents.moves.cell.features import BELIEF, OUTLOOK, PACKET, USER
from agents.moves.cell.memory import KEPT, Memory
from agents.moves.inputs import SEEN, amount
from agents.moves.perceptrons import Packed, apply
from beamgym.compute.jit import lean_kernel

MIN_RATE, MAX_RATE = 0.1, 7.4  # about those of the lowest and the highest MCS, in bit/s/Hz
# A file is expected to get these shares of the SNR and the slots.
FILE_SNR_SHARE, FILE_SLOT_SHARE = 1 / 4, 1 / 2
ATTAINABLE_LOSS_DB = 3  # how far a user who is served alone falls short of its estimated SNR on all beams
EVEN_PRESSURE = 1.1  # A packet that needs this many times the slots that it has left is given an even chance.
MIN_PRICE = 1e-3  # in late packets for a slot's service. So a hopeless packet is served if no other waits.
# In slots of service. Of the last two, the one that gains more per bit sets the price.
GRANTS = (0.0, 1.0, 2.0)
MIN_GRANT = 0.2  # A smaller remainder of a packet is priced as if it took this share of a slot.


@lean_kernel
def file_price(memory: Memory, seen: np.ndarray, n: int) -> float:
    """The derivative of the log throughput of user ``n``'s oldest file."""
    rate = math.log2(1 + memory.kept[KEPT.mean_snr, n] * FILE_SNR_SHARE) * FILE_SLOT_SHARE
    return 1 / (amount(seen, SEEN.head_age, n) * rate + amount(seen, SEEN.head_left, n) + 1e-9)


@lean_kernel
def _head_backlog(seen: np.ndarray, n: int) -> float:
    """What is known to be left of the oldest packet. A failure counts only once its NACK has come."""
    left = amount(seen, SEEN.head_left, n)
    return left if seen[SEEN.resend, n] else min(amount(seen, SEEN.queues, n), left)


@lean_kernel
def _write_packet(rows: np.ndarray, n: int, backlog: float, slots: float, deadline: int) -> None:
    work = backlog / rows[PACKET.attainable_rate, n]
    rows[PACKET.backlog, n], rows[PACKET.work, n] = math.log1p(backlog), min(work / deadline, 3.0)
    rows[PACKET.pressure, n] = math.log(min(work / max(slots, 0.5), 10.0) + 0.05)
    rows[PACKET.time_left, n], rows[PACKET.log_time_left, n] = slots / deadline, math.log1p(slots)


@lean_kernel
def describe_packets(
    rows: np.ndarray, memory: Memory, beliefs: np.ndarray, seen: np.ndarray, deadline: int
) -> None:
    """Write the critic's features of each user's oldest packet, as it stands now."""
    features, kept, users = memory.features, memory.kept, seen.shape[1]
    for n in range(users):
        snr = kept[KEPT.estimated_snr, n] * 10 ** (
            -ATTAINABLE_LOSS_DB / 10 - seen[SEEN.link_offset_db, n] / 10
        )
        rows[PACKET.attainable_rate, n] = min(max(math.log2(1 + snr), MIN_RATE), MAX_RATE)
        slots = max(deadline + 1 - amount(seen, SEEN.head_age, n), 0.0)
        _write_packet(rows, n, _head_backlog(seen, n), slots, deadline)
        rows[PACKET.single_user_rate, n] = math.log2(1 + kept[KEPT.mean_snr, n])
        rows[PACKET.link_rate, n], rows[PACKET.resend, n] = seen[SEEN.link_rate, n], seen[SEEN.resend, n]
        rows[PACKET.estimated_gain, n] = features[USER.estimated_gain, n]
        rows[PACKET.trend, n], rows[PACKET.drift, n] = features[USER.trend, n], features[USER.drift, n]
        rows[PACKET.age, n], rows[PACKET.offset, n] = features[USER.age, n], features[USER.offset, n]
        rows[PACKET.error, n] = beliefs[BELIEF.error, n] / 2 + 1
    for n in range(users):
        busy = pressures = worst = works = earlier = coming = 0.0
        for other in range(users):
            if other != n and rows[PACKET.backlog, other] > 0.0:
                pressure = math.exp(rows[PACKET.pressure, other])
                chance = 1 / (1 + (pressure / EVEN_PRESSURE) ** 4)
                work = chance * rows[PACKET.work, other]
                is_earlier = seen[SEEN.head_age, other] > seen[SEEN.head_age, n]
                busy, pressures = busy + 1, pressures + chance * pressure
                worst = max(worst, chance * pressure)
                works, earlier = works + work, earlier + work * is_earlier
            elif other != n:
                nearness = min(kept[KEPT.idle, other] / deadline, 2.0) ** 2
                coming += nearness / (2 * rows[PACKET.attainable_rate, other] + 2)
        rows[PACKET.others_busy, n], rows[PACKET.others_pressure, n] = math.log1p(busy), pressures
        rows[PACKET.worst_pressure, n], rows[PACKET.others_work, n] = worst, works
        rows[PACKET.earlier_work, n], rows[PACKET.coming_work, n] = earlier, coming


@lean_kernel
def deadline_prices(
    critic: Packed, rows: np.ndarray, seen: np.ndarray, deadline: int, tables: tuple, prices: np.ndarray
) -> None:
    """How many fewer packets the ``critic`` expects to be late, for each bit of a grant in this slot.

    That counts the user's own packet, and the slots that it frees for the others. ``rows`` are overwritten.
    """
    (outlook, hidden, unserved_cost), users = tables, seen.shape[1]
    for grant in GRANTS:
        for n in range(users):
            backlog = max(_head_backlog(seen, n) - grant * rows[PACKET.attainable_rate, n], 0.0)
            _write_packet(rows, n, backlog, max(deadline - amount(seen, SEEN.head_age, n), 0.0), deadline)
        apply(critic, rows, outlook, hidden, users)
        for n in range(users):
            has_time, rate = deadline - amount(seen, SEEN.head_age, n) > 0.5, rows[PACKET.attainable_rate, n]
            late = 1 / (1 + math.exp(-outlook[OUTLOOK.late, n])) if has_time else 1.0
            cost = late * (rows[PACKET.backlog, n] > 0.0) + outlook[OUTLOOK.others_late, n]
            sent = min(_head_backlog(seen, n), grant * rate)
            if not grant:
                unserved_cost[n], prices[n] = cost, MIN_PRICE / rate
            elif sent:
                prices[n] = max(prices[n], (unserved_cost[n] - cost) / max(sent, MIN_GRANT * rate))
