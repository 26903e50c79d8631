"""Which of a file's variables is the channels."""

import re
from collections.abc import Sequence
from dataclasses import replace

from beamgym.channels.files.axes import count_fits, roles_in
from beamgym.channels.files.recipes import matlab_recipe
from beamgym.channels.files.stacks import PART_ENDINGS, complex_pairs, from_parts, numbered, opened
from beamgym.channels.files.stored import NUMERIC, Stored, pickled
from beamgym.channels.options import listed
from beamgym.errors import InputError, unknown_name

_CLOSED = ("cell", "struct", "pickle")  # These may hide the channels, and so may a table or an object.
_CHANNEL_NAME = re.compile(r"h+(?:[_\d].*|mat|all|dl|ul)?|.*(?:chan|csi|coef|cov).*", re.IGNORECASE)
_OTHER_NAME = re.compile(r"[wf]|.*(?:codebook|beam|precod|steer|pilot|pos|loc).*", re.IGNORECASE)


def gathered(arrays: Sequence[Stored]) -> list[Stored]:
    """A file's variables, with what is stored user by user as stacks."""
    stacks, left = numbered(opened(arrays))
    return [*stacks, *left]


def siblings(array: Stored, arrays: Sequence[Stored]) -> dict[str, Stored]:
    """The variables of the struct or group that ``array`` is in, by their names within it."""
    parent = array.name.rpartition("/")[0]
    named = (
        (*other.name.rpartition("/"), other) for other in (gathered(arrays) if array.stacked else arrays)
    )
    return {name: other for own, _, name, other in named if own == parent and other.name != array.name}


def named_variable(source: str, arrays: Sequence[Stored], variable: str) -> Stored:
    """The array of this name, or the one whose real and imaginary parts have these two names."""
    by_name = {array.name: array for array in arrays if not array.contents}

    def find(name: str) -> Stored | None:
        return by_name.get(name.lstrip("/")) or by_name.get(name.replace(".", "/"))

    if not all(map(find, variable.split(","))):
        more = gathered(arrays)
        by_name = {array.name: array for array in (*complex_pairs(more), *more)} | by_name
    parts = []
    for name in variable.split(","):
        inside = [array for array in by_name.values() if array.name.startswith(f"{name}/")]
        inside = [array for array in inside if array.kind == "complex"]
        part = find(name) or (inside[0] if len(inside) == 1 else None)
        if part is None:
            raise unknown_name(f"variable of {source}", name, list(by_name)[:50])
        part.check(source)
        if part.kind not in NUMERIC:
            fix = matlab_recipe([part]) or " Save the channels as one."
            raise InputError(f"{part} in {source} is not a plain array of numbers.{fix}")
        parts.append(part)
    if len(parts) == 1:
        return _labelled(parts[0])
    real, imaginary = parts[:2]
    if len(parts) > 2 or real.shape != imaginary.shape or {real.kind, imaginary.kind} != {"real"}:
        raise InputError(
            f"variable= takes one array, or a real and an imaginary part of one shape. Got {listed(parts)}."
        )
    return from_parts(real, imaginary)


