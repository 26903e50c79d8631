"""A comparison as a terminal table, JSON, CSV, Markdown, LaTeX or one HTML page."""

import os
import tempfile
from pathlib import Path

from beamgym.atomic import write_atomically
from beamgym.errors import InputError, one_of
from beamgym.evaluation import Comparison
from beamgym.own import load_entry

__all__ = ["FORMATS", "check_writable", "report_text", "write_report"]

# Entries are lazy, since the HTML report loads matplotlib.
FORMATS = {
    "terminal": (".txt", "beamgym.reports.terminal:terminal_report"),
    "json": (".json", "beamgym.reports.data:json_report"),
    "csv": (".csv", "beamgym.reports.data:csv_report"),
    "markdown": (".md", "beamgym.reports.markdown:markdown_report"),
    "latex": (".tex", "beamgym.reports.latex:latex_report"),
    "html": (".html", "beamgym.reports.page:html_report"),
}
"""Each kind of report, with its suffix and the function that writes it."""


def report_text(comparison: Comparison, kind: str = "terminal") -> str:
    """A report on ``comparison``, of that ``kind``: terminal, json, csv, markdown, latex or html."""
    return load_entry(FORMATS[one_of("report format", kind, FORMATS)][1])(comparison)


def write_report(comparison: Comparison, path: str | os.PathLike[str], kind: str | None = None) -> None:
    """Write a report on ``comparison`` to ``path``, atomically. Without ``kind``, the suffix chooses it."""
    kinds = {suffix: name for name, (suffix, _) in FORMATS.items()}
    kind = kind or kinds[one_of("report suffix", Path(path).suffix.lower(), kinds)]
    write_atomically(path, report_text(comparison, kind))


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now if a report could not be written to ``path`` later. Nothing is left on the disk."""
    target = Path(path)
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise InputError(f"Cannot write {target}: it is a folder. Give a file name.")
    if target.exists() and not target.is_file():  # An atomic write would replace a device or a pipe.
        raise InputError(f"Cannot write {target}: it is not a regular file. Give a file name.")
    folder = next(parent for parent in Path(os.path.realpath(target)).parents if parent.exists())
    try:
        with tempfile.NamedTemporaryFile(dir=folder, prefix=".partial."):
            pass
    except OSError as error:
        raise InputError(
            f"Cannot write {target} in {folder}: {error.strerror}. Choose another path."
        ) from error
