"""The compiled features and perceptrons, against plain linear algebra, Monte Carlo and torch."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from agents.loading import load_moves
from agents.moves.agent import MoveAgent
from agents.moves.cell import features as cell
from agents.moves.cell.memory import KEPT, Memory
from agents.moves.choosing import unguided
from agents.moves.narrow import features as narrow
from agents.moves.training.model import MoveModel
from beamgym.policies.view import View

pytestmark = pytest.mark.slow  # The move networks take over a minute to compile.

CELL = {"link": "nr", "csi": "reported", "action": "flexible", "subbands": 2, "weighting": "pf"}


def sampled(env, turns, moves, steps=1, believes=False):
    """The agent, its last result and state, and the sample of that decision. By default its beliefs are all 0."""
    weights = load_moves("pretrained", env.unwrapped.config)
    weights.layers["belief"][-1] *= believes
    agent = MoveAgent(weights, View(env.unwrapped.simulator, 0, "statistical"))
    observation, state = env.reset(seed=0)[0], agent.new_state(1)
    for step in range(steps):
        samples = agent.new_samples(1, (turns, 0), moves)
        result = agent.decide(agent.read(observation), state, unguided(np.ones(1, np.uint64)), samples)
        if step + 1 < steps:
            observation = env.step(result.actions[0])[0]
    return agent, result, state, samples[0]


def each_move(sample):
    """The features, the sub-band, the users before and the beams after each move, and its own user."""
    for turn, rank in np.argwhere((sample.moves[0] >= 0).any(axis=2)):
        (user, beam), users, beams = sample.moves[0, turn, rank], sample.users[0, turn], sample.beams[0, turn]
        beams = np.append(beams, beam)
        yield (
            sample.features[0, turn, rank],
            sample.bands[0, turn],
            users[users >= 0],
            beams[beams >= 0],
            user,
        )


def mmse_gain(others, own):
    """``gᴴ (I + G Gᴴ)⁻¹ g``, for channels (..., L, K) and (..., K)."""
    covariance = np.eye(own.shape[-1]) + others.swapaxes(-1, -2) @ others.conj()
    return (own.conj() * np.linalg.solve(covariance, own[..., None])[..., 0]).sum(-1).real


def test_the_coherent_model_is_exact_for_single_paths():
    env = gym.make("BeamSched-v0", antennas=32, users=24, streams=18, paths=1, snr_db=25)
    *_, sample = sampled(env, 36, 4)
    channels, power = env.unwrapped.factors[..., 0], env.unwrapped.total_power
    errors, rate_errors = [], []
    for features, _, users, beams, user in each_move(sample):
        matrix = channels[np.ix_([*users, user], beams)]
        scaled = matrix * np.sqrt(power / len(matrix))
        errors.append(features[narrow.MOVE.coherent.gain] - np.log2(1 + mmse_gain(scaled[:-1], scaled[-1])))
        rate = np.log2(1 + env.unwrapped.simulator.scorer.sinrs(matrix.conj())[-1])
        rate_errors.append(features[narrow.MOVE.coherent.rate] - rate)
    assert len(errors) == 144 and np.abs(errors).max() < 0.01
    assert np.abs(rate_errors).mean() < 0.05


def test_the_diffuse_model_is_the_mean_over_beams_that_fade_alone():
    env = gym.make(
        "BeamSched-v0", antennas=32, users=20, streams=12, scenario="clustered", paths=20, snr_db=20
    )
    *_, sample = sampled(env, 8, 2)
    rng, gain, errors = np.random.default_rng(0), env.unwrapped.simulator.beam_gain[0], []
    for features, _, users, beams, user in each_move(sample):
        snr = gain[np.ix_([*users, user], beams)] * env.unwrapped.total_power / (len(users) + 1)
        draws = np.sqrt(snr / 2) * (rng.normal(size=(400, *snr.shape, 2)) @ [1, 1j])
        mean = mmse_gain(draws[:, :-1], draws[:, -1]).mean()
        errors.append(features[narrow.MOVE.diffuse.gain] - np.log2(1 + mean))
    assert len(errors) == 16 and np.abs(errors).mean() < 0.3


@pytest.mark.parametrize("power", ["total", "per_user"])
def test_the_cells_sketch_follows_rzf_on_the_estimate(power):
    keywords = CELL | {"action": "scores", "power": power}
    env = gym.make("BeamSched-v0", antennas=32, users=20, streams=10, beams=17, **keywords)
    *_, sample = sampled(env, 12, 5)
    simulator, errors = env.unwrapped.simulator, []
    for features, band, users, beams, user in each_move(sample):
        matrix = simulator.channel(0)[band][np.ix_([*users, user], beams)]
        scaled = matrix * np.sqrt(simulator.power / len(matrix))
        expected = np.log2(1 + 4 * mmse_gain(scaled[:-1], scaled[-1]))
        assert features[cell.MOVE.gain] == pytest.approx(expected, abs=8e-3)
        errors.append(features[cell.MOVE.sinr] - np.log2(1 + 4 * simulator.scorer.sinrs(matrix.conj())[-1]))
    assert len(errors) == 60 and np.abs(errors).mean() < 0.05


def test_the_cells_exposure_is_the_interference_that_the_unknown_part_picks_up():
    """With a belief of 0, all of a user's mean power is unknown, and before any motion it lies as that power does."""
    env = gym.make(
        "BeamSched-v0", antennas=32, users=20, streams=8, beams=12, snr_db=20, **CELL | {"action": "scores"}
    )
    *_, sample = sampled(env, 16, 1)
    simulator, errors = env.unwrapped.simulator, []
    for features, band, users, beams, user in each_move(sample):
        matrix = simulator.channel(0)[band][np.ix_([*users, user], beams)].conj()
        gram = matrix @ matrix.conj().T + len(matrix) / simulator.power * np.eye(len(matrix))
        sent = np.abs(np.linalg.solve(gram, matrix)) ** 2
        exposure = simulator.beam_gain[0, user, beams] @ sent[:-1].sum(axis=0) * simulator.power / sent.sum()
        errors.append(features[cell.MOVE.interference] - np.log1p(exposure))
    assert len(errors) == 16 and np.median(np.abs(errors)) < 0.1


