"""The guide network: its forward pass, its reward, its files, and the shipped weights as a policy."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch

import beamgym
from agents.guide.agent import GuideAgent
from agents.guide.blocks import Blocks, blocks_of, effective_sinrs, prices_of, risks, worth
from agents.guide.network import guidance, inputs_of, untrained
from agents.guide.variations import variations
from agents.loading import load, save_agent
from agents.tensor_files import read_arrays, write_tensors
from agents.training.settings import Settings
from beamgym import InputError, PartialSchedule

pytestmark = pytest.mark.slow

CELL = {"antennas": 12, "users": 7, "streams": 4, "beams": 5, "subbands": 3, "action": "flexible"}
CELL |= {"link": "nr", "weighting": "pf", "csi": "reported", "fading": "doppler", "speed_mps": 0.3}
CELL |= {"csi_period": 3, "csi_error_db": -12.0}
PHONES = {"user_antennas": 3, "user_layers": 2, "receiver": "irc", "full_observation": True}


@pytest.fixture(scope="module")
def weights():
    return load("pretrained", network="guide", config=gym.make("BeamSched-v0", **CELL).unwrapped.config).model


@pytest.fixture(scope="module")
def inputs():
    envs = gym.make_vec("BeamSched-v0", 2, **CELL, **PHONES)
    return inputs_of(PartialSchedule(envs).overview(envs.reset(seed=0)[0]))


def test_torch_gives_what_numpy_does(weights, inputs):
    tensors = {name: torch.from_numpy(each) for name, each in weights.arrays.items()}
    expected = guidance(torch, tensors, tuple(map(torch.from_numpy, inputs)), 2, 5)
    found = guidance(np, weights.arrays, inputs, 2, 5)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs.numpy(), atol=2e-3)
    assert (found.beams > 0).sum(axis=1).tolist() == [5, 5]


def test_the_order_of_the_users_and_of_the_beams_does_not_matter(weights, inputs):
    rng = np.random.default_rng(0)
    rows, beams = (2 * rng.permutation(7)[:, None] + [0, 1]).ravel(), rng.permutation(12)
    *of_rows, scores = inputs
    features, snr, error, *others = (each[:, rows] for each in of_rows)
    moved = features, snr[..., beams], error[..., beams], *others, scores[:, beams]
    found = guidance(np, weights.arrays, moved, 2, 5)
    expected = guidance(np, weights.arrays, inputs, 2, 5)
    np.testing.assert_allclose(found.beams, expected.beams[:, beams], atol=2e-3)
    np.testing.assert_allclose(found.rows, expected.rows[:, rows], atol=2e-3)


def test_without_learning_nothing_depends_on_the_random_weights(inputs):
    one, other = (
        guidance(np, untrained(np.random.default_rng(seed)).arrays, inputs, 2, 5) for seed in (0, 1)
    )
    np.testing.assert_array_equal(one.beams, other.beams)
    assert not one.rows.any() and one.beams.std() > 0.1


def test_the_blocks_and_their_risks_are_those_of_the_link():
    envs, rows = gym.make_vec("BeamSched-NR-v1", 2), []
    observations, schedule = envs.reset(seed=0)[0], PartialSchedule(envs)
    for _ in range(120):
        overview, truth = schedule.overview(observations), schedule.true_slot(observations)
        draft, per_band = overview.draft, observations["data_share"] / 7
        blocks = blocks_of(overview, draft.sinrs, 2)
        risk = risks(blocks, effective_sinrs(truth.sinrs(draft), draft.sinrs > 0, 2)[1])
        observations, *_, info = envs.step(draft.action)
        served = info["served"].reshape(2, -1, 2).sum(axis=2)
        assert not served[blocks.layers == 0].any()
        is_new = (blocks.layers > 0) & (blocks.resend_size == 0)
        rows.append([each[is_new] for each in (served, blocks.payload * per_band, risk)])
    served, payload, risk = np.concatenate(rows, axis=1)
    assert served.sum() / payload[served > 0].sum() == pytest.approx(1, abs=0.05)
    assert np.corrcoef(served[served > 0], payload[served > 0])[0, 1] > 0.99
    assert risk[served == 0].mean() > 0.45 and risk[served > 0].mean() < 0.15


def test_the_worth_is_the_documented_formula():
    def blocks(layers, payload, slope, resend_size):
        return Blocks(*(np.array([each]) for each in (layers, [1.0] * 3, payload, slope, resend_size)))

    usual = blocks([4, 4, 4], [8.0] * 3, [5.0] * 3, [0] * 3)
    prices = prices_of([usual, blocks([1, 0, 1], [99.0] * 3, [99.0] * 3, [7, 0, 7]), usual])
    tried, unblocking = (
        blocks([2, 1, 0], [5.0, 1.0, 0.0], [0.0] * 3, [0, 50, 0]),
        0.8 * 2 + (0.25 + 0.75 / 3) * 8,
    )
    risk = risks(tried, np.array([[10**-0.08, 15.0, 0.0]]))
    np.testing.assert_allclose(risk[0, :2], [0.5, np.exp(-1)])
    expected = [5 - 0.1 * unblocking - 1.8 * 5 * (0.5 - 0.14), (1 - np.exp(-1)) * unblocking, 0]
    np.testing.assert_allclose(worth(tried, risk, prices, np.array([[3]]))[0], expected)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "keywords",
    [
        {"antennas": 1, "users": 1, "streams": 1, "beams": 1, "subbands": 1},
        {"beams": 12, "action": "scores", "frame": "DDSU", "snr_db": 90.0},
        {**PHONES, "action": "powers", "precoder": "wmmse", "pilot_cost": 0.02},
        {"user_antennas": 2, "traffic": "xr", "weighting": "deadline", "precoder": "zf"},
        {
            "user_antennas": 4,
            "user_layers": 4,
            "receiver": "mrc",
            "traffic": "bernoulli",
            "weighting": "queues",
        },
        {"csi_period": 1, "csi_error_db": None, "snr_db": -5.0},
    ],
)
def test_it_plays_any_nr_cell_and_a_batch_as_it_plays_each_env(keywords):
    envs, env = (
        gym.make_vec("BeamSched-v0", 2, **CELL | keywords),
        gym.make("BeamSched-v0", **CELL | keywords),
    )
    together, alone = beamgym.make_policy("pretrained", envs), beamgym.make_policy("pretrained", env)
    observations, served = envs.reset(seed=0)[0], 0.0
    assert isinstance(alone.model, GuideAgent) and alone.knows in ("reported", "instantaneous")
    for _ in range(30):
        actions = together.predict(observations)[0]
        own = alone.predict({key: value[1] for key, value in observations.items()})[0]
        np.testing.assert_array_equal(own, actions[1])
        observations, *_, info = envs.step(actions)
        served += info["served"].sum()
    assert served > 0


def test_it_serves_the_first_cell_better_than_the_agent_that_it_replaces():
    ours, theirs = beamgym.compare(
        ["pretrained", "pretrained-2"], "BeamSched-NR-v0", 2, max_episode_steps=300
    )
    assert ours.geomean_rate > 1.05 * theirs.geomean_rate


def test_it_decides_for_a_whole_network_in_one_call(monkeypatch):
    env, sizes, decide = gym.make("BeamSched-Network-v0", users=2, streams=2), [], GuideAgent.decide
    monkeypatch.setattr(
        GuideAgent, "decide", lambda self, each: sizes.append(len(each.rows)) or decide(self, each)
    )
    action = beamgym.make_policy("pretrained", env).predict(env.reset(seed=0)[0])[0]
    assert sizes == [21] and env.step(action)[4]["served"].sum() > 0


def test_the_names_of_the_shipped_agents():
    cell, narrow = (gym.make("BeamSched-v0", **keywords).unwrapped.config for keywords in (CELL, {}))
    found = [
        load(name, config).network for name in ("pretrained", "pretrained-2") for config in (cell, narrow)
    ]
    assert (
        found == ["guide", "moves", "moves", "moves"]
        and load("pretrained", cell, "moves").model.kind == "cell"
    )


def test_it_is_refused_where_nothing_is_reported(weights, tmp_path):
    save_agent(weights, tmp_path / "agent.safetensors")
    with pytest.raises(InputError, match='csi="reported"'):
        beamgym.make_policy(tmp_path, gym.make("BeamSched-v0"))


def test_a_files_features_are_matched_by_name_and_a_damaged_one_is_refused(weights, tmp_path):
    path = tmp_path / "agent.safetensors"
    save_agent(weights, path)
    np.testing.assert_equal(load(path).model.arrays, weights.arrays)
    header, arrays = read_arrays(path, "agent")
    names = header["inputs"]["embed"]

    def loaded(names, **changed):
        write_tensors(
            path, "agent", header | {"inputs": header["inputs"] | {"embed": names}}, arrays | changed
        )
        return load(path).model.arrays["embed"]

    found = loaded(names[:0:-1], embed=arrays["embed"][:0:-1])
    assert not found[0].any() and (found[1:] == arrays["embed"][1:]).all()
    for given, changed, message in [
        (["novel", *names[1:]], {}, "unknown features: novel"),
        ([names[1], *names[1:]], {}, "embed has the shapes"),
        (names, {"hear1": arrays["hear1"][1:]}, "hear1 has the shapes"),
        (names, {"cell0": arrays["cell0"] * 1e9}, "not floats of at most"),
    ]:
        with pytest.raises(InputError, match=message):
            loaded(given, **changed)


def test_the_varied_drops_have_no_channels_that_are_kept_for_tests():
    settings = Settings("BeamSched-NR-v1", algo="policy-gradient", envs=160, varied=True)
    configs = [env.config for env in variations(settings, np.random.default_rng(0))]
    assert {config.channels for config in configs} == {"38901-uma", "umi"}
    assert {config.traffic for config in configs} == {"full", "ftp3", "xr"}


def test_deciding_imports_no_torch():
    code = f"""
import sys, gymnasium as gym, beamgym
env = gym.make("BeamSched-v0", **{CELL})
beamgym.make_policy("pretrained", env).predict(env.reset(seed=0)[0])
print([name for name in ("torch", "agents.moves", "agents.guide") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "['agents.guide']"
