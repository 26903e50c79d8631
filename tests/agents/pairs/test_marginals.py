import gymnasium as gym
import numpy as np
import pytest

from agents.pairs.counterfactual import slot_of
from agents.pairs.marginals import Slot, extra_beam_values, marginal_values
from beamgym.policies.view import View
from beamgym.wrappers import OrderedPicks
from tests.oracles.precoder import plain_rzf

RNG = np.random.default_rng(0)
QUEUES, UNITS, PRICE = RNG.uniform(0.2, 3, 6), RNG.uniform(1, 2, 6), 0.7
SLOT = Slot(
    RNG.normal(size=(6, 8, 2)) @ [1, 1j], (QUEUES + PRICE) / UNITS, 0.5 / UNITS**2, QUEUES * UNITS, 2.0, False
)
PICKS = np.array([1 * 8 + 4, 3 * 8 + 0, 5 * 8 + 6, 3 * 8 + 2])  # Three users, and an extra beam.


def relief(users, beams):
    queues = QUEUES.copy()
    rates = plain_rzf(SLOT.channel[np.ix_(users, beams)].conj(), SLOT.stream_power * len(users))
    queues[users] = np.maximum(queues[users] - rates / UNITS[users], 0)
    return sum(sign * (q**2 / 2 + PRICE * q).sum() for sign, q in ((1, QUEUES), (-1, queues)))


def test_each_kind_of_pair_is_valued_against_the_schedule_it_would_join():
    whole, without_first = relief([1, 3, 5], [4, 0, 6, 2]), relief([3, 5], [0, 6, 2])
    last = whole - relief([1, 3], [4, 0, 2])
    expected = {
        (1, 4): whole - without_first,
        (0, 7): relief([1, 3, 5, 0], [4, 0, 6, 2, 7]) - whole,
        (1, 7): relief([1, 3, 5], [7, 0, 6, 2]) - without_first,
        (0, 4): relief([0, 3, 5], [4, 0, 6, 2]) - without_first,
        (1, 0): relief([1, 5], [0, 6, 2]) - without_first + last,
    }
    values = np.empty(len(expected))
    marginal_values(SLOT, PICKS, 3, np.array([user * 8 + beam for user, beam in expected]), values)
    np.testing.assert_allclose(values, list(expected.values()), atol=1e-9)


def test_a_beam_is_worth_the_difference_that_it_makes():
    values = np.full(8, np.nan)
    extra_beam_values(SLOT, PICKS, 3, values)
    assert np.isnan(values[[4, 0, 6]]).all()
    for beam in (1, 2, 3, 5, 7):
        rest = list({4, 0, 6, 2} - {beam})
        assert values[beam] == pytest.approx(relief([1, 3, 5], [*rest, beam]) - relief([1, 3, 5], rest))


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"weighting": "pf", "action": "powers"},
        {"weighting": "m-lwdf", "traffic": "bernoulli", "intensity": 1.0, "power": "per_user"},
        {"weighting": "pf", "fading": "doppler", "speed_mps": 3, "action": "flexible"},
    ],
)
def test_a_lone_picks_label_is_what_the_env_pays_for_it(keywords):
    env = OrderedPicks(gym.make("BeamSched-v0", antennas=8, users=6, streams=1, **keywords))
    env.reset(seed=0)
    view, values = View(env.unwrapped.simulator, 0, "instantaneous"), np.empty(1)
    for pick in (12, 30, 41, 5, 20):
        marginal_values(slot_of(view, 0.0), np.array([pick]), 1, np.array([pick]), values)
        weights, queues, units = view.weights, view.queues, view.units
        served = env.step([pick])[4]["served"]
        fall = (queues**2 - np.maximum(queues - served / units, 0) ** 2).sum() / 2
        assert values[0] == pytest.approx(weights @ served if keywords else fall)
