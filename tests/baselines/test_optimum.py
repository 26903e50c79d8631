from itertools import combinations, product

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import exp1

import beamgym
from baselines.exhaustive import exhaustive
from baselines.mixing import Utility, best_shares
from baselines.optimum import best_known, best_known_of, can_list, optimum, optimum_of
from baselines.reproduce.episodes import episode, first_view
from beamgym.registration import ENVIRONMENTS, make_env
from tests.oracles.ergodic import independent_paths, random_factors, rates_on

SMALL = ENVIRONMENTS["BeamSched-Small-v0"]


def geomean(rates):
    return np.exp(np.log(rates).mean())


def plain_table(factors, streams, beams, power, per_user=False):
    paths = independent_paths(factors, 3000)
    schedules = list(
        product(combinations(range(len(factors)), streams), combinations(range(factors.shape[1]), beams))
    )
    table = np.zeros((len(schedules), len(factors)))
    for row, (users, chosen) in zip(table, schedules, strict=True):
        row[list(users)] = rates_on(factors, paths, list(users), list(chosen), power, per_user)
    return schedules, table


def scipy_utility(columns, offset):
    count = len(columns)
    found = minimize(
        lambda shares: -np.log(shares @ columns + offset + 1e-12).sum(),
        np.full(count, 1 / count),
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        tol=1e-12,
    )
    return -found.fun


@pytest.mark.parametrize("offset", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(4))
def test_the_mix_matches_a_general_solver(seed, offset):
    rng = np.random.default_rng(seed)
    columns = rng.random((15, 6)) * (rng.random((15, 6)) < 0.5) * 10.0 ** rng.uniform(-2, 1, 6)
    utility, shares = Utility(True, offset), best_shares(columns, Utility(True, offset))
    assert shares.min() >= 0 and shares.sum() == pytest.approx(1)
    assert utility.value(shares @ columns) == pytest.approx(scipy_utility(columns, offset), abs=1e-6)


@pytest.mark.parametrize(("beams", "per_user", "width"), [(2, False, 1), (3, True, 1), (2, False, 2)])
def test_the_optimum_and_the_best_schedule_match_a_plain_listing(beams, per_user, width):
    factors, weights = (
        random_factors(3, 4 // width, 4, 2).repeat(width, axis=0),
        np.array([1.0, 2.0, 0.0, 2.0]),
    )
    schedules, table = plain_table(factors, 2, beams, 50.0, per_user)
    link = {"power": 50.0, "per_user": per_user}
    columns = table.reshape(len(table), -1, width).sum(axis=2)
    fair = optimum_of(factors, 2, beams, **link, pf_offset=0.5, user_antennas=width)
    assert fair.rates.shape == (4 // width,) and fair.gap < 1e-6
    assert fair.utility == pytest.approx(scipy_utility(columns, 0.5), abs=0.04)
    greedy = optimum_of(factors, 2, beams, **link, utility="sum", user_antennas=width)
    assert greedy.utility == pytest.approx(columns.sum(axis=1).max(), rel=0.02)
    picked = schedules.index(tuple(map(tuple, exhaustive(factors, weights, 2, beams, **link))))
    assert table[picked] @ weights > 0.99 * (table @ weights).max()


def test_orthogonal_users_share_one_stream_evenly():
    snr = np.array([1.0, 10.0, 100.0])
    found = optimum_of(np.diag(np.sqrt(snr)), 1, power=1.0)
    np.testing.assert_allclose(found.shares, 1 / 3, atol=1e-6)
    np.testing.assert_allclose(found.rates, np.exp(1 / snr) * exp1(1 / snr) / np.log(2) / 3, rtol=2e-3)


@pytest.mark.parametrize("solver", [optimum_of, best_known_of])
def test_a_user_without_a_channel_starves_alone(solver):
    factors = random_factors(4, 4, 3, 2)
    factors[2] = 0.0
    found = solver(factors, 2, power=10.0, samples=32)
    assert found.utility == -np.inf and (found.rates > 0).tolist() == [True, True, False, True]
    assert solver(0 * factors, 2, power=10.0, utility="sum", samples=8).utility == 0


def test_policies_and_column_generation_come_near_the_optimum():
    rows = []
    for seed in range(3):
        view = first_view(SMALL, seed)
        exact, found = optimum(view), best_known(view)
        assert exact.gap < 1e-6 and found.gap is None
        assert geomean(found.rates) > 0.99 * geomean(exact.rates)
        played = [episode(SMALL, policy, 1000, seed)["rates"] for policy in ("exhaustive", "igs")]
        rows.append([geomean(rates) for rates in (exact.rates, *played)])
    best, listed, greedy = np.mean(rows, axis=0)
    assert 0.98 < listed / best < 1.02 and greedy / best > 0.92


def test_max_weight_ends_near_the_best_sum_rate():
    keywords = {**SMALL, "utility": "sum"}
    reached = episode(keywords, "exhaustive", 4000, 0)["rates"].sum()
    assert reached == pytest.approx(optimum(first_view(keywords, 0)).utility, rel=0.01)


def test_the_best_known_utility_is_above_igs():
    keywords = {"coherence_steps": 1}
    found = best_known(first_view(keywords, 0), samples=128, rounds=15)
    assert geomean(found.rates) > geomean(episode(keywords, "igs", 300, 0)["rates"])


def test_a_large_system_is_refused_when_the_policy_is_made():
    env = make_env("BeamSched-v0")
    assert not can_list(env.unwrapped.config) and can_list(beamgym.Config(**SMALL))
    with pytest.raises(beamgym.InputError, match=r"about 10\^27 schedules, past the limit of 2,500"):
        beamgym.make_policy("exhaustive", env)
    with pytest.raises(beamgym.InputError, match="rzf-search"):
        optimum(first_view({}, 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"utility": "fair"}, "utility"),
        ({"user_antennas": 3}, "whole users"),
        ({"samples": 0}, "samples"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(beamgym.InputError, match=message):
        optimum_of(random_factors(0, 4, 3, 1), 2, power=1.0, **options)
