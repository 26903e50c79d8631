"""The Lyapunov optimum (17): the best utility over time-sharings of schedules, each at its ergodic rates.

It bounds the policies that use statistical CSI alone. Where the schedules are too many to list, column
generation gives a utility that can be reached, the *best known*, which is not an upper bound.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from baselines.ergodic import (
    CHOOSING,
    SCORING,
    SEARCHING,
    Link,
    by_receiver,
    checked_samples,
    draw_gains,
    ergodic_rates,
    link_of,
    sample_stream,
    viewed_link,
)
from baselines.exhaustive import TABLE_SAMPLES, rate_table, schedule_count, schedule_limit
from baselines.mixing import Utility, best_shares, checked_utility
from baselines.problem import checked_problem
from baselines.search import SEARCH_SAMPLES
from baselines.search.pool import Pool
from beamgym.engine.config import Config
from beamgym.errors import InputError, whole_number
from beamgym.policies.view import View

GAP_TOLERANCE = 1e-7  # per user
SEARCH_ROUNDS = 60
PRICE_NOISE = 0.15  # Perturbs the prices for a search's starting point, so that the searches differ.


@dataclass(frozen=True)
class TimeSharing:
    """A mix of schedules. It was chosen on one set of fading samples, and is scored on another."""

    rates: np.ndarray
    """Each user's average rate (users,) in bit/s/Hz, its antennas summed."""
    utility: float
    """The utility of ``rates``, with natural logarithms."""
    gap: float | None
    """How much more utility any mix could have on the first set of samples. None for a best-known mix."""
    shares: np.ndarray
    """The share of time (schedules,) that goes to each row of ``users`` and ``beams``."""
    users: np.ndarray
    """The indices (schedules, Ns) of each schedule's users."""
    beams: np.ndarray
    """The indices (schedules, K) of each schedule's beams."""


