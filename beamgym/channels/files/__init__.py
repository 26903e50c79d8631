"""Channels from files and arrays. ``docs/channels.md`` describes the formats."""

import hashlib
import os
import time
import warnings
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from beamgym.channels.files.axes import roles_in
from beamgym.channels.files.carrier import carrier_of_arrays
from beamgym.channels.files.containers import open_arrays
from beamgym.channels.files.deepmimo import read_scenario, refuse_part
from beamgym.channels.files.fields import path_fields, read_fields
from beamgym.channels.files.insite import insite_kind, read_insite
from beamgym.channels.files.recipes import refuse_raymobtime
from beamgym.channels.files.stored import Stored
from beamgym.channels.files.table import read_table
from beamgym.channels.files.tensors import in_memory, read_tensor
from beamgym.channels.files.variables import choose_variable, gathered, named_variable, siblings
from beamgym.channels.memory import memory_for
from beamgym.channels.options import ReadOptions
from beamgym.channels.sets import ChannelSet
from beamgym.channels.umi import umi_table
from beamgym.errors import InputError

MUNICH = Path(__file__).parents[1] / "data" / "munich_paths.csv"
MUNICH_ARRAY_POSITION = (-10.0, 80.0)

_CLOCK_TICK_NS = 2 * 10**9  # the coarsest that file systems keep
_SAMPLED_BYTES = 2**26


def load_channels(path: Any, axes: Any = None, variable: Any = None, **options: Any) -> ChannelSet:
    """Load channels for ``gym.make(..., channels=)``.

    ``path`` is a path table (CSV, TSV, Wireless InSite's ``.p2m``), a DeepMIMO v3 or v4 folder, paths,
    snapshots or covariances in arrays (``.npy``, ``.npz``, ``.mat``, HDF5), an array in memory, the pair
    ``(a, tau)`` of path coefficients and their delays in seconds, or a bundled table: ``"munich"`` or ``"umi"``.
    ``path_table`` takes paths in any other layout. The other arguments and
    ``options`` settle what the source leaves open, and an ``InputError`` names the one that is needed:

    - ``axes``: what each axis is, such as ``"time,user,antenna"``, or ``"user,antenna,antenna"`` for
      covariances.
    - ``variable``: which array or struct of the file, or two names for its real and imaginary parts.
    - ``base_station``: which one, if there are several.
    - ``columns``: which column or field is which, such as ``{"power": "Pr", "drop": "run"}``. Beside an
      array with a ``path`` axis, it names the delays and flags: ``{"delay_ns": "t"}``.
    - ``angle_unit`` (``"deg"``, ``"rad"``), ``power_unit`` (``"db"``, ``"dbm"``, ``"dbw"``, ``"linear"``,
      ``"w"``, ``"mw"``, ``"amplitude"``) and ``elevation_from`` (``"horizon"``, ``"zenith"``): a table's
      units.
    - ``array_position``: the array's (x, y) among a table's positions, which lets its users move.
    - ``file_power_dbm``: the transmit power that the values include, for a link budget.

    A file that has not changed is parsed once in a process.
    """
    reading = ReadOptions.from_keywords(axes=axes, variable=variable, **options)
    if isinstance(path, ChannelSet):
        reading.allow("channels that are already loaded: give it to load_channels with the file")
        return path
    if isinstance(path, str) and path == "munich":
        reading.allow("the bundled Munich table")
        channels = _munich()
    elif isinstance(path, str) and path == "umi" and not os.path.exists(path):
        reading.allow("the bundled UMi table")
        channels = umi_table()
    elif isinstance(path, str | os.PathLike):
        found = _existing(path)
        with memory_for(f"load {found.name}"):
            channels = _read(found, reading, _state(found))
    else:
        reading.allow("an array in memory", "axes", "base_station", "columns", "file_power_dbm")
        with memory_for("load the array"):
            channels = read_tensor("the array", *in_memory(path, reading.axes), reading, [], [])
    for caution in channels.cautions:
        warnings.warn(caution, stacklevel=2)
    return channels


@lru_cache(maxsize=1)
def _munich() -> ChannelSet:
    table = read_table(MUNICH, ReadOptions(array_position=MUNICH_ARRAY_POSITION))
    return replace(table, source="munich", carrier_ghz=28.0)


@lru_cache(maxsize=4)
def _read(path: Path, options: ReadOptions, state: tuple[Any, ...]) -> ChannelSet:
    """``state`` only keys the cache."""
    if path.is_dir():
        return read_scenario(path, options)
    opened = open_arrays(path)
    if opened is not None:
        return _read_arrays(path, *opened, options)
    kind = insite_kind(path)
    return read_insite(path, kind, options) if kind else read_table(path, options)


def _read_arrays(path: Path, form: str, arrays: list[Stored], options: ReadOptions) -> ChannelSet:
    """Paths, if fields hold them and nothing points to an array of channels. Else that array."""
    source, notes, variable = path.name, [form], options.variable
    if variable is None:
        refuse_part(path, arrays)
        refuse_raymobtime(path, form, arrays)
    if not roles_in(options.axes) & {"antenna", "row"} and not any(
        a.name == variable and not a.contents for a in arrays
    ):
        variables = gathered(arrays)
        told = variable or options.axes or options.columns
        if (told or not any(map(_may_tell_its_axes, variables))) and (
            fields := path_fields(source, variables, options)
        ):
            return _with_carrier(read_fields(source, fields, options, notes), arrays, fields)
    cautions: list[str] = []
    if variable is None:
        array = choose_variable(source, gathered(arrays), options.axes, notes, cautions)
    else:
        array = named_variable(source, arrays, variable)
        notes.append(f"variable {variable}")
    beside = siblings(array, arrays)
    return _with_carrier(read_tensor(source, array, beside, options, notes, cautions), arrays, beside)


def _with_carrier(channels: ChannelSet, arrays: list[Stored], beside: dict[str, Stored]) -> ChannelSet:
    """Add the carrier that a variable ``beside`` the channels states, or else any variable of the file."""
    notes = list(channels.notes)
    carrier = channels.carrier_ghz
    for candidates in (beside.values(), arrays):
        carrier = carrier or carrier_of_arrays(channels.source, candidates, notes)
    return replace(channels, carrier_ghz=carrier, notes=tuple(notes))


def _may_tell_its_axes(array: Stored) -> bool:
    """Whether an array may load without ``axes``: it has labels, or the shape of covariances."""
    square = len(array.shape) == 3 > len(set(array.shape)) and not array.stacked
    return array.kind == "complex" and (bool(array.labels) or (square and sorted(array.shape)[1] > 2))


def _existing(name: str | os.PathLike[str]) -> Path:
    path = Path(os.path.abspath(os.path.expanduser(name)))
    if not os.fspath(name) or not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError(
            f"There is no channel file or folder {os.fspath(name)!r} (looked for {path}). "
            'Give the path of one, or "munich" or "umi" for a bundled table.'
        )
    return path


def _state(path: Path) -> tuple[Any, ...]:
    """What changes when a file or a folder's files do.

    Two writes within one tick of the clock leave the same times, so a fresh file's content counts too.
    """
    state = []
    for file in sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]:
        status, digest = file.stat(), b""
        if abs(time.time_ns() - status.st_mtime_ns) < _CLOCK_TICK_NS:
            with file.open("rb") as stream:
                digest = hashlib.sha256(stream.read(min(status.st_size, _SAMPLED_BYTES))).digest()
        state.append(
            (file.name, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns, digest)
        )
    return tuple(state)
