"""Users whose antennas each have a factor and share the paths' gains, and dual-polarised arrays."""

import numpy as np
import pytest

from beamgym import BeamSchedEnv, InputError, path_table
from beamgym.channels.model import Drop
from beamgym.engine.config import configure
from beamgym.engine.drops import Drops
from beamgym.radio.codebooks import fixed_codebook
from beamgym.radio.doppler import Motion
from beamgym.stage import Batch, Start
from tests.oracles.fixed_channels import complex_normal

IRC = {"antennas": 4, "users": 3, "streams": 2, "user_antennas": 2, "receiver": "irc", "codebook": "identity"}
DOPPLER = {"fading": "doppler", "speed_mps": 3.0, "carrier_ghz": 3.5}
FACTORS = complex_normal(np.random.default_rng(0), 6, 4, 2)


class Given:
    rank, reference_gain = 3, 1.0

    def __init__(self, *arguments, **details):
        self.drop = Drop(*arguments, **details)

    def draw(self, rng):
        return self.drop


def installed(**keywords):
    """The paths and the fading stage of one downlink, after a reset, and its clock."""
    config, model = configure(**keywords)
    batch = Batch(config, 1, model.rank, 1.0, np.zeros(1, np.int64))
    drops = Drops(batch, model)
    drops.begin(0, drops.draw(np.uint64(1), None))
    fading = config.stages.fading(batch, drops.paths.steady)
    fading.reset(0, Start(np.uint64(2), np.ones(config.users), drops.paths.arrivals[0]))
    return drops.paths, fading, batch.steps


def by_antenna(paths):
    """The first downlink's factors as (N, M, rank)."""
    groups, _, rank = paths.factors[0].shape
    by_group = paths.factors[0].reshape(groups, -1, paths.sharing, rank).swapaxes(1, 2)
    return by_group.reshape(groups * paths.sharing, -1, rank)


@pytest.mark.parametrize("fading", [{}, DOPPLER, {"fading": lambda rng, step, shape: rng.normal(size=shape)}])
def test_a_users_matrix_is_the_sum_of_its_paths_matrices_times_their_gains(fading):
    paths, stage, _ = installed(**IRC, **fading, channels=Given(FACTORS))
    gains = stage.gains(np.array([0]))
    assert len(np.unique(gains)) == 9
    expected = np.einsum("uamr,ur->uam", FACTORS.reshape(3, 2, 4, 2), gains[0, :, :2])
    np.testing.assert_allclose(paths.channels(np.array([0]), gains)[0, 0], expected.reshape(6, 4))
    np.testing.assert_array_equal(paths.noise_covariance[0], [np.eye(2)] * 3)


@pytest.mark.parametrize("fading", [{}, DOPPLER])
def test_more_antennas_keep_the_geometric_users_and_their_fading(fading):
    one, four = (installed(**IRC | {"user_antennas": count}, **fading) for count in (1, 4))
    np.testing.assert_array_equal(by_antenna(four[0])[::4], by_antenna(one[0]))
    np.testing.assert_array_equal(four[1].gains(np.array([0]))[0], one[1].gains(np.array([0]))[0])
    steps = by_antenna(four[0])[1:4] / by_antenna(four[0])[:3]
    np.testing.assert_allclose(steps, np.broadcast_to(steps[0, 0], steps.shape))
    np.testing.assert_allclose(np.abs(steps), 1)


def test_a_tables_paths_meet_a_half_wavelength_array_that_is_turned_at_random():
    """Two level paths at right angles have cosines on the unit circle, and one from overhead has none."""
    each = np.ones((3, 1))
    table = path_table(
        each * [-80, -81, -82],
        each * [10, 20, 30],
        arrival_deg=each * [40, 130, 0],
        arrival_zenith_deg=each * [90, 90, 0],
    )
    factors = by_antenna(installed(**IRC, channels=table)[0])
    cosines = -np.angle(factors[1::2, 0] / factors[::2, 0]) / np.pi
    np.testing.assert_allclose(np.hypot(cosines[:, 0], cosines[:, 1]), 1)
    np.testing.assert_allclose(cosines[:, 2], 0, atol=1e-12)
    assert len(np.unique(cosines[:, 0])) == 3


def test_a_models_own_arrivals_and_noise_are_used():
    noise, arrivals = np.tile([[1.5, 0.5j], [-0.5j, 0.5]], (3, 1, 1)), np.full((3, 2), np.pi / 6)
    paths = installed(**IRC, channels=Given(FACTORS[:3], arrivals=arrivals, noise_covariance=noise))[0]
    np.testing.assert_allclose(by_antenna(paths)[1::2, :, :2], -1j * FACTORS[:3])
    np.testing.assert_array_equal(paths.noise_covariance[0], noise)


def test_a_drops_motion_sets_each_paths_doppler_shift():
    motion = Motion(np.array([1.0, 2, 3]), np.tile([0.5, -1.0], (3, 1)), np.zeros((3, 2)))
    _, fading, steps = installed(**IRC, **DOPPLER, channels=Given(FACTORS, motion=motion))
    before = fading.gains(np.array([0]))
    steps += 1
    turns = np.angle(fading.gains(np.array([0])) / before)[0, :, :2] / (2 * np.pi)
    np.testing.assert_allclose(
        turns, motion.speeds[:, None] * motion.cosines * 3.5e6 / 299_792_458, atol=1e-5
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"channels": "munich"}, "angles of arrival.*receiver='separate'"),
        ({"channels": FACTORS, "axes": "user,antenna,time"}, "angles of arrival"),
        ({"channels": Given(FACTORS[:3])}, r"Give Drop\(arrivals"),
        ({"channels": Given(FACTORS, noise_covariance=np.ones((3, 2, 2)))}, "positive definite"),
        ({"channels": Given(FACTORS, motion=Motion(np.ones(3), np.ones(3), np.ones(3)))}, "motion needs"),
        ({"channels": "umi", "polarisations": 2}, "Use polarisations=1"),
    ],
)
def test_a_source_that_says_too_little_is_refused_with_the_fix(keywords, message):
    with pytest.raises(InputError, match=message):
        installed(**IRC | keywords)


@pytest.mark.parametrize("shape", [(1, 4), (2, 3)])
def test_the_dual_polarised_codebook_is_a_dft_on_each_polarisation(shape):
    size = shape[0] * shape[1]
    single = fixed_codebook("dft", shape).to_beams(np.eye(size))
    dual = fixed_codebook("dft", shape, 2).to_beams(np.eye(2 * size))
    np.testing.assert_allclose(dual, np.kron(np.eye(2), single), atol=1e-15)


def test_the_geometric_model_shares_a_path_between_two_polarisations():
    keywords = {"antennas": (2, 4), "users": 3, "streams": 2, "render_mode": "rgb_array"}
    single, dual = BeamSchedEnv(**keywords), BeamSchedEnv(**keywords, polarisations=2)
    for env in (single, dual):
        env.reset(seed=0)
    by_polarisation = np.abs(dual.factors.reshape(3, 2, 8, 3)) ** 2
    np.testing.assert_allclose(by_polarisation.sum(axis=1), 2 * np.abs(single.factors) ** 2, atol=1e-12)
    dual.step(np.arange(3 + 16))
    assert dual.render().std() > 0
