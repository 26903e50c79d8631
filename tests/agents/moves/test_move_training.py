"""The move networks' labels, and what training makes of them."""

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from agents.family import WEIGHTS
from agents.loading import load_moves
from agents.moves.agent import MoveAgent
from agents.moves.cell.features import PACKET
from agents.moves.training.blocks import slot_values
from agents.moves.training.cell import CellEpisode
from agents.moves.training.narrow import NarrowEpisode, power_gradient
from agents.moves.training.trials import Schedules, Trials
from agents.moves.training.variations import variations
from agents.training import Settings, run, train
from agents.training.checkpoint import load_checkpoint
from agents.training.folder import stored_settings
from beamgym.policies.view import View
from beamgym.radio.mcs import mcs_table
from beamgym.seeds import TRAINING_SEED

pytestmark = pytest.mark.slow  # The move networks take over a minute to compile.

SIZES = {"antennas": 12, "users": 8, "streams": 3}
CELL = {
    "link": "nr",
    "csi": "reported",
    "action": "flexible",
    "subbands": 2,
    "weighting": "pf",
    "csi_period": 4,
}
CELL |= {"fading": "doppler", "speed_mps": (0.05, 0.5), "beams": 5}


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(run, "plot_curve", lambda *_: None)


def episode_on(kind, env):
    env.reset(seed=TRAINING_SEED)
    agent = MoveAgent(load_moves("pretrained", env.config), View(env.simulator, 0, "statistical"))
    return kind(agent, env, np.random.default_rng(0))


@pytest.mark.parametrize(
    "keywords", [{}, {"precoder": "zf", "action": "powers"}, {"csi_error_db": -10, "action": "flexible"}]
)
def test_a_trial_gets_the_rates_that_the_env_then_gives(keywords):
    env = gym.make_vec("BeamSched-v0", 3, **SIZES, **keywords)
    env.reset(seed=0)
    trials = Trials(env.simulator)
    info = env.step((np.random.default_rng(0).random(env.action_space.shape) > 0.4).astype(np.float32))[4]
    sinrs = trials.sinrs(Schedules(np.arange(3), np.zeros(3, int), info["users"], info["beams"]))[0]
    expected = np.take_along_axis(info["rates"], info["users"], 1) * (info["users"] >= 0)
    np.testing.assert_allclose(np.log2(1 + sinrs), expected, atol=1e-9)


def test_a_trial_predicts_the_sinrs_that_link_adaptation_is_given(monkeypatch):
    env, offers = gym.make_vec("BeamSched-v0", 2, csi_error_db=-10, **SIZES, **CELL), []
    env.reset(seed=0)
    transmit = env.simulator.pipeline.link.transmit
    monkeypatch.setattr(env.simulator.pipeline.link, "transmit", lambda x: offers.append(x) or transmit(x))
    for _ in range(7):
        trials = Trials(env.simulator)
        users, beams = np.array([[0, 3, 5], [1, 2, -1]]), np.array([[1, 2, 4, 7, 9]] * 2)
        found = trials.sinrs(Schedules(np.arange(2), np.ones(2, int), users, beams))
        actions = np.zeros((2, 28), np.float32)
        actions[0, 8 + users[0]] = actions[1, 8 + users[1, :2]] = actions[:, 16 + beams[0]] = 1
        env.step(actions)
        np.testing.assert_allclose(found, [offers[-1].sinrs[:, 1], offers[-1].predicted[:, 1]], atol=1e-9)


