"""The picture of ``beamgym calibrate``: one scenario's distributions, beside those of 3GPP's companies."""

import numpy as np
from matplotlib.figure import Figure

from beamgym.channels.tr38901.calibration import LABELS, REPORTED, REPORTED_PERCENTILES, CalibrationDrop
from beamgym.channels.tr38901.scenarios import SCENARIOS
from beamgym.plots.style import new_figure

_PERCENTILES = np.linspace(0.5, 99.5, 397)


def calibration_figure(scenario: str, drop: CalibrationDrop) -> Figure:
    """The ``drop`` must be at the carrier of the reported results."""
    figure = new_figure(9.0, 3.4)
    figure.suptitle(f"TR 38.901 {SCENARIOS[scenario].name}, clause 7.8.1: {len(drop.sir_db):,} users")
    panels = figure.subplots(1, len(LABELS), sharey=True)
    for axes, (name, label) in zip(panels, LABELS.items(), strict=True):
        mean, lowest, highest = np.array(REPORTED[scenario][name])
        axes.plot(
            np.percentile(getattr(drop, name), _PERCENTILES), _PERCENTILES, color="#0072B2", label="beamgym"
        )
        axes.errorbar(
            mean,
            REPORTED_PERCENTILES,
            xerr=(mean - lowest, highest - mean),
            fmt="o",
            color="#D55E00",
            markersize=3,
            capsize=3,
            label="20 companies: mean and range (a third party's copy of 3GPP R1-165974)",
        )
        axes.set(xlabel=f"{label} (dB)", ylim=(0, 100))
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="users at or under it (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure
