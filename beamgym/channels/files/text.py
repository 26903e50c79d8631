"""Path tables in delimited text, in the encodings and layouts in which people save them."""

import codecs
import csv
import itertools
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from beamgym.channels.files.headers import OPTIONAL_ROLES, is_unit, named_columns, normalised, recognise
from beamgym.channels.files.raw_table import RawTable, holds_labels, parse_number
from beamgym.channels.files.recipes import refuse_json
from beamgym.channels.files.source import MAX_BYTES, Source, damaged
from beamgym.channels.files.table import build_table, find_columns
from beamgym.channels.options import READ_OPTIONS, listed
from beamgym.channels.sets import ChannelSet
from beamgym.errors import InputError

_MAX_TITLE_LINES = 200
_MAX_LINE_LENGTH = 2**16
_MAX_LABELS = 2**12  # An unknown column with more different values than this does not group the rows.
_CHUNK_ROWS = 4096
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_CODE_PAGE = {0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)}


def read_text_table(source: Source, path: Path) -> ChannelSet:
    """Read a CSV file, or a table with another separator."""
    named, encoding = named_columns(source.options.columns), detect_encoding(path)
    separator, header_line, headers = _find_header(path, encoding, named)
    source.options.allow("a path table", *(name for name in READ_OPTIONS if name not in ("axes", "variable")))
    name = "a code page, read as Windows-1252" if encoding == "cp1252" else encoding.upper()
    source.notes.append(f"text in {name}, separated by {_SEPARATORS[separator]}, header in row {header_line}")
    table = find_columns(source, headers, named)
    _fill(table, _data_rows(path, _csv_rows(path, encoding, separator, header_line), headers, table))
    return build_table(table)


def _fill(table: RawTable, rows: Iterator[tuple[int, list[str]]]) -> None:
    """Parse the rows a chunk at a time, so that a file's text is never all in memory."""
    numbers, values = array("q"), {key: array("d") for key in table.columns}
    marks: dict[str, dict[str, int]] = defaultdict(dict)
    while chunk := dict(itertools.islice(rows, _CHUNK_ROWS)):
        numbers.extend(chunk)
        for key, (position, _, _) in list(table.columns.items()):
            texts = [row[position] if position < len(row) else "" for row in chunk.values()]
            if holds_labels(key) or _is_optional(key):
                values[key].extend(table.parse(key, texts))
            else:
                values[key].extend(_required_numbers(table, key, list(chunk), texts, marks[key]))
            if key.startswith("other:") and len(table.labels[key]) > _MAX_LABELS:
                del table.columns[key], table.labels[key], values[key]
    if not numbers:
        raise InputError(f"{table.source} has a header but no rows. It needs a row for each path.")
    table.rows, table.values = np.asarray(numbers), {key: np.asarray(each) for key, each in values.items()}