def test_the_power_gradient_is_that_of_the_priced_rates():
    rng = np.random.default_rng(0)
    gains, logs, prices = rng.exponential(size=(5, 5)) + 20 * np.eye(5), rng.normal(size=5), rng.random(5)
    limits = np.array([0.1, 9, 9, 9, 9])

    def value(logs):
        received = gains * np.exp(logs) / np.exp(logs).sum()
        sinrs = received.diagonal() / (1 + received.sum(axis=1) - received.diagonal())
        return prices @ np.minimum(np.log1p(sinrs), limits * np.log(2))

    shares = np.exp(logs) / np.exp(logs).sum()
    gradient = power_gradient((gains * shares)[None], shares[None], prices[None], limits[None])[1][0]
    expected = [(value(logs + step) - value(logs - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(gradient, expected, atol=1e-7)


@pytest.mark.parametrize("keywords", [{}, {"traffic": "bernoulli", "action": "flexible"}])
def test_a_narrow_label_is_a_difference_of_priced_rates(keywords):
    episode = episode_on(NarrowEpisode, gym.make_vec("BeamSched-v0", 1, **SIZES, **keywords))
    agent, env = episode.agent, episode.env
    for _ in range(3):
        observation = env.step(np.zeros((1, 20), np.float32))[0]
    (sample,) = samples = agent.new_samples(1, (3,), 6)
    result = agent.decide(agent.read(observation), agent.new_state(1), episode.free_guide(), samples)
    episode.trials = Trials(env.simulator)
    episode.value_moves(result, sample, None)
    channel, backlog = env.simulator.channel(0), View(env.simulator, 0, "statistical").backlog

    def worth(turn, rank):
        users, beams = (
            [each for each in (*chosen[0, turn], added) if each >= 0]
            for chosen, added in zip((sample.users, sample.beams), sample.moves[0, turn, rank], strict=True)
        )
        rates = beamgym.rzf_rates(channel[np.ix_(users, beams)].conj(), env.simulator.power)
        return result.prices[0, users] @ np.minimum(rates, backlog[users])

    table = episode.tables["moves"][0]
    expected = [worth(turn, rank) - worth(turn, 0) for turn, rank in np.argwhere(table["open"])]
    assert len(expected) > 12
    np.testing.assert_allclose(table["values"][table["open"]], expected, atol=1e-5)


def test_the_smooth_link_keeps_the_real_ones_mean_rate():
    episode = episode_on(CellEpisode, gym.make_vec("BeamSched-NR-v0", 1))
    agent, env, state = episode.agent, episode.env, episode.agent.new_state(1)
    observation, valued, served = env.simulator.observe(), 0.0, 0.0
    for _ in range(250):
        result = agent.decide(agent.read(observation), state, episode.free_guide())
        links = episode.links(result)._replace(prices=np.ones((1, 40)))
        episode.trials = Trials(env.simulator)
        sinrs = episode.sinrs(result.actions)
        valued += slot_values(mcs_table(), links, sinrs, True)[0] / 7
        observation, *_, info = env.step(result.actions)
        served += info["served"].sum()
    assert valued == pytest.approx(served, rel=0.15)


def test_the_critic_is_taught_the_frames_that_were_late():
    env = gym.make_vec("BeamSched-NR-XR-v0", 3, max_episode_steps=200, subbands=2, video_mbps=60)
    episode = episode_on(CellEpisode, env)
    (table,) = episode.play()["critic"]
    is_new = table["features"][:, PACKET.time_left] > 0.99
    late, buffers = table["targets"][is_new, 0], env.simulator.pipeline.traffic.buffers
    ended = buffers["failed"].sum() + buffers["finished"].sum()
    assert 0.75 * ended < len(late) <= ended and 0.1 < late.mean() < 0.9
    assert late.mean() == pytest.approx(buffers["failed"].sum() / ended, abs=0.08)


def test_the_variations_cover_every_law_action_and_weighting():
    rng = np.random.default_rng(0)
    configs = [env.config for _ in range(60) for env in variations("narrow", 1, rng)]
    for name, values in (("fading", 2), ("action", 3), ("weighting", 2), ("traffic", 2)):
        assert len({getattr(config, name) for config in configs}) == values
    drops = [configs[0].channels.draw(rng) for _ in range(30)]
    steady = np.array([(np.abs(each.factors[0, :, :2]) ** 2).sum(axis=0) for each in drops]) > 0
    assert {tuple(each) for each in steady} == {(True, False), (False, True), (True, True)}
    assert (
        min(each.factors.shape[2] for each in drops) <= 4
        and max(each.factors.shape[2] for each in drops) > 20
    )
    assert [env.config.traffic for env in variations("cell", 17, rng)] == ["full", "xr", "ftp3"]


def test_a_short_run_learns_what_holds_on_test_drops_under_another_precoder(tmp_path):
    keywords = SIZES | {"precoder": "zf", "max_episode_steps": 50}
    settings = Settings(
        keywords=keywords, algo="counterfactual", network="moves", rounds=2, validation_episodes=2
    )
    ours, igs = beamgym.compare(
        [train(settings, tmp_path, progress=False), "igs"], optimum=False, episodes=4, **keywords
    )
    assert ours.geomean_rate > 1.05 * igs.geomean_rate


def test_the_cells_agent_learns_from_the_expert_and_then_from_the_simulator(tmp_path):
    keywords = SIZES | CELL | {"max_episode_steps": 50}
    settings = Settings(
        keywords=keywords, expert="robust-greedy", imitation_rounds=2, rounds=2, envs=8, validate_every=2
    )
    progress = load_checkpoint(train(settings, tmp_path, progress=False) / "checkpoint.safetensors")[
        "progress"
    ]
    untrained, imitated, improved = (
        row["score"] / progress["experts"]["robust-greedy"] for row in progress["history"]
    )
    assert untrained < 0.7 and imitated > 0.85 and improved > 0.85


@pytest.mark.parametrize(
    ("changes", "network"),
    [
        ({}, "pairs"),
        ({"keywords": CELL | SIZES}, "moves"),
        ({"init": "pretrained"}, "moves"),
        ({"init": "pretrained", "algo": "ppo"}, "pairs"),
        ({"init": "pretrained-1"}, "pairs"),
        ({"algo": "shared-ppo"}, None),
    ],
)
def test_a_run_takes_the_network_that_fits(tmp_path, changes, network):
    assert stored_settings(run.start(Settings(**changes), tmp_path)).network == network


def test_an_agent_of_the_other_kind_is_no_start(tmp_path):
    with pytest.raises(beamgym.InputError, match="is a cell agent"):
        run.start(Settings(init=str(WEIGHTS / "cell.safetensors")), tmp_path)
