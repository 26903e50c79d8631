"""Load channels from files and arrays. ``docs/channels.md`` describes the formats.

``formats`` lists a file's arrays, of which ``variables`` chooses one and ``tensors`` reads it. Paths come through
``text`` or ``path_fields`` to ``table``. DeepMIMO and Wireless InSite have readers of their own.
"""

import hashlib
import os
import time
import warnings
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from beamgym.channels.files import deepmimo, insite, path_fields, recipes, tensors, variables
from beamgym.channels.files.axes import roles_in
from beamgym.channels.files.formats import open_arrays
from beamgym.channels.files.lazy_array import LazyArray
from beamgym.channels.files.source import Source
from beamgym.channels.files.stacks import with_stacks
from beamgym.channels.files.text import read_text_table
from beamgym.channels.memory import memory_for
from beamgym.channels.options import ReadOptions, SeveralStations, chosen_station, chosen_stations
from beamgym.channels.sets import ChannelSet
from beamgym.channels.stations import NetworkTable, array_positions
from beamgym.channels.umi import umi_table
from beamgym.errors import InputError

MUNICH = Path(__file__).parents[1] / "data" / "munich_paths.csv"
MUNICH_ARRAY_POSITION = (-10.0, 80.0)

_CLOCK_TICK_NS = 2 * 10**9  # the coarsest resolution of a file system's times
_HASHED_BYTES = 2**26


def load_channels(path: Any, axes: Any = None, variable: Any = None, **options: Any) -> ChannelSet:
    """Load channels for ``gym.make(..., channels=)``.

    ``path`` is a path table (CSV, TSV, Wireless InSite's ``.p2m``), a folder of InSite or of DeepMIMO v3 or v4, paths,
    snapshots or covariances in arrays (``.npy``, ``.npz``, ``.mat``, HDF5), an array in memory, the pair
    ``(a, tau)`` of path coefficients and their delays in seconds, or a bundled table: ``"munich"`` or ``"umi"``.
    ``path_table`` takes paths in any other layout. The other arguments and
    ``options`` settle what the source leaves open, and an ``InputError`` names the one that is needed:

    - ``axes``: what each axis is, such as ``"time,user,antenna"``, or ``"user,antenna,antenna"`` for
      covariances.
    - ``variable``: which array or struct of the file, or two names for its real and imaginary parts.
    - ``base_station``: which one, or a list of them. Paths from several give a ``NetworkTable``, for
      ``BeamSched-Network-v0``, and by default it has all of them.
    - ``columns``: which column or field is which, such as ``{"power": "Pr", "drop": "run"}``. Beside an
      array with a ``path`` axis, it names the delays and flags: ``{"delay_ns": "t"}``.
    - ``angle_unit`` (``"deg"``, ``"rad"``), ``power_unit`` (``"db"``, ``"dbm"``, ``"dbw"``, ``"linear"``,
      ``"w"``, ``"mw"``, ``"amplitude"``) and ``elevation_from`` (``"horizon"``, ``"zenith"``): a table's
      units.
    - ``array_position``: the array's (x, y) among a table's positions, which lets its users move. For a
      network's map, it is a list with one for each base station.
    - ``file_power_dbm``: the transmit power that the values include, for a link budget.

    A file that has not changed is parsed once in a process.
    """
    return _load(path, ReadOptions.from_keywords(axes=axes, variable=variable, **options), several=True)


def load_for_env(path: Any, options: ReadOptions, *, network: bool) -> ChannelSet:
    """As ``load_channels``. Unless the env is a ``network``, a source with several base stations is a question."""
    try:
        channels = _load(path, options, several=network)
        if isinstance(channels, NetworkTable) and not network:
            chosen_station(channels.source, channels.choices, None)
    except SeveralStations as error:
        raise InputError(f"{error} To make a cell of each, use the id BeamSched-Network-v0.") from None
    return channels


def _load(path: Any, reading: ReadOptions, *, several: bool) -> ChannelSet:
    if isinstance(path, ChannelSet):
        allowed = ("base_station", "array_position") if isinstance(path, NetworkTable) else ()
        reading.allow("channels that are already loaded: give it to load_channels with the file", *allowed)
        return _rearranged(path, reading) if isinstance(path, NetworkTable) and reading.given() else path
    if isinstance(path, str) and path == "munich":
        reading.allow("the bundled Munich table")
        channels = _munich()
    elif isinstance(path, str) and path == "umi" and not os.path.exists(path):
        reading.allow("the bundled UMi table")
        channels = umi_table()
    elif isinstance(path, str | os.PathLike):
        found = Path(os.path.abspath(os.path.expanduser(path)))
        if not os.fspath(path) or not (os.path.isfile(found) or os.path.isdir(found)):
            raise InputError(
                f"There is no channel file or folder {os.fspath(path)!r} (looked for {found}). "
                'Give the path of one, or "munich" or "umi" for a bundled table.'
            )
        with memory_for(f"load {found.name}"):
            channels = _read(_Request(found, reading, _file_state(found), several))
    else:
        reading.allow("an array in memory", "axes", "base_station", "columns", "file_power_dbm")
        with memory_for("load the array"):
            channels = tensors.read_in_memory(Source("the array", reading), path)
    for caution in channels.cautions:
        warnings.warn(caution, stacklevel=3)
    return channels


