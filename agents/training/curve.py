"""The learning curve."""

import os
from typing import Any

from beamgym.plots.levels import solver_levels, with_level
from beamgym.plots.style import new_figure, plain_label, policy_style, save_figure


def plot_curve(
    history: list[dict[str, Any]], experts: dict[str, float], label: str, path: str | os.PathLike[str]
) -> None:
    """Validation scores against env steps, with a horizontal line per expert."""
    figure = new_figure(6.5, 3.8)
    axes = figure.subplots()
    colour = policy_style("pretrained")["color"]
    axes.plot([row["steps"] for row in history], [row["score"] for row in history], color=colour)
    for stage, marker in zip(dict.fromkeys(row["stage"] for row in history), "Xo^", strict=False):
        rows = [row for row in history if row["stage"] == stage]
        points = [row["steps"] for row in rows], [row["score"] for row in rows]
        axes.plot(*points, marker, color=colour, markersize=5, label=f"agent: {stage}")
    for name, score in experts.items():
        style, text = policy_style(name), with_level(plain_label(name), name, solver_levels(experts))
        axes.axhline(score, color=style["color"], linestyle=style["linestyle"], label=text)
    axes.set(xlabel="environment steps", ylabel=label, title="On the validation drops")
    axes.ticklabel_format(axis="x", style="sci", scilimits=(-3, 4), useMathText=True)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    save_figure(figure, path)
