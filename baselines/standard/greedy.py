"""Each sub-band's users under RZF: add the one who raises the weighted sum rate most, until none does."""

import numpy as np

from baselines.standard.rank_one import try_users
from baselines.standard.slot import Slot, serve, wanting
from baselines.standard.work import Work, load_candidates, new_work, swap_candidates
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.radio.grant import NOBODY

ROUNDING = 1e-9


@lean_kernel
def is_worth_adding(slot: Slot, before: float, after: float, own: float) -> bool:
    """Whether one more user is served, who changes the weighted sum rate so and has this SINR or rate of its ``own``.

    A user who gets nothing can still raise the sum, through the regulariser L / P.
    """
    return slot.fill or (own > 0.0 and after > before * (1.0 + ROUNDING))


@lean_kernel
def _best(values: np.ndarray, users: np.ndarray) -> int:
    """The place of most value. Of several, it is that of the first of their ``users``."""
    best, most = 0, values[0]
    for place in range(len(users)):
        if values[place] > most or (values[place] == most and users[place] < users[best]):
            best, most = place, values[place]
    return best


@lean_kernel
def _bonus(slot: Slot, served: np.ndarray, band: int, n: int) -> float:
    """What receiver ``n`` gets on top of its weighted rate, when those of ``served`` (N,) belong to served users."""
    return slot.bonuses[n, 0] + (0.0 if served[n] else slot.bonuses[n, 1] * (band + 1) / len(slot.estimate))


@kernel
def greedy_users(slot: Slot, beams: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The users (F, Ns) on these ``beams``, padded with −1, their weighted sum rate, and their SINRs (F, Ns)."""
    bands, receivers, _ = slot.estimate.shape
    users, sinrs = np.empty((bands, slot.streams), np.int64), np.zeros((bands, slot.streams))
    need, served = np.empty(len(slot.need)), np.zeros(receivers, np.bool_)
    candidates, chosen = np.empty(receivers, np.int64), np.empty(slot.streams, np.int64)
    scratch = need, served, candidates, chosen
    return users, _fill(new_work(slot, len(beams), receivers), slot, beams, users, sinrs, scratch), sinrs


@lean_kernel
def _fill(
    work: Work, slot: Slot, beams: np.ndarray, users: np.ndarray, sinrs: np.ndarray, scratch: tuple
) -> float:
    (need, served, candidates, chosen), total = scratch, 0.0
    width = len(served) // len(need)
    for user in range(len(need)):
        need[user] = slot.need[user]
    for band in range(len(users)):
        offered, count, value = wanting(slot, need, candidates), 0, 0.0
        load_candidates(work, slot, band, candidates[:offered], beams, need)
        while count < min(slot.streams, offered):
            # The chosen users are moved behind the others, so that they are not tried again.
            others = offered - count
            try_users(work, slot, chosen[:count], max(count - 1, 0), others, offered, len(beams))
            for place in range(others if len(slot.bonuses) else 0):
                work.values[0, place] += _bonus(slot, served, band, candidates[place])
            best, last = _best(work.values[0], candidates[:others]), others - 1
            if not is_worth_adding(slot, value, work.values[0, best], work.sinrs[count, best]):
                break
            swap_candidates(work, slot, best, last, count, len(beams))
            candidates[best], candidates[last] = candidates[last], candidates[best]
            chosen[count], count, value = last, count + 1, work.values[0, best]
            if len(slot.bonuses):
                value -= _bonus(slot, served, band, candidates[last])
                for row in range(width):
                    served[candidates[last] // width * width + row] = True
            for j in range(count):
                sinrs[band, j] = work.sinrs[j, best]
        for j in range(count):
            users[band, j] = candidates[chosen[j]]
            serve(slot, need, users[band, j], sinrs[band, j])
        for j in range(count, slot.streams):
            users[band, j] = NOBODY
        total += value
    return total


@kernel
def with_each_user(slot: Slot, band: int, chosen: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """The weighted sum rate (N,) of one sub-band's ``chosen`` users and each further one."""
    receivers = len(slot.weights)
    work = new_work(slot, len(beams), receivers)
    load_candidates(work, slot, band, np.arange(receivers), beams, slot.need)
    try_users(work, slot, chosen, 0, receivers, receivers, len(beams))
    return work.values[0, :receivers].copy()
