"""The few hundred swaps of a user or a beam that look most promising from the statistical CSI."""

import numpy as np

from baselines.search.screening import STAYS
from beamgym.mac.schedule import Schedule

FEW_MOVES = 300  # A system with no more moves than this has them all screened.
LEAVING = 5  # This many of the least useful users, and as many beams, may leave the schedule.
ENTERING = 12  # This many of the most promising users, and as many beams, may enter it.


def candidate_moves(
    snr: np.ndarray, weights: np.ndarray, schedule: Schedule, rates: np.ndarray
) -> np.ndarray:
    """Distinct moves (count, 4) in sorted order. The first one changes nothing.

    ``snr`` (N, M) is ``(P / Ns) diag R``, and ``rates`` (Ns,) are those of the schedule's users.
    """
    users, beams = schedule
    waiting, free = _others(users, snr.shape[0]), _others(beams, snr.shape[1])
    if (len(users) * len(waiting) + 1) * (len(beams) * len(free) + 1) <= FEW_MOVES:
        of_users, of_beams = _swaps(len(users), waiting), _swaps(len(beams), free)
        return _in_order(_rows(*of_users[:, :, None], *of_beams), snr.shape)
    snr_in = snr[users]  # of the users in the schedule
    # A beam's value to a scheduled user is the weighted share of its power that comes through that beam.
    value = weights[users, None] * snr_in / (1.0 + snr_in[:, beams].sum(axis=1, keepdims=True))
    value /= 1.0 + (snr_in.sum(axis=0) - snr_in) / (1.0 + snr_in)
    own_place = value[:, beams].argmax(axis=1)
    idle_places = value[:, beams].sum(axis=0).argsort(kind="stable")[:LEAVING]
    groups = [_rows(STAYS, STAYS, STAYS, STAYS)]
    if len(free):
        promising = free[(-value[:, free].sum(axis=0)).argsort(kind="stable")[:ENTERING]]
        groups.append(_rows(STAYS, STAYS, idle_places[:, None], promising))
        groups.append(_rows(STAYS, STAYS, own_place, free[snr_in[:, free].argmax(axis=1)]))
    if len(waiting):
        snr_out = snr[waiting]  # of the users outside it
        promise = weights[waiting] * np.log1p((snr_out[:, free] if len(free) else snr_out).max(axis=1))
        entering = (-promise).argsort(kind="stable")[: 2 * ENTERING]
        leaving = (weights[users] * rates).argsort(kind="stable")[:LEAVING]
        # An entering user may also replace the user whose beams it shares most.
        overlap = np.sqrt(snr_out[entering]) @ np.sqrt(snr_in / (1.0 + snr_in.sum(axis=1, keepdims=True))).T
        slots = np.concatenate([overlap.argmax(axis=1), leaving.repeat(len(entering[:ENTERING]))])
        who = np.concatenate([entering, np.tile(entering[:ENTERING], len(leaving))])
        covered = snr_out[:, beams].max(axis=1) > 0.1 * snr_out.max(axis=1)
        keeps_beams = covered[who] | (np.arange(len(who)) < len(entering))
        groups.append(_rows(slots[keeps_beams], waiting[who[keeps_beams]], STAYS, STAYS))
        if len(free):
            wanted = free[snr_out[:, free].argmax(axis=1)]
            groups.append(_rows(slots, waiting[who], own_place[slots], wanted[who]))
    return _in_order(np.concatenate(groups), snr.shape)


def _swaps(slots: int, entering: np.ndarray) -> np.ndarray:
    """No swap, then every slot with every newcomer: (2, count)."""
    return np.array([[STAYS, *np.arange(slots).repeat(len(entering))], [STAYS, *np.tile(entering, slots)]])


def _in_order(moves: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    side = max(shape) + 1
    codes = (moves + 1) @ np.array([side**3, side, side**2, 1])
    return moves[np.unique(codes, return_index=True)[1]]


def moved(schedule: Schedule, move: np.ndarray) -> Schedule:
    """The schedule after a move."""
    users, beams = schedule.users.copy(), schedule.beams.copy()
    slot, user, place, beam = move
    if slot != STAYS:
        users[slot] = user
    if place != STAYS:
        beams[place] = beam
    return Schedule(users, beams)


def _others(chosen: np.ndarray, count: int) -> np.ndarray:
    left = np.ones(count, np.bool_)
    left[chosen] = False
    return np.flatnonzero(left)


def _rows(*columns: np.ndarray | int) -> np.ndarray:
    rows = np.empty((*np.broadcast(*columns).shape, 4), np.int64)
    for index, column in enumerate(columns):
        rows[..., index] = column
    return rows.reshape(-1, 4)