@dataclass(frozen=True)
class _Drop:
    link: Link
    utility: Utility
    user_antennas: int
    samples: int
    seed: int

    def by_user(self, rates: np.ndarray) -> np.ndarray:
        return rates.reshape(len(rates), -1, self.user_antennas).sum(axis=2)

    def mix(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best shares for rate vectors (schedules, N), and the prices (N,) that they put on the rates."""
        columns = self.by_user(rates)
        shares = best_shares(columns, self.utility)
        return shares, self.utility.prices(shares @ columns).repeat(self.user_antennas)

    def scored(
        self, shares: np.ndarray, users: np.ndarray, beams: np.ndarray, gap: float | None
    ) -> TimeSharing:
        shares, users, beams = shares[shares > 0], users[shares > 0], beams[shares > 0]
        rng, rates = sample_stream(self.seed, SCORING), np.zeros(users.shape)
        # Each schedule gets new samples in proportion to its share, so their errors average out.
        for row, repeats in enumerate(np.ceil(32 * shares).astype(int)):
            for _ in range(repeats):
                gains = draw_gains(self.link, self.samples, rng)
                rates[row] += ergodic_rates(self.link, gains, users[row, None], beams[row, None])[0] / repeats
        average = shares @ self.by_user(by_receiver(self.link, users, rates))
        return TimeSharing(average, self.utility.value(average), gap, shares, users, beams)


def can_list(config: Config) -> bool:
    """Whether the system of ``config`` is small enough for ``optimum`` and the policy ``exhaustive``."""
    count = schedule_count(config.receivers, config.num_antennas, config.streams, config.beams)
    return count <= schedule_limit(config.streams, config.beams)


def optimum(view: View, *, samples: int = TABLE_SAMPLES) -> TimeSharing:
    """The optimum of the present drop of ``view``, under its env's utility, precoder and link.

    The mix is chosen on ``samples`` draws of the fading.
    """
    return _listed(_viewed(view, samples))


def best_known(view: View, *, samples: int = TABLE_SAMPLES, rounds: int = SEARCH_ROUNDS) -> TimeSharing:
    """The best mix that ``rounds`` of column generation find for the present drop of ``view``.

    The mix is chosen on ``samples`` draws of the fading.
    """
    return _generated(_viewed(view, samples), rounds)


def optimum_of(
    factors: ArrayLike,
    streams: int,
    beams: int | None = None,
    *,
    power: float,
    utility: str = "pf",
    pf_offset: float = 0.0,
    per_user: bool = False,
    user_antennas: int = 1,
    samples: int = TABLE_SAMPLES,
    seed: int = 0,
) -> TimeSharing:
    """The best time-sharing among all schedules, under RZF and Shannon's rates.

    Args:
        factors: G_n (N, M, rank), with ``R_n = G_n G_nᴴ`` on the beams. Channels (N, M) count as rank one. A user
            with several antennas has that many adjacent rows.
        streams: Ns, the users to schedule.
        beams: K, the beams to select. None is Ns.
        power: the total power P, at unit noise.
        utility: ``"pf"`` for ``Σ ln(rate + c)``, or ``"sum"``.
        pf_offset: c, in bit/s/Hz.
        per_user: whether the users get equal powers, as under ``power="per_user"``.
        user_antennas: the antennas of each user.
        samples: the draws of the fading on which the mix is chosen.
        seed: fixes those draws.
    """
    link = _checked_link(factors, streams, beams, power, per_user)
    return _listed(_checked_drop(link, utility, pf_offset, user_antennas, samples, seed))


def best_known_of(
    factors: ArrayLike,
    streams: int,
    beams: int | None = None,
    *,
    power: float,
    utility: str = "pf",
    pf_offset: float = 0.0,
    per_user: bool = False,
    user_antennas: int = 1,
    samples: int = TABLE_SAMPLES,
    seed: int = 0,
    rounds: int = SEARCH_ROUNDS,
) -> TimeSharing:
    """The best time-sharing that a search finds, under RZF and Shannon's rates. It is not an upper bound.

    Args:
        factors: G_n (N, M, rank), with ``R_n = G_n G_nᴴ`` on the beams. Channels (N, M) count as rank one. A user
            with several antennas has that many adjacent rows.
        streams: Ns, the users to schedule.
        beams: K, the beams to select. None is Ns.
        power: the total power P, at unit noise.
        utility: ``"pf"`` for ``Σ ln(rate + c)``, or ``"sum"``.
        pf_offset: c, in bit/s/Hz.
        per_user: whether the users get equal powers, as under ``power="per_user"``.
        user_antennas: the antennas of each user.
        samples: the draws of the fading on which the mix is chosen.
        seed: fixes those draws.
        rounds: the rounds of column generation.
    """
    link = _checked_link(factors, streams, beams, power, per_user)
    return _generated(_checked_drop(link, utility, pf_offset, user_antennas, samples, seed), rounds)


def _checked_link(factors: ArrayLike, streams: int, beams: int | None, power: float, per_user: bool) -> Link:
    return link_of(checked_problem(factors, np.ones(np.shape(factors)[:1]), streams, beams, power), per_user)


def _checked_drop(link: Link, utility: str, offset: float, width: int, samples: int, seed: int) -> _Drop:
    if len(link.factors) % whole_number("user_antennas", width):
        raise InputError(
            f"{len(link.factors)} rows of factors do not make whole users of user_antennas={width}. "
            "Give each user one row for each of its antennas."
        )
    return _Drop(link, checked_utility(utility, offset), width, checked_samples(samples), seed)


def _viewed(view: View, samples: int) -> _Drop:
    config = view.config
    return _checked_drop(
        viewed_link(view), config.utility, config.pf_offset, config.rows_per_user, samples, view.seed
    )


def _listed(drop: _Drop) -> TimeSharing:
    """Mix a few schedules, add those that the mix's prices favour, and repeat until none is left."""
    table, receivers = rate_table(drop.link, drop.samples, drop.seed), len(drop.link.factors)
    peaks = np.zeros(receivers)
    np.maximum.at(peaks, table.users, table.rates)
    rows, places = np.nonzero(table.rates == peaks[table.users])
    rows = np.unique(rows[np.unique(table.users[rows, places], return_index=True)[1]])  # each receiver's best
    while True:
        rates = by_receiver(drop.link, table.users[rows], table.rates[rows])
        shares, prices = drop.mix(rates)
        values = table.values(prices)
        gap = max(float(values.max() - shares @ values[rows]), 0.0)
        favoured = np.setdiff1d((-values).argsort(kind="stable")[: 4 * receivers], rows)
        if gap <= GAP_TOLERANCE * receivers or not len(favoured):
            return drop.scored(shares, table.users[rows], table.beams[rows], gap)
        rows = np.concatenate([rows, favoured])


def _generated(drop: _Drop, rounds: int) -> TimeSharing:
    """Column generation: mix the schedules found so far, and search for better ones under the mix's prices."""
    link, receivers, rounds = drop.link, len(drop.link.factors), whole_number("rounds", rounds, 0, 100_000)
    openings = max(3 * -(-receivers // link.streams), receivers)
    gains = draw_gains(link, drop.samples, sample_stream(drop.seed, CHOOSING))
    pool, rng = Pool(link, gains, openings + receivers + 3 * rounds), sample_stream(drop.seed, SEARCHING)
    # IGS under proportional-fair weights fills the pool first. Each user that it left out then gets a schedule.
    served = np.full(receivers, 1e-9)
    for _ in range(openings):
        row = pool.add_greedy(1 / served)
        served += pool.rates[row]
    for missed in np.flatnonzero(~pool.rates.any(axis=0)):
        pool.add_greedy((np.arange(receivers) == missed).astype(float))
    shares, prices = drop.mix(pool.rates)
    for _ in range(rounds):
        start = pool.add_greedy(prices * rng.lognormal(0.0, PRICE_NOISE, receivers))
        for row in (start, rng.choice(len(shares), p=shares)):
            pool.add_climbed(row, prices, SEARCH_SAMPLES, rng)
        shares, prices = drop.mix(pool.rates)
    users, beams = (np.array(part) for part in zip(*pool.schedules, strict=True))
    return drop.scored(shares, users, beams, None)
