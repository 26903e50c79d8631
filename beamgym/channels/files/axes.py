"""The names of an array's axes, and the advice for a user who gave none or the wrong ones."""

import math
import re
from collections.abc import Sequence

from beamgym.channels.files.lazy_array import LazyArray
from beamgym.config import MAX_ANTENNAS
from beamgym.errors import InputError, unknown_name

AXES = {  # each axis and its other names
    "user": ("ue", "ut", "rx", "receiver"),
    "antenna": ("ant", "txant", "txantenna", "bsant", "bsantenna", "transmitantenna"),
    "time": ("snapshot", "slot", "timestep", "symbol", "ofdmsymbol"),
    "drop": ("scene", "episode"),
    "subcarrier": ("frequency", "freq", "carrier", "subband"),
    "sample": ("realisation", "realization"),
    "rx_antenna": ("rxant", "receiveantenna", "userantenna", "ueantenna", "ueant"),
    "re_im": ("complex", "ri", "realimag", "iq", "part"),
    "path": ("tap", "delay", "cluster"),
    "base_station": ("bs", "tx", "transmitter"),
    "row": (),
    "column": ("col",),
    "batch": ("", "1"),
}
PASSBAND = "Sionna RT's Paths.a is passband, and lacks the phase of each delay: give Paths.cir() instead."

_ROLES = {word: role for role, others in AXES.items() for word in (role.replace("_", ""), *others)}
_USUAL_MAX_ANTENNAS = 1024
_SYMBOLS_PER_SLOT = (12, 14)
_USUAL_LAYOUTS = {  # by the number of axes
    2: ("user,antenna", "antenna,user"),
    3: ("time,user,antenna", "user,antenna,time", "antenna,user,drop", "user,antenna,antenna"),
    4: ("time,user,subcarrier,antenna", "user,rx_antenna,antenna,subcarrier", "drop,time,user,antenna"),
}
_LAYOUTS_IN_CELLS = {1: ("antenna",), 2: ("antenna,time", "time,antenna"), 3: ("rx_antenna,antenna,time",)}


def role_of(word: str) -> str | None:
    """The axis that a word names. Case, punctuation and a plural ending do not matter."""
    word = re.sub(r"[\W_]", "", word.lower())
    return _ROLES.get(word) or (_ROLES.get(word.removesuffix("s")) if len(word) > 2 else None)


def roles_in(axes: str | None) -> set[str | None]:
    """The axes that ``axes=`` names."""
    return set(map(role_of, axes.split(","))) if axes else set()


def named_shape(array: LazyArray, count: int) -> tuple[int, ...] | None:
    """The array's shape with ``count`` axes, if dropping axes of length 1 or restoring MATLAB's gives one."""
    missing = count - len(array.shape)
    shape = array.squeezed if missing < 0 else array.shape + (1,) * (missing if array.matlab else 0)
    return shape if len(shape) == count else None


def axis_roles(source: str, array: LazyArray, words: Sequence[str]) -> list[tuple[str, int]]:
    """The role and the length of each axis that ``words`` names."""
    roles = [role_of(word) or word for word in words]
    if unknown := [role for role in roles if role not in AXES]:
        raise unknown_name("axis", unknown[0], AXES)
    given, shape = f'axes="{",".join(words)}"', named_shape(array, len(roles))
    if shape is None:
        problem = f"names {len(roles)} axes, but {source} has shape {array.shape}. Name each one"
    elif reason := _mismatch(roles, shape, array.kind):
        problem = f"does not fit {source}, of shape {array.shape}: {reason}"
    else:
        return list(zip(roles, shape, strict=True))
    raise InputError(f"{given} {problem}.{advice(array)}")


def _mismatch(roles: list[str], shape: tuple[int, ...], kind: str) -> str | None:
    """Why an array of this shape and kind cannot have these axes, or None if it can."""
    antennas = [length for role, length in zip(roles, shape, strict=True) if role == "antenna"]
    planar = roles.count("row") + roles.count("column")
    if "user" not in roles or not (antennas or planar):
        return "one axis must be user, and one antenna"
    for role in ("time", "re_im", "base_station", "row", "column"):
        if roles.count(role) > 1:
            return f"only one axis can be {role}"
    if planar == 1 or (planar and antennas):
        return "a planar array has both row and column, instead of antenna"
    if len(antennas) > 2 or len(set(antennas)) > 1:
        return "antenna twice means covariances, which are square. A user's own antennas are rx_antenna"
    for role, length in zip(roles, shape, strict=True):
        if role == "re_im" and (length != 2 or kind != "real"):
            return f"re_im needs an axis of 2 real numbers, and this one has {length} {kind} ones"
        if role == "batch" and length > 1:
            return (
                f"the batch axis has {length} entries. Call it user to pool their users, drop to keep "
                "each one's users together, or sample if they are the same users again"
            )
    return None


