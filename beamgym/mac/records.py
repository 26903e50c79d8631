"""What a user's own weighting or reward is told, for one downlink at a time."""

from typing import NamedTuple

import numpy as np


class Accounts(NamedTuple):
    """The users between two slots. Each array is (users,), and amounts are in bit/s/Hz times slots.

    A reward gets the truth. A weighting gets what the base station has heard, which under the NR link differs in
    ``in_flight``, ``delivered`` and ``smoothed_rate``: a block's fate enters them with its ACK or NACK.
    """

    step: np.ndarray
    """The slots played since the reset: one number."""
    queues: np.ndarray
    """Q: the virtual queue in its own unit, or with real traffic what has not been sent yet."""
    units: np.ndarray
    """s, the unit of each queue. It is 1 with real traffic."""
    backlog: np.ndarray
    """What there is to send or to send again. It is infinite with full buffers."""
    in_flight: np.ndarray
    """What has been sent, and is neither delivered nor lost yet."""
    delivered: np.ndarray
    """The total since the reset."""
    smoothed_rate: np.ndarray
    """T of proportional fairness, ``T ← β T + (1 − β) served``, in bit/s/Hz. It is never 0."""
    head_age: np.ndarray
    """The slots that the oldest packet in the backlog will have waited by the end of the next one, or 0."""
    head_left: np.ndarray = np.zeros(0)
    """That packet's part of the backlog."""
    link_rate: np.ndarray = np.zeros(0)
    """What a user's grants have yielded in bit/s/Hz, scaled to the whole band. It is kept where packets are."""
    late_share: np.ndarray = np.zeros(0)
    """The share of a user's packets so far that still had a backlog at their deadline."""

    @property
    def average_rate(self) -> np.ndarray:
        """The mean delivered rate (users,) since the reset, in bit/s/Hz."""
        return self.delivered / np.maximum(self.step, 1)[..., None]

    def of(self, row: int) -> "Accounts":
        """A copy of the part of a batch that belongs to the downlink in ``row``."""
        return Accounts(*(part[row].copy() for part in self))


class StepRecord(NamedTuple):
    """One slot. The arrays are (users,) in bit/s/Hz, with a user's antennas summed, unless stated."""

    before: Accounts
    """The accounts as the action was chosen."""
    after: Accounts
    """The accounts once the slot has been played."""
    weights: np.ndarray
    """Those that the action was chosen under."""
    rates: np.ndarray
    """What the link could carry."""
    served: np.ndarray
    """What was delivered."""
    arrived: np.ndarray
    """What joined the queues: packets, or the admissions to virtual queues."""
    lost: np.ndarray
    """What was given up: after the last try, past its deadline, or for want of room."""
    users: np.ndarray
    """The scheduled receivers (Ns,), or (F, Ns) with sub-bands, padded with −1."""
    beams: np.ndarray
    """The selected beams (K,), padded with −1."""

    def of(self, row: int) -> "StepRecord":
        """A copy of the part of a batch that belongs to the downlink in ``row``."""
        return StepRecord(self.before.of(row), self.after.of(row), *(part[row].copy() for part in self[2:]))
