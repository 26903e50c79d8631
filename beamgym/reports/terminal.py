"""The report for a terminal."""

import shutil
import sys
import textwrap
from collections.abc import Iterator

from beamgym.evaluation import Comparison
from beamgym.reports.tables import (
    NAME_COLUMNS,
    Cell,
    Table,
    heading,
    method_notes,
    scenario_table,
    summary_table,
)

_GAP = "  "
_ASCII = str.maketrans({"−": "-", "–": "-", "×": "x", "∞": "inf", "±": "+-"})


def terminal_report(comparison: Comparison) -> str:
    """Plain text. A table that is wider than the terminal continues below, with the names repeated."""
    width = max(shutil.get_terminal_size((120, 24)).columns, 60)
    ranked = comparison.suite is not None
    tables = [scenario_table(standings, ranked=ranked) for standings in comparison.standings]
    blocks = [heading(comparison)] if ranked else []
    for table in (*tables, summary_table(comparison)):
        if table is not None:
            blocks.append("\n".join(_lines(table, width)))
    blocks.append(textwrap.fill(" ".join(method_notes(comparison)), width))
    return _encodable("\n\n".join(blocks)) + "\n"


def _lines(table: Table, width: int) -> Iterator[str]:
    yield from textwrap.wrap(f"{table.title}: {table.caption}", width)
    columns = [
        _column(title, [row[index] for row in table.rows], left=index < NAME_COLUMNS)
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


def _column(title: Cell, cells: list[Cell], left: bool) -> list[str]:
    """The lines of one column, all of one length, with the values aligned beside their intervals."""
    title, *cells = (Cell(*map(_encodable, cell)) for cell in (title, *cells))
    detail = max((len(cell.detail) for cell in cells), default=0)
    body = [f"{cell.text} {cell.detail:<{detail}}" if detail else cell.text for cell in cells]
    size = max(map(len, [*title, *body]))
    return [line.ljust(size) if left else line.rjust(size) for line in (*title, "-" * size, *body)]


def _encodable(text: str) -> str:
    """``text`` in characters that standard output can carry."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if encoding.lower().startswith("utf"):
        return text
    return text.translate(_ASCII).encode(encoding, "backslashreplace").decode(encoding)
