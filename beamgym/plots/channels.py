"""The picture of ``beamgym inspect``: each user's power on each beam, beside the spread of the gains."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from beamgym.channels.summary import Summary
from beamgym.plots.style import new_figure, plain_label

_RANGE_DB = 40


def channels_figure(summary: Summary) -> Figure:
    """Users are sorted by their strongest beam, so that those who compete for one stand together."""
    population, config = summary.model.population, summary.model.config
    figure = new_figure(9.0, 4.0)
    figure.suptitle(plain_label(population.channels.source))
    beams, spread = figure.subplots(1, 2, width_ratios=(3, 2))

    gain = summary.beam_gain()
    power_db = 10 * np.log10(np.maximum(gain[np.argsort(gain.argmax(axis=1), kind="stable")], 1e-300))
    top = power_db.max()
    image = beams.imshow(
        power_db, aspect="auto", origin="lower", interpolation="nearest", vmin=top - _RANGE_DB, vmax=top
    )
    shown = f"{len(gain):,} of " * (len(gain) < len(population.covered)) + f"{len(population.covered):,}"
    beams.set(xlabel="beam index", ylabel="user, by strongest beam", title=f"{shown} users in coverage")
    for axis in (beams.xaxis, beams.yaxis, spread.yaxis):
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    figure.colorbar(image, label="relative beam power (dB)", extend="min")

    median = 10 * np.log10(population.median_gain)
    gains_db = summary.gains_db()
    limit = median - (config.coverage_db or 0.0)
    extent = (min(gains_db.min(), limit) - 0.5, gains_db.max() + 0.5)
    spread.hist(gains_db, bins=30, range=extent, color="#999999")
    spread.axvline(median, color="#000000", label="median")
    if config.coverage_db is not None:
        spread.axvline(limit, color="#000000", linestyle="--", label="coverage limit")
    quantity = (
        "gain per antenna (dB)" if population.channels.file_power_dbm == 0 else "power per antenna (dBm)"
    )
    spread.set(xlabel=quantity, ylabel="users", title=f"{len(gains_db):,} users with a channel")
    figure.legend(loc="outside lower right", ncols=2, frameon=False)
    return figure
