"""Wireless InSite's ``.dod`` and ``.paths`` files (``.p2m``): one transmitter, and a set of receivers."""

import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from beamgym.channels.files.stored import damaged
from beamgym.channels.files.text import text_lines
from beamgym.channels.options import ReadOptions
from beamgym.channels.paths import path_table
from beamgym.channels.sets import PathTable
from beamgym.errors import InputError


def insite_kind(path: Path) -> str | None:
    """``"dod"``, ``"paths"`` or None. Nothing but the name tells departures from arrivals."""
    match = re.search(r"(?:^|[\W_])(dod|paths)(?:\.t\d[^.]*\.r\d[^.]*)?\.p2m$", path.name.lower())
    return match[1] if match else None


class _Lines:
    """The lines that are neither blank nor comments."""

    def __init__(self, path: Path) -> None:
        self.path, self.number = path, 0
        numbered = enumerate(text_lines(path), 1)
        self._lines: Iterator[tuple[int, str]] = (
            (number, line) for number, line in numbered if line.strip() and line.lstrip()[0] != "#"
        )

    def words(self) -> list[str]:
        """The next line's words, or none at the end of the file."""
        self.number, line = next(self._lines, (self.number, ""))
        return line.split()

    def numbers(self, what: str, *lengths: int) -> list[float]:
        """The next line, which must hold one of these counts of finite numbers."""
        words = self.words()
        try:
            numbers = [float(word) for word in words]
        except ValueError:
            numbers = []
        if len(numbers) not in lengths or not all(map(math.isfinite, numbers)):
            found = f"line {self.number} is {' '.join(words)[:60]!r}" if words else "it ends"
            raise damaged(self.path, f"{found}, where Wireless InSite writes {what}")
        return numbers


def read_insite(path: Path, kind: str, options: ReadOptions) -> PathTable:
    """A ``.paths`` file also gives the delays, lines of sight, angles of arrival and positions."""
    options.allow("a Wireless InSite file", "file_power_dbm")
    lines = _Lines(path)
    rows, counts, names, positions = array("d"), [], [], []
    for _ in range(int(lines.numbers("the number of receivers", 1)[0])):
        name, count = map(int, lines.numbers("a receiver and its number of paths", 2))
        position = [math.nan, math.nan]
        if count > 0 and kind == "paths":
            lines.numbers("a receiver's power, mean delay and delay spread", 3)
        for _ in range(count):
            if kind == "paths":
                row, position = _traced_path(lines)
            else:
                _, azimuth, zenith, power = lines.numbers("a path's number, azimuth, zenith and power", 4)
                row = [power, azimuth, zenith, *[math.nan] * 4]
            rows.extend(row)
        names.append(str(name))
        counts.append(max(count, 0))
        positions.append(position)
    if lines.words():
        raise damaged(path, f"line {lines.number} follows the last of its {len(names):,} receivers")
    if not rows:
        raise InputError(f"{path.name} has no path: no receiver was reached.")
    power_db, azimuth_deg, zenith_deg, delay, los, arrival, arrival_zenith = (
        np.split(values, np.cumsum(counts)[:-1]) for values in np.reshape(rows, (-1, 7)).T
    )
    traced: dict[str, Any] = {"delay_s": delay, "los": los, "arrival_deg": arrival, "positions": positions}
    traced = {**traced, "arrival_zenith_deg": arrival_zenith} if kind == "paths" else {}
    table = path_table(
        power_db, azimuth_deg, zenith_deg, file_power_dbm=options.file_power_dbm, source=path.name, **traced
    )
    note = f"Wireless InSite .{kind}: received power in dBm, departure angles in degrees, from the zenith"
    return replace(table, names=tuple(names), notes=(note,))


def _traced_path(lines: _Lines) -> tuple[list[float], list[float]]:
    """A path's power, azimuth, zenith, delay, flag and arrival, and its receiver's x and y from the transmitter."""
    # Later versions put the phase between the power and the delay.
    _, bounces, power, *_, delay, arrival_zenith, arrival, zenith, azimuth = lines.numbers(
        "a path's power, delay and angles", 8, 9
    )
    if not "".join(lines.words()).startswith("Tx"):
        raise damaged(lines.path, f"line {lines.number} is not a path's course, such as Tx-R-Rx")
    points = [lines.numbers("a point's x, y and z", 3) for _ in range(max(int(bounces), 0) + 2)]
    position = [points[-1][axis] - points[0][axis] for axis in range(2)]
    return [power, azimuth, zenith, delay, bounces == 0, arrival, arrival_zenith], position