@lru_cache(maxsize=1)
def _munich() -> ChannelSet:
    table = read_text_table(Source("munich", ReadOptions(array_position=MUNICH_ARRAY_POSITION)), MUNICH)
    return replace(table, carrier_ghz=28.0)


def _rearranged(table: NetworkTable, options: ReadOptions) -> ChannelSet:
    """Some of the stations of a network that is already loaded, or its stations in other places."""
    if options.array_position is not None:
        stations = chosen_stations(table.source, table.choices, options.base_station, several=True)
        places = np.zeros((len(table.stations), 2))  # Those that stay zero are not chosen.
        rows = [table.stations.index(name) for name in stations]
        places[rows] = array_positions(table.source, options.array_position, stations)
        table = replace(table, station_positions=places)
    return table if options.base_station is None else table.chosen(options.base_station)


@dataclass(frozen=True)
class _Request:
    """A key of the cache. ``several`` only decides whether a network is refused, and a refusal is not cached."""

    path: Path
    options: ReadOptions
    state: tuple[Any, ...]
    several: bool = field(compare=False)


@lru_cache(maxsize=4)
def _read(request: _Request) -> ChannelSet:
    """Read a file or a folder."""
    path, options = request.path, request.options
    source = Source(path.name, options, several=request.several)
    if path.is_dir():
        study = [] if deepmimo.is_scenario(path) else insite.study_files(path)
        return insite.read_study(source, path, study) if study else deepmimo.read_scenario(source, path)
    file_format, arrays = open_arrays(path)
    if file_format == "text":
        match = insite.INSITE_NAME.search(path.name.lower())
        return insite.read_insite(source, path, match[1]) if match else read_text_table(source, path)
    if options.variable is None:
        kinds = {array.kind for array in arrays}
        if "cell" in kinds and deepmimo.V3_FILE.fullmatch(path.name):
            raise InputError(f"{source} is one file of a DeepMIMO scenario. To read that, give its folder.")
        if "complex" not in kinds:
            recipes.refuse_deepmimo_v2(path.parent, [path.name])
        recipes.refuse_raymobtime(path, file_format, arrays)
    source.notes.append(file_format)
    return _read_arrays(source, arrays)


def _read_arrays(source: Source, arrays: list[LazyArray]) -> ChannelSet:
    """Read fields of paths if there are any and nothing points to an array of channels. Else read that array."""
    axes, variable = source.options.axes, source.options.variable
    if not roles_in(axes) & {"antenna", "row"} and all(a.name != variable or a.contents for a in arrays):
        stacks = with_stacks(arrays)
        prefer_array = not (variable or axes or source.options.columns) and any(
            map(_may_need_no_axes, stacks)
        )
        if not prefer_array and (fields := path_fields.find_path_fields(source, stacks)):
            variables.read_carrier(source, arrays, fields)
            return path_fields.read_path_fields(source, fields)
    if variable is None:
        array = variables.choose_variable(source, with_stacks(arrays))
    else:
        array = variables.named_variable(source, arrays, variable)
    beside = variables.siblings(array, arrays)
    variables.read_carrier(source, arrays, {**beside, array.basename: array})
    return tensors.read_tensor(source, array, beside)


def _may_need_no_axes(array: LazyArray) -> bool:
    """Whether an array has labelled axes, or the shape of covariances."""
    square = len(array.shape) == 3 > len(set(array.shape)) and not array.stacked
    return array.kind == "complex" and (bool(array.labels) or (square and sorted(array.shape)[1] > 2))


def _file_state(path: Path) -> tuple[Any, ...]:
    """A value that changes when a file, or any file in a folder, does.

    Two writes within one tick of the clock leave the same times, so a new file's content is hashed too.
    """
    state = []
    for file in sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]:
        stat, digest = file.stat(), b""
        if abs(time.time_ns() - stat.st_mtime_ns) < _CLOCK_TICK_NS:
            with file.open("rb") as stream:
                digest = hashlib.sha256(stream.read(min(stat.st_size, _HASHED_BYTES))).digest()
        state.append((file.name, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, digest))
    return tuple(state)
