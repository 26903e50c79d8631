"""The best time-sharing of given rate vectors: a concave problem on the simplex."""

from typing import NamedTuple

import numpy as np

from beamgym.engine.config import CHOICES
from beamgym.errors import one_of, real_number

_COMPLEMENTARITY = 1e-10
_SMALLEST_SHARE = 1e-8


class Utility(NamedTuple):
    """``Σ log(R̄_n + c)`` if ``fair``, and otherwise ``Σ R̄_n``."""

    fair: bool
    offset: float

    def value(self, rates: np.ndarray) -> float:
        """The utility of average rates (users,). A starved user can make it minus infinity."""
        with np.errstate(divide="ignore"):
            return float(np.log(rates + self.offset).sum() if self.fair else rates.sum())

    def prices(self, rates: np.ndarray) -> np.ndarray:
        """The gradient. A user left at exactly zero is one that no schedule reaches, and has no price."""
        if not self.fair:
            return np.ones_like(rates)
        shifted = rates + self.offset
        return np.divide(1.0, shifted, out=np.zeros_like(shifted), where=shifted > 1e-200)


def checked_utility(name: str, pf_offset: float) -> Utility:
    """The utility that the env's keywords ``utility`` and ``pf_offset`` name."""
    return Utility(
        one_of("utility", name, CHOICES["utility"]) == "pf", real_number("pf_offset", pf_offset, 0)
    )


def best_shares(columns: np.ndarray, utility: Utility) -> np.ndarray:
    """The shares of time (schedules,) that maximise the utility of ``shares @ columns``."""
    shifted = columns + utility.offset  # The shares sum to one, so the offset can go into each column.
    peaks = shifted.max(axis=0)
    reached = peaks > 1e-200
    if not (utility.fair and reached.any()):
        return (np.arange(len(columns)) == columns.sum(axis=1).argmax()).astype(float)
    shares = _interior_point(shifted[:, reached] / peaks[reached])
    shares[shares < _SMALLEST_SHARE * shares.sum()] = 0.0
    return shares / shares.sum()


def _interior_point(columns: np.ndarray) -> np.ndarray:
    """The multipliers x of ``max Σ log w`` subject to ``A w ≤ 1``, which are the shares up to a factor."""
    count, users = columns.shape
    prices = np.full(users, 0.5 / columns.sum(axis=1).max())
    shares, slack = np.full(count, users / count), 1.0 - columns @ prices
    length = 0.0
    for _ in range(200):
        rates = shares @ columns
        if shares @ slack < _COMPLEMENTARITY * users and np.abs(rates * prices - 1).max() < 1e-8:
            break
        target = max(0.05, (1 - length) / 2) * (shares @ slack) / count
        system = (columns.T * (shares / slack)) @ columns + np.diag(rates / prices)
        try:
            price_step = np.linalg.solve(system, 1 / prices - (target / slack) @ columns)
        except np.linalg.LinAlgError:  # No more precision is possible. The caller reports the gap.
            break
        slack_step = -columns @ price_step
        share_step = (target - shares * slack_step) / slack - shares
        fall = -min((price_step / prices).min(), (slack_step / slack).min(), (share_step / shares).min())
        length = 0.99 / max(fall, 0.99)
        prices, slack = prices + length * price_step, slack + length * slack_step
        shares = shares + length * share_step
    return shares
