"""Hill climbing on the sampled RZF rate: screen many moves cheaply, and confirm the best on more samples."""

import numpy as np

from baselines.ergodic import Link, draw_gains, ergodic_rates
from baselines.search.moves import candidate_moves, moved
from baselines.search.screening import STAYS, move_values
from beamgym.compute.simd import LANES
from beamgym.mac.schedule import Schedule

MAX_ROUNDS = 12
PATIENCE = 4  # A round ends after this many moves that gain nothing.
SLACK = 0.002  # A move is tried if screening puts it no further than this share under the schedule.
MAX_SCREENING_SNR = 1e4  # Past this the ranking hardly changes, and the updates lose precision.


def climb(
    link: Link, weights: np.ndarray, start: Schedule, samples: int, rng: np.random.Generator
) -> Schedule:
    """Swap a user, a beam or one of each while that raises the weighted rate on ``samples`` new draws."""
    parts = link.factors.view(np.float64)
    snr = np.einsum("nmr,nmr->nm", parts, parts) * (link.power / link.streams)
    if not (weights.any() and snr.any()):
        return start
    weights = weights / weights.max()
    screening = link._replace(power=link.power * min(1.0, MAX_SCREENING_SNR / snr.sum(axis=1).max()))
    screening_gains, gains = draw_gains(link, LANES, rng)[0], draw_gains(link, samples, rng)

    def score(schedule: Schedule) -> tuple[float, np.ndarray]:
        rates = ergodic_rates(link, gains, schedule.users[None], schedule.beams[None])[0]
        return weights[schedule.users] @ rates, rates

    best, (value, rates) = start, score(start)
    tried: set[tuple[int, ...]] = set()
    for _ in range(MAX_ROUNDS):
        moves, origin = candidate_moves(snr, weights, best, rates), best
        estimates = move_values(screening, screening_gains, weights, *best, moves)
        refused, touched = 0, set[int]()
        for index in (-estimates).argsort(kind="stable"):
            if refused == PATIENCE or estimates[index] < (1 - SLACK) * estimates[0]:
                break
            move = moves[index]
            swap = _swap(origin, move, len(weights))
            if not swap or swap in tried or not touched.isdisjoint(swap):
                continue
            tried.add(swap)
            trial = moved(best, move)
            trial_value, trial_rates = score(trial)
            if trial_value > value * (1 + 1e-9):
                best, value, rates = trial, trial_value, trial_rates
                touched.update(swap)
            else:
                refused += 1
        if best is origin:
            break
    return best


def _swap(schedule: Schedule, move: np.ndarray, users: int) -> tuple[int, ...]:
    """The users and beams that leave and enter, with the beams numbered after the users."""
    slot, user, place, beam = move.tolist()
    of_users = () if slot == STAYS else (int(schedule.users[slot]), user)
    return of_users + (() if place == STAYS else (users + int(schedule.beams[place]), users + beam))
