"""The numbers behind a figure: each point's value in every drop, its mean and its interval."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from baselines.reproduce.experiment import Effort, Experiment, Reading
from beamgym.evaluation.intervals import mean_with_interval

FORMAT_VERSION = 1


class Point(NamedTuple):
    """One series at one x."""

    panel: str
    series: str
    x: float
    mean: float
    low: float  # of the 95% interval; NaN for a single drop
    high: float
    by_drop: np.ndarray


def points_of(experiment: Experiment, readings: Iterable[Reading], values: Mapping[str, Any]) -> list[Point]:
    """Gather the drops' readings, given the value of each job by its key."""
    series: dict[tuple[str, str], dict[float, list[float]]] = defaultdict(lambda: defaultdict(list))
    for reading in readings:
        found = np.atleast_1d(reading.read(values[reading.job.key]))
        for x, value in zip(np.atleast_1d(reading.x), found, strict=True):
            series[reading.panel, reading.series][float(x)].append(float(value))
    for key, panel in experiment.panels.items():
        if panel.ratio_of is not None:
            reference = series[panel.ratio_of]
            for name in [name for source, name in series if source == panel.ratio_of[0]]:
                for x, drops in series[panel.ratio_of[0], name].items():
                    series[key, name][x] = np.divide(drops, reference[x]).tolist()
    points = []
    for (key, name), by_x in series.items():
        for x, drops in by_x.items():
            mean, interval = mean_with_interval(np.array(drops))
            low, high = interval or (np.nan, np.nan)
            points.append(Point(key, name, x, np.nan if mean is None else mean, low, high, np.array(drops)))
    return points


def as_csv(points: Iterable[Point], effort: Effort) -> str:
    """A row per point, with a column per drop so that series can be compared in pairs."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    drops = [f"drop_{seed}" for seed in range(effort.drops)]
    writer.writerow(["format_version", "blocks", "panel", "series", "x", "mean", "low", "high", *drops])
    for point in points:
        numbers = (point.x, point.mean, point.low, point.high, *point.by_drop)
        cells = ["" if np.isnan(number) else f"{number:.6g}" for number in numbers]
        writer.writerow([FORMAT_VERSION, effort.blocks, point.panel, point.series, *cells])
    return text.getvalue()
