import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch

import beamgym
from agents.pairs.agent import PairAgent
from agents.pairs.network import Architecture, PairNetwork
from agents.pairs.scene import describe


def random_network(**sizes):
    torch.manual_seed(0)
    network = PairNetwork(Architecture(**sizes))
    with torch.no_grad():
        for weight in (network.embed.weight, network.first.weight):
            weight.normal_(0, 0.15)
    return network


def observed(envs=2, steps=3, **keywords):
    env = gym.make_vec("BeamSched-v0", envs, **keywords)
    observation, _ = env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(steps):
        observation = env.step(env.action_space.sample())[0]
    return observation, env.config


def repeated(observation, count):
    return {key: np.repeat(value[:1], count, axis=0) for key, value in observation.items()}


@pytest.mark.parametrize(("streams", "beams"), [(2, 2), (2, 3)])
def test_probabilities_are_exact(streams, beams):
    """Over every sequence of picks: they sum to one, match the sampler, and give the entropy."""
    network, (observation, _) = random_network(candidates=2), observed(antennas=4, users=3, streams=2)
    sequences = np.array(list(itertools.product(range(12), repeat=beams)))
    scene = describe(repeated(observation, len(sequences)), streams, beams)
    logs, entropies = (each.detach().numpy() for each in network.log_probability(scene, streams, sequences))
    possible = np.isfinite(logs)
    chances = np.exp(logs[possible])
    assert chances.sum() == pytest.approx(1, abs=1e-5) and chances.max() < 0.6
    assert chances @ entropies[possible] == pytest.approx(-chances @ logs[possible], abs=1e-4)

    scene = describe(repeated(observation, 6000), streams, beams)
    picks = network.pick(scene, streams, beams, np.random.default_rng(0).random((6000, beams)))
    counts = np.bincount(np.ravel_multi_index(picks.T, (12,) * beams), minlength=len(sequences))
    assert not counts[~possible].any()
    assert (np.abs(counts[possible] - 6000 * chances) < 4.5 * np.sqrt(6000 * chances) + 2).all()


def test_the_compiled_decoder_picks_the_best_of_torchs_logits():
    network, (observation, _) = random_network(), observed(beams=22)
    scene = describe(observation, 20, 22)
    picks = network.pick(scene, 20, 22)
    turns = network.replay(scene, 20, picks)
    logits = network.pair_logits(network.encode(scene), turns)
    taken = logits[turns.pairs == torch.from_numpy(picks)[..., None]]
    torch.testing.assert_close(taken, logits.amax(2).flatten(), atol=1e-4, rtol=0)


def test_favoured_pairs_go_first():
    scene, favoured = describe(observed(1)[0], 20, 20), np.zeros((1, 40 * 64), bool)
    wanted = [user * 64 + scene.share[0, user].argmax() for user in (3, 17)]
    favoured[0, wanted] = True
    assert sorted(random_network().pick(scene, 20, 20, favoured=favoured)[0, :2]) == wanted


def test_the_open_pairs_are_each_waiting_users_strongest_free_beams():
    network, (observation, _) = random_network(), observed(1, antennas=7, users=6, streams=4, beams=6)
    scene = describe(observation, 4, 6)
    picks = network.pick(scene, 4, 6)
    users, beams = np.divmod(picks[0], 7)
    for turn, pairs in enumerate(network.replay(scene, 4, picks).pairs[0].tolist()):
        waiting = set(range(6)) - set(users[:turn]) if turn < 4 else set(users[:4])
        ranked = {
            n: [b for b in np.argsort(-observation["beam_power"][0, n]) if b not in beams[:turn]]
            for n in waiting
        }
        assert set(pairs) - {-1} == {n * 7 + b for n in waiting for b in ranked[n][:3]}


def test_pair_features_match_their_definitions():
    network, (observation, _) = random_network(), observed(1, antennas=16, users=10, streams=6)
    scene = describe(observation, 6, 6)
    picks = network.pick(scene, 6, 6)
    users, beams = np.divmod(picks[0, :4], 16)
    turns = network.replay(scene, 6, picks, np.array([[4]]))
    amplitude, share, snr = scene.amplitude[0], scene.share[0], scene.snr[0]
    for pair, row in zip(turns.pairs[0, 0, :18].tolist(), turns.features[0, 0].numpy(), strict=False):
        user, beam = divmod(pair, 16)
        own, others = amplitude[user, [*beams, beam]], amplitude[users][:, [*beams, beam]]
        cosines = (others @ own) ** 2 / (own @ own + 1e-3) / ((others**2).sum(axis=1) + 1e-3)
        expected = {
            3: share[user, beams].sum(),
            4: np.log2(1 + snr[user, [*beams, beam]].sum()) / 4,
            7: share[users, beam].sum(),
            12: scene.overlap[0, user, users].max(),
            16: cosines.max(),
            17: cosines.sum(),
            23: scene.residual[0, users] @ scene.collision[0, users, user],
        }
        np.testing.assert_allclose(row[list(expected)], list(expected.values()), atol=1e-4)


def test_signed_amplitudes_recover_the_correlation_of_single_paths():
    env = gym.make("BeamSched-v0", paths=1).unwrapped
    observation, _ = env.reset(seed=0)
    amplitude = describe({key: value[None] for key, value in observation.items()}, 20, 20).amplitude[0]
    unit = env.factors[..., 0] / np.linalg.norm(env.factors[..., 0], axis=1, keepdims=True)
    np.testing.assert_allclose(np.abs(amplitude @ amplitude.T), np.abs(unit @ unit.conj().T), atol=1e-3)


def test_reordering_the_users_only_reorders_the_action():
    observation, config = observed(4)
    agent, order = PairAgent(random_network(), config), np.random.default_rng(0).permutation(40)
    shuffled = {key: value if key == "block_phase" else value[:, order] for key, value in observation.items()}
    expected = agent.predict(observation)[0][:, [*order, *range(40, 104)]]
    np.testing.assert_array_equal(agent.predict(shuffled)[0], expected)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(25))
def test_one_set_of_weights_gives_feasible_picks_at_any_size(seed):
    rng = np.random.default_rng(seed)
    antennas, users = int(rng.integers(1, 20)), int(rng.integers(1, 12))
    streams = int(rng.integers(1, min(antennas, users) + 1))
    keywords = {"antennas": antennas, "users": users, "streams": streams, "snr_db": rng.uniform(-20, 80)}
    keywords |= {
        "beams": int(rng.integers(streams, antennas + 1)),
        "traffic": ["full", "bernoulli"][seed % 2],
    }
    observation, config = observed(steps=seed % 3, queue_units=["user", "paper"][seed % 4 // 2], **keywords)
    observation["beam_power"][:, 0] = 0
    assert np.isfinite(describe(observation, streams, config.beams).features).all()
    actions, _ = PairAgent(random_network(), config).predict(observation, deterministic=seed % 5 > 0)
    assert (actions[:, :users].sum(axis=1) == streams).all()
    assert (actions[:, users:].sum(axis=1) == config.beams).all()


def test_a_statistical_agent_ignores_feedback():
    observation, config = observed()
    changed = observation | {"last_rate": observation["last_rate"][:, ::-1] * 3}
    for knows, same in (("statistical", True), ("feedback", False)):
        agent = PairAgent(random_network(), config, knows)
        assert np.array_equal(agent.predict(observation)[0], agent.predict(changed)[0]) == same


def test_an_observation_of_another_size_is_refused():
    with pytest.raises(beamgym.InputError, match=r"\(40, 64\) but got \(2, 30, 64\)"):
        PairAgent(random_network(), beamgym.Config()).predict(observed(users=30)[0])
