"""Torch's precoders, SINRs and rates are the env's."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from beamgym import BeamSchedEnv, BeamSchedVectorEnv, InputError, differentiable
from beamgym.network import BeamSchedNetworkEnv
from tests.oracles.network import small_network

SIZE = {"antennas": 8, "users": 5, "streams": 4, "beams": 5}
AGED = {"fading": "doppler", "speed_mps": 10.0, "csi_period": 3, "csi_error_db": -10.0}
PRECODERS = {
    "rzf": lambda slot, power: differentiable.rzf(slot.estimate, power),
    "robust-rzf": lambda slot, power: differentiable.robust_rzf(slot.estimate, power, slot.errors),
    "zf": lambda slot, power: differentiable.zf(slot.estimate),
    "mrt": lambda slot, power: differentiable.mrt(slot.estimate),
    "wmmse": lambda slot, power: differentiable.wmmse(slot.estimate, power, slot.weights, iterations=8),
    "robust-wmmse": lambda slot, power: differentiable.wmmse(
        slot.estimate, power, slot.weights, errors=slot.errors, iterations=8
    ),
}
# WMMSE's kernels take some seconds to compile.
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * ("wmmse" in name)) for name in PRECODERS]


def check(env, steps, dtype=torch.float64, tolerance=1e-7):
    """Play random actions, and compare each slot's rates."""
    config, rng, total = env.config, np.random.default_rng(0), 0.0
    env.reset(seed=0)
    for step in range(steps):
        action = rng.normal(size=env.action_space.shape)
        slot = differentiable.scheduled(env, action, dtype)
        info = env.step(action)[4]
        powers = info.get("powers", np.ones(config.streams) if config.power == "per_user" else None)
        arguments = PRECODERS[config.precoder](slot, env.total_power), env.total_power, powers
        if config.combines:
            rates = differentiable.combined_rates(
                slot.antennas, *arguments, noise=slot.noise, receiver=config.receiver
            )
        else:
            rates = differentiable.rates(slot.channel, *arguments)
            combined = differentiable.combined_rates(slot.antennas, *arguments, noise=slot.noise)
            np.testing.assert_allclose(combined, rates, atol=tolerance)
        assert rates.dtype == dtype and slot.users.tolist() == info["users"].tolist()
        by_row = torch.zeros(*rates.shape[:-1], config.receivers, dtype=dtype).scatter_add(
            -1, slot.users.clamp(min=0), rates
        )
        share = {"D": 1, "S": 10 / 14, "U": 0}[config.frame[step % len(config.frame)]] * (1 - config.overhead)
        by_row = by_row.mean(-2) if config.subbands > 1 else by_row
        np.testing.assert_allclose(share * by_row, info["rates"], atol=tolerance)
        total += info["rates"].sum()
    assert total > 1


@pytest.mark.parametrize("precoder", NAMES)
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"power": "per_user", "action": "flexible", "user_antennas": 2, **AGED},
        {"action": "powers", "subbands": 2, "user_antennas": 3, "user_layers": 2, "receiver": "irc", **AGED},
        {"action": "flexible", "user_antennas": 2, "receiver": "mrc"},
    ],
)
def test_rates_are_those_of_the_env(precoder, keywords):
    few = {"wmmse_iterations": 8} if "wmmse" in precoder else {}
    check(BeamSchedVectorEnv(3, **SIZE, precoder=precoder, **keywords, **few), 4)


@pytest.mark.parametrize("precoder", NAMES)
def test_single_precision_is_close(precoder):
    few = {"wmmse_iterations": 8} if "wmmse" in precoder else {}
    check(BeamSchedEnv(**SIZE, precoder=precoder, action="flexible", **AGED, **few), 4, torch.float32, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"precoder": "wmmse", "wmmse_iterations": 8, "receiver": "mrc"}])
