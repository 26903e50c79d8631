"""A comparison as a terminal table, JSON, CSV, Markdown, LaTeX or one HTML page."""

from beamgym.reports.formats import FORMATS, check_writable, report_text, write_report

__all__ = ["FORMATS", "check_writable", "report_text", "write_report"]