def advice(array: LazyArray) -> str:
    """Sentences on the values of ``axes=`` that fit this array, with the users and antennas that each gives."""
    examples = []
    for layout, origin in array.layouts or _likely_layouts(array):
        roles = layout.split(",")
        if (shape := named_shape(array, len(roles))) and not _mismatch(roles, shape, array.kind):
            users = math.prod(length for role, length in zip(roles, shape, strict=True) if role == "user")
            antennas = shape[roles.index("antenna")]
            origin = f"{origin}: " if origin else "covariances: " if roles.count("antenna") == 2 else ""
            if antennas <= MAX_ANTENNAS:
                examples.append((antennas, f'"{layout}" ({origin}{users:,} users × {antennas:,} antennas)'))
    examples.sort(key=lambda example: example[0] > _USUAL_MAX_ANTENNAS)
    text = f" These fit its shape: {'; '.join(example for _, example in examples)}." if examples else ""
    if array.stacked:
        counts = " × ".join(f"{length:,}" for length in array.shape[: array.stacked])
        text += f" The shape begins with the {counts} cells or groups of {array.name}."
    if array.kind == "real" and 2 in array.shape:
        text += " An axis of real and imaginary parts is re_im."
    if len(array.shape) - (array.kind == "real") == 5 and not array.stacked:
        text += f" {PASSBAND}"
    return text + array.hint


def _likely_layouts(array: LazyArray) -> list[tuple[str, str]]:
    """Values of ``axes=`` to try, the likeliest first, each with the tool that writes it or ""."""
    shape, split = list(array.shape), None
    if array.kind == "real" and len(shape) > 2 and 2 in shape:  # One axis may hold the two parts.
        split = len(shape) - 1 if shape[-1] == 2 else shape.index(2)
        del shape[split]
    sionna = len(shape) in (5, 6, 7) and not array.stacked
    layouts = (
        _sionna_layouts(shape) if sionna else [(axes, "") for axes in _usual_layouts(shape, array.stacked)]
    )
    if split is None:
        return layouts
    lists = [(axes.split(","), origin) for axes, origin in layouts]
    return [(",".join([*words[:split], "re_im", *words[split:]]), origin) for words, origin in lists]


def _usual_layouts(shape: list[int], stacked: int) -> list[str]:
    """Common orders of the axes that are longer than 1. The others are called batch."""
    count, inner = (sum(length > 1 for length in part) for part in (shape, shape[stacked:]))
    if stacked and inner in _LAYOUTS_IN_CELLS and count > inner:
        front = ",".join(["user", "base_station", *["sample"] * count][: count - inner])
        layouts = [f"{front},{axes}" for axes in _LAYOUTS_IN_CELLS[inner]]
        layouts += ["drop,antenna,user", "drop,user,antenna"] if (count, inner) == (3, 2) else []
    else:
        layouts = list(_USUAL_LAYOUTS.get(count, ["sample," * (count - 2) + "user,antenna"]))
    if count < 2:
        return layouts if len(shape) == 2 else []
    names = [iter(axes.split(",")) for axes in layouts]
    return [",".join(next(words) if length > 1 else "batch" for length in shape) for words in names]


def _sionna_layouts(shape: list[int]) -> list[tuple[str, str]]:
    """Sionna puts the receiver first, so more antennas there than at the transmitter suggest an uplink."""
    front = ("batch," if shape[0] == 1 else "drop,") if len(shape) == 7 else ""
    _, receive_antennas, _, transmit_antennas, *rest = shape[bool(front) :]
    ends = ["user,rx_antenna", "base_station,antenna"]
    link = front + ",".join(ends[::-1] if receive_antennas > transmit_antennas else ends)
    if len(rest) == 1:
        return [(f"{link},time", ""), (f"{link},path", "paths at baseband")]
    impulse = (f"{link},path,time", "Sionna's impulse response")
    frequency = (f"{link},time,subcarrier", "Sionna's frequency response")
    return [frequency, impulse] if rest[0] in _SYMBOLS_PER_SLOT else [impulse, frequency]
