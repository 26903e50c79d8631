"""Perceptrons with named inputs and outputs, and the kernel that runs one on the columns of a table.

A class lists a perceptron's features as annotations. A field whose type is a named tuple stands for a group of
features, whose names it prefixes. An agent file stores the names, so a feature with a new definition needs a new name.

Kernels compute and read each feature in its natural unit. Where a perceptron needs it scaled down, the annotation
says so, and the scale is applied here. Any other factor or offset in the line that writes a feature only brings it to
the order of 1, and nothing reads such a feature back.
"""

import itertools
from collections import namedtuple
from collections.abc import Iterator
from typing import Annotated, Any, TypeVar, get_type_hints

import numpy as np

from beamgym.compute.dense import NO_FLOOR, ROW_BLOCK, fill_row, finish_product, product, table
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd_real import SINGLES

Halved = Annotated[int, 1 / 2]
Quartered = Annotated[int, 1 / 4]
Bits = Quartered  # a rate in bit/s/Hz, or another log2(1 + SNR)
Names = TypeVar("Names")
Packed = tuple[np.ndarray, np.ndarray]
"""A perceptron for kernels: its padded layers (depth, rows, columns), and the sizes (depth + 1,) between them."""
MAX_WIDTH = 256


def numbered(names: type[Names], rows: Iterator[int] | None = None) -> Names:
    """A named tuple that gives each field of ``names`` its row in a table. Kernels take these as constants."""
    rows, hints = rows or itertools.count(), get_type_hints(names)
    make: Any = names if issubclass(names, tuple) else namedtuple(names.__name__.lstrip("_"), hints)
    return make(*(next(rows) if hint is int else numbered(hint, rows) for hint in hints.values()))


def shared_rows(target: Any, source: Any, prefix: str = "") -> tuple[tuple[int, int], ...]:
    """The rows in two ``numbered`` tables of each feature that both have, if ``target`` gives it this ``prefix``."""
    names = [name for name in source._fields if prefix + name in target._fields]
    return tuple((getattr(target, prefix + name), getattr(source, name)) for name in names)


def scales_of(names: type, prefix: str = "") -> dict[str, float]:
    """The full name of each feature in ``names``, with the factor by which it enters the perceptron."""
    scales: dict[str, float] = {}
    for name, hint in get_type_hints(names, include_extras=True).items():
        own = {prefix + name: getattr(hint, "__metadata__", [1.0])[0]}
        scales |= scales_of(hint, f"{name}_") if hasattr(hint, "_fields") else own
    return scales


class Layout:
    """What a perceptron reads and gives, and the widths of its hidden layers in a new agent."""

    def __init__(self, inputs: type, hidden: tuple[int, ...], outputs: type) -> None:
        self.inputs, self.hidden, self.outputs = tuple(scales_of(inputs)), hidden, tuple(scales_of(outputs))
        self.scales = np.array(list(scales_of(inputs).values()), np.float32)

    def packed(self, layers: list[np.ndarray]) -> Packed:
        """``layers`` are matrices (outputs, inputs + 1), whose last column is the bias. ReLUs lie between them."""
        sizes = np.array([len(self.inputs), *map(len, layers)])
        rows = -(-sizes[1:].max() // ROW_BLOCK) * ROW_BLOCK
        weights = np.zeros((len(layers), rows, sizes[:-1].max() + 1), np.float32)
        for padded, layer in zip(weights, layers, strict=True):
            padded[: len(layer), : layer.shape[1]] = layer
        weights[0, :, : len(self.scales)] *= self.scales
        return weights, sizes

    def input_tables(self, batch: int, columns: int) -> np.ndarray:
        """Zeros in the shape of ``input_table``, for each of a ``batch``."""
        return np.zeros((batch, len(self.inputs) + 1, columns + -columns % SINGLES), np.float32)


@kernel
def input_table(network: Packed, columns: int) -> np.ndarray:
    """A table for the features of ``network``. One more row takes the ones that multiply the bias."""
    return table(network[1][0] + 1, columns)


@kernel
def hidden_table(networks: tuple[Packed, ...], columns: int) -> np.ndarray:
    """A table that can hold two hidden layers of any of the ``networks``."""
    return table(2 * (max([network[0].shape[1] for network in networks]) + ROW_BLOCK), columns)


@lean_kernel
def begin(network: Packed, inputs: np.ndarray, begun: np.ndarray, known: int, columns: int) -> None:
    """Write to ``begun`` the first layer's sums over the first ``known`` inputs, for as long as those stay."""
    weights, sizes = network
    product(begun, weights[0], inputs, sizes[1], known, columns, NO_FLOOR)


@lean_kernel
def finish(
    network: Packed,
    inputs: np.ndarray,
    out: np.ndarray,
    hidden: np.ndarray,
    begun: np.ndarray,
    known: int,
    columns: int,
) -> None:
    """``apply``, after ``begin``. It gives the same results, bit for bit."""
    weights, sizes = network
    half, source = len(hidden) // 2, inputs
    for layer in range(len(weights)):
        is_last, start = layer == len(weights) - 1, 0 if layer else known
        target = out if is_last else hidden[layer % 2 * half :]
        fill_row(source, sizes[layer], 1.0, columns)
        floor = NO_FLOOR if is_last else np.float32(0.0)
        finish_product(
            target, begun, weights[layer], source, sizes[layer + 1], start, sizes[layer] + 1, columns, floor
        )
        source = target


@lean_kernel
def apply(network: Packed, inputs: np.ndarray, out: np.ndarray, hidden: np.ndarray, columns: int) -> None:
    """Write the outputs for each column of an ``input_table``, with the help of a ``hidden_table``."""
    finish(network, inputs, out, hidden, hidden, 0, columns)
