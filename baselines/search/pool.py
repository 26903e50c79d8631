"""Schedules of one drop, each scored once on samples that no search has used."""

import numpy as np

from baselines.ergodic import Link, by_receiver, ergodic_rates
from baselines.igs import TOLERANCE
from baselines.igs.greedy import CovarianceCache, greedy_schedule
from baselines.search.climbing import climb
from beamgym.mac.schedule import Schedule


class Pool:
    """Keeps up to ``capacity`` schedules with their ergodic rates. It evicts the least recently used."""

    def __init__(self, link: Link, gains: np.ndarray, capacity: int) -> None:
        self.link, self._gains = link, gains
        self.schedules: list[Schedule] = []
        self._rates = np.zeros((capacity, len(link.factors)))
        self._used = np.zeros(capacity, np.int64)
        self._rows: dict[bytes, int] = {}
        self._clock = 0
        self._covariances = CovarianceCache()

    @property
    def rates(self) -> np.ndarray:
        """Each schedule's ergodic rates, (schedules, N)."""
        return self._rates[: len(self.schedules)]

    def add(self, schedule: Schedule) -> int:
        """Score a schedule unless it is here already, and return its row."""
        schedule = Schedule(np.sort(schedule.users), np.sort(schedule.beams))
        row = self._rows.get(_key(schedule))
        if row is None:
            row = len(self.schedules)
            if row < len(self._rates):
                self.schedules.append(schedule)
            else:
                row = int(self._used.argmin())
                del self._rows[_key(self.schedules[row])]
                self.schedules[row] = schedule
            self._rows[_key(schedule)] = row
            users, beams = schedule.users[None], schedule.beams[None]
            self._rates[row] = by_receiver(
                self.link, users, ergodic_rates(self.link, self._gains, users, beams)
            )[0]
        return self._use(row)

    def add_greedy(self, weights: np.ndarray) -> int:
        """Add IGS's answer to these weights, and return its row."""
        factors, streams, beams, power, _ = self.link.rzf
        return self.add(
            Schedule(*greedy_schedule(factors, weights, streams, beams, power, TOLERANCE, self._covariances))
        )

    def add_climbed(self, row: int, weights: np.ndarray, samples: int, rng: np.random.Generator) -> int:
        """Add the result of hill climbing from this row, and return its row."""
        return self.add(climb(self.link, weights, self.schedules[row], samples, rng))

    def best(self, weights: np.ndarray) -> int:
        """The row of the largest weighted rate."""
        return self._use(int(np.einsum("sn,n->s", self.rates, weights).argmax()))

    def _use(self, row: int) -> int:
        self._clock += 1
        self._used[row] = self._clock
        return row


def _key(schedule: Schedule) -> bytes:
    return schedule.users.tobytes() + schedule.beams.tobytes()
