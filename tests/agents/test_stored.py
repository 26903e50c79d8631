"""Files that earlier releases wrote, and the shipped weights. Never regenerate anything under ``stored``."""

import json
import pickle
import shutil
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from agents.family import WEIGHTS
from agents.loading import load_network
from agents.pairs.scene import describe
from agents.sb3.shared import FallingRate
from agents.tensor_files import read_tensors
from agents.training import resume
from agents.training.checkpoint import load_checkpoint
from beamgym.compat.moved import MOVED

pytestmark = pytest.mark.slow  # The move networks take over a minute to compile.

STORED = Path(__file__).with_name("stored")
RECORDED = json.loads((STORED / "85adc45" / "decisions.json").read_text())


def test_a_stored_pair_network_still_makes_the_same_decisions():
    folder = STORED / "format-1"
    recorded = json.loads((folder / "decisions.json").read_text())
    scene = describe({key: np.float32(value) for key, value in recorded["observation"].items()}, 3, 4)
    network = load_network(folder)
    picks = network.pick(scene, 3, 4)
    assert picks.tolist() == recorded["picks"]
    logs = network.log_probability(scene, 3, picks)[0].tolist()
    assert logs == pytest.approx(recorded["log_probabilities"], abs=1e-3)


def test_a_stored_narrow_band_network_still_makes_the_same_decisions():
    """Its features keep their definitions. The recorded actions are played, so that a rounding cannot add up."""
    path = STORED / "format-2" / "narrow.safetensors"
    for case in read_tensors(path, "agent")[0]["notes"]["cases"]:
        env = gym.make(case["env"], **case["keywords"])
        policy, observation, same = beamgym.make_policy(path, env), env.reset(seed=0)[0], []
        for recorded in np.float32(case["actions"]):
            same.append(np.allclose(policy.predict(observation)[0], recorded, atol=2e-3))
            observation = env.step(recorded)[0]
        assert np.mean(same) > 0.9


@pytest.mark.parametrize("case", RECORDED)
def test_an_agent_answers_recorded_observations_as_release_85adc45_did(case):
    """No env is stepped, so a correction of the simulator leaves this record valid."""
    policy, env = RECORDED[case]["policy"], gym.make("BeamSched-v0", **RECORDED[case]["keywords"])
    policy = (
        "pretrained-2" if policy == "pretrained" else policy
    )  # That release's weights have this name now.
    agent = beamgym.make_policy(STORED / policy if "/" in policy else policy, env).model
    with np.load(STORED / "85adc45" / "decisions.npz") as file:
        slots = {key.partition("/")[2]: file[key] for key in file if key.startswith(f"{case}/")}
    same = [
        np.allclose(agent.predict({key: each[slot] for key, each in slots.items()})[0], action, atol=2e-3)
        for slot, action in enumerate(slots.pop("action"))
    ]
    assert len(same) == 50 and np.mean(same) > 0.95  # Another processor may round a near tie the other way.


@pytest.mark.filterwarnings("ignore:The best agent")  # The NR link has been corrected since.
@pytest.mark.parametrize("run", ["format-1", "format-2", "85adc45/cell-files-run", "85adc45/shared-ppo-run"])
def test_a_stored_run_still_resumes(run, tmp_path):
    folder = shutil.copytree(STORED / run, tmp_path / "run")
    before = load_checkpoint(folder / "checkpoint.safetensors")["progress"]
    after = load_checkpoint(resume(folder, progress=False) / "checkpoint.safetensors")["progress"]
    assert (before["rounds"], after["rounds"]) == (1, 3) and after["history"][:2] == before["history"]


def test_every_module_of_release_85adc45_still_imports():
    old = [name for name in MOVED if name.startswith("agents.")]
    assert len(old) > 30 and all(import_module(name) for name in old)
    assert (
        pickle.loads(b"cagents.shared\nFallingRate\n.") is FallingRate
    )  # as a Stable-Baselines3 zip names it


def test_the_shipped_weights_are_small():
    sizes = [path.stat().st_size for path in WEIGHTS.glob("*.safetensors")]
    assert len(sizes) == 5 and max(sizes) < 2e6


@pytest.mark.parametrize("env_id", ["BeamSched-v0", "BeamSched-Munich-v0"])
def test_the_shipped_agents_beat_igs_and_the_feedback_heuristic(env_id):
    results = beamgym.compare(["igs", "igs-feedback", "pretrained", "pretrained-1"], env_id, episodes=2)
    igs, feedback, *agents = (result.geomean_rate for result in results)
    assert min(agents) > 1.2 * igs and min(agents) > 1.02 * feedback


def test_the_shipped_agents_cut_the_delay():
    names = ["igs", "igs-feedback", "pretrained", "pretrained-1"]
    igs, feedback, *agents = (
        each.delay for each in beamgym.compare(names, "BeamSched-Traffic-v0", episodes=3)
    )
    assert max(agents) < 0.75 * igs and max(agents) < feedback


@pytest.mark.parametrize(
    ("name", "env_id"),
    [("pretrained-1", "BeamSched-v0"), ("pretrained", "BeamSched-v0"), ("pretrained", "BeamSched-NR-v0")],
)
def test_a_shipped_agent_reads_nothing_but_the_observation(name, env_id):
    env, other = gym.make(env_id), gym.make(env_id)  # The second is never reset.
    own, foreign = (beamgym.make_policy(name, each) for each in (env, other))
    observation, _ = env.reset(seed=0)
    for _ in range(5):
        action, _ = own.predict(observation)
        np.testing.assert_array_equal(foreign.predict(observation)[0], action)
        observation = env.step(action)[0]


def test_the_first_agent_warns_of_a_utility_it_was_not_trained_for():
    with pytest.warns(UserWarning, match="utility"):
        beamgym.make_policy("pretrained-1", gym.make("BeamSched-v0", utility="sum"))


@pytest.mark.filterwarnings("ignore:.*observes only up to")  # One file answers envs of several levels.
def test_a_stored_shared_agent_still_makes_the_same_decisions():
    path = STORED / "format-1" / "shared.safetensors"
    for case in read_tensors(path, "agent")[0]["notes"]["cases"]:
        env = gym.make("BeamSched-v0", **case["keywords"])
        observation = {key: np.float32(value) for key, value in case["observation"].items()}
        action, _ = beamgym.make_policy(path, env).model.predict(observation)
        np.testing.assert_allclose(action, case["action"], atol=1e-4)
