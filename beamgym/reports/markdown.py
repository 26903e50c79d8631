"""The report as a Markdown page."""

import re

from beamgym.evaluation import Comparison
from beamgym.reports import tables
from beamgym.reports.tables import NAME_COLUMNS, Cell, Table

# Markup, HTML, mathematics, and the starts of automatic links. An underscore inside a word is harmless.
_ACTIVE = re.compile(
    r"[\\`*<>&|~$#!{}]|(?<=\S)@|\](?=[(\[:])|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.", re.IGNORECASE
)


def markdown_report(comparison: Comparison) -> str:
    """A page of compact tables, which states the command that made it."""
    blocks = [f"# {_escaped(tables.heading(comparison))}"]
    if comparison.command:
        blocks += ["Made by:", f"    {tables.printable(comparison.command)}"]
    blocks.append(_escaped(" ".join(tables.method_notes(comparison))))
    details = [table for each in comparison.standings for table in tables.scenario_tables(each, compact=True)]
    for table in (tables.summary_table(comparison), *details):
        if table is not None:
            blocks += [f"## {_escaped(table.title)}", _escaped(table.caption), _grid(table)]
            blocks += ["\n".join(f"- {_escaped(note)}" for note in table.notes)] if table.notes else []
    return "\n\n".join([*blocks, _escaped(tables.versions_note(comparison))]) + "\n"


def _grid(table: Table) -> str:
    titles = [f"{title} ({unit})" if unit else title for title, unit, _ in table.header]
    rule = ["---" if index < NAME_COLUMNS else "--:" for index in range(len(titles))]
    rows = [[_name(row[0]), *map(_value, row[1:])] for row in table.rows]
    if table.first_bound:  # Markdown has no rule inside a table.
        rows.insert(table.first_bound, ["_for reference_", *[""] * (len(titles) - 1)])
    return "\n".join(f"| {' | '.join(line)} |" for line in (map(_escaped, titles), rule, *rows))


def _value(cell: Cell) -> str:
    text = f"__{_escaped(cell.text)}__" if cell.best else _escaped(cell.text)
    return f"{text} {_escaped(cell.detail)}".strip()


def _name(cell: Cell) -> str:
    return f"`{cell.text}`" if re.fullmatch(r"[\w .:/-]+", cell.text) else _escaped(cell.text)


def _escaped(text: str) -> str:
    """Character references mean the same in every dialect, which backslashes do not."""
    return _ACTIVE.sub(lambda match: f"&#{ord(match[0])};", text)
