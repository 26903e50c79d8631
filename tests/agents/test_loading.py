import json
import pickle
import zipfile

import gymnasium as gym
import pytest
import torch
from safetensors.torch import save_file
from stable_baselines3 import PPO

import beamgym
from agents.loading import load_network, save_agent
from agents.pairs.network import Architecture, PairNetwork
from agents.tensor_files import read_tensors


@pytest.fixture
def env():
    return gym.make("BeamSched-Small-v0")


@pytest.fixture
def saved(tmp_path):
    save_agent(
        PairNetwork(Architecture(width=8, candidates=2)), tmp_path / "agent.safetensors", "statistical"
    )
    return tmp_path / "agent.safetensors"


def test_an_agent_comes_back_whole(tmp_path, env):
    network = PairNetwork(Architecture(width=8, layers=1))
    save_agent(network, tmp_path / "agent.safetensors", "statistical")
    torch.testing.assert_close(load_network(tmp_path).state_dict(), network.state_dict(), atol=0, rtol=0)
    assert beamgym.make_policy(tmp_path, env).knows == "statistical"
    assert read_tensors(tmp_path / "agent.safetensors", "agent")[0]["version"] == 1


def test_saving_a_file_again_keeps_a_pair_networks_level(saved, env):
    save_agent(saved, saved)
    assert beamgym.make_policy(saved, env).knows == "statistical"


def test_weights_in_a_type_that_numpy_lacks_come_back_whole(saved):
    header, tensors = read_tensors(saved, "agent")
    narrow = {name: each.bfloat16() for name, each in tensors.items()}
    save_file(narrow, saved, {"beamgym": json.dumps(header)})
    expected = {name: each.float() for name, each in narrow.items()}
    torch.testing.assert_close(dict(load_network(saved).state_dict()), expected, atol=0, rtol=0)


@pytest.mark.parametrize("kept", [0, 5, 300, -1])
def test_a_truncated_file_is_named_as_such(saved, env, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    with pytest.raises(beamgym.InputError, match="truncated"):
        beamgym.make_policy(saved, env)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "Upgrade beamgym"),
        ({"version": None}, "another program"),
        ({"format": "checkpoint"}, "agent.safetensors"),
        ({"model": "transformer"}, "Unknown model"),
        ({"architecture": {"width": 9}}, "do not fit"),
        ({"architecture": {"width": 10**9}}, "do not fit"),
        ({"knows": "all"}, "Unknown knows"),
    ],
)
def test_a_header_that_cannot_be_honoured_is_refused(saved, env, change, message):
    header, tensors = read_tensors(saved, "agent")
    save_file(tensors, saved, {"beamgym": json.dumps(header | change)})
    with pytest.raises(beamgym.InputError, match=message):
        beamgym.make_policy(saved, env)


def test_foreign_missing_and_diverged_files_are_refused(saved, env):
    network = load_network(saved)
    network.last.weight.data.fill_(torch.nan)
    save_agent(network, saved)
    save_file({"weight": torch.zeros(3)}, saved.with_name("foreign.safetensors"))
    for name, message in (("agent", "NaN"), ("foreign", "another program"), ("missing", "no agent file")):
        with pytest.raises(beamgym.InputError, match=message):
            beamgym.make_policy(saved.with_stem(name), env)


def test_nothing_is_unpickled_without_the_opt_in(tmp_path, env):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    (tmp_path / "agent.pt").write_bytes(pickle.dumps(Marker()))
    with zipfile.ZipFile(tmp_path / "agent.zip", "w") as archive:
        archive.writestr("policy.pth", pickle.dumps(Marker()))
    for name, message in (
        ("agent.pt", "another format"),
        ("agent.zip", "allow_pickle"),
        ("agent", "allow_pickle"),
    ):
        with pytest.raises(beamgym.InputError, match=message):
            beamgym.make_policy(tmp_path / name, env)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("flat", [True, False])
def test_a_zip_plays_as_sb3_would_and_only_at_its_own_size(tmp_path, env, flat):
    seen = gym.wrappers.FlattenObservation(env) if flat else env
    model = PPO("MlpPolicy" if flat else "MultiInputPolicy", seen, device="cpu")
    model.save(tmp_path / "stock.zip")
    policy = beamgym.make_policy(tmp_path / "stock.zip", env, allow_pickle=True)
    expected = model.predict(seen.reset(seed=0)[0], deterministic=True)[0]
    assert (policy.predict(env.reset(seed=0)[0])[0] == expected).all()
    with pytest.raises(beamgym.InputError, match="was trained on"):
        beamgym.make_policy(tmp_path / "stock.zip", gym.make("BeamSched-v0"), allow_pickle=True)


@pytest.mark.parametrize(
    ("env_id", "fingerprint"),
    [("BeamSched-Small-v0", "394e02f23fd11c78"), ("BeamSched-Traffic-v0", "aea6815562786971")],
)
def test_the_first_weights_are_kept_and_are_their_own_fingerprint(env_id, fingerprint):
    assert (
        beamgym.evaluate("pretrained-1", env_id, 1, max_episode_steps=1, optimum=False).fingerprint
        == fingerprint
    )
    env = gym.make(env_id)
    played = beamgym.make_policy("pretrained-1", env).model.network.state_dict()
    for name in ("pretrained", "pretrained-1"):
        loaded = load_network(name) if "Small" in env_id else load_network(name, env.unwrapped.config)
        torch.testing.assert_close(loaded.state_dict(), played, atol=0, rtol=0)
