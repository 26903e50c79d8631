"""Wireless InSite's ``.dod`` and ``.paths`` files (``.p2m``), which have one transmitter and many receivers."""

import math
import re
from array import array
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from beamgym.channels.files.source import Source, damaged
from beamgym.channels.files.text import detect_encoding, text_lines
from beamgym.channels.paths import path_table
from beamgym.channels.sets import PathTable
from beamgym.errors import InputError

# Only its name tells a file of departure angles from one of arrival angles.
INSITE_NAME = re.compile(r"(?:^|[\W_])(dod|paths)(?:\.t\d[^.]*\.r\d[^.]*)?\.p2m$")

_ARGUMENTS = ("power_db", "azimuth_deg", "zenith_deg", "delay_s", "los", "arrival_deg", "arrival_zenith_deg")


def read_insite(source: Source, path: Path, kind: str) -> PathTable:
    """Read a ``"dod"`` file, or a ``"paths"`` file, which adds delays, angles of arrival and positions."""
    source.options.allow("a Wireless InSite file", "file_power_dbm")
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

    rows, counts, names, positions = array("d"), [], [], []
    for _ in range(int(numbers("the number of receivers", 1)[0])):
        name, count = map(int, numbers("a receiver and its number of paths", 2))
        names.append(str(name))
        counts.append(max(count, 0))
        positions.append([math.nan, math.nan])
        if count > 0 and kind == "paths":
            numbers("a receiver's power, mean delay and delay spread", 3)
        for _ in range(count):
            if kind == "dod":
                _, azimuth, zenith, power = numbers("a path's number, azimuth, zenith and power", 4)
                rows.extend([power, azimuth, zenith])
                continue
            line = numbers("a path's power, delay and angles", 8, 9)  # Later versions add the phase.
            _, bounces, power, *_, delay, arrival_zenith, arrival, zenith, azimuth = line
            rows.extend([power, azimuth, zenith, delay, bounces == 0, arrival, arrival_zenith])
            number, words = next(lines, ("after the last", []))
            if not "".join(words).startswith("Tx"):
                raise damaged(path, f"line {number} does not list a path's interactions, such as Tx-R-Rx")
            points = [numbers("a point's x, y and z", 3) for _ in range(max(int(bounces), 0) + 2)]
            positions[-1] = [points[-1][axis] - points[0][axis] for axis in range(2)]
    if extra := next(lines, None):
        raise damaged(path, f"line {extra[0]} follows the last of its {len(names):,} receivers")
    if not rows:
        raise InputError(f"{source} has no path: no receiver was reached.")
    columns = [np.split(values, np.cumsum(counts)[:-1]) for values in np.reshape(rows, (sum(counts), -1)).T]
    paths: dict[str, Any] = dict(zip(_ARGUMENTS, columns, strict=False))
    paths["positions"] = positions if kind == "paths" else None
    table = path_table(**paths, file_power_dbm=source.options.file_power_dbm, source=source.name)
    note = f"Wireless InSite .{kind}: received power in dBm, departure angles in degrees, from the zenith"
    return replace(table, names=tuple(names), notes=(note,))
