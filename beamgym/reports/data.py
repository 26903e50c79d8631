"""The reports for programs: JSON and CSV."""

import csv
import io
import json
import math
from collections.abc import Mapping
from typing import Any

from beamgym.evaluation import Comparison
from beamgym.evaluation.results import columns_of, flat_row
from beamgym.evaluation.scenarios import value_text
from beamgym.reports.tables import printable

FORMAT = "beamgym-bench"
FORMAT_VERSION = 1
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def json_report(comparison: Comparison) -> str:
    """Strict JSON. Infinities are the strings "-Infinity" and "Infinity", and what is undefined is null."""
    records = [standings.record for standings in comparison.standings]
    shared = _shared(records)
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "command": comparison.command,
        "suite": comparison.suite,
        "versions": comparison.versions,
        "processors": comparison.processors,
        **{key: shared.get(key) for key in ("env", "episodes", "seed", "steps")},
        "config": _shared([record["config"] for record in records]),
        "results": comparison.results,
        "failures": [
            {
                "scenario": each.scenario,
                "policy": each.policy,
                "seeds": each.seeds,
                "error": each.failure.message,
            }
            for each in comparison.crashes
        ],
        "scenarios": [
            {"name": each.scenario.name, **each.record, "bounds": each.bounds, "left_out": each.left_out}
            for each in comparison.standings
        ],
    }
    return json.dumps(_strict(document), indent=1, allow_nan=False) + "\n"


def _shared(mappings: list[dict[str, Any]]) -> dict[str, Any]:
    return {key: value for key, value in mappings[0].items() if all(each[key] == value for each in mappings)}


def _strict(node: Any) -> Any:
    if isinstance(node, Mapping):
        return {key: _strict(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_strict(value) for value in node]
    if isinstance(node, float) and not math.isfinite(node):
        return None if math.isnan(node) else "Infinity" if node > 0 else "-Infinity"
    return node


def csv_report(comparison: Comparison) -> str:
    """A row for each policy and bound on each scenario, with every mean, interval and paired figure."""
    results = [result for each in comparison.standings for result in (*each.results, *each.bounds)]
    rows = [flat_row(result) | {"format_version": FORMAT_VERSION} for result in results]
    columns = dict.fromkeys(["format_version", "scenario", "policy", "knows", *columns_of(rows)])
    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns), quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if not isinstance(value, str | list):
        return value
    text = printable(value_text(value))
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
