"""What each axis of an array is."""

import re

from beamgym.channels.files.stored import Stored
from beamgym.errors import InputError, unknown_name

AXES = {
    "user": ("ue", "ut", "rx", "receiver"),
    "antenna": ("ant", "txant", "txantenna", "bsant", "bsantenna", "transmitantenna"),
    "time": ("snapshot", "slot", "timestep", "symbol", "ofdmsymbol"),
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
_ROLES = {word: role for role, others in AXES.items() for word in (role.replace("_", ""), *others)}
_ONCE = ("time", "re_im", "base_station", "row", "column")
_EXAMPLES = {
    2: '"user,antenna" or "antenna,user"',
    3: '"time,user,antenna", or "user,antenna,antenna" for covariances',
    4: '"time,user,subcarrier,antenna"',
    7: '"batch,user,rx_antenna,base_station,antenna,path,time" for Sionna\'s path coefficients',
}


def role_of(word: str) -> str | None:
    """The axis that a word names, in any case and in the plural too."""
    compact = re.sub(r"[\W_]", "", word.lower())
    return _ROLES.get(compact) or (_ROLES.get(compact.removesuffix("s")) if len(compact) > 2 else None)


def ask_for_axes(source: str, array: Stored) -> InputError:
    """The error for an array whose axes nothing names."""
    example = _EXAMPLES.get(len(array.shape), '"time,user,antenna"')
    parts = " An axis of real and imaginary parts is re_im." if array.kind == "real" else ""
    return InputError(
        f"{source} holds a {array.kind} array of shape {array.shape}, which does not tell which axis is "
        f"which. Name them in order with axes=, such as {example}.{parts} The names are: {', '.join(AXES)}."
    )


def axis_roles(source: str, array: Stored, words: tuple[str, ...]) -> list[tuple[str, int]]:
    """Each axis's role and length. Axes of length 1 need no name, so the list may differ from the shape."""
    roles = []
    for word in words:
        if (role := role_of(word)) is None:
            raise unknown_name("axis", word, AXES)
        roles.append(role)
    shape = array.shape
    if len(roles) < len(shape):
        shape = tuple(side for side in shape if side != 1)
    elif array.matlab:
        shape += (1,) * (len(roles) - len(shape))
    given = f'axes="{",".join(words)}"'
    if len(roles) != len(shape):
        parts = (
            " An axis of real and imaginary parts is re_im." if array.kind == "real" and 2 in shape else ""
        )
        raise InputError(
            f"{given} names {len(roles)} axes, but {source} has shape {array.shape}. Name each one.{parts}"
        )
    axes = list(zip(roles, shape, strict=True))
    if problem := _problem(axes, array.kind):
        raise InputError(f"{given} does not fit {source}, of shape {array.shape}: {problem}.")
    return axes


def _problem(axes: list[tuple[str, int]], kind: str) -> str | None:
    roles = [role for role, _ in axes]
    antennas = [side for role, side in axes if role == "antenna"]
    grid = roles.count("row") + roles.count("column")
    if "user" not in roles or not (antennas or grid):
        return "one axis must be user, and one antenna"
    if repeated := [role for role in _ONCE if roles.count(role) > 1]:
        return f"only one axis can be {repeated[0]}"
    if grid == 1 or (grid and antennas):
        return "a planar array has both row and column, in place of antenna"
    if len(antennas) > 2 or len(set(antennas)) > 1:
        return "antenna twice means covariances, which are square. A user's own antennas are rx_antenna"
    for role, side in axes:
        if role == "re_im" and (side != 2 or kind != "real"):
            return f"re_im needs an axis of 2 real numbers, and this one has {side} {kind} ones"
        if role == "batch" and side > 1:
            return (
                f"the batch axis has {side} entries. Call it user if each has other users, "
                "or sample if they are the same users again"
            )
    return None
