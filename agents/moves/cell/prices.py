"""The price of a bit of each user's: what delivering it now is worth to the env's headline metric."""

import math

import numpy as np

from agents.moves.cell.features import BELIEF, OUTLOOK, PACKET, USER
from agents.moves.cell.memory import KEPT, SEEN, Memory, Rules
from agents.moves.perceptrons import Packed, apply
from beamgym.compute.jit import lean_kernel

TOP_RATE = 7.4  # of the highest MCS, in bit/s/Hz
LEAST_PRICE = 1e-3  # of a slot's service, in late packets. A hopeless packet is served if no other waits.
GRANTS = (0.0, 1.0, 2.0)  # in slots' worth of service: none, then those of which the better sets a price


@lean_kernel
def amount(seen: np.ndarray, row: int, n: int) -> float:
    """An entry that is observed as ``log2(1 + x)``."""
    return math.expm1(seen[row, n] * math.log(2.0))


@lean_kernel
def file_price(memory: Memory, seen: np.ndarray, n: int) -> float:
    """The derivative of a file's log throughput, if it goes on at half of the rate that its user would get alone."""
    rate = math.log2(1 + memory.kept[KEPT.power, n] / 4) / 2
    return 1 / (amount(seen, SEEN.head_age, n) * rate + amount(seen, SEEN.head_left, n) + 1e-9)


@lean_kernel
def _head_backlog(seen: np.ndarray, n: int) -> float:
    """What is known to be left of the oldest packet. A failure counts only once its NACK has come."""
    left = amount(seen, SEEN.head_left, n)
    return left if seen[SEEN.resend, n] else min(amount(seen, SEEN.queues, n), left)


@lean_kernel
def _write_packet(rows: np.ndarray, n: int, backlog: float, slots: float, deadline: int) -> None:
    work = backlog / (4 * rows[PACKET.hoped_rate, n])
    rows[PACKET.backlog, n], rows[PACKET.work, n] = math.log1p(backlog) / 2, min(work / deadline, 3.0)
    rows[PACKET.pressure, n] = math.log(min(work / max(slots, 0.5), 10.0) + 0.05)
    rows[PACKET.time_left, n], rows[PACKET.log_time_left, n] = slots / deadline, math.log1p(slots) / 2


@lean_kernel
def describe_packets(
    rows: np.ndarray, memory: Memory, beliefs: np.ndarray, seen: np.ndarray, rules: Rules
) -> None:
    """Write the critic's features of each user's oldest packet, as it stands now."""
    features, users = memory.features, seen.shape[1]
    for n in range(users):
        snr = memory.kept[KEPT.estimated, n] * 10 ** (-0.3 - seen[SEEN.link_offset_db, n] / 10)
        rows[PACKET.hoped_rate, n] = min(max(math.log2(1 + snr), 0.1), TOP_RATE) / 4
        slots = max(rules.deadline + 1 - amount(seen, SEEN.head_age, n), 0.0)
        _write_packet(rows, n, _head_backlog(seen, n), slots, rules.deadline)
        rows[PACKET.alone, n] = math.log2(1 + memory.kept[KEPT.power, n]) / 4
        rows[PACKET.link_rate, n] = seen[SEEN.link_rate, n] / 4
        rows[PACKET.estimated_gain, n] = features[USER.estimated_gain, n]
        rows[PACKET.trend, n] = features[USER.trend, n]
        rows[PACKET.drift, n] = features[USER.drift, n]
        rows[PACKET.error, n] = beliefs[BELIEF.error, n] / 2 + 1
        rows[PACKET.age, n], rows[PACKET.offset, n] = features[USER.age, n], features[USER.offset, n]
        rows[PACKET.resend, n] = seen[SEEN.resend, n]
    for n in range(users):
        busy = pressures = worst = works = earlier = coming = 0.0
        for other in range(users):
            if other != n and rows[PACKET.backlog, other] > 0.0:
                pressure = math.exp(rows[PACKET.pressure, other])
                chance = 1 / (1 + (pressure / 1.1) ** 4)
                work = chance * rows[PACKET.work, other]
                is_first = seen[SEEN.head_age, other] > seen[SEEN.head_age, n]
                busy = busy + 1
                pressures = pressures + chance * pressure
                worst = max(worst, chance * pressure)
                works, earlier = works + work, earlier + work * is_first
            elif other != n:
                coming += min(memory.kept[KEPT.idle, other] / rules.deadline, 2.0) ** 2 / (
                    8 * rows[PACKET.hoped_rate, other] + 2
                )
        rows[PACKET.others_busy, n], rows[PACKET.others_pressure, n] = math.log1p(busy), pressures
        rows[PACKET.worst_pressure, n], rows[PACKET.others_work, n] = worst, works
        rows[PACKET.earlier_work, n], rows[PACKET.coming_work, n] = earlier, coming


@lean_kernel
def deadline_prices(
    critic: Packed, rows: np.ndarray, seen: np.ndarray, deadline: int, tables: tuple, prices: np.ndarray
) -> None:
    """How many fewer packets the ``critic`` expects to be late, for each bit of a grant in this slot.

    That counts the user's own packet, and the room that it leaves for the others. ``rows`` are overwritten.
    """
    (outlook, scratch, unserved), users = tables, seen.shape[1]
    for slots_worth in GRANTS:
        for n in range(users):
            backlog = max(_head_backlog(seen, n) - slots_worth * 4 * rows[PACKET.hoped_rate, n], 0.0)
            _write_packet(rows, n, backlog, max(deadline - amount(seen, SEEN.head_age, n), 0.0), deadline)
        apply(critic, rows, outlook, scratch, users)
        for n in range(users):
            has_time, rate = rows[PACKET.time_left, n] * deadline > 0.5, 4 * rows[PACKET.hoped_rate, n]
            late = 1 / (1 + math.exp(-outlook[OUTLOOK.late, n])) if has_time else 1.0
            cost = late * (rows[PACKET.backlog, n] > 0.0) + outlook[OUTLOOK.others_late, n]
            sent = min(_head_backlog(seen, n), slots_worth * rate)
            if not slots_worth:
                unserved[0, n], prices[n] = cost, LEAST_PRICE / rate
            elif sent:
                prices[n] = max(prices[n], (unserved[0, n] - cost) / max(sent, 0.2 * rate))
