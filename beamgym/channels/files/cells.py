"""The cells of a table's columns, as numbers and names. A bad one is reported by its row and column."""

import math
import re
import unicodedata
from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from beamgym.channels.files.headers import TIMING_ROLES, Column
from beamgym.channels.files.stored import damaged
from beamgym.channels.files.text import Layout, data_rows
from beamgym.errors import InputError

_MOST_LABELS = 2**12  # A column of no known meaning that has more values does not group the rows.
_CHUNK = 4096
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "—"}
_FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "t", "los", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("false", "no", "n", "f", "nlos", "falsch", "faux"), 0.0),
    "": -math.inf,
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "∞": "inf"})
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:([., '’])\d{3})(?:\1\d{3})*(?!\1)[.,]\d+")


def holds_names(key: str) -> bool:
    """Whether the column of this role, or of this key of ``spare_columns``, is read as names."""
    return key.partition(":")[0] in ("user", "base_station", "drop", "station", "other")


def _is_optional(key: str) -> bool:
    """No bad cell in such a column stops the reading."""
    return key in TIMING_ROLES or ":" in key


@dataclass
class Cells:
    """A row for each data row of the file. A name is stored as its place in ``names``, and a blank as NaN."""

    source: str
    columns: dict[str, Column]
    rows: np.ndarray = field(default_factory=lambda: np.empty(0))
    values: dict[str, np.ndarray] = field(default_factory=dict)
    names: dict[str, dict[str, int]] = field(default_factory=dict)
    skipped: list[int] = field(default_factory=list)
    """The rows that hold a remark."""
    axes: dict[str, int] = field(default_factory=dict)
    """If the rows are the entries of arrays, the length of each of their axes."""
    elevation_from: str = "horizon"
    """Where this table's "elevation" is zero, once the angles of departure have shown it."""

    @property
    def power_role(self) -> str:
        """``"power"`` or ``"loss"``, whichever the table has."""
        return "power" if "power" in self.columns else "loss"

    @property
    def angle_roles(self) -> list[str]:
        """``"azimuth"``, and the vertical angle's role if the table has one."""
        return [role for role in ("azimuth", "zenith", "elevation") if role in self.columns]

    def filled(self, key: str) -> np.ndarray:
        """Which rows hold a path, and a value in this column."""
        return ~np.isnan(self.values[key]) & ~np.isnan(self.values["azimuth"])

    def place(self, row: int, role: str) -> str:
        """Where one cell is."""
        column = self.columns[role]
        if self.axes:
            index = zip(self.axes, np.unravel_index(row, tuple(self.axes.values())), strict=True)
            entry = ", ".join(f"{axis} {number}" for axis, number in index)
            return f"{self.source}, {column.header!r} at {entry} (counted from 0)"
        return f"{self.source}, row {row}, column {column.place + 1} ({column.header!r})"

    def error(self, row: int, role: str, problem: str) -> InputError:
        """The error for one cell."""
        return InputError(f"{self.place(row, role)}: {problem}.")

    def refuse(self, role: str, bad: np.ndarray, problem: str) -> None:
        """Raise for the first row that is ``bad``. ``{}`` in ``problem`` stands for its value."""
        if bad.any():
            first = bad.argmax()
            raise self.error(self.rows[first], role, problem.replace("{}", f"{self.values[role][first]:g}"))

    def add_text(self, key: str, texts: list[str]) -> None:
        """Fill a whole column from text. A cell that should be a number and is none becomes NaN."""
        if holds_names(key):
            self.values[key] = np.array(_codes(texts, self.names.setdefault(key, {})), np.float64)
        else:
            self.values[key] = np.array(numbers_or_nan(texts, _FLAGS if key == "los" else {}))

    def keep(self, rows: np.ndarray) -> None:
        """Leave out every row but these."""
        self.rows = self.rows[rows]
        self.values = {role: values[rows] for role, values in self.values.items()}


def read_cells(path: Path, layout: Layout, columns: dict[str, Column]) -> Cells:
    """Read the columns in use, a chunk of rows at a time, so that text is never held for the whole file."""
    cells = Cells(path.name, dict(columns), names={role: {} for role in columns if holds_names(role)})
    values = {role: array("d") for role in columns}
    numbers = array("q")
    marks: dict[str, dict[str, int]] = {role: {} for role in columns}
    for rows, chunk in _chunks(path, layout, cells):
        numbers.extend(rows)
        for role, column in list(cells.columns.items()):
            texts = [row[column.place] if column.place < len(row) else "" for row in chunk]
            if holds_names(role):
                values[role].extend(_codes(texts, cells.names[role]))
                if role.startswith("other:") and len(cells.names[role]) > _MOST_LABELS:
                    del cells.columns[role], cells.names[role], values[role]
            elif _is_optional(role):
                values[role].extend(numbers_or_nan(texts, _FLAGS if role == "los" else {}))
            else:
                values[role].extend(_numbers(cells, role, rows, texts, marks[role]))
    if not numbers:
        raise InputError(f"{path.name} has a header but no rows. It needs a row for each path.")
    cells.rows = np.asarray(numbers)
    cells.values = {role: np.asarray(column) for role, column in values.items()}
    return cells


def _chunks(path: Path, layout: Layout, cells: Cells) -> Iterator[tuple[list[int], list[list[str]]]]:
    """The rows that hold data, each wide enough for every column in use."""
    width = max(place for place, header in enumerate(layout.headers) if header) + 1
    needed = max(column.place for role, column in cells.columns.items() if not _is_optional(role)) + 1
    azimuth = cells.columns["azimuth"]
    rows: list[int] = []
    chunk: list[list[str]] = []
    for number, row, ended in data_rows(path, layout):
        if len(row) != width or not (angle := row[azimuth.place].strip()) or angle == azimuth.header:
            filled = [cell.strip() for cell in row if cell.strip()]
            if not filled or azimuth.header in filled:  # Joined files repeat their header.
                continue
            numeric = re.fullmatch(r"[-+.,\de]+", filled[0])
            if not numeric and _is_remark(row, filled, width):
                cells.skipped.append(number)
                continue
            if len(row) < width and not ended:
                raise damaged(path, f"row {number} ends after {len(row)} of {width} cells")
            if 1 < len(row) < needed or any(cell.strip() for cell in row[len(layout.headers) :]):
                hint = " Decimal commas need quotes, or semicolons between cells." * (len(row) > width)
                raise InputError(
                    f"{path.name}, row {number} has {len(row)} cells, and the header has {width}. "
                    f"Give every row a cell for each column.{hint}"
                )
            row += [""] * (needed - len(row))
        rows.append(number)
        chunk.append(row)
        if len(rows) == _CHUNK:
            yield rows, chunk
            rows, chunk = [], []
    yield rows, chunk


def _is_remark(row: list[str], filled: list[str], width: int) -> bool:
    """A comment, or a line of text. A lone word in a full row is rather a user who has no path."""
    if filled[0].startswith(("#", "%")) and len(row) != width:
        return True
    return len(filled) == 1 and (len(row) < width or len(filled[0].split()) > 2)


def _codes(texts: list[str], names: dict[str, int]) -> list[float]:
    codes: dict[str, float] = {}
    for text in dict.fromkeys(texts):
        name = " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())
        name = re.sub(r"^(\d+)[.,]0$", r"\1", name)  # A column of integers that once held NaN.
        blank = name.lower() in ("nan", *_MISSING) and name != "NA"  # NA may be someone's initials.
        codes[text] = math.nan if blank else names.setdefault(name, len(names))
    return [codes[text] for text in texts]


def _numbers(
    cells: Cells, role: str, rows: list[int], texts: list[str], marks: dict[str, int]
) -> list[float]:
    """``marks`` keeps a row for each decimal mark that the column has used."""
    if "," not in marks and "_" not in (everything := "".join(texts)):
        try:
            numbers = list(map(float, texts))
        except ValueError:
            pass
        else:
            if "." in everything and "." not in marks:
                marks["."] = next(row for row, text in zip(rows, texts, strict=True) if "." in text)
            return numbers
    numbers = []
    for row, text in zip(rows, texts, strict=True):
        try:
            number, mark = _number(text)
        except ValueError:
            raise cells.error(
                row, role, f"{text[:40]!r} is not a number. Correct it, or leave the row out"
            ) from None
        if mark and marks.setdefault(mark, row) and len(marks) > 1:
            raise cells.error(
                row,
                role,
                f"{text!r} is ambiguous, since row {marks['.']} has a decimal point and row {marks[',']} a "
                "decimal comma. Use one of them, and no thousands separator",
            )
        numbers.append(number)
    return numbers


def numbers_or_nan(texts: list[str], words: dict[str, float]) -> list[float]:
    with suppress(ValueError):
        return list(map(float, texts))
    numbers = {text: words.get(text.strip().lower(), math.nan) for text in texts}
    marks = set()
    for text in [text for text, number in numbers.items() if math.isnan(number)]:
        with suppress(ValueError):
            numbers[text], mark = _number(text)
            marks.add(mark)
    if marks >= {".", ","}:  # Then a comma may separate thousands.
        numbers = {text: math.nan if "," in text else number for text, number in numbers.items()}
    return [numbers[text] for text in texts]


def _number(text: str) -> tuple[float, str]:
    """A cell's value, and its decimal mark if it has one."""
    text = text.strip().lower()
    if text in _MISSING:
        return math.nan, ""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS).strip("\u200b")
    text = text.removeprefix("'")
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if "_" in text:
        raise ValueError(text)
    return float(text.replace(",", ".")), "," if "," in text else "." if "." in text else ""
