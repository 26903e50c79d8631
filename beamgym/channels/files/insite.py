"""Wireless InSite's ``.dod`` and ``.paths`` files (``.p2m``), each with one transmitter and a set of receivers."""

import math
import re
from array import array
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from beamgym.channels.files.grids import GRID_STRIDE, QUANTITIES, Grid, grid_table
from beamgym.channels.files.source import Source, damaged
from beamgym.channels.files.text import detect_encoding, text_lines
from beamgym.channels.options import listed
from beamgym.channels.paths import path_table
from beamgym.channels.sets import ChannelSet
from beamgym.errors import InputError

# Only its name tells a file of departure angles from one of arrival angles.
INSITE_NAME = re.compile(r"(?:^|[\W_])(dod|paths)(?:\.t\d[^.]*\.r\d[^.]*)?\.p2m$")

_IN_FOLDER = re.compile(
    r"(?P<project>[^.].*)\.(?P<kind>dod|paths)\.(?P<station>t(?P<point>\d{1,9})_(?P<set>\d{1,9}))\.r(?P<grid>\d{1,9})\.p2m"
)
_NOTE = "Wireless InSite .{}: received power in dBm, departure angles in degrees, from the zenith"


def read_insite(source: Source, path: Path, kind: str) -> ChannelSet:
    """Read a ``"dod"`` file, or a ``"paths"`` file, which adds delays, angles of arrival and positions."""
    source.options.allow("a Wireless InSite file", "file_power_dbm")
    grid = _grid(path, kind)
    if not grid.paths.size:
        raise InputError(f"{source} has no path: no receiver was reached.")
    columns = [
        np.split(row, np.cumsum(grid.path_counts)[:-1]) for row in grid.paths[: 3 if kind == "dod" else None]
    ]
    paths: dict[str, Any] = dict(zip(QUANTITIES, columns, strict=False))
    paths["positions"] = grid.positions - grid.station_position if kind == "paths" else None
    table = path_table(**paths, file_power_dbm=source.options.file_power_dbm, source=source.name)
    return replace(table, names=tuple(map(str, grid.ids.tolist())), notes=(_NOTE.format(kind),))


def study_files(folder: Path) -> list[re.Match[str]]:
    """The ``.paths`` files of a study area's folder, or else its ``.dod`` files."""
    found = [match for entry in folder.iterdir() if (match := _IN_FOLDER.fullmatch(entry.name))]
    found = [match for match in found if match["kind"] == "paths"] or found
    return sorted(found, key=lambda match: [int(match[part]) for part in ("set", "point", "grid")])


def read_study(source: Source, folder: Path, files: list[re.Match[str]]) -> ChannelSet:
    """Join the receiver sets of the chosen transmitters."""
    source.options.allow("a folder of Wireless InSite", "base_station", "file_power_dbm")
    if len(projects := sorted({match["project"] for match in files})) > 1:
        raise InputError(
            f"{source} holds several projects of Wireless InSite: {listed(projects)}. Give each a folder."
        )
    transmitters = {int(match["set"]) for match in files}  # Base stations that receive are no users.
    files = [match for match in files if int(match["grid"]) not in transmitters] or files
    stations = source.chosen_stations({match["station"]: match["station"] for match in files})
    numbers = sorted({match["grid"] for match in files if match["station"] in stations})
    source.notes += [
        _NOTE.format(files[0]["kind"]),
        f"base station {listed(stations)}, receiver sets {listed(numbers)}",
    ]
    grids = (
        [
            _grid(folder / each[0], each["kind"], int(each["grid"]))
            for each in files
            if each["station"] == name
        ]
        for name in stations
    )
    return grid_table(source, stations, grids, None)


def _grid(path: Path, kind: str, receiver_set: int = 0) -> Grid:
    split = enumerate((line.split() for line in text_lines(path, detect_encoding(path))), 1)
    lines = ((number, words) for number, words in split if words and not words[0].startswith("#"))

    def numbers(what: str, *lengths: int) -> list[float]:
        """The next line, which must hold one of these counts of finite numbers."""
        number, words = next(lines, (0, []))
        with suppress(ValueError):
            if len(values := list(map(float, words))) in lengths and all(map(math.isfinite, values)):
                return values
        found = f"line {number} is {' '.join(words)[:60]!r}" if words else "it ends"
        raise damaged(path, f"{found}, where Wireless InSite writes {what}")

    rows, counts, ids, positions, stations = array("d"), [], [], [], []
    for _ in range(int(numbers("the number of receivers", 1)[0])):
        name, count = map(int, numbers("a receiver and its number of paths", 2))
        ids.append(receiver_set * GRID_STRIDE + name)
        counts.append(max(count, 0))
        positions.append([math.nan, math.nan])
        stations.append([math.nan, math.nan])
        if count > 0 and kind == "paths":
            numbers("a receiver's power, mean delay and delay spread", 3)
        for _ in range(count):
            if kind == "dod":
                _, azimuth, zenith, power = numbers("a path's number, azimuth, zenith and power", 4)
                rows.extend([power, azimuth, zenith, *[math.nan] * 4])
                continue
            line = numbers("a path's power, delay and angles", 8, 9)  # Later versions add the phase.
            _, bounces, power, *_, delay, arrival_zenith, arrival, zenith, azimuth = line
            rows.extend([power, azimuth, zenith, delay, bounces == 0, arrival, arrival_zenith])
            number, words = next(lines, ("after the last", []))
            if not "".join(words).startswith("Tx"):
                raise damaged(path, f"line {number} does not list a path's interactions, such as Tx-R-Rx")
            points = [numbers("a point's x, y and z", 3) for _ in range(max(int(bounces), 0) + 2)]
            positions[-1], stations[-1] = points[-1][:2], points[0][:2]
    if extra := next(lines, None):
        raise damaged(path, f"line {extra[0]} follows the last of its {len(ids):,} receivers")
    paths = np.reshape(rows, (-1, len(QUANTITIES))).T
    return Grid(
        np.array(ids),
        np.array(counts, np.int64),
        paths,
        np.reshape(positions, (-1, 2)),
        np.reshape(stations, (-1, 2)),
    )
