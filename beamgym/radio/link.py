"""The link stage: from SINRs to bits. Amounts are in bit/s/Hz over the whole band, for one slot."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.config import System
from beamgym.own import OwnCode, has_state
from beamgym.radio.frame import Frame
from beamgym.radio.grant import NOBODY, Grant
from beamgym.stage import Batch, Stage, Start

NO_FEEDBACK = -1.0
LINK_RATE_START = 0.25  # as a share of a user's rate without interference

# A transport block that the base station has sent, and has heard neither as delivered nor as lost for good.
PENDING = np.dtype([("position", np.float64), ("payload", np.float64), ("failed", np.bool_)], align=True)


class Offer(NamedTuple):
    """What a link has to work with in one slot."""

    grant: Grant
    sinrs: np.ndarray  # (E, F, Ns) on the true channel
    predicted: np.ndarray  # (E, F, Ns) as the base station expects them, if the link ``predicts``
    data_share: np.ndarray  # (E,) of the slot, after the frame's overhead and the pilots
    queued: np.ndarray  # (E, U) what each user has to send: infinite with full buffers
    position: np.ndarray  # (E, U) where that starts in the user's stream of bits


class Delivery(NamedTuple):
    """What the link did. All are (E, U), but the first two, which are (E, N), and the last.

    The fields from ``resend`` on hold what the base station has heard. They tell no fate before its ACK or NACK.
    """

    rates: np.ndarray  # what each receiver could have taken
    feedback: np.ndarray  # a rate that the base station hears of in this slot, or ``NO_FEEDBACK``
    taken: np.ndarray  # from the queue
    served: np.ndarray  # delivered
    lost: np.ndarray  # given up
    position: np.ndarray  # where the served or lost bits start in the user's stream
    in_flight: np.ndarray  # taken, and neither served nor lost yet
    resend: np.ndarray  # known to have failed, and waiting to be sent again
    acked: np.ndarray  # heard in this slot to have been delivered
    unheard: np.ndarray  # sent, with no ACK or NACK yet
    pending: np.ndarray  # (E, U, processes) of ``PENDING``: the blocks of ``resend`` and ``unheard``


class Link(Stage, ABC):
    """Turns each user's SINRs into delivered bits."""

    keyword = "link"
    not_inherited = ("is_shannon",)
    is_shannon: ClassVar[bool] = False
    predicts: ClassVar[bool] = False
    """Whether it needs the SINRs that the base station expects."""
    has_blocks: ClassVar[bool] = False
    """Whether it sends blocks of real bits, which can fail and be lost."""

    changing: ClassVar[tuple[str, ...]] = ("link_rate", "_granted")

    def __init__(self, batch: Batch, frame: Frame) -> None:
        super().__init__(batch)
        self.link_rate = self.per_user()
        """What each user's grants are known to have yielded, scaled to the whole band and smoothed, (B, U)."""
        self._granted = self.per_user()  # the smoothed share of the band that those grants had

    @classmethod
    def memoryless(cls, config: System) -> bool:
        """Whether a rate depends on its SINR alone, so that ``rate`` can score any schedule."""
        return False

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        config = self.config
        self.link_rate[env] = LINK_RATE_START * np.log2(
            1 + self.batch.power / config.streams * start.mean_gain
        )
        self._granted[env] = config.streams / config.users

    @abstractmethod
    def transmit(self, offer: Offer) -> Delivery:
        """Play one slot."""

    def rate(self, sinrs: np.ndarray) -> np.ndarray:
        """The rate for each linear SINR, if the link is ``memoryless``."""
        raise NotImplementedError

    def offsets_db(self, env: int) -> np.ndarray:
        """What the base station takes off each user's predicted SINR, (U,)."""
        return self.per_user()[env]

    def acks(self, env: int) -> np.ndarray:
        """For each user (U,): −1 if a NACK has just been heard, +1 if only ACKs have, and else 0."""
        return self.per_user()[env]

    def next_resends(self, env: int) -> np.ndarray:
        """The payload (U,) of the failed block that each user's next grant would carry, or 0 if none waits."""
        return self.per_user()[env]

    def _smooth_link_rate(self, envs: np.ndarray, shares: np.ndarray, rates: np.ndarray) -> None:
        """Enter grants of these ``shares`` (E, U) of the band, which are now known to have yielded ``rates``."""
        _smooth(self.link_rate, self._granted, envs, shares, rates, self.config.pf_beta)


