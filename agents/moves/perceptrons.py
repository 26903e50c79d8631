"""Perceptrons with named inputs and outputs, and the kernel that runs one on the columns of a table."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from beamgym.compute.dense import NO_FLOOR, ROW_BLOCK, fill_row, product
from beamgym.compute.jit import lean_kernel

Names = TypeVar("Names")
Packed = tuple[np.ndarray, np.ndarray]
"""A perceptron for kernels: its padded layers (depth, rows, columns), and the sizes (depth + 1,) between them."""
MAX_WIDTH = 256


def numbered(names: type[Names]) -> Names:
    """A named tuple in which each name stands for its own place. Kernels take these as constants."""
    fields: Any = names
    return fields(*range(len(fields._fields)))


class Layout(NamedTuple):
    """What a perceptron reads and gives, and the widths of its hidden layers in a new agent."""

    inputs: tuple[str, ...]
    hidden: tuple[int, ...]
    outputs: tuple[str, ...]


def packed(layers: list[np.ndarray]) -> Packed:
    """``layers`` are matrices (outputs, inputs + 1), whose last column is the bias. ReLUs lie between them."""
    sizes = np.array([layers[0].shape[1] - 1, *map(len, layers)])
    rows = -(-sizes[1:].max() // ROW_BLOCK) * ROW_BLOCK
    weights = np.zeros((len(layers), rows, sizes[:-1].max() + 1), np.float32)
    for room, layer in zip(weights, layers, strict=True):
        room[: len(layer), : layer.shape[1]] = layer
    return weights, sizes


@lean_kernel
def apply(network: Packed, inputs: np.ndarray, out: np.ndarray, scratch: np.ndarray, columns: int) -> None:
    """Write the outputs for each column of ``inputs``, which has a row to spare after its features.

    ``scratch`` is a table of ``scratch_rows``, and at least as wide.
    """
    weights, sizes = network
    half, source = len(scratch) // 2, inputs
    for layer in range(len(weights)):
        is_last = layer == len(weights) - 1
        target = out if is_last else scratch[layer % 2 * half :]
        fill_row(source, sizes[layer], 1.0, columns)
        floor = NO_FLOOR if is_last else np.float32(0.0)
        product(target, weights[layer], source, sizes[layer + 1], sizes[layer] + 1, columns, floor)
        source = target


@lean_kernel
def scratch_rows(networks: tuple[Packed, ...]) -> int:
    """The rows that ``apply`` needs for any of these."""
    rows = 0
    for network in networks:
        rows = max(rows, network[0].shape[1])
    return 2 * (rows + ROW_BLOCK)
