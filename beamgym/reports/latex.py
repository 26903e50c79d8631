"""The report as LaTeX tables, to be ``\\input`` in a paper."""

import unicodedata

from beamgym.evaluation import Comparison
from beamgym.reports import tables
from beamgym.reports.tables import NAME_COLUMNS, Cell, Table

_COMMANDS = {
    **{each: f"\\{each}" for each in "#$%&_{}"},
    **{each: f"{{{each}}}" for each in "[]*`"},  # A row's first character could be read as an option of \\.
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "–": r"\textendash{}",
    "−": r"\ensuremath{-}",
    "±": r"\ensuremath{\pm}",
    "×": r"\ensuremath{\times}",
    "∞": r"\ensuremath{\infty}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030c\u0327", "`'^~\"vc", strict=True))


def latex_report(comparison: Comparison) -> str:
    """A floating environment for each table, in ASCII. The tables need the packages booktabs and graphicx."""
    comments = [tables.heading(comparison), comparison.command or "", tables.versions_note(comparison)]
    comments.append(r"Needs \usepackage{booktabs,graphicx}.")
    lines = [tables.printable(each).encode("ascii", "backslashreplace").decode() for each in comments if each]
    blocks = ["\n".join(f"% {line}" for line in lines)]
    details = [table for each in comparison.standings for table in tables.scenario_tables(each, compact=True)]
    method = tables.method_notes(comparison)
    if (summary := tables.summary_table(comparison)) is not None:
        blocks.append(_float(summary, method[:1]))
    return "\n\n".join([*blocks, *(_float(table, method) for table in details)]) + "\n"


def _float(table: Table, method: list[str]) -> str:
    caption, notes = f"{table.title}: {table.caption}", " ".join([*method, *table.notes])
    alignment = "l" * NAME_COLUMNS + "r" * (len(table.header) - NAME_COLUMNS)
    rows = [_row(row) for row in table.rows]
    if table.first_bound:
        rows.insert(table.first_bound, r"\midrule")
    return "\n".join(
        [
            r"\begin{table*}",
            r"\centering",
            rf"\caption{{{_escaped(caption)}}}\smallskip",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            _row([Cell(cell.text) for cell in table.header]),
            _row([Cell("", cell.detail) for cell in table.header]),
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {_escaped(notes)}}}",
            r"\end{table*}",
        ]
    )


def _row(cells: list[Cell]) -> str:
    texts = [
        (rf"\textbf{{{_escaped(text)}}}" if best else _escaped(text))
        + (rf" {{\scriptsize {_escaped(detail)}}}" if detail else "")
        for text, detail, best in cells
    ]
    return " & ".join(texts) + r" \\"


def _escaped(text: str) -> str:
    return "".join(map(_character, text)).replace("--", "-{}-").replace("--", "-{}-")


def _character(character: str) -> str:
    """A character that pdfLaTeX has no glyph for is given by its code point."""
    if character in _COMMANDS or character.isascii():
        return _COMMANDS.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"(U+{ord(character):04X})"
