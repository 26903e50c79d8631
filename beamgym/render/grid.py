"""The panel that shows which user has each layer of each sub-band."""

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from beamgym.render.slot import Slot

NUMBERED = (10, 16)  # With more sub-bands or layers than these, a cell is too small for its number.


class GridPanel:
    """A row for each sub-band and a column for each layer. A user keeps its colour, and an empty layer is white."""

    def __init__(self, axes: Axes, slot: Slot) -> None:
        self._shape = bands, layers = slot.config.subbands, slot.config.streams
        axes.set(title=f"Scheduled {slot.receiver}s", xlabel="layer", ylabel="sub-band")
        self._image = axes.imshow(
            np.ones((*self._shape, 4)), aspect="auto", origin="lower", interpolation="nearest"
        )
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
        cells = np.ndindex(self._shape) if bands <= NUMBERED[0] and layers <= NUMBERED[1] else ()
        self._numbers = {
            (band, layer): axes.text(layer, band, "", ha="center", va="center_baseline", size=7.5)
            for band, layer in cells
        }
        self.artists: list[Artist] = [self._image, *self._numbers.values(), *axes.spines.values()]

    def update(self, slot: Slot) -> None:
        """Show the slot's schedule."""
        grid = slot.grid if slot.step else np.full(self._shape, -1)
        colours = colormaps["Set3"](grid // slot.config.rows_per_user % 12)
        self._image.set_data(np.where(grid[..., None] < 0, 1.0, colours))
        for cell, text in self._numbers.items():
            text.set_text("" if grid[cell] < 0 else str(grid[cell]))
