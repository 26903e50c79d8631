"""A slot as a frame of four panels: the cell, the power map, the queues and the rates.

With sub-bands, a fifth shows their layers.
"""

from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from beamgym.compat.aliases import moved_names
from beamgym.render.canvas import STYLE, Canvas, ScaleTops, bars
from beamgym.render.cell import BEAM_COLOUR, USER_COLOUR, CellPanel
from beamgym.render.grid import GridPanel
from beamgym.render.slot import Slot

# Left, bottom, width and height in pixels. They are fixed, so that nothing shifts from frame to frame.
CELL, MAP, SCALE = (68, 250, 400, 250), (540, 250, 330, 250), (882, 250, 10, 250)
QUEUES, RATES = (68, 46, 400, 128), (540, 46, 400, 128)
NARROW_QUEUES, NARROW_RATES, GRID = (68, 46, 235, 128), (372, 46, 235, 128), (668, 46, 272, 128)
WAITING_BAR = "#BBBBBB"
MAP_CELLS = 128  # The most cells along a side of the power map, so that each has about two pixels.


class Picture:
    """Draws frames. The axes are kept as a bitmap until the drop or a scale changes."""

    def __init__(self) -> None:
        self._config: Any = None
        self._revision: int | None = None
        self._tops = ScaleTops()

    def draw(self, slot: Slot) -> np.ndarray:
        """The frame, uint8 (HEIGHT, WIDTH, 3), whatever the user's matplotlib settings."""
        with matplotlib.style.context(STYLE):
            if slot.config is not self._config:
                self._build(slot)
            if slot.revision != self._revision:
                self._place(slot)
            tops = self._scale_tops(slot)
            self._queue_axes.set_ylim(0, tops[0])
            self._rate_axes.set_ylim(0, tops[1])
            self._update(slot)
            return self._canvas.frame(slot.headline, self._moving, (slot.revision, tops))

    def _build(self, slot: Slot) -> None:
        self._config, self._revision, self._canvas = slot.config, None, Canvas()
        self._cell = CellPanel(self._canvas.axes(CELL), slot, CELL[2] / CELL[3])
        self._build_map(slot)
        self._grid = GridPanel(self._canvas.axes(GRID), slot) if slot.config.subbands > 1 else None
        self._build_bars(slot)
        legend = {**self._cell.legend, "its strongest selected beam": self._pairs}
        order = ["array", "selected beam", "waiting user", "scheduled user", "its strongest selected beam"]
        handles = [legend[label] for label in order]
        self._canvas.legend([*handles, self._average], [*order, "average so far"])
        self._moving = [*self._cell.artists, self._bands, self._pairs]
        self._moving += [
            self._queue_bars,
            self._rate_bars,
            self._average,
            *(self._grid.artists if self._grid else ()),
        ]

    def _build_map(self, slot: Slot) -> None:
        users, beams = slot.beam_power.shape
        extent = (-0.5, beams - 0.5, -0.5, users - 0.5)
        axes = self._canvas.axes(MAP, title="Statistical CSI", xlabel="beam", ylabel=slot.receiver)
        self._image = axes.imshow(
            [[0.0]], cmap="Greys", aspect="auto", origin="lower", extent=extent, interpolation="nearest"
        )
        axes.set(xlim=extent[:2], ylim=extent[2:])
        scale = self._canvas.axes(SCALE)
        self._canvas.figure.colorbar(self._image, scale, label="log₂(1 + SNR on the beam) (bit/s/Hz)")
        scale.ticklabel_format(axis="y", scilimits=(-2, 4))
        self._bands = PolyCollection([], facecolor=BEAM_COLOUR + "33", linewidth=0, antialiased=False)
        axes.add_collection(self._bands)
        size = float(np.clip(320 / users, 2, 7))
        (self._pairs,) = axes.plot([], [], "s", color=USER_COLOUR, markerfacecolor="none", markersize=size)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))

    def _build_bars(self, slot: Slot) -> None:
        shared = {"xlabel": slot.receiver, "xlim": (-0.7, len(slot.queues) - 0.3)}
        if slot.config.stages.traffic.real:
            title, label = "Queues", "backlog (bit/s/Hz × slots)"
        elif slot.shows_queues:
            title, label = "Virtual queues", "Q (queue units)"
        else:
            title, label = "Weights", "share of the largest"
        queues, rates = (NARROW_QUEUES, NARROW_RATES) if self._grid else (QUEUES, RATES)
        self._queue_axes = self._canvas.axes(queues, title=title, ylabel=label, **shared)
        self._rate_axes = self._canvas.axes(
            rates, title="Rates in this slot", ylabel="rate (bit/s/Hz)", **shared
        )
        self._queue_bars, self._rate_bars = (
            PolyCollection([], facecolor=USER_COLOUR, linewidth=0) for _ in "qr"
        )
        for axes, collection in ((self._queue_axes, self._queue_bars), (self._rate_axes, self._rate_bars)):
            axes.add_collection(collection)
            axes.spines[["top", "right"]].set_visible(False)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
            axes.ticklabel_format(axis="y", scilimits=(-2, 4))
        size = float(np.clip(240 / len(slot.queues), 2, 12))
        (self._average,) = self._rate_axes.plot([], [], "k_", markersize=size, markeredgewidth=1.5)

    def _place(self, slot: Slot) -> None:
        self._cell.place(slot)
        power = slot.beam_power
        for axis, length in enumerate(
            power.shape
        ):  # The peak of each group, so that no user's beam vanishes.
            starts = np.linspace(0, length, min(length, MAP_CELLS), endpoint=False).astype(int)
            power = np.maximum.reduceat(power, starts, axis)
        self._image.set_data(power)
        self._image.set_clim(0, power.max() or 1.0)
        self._revision = slot.revision

    def _scale_tops(self, slot: Slot) -> tuple[float, ...]:
        """The tops of the queue and rate axes."""
        best_rate = max(
            slot.rates.max(), slot.average_rate.max(), slot.beam_power.max() / (2 * slot.config.subbands)
        )
        peaks = np.array([max(slot.queues.max(), 16.0) if slot.shows_queues else 1.0, best_rate or 1.0])
        return self._tops(slot, peaks)

    def _update(self, slot: Slot) -> None:
        users, everyone = slot.users, np.arange(len(slot.queues))
        self._cell.update(slot)
        self._bands.set_verts(bars(slot.beams, 0.5, -0.5, len(everyone) - 0.5))
        if self._grid:
            self._grid.update(slot)
        paired = users if len(slot.beams) else users[:0]
        strongest = slot.beam_power[np.ix_(paired, slot.beams)].argmax(axis=1) if len(paired) else paired
        self._pairs.set_data(slot.beams[strongest], paired)
        self._queue_bars.set_verts(bars(everyone, 0.4, 0.0, slot.demands))
        self._queue_bars.set_facecolor(
            [USER_COLOUR if each else WAITING_BAR for each in np.isin(everyone, users)]
        )
        self._rate_bars.set_verts(bars(everyone, 0.4, 0.0, slot.rates))
        self._average.set_data(everyone, slot.average_rate)


__getattr__ = moved_names(__name__)
