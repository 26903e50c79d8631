"""A move network's agent file."""

import json

import gymnasium as gym
import numpy as np
import pytest
from safetensors.numpy import save_file

import beamgym
from agents.family import WEIGHTS
from agents.loading import load_moves, load_network, save_agent
from agents.moves.training.model import MoveModel
from agents.moves.weights import LAYOUTS
from agents.tensor_files import read_arrays
from beamgym.compat.agent_files import upgraded_feature

pytestmark = pytest.mark.slow  # The move networks take over a minute to compile.


@pytest.fixture
def saved(tmp_path):
    save_agent(load_moves("pretrained"), tmp_path / "agent.safetensors", notes={"by": "a test"})
    return tmp_path / "agent.safetensors"


def rewrite(path, change):
    header, arrays = read_arrays(path, "agent")
    change(header, arrays)
    save_file({name: each.copy() for name, each in arrays.items()}, path, {"beamgym": json.dumps(header)})


def test_the_weights_come_back_whole_from_a_file_and_from_torch(saved):
    weights, header = load_moves("pretrained"), read_arrays(saved, "agent")[0]
    assert (header["version"], header["knows"], header["notes"]) == (3, "feedback", {"by": "a test"})
    np.testing.assert_equal(load_moves(saved.parent).layers, weights.layers)
    np.testing.assert_equal(MoveModel.of(weights).weights().layers, weights.layers)
    with pytest.raises(beamgym.InputError, match="holds a move-network agent"):
        load_network(saved)


@pytest.mark.parametrize("kind", LAYOUTS)
def test_the_names_of_format_2_become_todays_in_the_same_order(kind):
    """The checkpoints of older runs hold their weights in that order, with no names."""
    header = read_arrays(WEIGHTS / f"{kind}.safetensors", "agent")[0]
    assert header["version"] == 2
    for name, layout in LAYOUTS[kind].items():
        for side in ("inputs", "outputs"):
            stored = header["perceptrons"][name][side]
            assert tuple(upgraded_feature(kind, 2, each) for each in stored) == getattr(layout, side)


def test_features_are_found_by_name_and_an_absent_one_counts_for_nothing(saved):
    def reverse_and_drop_the_first(header, arrays):
        names = header["perceptrons"]["streams"]
        names["inputs"], names["outputs"] = names["inputs"][:0:-1], names["outputs"][::-1]
        arrays["streams.0"] = np.column_stack([arrays["streams.0"][:, -2:0:-1], arrays["streams.0"][:, -1]])
        arrays["streams.2"] = arrays["streams.2"][::-1]

    expected = load_moves(saved).layers
    expected["streams"][0][:, 0] = 0.0
    rewrite(saved, reverse_and_drop_the_first)
    np.testing.assert_equal(load_moves(saved).layers, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda header, _: header["perceptrons"]["moves"]["inputs"].insert(0, "novel"),
            "unknown features: novel",
        ),
        (lambda header, _: header["perceptrons"]["moves"]["inputs"].pop(), "layers of shapes"),
        (lambda header, _: header["perceptrons"]["belief"].update(outputs=["gain", "mood"]), "uncertainty"),
        (lambda header, _: header["perceptrons"].pop("streams"), "do not fit"),
        (lambda header, _: header.update(perceptrons=None), "do not fit"),
        (lambda header, _: header.update(kind="wide"), "do not fit"),
        (lambda _, arrays: arrays.pop("moves.1"), "do not fit"),
        (lambda _, arrays: [arrays.pop(f"moves.{number}") for number in range(3)], "do not fit"),
        (lambda _, arrays: arrays.update({"moves.1": np.ones((), np.float32)}), "do not fit"),
        (lambda _, arrays: arrays["moves.1"].fill(np.inf), "NaN or infinite"),
        (lambda _, arrays: arrays.update({"moves.2": arrays["moves.2"].astype(float) + 1e300}), "do not fit"),
    ],
)
def test_a_file_that_does_not_hold_together_is_refused(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(beamgym.InputError, match=message):
        beamgym.make_policy(saved, gym.make("BeamSched-Small-v0"))
