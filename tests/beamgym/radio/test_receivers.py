"""Users who combine their antennas: bounds, closed forms, a receiver of one's own, and bad input."""

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from beamgym import BeamSchedEnv, InputError, View
from beamgym.channels.model import Drop
from beamgym.radio.ageing import EstimateError
from beamgym.radio.precoding import left_by_receiver
from tests.beamgym.test_vector import assert_same
from tests.oracles.fixed_channels import complex_normal
from tests.oracles.receiver import diagonal_whitening, layer_sinr

SIZE = {"antennas": 8, "users": 4, "streams": 5, "beams": 6, "subbands": 2, "action": "flexible"}
LAYERS = SIZE | {"user_antennas": 4, "user_layers": 2}
AGED = {"fading": "doppler", "speed_mps": 1, "csi_period": 3, "csi_delay": 1, "csi_error_db": -15}


def steps(count=12, **keywords):
    env = BeamSchedEnv(**keywords)
    env.reset(seed=0)
    return [
        env.step(action) for action in np.random.default_rng(0).normal(size=(count, env.config.action_size))
    ]


def rates(**keywords):
    return np.array([step[4]["rates"] for step in steps(**keywords)])


def street(**arrivals):
    rng = np.random.default_rng(0)
    angles = {name: rng.uniform(*limits, (9, 4)) for name, limits in arrivals.items()}
    delays = rng.uniform(1e-7, 8e-7, (9, 4))
    return beamgym.path_table(
        rng.normal(0, 3, (9, 4)), rng.uniform(-60, 60, (9, 4)), delay_s=delays, **angles
    )


class Given:
    """A channel model that draws the same drop every time."""

    reference_gain = 1.0

    def __init__(self, factors, **fields):
        self.rank, self.drop = factors.shape[2], Drop(factors, **fields)

    def draw(self, rng):
        return self.drop


def steady(rng, step, shape):
    return np.ones(shape, complex)


@pytest.mark.parametrize("receiver", ["irc", "mrc", diagonal_whitening])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"action": "powers", "precoder": "zf", "subbands": 3, **AGED},
        {"channels": "umi", "link": "nr", "action": "flexible", "power": "per_user", "subbands": 2, **AGED},
    ],
)
def test_with_one_antenna_every_receiver_gives_the_rates_of_separate_antennas(receiver, keywords):
    keywords = {"antennas": 8, "users": 6, "streams": 3, "count": 25} | keywords
    expected = rates(**keywords)
    assert expected.any()
    np.testing.assert_allclose(rates(**keywords, receiver=receiver), expected, rtol=1e-9, atol=1e-12)


SOURCES = {
    "geometric": {"paths": 6},
    "dual-polarised": {"paths": 6, "polarisations": 2, "precoder": "robust-rzf"},
    "table": {"channels": street(arrival_deg=(-180, 180)), "precoder": "mrt"},
    "38.901": {
        "channels": "38901-umi",
        "carrier_ghz": 4,
        "tx_power_dbm": 44,
        "noise_figure_db": 7,
        "load": 0,
    },
}


@pytest.mark.parametrize(
    "source", [*SOURCES.values(), SOURCES["38.901"] | {"load": 1}], ids=[*SOURCES, "loaded"]
)
def test_no_combiner_beats_irc(source):
    irc, mrc, own = (
        rates(**LAYERS | AGED | source, receiver=each) for each in ("irc", "mrc", diagonal_whitening)
    )
    assert (irc >= np.maximum(mrc, own) * (1 - 1e-9)).all() and irc.sum() > 1.05 * mrc.sum()


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("sounding", [{}, AGED])
def test_in_white_noise_irc_reaches_the_scorers_rates(source, sounding):
    env, rng = BeamSchedEnv(**LAYERS | sounding | SOURCES[source], receiver="irc"), np.random.default_rng(0)
    env.reset(seed=0)
    view = View(env.simulator, 0, "instantaneous")
    for _ in range(8):
        channel, estimate, (correlation, error) = view.channel, view.estimate, view.estimate_error
        info, bound = env.step(rng.normal(0.5, 1, env.config.action_size))[4], np.zeros(8)
        for band, users in enumerate(info["users"]):
            entries = np.ix_(users := users[users >= 0], info["beams"][info["beams"] >= 0])
            matrices, errors = (
                (channel[band][entries].conj(), None, estimate[band][entries].conj()),
                (correlation[users], error[entries]),
            )
            bound[users] += view.scorer.rates(*matrices, errors) / 2
        assert bound.any() and (info["rates"] >= bound * (1 - 1e-9)).all()