def choose_variable(
    source: str, arrays: Sequence[Stored], axes: str | None, notes: list[str], cautions: list[str]
) -> Stored:
    """The only array that can be the channels, among those that ``gathered`` gives."""
    words = axes.split(",") if axes else []
    split = "re_im" in roles_in(axes)
    matrices = [array for array in arrays if array.kind in NUMERIC and array.is_matrix]
    fitting = [array for array in matrices if array.kind == ("real" if split else "complex")]
    pairs = [] if split else [array for array in complex_pairs(arrays) if array.is_matrix]
    # Beside cells, a real matrix is more likely the users' positions than their channels.
    if not fitting and not pairs and not any(array.kind in _CLOSED for array in arrays):
        fitting = matrices
    if not fitting and len(arrays) == 1 and arrays[0].kind in NUMERIC:
        fitting = list(arrays)
    plain = [array for array in fitting if not array.stacked]
    built = [*(array for array in fitting if array.stacked), *pairs]
    if not plain and not built:
        raise _nothing_fits(source, arrays)
    chosen = _plain_or_built(plain[0], built, words) if len(plain) == 1 and built else [*built, *plain]
    recipe = matlab_recipe(arrays)
    if recipe and not axes and all(array.kind == "real" and len(array.shape) == 2 for array in chosen):
        raise InputError(
            f"{source} has no complex matrix that could be the channels. It holds: {listed(arrays)}.{recipe} "
            "If a real matrix is the channels, name it with variable= and axes=."
        )
    if len(chosen) > 1:
        raise InputError(
            f"{source} has several arrays that could be the channels: {listed(chosen)}. Choose one, as in "
            f'variable="{chosen[0].name}", or give two names, "real,imaginary", if they are the parts of one.'
            + recipe
        )
    array = chosen[0]
    rivals = [other for other in (*built, *plain) if other is not array]
    if array.kind == "real" or not _is_named(array, _CHANNEL_NAME):
        rivals += [other for other in arrays if other.kind in (*_CLOSED, "table", "object")]
    parts = [array.name + ending for ending in PART_ENDINGS] * any(array is pair for pair in pairs)
    if others := [other for other in arrays if other is not array and other.name not in parts]:
        why = "" if rivals else f", the only {array.kind} matrix"
        notes.append(f"variable {array.name}{why}; beside it: {listed(others)}")
    if not rivals:
        return _labelled(array)
    doubt = (
        f"{array.name} is taken as the channels of {source}, which also holds {listed(rivals)}. Confirm or "
        f"change that with variable=.{matlab_recipe(rivals)}"
    )
    cautions.append(doubt)
    return _labelled(replace(array, hint=f"{array.hint} {doubt}"))


def _plain_or_built(plain: Stored, built: list[Stored], words: list[str]) -> list[Stored]:
    """One plain matrix beside cells or parts: their names, and then the number of axes, tell which."""
    if words and not count_fits(plain, len(words)):
        return built
    if _is_named(plain, _CHANNEL_NAME):
        return [plain]
    if named := [array for array in built if _is_named(array, _CHANNEL_NAME)]:
        return named
    return [*built, plain] if len(plain.shape) == 2 and _is_named(plain, _OTHER_NAME) else [plain]


def _is_named(array: Stored, names: re.Pattern[str]) -> bool:
    return names.fullmatch(array.name.rpartition("/")[2]) is not None


def _nothing_fits(source: str, arrays: Sequence[Stored]) -> InputError:
    if any(array.kind == "pickle" for array in arrays):
        return pickled(source)
    fix = matlab_recipe(arrays) or " Save the channels as one array, or as a cell of arrays for each user."
    return InputError(
        f"{source} has no matrix that could be the channels. It holds: {listed(arrays) or 'nothing'}.{fix}"
    )


def _labelled(array: Stored) -> Stored:
    """QuaDRiGa's ``coeff`` has known axes. With more antennas at the receiver it may be an uplink, though."""
    if not array.stacked or array.name.rpartition("/")[2] != "coeff":
        return array
    inner = len(array.shape) - array.stacked
    if array.matlab and array.stacked <= 2 and inner <= 4:
        labels = ("user", "base_station")[: array.stacked] + ("rx_antenna", "antenna", "path", "time")[:inner]
    elif re.fullmatch(r"channel_\*/Snap_(\*|0)/coeff", array.name) and inner == 3:
        labels = (*("user", "time")[: array.stacked], "path", "antenna", "rx_antenna")
    else:
        return array
    sides = dict(zip(labels, array.shape, strict=True))
    if sides["antenna"] > sides["rx_antenna"]:
        return replace(array, labels=labels)
    uplink = {"antenna": "rx_antenna", "rx_antenna": "antenna"}
    uplink |= {"user": "base_station", "base_station": "user"} if "base_station" in labels else {}
    layouts = {"a downlink": labels, "an uplink": tuple(uplink.get(label, label) for label in labels)}
    return replace(
        array, layouts=tuple((",".join(axes), f"QuaDRiGa, {way}") for way, axes in layouts.items())
    )
