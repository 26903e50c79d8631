"""``beamgym train`` and data sets on a network."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from agents.training import Settings, run
from agents.training.validation import validation_score
from beamgym import InputError
from beamgym.cli import main
from beamgym.seeds import VALIDATION_SEED
from tests.oracles.network import small_network

pytestmark = pytest.mark.slow

ID = "SmallNetwork-v0"


@pytest.fixture(autouse=True)
def registered(monkeypatch, tmp_path):
    keywords = small_network(weighting="pf", action="flexible", csi="reported")
    spec = gym.envs.registration.EnvSpec(
        ID,
        "beamgym.network:BeamSchedNetworkEnv",
        max_episode_steps=6,
        kwargs=keywords,
        vector_entry_point="beamgym.vector:BeamSchedVectorEnv",
    )
    monkeypatch.setitem(gym.registry, ID, spec)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr(run, "plot_curve", lambda *_: None)


@pytest.mark.parametrize(
    ("keywords", "metric"), [({"pf_offset": 0}, "geomean_rate"), ({"utility": "sum"}, "sum_rate")]
)
def test_validation_scores_whole_networks_as_a_benchmark_does(keywords, metric):
    settings = Settings(ID, keywords, "shared-ppo", validation_episodes=4)
    expected = beamgym.evaluate("round-robin", ID, episodes=2, seed=VALIDATION_SEED, **keywords)[metric]
    assert validation_score("round-robin", settings) == pytest.approx(expected, rel=1e-12) and expected > 0


@pytest.mark.parametrize("algo", ["shared-ppo", "sb3-ppo", "ppo"])
@pytest.mark.filterwarnings("ignore:You have specified a mini-batch")
def test_the_train_command_learns_from_every_cell(algo, tmp_path, capsys):
    words = ["--algo", algo, "--envs", "4", "--rounds", "1", "--validation-episodes", "1", "--episodes"]
    words += [str(int(algo == "shared-ppo"))]
    assert main(["train", "--env", ID, *words, "--out", str(tmp_path / "run")]) == 0
    assert run.load_checkpoint(tmp_path / "run" / "checkpoint.safetensors")["progress"]["steps"] == 6 * 6
    assert ("robust-greedy" in capsys.readouterr().out) == (algo == "shared-ppo")


@pytest.mark.parametrize("algo", ["imitation-counterfactual", "bc", "imitation-ppo"])
def test_the_other_algorithms_refuse_before_they_start(algo, tmp_path):
    with pytest.raises(InputError, match=r"network of 3\. Use --algo shared-ppo"):
        run.start(Settings(ID, algo=algo), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.filterwarnings("ignore:Minari will not be able", "ignore:.*env_spec")
def test_a_data_set_has_every_cell_and_replays(monkeypatch):
    pytest.importorskip("minari")
    from beamgym.datasets import record_dataset, recording

    (episode,) = record_dataset("robust-greedy", ID, episodes=1, subbands=2)
    env = gym.make(ID, subbands=2)
    env.reset(seed=beamgym.seeds.TRAINING_SEED)
    assert episode.actions.shape == (6, 3, 12)
    for step, action in enumerate(episode.actions, 1):
        seen, reward, _, _, info = env.step(action)
        np.testing.assert_equal(seen, {key: each[step] for key, each in episode.observations.items()})
        np.testing.assert_equal(
            (reward, info["rewards"]), (episode.rewards[step - 1], episode.infos["rewards"][step])
        )
    monkeypatch.setattr(
        recording, "psutil", SimpleNamespace(virtual_memory=lambda: SimpleNamespace(available=5000))
    )
    with pytest.raises(InputError, match="lower max_episode_steps from 6 to under"):
        record_dataset("round-robin", ID, episodes=1)
