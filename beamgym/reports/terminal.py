"""The report for a terminal."""

import shutil
import sys
import textwrap
from collections.abc import Iterator

from beamgym.evaluation import Comparison
from beamgym.reports import tables
from beamgym.reports.tables import NAME_COLUMNS, Cell, Table

_GAP = "  "
_ASCII = str.maketrans({"−": "-", "–": "-", "×": "x", "∞": "inf", "±": "+-"})


def terminal_report(comparison: Comparison) -> str:
    """Plain text. A table that is wider than the terminal continues below, with the names repeated."""
    shown = [table for each in comparison.standings for table in tables.scenario_tables(each)]
    blocks = [] if comparison.suite is None else [tables.heading(comparison)]
    blocks += [table_text(table) for table in (*shown, tables.summary_table(comparison)) if table is not None]
    blocks.append(textwrap.fill(" ".join(tables.method_notes(comparison)), _width()))
    return _encodable("\n\n".join(blocks)) + "\n"


def table_text(table: Table) -> str:
    """One table, in the width and the characters of the terminal. A star marks the best, and a rule the bounds."""
    return _encodable("\n".join(_lines(table, _width())))


def _width() -> int:
    return max(shutil.get_terminal_size((120, 24)).columns, 60)


def _lines(table: Table, width: int) -> Iterator[str]:
    yield from textwrap.wrap(f"{table.title}: {table.caption}", width)
    columns = [
        _column(title, [row[index] for row in table.rows], index < NAME_COLUMNS, table.first_bound)
        for index, title in enumerate(table.header)
    ]
    panels = [columns[: NAME_COLUMNS + 1]]
    for column in columns[NAME_COLUMNS + 1 :]:
        if len(_GAP.join(each[0] for each in (*panels[-1], column))) > width:
            panels.append([columns[0]])
        panels[-1].append(column)
    for panel in panels if table.rows else []:
        yield ""
        yield from (_GAP.join(line).rstrip() for line in zip(*panel, strict=True))
    if table.notes:
        yield ""
    for note in table.notes:
        yield from textwrap.wrap(note, width)


def _column(title: Cell, cells: list[Cell], left: bool, first_bound: int | None) -> list[str]:
    """The lines of one column, all of one length, with the values aligned beside their intervals."""
    head, *pairs = (
        (_encodable(f"*{cell.text}" if cell.best else cell.text), _encodable(cell.detail))
        for cell in (title, *cells)
    )
    widest = max((len(detail) for _, detail in pairs), default=0)
    body = [f"{text} {detail:<{widest}}" if widest else text for text, detail in pairs]
    size = max(map(len, [*head, *body]))
    if first_bound:
        body.insert(first_bound, "-" * size)
    return [line.ljust(size) if left else line.rjust(size) for line in (*head, "-" * size, *body)]


def _encodable(text: str) -> str:
    """``text`` in characters that standard output can carry."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if encoding.lower().startswith("utf"):
        return text
    return text.translate(_ASCII).encode(encoding, "backslashreplace").decode(encoding)