@lean_kernel
def _smooth(
    link_rate: np.ndarray,
    granted: np.ndarray,
    envs: np.ndarray,
    shares: np.ndarray,
    rates: np.ndarray,
    beta: float,
) -> None:
    """``link_rate`` is the smoothed rate over the smoothed share of the band. It holds while there is no grant."""
    for row, env in enumerate(envs):
        for user in range(shares.shape[1]):
            granted[env, user] = max(beta * granted[env, user] + (1.0 - beta) * shares[row, user], 1e-9)
            surprise = rates[row, user] - shares[row, user] * link_rate[env, user]
            link_rate[env, user] = max(
                link_rate[env, user] + (1.0 - beta) * surprise / granted[env, user], 0.0
            )


class Shannon(Link):
    """``log2(1 + SINR)``, averaged over the sub-bands. Nothing fails."""

    is_shannon = True

    @classmethod
    def memoryless(cls, config: System) -> bool:
        return True

    def rate(self, sinrs: np.ndarray) -> np.ndarray:
        return np.log1p(sinrs) / math.log(2)

    def transmit(self, offer: Offer) -> Delivery:
        grant, shape = offer.grant, offer.queued.shape
        by_receiver, by_user = np.zeros((2, shape[0], self.config.receivers)), np.zeros((4, *shape))
        _add_up_rates(
            grant.users, self._place_rates(offer), offer.data_share, offer.queued, by_receiver, by_user
        )
        served, nothing = by_user[0], by_user[3]
        if self.config.follows_packets:
            self._smooth_link_rate(grant.envs, by_user[1], by_user[2])
        heard = nothing, served, nothing, np.empty((*shape, 0), PENDING)
        return Delivery(
            by_receiver[0], by_receiver[1], served, served, nothing, offer.position, nothing, *heard
        )

    def _place_rates(self, offer: Offer) -> np.ndarray:
        """The rate (E, F, Ns) in each place of the grant. Those of unused places do not count."""
        if self.is_shannon:
            return self.rate(offer.sinrs)
        rates, scheduled = np.zeros(offer.sinrs.shape), offer.grant.users != NOBODY
        if scheduled.any():
            rates[scheduled] = self.rate(offer.sinrs[scheduled])
        return rates


@lean_kernel
def _add_up_rates(
    users: np.ndarray,
    place_rates: np.ndarray,
    data_share: np.ndarray,
    queued: np.ndarray,
    by_receiver: np.ndarray,
    by_user: np.ndarray,
) -> None:
    """Fill zeros with the receivers' rates and feedback, and the users' served data, shares of the band and rates."""
    bands, receivers = users.shape[1], by_receiver.shape[2]
    width = receivers // queued.shape[1]
    for row in range(len(users)):
        rates, feedback = by_receiver[0, row], by_receiver[1, row]
        for band in range(bands):
            for place, receiver in enumerate(users[row, band]):
                if receiver != NOBODY:
                    rates[receiver] += place_rates[row, band, place]
                    feedback[receiver] += 1.0  # For now, it counts the sub-bands.
        for n in range(queued.shape[1]):
            granted = rate = 0.0
            for receiver in range(n * width, (n + 1) * width):
                rates[receiver] = rates[receiver] / bands * data_share[row]
                granted, rate = granted + feedback[receiver], rate + rates[receiver]
                feedback[receiver] = rates[receiver] if feedback[receiver] else NO_FEEDBACK
            by_user[0, row, n] = min(rate, queued[row, n])
            by_user[1, row, n], by_user[2, row, n] = granted / bands, rate


class OwnLink(Shannon):
    """``f(sinr) -> rate``, entry by entry, in place of Shannon's formula.

    An object with state is called once a slot, with its downlink's SINRs (N,), or (F, N) with sub-bands. They are 0
    for those who are not scheduled, and what it returns for those is not used.
    """

    own = True

    def __init__(self, batch: Batch, frame: Frame) -> None:
        super().__init__(batch, frame)
        self._code = OwnCode(self.keyword, self.config.link, "f(sinr) -> rate")

    @classmethod
    def memoryless(cls, config: System) -> bool:
        return not has_state(config.link)

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self._code.reset(env, start.key)

    def rate(self, sinrs: np.ndarray) -> np.ndarray:
        return self._code.call(None, sinrs.shape, sinrs.copy())

    def _place_rates(self, offer: Offer) -> np.ndarray:
        if not self._code.has_state:
            return super()._place_rates(offer)
        grant, receivers = offer.grant, self.config.receivers
        sinrs, shape = grant.spread(offer.sinrs, receivers), (*self.config.band_shape, receivers)
        rows = zip(grant.envs.tolist(), sinrs, strict=True)
        rates = np.reshape(
            [self._code.call(env, shape, row.reshape(shape)) for env, row in rows], sinrs.shape
        )
        return np.take_along_axis(rates, grant.users, axis=2)
