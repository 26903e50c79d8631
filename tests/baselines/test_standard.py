"""The standard schedulers as functions of arrays, against their plain twins."""

from functools import partial

import numpy as np
import pytest

from baselines.problem import checked_problem
from baselines.standard import greedy_instant, pf_greedy, robust_greedy, single_user, sus
from baselines.standard.greedy import with_each_user
from baselines.standard.rank_one import try_beams
from baselines.standard.search import Compiled, greedy_plan, orthogonal_plan
from baselines.standard.slot import exact_slot
from beamgym import rzf_rates
from beamgym.errors import InputError
from tests.oracles import standard as twin

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
KINDS = ("exact", "aged", "true", "aged and true")


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def random_slot(seed, kind="exact", snr_db=None):
    """Sizes on both sides of the eight lanes, and every field in use."""
    rng = np.random.default_rng(seed)
    bands, users, width, antennas = (
        rng.integers(1, 4),
        rng.integers(5, 11),
        rng.integers(1, 3),
        rng.integers(11, 19),
    )
    count, streams = users * width, rng.integers(3, min(users * width, 10) + 1)
    channels = gaussian(rng, bands, count, antennas) * rng.uniform(0.1, 1, (count, antennas)) ** 2
    weights = rng.uniform(0.3, 1, count) * (np.arange(count) != 2)
    power = 10 ** ((rng.uniform(5, 30) if snr_db is None else snr_db) / 10)
    problem = checked_problem(channels[0], weights, streams, rng.integers(streams, antennas), power)
    slot = exact_slot(channels, problem, seed % 3 == 0, seed % 2 == 0)._replace(
        need=np.full(users, np.inf),
        backoff=rng.uniform(1, 3, count),
        margin=1.3,
        least_sinr=float(seed % 5 == 1),
        top_rate=rng.choice([40.0, 50.0]),
        spare_antennas=(0, 3, 0, 0, 1, 3)[seed % 6],
    )
    if "true" in kind:
        slot = slot._replace(tolerance=rng.uniform(1, 2, count), caution=seed % 4)
    if "aged" in kind:
        slot = slot._replace(kept=rng.uniform(0.5, 1, count), error=0.03 * rng.random((count, antennas)))
    if "true" in kind:
        slot = slot._replace(channel=channels + 0.1 * gaussian(rng, *channels.shape))
    return slot, problem.beams


def with_queues(slot, seed):
    return slot._replace(need=np.random.default_rng(seed).uniform(0.1, 8, len(slot.need)), fill=False)


def with_robust_rzf(slot, seed):
    return slot._replace(precoder_error=0.02 * np.random.default_rng(seed).random(slot.estimate.shape[1:]))


def listed(plan):
    users, beams = plan
    return [row[row >= 0].tolist() for row in np.atleast_2d(users)], beams.tolist()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("snr_db", [-50, 0, 30, 55, 90])
