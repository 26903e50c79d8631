"""A figure's picture: a line and a 95% band for each series."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from baselines.reproduce.experiment import Effort, Experiment
from baselines.reproduce.table import Point
from beamgym.plots.levels import solver_levels, with_level
from beamgym.plots.style import new_figure, policy_style

_MOST_MARKERS = 10


def draw(experiment: Experiment, effort: Effort, points: Sequence[Point]) -> Figure:
    """The panels, over one legend."""
    rows = 1 if len(experiment.panels) < 4 else 2
    count = -(-len(experiment.panels) // rows)
    figure, lines = new_figure(2.4 + 3.4 * count, 1.4 + 3.0 * rows), {}
    for index, (key, panel) in enumerate(experiment.panels.items()):
        axes = figure.add_subplot(rows, count, index + 1)
        axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel, xscale=panel.xscale, yscale=panel.yscale)
        axes.set_title(panel.title, fontsize="medium")
        axes.grid(alpha=0.3)
        shown = [point for point in points if point.panel == key]
        for name in dict.fromkeys(point.series for point in shown):
            style = experiment.styles.get(name) or policy_style(name)
            lines[name] = _draw_series(axes, [point for point in shown if point.series == name], style)
        _fit_axes(axes, shown)
        if any(point.mean == -np.inf for point in shown):
            note = "markers on the axis: −∞, a user was never served"
            axes.text(0.98, 0.04, note, transform=axes.transAxes, ha="right", fontsize="small")
    bands = "; 95% intervals" if effort.drops > 1 else ""
    drops = f"{effort.drops} drop{'s' * (effort.drops > 1)} of {effort.blocks:,} blocks"
    figure.suptitle(f"{experiment.title}\n{drops}{bands}", fontsize="medium")
    columns = len(lines) if len(lines) <= 2 * count + 1 else -(-len(lines) // 2)
    levels = solver_levels(lines)
    labels = [with_level(name, name, levels) for name in lines]
    if labels != list(lines):  # Labels with a level are twice as wide.
        columns = min(columns, count + 1)
    figure.legend(lines.values(), labels, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _fit_axes(axes: Axes, points: Sequence[Point]) -> None:
    """Put ticks at a short sweep's points, and keep a few drops' wide bands from flattening the lines."""
    places = sorted({point.x for point in points})
    if axes.get_xscale() == "linear" and len(places) <= _MOST_MARKERS:
        axes.set_xticks(places)
    means = [point.mean for point in points if np.isfinite(point.mean)]
    if axes.get_yscale() == "linear" and means and (margin := 0.25 * np.ptp(means)):
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, min(means) - margin), min(high, max(means) + margin))


def _draw_series(axes: Axes, points: Sequence[Point], style: Mapping[str, Any]) -> Any:
    x, mean, low, high = np.array([(point.x, point.mean, point.low, point.high) for point in points]).T
    finite = np.isfinite(mean)
    marks: dict[str, Any] = {"markersize": 5, "markevery": -(-len(x) // _MOST_MARKERS)}
    (line,) = axes.plot(x, np.where(finite, mean, np.nan), linewidth=1.4, **marks, **style)
    axes.fill_between(x, low, high, where=finite.tolist(), color=style["color"], alpha=0.13, linewidth=0)
    if not finite.all():
        on_axis = {**style, "linestyle": "", "transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(x[~finite], np.zeros((~finite).sum()), zorder=3, **on_axis)
    return line
