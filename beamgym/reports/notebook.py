"""Results as small HTML tables, which notebooks show in place of a repr."""

from html import escape

from beamgym.evaluation import Comparison, Result, Standings
from beamgym.reports import tables
from beamgym.reports.tables import NAME_COLUMNS, Cell, Table

MAX_SCENARIO_TABLES = 3  # With more scenarios, only the summary is shown.


def comparison_html(comparison: Comparison) -> str:
    """The summary if there are several scenarios, and the compact table of each if they are few.

    A few networks also get a picture of their users' rates, and a range of loads its curves against utilisation.
    """
    summary = tables.summary_table(comparison)
    details = [table for each in comparison.standings for table in tables.scenario_tables(each, compact=True)]
    if summary is not None and len(comparison.standings) > MAX_SCENARIO_TABLES:
        notes = dict.fromkeys(note for table in details for note in table.notes)
        summary, details = summary._replace(notes=list(notes)), []
    grids = [_grid(table) for table in (summary, *details) if table is not None]
    networks = [each for each in comparison.standings if details and each.is_network and each.results]
    return _block(
        [*grids, *_images(comparison, networks), _small(" ".join(tables.method_notes(comparison)), "p")]
    )


def result_html(result: Result) -> str:
    """One policy's means, with their intervals."""
    return _block([_grid(tables.result_table(result))])


def _images(comparison: Comparison, networks: list[Standings]) -> list[str]:
    if not networks and not tables.load_curves(comparison):
        return []
    from beamgym.reports import pictures  # It loads matplotlib.

    with pictures.drawing(comparison):
        drawn = [*map(pictures.distribution_picture, networks), *pictures.load_pictures(comparison)]
    return [
        f'<img src="{each.address}" alt="{escape(each.caption)}">{_small(each.caption, "p")}'
        for each in drawn
    ]


def _block(parts: list[str]) -> str:
    """The classes keep MathJax from reading a policy's name as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _grid(table: Table) -> str:
    def cell(tag: str, index: int, content: Cell, rule: bool = False) -> str:
        style = f"text-align:{'left' if index < NAME_COLUMNS else 'right'};white-space:nowrap"
        text = f"<b>{escape(content.text)}</b>" if content.best else escape(content.text)
        detail = f"<br>{_small(content.detail)}" if content.detail else ""
        return f'<{tag} style="{style}{";border-top:1px solid" if rule else ""}">{text}{detail}</{tag}>'

    head = "".join(cell("th", *each) for each in enumerate(table.header))
    body = "".join(
        f"<tr>{''.join(cell('td', *each, number == table.first_bound) for each in enumerate(row))}</tr>"
        for number, row in enumerate(table.rows)
    )
    return (
        f"<p><b>{escape(table.title)}</b>: {escape(table.caption)}</p>"
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        + "".join(_small(note, "p") for note in table.notes)
    )


def _small(text: str, tag: str = "span") -> str:
    return f'<{tag} style="font-size:smaller;font-weight:normal">{escape(text)}</{tag}>'
