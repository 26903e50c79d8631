"""A move network's weights, and their place in an agent file."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from agents.moves.cell import features as cell
from agents.moves.narrow import features as narrow
from agents.moves.perceptrons import MAX_WIDTH, Layout
from beamgym.engine.config import Config
from beamgym.engine.observation import observed_entries
from beamgym.errors import InputError

MOVE_NETWORK = "move-network"
LAYOUTS = {"narrow": narrow.LAYOUTS, "cell": cell.LAYOUTS}
MAX_WEIGHT = 1e6
KNOWS = {"narrow": "feedback", "cell": "reported"}


class MoveWeights(NamedTuple):
    """The ``layers`` of each perceptron of one ``kind`` of agent: float32 matrices (outputs, inputs + 1)."""

    kind: str
    layers: dict[str, list[np.ndarray]]


def kind_for(config: Config) -> str:
    """``"cell"`` where the observation has the estimate and the NR link's feedback, and else ``"narrow"``."""
    return "cell" if config.stages.link.has_blocks and "estimate" in observed_entries(config, 1) else "narrow"


def to_file(weights: MoveWeights) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, which names every input and output, and the tensors."""
    layouts = LAYOUTS[weights.kind]
    names = {name: {"inputs": each.inputs, "outputs": each.outputs} for name, each in layouts.items()}
    tensors = {
        f"{name}.{number}": layer for name in layouts for number, layer in enumerate(weights.layers[name])
    }
    return {"model": MOVE_NETWORK, "kind": weights.kind, "perceptrons": names}, tensors


def from_file(path: object, header: dict[str, Any], tensors: dict[str, np.ndarray]) -> MoveWeights:
    """The weights in today's order of features. One that the file does not name gets the weight 0."""
    try:
        layers = {
            name: _ordered(_layers_of(name, tensors), header["perceptrons"][name], layout)
            for name, layout in LAYOUTS[header["kind"]].items()
        }
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"The weights in {path} do not fit its config ({error!r}). Copy the file again, or upgrade beamgym "
            f"to {header.get('beamgym', 'a newer version')}."
        ) from error
    return MoveWeights(header["kind"], layers)


def _layers_of(name: str, tensors: dict[str, np.ndarray]) -> list[np.ndarray]:
    count = sum(key.startswith(f"{name}.") for key in tensors)
    layers = [tensors[f"{name}.{number}"] for number in range(count)]
    if any(each.dtype.kind != "f" or np.abs(each).max() > MAX_WEIGHT for each in layers):
        raise ValueError(f"{name} has weights that are not floats of at most {MAX_WEIGHT:g}")
    return [each.astype(np.float32) for each in layers]


def _ordered(layers: list[np.ndarray], names: dict[str, list[str]], layout: Layout) -> list[np.ndarray]:
    inputs, outputs = list(names["inputs"]), list(names["outputs"])
    if unknown := sorted(set(inputs) - set(layout.inputs)):
        raise ValueError(f"unknown features: {', '.join(unknown)}")
    sizes = [len(inputs), *(len(layer) for layer in layers[:-1]), len(outputs)]
    shapes = [(after, before + 1) for before, after in itertools.pairwise(sizes)]
    if len(set(inputs)) < len(inputs) or [each.shape for each in layers] != shapes:
        raise ValueError(f"layers of shapes {[each.shape for each in layers]}")
    if not 0 < min(sizes) <= max(sizes) <= MAX_WIDTH:
        raise ValueError(f"layers of widths {sizes}, outside 1 to {MAX_WIDTH}")
    first = np.zeros((sizes[1], len(layout.inputs) + 1), np.float32)
    first[:, [*map(layout.inputs.index, inputs), -1]] = layers[0]
    *others, last = first, *layers[1:]
    return [*others, last[[outputs.index(name) for name in layout.outputs]]]