def test_the_drift_is_the_share_that_a_new_estimate_has_beside_the_last():
    keywords = {
        "antennas": 16,
        "users": 6,
        "streams": 3,
        "fading": "doppler",
        "speed_mps": (0.05, 2),
        "csi_period": 3,
    }
    env = gym.make("BeamSched-v0", **keywords, **CELL)
    state = sampled(env, 0, 1, steps=4)[2]
    new, gain = env.unwrapped.simulator.channel(0), env.unwrapped.simulator.beam_gain[0].sum(axis=1)
    env.reset(seed=0)
    old = env.unwrapped.simulator.channel(0)
    along = np.abs((old.conj() * new).sum(axis=2)) ** 2 / (np.abs(old) ** 2).sum(axis=2)
    expected = ((np.abs(new) ** 2).sum(axis=2) - along).mean(axis=0) / gain
    np.testing.assert_allclose(Memory(*state).kept[0, KEPT.drift], expected, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("keywords", [{"coherence_steps": 1}, CELL])
def test_the_move_that_is_taken_is_the_one_that_torch_values_most(keywords):
    env = gym.make("BeamSched-v0", antennas=16, users=12, streams=5, **keywords)
    agent, _, _, sample = sampled(env, 5, 12, steps=3, believes=True)
    values = (
        MoveModel.of(agent.weights)("moves", torch.from_numpy(sample.features[0]))[..., 0].detach().numpy()
    )
    values[(sample.moves[0] < 0).all(axis=2)] = -np.inf
    assert np.isfinite(values[:, 1]).all() and (values[:, 0] >= values.max(axis=1) - 1e-4).all()


def test_a_frame_that_can_be_saved_has_a_higher_price_than_one_that_cannot():
    env = gym.make("BeamSched-NR-XR-v0")
    agent = MoveAgent(
        load_moves("pretrained", env.unwrapped.config), View(env.unwrapped.simulator, 0, "reported")
    )
    observation = env.reset(seed=0)[0]
    for key in ("beam_power", "link_rate"):
        observation[key][:] = observation[key][0]
    observation["estimate"][:] = observation["estimate"][:, :1]
    rate = np.log2(1 + env.unwrapped.total_power * env.unwrapped.simulator.beam_gain[0, 0].sum() / 2)
    observation["queues"][:] = observation["head_left"][:] = np.log2(
        1 + min(rate, 7.4) * np.array([4, 40, 0, 0])
    )
    observation["head_age"][:] = np.log2([17, 17, 1, 1])
    prices = agent.decide(
        agent.read(observation), agent.new_state(1), unguided(np.ones(1, np.uint64))
    ).prices[0]
    assert prices[0] > 3 * prices[1] > 0 and not prices[2:].any()
