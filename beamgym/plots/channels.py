"""The picture of ``beamgym inspect``: each user's power on each beam, beside the spread of the gains."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from beamgym.channels.summary import Summary
from beamgym.channels.traced_network import TracedNetwork
from beamgym.plots.style import new_figure, plain_label

_RANGE_DB = 40
_MAPPED_USERS = 5000


def channels_figure(summary: Summary) -> Figure:
    """Users are sorted by their strongest beam, so that those who compete for one stand together."""
    population, config = summary.model.population, summary.model.config
    model = summary.model
    has_map = isinstance(model, TracedNetwork) and model.network.positions is not None
    figure = new_figure(13.0 if has_map else 9.0, 4.0)
    figure.suptitle(plain_label(population.channels.source))
    beams, spread, *rest = figure.subplots(1, 2 + has_map, width_ratios=(3, 2, 3)[: 2 + has_map])
    if isinstance(model, TracedNetwork) and has_map:
        _draw_cells(rest[0], model)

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


def _draw_cells(axes: Axes, model: TracedNetwork) -> None:
    """The users in the colours of their cells, and an arrow along each array's bearing."""
    population, places, sites = model.population, model.network.positions, model.network.station_positions
    assert places is not None
    palette = colormaps["tab10" if model.cells <= 10 else "tab20"]
    colours = palette(np.arange(model.cells) % palette.N)
    users = population.covered[:: -(-len(population.covered) // _MAPPED_USERS)]
    axes.scatter(places[users, 0], places[users, 1], s=8, c=colours[population.serving[users]], linewidths=0)
    for index, cell in enumerate(population.cells if sites is not None else ()):
        assert sites is not None
        turn = np.radians(cell.bearing_deg)
        axes.plot(*sites[cell.station], "k^", markersize=5)
        axes.annotate(
            str(index),
            sites[cell.station],
            (24 * np.cos(turn), 24 * np.sin(turn)),
            textcoords="offset points",
            ha="center",
            va="center",
            arrowprops={"arrowstyle": "<-", "shrinkA": 0},
            bbox={
                "boxstyle": "circle,pad=0.15",
                "facecolor": "white",
                "edgecolor": colours[index],
                "linewidth": 2,
            },
        )
    axes.set(xlabel="x (m)", ylabel="y (m)", title="each user's strongest cell")
    axes.set_aspect("equal", adjustable="datalim")