def test_the_scorer_builds_robust_rzf_as_the_env_does():
    env = BeamSchedEnv(antennas=4, users=3, streams=3, beams=4, precoder="robust-rzf", overhead=0.25, **AGED)
    env.reset(seed=0)
    view = View(env.simulator, 0, "instantaneous")
    for _ in range(5):
        matrices, errors = (view.channel.conj(), None, view.estimate.conj()), view.estimate_error
        found = env.step(np.ones(7))[4]["rates"]
        np.testing.assert_allclose(view.scorer.rates(*matrices, errors), found)
        assert not np.allclose(view.scorer.rates(*matrices), found, rtol=1e-3)
    with pytest.raises(InputError, match=r"error powers, none negative, of shape \(3, 4\)"):
        view.scorer.sinrs(*matrices, EstimateError(np.ones(3), np.ones((3, 3))))


def test_one_user_gets_the_capacity_of_its_singular_values_at_equal_powers():
    matrix = complex_normal(np.random.default_rng(0), 4, 6)
    keywords = {"antennas": 6, "users": 1, "user_antennas": 4, "user_layers": 3, "streams": 3, "beams": 6}
    env = BeamSchedEnv(
        channels=Given(matrix[..., None]), fading=steady, receiver="irc", power="per_user", **keywords
    )
    env.reset(seed=0)
    expected = np.log2(1 + env.total_power / 3 * np.linalg.svd(matrix)[1][:3] ** 2)
    np.testing.assert_allclose(env.step(np.ones(9))[4]["rates"], expected)


@pytest.mark.parametrize(("receiver", "gain"), [("irc", (1 / 1.9 + 1 / 0.1) / 2), ("mrc", 1.0)])
def test_irc_gains_from_coloured_noise_what_its_inverse_gives(receiver, gain):
    """The signal reaches the first of two antennas, whose noises have a correlation of 0.9."""
    model = Given(np.array([[[1.0 + 0j]], [[0.0]]]), noise_covariance=np.array([[[1, 0.9j], [-0.9j, 1]]]))
    env = BeamSchedEnv(
        channels=model, fading=steady, receiver=receiver, antennas=1, users=1, streams=1, user_antennas=2
    )
    env.reset(seed=0)
    assert env.step(np.ones(2))[4]["rates"] == pytest.approx(np.log2(1 + 1000 * gain))


@pytest.mark.parametrize("snr_db", [-60, 120])
@pytest.mark.parametrize("precoder", ["robust-rzf", "zf", "mrt"])
@pytest.mark.parametrize("scale", [0.0, 1e-150, 1.0])
def test_layers_that_a_channel_does_not_have_leave_everything_finite(snr_db, precoder, scale):
    factors = complex_normal(np.random.default_rng(0), 4, 8, 1) * np.array([1, scale, 1, 1])[:, None, None]
    model = Given(factors, delays=np.zeros((4, 1)), arrivals=np.zeros((4, 1)))
    keywords = (
        LAYERS | AGED | {"channels": model, "snr_db": snr_db, "precoder": precoder, "power": "per_user"}
    )
    for link in ("shannon", "nr"):
        for observation, reward, _, _, info in steps(
            6, **keywords, receiver="irc", link=link, csi="reported"
        ):
            assert all(np.isfinite(each).all() for each in (*observation.values(), reward, info["rates"]))
            assert info["rates"].min() >= 0


