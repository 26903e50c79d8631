"""The report as one HTML page that needs no other file, no script and no network."""

from importlib.resources import files

import jinja2

from beamgym.evaluation import Comparison
from beamgym.evaluation.scenarios import value_text
from beamgym.reports import pictures, tables

MAX_PICTURED_SCENARIOS = 24


def html_report(comparison: Comparison) -> str:
    """The tables, sweeps, rate distributions, queues, and quality against time per decision."""
    with pictures.drawing(comparison):
        sweeps = [*pictures.load_pictures(comparison), *pictures.sweep_pictures(comparison)]
        sections = [
            {
                "tables": tables.scenario_tables(standings),
                "pictures": pictures.scenario_pictures(standings) if index < MAX_PICTURED_SCENARIOS else [],
                "config": {k: tables.printable(value_text(v)) for k, v in standings.record["config"].items()},
            }
            for index, standings in enumerate(comparison.standings)
        ]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8")).render(
        heading=tables.heading(comparison),
        command=tables.printable(comparison.command or ""),
        method=tables.method_notes(comparison),
        versions=tables.versions_note(comparison),
        summary=tables.summary_table(comparison),
        sweeps=sweeps,
        sections=sections,
        name_columns=tables.NAME_COLUMNS,
        pictured=MAX_PICTURED_SCENARIOS,
    )