def test_rank_one_updates_give_the_values_of_fresh_precoders(kind, snr_db):
    for seed in range(6):
        slot, count = random_slot(seed, kind, snr_db)
        slot = slot._replace(top_rate=6.0)
        chosen, beams, others = np.arange(slot.streams - 1), np.arange(count), slice(slot.streams - 1, None)
        expected = [twin.value(slot, [[*chosen, n]], beams) for n in range(len(slot.weights))[others]]
        np.testing.assert_allclose(with_each_user(slot, 0, chosen, beams)[others], expected, rtol=1e-6)
        if "aged" not in kind:
            users = np.tile([*chosen, -1], (len(slot.estimate), 1))
            rest = range(count, slot.estimate.shape[2])
            expected = [twin.value(slot, users[:, :-1], [*beams, beam]) for beam in rest]
            np.testing.assert_allclose(try_beams(slot, users, beams)[count:], expected, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_regulariser_of_robust_rzf_enters_the_values(kind):
    for seed in range(6):
        plain, count = random_slot(seed, kind, 30)
        slot, chosen, beams = with_robust_rzf(plain, seed), np.arange(2), np.arange(count)
        expected = [twin.value(slot, [[0, 1, n]], beams) for n in range(2, len(slot.weights))]
        np.testing.assert_allclose(with_each_user(slot, 0, chosen, beams)[2:], expected, rtol=1e-6)
        assert not np.allclose(with_each_user(plain, 0, chosen, beams)[2:], expected, rtol=1e-5)


def test_spare_antennas_make_room_for_a_user_who_would_interfere():
    channels = np.array([[[1.0, 0.0], [0.0, 1.0]]], complex)
    slot = exact_slot(channels, checked_problem(channels[0], np.ones(2), 2, 2, 1e3), False, False)
    slot = slot._replace(error=0.2 * (1 - np.eye(2)))
    plans = [greedy_plan(Compiled(slot._replace(spare_antennas=count)), 2) for count in (0, 15)]
    assert [(plan.users >= 0).sum() for plan in plans] == [1, 2]


def test_the_value_is_the_envs_own_weighted_rate():
    rng = np.random.default_rng(0)
    channels, weights = gaussian(rng, 1, 6, 5), np.array([1.0, 0.2, 0.5, 0.7, 0.1, 0.9])
    slot = exact_slot(channels, checked_problem(channels[0], weights, 4, 5, 30.0), False, False)
    found = with_each_user(slot, 0, np.array([4, 1]), np.arange(5))[3]
    assert found == pytest.approx(rzf_rates(channels[0, [4, 1, 3]].conj(), 30.0) @ weights[[4, 1, 3]])


@pytest.mark.parametrize("kind", KINDS)
def test_greedy_plans_match_the_twin(kind):
    for seed in range(12):
        slot, count = random_slot(seed, kind)
        for each in (slot, with_queues(slot, seed), with_robust_rzf(slot, seed)):
            assert listed(greedy_plan(Compiled(each), count)) == twin.plan(each, count, twin.greedy_users)


@pytest.mark.parametrize("kind", KINDS)
def test_bonuses_and_drafts_count_as_in_the_twin(kind):
    changed = 0
    for seed in range(8):
        plain, count = random_slot(seed, kind)
        slot = with_queues(plain, seed) if seed % 2 else plain
        steered = slot._replace(bonuses=np.random.default_rng(seed).normal(0, 0.5, (len(slot.weights), 2)))
        steered = steered._replace(leaked_share=0.3, drafts=seed % 3)
        found = listed(greedy_plan(Compiled(steered), count))
        assert found == twin.plan(steered, count, twin.greedy_users)
        changed += found != listed(greedy_plan(Compiled(slot), count))
    assert changed > 2


@pytest.mark.parametrize("alpha", [0.2, 0.5, 1.0])
def test_sus_matches_the_twin(alpha):
    for seed in range(12):
        slot, count = random_slot(seed)
        for each in (slot, with_queues(slot, seed), slot._replace(streams=1)):
            expected = twin.plan(each, count, partial(twin.sus_users, alpha=alpha))
            assert listed(orthogonal_plan(each, count, alpha)) == expected


@pytest.mark.parametrize("kind", ["exact", "true"])
def test_exchanges_match_the_twin(kind):
    for seed in range(6):
        slot, count = random_slot(seed, kind)
        if seed > 1:
            slot = slot._replace(estimate=slot.estimate[:1], channel=slot.channel[:1])
        assert listed(greedy_plan(Compiled(slot), count, rounds=1)) == twin.instant_plan(slot, count)


def test_the_functions_pose_the_twins_problems():
    rng = np.random.default_rng(1)
    channels, weights, gain, rho = gaussian(rng, 3, 9, 12), rng.random(9), rng.random((9, 12)), rng.random(9)
    estimate = channels + 0.5 * gaussian(rng, 3, 9, 12)
    slot = exact_slot(channels, checked_problem(channels[0], weights, 4, 6, 50.0), False, False)
    aged = slot._replace(kept=rho**2, error=(1 - rho[:, None] ** 2) * gain)
    sizes = {"weights": weights, "streams": 4, "beams": 6, "power": 50}
    assert listed(pf_greedy(channels, **sizes)) == twin.plan(slot, 6, twin.greedy_users)
    assert listed(sus(channels, **sizes, alpha=0.4)) == twin.plan(slot, 6, partial(twin.sus_users, alpha=0.4))
    robust = robust_greedy(channels, **sizes, correlation=rho, beam_gain=gain)
    assert listed(robust) == twin.plan(aged, 6, twin.greedy_users) != listed(pf_greedy(channels, **sizes))
    instant = greedy_instant(channels, **sizes, estimate=estimate)
    assert listed(instant) == twin.instant_plan(slot._replace(estimate=estimate, channel=channels), 6)
    best = (weights * np.log1p(50 * (np.abs(channels) ** 2).sum(axis=2))).argmax(axis=1)
    assert single_user(channels, weights, 12, power=50).users.tolist() == best[:, None].tolist()
    assert pf_greedy(channels[0], **sizes).users.ndim == 1


def test_the_expected_sinr_is_the_ratio_of_mean_powers():
    rng = np.random.default_rng(2)
    estimate, error, kept = gaussian(rng, 1, 3, 4), rng.random((3, 4)), np.array([0.9, 0.5, 0.7])
    slot = exact_slot(estimate, checked_problem(estimate[0], np.ones(3), 3, 4, 10.0), False, False)
    precoder = estimate[0].T @ np.linalg.inv(estimate[0].conj() @ estimate[0].T + 0.3 * np.eye(3))
    true = np.sqrt(kept[:, None]) * estimate + np.sqrt(error / 2) * gaussian(rng, 50_000, 3, 4)
    received = np.mean(np.abs(true.conj() @ precoder) ** 2, axis=0) * 10 / np.linalg.norm(precoder) ** 2
    sinrs = np.diag(received) / (1 + received.sum(axis=1) - np.diag(received))
    found = with_each_user(slot._replace(kept=kept, error=error), 0, np.arange(2), np.arange(4))[2]
    assert found == pytest.approx(np.log2(1 + sinrs).sum(), rel=0.01)


def half_known(channels, weights, *sizes, **options):
    shape = np.shape(channels)[-2:]
    return robust_greedy(
        channels, weights, *sizes, correlation=np.full(shape[0], 0.5), beam_gain=np.ones(shape), **options
    )


each_solver = pytest.mark.parametrize("solver", [sus, pf_greedy, half_known, greedy_instant])


@each_solver
def test_awkward_problems_get_feasible_schedules(solver):
    rng = np.random.default_rng(0)
    for _ in range(200):
        users, antennas, fill = rng.integers(1, 14), rng.integers(1, 24), bool(rng.integers(2))
        channels = gaussian(rng, 2, users, antennas) * rng.random((users, antennas)) ** 6
        silent = rng.random((users, 1)) < 0.4
        channels = [channels, channels * silent, 0 * channels, channels[:, [0] * users]][rng.integers(4)]
        weights = [rng.random(users), rng.integers(2, size=users), np.zeros(users)][rng.integers(3)]
        streams = rng.integers(1, min(users, antennas) + 1)
        count, power = rng.integers(streams, antennas + 1), 10 ** rng.uniform(-6, 12)
        plan = solver(channels, weights * rng.choice([1e-30, 1e30]), streams, count, power=power, fill=fill)
        rows, beams = listed(plan)
        assert len(beams) == len(set(beams) & set(range(antennas))) == count
        for row in rows:
            assert len(row) == len(set(row) & set(range(users)))
            assert len(row) == streams if fill else (weights[row] > 0).all()


@pytest.mark.parametrize("solver", [sus, pf_greedy, greedy_instant])
@pytest.mark.parametrize("snr_db", [20, 50, 68, 80, 110])
def test_users_without_a_channel_and_copies_are_left_out(solver, snr_db):
    channels = np.zeros((6, 8), complex)
    channels[[0, 2, 3, 5], [6, 1, 4, 4]] = 0.5, 0.7j, 0.6, 0.55
    for options in ({}, {"per_user": True}) if solver is not sus else ({},):
        users, beams = solver(channels, np.ones(6), 5, power=10 ** (snr_db / 10), **options)
        assert sorted(users) == [0, 2, 3] and {1, 4, 6} <= set(beams)


@each_solver
def test_bad_arrays_are_refused(solver):
    with pytest.raises(InputError, match="streams=3"):
        solver(np.ones((2, 4)), [1, 1], 3, power=1.0)
    with pytest.raises(InputError, match="finite channels"):
        solver(np.full((2, 4), np.nan), [1, 1], 2, power=1.0)
    with pytest.raises(InputError, match="2 finite weights"):
        solver(np.ones((3, 2, 4)), [1, 1, 1], 2, power=1.0)


def test_bad_estimates_and_correlations_are_refused():
    with pytest.raises(InputError, match=r"channels' shape, \(2, 4\)"):
        greedy_instant(np.ones((2, 4)), [1, 1], 2, power=1, estimate=np.ones((2, 3)))
    with pytest.raises(InputError, match="correlation as finite real numbers from 0 to 1"):
        robust_greedy(np.ones((2, 4)), [1, 1], 2, power=1, correlation=[1, 2], beam_gain=np.ones((2, 4)))
