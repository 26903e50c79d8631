"""Find the array of channels among a file's variables, and the variables that describe it."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from beamgym.channels.files.axes import named_shape, roles_in
from beamgym.channels.files.lazy_array import NUMERIC, LazyArray
from beamgym.channels.files.recipes import matlab_recipe
from beamgym.channels.files.source import Source, pickled
from beamgym.channels.files.stacks import PART_ENDINGS, complex_pairs, from_parts, with_stacks
from beamgym.channels.options import listed
from beamgym.errors import InputError, unknown_name

_UNOPENED = ("cell", "struct", "pickle")  # The channels may be hidden in a variable of these kinds.
_CHANNEL_NAME = re.compile(r"h+(?:[_\d].*|mat|all|dl|ul)?|.*(?:chan|csi|coef|cov).*", re.IGNORECASE)
_OTHER_NAME = re.compile(r"[wf]|.*(?:codebook|beam|precod|steer|pilot|pos|loc).*", re.IGNORECASE)


def siblings(array: LazyArray, arrays: Sequence[LazyArray]) -> dict[str, LazyArray]:
    """The other variables in the struct or group of ``array``, by their names within it."""
    arrays = with_stacks(arrays) if array.stacked else arrays
    return {
        other.basename: other for other in arrays if other.group == array.group and other.name != array.name
    }


def read_carrier(source: Source, arrays: Sequence[LazyArray], beside: dict[str, LazyArray]) -> None:
    """Look for a variable such as ``fc``. One ``beside`` the channels overrides the file's other ``arrays``."""

    def values(array: LazyArray) -> Iterator[float]:
        with suppress(InputError):
            yield from np.unique(array.read(source))

    # A group with a complex matrix, or with one named as here, may hold other channels at another carrier.
    others = {a.group for a in arrays if a.is_matrix and (a.kind == "complex" or a.basename in beside)} - {""}
    for candidates in ([array for array in arrays if array.group not in others], beside.values()):
        source.find_carrier((array.basename, values(array)) for array in candidates if array.kind == "real")


def named_variable(source: Source, arrays: Sequence[LazyArray], variable: str) -> LazyArray:
    """The array of this name, or the one whose real and imaginary parts have these two names."""
    by_name, parts = {array.name: array for array in arrays if not array.contents}, []

    def find(name: str) -> LazyArray | None:
        return by_name.get(name.lstrip("/")) or by_name.get(name.replace(".", "/"))

    if not all(map(find, variable.split(","))):  # Cells are opened only if necessary, since that reads them.
        stacks = with_stacks(arrays)
        by_name = {array.name: array for array in (*complex_pairs(stacks), *stacks)} | by_name
    for name in variable.split(","):
        inside = [a for a in by_name.values() if a.name.startswith(f"{name}/") and a.kind == "complex"]
        part = find(name) or (inside[0] if len(inside) == 1 else None)
        if part is None:
            raise unknown_name(f"variable of {source}", name, list(by_name)[:50])
        part.check(source)
        if part.kind not in NUMERIC:
            fix = matlab_recipe([part]) or " Save the channels as one."
            raise InputError(f"{part} in {source} is not a plain array of numbers.{fix}")
        parts.append(part)
    source.notes.append(f"variable {variable}")
    if len(parts) == 1:
        return _with_quadriga_axes(parts[0])
    if [part.kind for part in parts] != ["real", "real"] or parts[0].shape != parts[1].shape:
        raise InputError(
            f"variable= takes one array, or a real and an imaginary part of one shape. Got {listed(parts)}."
        )
    return from_parts(*parts)


