"""Join arrays that a file stores separately: one for each user, or the real and the imaginary part."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from beamgym.channels.files.lazy_array import NUMERIC, LazyArray, as_complex

PART_ENDINGS = {"_re": "_im", "_real": "_imag", "Re": "Im", "Real": "Imag"}

_NUMBER = re.compile(r"(\d{1,18})")
_MAX_SPARSITY = 16  # Numbers that fill less of their grid than one place in this many do not index a stack.


def with_stacks(arrays: Sequence[LazyArray]) -> list[LazyArray]:
    """A file's variables, with its cell arrays, struct arrays and numbered groups (``ue_*/H``) as stacks.

    Numbered arrays of one group, such as H1 and H2, may be alternatives, so they are also listed singly.
    """
    families = defaultdict(list)
    for array in _opened(arrays):
        families[tuple(_NUMBER.split(array.name)[::2])].append(array)
    stacks, singles = [], []
    for family in families.values():
        if whole := _stack_numbered(family):
            stacks.append(whole)
        if whole is None or "*" not in whole.group:
            singles += family
    return stacks + singles


def stack_cells(name: str, shape: tuple[int, ...], cells: Sequence[Sequence[LazyArray]]) -> list[LazyArray]:
    """A stack of the cells, or one for each of their fields. ``cells`` has each cell's arrays, in C order."""
    fields: dict[str, dict[int, LazyArray]] = defaultdict(dict)
    for index, arrays in enumerate(cells):
        for array in _opened(arrays):
            fields[name + array.name][index] = array  # An array's name is "" or "/field".
    outer, stacks = tuple(length for length in shape if length != 1) or (1,), []
    for field, parts in fields.items():
        kinds = {part.kind for part in parts.values() if part.size} - {"text", "other"}
        kind = "other" if not kinds else kinds.pop() if kinds in ({"table"}, {"object"}) else "cell"
        stacks.append(_stack(field, outer, parts) or LazyArray(field, shape, kind))
    return stacks


def _opened(arrays: Sequence[LazyArray]) -> list[LazyArray]:
    return [inner for array in arrays for inner in (array.contents() if array.contents else [array])]


def _stack_numbered(family: list[LazyArray]) -> LazyArray | None:
    """Stack arrays whose names differ only in their numbers, with an axis for each number that varies."""
    pieces, outer, indices = _NUMBER.split(family[0].name), [], []
    for column, numbers in enumerate(zip(*(_NUMBER.findall(array.name) for array in family), strict=True)):
        found, index = np.unique([int(number) for number in numbers], return_inverse=True)
        if len(found) > 1:
            pieces[2 * column + 1] = "*"
            outer.append(len(found))
            indices.append(index)
    if not outer or math.prod(outer) > _MAX_SPARSITY * len(family):
        return None
    parts = dict(zip(np.ravel_multi_index(indices, outer).tolist(), family, strict=True))
    return _stack("".join(pieces), tuple(outer), parts) if len(parts) == len(family) else None


def _stack(name: str, outer: tuple[int, ...], parts: dict[int, LazyArray]) -> LazyArray | None:
    """Put ``parts`` at their flat indices in ``outer``, padded with NaN to one shape. None if they do not match."""
    parts = {index: part for index, part in parts.items() if part.size}
    kinds = {part.kind for part in parts.values()}
    if not parts or not (kinds <= set(NUMERIC) or kinds == {"flags"}):
        return None
    first, depth = next(iter(parts.values())), max(len(part.shape) for part in parts.values())
    if not first.matlab and any(len(part.shape) != depth for part in parts.values()):
        return None
    shapes = {index: part.shape + (1,) * (depth - len(part.shape)) for index, part in parts.items()}
    inner = tuple(max(lengths) for lengths in zip(*shapes.values(), strict=True))

    def fetch() -> np.ndarray:
        read = {index: part.read(name) for index, part in parts.items()}
        dtype = np.result_type(np.float32, *{values.dtype for values in read.values()})
        padded = np.full((math.prod(outer), *inner), np.nan, dtype)
        for index, shape in shapes.items():
            padded[index, ...][tuple(map(slice, shape))] = read.pop(index).reshape(shape)
        return padded.reshape(outer + inner)

    kind, stacked = "complex" if "complex" in kinds else first.kind, len(outer) + first.stacked
    return LazyArray(name, outer + inner, kind, fetch, matlab=first.matlab, stacked=stacked)


def complex_pairs(arrays: Sequence[LazyArray]) -> list[LazyArray]:
    """A complex array ``H`` for each pair such as ``H_re`` and ``H_im``."""
    reals, pairs = {array.name: array for array in arrays if array.kind == "real"}, []
    for real_ending, imaginary_ending in PART_ENDINGS.items():
        for name, real in reals.items():
            stem = name.removesuffix(real_ending)
            imaginary = reals.get(stem + imaginary_ending)
            if stem != name and imaginary and imaginary.shape == real.shape:
                pairs.append(replace(from_parts(real, imaginary), name=stem))
    return pairs


def from_parts(real: LazyArray, imag: LazyArray) -> LazyArray:
    """The complex array whose parts are two real arrays of one shape."""
    return replace(real, kind="complex", fetch=lambda: as_complex(real.read(real.name), imag.read(imag.name)))
