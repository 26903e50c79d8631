import numpy as np
import pytest

from beamgym import InputError, load_channels, rzf_rates
from beamgym.channels import estimation
from tests.oracles.channel_files import (
    antenna_env,
    covariances_of,
    drawn_users,
    gaussian,
    sample_covariances,
    scaled,
)

AXES = "time,user,antenna"
H = gaussian(0, 10, 6, 4)
ACTION = -np.arange(10.0)


def test_the_factor_is_the_thinnest_that_keeps_the_energy(monkeypatch):
    monkeypatch.setattr(estimation, "_CHUNK_ENTRIES", 16)
    basis = np.linalg.qr(gaussian(1, 4, 4))[0]
    spectra = np.array([[0.95, 0.05, 0, 0], [0.6, 0.25, 0.1, 0.05]])
    channels = load_channels((basis * spectra[:, None]) @ basis.conj().T, "user,antenna,antenna")
    for share, ranks in ((0.5, (1, 1)), (0.9, (1, 3)), (0.99, (2, 4)), (1, (2, 4))):
        factors = estimation.thin_factors(channels, share)
        kept = spectra * (np.arange(4) < np.array(ranks)[:, None])
        assert factors.shape == (2, 4, max(ranks))
        np.testing.assert_allclose(
            factors @ factors.conj().mT, (basis * kept[:, None]) @ basis.conj().T, atol=1e-12
        )


@pytest.mark.parametrize("times", [3, 10])
def test_the_estimate_is_the_sample_covariance(times):
    estimate = covariances_of(H[:times], axes=AXES, kept_energy=1)
    np.testing.assert_allclose(estimate, scaled(sample_covariances(H[:times])), atol=1e-9)


def test_drawn_fading_has_the_estimated_covariance():
    env = antenna_env(H, axes=AXES, coherence_steps=1)
    channels = np.array([env.step(ACTION) and env.channel for _ in range(3000)])
    np.testing.assert_allclose(sample_covariances(channels), env.covariance(), atol=0.15)


def test_a_replay_plays_the_later_snapshots_in_order_and_then_warns():
    env = antenna_env(H, axes=AXES, replay=True, estimation_share=0.7, coherence_steps=2, kept_energy=1)
    expected = H[7:, drawn_users(env)] / np.sqrt(np.median(np.mean(np.abs(H[:7]) ** 2, axis=(0, 2))))
    for step in range(7):
        channel = expected[step // 2 % 3]
        np.testing.assert_allclose(env.channel, channel)
        rates = env.step(ACTION)[4]["rates"]
        np.testing.assert_allclose(rates[:2], rzf_rates(channel[:2, :2].conj(), env.total_power), rtol=1e-6)
    with pytest.warns(UserWarning, match="max_episode_steps to 6"):
        env.step(ACTION)


def test_the_statistics_of_a_replay_know_nothing_of_its_future():
    other = np.concatenate([H[:5], gaussian(2, 5, 6, 4) * np.logspace(-3, 3, 6)[:, None]])
    first, second = (antenna_env(values, axes=AXES, replay=True) for values in (H, other))
    np.testing.assert_array_equal(first.factors, second.factors)
    assert not np.allclose(first.channel, second.channel)


def test_a_replay_gives_each_receive_antenna_its_own_channel_on_one_subcarrier():
    values = gaussian(3, 2, 3, 6, 2, 4)
    env = antenna_env(values, axes="time,subcarrier,user,rx_antenna,antenna", replay=True, user_antennas=2)
    ratios = [env.channel / values[1, subcarrier, drawn_users(env)].reshape(12, 4) for subcarrier in range(3)]
    assert sum(np.allclose(ratio, abs(ratio[0, 0])) for ratio in ratios) == 1


def test_a_link_budget_gives_absolute_snrs():
    env = antenna_env(1e-5 * H, axes=AXES, kept_energy=1, tx_power_dbm=20, noise_dbm=-90)
    np.testing.assert_allclose(
        env.total_power * env.covariance(), 10 * sample_covariances(H)[drawn_users(env)], atol=1e-9
    )


@pytest.mark.parametrize(
    ("values", "keywords", "message"),
    [
        (H, {"axes": "sample,user,antenna"}, "time axis"),
        (H, {"axes": AXES, "user_antennas": 2}, "rx_antenna"),
        (np.concatenate([H, np.nan * H[:1]]), {"axes": AXES}, "User 0 .* missing"),
        (sample_covariances(H), {}, "does not apply"),
        (0 * H, {"axes": AXES}, "No user"),
    ],
)
def test_what_cannot_be_replayed_is_refused(values, keywords, message):
    with pytest.raises(InputError, match=message):
        antenna_env(values, replay=True, **keywords)
