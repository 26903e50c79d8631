"""The drops, fading and arrivals of the env: their laws, and what they must not depend on."""

import numpy as np
import pytest
from scipy import stats

from beamgym import BeamSchedEnv, rzf_rates
from tests.oracles.fixed_channels import FixedChannels, complex_normal

SIZE = {"antennas": 4, "users": 3, "streams": 2}


def sampled_channels(env, blocks):
    channels, action = [], np.zeros(env.action_space.shape)
    for _ in range(blocks):
        channels.append(env.channel)
        env.step(action)
    return np.array(channels)


@pytest.mark.parametrize("extra", [{}, {"scenario": "clustered", "antennas": (2, 2), "user_antennas": 2}])
def test_sampled_covariances_converge(extra):
    env = BeamSchedEnv(**{**SIZE, **extra}, coherence_steps=1)
    env.reset(seed=0)
    covariance = env.covariance()
    scale = np.sqrt(np.einsum("nmm->n", covariance).real)
    channels = sampled_channels(env, 8000) / scale[:, None]
    expected = np.einsum("nab,nk->nakb", covariance / scale[:, None, None] ** 2, np.eye(len(scale)))
    for count in (500, 8000):
        some = channels[:count]
        assert np.abs(np.einsum("tna,tkb->nakb", some, some.conj()) / count - expected).max() < 4 / count**0.5
    bound = 4 / 8000**0.5
    assert np.abs(channels.mean(axis=0)).max() < bound
    assert np.abs(np.einsum("tna,tnb->nab", channels, channels)).max() / 8000 < 1.5 * bound  # circular
    assert np.abs(np.einsum("tna,tkb->nakb", channels[1:], channels[:-1].conj())).max() / 8000 < bound


def test_the_channel_holds_for_exactly_one_block():
    env = BeamSchedEnv(**SIZE, coherence_steps=3)
    env.reset(seed=0)
    changed = np.diff(sampled_channels(env, 10), axis=0).any(axis=(1, 2))
    assert changed.tolist() == [False, False, True] * 3


def test_the_beam_domain_is_the_unitary_dft():
    factors = complex_normal(np.random.default_rng(0), 3, 4, 2)
    env = BeamSchedEnv(**SIZE, channels=FixedChannels(factors))
    env.reset(seed=0)
    beams = np.exp(-2j * np.pi * np.outer(range(4), range(4)) / 4) / 2
    np.testing.assert_allclose(env.factors, beams.conj().T @ factors, atol=1e-12)


@pytest.mark.parametrize("pathloss", [False, True])
def test_drops_follow_the_geometric_model(pathloss):
    env = BeamSchedEnv(antennas=8, users=2000, streams=1, pathloss=pathloss, codebook="identity")
    env.reset(seed=0)
    factors = env.factors
    gain = (np.abs(factors) ** 2).sum(axis=1) / (8 / 3 * np.array([1, 0.01, 0.01]))
    np.testing.assert_allclose(gain, gain[:, [0, 0, 0]])
    if pathloss:
        assert stats.kstest(100 / np.sqrt(gain[:, 0]), stats.uniform(30, 170).cdf).pvalue > 1e-3
    else:
        np.testing.assert_allclose(gain, 1)
    turns = factors[:, 1:] / factors[:, :-1]
    np.testing.assert_allclose(turns, turns[:, [0] * 7])
    angles = np.arcsin(-np.angle(turns[:, 0]) / np.pi)
    assert stats.kstest(angles.ravel(), stats.uniform(-np.pi / 2, np.pi).cdf).pvalue > 1e-3
    assert np.abs(np.corrcoef(angles.T) - np.eye(3)).max() < 4 / 2000**0.5


def test_arrivals_are_independent_coins():
    env = BeamSchedEnv(**SIZE, traffic="bernoulli", intensity=0.3, coherence_steps=1)
    env.reset(seed=0)
    rows = []
    for _ in range(4000):
        strength = np.abs(env.channel[:, 0])
        rows.append([*(env.step(np.zeros(7))[4]["arrived"] > 0), *strength])
    table = np.array(rows)
    assert np.abs(table[:, :3].mean(axis=0) - 0.3).max() < 4 * (0.21 / 4000) ** 0.5
    with_next_step = np.hstack([table[1:], table[:-1]])
    assert np.abs(np.corrcoef(with_next_step.T) - np.eye(12)).max() < 4 / 4000**0.5


def test_no_stream_depends_on_the_actions_or_on_the_episode_before():
    runs = []
    for policy_seed, first_length in ((0, 2), (1, 7)):
        env, rng = (
            BeamSchedEnv(**SIZE, traffic="bernoulli", coherence_steps=2),
            np.random.default_rng(policy_seed),
        )
        env.reset(seed=4)
        sampled_channels(env, first_length)
        env.reset()
        runs.append([(env.channel, env.step(rng.normal(size=7))[4]["arrived"]) for _ in range(12)])
    np.testing.assert_equal(*runs)


@pytest.mark.parametrize(
    "change", [{"snr_db": 0}, {"traffic": "bernoulli"}, {"streams": 1}, {"csi": "instantaneous"}]
)
def test_a_seed_gives_the_same_channels_across_a_sweep(change):
    envs = [BeamSchedEnv(**SIZE), BeamSchedEnv(**{**SIZE, **change})]
    for env in envs:
        env.reset(seed=9)
    np.testing.assert_array_equal(*(sampled_channels(env, 12) for env in envs))


def test_each_episode_has_its_own_fading_even_on_the_same_users():
    env = BeamSchedEnv(**SIZE, channels=FixedChannels(np.ones((3, 4, 1), complex)))
    firsts = []
    for seed in range(1000):
        env.reset(seed=seed)
        firsts.append(env.channel[0, 0] / 2)
    firsts = np.array(firsts)
    assert stats.kstest(np.abs(firsts) ** 2, "expon").pvalue > 1e-3
    assert abs(np.mean(firsts[1:] * firsts[:-1].conj())) < 4 / 1000**0.5


@pytest.mark.parametrize("paths", [1, 9])
def test_the_fused_step_draws_the_gains_of_a_few_scattered_users_as_the_stage_does(paths):
    env = BeamSchedEnv(antennas=6, users=90, streams=5, paths=paths, coherence_steps=1)
    env.reset(seed=0)
    for action in np.random.default_rng(0).normal(size=(20, 96)):
        channel, info = env.channel, env.step(action)[4]
        expected = rzf_rates(channel[np.ix_(info["users"], info["beams"])].conj(), env.total_power)
        np.testing.assert_allclose(info["rates"][info["users"]], expected, rtol=1e-9)
