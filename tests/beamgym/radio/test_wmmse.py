"""The precoders that use the weights: WMMSE, and a user's own."""

from functools import partial
from itertools import islice

import numpy as np
import pytest

import beamgym
from beamgym import BeamSchedEnv, BeamSchedVectorEnv, InputError
from beamgym.radio.ageing import EstimateError
from tests.oracles.fixed_channels import complex_normal
from tests.oracles.precoder import plain_rzf, rates_under
from tests.oracles.wmmse import iterates, objective, textbook_step

SIZE = {"antennas": 8, "users": 6, "streams": 4}
AGED = {"fading": "doppler", "speed_mps": 10.0, "csi_period": 3, "csi_error_db": -10.0}
compiles = pytest.mark.slow  # WMMSE's kernels take some seconds to compile.


def simulator_of(precoder="wmmse", **keywords):
    return BeamSchedEnv(**SIZE, precoder=precoder, **keywords).simulator


def precoded(simulator, matrix, weights, errors=None):
    errors = errors and EstimateError(*(each[None] for each in errors))
    return simulator.pipeline.precoder.precode(matrix[None], np.array([matrix.shape]), errors, weights[None])[
        0
    ]


def draw(seed, shape):
    rng = np.random.default_rng(seed)
    return complex_normal(rng, *shape) * 10 ** rng.uniform(-1, 0, (shape[0], 1)), rng.exponential(
        size=shape[0]
    )


@compiles
@pytest.mark.parametrize("shape", [(1, 1), (4, 4), (9, 17), (7, 3)])
@pytest.mark.parametrize("name", ["wmmse", "robust-wmmse"])
@pytest.mark.parametrize("snr_db", [5, 35])
def test_each_iteration_matches_the_twin_and_never_lowers_the_objective(shape, name, snr_db):
    (matrix, weights), rng = draw(0, shape), np.random.default_rng(1)
    errors = EstimateError(rng.uniform(0.7, 1, shape[0]), 0.02 * rng.random(shape))
    simulator = simulator_of(name, snr_db=snr_db)
    known, error = (matrix, None) if name == "wmmse" else (matrix * np.sqrt(errors[0])[:, None], errors[1])
    twins = list(islice(iterates(known, simulator.power, weights, error), 30))
    values = np.array([objective(known, each, weights, error) for each in twins])
    gains = np.diff(values) / values[1:]
    assert (gains > -1e-12).all()
    last = int(np.append(gains <= 1e-7, True).argmax())
    for count in range(last + 1):
        simulator.pipeline.precoder.wmmse_iterations = count
        np.testing.assert_allclose(precoded(simulator, matrix, weights, errors), twins[count], atol=1e-8)


@compiles
@pytest.mark.parametrize("snr_db", [-20, 10, 30, 60])
@pytest.mark.parametrize("shape", [(5, 8), (6, 4)])
def test_it_ends_above_rzf_where_the_textbook_iteration_gains_nothing(snr_db, shape):
    simulator = simulator_of(snr_db=snr_db)
    for seed in range(4):
        matrix, weights = draw(seed, shape)
        precoder = precoded(simulator, matrix, weights)
        value = objective(matrix, precoder, weights)
        assert np.linalg.norm(precoder) ** 2 == pytest.approx(simulator.power)
        assert value > weights @ plain_rzf(matrix, simulator.power)
        following = textbook_step(matrix, precoder, simulator.power, weights)
        assert objective(matrix, following, weights) == pytest.approx(value, rel=1e-5)


@compiles
@pytest.mark.parametrize("snr_db", [10, 25, 80])
def test_on_orthogonal_channels_it_fills_water(snr_db):
    gains, weights = np.array([4.0, 1.0, 0.3, 0.01]), np.array([1.0, 3.0, 2.0, 1.0])
    simulator, low, high = simulator_of(snr_db=snr_db), 0.0, 1e9
    for _ in range(100):
        powers = np.maximum(weights * (level := (low + high) / 2) - 1 / gains, 0)
        low, high = (level, high) if powers.sum() < simulator.power else (low, level)
    rates = simulator.scorer.rates(np.diag(np.sqrt(gains)), weights=weights)
    assert weights @ rates == pytest.approx(weights @ np.log2(1 + gains * powers), rel=1e-5)


@compiles
def test_zero_weights_and_silent_rows():
    (matrix, weights), scorer = draw(2, (4, 5)), simulator_of().scorer
    others = scorer.rates(matrix[1:], weights=weights[1:])
    for rates in (
        scorer.rates(matrix, weights=weights * [0, 1, 1, 1]),
        scorer.rates(matrix * [[0], [1], [1], [1]], weights=weights),
    ):
        assert rates[0] < 1e-15 and weights[1:] @ rates[1:] == pytest.approx(weights[1:] @ others, rel=1e-5)
    for same in (0.0, 1e-300, 1e308):
        np.testing.assert_allclose(
            scorer.rates(matrix, weights=[same] * 4), scorer.rates(matrix, weights=[1] * 4)
        )
    assert not scorer.rates(0 * matrix, weights=weights).any()
    assert np.isfinite(scorer.rates(matrix * [[0], [1], [1], [1]], weights=[1, 0, 0, 0])).all()


