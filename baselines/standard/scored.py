"""The greedy choice under any precoder and link, through an env's ``Scorer``. It is far slower than ``rank_one``."""

import numpy as np

from baselines.standard.greedy import is_worth_adding
from baselines.standard.slot import Slot, wanting
from beamgym.policies.view import View
from beamgym.radio.ageing import EstimateError
from beamgym.radio.grant import NOBODY

ERROR_DRAWS = 4


class Scored:
    """A ``Search``. An expected rate is a mean over a few draws of the error."""

    def __init__(self, slot: Slot, view: View) -> None:
        self.slot, self._scorer, config = slot, view.scorer, view.config
        self._own_rates, self._pilot_cost = config.stages.link.memoryless(config), config.pilot_cost
        # The precoder is given the env's weights and the true correlations, whatever the slot is ranked by.
        self._weights, self._correlation = view.weights, view.estimate_error.correlation
        self._truths = slot.channel[None] if len(slot.channel) else slot.estimate[None]
        if len(slot.error) and self._own_rates and not len(slot.channel):
            phases = np.random.default_rng([view.seed, view.step]).random((ERROR_DRAWS, *slot.estimate.shape))
            errors = np.sqrt(slot.error) * np.exp(2j * np.pi * phases)
            self._truths = np.sqrt(slot.kept)[:, None] * slot.estimate + errors

    def users(self, beams: np.ndarray) -> tuple[np.ndarray, float]:
        slot, need = self.slot, self.slot.need.copy()
        bands, receivers, _ = slot.estimate.shape
        users, total = np.full((bands, slot.streams), NOBODY), 0.0
        width, candidates = receivers // len(need), np.empty(receivers, np.int64)
        for band in range(bands):
            others, value, carried = (
                candidates[: wanting(slot, need, candidates)],
                0.0,
                np.zeros(slot.streams),
            )
            weights = slot.weights * np.repeat(need > 0, width)
            for count in range(min(slot.streams, len(others))):
                trials = _each_added(users[band, :count], others)
                counted, rates = self._rates(band, trials, beams[None])
                values = (weights[trials] * counted).sum(axis=1)
                best = values.argmax()
                if not is_worth_adding(slot, value, values[best], rates[best, count]):
                    break
                users[band, count], carried[: count + 1] = others[best], rates[best]
                others, value = np.delete(others, best), values[best]
            np.subtract.at(need, users[band] // width, carried)
            total += value
        return users, total

    def with_each_user(self, band: int, chosen: np.ndarray, beams: np.ndarray) -> np.ndarray:
        trials = _each_added(chosen, np.arange(len(self.slot.weights)))
        values, others = np.zeros(len(trials)), ~np.isin(trials[:, -1], chosen)
        values[others] = self._values(band, trials[others], beams[None])
        return values

    def with_each_beam(self, users: np.ndarray, beams: np.ndarray) -> np.ndarray:
        trials = _each_added(beams, np.arange(self.slot.estimate.shape[2]))
        values = np.zeros(len(trials))
        for band, row in enumerate(users):
            values += self._values(band, row[None, row != NOBODY], trials)
        return values

    def _values(self, band: int, users: np.ndarray, beams: np.ndarray) -> np.ndarray:
        return (self.slot.weights[users] * self._rates(band, users, beams)[0]).sum(axis=1)

    def _rates(self, band: int, users: np.ndarray, beams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates (trials, L) that the weighted sum counts, and those that empty a queue. Both are before pilots.

        ``users`` are (trials, L) and ``beams`` (trials, K). Either may have one row for all.
        """
        slot, rows, columns = self.slot, users[:, :, None], beams[:, None, :]
        known, truths = slot.estimate[band, rows, columns].conj(), self._truths[:, band, rows, columns].conj()
        powers = np.ones(users.shape[1]) if slot.per_user else None
        scorer, ones = self._scorer, np.ones(known.shape[:2])
        weights, errors = ones * self._weights[users], None
        if len(slot.precoder_error):
            errors = EstimateError(ones * self._correlation[users], slot.precoder_error[rows, columns])
        if self._own_rates:
            rates = np.mean(
                [scorer.rates(truth, powers, known, errors, weights=weights) for truth in truths], axis=0
            )
            rates /= scorer.frame_share * (1 - self._pilot_cost * beams.shape[1])
            return rates, rates
        if len(slot.error):
            sinrs = scorer.predicted_sinrs(
                known,
                EstimateError(ones * slot.kept[users], slot.error[rows, columns]),
                powers,
                weights=weights,
            )
        else:
            sinrs = scorer.sinrs(known, powers, None, errors, slot.spare_antennas, weights=weights)
        counted = (
            scorer.sinrs(truths[0], powers, known, errors, slot.spare_antennas, weights=weights)
            if len(slot.channel)
            else sinrs
        )
        reach = np.minimum(counted / slot.least_sinr, 1.0) if slot.least_sinr else 1.0
        if not slot.caution:
            sinrs = counted
        else:
            held = np.minimum(slot.tolerance[users] * counted / np.maximum(sinrs, 1e-300), 1.0)
            counted = sinrs * held**slot.caution
        usable = np.array([counted * reach**2 / slot.margin, sinrs]) / slot.backoff[users]
        return tuple(np.minimum(np.log1p(usable) / np.log(2), slot.top_rate))


def _each_added(chosen: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.column_stack([np.tile(chosen, (len(others), 1)), others])
