"""A move network's weights, and how they are read from an agent file."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agents.moves.cell import features as cell
from agents.moves.narrow import features as narrow
from agents.moves.perceptrons import MAX_WIDTH
from agents.policy import is_nr_cell
from beamgym.compat.agent_files import upgraded_feature
from beamgym.engine.config import Config

LAYOUTS = {"narrow": narrow.LAYOUTS, "cell": cell.LAYOUTS}
MAX_WEIGHT = 1e6  # Larger weights could overflow float32 on the way through the layers.
KNOWS = {"narrow": "feedback", "cell": "reported"}


class MoveWeights(NamedTuple):
    """The ``layers`` of each perceptron of one ``kind`` of agent: float32 matrices (outputs, inputs + 1)."""

    kind: str
    layers: dict[str, list[np.ndarray]]


def kind_for(config: Config) -> str:
    """``"cell"`` where the observation has the estimate and the NR link's feedback, and else ``"narrow"``."""
    return "cell" if is_nr_cell(config) else "narrow"


def stored_layers(name: str, header: dict[str, Any], tensors: dict[str, np.ndarray]) -> list[np.ndarray]:
    """One perceptron's layers, with its features in today's order. One that the file lacks gets the weight 0."""
    layers = [tensors[f"{name}.{k}"] for k in range(sum(key.startswith(f"{name}.") for key in tensors))]
    if any(each.dtype.kind != "f" or np.abs(each).max() > MAX_WEIGHT for each in layers):
        raise ValueError(f"{name} has weights that are not floats of at most {MAX_WEIGHT:g}")
    layers, layout = [each.astype(np.float32) for each in layers], LAYOUTS[header["kind"]][name]
    stored, upgraded = (
        header["perceptrons"][name],
        partial(upgraded_feature, header["kind"], header["version"]),
    )
    inputs, outputs = ([upgraded(str(each)) for each in stored[side]] for side in ("inputs", "outputs"))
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
