"""A cell, a struct or a numbered group for each user, seen as one array with further axes in front."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from beamgym.channels.files.stored import NUMERIC, Stored, joined

_NUMBER = re.compile(r"(\d{1,18})")
PART_ENDINGS = ("_re", "_im", "_real", "_imag", "Re", "Im", "Real", "Imag")


def stack(name: str, outer: tuple[int, ...], parts: dict[int, Stored]) -> Stored | None:
    """``parts`` by their flat places in ``outer``, padded with NaN to one shape. None if they differ in kind."""
    parts = {place: part for place, part in parts.items() if part.size}
    kinds = {part.kind for part in parts.values()}
    if not parts or not (kinds <= set(NUMERIC) or kinds == {"flags"}):
        return None
    first = next(iter(parts.values()))
    depth = max(len(part.shape) for part in parts.values())
    if not first.matlab and any(len(part.shape) != depth for part in parts.values()):
        return None
    shapes = {place: part.shape + (1,) * (depth - len(part.shape)) for place, part in parts.items()}
    inner = tuple(max(sides) for sides in zip(*shapes.values(), strict=True))

    def fetch() -> np.ndarray:
        read = {place: part.read(name) for place, part in parts.items()}
        dtype = np.result_type(np.float32, *{values.dtype for values in read.values()})
        padded = np.full((math.prod(outer), *inner), np.nan, dtype)
        for place, shape in shapes.items():
            padded[place, ...][tuple(map(slice, shape))] = read.pop(place).reshape(shape)
        return padded.reshape(outer + inner)

    kind = "complex" if "complex" in kinds else first.kind
    return Stored(name, outer + inner, kind, fetch, matlab=first.matlab, stacked=len(outer) + first.stacked)


def cell_contents(name: str, shape: tuple[int, ...], cells: Sequence[Sequence[Stored]]) -> list[Stored]:
    """A stack for the cells themselves, or for each of their fields.

    ``cells`` has the arrays of each cell, in C order. Their names are "" or "/field".
    """
    fields: dict[str, dict[int, Stored]] = defaultdict(dict)
    for place, arrays in enumerate(cells):
        for array in opened(arrays):
            fields[array.name][place] = array
    outer = tuple(side for side in shape if side != 1) or (1,)
    return [
        stack(name + field, outer, parts) or _unstacked(name + field, shape, parts)
        for field, parts in fields.items()
    ]


def _unstacked(name: str, shape: tuple[int, ...], parts: dict[int, Stored]) -> Stored:
    kinds = {part.kind for part in parts.values() if part.size}
    if kinds in ({"table"}, {"object"}):
        return Stored(name, shape, kinds.pop(), lambda: np.empty(0))
    text = all(part.kind in ("text", "other") or not part.size for part in parts.values())
    return Stored(name, shape, "other" if text else "cell", lambda: np.empty(0))


def opened(arrays: Sequence[Stored]) -> list[Stored]:
    """The arrays, with the stacks that a cell or struct array holds in its place."""
    return [inner for array in arrays for inner in (array.contents() if array.contents else [array])]


def numbered(arrays: Sequence[Stored]) -> tuple[list[Stored], list[Stored]]:
    """Stacks of the arrays whose names differ only in numbers, such as ``ue_*/H``, and the arrays left.

    Numbered arrays of one group, such as H1 and H2, may well be rivals, so they are among those left too.
    """
    families = defaultdict(list)
    for array in arrays:
        families[tuple(_NUMBER.split(array.name)[::2])].append(array)
    stacks, left = [], []
    for family in families.values():
        whole = _family_stack(family) if len(family) > 1 else None
        stacks += [whole] if whole else []
        left += family if whole is None or "*" not in whole.name.rpartition("/")[0] else []
    return stacks, left


def _family_stack(family: list[Stored]) -> Stored | None:
    pieces = _NUMBER.split(family[0].name)
    numbers = np.array([[int(number) for number in _NUMBER.findall(array.name)] for array in family])
    outer, places = [], []
    for column, values in enumerate(numbers.T):
        found, place = np.unique(values, return_inverse=True)
        if len(found) > 1:
            pieces[2 * column + 1] = "*"
            outer.append(len(found))
            places.append(place)
    if not outer or math.prod(outer) > 16 * len(family):  # The numbers are no grid.
        return None
    parts = dict(zip(np.ravel_multi_index(places, outer).tolist(), family, strict=True))
    return stack("".join(pieces), tuple(outer), parts) if len(parts) == len(family) else None


def complex_pairs(arrays: Sequence[Stored]) -> list[Stored]:
    """A complex array ``H`` for each pair such as ``H_re`` and ``H_im``."""
    reals = {array.name: array for array in arrays if array.kind == "real"}
    pairs = []
    for ending, other in zip(PART_ENDINGS[::2], PART_ENDINGS[1::2], strict=True):
        for name, real in reals.items():
            stem = name.removesuffix(ending)
            if stem != name and (imaginary := reals.get(stem + other)) and imaginary.shape == real.shape:
                pairs.append(replace(from_parts(real, imaginary), name=stem))
    return pairs


def from_parts(real: Stored, imaginary: Stored) -> Stored:
    """The complex array of two real ones of one shape."""
    return replace(
        real, kind="complex", fetch=lambda: joined(real.read(real.name), imaginary.read(imaginary.name))
    )