@pytest.mark.parametrize(("others", "interference"), [(1, 30.0), (3, 3.0), (7, 3.0), (11, 0.3), (11, 30.0)])
def test_the_base_station_expects_of_irc_no_more_than_it_gives_and_more_than_of_a_fixed_filter(
    others, interference
):
    """Four antennas. The signal comes from one direction, and each other layer from a random one."""
    rng, noise = np.random.default_rng(0), np.eye(4)
    draws = (
        np.c_[noise[0], complex_normal(rng, 4, others) * np.sqrt(interference / others)] for _ in range(400)
    )
    mean = np.mean([layer_sinr("irc", received, 0, noise) for received in draws])
    assert 1 / (1 + interference) < 1 / (1 + left_by_receiver(interference, others, 3)) < 1.05 * mean


def test_an_own_receiver_that_solves_for_irc_gives_its_rates_at_any_scale():
    def irc(signals, covariances):
        assert signals.any(axis=1).all() and covariances.shape == (len(signals), 4, 4)
        return 1e200 * np.linalg.solve(covariances, signals[..., None])[..., 0]

    np.testing.assert_allclose(rates(**LAYERS, receiver=irc), rates(**LAYERS, receiver="irc"), rtol=1e-7)
    assert not rates(**LAYERS, receiver=lambda signals, covariances: 0 * signals).any()


def test_an_own_receiver_cannot_gain_by_changing_its_arguments():
    def meddling(signals, covariances):
        signals *= 10
        covariances[:] = np.eye(4)
        return signals

    np.testing.assert_allclose(rates(**LAYERS, receiver=meddling), rates(**LAYERS, receiver="mrc"))


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda signals: signals[:, :2], InputError, "receiver=.*shape"),
        (lambda signals: signals * np.nan, InputError, "receiver=.*NaN"),
        (lambda signals: 1 / 0, Exception, "division by zero"),
    ],
)
def test_a_failing_own_receiver_changes_nothing(fault, error, message):
    def receiver(signals, covariances):
        return fault(signals) if is_failing else signals

    keywords = {"users": 4, "streams": 4, "antennas": (2, 4), "files_per_s": 900, "file_mb": 0.001}
    is_failing, runs = False, []
    for failing_steps in ((), (3, 7, 11)):
        env, run = gym.make("BeamSched-NR-FTP-v1", receiver=receiver, **keywords).unwrapped, []
        env.reset(seed=0)
        for step, action in enumerate(np.random.default_rng(0).uniform(0, 1, (16, env.config.action_size))):
            if is_failing := step in failing_steps:
                with pytest.raises(error, match=message):
                    env.step(action)
            is_failing = False
            run.append(env.step(action))
        runs.append([run, env.simulator.metrics(0)])
    assert_same(*runs)


class WithState:
    def reset(self, rng):
        self.rng = rng

    def __call__(self, signals, covariances):
        return signals


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"user_layers": 5}, "user_layers=5 is more than user_antennas=4. Lower user_layers"),
        ({"user_layers": 0}, "user_layers=0"),
        ({"user_layers": 1}, "streams=5 is more than users=4"),
        ({"receiver": "IRC"}, "irc"),
        ({"receiver": 3}, "separate, mrc, irc, or a function"),
        ({"receiver": WithState()}, "a receiver can keep no state"),
        ({"channels": street()}, "angles of arrival"),
        ({"channels": Given(np.ones((4, 8, 1), complex), delays=np.zeros((4, 1)))}, r"Give Drop\(arrivals="),
        (
            {
                "channels": Given(np.ones((16, 8, 1), complex), noise_covariance=np.ones((4, 4, 4))),
                "subbands": 1,
            },
            "positive definite",
        ),
    ],
)
def test_bad_input_is_refused_with_the_fix(keywords, message):
    with pytest.raises(InputError, match=message):
        BeamSchedEnv(**LAYERS | {"receiver": "irc"} | keywords).reset(seed=0)