@compiles
def test_given_powers_keep_the_directions_even_of_a_row_that_was_switched_off():
    matrix, weights = draw(3, (3, 5))
    weights[0], simulator = 0.0, simulator_of(power="per_user")
    precoder = precoded(simulator, matrix, weights)
    equal = precoder / np.linalg.norm(precoder, axis=0) * np.sqrt(simulator.power / 3)
    rates = simulator.scorer.rates(matrix, weights=weights)
    np.testing.assert_allclose(rates, rates_under(matrix, equal))
    assert rates[0] > 1e-3


@compiles
def test_the_env_gives_it_the_weights_of_the_scheduled_rows():
    env = BeamSchedVectorEnv(3, **SIZE, precoder="wmmse", action="flexible", subbands=2, user_antennas=2)
    env.reset(seed=0)
    rng, scorer = np.random.default_rng(0), env.simulator.scorer
    for _ in range(4):
        channels, weights = env.channel, env.weights
        info = env.step(rng.normal(-0.5, size=env.action_space.shape))[4]
        expected = np.zeros(weights.shape)
        for index, band in np.ndindex(3, 2):
            users, beams = (each[each >= 0] for each in (info["users"][index, band], info["beams"][index]))
            matrix = channels[index, band][np.ix_(users, beams)].conj()
            expected[index, users] += scorer.rates(matrix, weights=weights[index, users]) / 2
        np.testing.assert_allclose(info["rates"], expected, atol=1e-9)
    assert expected.any() and np.ptp(weights) > 0


def test_what_cannot_know_the_weights_refuses():
    scorer, errors = simulator_of().scorer, EstimateError(np.ones(2), np.zeros((2, 2)))
    for score in (scorer.sinrs, scorer.rates, partial(scorer.predicted_sinrs, errors=errors)):
        with pytest.raises(InputError, match=r"weights=view\.weights\[users\]"):
            score(np.eye(2))
        with pytest.raises(InputError, match="finite weights, none negative"):
            score(np.eye(2), weights=[1, -1])
    env = BeamSchedEnv(**SIZE, precoder="wmmse")
    for name in ("exhaustive", "rzf-search"):
        with pytest.raises(InputError, match="do not depend on the weights"):
            beamgym.make_policy(name, env).predict(env.reset(seed=0)[0])


@pytest.mark.parametrize("keywords", [{}, AGED])
def test_a_users_own_precoder_gets_the_weights_and_errors_that_it_names(keywords):
    calls = []

    def mine(matrices, power, errors, *, weights):
        calls.extend(zip(matrices, weights, *errors, strict=True))
        return matrices.conj().swapaxes(1, 2)

    env = BeamSchedVectorEnv(4, **SIZE, precoder=mine, action="flexible", **keywords)
    env.reset(seed=0)
    rng, checked = np.random.default_rng(0), 0
    for _ in range(5):
        views = [beamgym.View(env.simulator, index, "reported") for index in range(4)]
        before = [(view.estimate, view.weights, *view.estimate_error) for view in views]
        calls.clear()
        info = env.step(rng.normal(size=env.action_space.shape))[4]
        for (estimate, weights, correlation, error), *chosen in zip(
            before, info["users"], info["beams"], strict=True
        ):
            users, beams = (each[each >= 0] for each in chosen)
            if len(users) and len(beams):
                matrix = estimate[np.ix_(users, beams)].conj()
                call = next(
                    each for each in calls if each[0].shape == matrix.shape and np.allclose(each[0], matrix)
                )
                np.testing.assert_equal(
                    call[1:], (weights[users], correlation[users], error[np.ix_(users, beams)])
                )
                checked += 1
    assert checked > 15 and error.any() == bool(keywords)


def test_a_name_that_is_filled_already_is_not_a_request():
    def scaled(matrices, power, weights=None):
        return matrices.conj().swapaxes(1, 2) * weights

    assert simulator_of(scaled).scorer.uses_weights and not simulator_of(scaled).scorer.uses_errors
    for precoder in (partial(scaled, weights=2.0), lambda errors, weights: errors, lambda h, p, **weights: h):
        scorer = simulator_of(precoder).scorer
        assert not scorer.uses_weights and not scorer.uses_errors
    with pytest.raises(InputError, match="missing a required argument: 'weight'"):
        simulator_of(lambda matrices, power, weight: matrices)


@compiles
@pytest.mark.parametrize("name", ["igs", "pf-greedy", "greedy-instant"])
def test_the_solvers_run_under_it_and_no_optimum_is_claimed(name):
    plain, weighted = (
        beamgym.evaluate(
            name, "BeamSched-Small-v0", 2, max_episode_steps=20, precoder=each, optimum=each == "wmmse"
        )
        for each in ("rzf", "wmmse")
    )
    assert weighted.sum_rate > 0 and weighted.sum_rate != plain.sum_rate
    assert "optimum_share" not in weighted.per_episode
