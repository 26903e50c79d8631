import numpy as np
import pytest

from baselines.bdma import bdma


def plain_bdma(received, weights, streams, beams):
    def value(pairs):
        total = 0.0
        for user in {n for n, _ in pairs}:
            own = sum(received[user, b] for n, b in pairs if n == user)
            other = sum(received[user, b] for n, b in pairs if n != user)
            total += weights[user] * np.log2(1 + own / (1 + other))
        return total

    pairs = []
    for turn in range(beams):
        options = [
            [*pairs, pair] for pair in np.ndindex(received.shape) if pair[1] not in {b for _, b in pairs}
        ]
        feasible = [each for each in options if 0 <= streams - len({n for n, _ in each}) < beams - turn]
        pairs = max(feasible, key=value)
    return sorted({n for n, _ in pairs}), sorted(b for _, b in pairs)


@pytest.mark.parametrize("power", [0.01, 3.0, 1e4])
@pytest.mark.parametrize("beams", [4, 7])
def test_matches_a_greedy_search_on_the_whole_objective(power, beams):
    rng = np.random.default_rng(beams)
    for _ in range(4):
        factors, weights = rng.normal(size=(7, 10, 2)) ** 3, rng.uniform(0.5, 2, 7)
        schedule = bdma(factors, weights, 4, beams, power=power)
        expected = plain_bdma((factors**2).sum(axis=2) * power / beams, weights, 4, beams)
        assert (schedule.users.tolist(), schedule.beams.tolist()) == expected