def choose_variable(source: Source, arrays: Sequence[LazyArray]) -> LazyArray:
    """The only array that can be the channels. ``arrays`` comes from ``with_stacks``."""
    axes, recipe = source.options.axes, matlab_recipe(arrays)
    split = "re_im" in roles_in(axes)
    matrices = [array for array in arrays if array.kind in NUMERIC and array.is_matrix]
    fitting = [array for array in matrices if array.kind == ("real" if split else "complex")]
    pairs = [] if split else [array for array in complex_pairs(arrays) if array.is_matrix]
    # Beside cells, a real matrix is more likely the users' positions than their channels.
    if not fitting and not pairs and not any(array.kind in _UNOPENED for array in arrays):
        shaped = [array for array in arrays if array.shape] or arrays
        fitting = matrices or [array for array in shaped if len(shaped) == 1 and array.kind in NUMERIC]
    plain = [array for array in fitting if not array.stacked]
    joined = [*(array for array in fitting if array.stacked), *pairs]
    chosen = _plain_or_joined(plain[0], joined, axes) if len(plain) == 1 and joined else [*joined, *plain]
    if not chosen and any(array.kind == "pickle" for array in arrays):
        raise pickled(source)
    if not chosen or (recipe and not axes and all(a.kind == "real" and len(a.shape) == 2 for a in chosen)):
        fix = recipe or " Save the channels as one array, or as a cell of arrays for each user."
        raise InputError(
            f"{source} has no matrix that looks like channels. It holds: {listed(arrays) or 'nothing'}.{fix}"
            + (" To read a real matrix as the channels, give variable= and axes=." if chosen else "")
        )
    if len(chosen) > 1:
        raise InputError(
            f"{source} has several arrays that could be the channels: {listed(chosen)}. Choose one, as in "
            f'variable="{chosen[0].name}", or name the two parts of one, as "real,imaginary".{recipe}'
        )
    array = chosen[0]
    rivals = [other for other in (*joined, *plain) if other is not array]
    if array.kind == "real" or not _CHANNEL_NAME.fullmatch(array.basename):
        rivals += [other for other in arrays if other.kind in (*_UNOPENED, "table", "object")]
    parts = [array.name + ending for ending in (*PART_ENDINGS, *PART_ENDINGS.values()) if array in pairs]
    if others := [other for other in arrays if other is not array and other.name not in parts]:
        why = "" if rivals else f", the only {array.kind} matrix"
        source.notes.append(f"variable {array.name}{why}; beside it: {listed(others)}")
    if rivals:
        source.warnings.append(
            f"{array.name} is taken as the channels of {source}, which also holds {listed(rivals)}. Confirm "
            f"or change that with variable=.{matlab_recipe(rivals)}"
        )
        array = replace(array, hint=f"{array.hint} {source.warnings[-1]}")
    return _with_quadriga_axes(array)


def _plain_or_joined(plain: LazyArray, joined: list[LazyArray], axes: str | None) -> list[LazyArray]:
    """Choose between one plain matrix and stacks or pairs of parts, by the number of axes and then by name."""
    if axes and named_shape(plain, len(axes.split(","))) is None:
        return joined
    if _CHANNEL_NAME.fullmatch(plain.basename):
        return [plain]
    if named := [array for array in joined if _CHANNEL_NAME.fullmatch(array.basename)]:
        return named
    return [*joined, plain] if len(plain.shape) == 2 and _OTHER_NAME.fullmatch(plain.basename) else [plain]


def _with_quadriga_axes(array: LazyArray) -> LazyArray:
    """Label the axes of QuaDRiGa's ``coeff``. If the receiver has as many antennas, it may be an uplink."""
    inner = len(array.shape) - array.stacked
    if array.basename == "coeff" and array.matlab and array.stacked in (1, 2) and inner <= 4:
        labels = ("user", "base_station")[: array.stacked] + ("rx_antenna", "antenna", "path", "time")[:inner]
    elif re.fullmatch(r"channel_\*/Snap_(\*|0)/coeff", array.name) and array.stacked and inner == 3:
        labels = (*("user", "time")[: array.stacked], "path", "antenna", "rx_antenna")
    else:
        return array
    if array.shape[labels.index("antenna")] > array.shape[labels.index("rx_antenna")]:
        return replace(array, labels=labels)
    swaps = {"antenna": "rx_antenna", "rx_antenna": "antenna"}
    swaps |= {"user": "base_station", "base_station": "user"} if "base_station" in labels else {}
    downlink, uplink = ",".join(labels), ",".join(swaps.get(label, label) for label in labels)
    return replace(array, layouts=((downlink, "QuaDRiGa, a downlink"), (uplink, "QuaDRiGa, an uplink")))
