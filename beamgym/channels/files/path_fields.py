"""Paths in a file of arrays, with a field for each quantity: as matrices, as columns, or in a struct per user."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from beamgym.channels.files.axes import role_of
from beamgym.channels.files.headers import named_columns, normalised, recognise, station_coordinate
from beamgym.channels.files.lazy_array import NUMERIC, LazyArray
from beamgym.channels.files.raw_table import RawTable, holds_labels
from beamgym.channels.files.source import Source
from beamgym.channels.files.table import build_table, find_columns
from beamgym.channels.options import listed
from beamgym.channels.sets import ChannelSet
from beamgym.errors import InputError

_AXES = ("user", "path", "drop", "base_station")


def find_path_fields(source: Source, arrays: Sequence[LazyArray]) -> dict[str, LazyArray]:
    """The fields, by name, of the one struct or group that has powers and azimuths. Empty if none has."""
    groups: dict[str, dict[str, LazyArray]] = defaultdict(dict)
    for array in arrays:
        groups[array.group][array.basename] = array
    wanted = source.options.variable and source.options.variable.replace(".", "/").strip("/")
    found = [
        group
        for group, fields in groups.items()
        if wanted in (None, group)
        and _field(source, fields, "azimuth")
        and _field(source, fields, "power", "loss")
    ]
    if len(found) > 1:
        fix = f'Choose one, as in variable="{found[0] or "/"}".'
        raise InputError(f"{source} has several sets of paths: {listed(found)}. {fix}")
    return groups[found[0]] if found else {}


def _field(source: Source, fields: dict[str, LazyArray], *roles: str) -> LazyArray | None:
    """The largest field that has one of these roles."""
    named = {
        normalised(name) for role, name in named_columns(source.options.columns).items() if role in roles
    }
    kinds = (*NUMERIC, "text") if roles == ("user",) else NUMERIC
    found = [
        array for name, array in fields.items() if normalised(name) in named or recognise(name)[0] in roles
    ]
    return max((array for array in found if array.kind in kinds), key=lambda array: array.size, default=None)


def read_path_fields(source: Source, fields: dict[str, LazyArray]) -> ChannelSet:
    """Lay the fields out as a table, with a row for each entry of the azimuths."""
    azimuth, power = _field(source, fields, "azimuth"), _field(source, fields, "power", "loss")
    assert azimuth is not None and power is not None
    if power.squeezed != azimuth.squeezed:
        raise InputError(f"In {source}, {power} and {azimuth} differ in shape. Give each path both.")
    if source.options.axes is not None:
        axes = _named_axes(source, azimuth, source.options.axes)
    elif (user := _field(source, fields, "user")) and user.size == azimuth.size:
        axes = {"row": azimuth.size}
    else:
        axes = _users_by_paths(source, azimuth, power)
    source.notes.append(
        "paths in fields of " + " × ".join(f"{length:,} {role}" for role, length in axes.items())
    )

    # A field can be a column if it has an entry for each path, or one for each user.
    per_user = tuple(1 if role == "path" else length for role, length in axes.items())
    shapes = {tuple(n for n in per_user if n != 1): per_user, azimuth.squeezed: tuple(axes.values())}
    usable = {name: array for name, array in fields.items() if array.kind in (*NUMERIC, "flags", "text")}
    columns = {
        name: (array, shapes[array.squeezed]) for name, array in usable.items() if array.squeezed in shapes
    }
    if source.several and "base_station" in axes:
        columns = _positions_by_axis(source, usable, axes) | columns
    if others := [array for name, array in fields.items() if name not in columns]:
        source.notes.append(f"other fields: {listed(others)}")
    named = named_columns(source.options.columns)
    for role in [role for role in axes if role in _AXES and role != "path"]:  # An index becomes a column too.
        named[role], index = (
            f"{role} axis",
            LazyArray(role, (axes[role],), "real", partial(np.arange, axes[role])),
        )
        columns[named[role]] = (index, tuple(axes[role] if other == role else 1 for other in axes))
    table = find_columns(source, list(columns), named)
    table.rows, table.axes = np.arange(math.prod(axes.values())), axes
    for key, column in table.columns.items():
        _fill_column(table, key, *columns[column.header])
    return build_table(table)


def _positions_by_axis(
    source: Source, fields: dict[str, LazyArray], axes: dict[str, int]
) -> dict[str, tuple[LazyArray, tuple[int, ...]]]:
    """The fields that hold an x or a y once for each user, or once for each base station, with their shapes."""
    named, found = named_columns(source.options.columns), {}
    for name, array in fields.items():
        if station_coordinate(name):
            along: tuple[str, ...] = ("base_station",)
        elif recognise(name)[0] in ("x", "y") or name in (named.get("x"), named.get("y")):
            along = ("drop", "user")
        else:
            continue
        shape = tuple(length if role in along else 1 for role, length in axes.items())
        if array.squeezed == tuple(length for length in shape if length != 1):
            found[name] = (array, shape)
    return found


def _named_axes(source: Source, azimuth: LazyArray, words: str) -> dict[str, int]:
    roles = [role_of(word) or word for word in words.split(",")]
    shape = azimuth.shape if len(roles) == len(azimuth.shape) else azimuth.squeezed
    if not len(set(roles)) == len(roles) == len(shape) or "user" not in roles or set(roles) - set(_AXES):
        raise InputError(
            f'axes="{words}" does not fit the paths of {source}, such as {azimuth}. Name each axis once, '
            f"from: {', '.join(_AXES)}."
        )
    return dict(zip(roles, shape, strict=True))


def _users_by_paths(source: Source, azimuth: LazyArray, power: LazyArray) -> dict[str, int]:
    """The default axes, users × paths. Padding follows a user's paths, so it may show that they are reversed."""
    shape = azimuth.shape
    if azimuth.stacked == 1 and sum(length > 1 for length in shape[1:]) <= 1:
        if azimuth.size == shape[0]:
            source.warnings.append(
                f"Each of the {shape[0]:,} entries of {azimuth.name} in {source} is read as a user with one "
                'path. Add a field that names the users, or confirm with axes="user".'
            )
        return {"user": shape[0], "path": math.prod(shape[1:])}
    if len(azimuth.squeezed) != 2:
        three = "user,base_station,path" if azimuth.stacked == 2 else "drop,user,path"
        example = {1: "user", 3: three, 4: "drop,user,base_station,path"}.get(len(azimuth.squeezed))
        fix = f'name the axes, as in axes="{example}"' if example else "use beamgym.path_table"
        raise InputError(
            f"{source} holds paths, such as {azimuth}, but not as users × paths, and no field names their "
            f"users. Add one, or {fix}."
        )
    users, paths = azimuth.squeezed
    values = power.read(source).reshape(users, paths)
    empty = ~np.isfinite(values) | (values == 0)
    ends_rows, ends_columns = (not (each[:, :-1] & ~each[:, 1:]).any() for each in (empty, empty.T))
    fix = f'Say which with axes="user,path" ({users:,} users) or "path,user" ({paths:,} users).'
    if ends_columns and not ends_rows:
        raise InputError(f"The padding of {power} in {source} suggests paths × users. {fix}")
    if ends_columns and users <= paths:
        source.warnings.append(f"{power} in {source} is read as users × paths, but may be the reverse. {fix}")
    return {"user": users, "path": paths}


def _fill_column(table: RawTable, key: str, array: LazyArray, shape: tuple[int, ...]) -> None:
    values = np.broadcast_to(array.read(table.source).reshape(shape), tuple(table.axes.values())).ravel()
    if array.kind == "text":
        texts = values if values.dtype.kind == "U" else np.char.decode(values, errors="replace")
        table.values[key] = np.array(table.parse(key, texts.tolist()), np.float64)
        return
    if array.kind == "complex":
        if key != "power" and ":" not in key:
            raise InputError(f"{array} in {table.source} cannot be the {key}, which is real.")
        values, table.columns[key] = np.abs(values), table.columns[key]._replace(unit="amplitude")
    values = table.values[key] = values.astype(np.float64)
    if holds_labels(key):
        known = ~np.isnan(values)
        labels, values[known] = np.unique(values[known], return_inverse=True)
        table.labels[key] = {
            repr(label).removesuffix(".0"): code for code, label in enumerate(labels.tolist())
        }
