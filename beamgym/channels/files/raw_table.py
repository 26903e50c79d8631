"""A table's columns as numbers, before their units are known. A bad cell is reported by its row and column."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from beamgym.channels.files.headers import Column
from beamgym.channels.files.source import Source
from beamgym.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "—"}
BLANK_FLAG = -math.inf  # NaN stands for a flag that cannot be read.
_FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "t", "los", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("false", "no", "n", "f", "nlos", "falsch", "faux"), 0.0),
    "": BLANK_FLAG,
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "∞": "inf"})
_WITH_THOUSANDS = re.compile(r"[+-]?\d{1,3}(?:([., '’])\d{3})(?:\1\d{3})*(?!\1)[.,]\d+")


@dataclass
class RawTable:
    """The columns by key. A key is a role, such as ``"power"``, or ``"kind:position"`` for an unused column."""

    source: Source
    columns: dict[str, Column]
    rows: np.ndarray = field(default_factory=lambda: np.empty(0))  # each row's number in the file
    values: dict[str, np.ndarray] = field(default_factory=dict)  # NaN for a blank cell
    labels: dict[str, dict[str, int]] = field(default_factory=dict)  # the value that stands for each label
    axes: dict[str, int] = field(default_factory=dict)  # their lengths, if the rows are the entries of arrays
    elevation_from: str = "horizon"  # where an "elevation" is zero, as the angles of departure show it

    @property
    def power_role(self) -> str:
        """``"power"`` or ``"loss"``, whichever the table has."""
        return "power" if "power" in self.columns else "loss"

    @property
    def angle_roles(self) -> list[str]:
        """``"azimuth"``, and the role of the vertical angle of departure if the table has one."""
        return [role for role in ("azimuth", "zenith", "elevation") if role in self.columns]

    @property
    def has_path(self) -> np.ndarray:
        """Which rows hold a path."""
        return ~np.isnan(self.values["azimuth"])

    def header(self, key: str) -> str:
        return self.columns[key].header

    def unused(self, *kinds: str) -> list[str]:
        """The keys of the unused columns of these kinds."""
        return [key for kind in kinds for key in self.values if key.startswith(f"{kind}:")]

    def labels_in(self, key: str) -> list[str]:
        """The different labels that the paths have in one column."""
        labels, codes = list(self.labels[key]), np.unique(self.values[key][self.has_path])
        return [labels[int(code)] for code in codes[~np.isnan(codes)]]

    def groups(self, *keys: str) -> np.ndarray:
        """A number for each row, from 0, that two rows share if they have the same labels in these columns."""
        groups = np.zeros(len(self.rows), np.int64)
        for key in filter(self.values.__contains__, keys):
            codes = np.nan_to_num(self.values[key] + 1).astype(np.int64)
            groups = np.unique(groups * (len(self.labels[key]) + 1) + codes, return_inverse=True)[1]
        return groups

    def keep(self, rows: np.ndarray) -> None:
        """Leave out every row but these."""
        self.rows, self.values = self.rows[rows], {key: values[rows] for key, values in self.values.items()}

    def locate(self, row: int, key: str) -> str:
        """Where one cell is, in words."""
        if not self.axes:
            return f"{self.source}, row {row}, column {self.columns[key].position + 1} ({self.header(key)!r})"
        index = zip(self.axes, np.unravel_index(row, tuple(self.axes.values())), strict=True)
        entry = ", ".join(f"{axis} {number}" for axis, number in index)
        return f"{self.source}, {self.header(key)!r} at {entry} (counted from 0)"

    def refuse(self, key: str, bad: np.ndarray, problem: str) -> None:
        """Raise an error for the first row that is ``bad``. ``{}`` in ``problem`` stands for its value."""
        if bad.any():
            problem = problem.replace("{}", f"{self.values[key][bad.argmax()]:g}")
            raise InputError(f"{self.locate(self.rows[bad.argmax()], key)}: {problem}.")

    def parse(self, key: str, texts: Sequence[str]) -> list[float]:
        """The values of these cells of one column. A cell that cannot be read becomes NaN."""
        if not holds_labels(key):
            return parse_numbers(texts, _FLAGS if key == "los" else {})
        labels, codes = self.labels.setdefault(key, {}), {}
        for text in dict.fromkeys(texts):
            label = " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())
            label = re.sub(r"^(\d+)[.,]0$", r"\1", label)  # Integers are saved so if their column has a NaN.
            blank = label.lower() in ("nan", *_MISSING) and label != "NA"  # NA may be someone's initials.
            codes[text] = math.nan if blank else labels.setdefault(label, len(labels))
        return [codes[text] for text in texts]


def holds_labels(key: str) -> bool:
    """Whether a column is read as labels, such as the names of users, and not as numbers."""
    return key.partition(":")[0] in ("user", "base_station", "drop", "station", "other")


def parse_numbers(texts: Sequence[str], words: dict[str, float]) -> list[float]:
    """The value of each text, which may be one of ``words``, or NaN if it has none."""
    with suppress(ValueError):
        return list(map(float, texts))
    numbers, marks = {text: words.get(text.strip().lower(), math.nan) for text in texts}, set()
    for text in [text for text, number in numbers.items() if math.isnan(number)]:
        with suppress(ValueError):
            numbers[text], mark = parse_number(text)
            marks.add(mark)
    ambiguous = marks >= {".", ","}  # Beside decimal points, a comma may separate thousands.
    return [math.nan if ambiguous and "," in text else numbers[text] for text in texts]


def parse_number(text: str) -> tuple[float, str]:
    """A cell's value, and its decimal mark or "". Raises ``ValueError`` if the cell is no number."""
    text = text.strip().lower()
    if text in _MISSING:
        return math.nan, ""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS).strip("\u200b")
    text = text.removeprefix("'")
    if grouped := _WITH_THOUSANDS.fullmatch(text):
        text = text.replace(grouped[1], "")
    if "_" in text:  # Python would read 1_0 as 10.
        raise ValueError(text)
    return float(text.replace(",", ".")), "," if "," in text else "." if "." in text else ""
