"""The panel that shows a network from above: its cells, the lobes of their beams, and the users by their SINR."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke

from beamgym.channels.tr38901.antennas import element_gain
from beamgym.radio.codebooks import Codebook
from beamgym.render.cell import BEAM_COLOUR, IDLE_COLOUR
from beamgym.render.lobes import array_patterns, beam_vector
from beamgym.render.network_layout import REACH
from beamgym.render.network_slot import SINR_RANGE_DB, NetworkSlot

SINR_COLOURS, SINR_SCALE = colormaps["plasma"], Normalize(*SINR_RANGE_DB)
SECTOR_COLOURS, TIE_COLOUR = ["#F3F3F3", "#E9E9E9", "#DFDFDF"], "#C4C4C4"
POINTS_PER_COLUMN = 16  # of a lobe's outline, for each column of the array


def _pairs(points: np.ndarray) -> Any:
    return np.stack([points.real, points.imag], axis=-1)


class MapPanel:
    """A lobe's area is in proportion to the power on its beam, and each cell's strongest has the same length."""

    def __init__(self, axes: Axes, slot: NetworkSlot, aspect: float) -> None:
        self._axes, self._aspect, self._patterns = axes, aspect, array_patterns(slot.config)
        self._outlines: dict[int, tuple[Codebook, dict[int, np.ndarray]]] = {}
        self._sectors = PolyCollection([], facecolors=SECTOR_COLOURS, edgecolor="white", linewidth=1.2)
        self._ties = LineCollection([], colors=TIE_COLOUR, linewidths=0.5)
        self._lobes = PolyCollection(
            [], facecolor=BEAM_COLOUR + "2A", edgecolor=BEAM_COLOUR + "99", linewidth=0.35
        )
        for collection in (self._sectors, self._ties, self._lobes):
            axes.add_collection(collection)
        size = float(np.clip(90 / np.sqrt(slot.sinr_db.size), 2.5, 8))
        (self._idle,) = axes.plot(
            [], [], "o", color=IDLE_COLOUR, mfc="white", mew=0.6, markersize=0.65 * size
        )
        self._served = axes.scatter([], [], size**2, [SINR_COLOURS(0.7)], edgecolors="black", linewidths=0.35)
        (self._arrays,) = axes.plot([], [], "k^", mec="white", mew=0.6, markersize=max(1.3 * size, 7))
        self.legend = {"base station": self._arrays, "beam in use": self._lobes, "waiting user": self._idle}
        self.legend["scheduled user, by its SINR"] = self._served

    @property
    def artists(self) -> list[Artist]:
        """All that lies above the backdrop, from the bottom up."""
        return [self._lobes, self._idle, self._served, self._arrays, *self._axes.texts]

    def place(self, slot: NetworkSlot) -> None:
        """Lay out what changes only with the drop."""
        axes, layout, config = self._axes, slot.layout, slot.config
        low, high = layout.bounds()
        middle, span = (low + high) / 2, high - low
        half = 0.52 * max(span.real, span.imag * self._aspect) * np.array([-1, 1])
        axes.set(title=layout.title, xlim=middle.real + half, ylim=middle.imag + half / self._aspect)
        axes.set(xlabel="x (m)" * layout.in_metres, ylabel="y (m)" * layout.in_metres)
        axes.tick_params(
            "both", **dict.fromkeys(("left", "bottom", "labelleft", "labelbottom"), layout.in_metres)
        )
        self._arrays.set_data(layout.arrays.real, layout.arrays.imag)
        ends = np.broadcast_arrays(layout.arrays[:, None], layout.users)
        self._ties.set_segments(_pairs(np.stack(ends, axis=-1).reshape(-1, 2)))
        if config.is_tr38901:  # A sector has a third of its site's hexagon.
            turns = np.exp(1j * np.radians([-60, -30, 30, 60]))
            rim = layout.reach / REACH * np.append(0, turns * [1 / 2, 3**-0.5, 3**-0.5, 1 / 2])
            self._sectors.set_verts(_pairs(layout.arrays[:, None] + layout.facing[:, None] * rim))
        self._label_cells(slot)
        in_use = set(map(id, slot.codebooks))
        self._outlines = {key: each for key, each in self._outlines.items() if key in in_use}

    def update(self, slot: NetworkSlot) -> None:
        """Show the slot's beams and SINRs."""
        layout, served, lobes = slot.layout, ~np.isnan(slot.sinr_db), []
        for cell, beam in np.argwhere(slot.beam_shares).tolist():
            length = layout.reach * np.sqrt(slot.beam_shares[cell, beam] / slot.beam_shares[cell].max())
            outline = self._outline(slot, cell, beam)
            lobes.append(_pairs(layout.arrays[cell] + layout.facing[cell] * length * outline))
        self._lobes.set_verts(lobes)
        self._idle.set_data(*_pairs(layout.users[~served]).T)
        self._served.set_offsets(_pairs(layout.users[served]))
        self._served.set_facecolor(SINR_COLOURS(SINR_SCALE(slot.sinr_db[served])))

    def _label_cells(self, slot: NetworkSlot) -> None:
        """Put each cell's number ahead of its array, where it is farthest from the users and the other numbers."""
        axes, layout = self._axes, slot.layout
        for text in list(axes.texts):
            text.remove()
        offsets = layout.reach * np.outer(
            [0.92, 0.8, 0.68], np.exp(1j * np.radians([0, 12, -12, 25, -25, 38, -38]))
        )
        style: dict[str, Any] = {"ha": "center", "va": "center", "weight": "bold", "color": "#333333"}
        style |= {
            "size": 8.5 if len(layout.arrays) < 30 else 6.5,
            "path_effects": [withStroke(linewidth=2, foreground="white")],
        }
        taken = layout.users.ravel()
        for cell, choices in enumerate(layout.arrays[:, None] + layout.facing[:, None] * offsets.ravel()):
            clearances = np.minimum(np.abs(choices[:, None] - taken).min(axis=1), layout.reach / 5)
            taken = np.append(taken, choices[clearances.argmax()])
            axes.text(taken[-1].real, taken[-1].imag, str(cell), **style)

    def _outline(self, slot: NetworkSlot, cell: int, beam: int) -> np.ndarray:
        """A beam's lobes ahead of an array that faces +x. They are shortened by the pattern of its elements."""
        codebook, patterns = slot.codebooks[cell], self._patterns
        known = self._outlines.setdefault(id(codebook), (codebook, {}))[1]
        if beam not in known:
            gain = patterns.gain(beam_vector(codebook, beam))
            rim = gain / (gain.max() or 1.0) * np.exp(1j * patterns.azimuth)
            if slot.config.is_tr38901:
                level = element_gain(patterns.azimuth, np.array(np.pi / 2))
                rim *= np.sqrt(level / level.max())
            known[beam] = np.append(0, rim[:: max(len(rim) // (POINTS_PER_COLUMN * codebook.shape[1]), 1)])
        return known[beam]
