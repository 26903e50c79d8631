"""A network's slot as a frame of three panels: the map, the users' SINRs and the cells' rates."""

from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from beamgym.render.canvas import STYLE, Canvas, ScaleTops, bars
from beamgym.render.network_map import SINR_COLOURS, SINR_SCALE, MapPanel
from beamgym.render.network_slot import SINR_RANGE_DB, NetworkSlot

# Left, bottom, width and height in pixels.
MAP, SINRS, SCALE, RATES = (66, 44, 520, 456), (652, 338, 284, 162), (652, 325, 284, 10), (652, 44, 284, 196)
BIN_DB, TICK_DB = 2.5, 5.0
BIN_CENTRES = np.arange(SINR_RANGE_DB[0] + BIN_DB / 2, SINR_RANGE_DB[1], BIN_DB)
RATE_COLOUR = "#7FB8D8"


class NetworkPicture:
    """Draws frames. The axes are kept as a bitmap until the drop or a scale changes."""

    def __init__(self) -> None:
        self._config: Any = None
        self._layout: Any = None
        self._tops, self._drops = ScaleTops(), 0

    def draw(self, slot: NetworkSlot) -> np.ndarray:
        """The frame, uint8 (HEIGHT, WIDTH, 3), whatever the user's matplotlib settings."""
        with matplotlib.style.context(STYLE):
            if slot.config is not self._config:
                self._build(slot)
            if slot.layout is not self._layout:
                self._map.place(slot)
                self._layout, self._drops = slot.layout, self._drops + 1
            self._map.update(slot)
            sinrs = slot.sinr_db[~np.isnan(slot.sinr_db)].clip(*SINR_RANGE_DB)
            counts = np.histogram(sinrs, len(BIN_CENTRES), SINR_RANGE_DB)[0]
            cells, best_rate = np.arange(len(slot.rates)), max(slot.rates.max(), slot.average_rate.max())
            self._sinr_bars.set_verts(bars(BIN_CENTRES, 0.45 * BIN_DB, 0.0, counts))
            self._rate_bars.set_verts(bars(cells, 0.4, 0.0, slot.rates))
            self._average.set_data(cells, slot.average_rate)
            tops = self._tops(slot, np.array([max(counts.max(), 4), max(best_rate, 1.0)]))
            self._sinr_axes.set_ylim(0, tops[0])
            self._rate_axes.set_ylim(0, tops[1])
            moving = [*self._map.artists, self._sinr_bars, self._rate_bars, self._average]
            return self._canvas.frame(slot.headline, moving, (self._drops, tops))

    def _build(self, slot: NetworkSlot) -> None:
        self._config, self._layout, cells = slot.config, None, slot.config.cells
        self._canvas = canvas = Canvas()
        self._map = MapPanel(canvas.axes(MAP), slot, MAP[2] / MAP[3])
        self._sinr_axes = canvas.axes(
            SINRS, title="Scheduled users", ylabel="users", xlim=SINR_RANGE_DB, xticks=[]
        )
        scale = canvas.figure.colorbar(
            ScalarMappable(SINR_SCALE, SINR_COLOURS),
            canvas.axes(SCALE),
            orientation="horizontal",
            label="SINR (dB)",
        )
        ticks = np.arange(SINR_RANGE_DB[0], SINR_RANGE_DB[1] + 1, TICK_DB).tolist()
        first, *labels, last = (f"{tick:g}".replace("-", "−") for tick in ticks)
        scale.set_ticks(ticks, labels=[f"≤{first}", *labels, f"≥{last}"])
        self._rate_axes = canvas.axes(
            RATES,
            title="Delivered in this slot",
            xlabel="cell",
            ylabel="sum rate (bit/s/Hz)",
            xlim=(-0.7, cells - 0.3),
        )
        self._sinr_bars = PolyCollection([], facecolors=SINR_COLOURS(SINR_SCALE(BIN_CENTRES)), linewidth=0)
        self._rate_bars = PolyCollection([], facecolor=RATE_COLOUR, linewidth=0)
        for axes, collection in ((self._sinr_axes, self._sinr_bars), (self._rate_axes, self._rate_bars)):
            axes.add_collection(collection)
            axes.spines[["top", "right"]].set_visible(False)
        for axis in (self._sinr_axes.yaxis, self._rate_axes.xaxis):
            axis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 3, 5, 10], min_n_ticks=1))
        size = float(np.clip(170 / cells, 2, 14))
        (self._average,) = self._rate_axes.plot([], [], "k_", markersize=size, markeredgewidth=1.5)
        legend = {**self._map.legend, "average so far": self._average}
        canvas.legend(list(legend.values()), list(legend))