def test_rates_are_those_of_the_dense_urban_cell(keywords):
    check(gym.make_vec("BeamSched-NR-v1", 2, link="shannon", **keywords), 30)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"user_antennas": 2},
        {
            "user_antennas": 2,
            "receiver": "irc",
            "subbands": 2,
            "traffic": "bernoulli",
            "intensity": 0.3,
            "carrier_ghz": 28,
            **AGED,
        },
    ],
)
def test_sinrs_are_those_of_a_network_under_the_interference_that_it_had(keywords):
    env = BeamSchedNetworkEnv(
        **small_network(precoder="coordinated-rzf", avoidance=2, action="flexible", **keywords)
    )
    env.reset(seed=0)
    rng, power, leaked = np.random.default_rng(0), env.simulator.power, 0
    for _ in range(6):
        action = rng.normal(0.3, size=env.action_space.shape)
        slot = differentiable.scheduled(env, action)
        info = env.step(action)[4]
        precoder = differentiable.coordinated_rzf(slot.estimate, power, slot.errors, slot.leakage)
        noise, leaked = differentiable.scheduled(env, action).noise, leaked + slot.leakage.abs().sum()
        expected = np.take_along_axis(info["sinr"], info["users"], axis=-1) * (info["users"] >= 0)
        sinrs = differentiable.combined_sinrs(slot.antennas, precoder, power, noise=noise)
        np.testing.assert_allclose(sinrs, expected, rtol=1e-6, atol=1e-12)
    assert leaked > 0 and expected.any()


@pytest.mark.slow
def test_wmmse_stops_where_the_env_does():
    env = BeamSchedVectorEnv(4, **SIZE, precoder="wmmse", snr_db=15)
    env.reset(seed=1)
    slot, power = differentiable.scheduled(env, np.zeros(env.action_space.shape)), env.total_power
    rates = differentiable.rates(slot.channel, differentiable.wmmse(slot.channel, power, slot.weights), power)
    np.testing.assert_allclose(
        rates, env.simulator.scorer.rates(slot.channel.numpy(), weights=slot.weights.numpy()), atol=1e-7
    )


def test_predicted_sinrs_are_those_of_link_adaptation():
    env = BeamSchedVectorEnv(3, **SIZE, **AGED, precoder="robust-rzf", user_antennas=3, receiver="irc")
    env.reset(seed=0)
    action, power = np.zeros(env.action_space.shape), env.total_power
    env.step(action)
    slot, powers = differentiable.scheduled(env, action), np.array([1.0, 2, 0, 4])
    precoder = differentiable.robust_rzf(slot.estimate, power, slot.errors)
    np.testing.assert_allclose(
        differentiable.predicted_sinrs(
            slot.estimate, precoder, power, powers, errors=slot.errors, spare_antennas=2
        ),
        env.simulator.scorer.predicted_sinrs(slot.estimate.numpy(), [x.numpy() for x in slot.errors], powers),
    )


@pytest.mark.parametrize("subbands", [1, 3])
@pytest.mark.parametrize("mode", [None, "vector_entry_point", "sync"])
def test_matrices_are_the_scheduled_entries(subbands, mode):
    keywords = {**SIZE, **AGED, "subbands": subbands, "action": "flexible"}
    env = gym.make_vec("BeamSched-v0", 3, mode, **keywords) if mode else gym.make("BeamSched-v0", **keywords)
    env.reset(seed=0)
    action = np.random.default_rng(2).normal(-0.3, size=env.action_space.shape)
    slot = differentiable.scheduled(env, torch.tensor(action, requires_grad=True))
    read = env.get_attr if mode == "sync" else lambda name: getattr(env.unwrapped, name)
    channel, estimate = np.array(read("channel")), np.array(read("estimate"))
    info = env.step(action)[4]
    assert (info["users"] < 0).any() and (info["beams"] < 0).any()
    np.testing.assert_allclose(differentiable.matrices(channel, info["users"], info["beams"]), slot.channel)
    np.testing.assert_allclose(differentiable.matrices(estimate, info["users"], info["beams"]), slot.estimate)


@pytest.mark.parametrize(
    ("users", "beams", "message"),
    [
        ([[0, 3]] * 2, [0], "users as whole numbers from 0 to 2"),
        ([[0, 1]] * 2, [-2], "beams as whole numbers from 0 to 3"),
        ([[0.0]] * 2, [0], "whole numbers"),
        ([0, 1], [0], r"users \(\.\.\., L\)"),
        ([[0]] * 2, [[0]] * 3, "Give beams of shape"),
    ],
)
def test_matrices_refuses_a_schedule_that_does_not_fit(users, beams, message):
    with pytest.raises(InputError, match=message):
        differentiable.matrices(np.ones((2, 3, 4), complex), users, beams)


def test_scheduled_refuses_bad_input():
    env = BeamSchedVectorEnv(3, **SIZE)
    with pytest.raises(gym.error.ResetNeeded):
        differentiable.scheduled(env, np.zeros((3, 13)))
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"shape \(3, 13\)"):
        differentiable.scheduled(env, np.zeros(13))
    with pytest.raises(InputError, match=r"torch\.float32 or"):
        differentiable.scheduled(env, np.zeros((3, 13)), torch.float16)
