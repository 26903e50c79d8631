"""One slot's whole decision: the beams, then each sub-band's users on them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from baselines.standard.covering import NO_USERS, beams_for, has_beams_to_spare
from baselines.standard.greedy import ROUNDING, greedy_users, with_each_user
from baselines.standard.orthogonal import orthogonal_users
from baselines.standard.rank_one import try_beams
from baselines.standard.slot import NO_ERROR, Slot
from beamgym.mac.schedule import Schedule
from beamgym.radio.grant import NOBODY

FEWER_BEAMS = 0.8  # Where pilots cost, each trial keeps this share of the beams of the one before.
ROUNDS = 1
Chooser = Callable[[np.ndarray], tuple[np.ndarray, float]]
"""From beams to the users (F, Ns) on them, padded with −1, and their weighted sum rate."""


class Search(Protocol):
    """The weighted sum rates of a ``slot``'s schedules."""

    slot: Slot

    def users(self, beams: np.ndarray) -> tuple[np.ndarray, float]:
        """The greedy ``Chooser``."""

    def with_each_user(self, band: int, chosen: np.ndarray, beams: np.ndarray) -> np.ndarray:
        """That of one sub-band (N,), with each user beside the ``chosen``."""

    def with_each_beam(self, users: np.ndarray, beams: np.ndarray) -> np.ndarray:
        """That of all sub-bands (M,), with each beam beside these."""


class Compiled:
    """The ``Search`` under RZF."""

    def __init__(self, slot: Slot) -> None:
        self.slot = slot

    def users(self, beams: np.ndarray) -> tuple[np.ndarray, float]:
        return greedy_users(self.slot, beams)[:2]

    def with_each_user(self, band: int, chosen: np.ndarray, beams: np.ndarray) -> np.ndarray:
        return with_each_user(self.slot, band, chosen, beams)

    def with_each_beam(self, users: np.ndarray, beams: np.ndarray) -> np.ndarray:
        # The kernel knows no errors on the beams that it tries, so it cannot tell what a link would predict.
        slot = self.slot._replace(error=NO_ERROR, caution=0) if len(self.slot.error) else self.slot
        return try_beams(slot, users, beams)


class Plan(NamedTuple):
    """The ``users`` (F, Ns), padded with −1, and their ``beams``."""

    users: np.ndarray
    beams: np.ndarray

    def schedule(self, by_band: bool) -> Schedule:
        """With a row of users for each sub-band, or with the users of the only one."""
        return Schedule(self.users if by_band else self.users[0, self.users[0] != NOBODY], self.beams)


def plan(
    slot: Slot, beams: int, pilot_cost: float, choose: Chooser, shortlist: Chooser | None = None
) -> Plan:
    """Take the ``beams`` that cover the users best, by their weights, and ``choose`` the users on them.

    If there are beams enough for each layer to have its own, they cover only the users that ``shortlist``, or else
    ``choose``, would serve on all beams. They then follow the slot's ``drafts``. Where pilots cost, the last beams are
    given up for as long as that pays.
    """
    shortlisted = NO_USERS
    if has_beams_to_spare(slot, beams, pilot_cost > 0):
        shortlisted = (shortlist or choose)(np.arange(slot.estimate.shape[2]))[0]
    selected = beams_for(slot, beams, shortlisted)
    for _ in range(slot.drafts):
        selected = beams_for(slot, beams, (shortlist or choose)(selected)[0])
    users, value = choose(selected)
    if pilot_cost and not slot.fill:
        while count := int(FEWER_BEAMS * len(selected)):
            fewer, trial = choose(selected[:count])
            if trial * (1 - pilot_cost * count) <= value * (1 - pilot_cost * len(selected)):
                break
            users, selected, value = fewer, selected[:count], trial
    return Plan(users, selected)


def orthogonal_plan(slot: Slot, beams: int, alpha: float, pilot_cost: float = 0.0) -> Plan:
    """The ``plan`` with the users of SUS."""
    return plan(slot, beams, pilot_cost, lambda selected: orthogonal_users(slot, selected, alpha))


def greedy_plan(search: Search, beams: int, pilot_cost: float = 0.0, rounds: int = 0) -> Plan:
    """The ``plan`` with greedy users. In each of ``rounds``, every beam and then every user may be replaced.

    With one sub-band, so may then each user together with its strongest beam, and the single ones once more.
    """
    slot = search.slot
    users, selected = plan(slot, beams, pilot_cost, search.users, Compiled(slot).users)
    for _ in range(rounds):
        _exchange(selected, partial(search.with_each_beam, users))
        if not slot.fill:
            users = search.users(selected)[0]
        _exchange_users(search, users, selected)
        if len(users) == 1 and users[0, 0] != NOBODY:
            _exchange_pairs(search, users[0, : np.count_nonzero(users != NOBODY)], selected)
            _exchange(selected, partial(search.with_each_beam, users))
            _exchange_users(search, users, selected)
    return Plan(users, selected)


def _exchange_users(search: Search, users: np.ndarray, beams: np.ndarray) -> None:
    # Where a queue may run empty, a user's worth on one sub-band depends on the others.
    for band in range(len(users) if len(users) == 1 or np.isinf(search.slot.need).all() else 0):
        chosen = users[band, : np.count_nonzero(users[band] != NOBODY)]
        _exchange(chosen, partial(_with_each_allowed, search, band, beams))


def _exchange_pairs(search: Search, users: np.ndarray, beams: np.ndarray) -> None:
    """The user on trial is the outsider who would be best on all beams. It brings the beam that then serves best."""
    slot = search.slot
    gain, all_beams = np.abs(slot.estimate[0]), np.arange(slot.estimate.shape[2])
    value = search.with_each_user(0, users[:-1], beams)[users[-1]]
    for place in range(len(users) - 1, -1, -1):
        rest, spot = np.delete(users, place), gain[users[place], beams].argmax()
        promise = _with_each_allowed(Compiled(slot), 0, all_beams, rest)
        promise[users] = 0.0
        if promise[user := promise.argmax()] > 0.0:
            others = np.delete(beams, spot)
            values = search.with_each_beam(np.append(rest, user)[None], others)
            values[others] = -1.0
            if values[beam := values.argmax()] > value * (1 + ROUNDING):
                users[place], beams[spot], value = user, beam, values[beam]


def _with_each_allowed(search: Search, band: int, beams: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    slot = search.slot
    wanted = (slot.weights > 0) & np.repeat(slot.need > 0, len(slot.weights) // len(slot.need))
    return search.with_each_user(band, chosen, beams) * (slot.fill | wanted)


def _exchange(chosen: np.ndarray, with_each: Callable[[np.ndarray], np.ndarray]) -> None:
    """Replace each of the ``chosen`` in turn, from the last, by the best one for the rest."""
    places = np.arange(len(chosen))
    for place in places[::-1]:
        rest = chosen[places != place]
        values = with_each(rest)
        values[rest] = -1.0
        if values[best := values.argmax()] > values[chosen[place]] * (1 + ROUNDING):
            chosen[place] = best