def detect_encoding(path: Path) -> str:
    """The encoding of a text file, from its byte-order mark or else from its bytes."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(
            f"{path.name} has {size:,} bytes, past the limit of {MAX_BYTES:,}. Save fewer users."
        )
    with path.open("rb") as stream:
        head = stream.read(4096)
        if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return "utf-32"
        if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
            if head[start::2].count(0) > len(head) / 4:
                return encoding
        decoder = codecs.getincrementaldecoder("utf-8")()
        with suppress(UnicodeDecodeError):
            while head:
                decoder.decode(head)
                head = stream.read(2**20)
    return "cp1252" if head else "utf-8"


def text_lines(path: Path, encoding: str) -> Iterator[str]:
    """The lines of a text file.

    A code page affects only names and the degree sign, so assuming the wrong one changes no number. It is applied
    only to the bytes that are not UTF-8, since edited files mix the two.
    """
    codec, errors = ("utf-8", "surrogateescape") if encoding == "cp1252" else (encoding, "backslashreplace")
    with path.open(encoding=codec, errors=errors, newline="") as stream:
        while line := stream.readline(_MAX_LINE_LENGTH):
            if len(line) == _MAX_LINE_LENGTH or "\0" in line:
                raise InputError(
                    f"{path.name} has a NUL byte or a very long line, so it is damaged or not a table. Save "
                    "the channels as CSV, or in a NumPy, MATLAB or HDF5 file."
                )
            yield (line if line.isascii() else line.translate(_CODE_PAGE)).lstrip("\ufeff").rstrip("\x1a")


def _find_header(path: Path, encoding: str, named: dict[str, str]) -> tuple[str, int, list[str]]:
    """The separator, the line (counted from 1) and the cells with which the most columns are recognised."""
    with path.open(encoding=encoding, errors="replace") as stream:
        refuse_json(path, stream.read(4096).lstrip("\ufeff"))
    lines = list(itertools.islice(text_lines(path, encoding), _MAX_TITLE_LINES))
    best, found = (0.0, 0), None
    for (number, line), separator in itertools.product(enumerate(lines, 1), _SEPARATORS):
        if separator not in line or not any(letter.isalpha() and letter not in "eE" for letter in line):
            continue
        cells = _split(line.lstrip("#% ") if separator == " " else line, separator)
        score = _roles_named_in([cell for cell in cells if len(cell) < 80], named)
        # A header names at least three roles. A title may too, so spaces count less than other separators.
        rank = (min(score, 3) - (1.5 if separator == " " else 0), score)
        if score >= (3 if separator == " " else 1) and rank > best:
            best, found = rank, (separator, number, cells)
        if best[0] == 3 and number > 20:
            break
    if found is None and path.suffix.lower() == ".p2m":
        raise InputError(
            f"{path.name} is not named as one of Wireless InSite's .paths or .dod files, which are those "
            "with the angles of departure. Give one of them, under a name such as city.paths.t001_01.r002.p2m."
        )
    if found is None:
        first = next((line.strip() for line in lines if line.strip()), "")
        raise InputError(
            f"{path.name} is not a NumPy, MATLAB or HDF5 file, nor a table with a header row: it begins "
            f"{first[:60]!r}. A path table needs headers such as user, power_db, azimuth_deg and zenith_deg, "
            'or columns="user:HEADER,power:HEADER,azimuth:HEADER".'
        )
    separator, number, headers = found
    below = _split("".join(lines[number : number + 1]), separator)
    if sum(map(is_unit, below)) < 2:
        return found
    pairs = itertools.zip_longest(headers, below, fillvalue="")  # The next row holds the units.
    return separator, number + 1, [f"{header} {unit}" if is_unit(unit) else header for header, unit in pairs]


def _roles_named_in(cells: Sequence[str], named: dict[str, str]) -> int:
    roles = {recognise(cell)[0] for cell in cells} - {None, *OPTIONAL_ROLES}
    written = set(map(normalised, cells))
    return len(roles | {role for role, header in named.items() if header and normalised(header) in written})


def _split(line: str, separator: str) -> list[str]:
    reader = csv.reader([line.strip("\r\n ")], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def _csv_rows(path: Path, encoding: str, separator: str, skip: int) -> Iterator[tuple[int, list[str], bool]]:
    """Each row after the first ``skip`` lines: its line number, its cells, and whether it has a line end."""
    last, number = "", skip + 1

    def lines() -> Iterator[str]:
        nonlocal last
        for last in itertools.islice(text_lines(path, encoding), skip, None):
            yield last.strip() if separator == " " else last

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if skip + reader.line_num > number and cells[-1].endswith(last):
                raise csv.Error("a quotation mark is never closed")
            yield number, cells, last.endswith(("\n", "\r"))
            number = skip + reader.line_num + 1
    except csv.Error as error:
        raise damaged(path, f"row {number}: {error}") from error


def _data_rows(
    path: Path, rows: Iterator[tuple[int, list[str], bool]], headers: list[str], table: RawTable
) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold data, with their line numbers. Blank rows, comments and repeated headers are skipped."""
    width = max(position for position, header in enumerate(headers) if header) + 1
    needed = max(column.position for key, column in table.columns.items() if not _is_optional(key)) + 1
    azimuth, comments = table.columns["azimuth"], []
    for number, row, ended in rows:
        if len(row) != width or row[azimuth.position].strip() in ("", azimuth.header):
            filled = [cell.strip() for cell in row if cell.strip()]
            if not filled or azimuth.header in filled:
                continue
            # A single word in a row of full width is no comment, but a user who has no path.
            is_prose = len(filled) == 1 and (len(row) < width or len(filled[0].split()) > 2)
            is_marked = filled[0].startswith(("#", "%")) and len(row) != width
            if is_marked or (is_prose and not re.fullmatch(r"[-+.,\de]+", filled[0])):
                comments.append(number)
                continue
            if len(row) < width and not ended:
                raise damaged(path, f"row {number} ends after {len(row)} of {width} cells")
            if 1 < len(row) < needed or any(cell.strip() for cell in row[len(headers) :]):
                hint = " Decimal commas need quotes, or semicolons between cells." if len(row) > width else ""
                raise InputError(
                    f"{path.name}, row {number} has {len(row)} cells, and the header has {width}. "
                    f"Give every row a cell for each column.{hint}"
                )
        yield number, row
    if comments:
        table.source.notes.append(f"rows skipped as comments: {listed(comments)}")


def _is_optional(key: str) -> bool:
    """Whether the table can be read although a cell of this column is bad."""
    return key in OPTIONAL_ROLES or ":" in key


def _required_numbers(
    table: RawTable, key: str, rows: list[int], texts: list[str], marks: dict[str, int]
) -> list[float]:
    """Parse cells that must be numbers. ``marks`` records the first row of the column with each decimal mark."""
    if "," not in marks and "_" not in (whole := "".join(texts)):
        with suppress(ValueError):  # Most files hold plain numbers, which parse much faster.
            numbers = list(map(float, texts))
            if "." in whole and "." not in marks:
                marks["."] = next(row for row, text in zip(rows, texts, strict=True) if "." in text)
            return numbers
    numbers = []
    for row, text in zip(rows, texts, strict=True):
        try:
            number, mark = parse_number(text)
        except ValueError:
            problem = f"{text[:40]!r} is not a number. Correct it, or leave the row out."
            raise InputError(f"{table.locate(row, key)}: {problem}") from None
        if mark and marks.setdefault(mark, row) and len(marks) > 1:
            raise InputError(
                f"{table.locate(row, key)}: {text!r} is ambiguous, since row {marks['.']} has a decimal point "
                f"and row {marks[',']} a decimal comma. Use one of them, and no thousands separator."
            )
        numbers.append(number)
    return numbers
