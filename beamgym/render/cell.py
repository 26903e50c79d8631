"""The panel that shows the cell from above: the users, and the lobes of the selected beams."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from beamgym.render.lobes import array_patterns, beam_vector
from beamgym.render.slot import Slot

BEAM_COLOUR, USER_COLOUR, IDLE_COLOUR = "#0072B2", "#D55E00", "#555555"
NUMBERED_USERS = 100  # More numbers than this would hide the picture.
# A label's possible offsets from its user, in pixels as x + jy and the nearest first, and the space that it needs.
_OFFSETS, _CLEARANCE = np.outer([10.5, 20, 30], 1j * np.exp(0.25j * np.pi * np.arange(8))).ravel(), 10.0


class CellPanel:
    """The array faces up the page. Each lobe is scaled to reach the farthest user."""

    def __init__(self, axes: Axes, slot: Slot, aspect: float) -> None:
        self._axes, self._aspect = axes, aspect
        self._patterns = array_patterns(slot.config)
        self._lobes = PolyCollection([], facecolor=BEAM_COLOUR + "55", edgecolor=BEAM_COLOUR, linewidth=0.4)
        axes.add_collection(self._lobes)
        dot: dict[str, Any] = {
            "linestyle": "",
            "marker": "o",
            "markersize": 5 if slot.config.users <= 200 else 2,
        }
        (self._idle,) = axes.plot([], [], color=IDLE_COLOUR, markerfacecolor="white", **dot)
        (self._served,) = axes.plot([], [], color=USER_COLOUR, **dot)
        (array,) = axes.plot([0], [0], "k^", markersize=8)
        self.artists: list[Artist] = [self._lobes, self._idle, self._served, array]
        self.legend = {"array": array, "selected beam": self._lobes, "scheduled user": self._served}
        self.legend["waiting user"] = self._idle

    def place(self, slot: Slot) -> None:
        """Lay out what changes only with the statistical CSI."""
        axes = self._axes
        if slot.positions is None:
            direction = np.array([self._patterns.direction(factors) for factors in slot.factors])
            self._points = np.column_stack([np.sin(direction), np.cos(direction)])
            axes.set(title="Users' directions (no positions known)", xlabel="sine of azimuth")
            axes.set(ylabel="cosine of azimuth")
        else:
            self._points = slot.positions[:, ::-1]
            axes.set(title="The cell from above", xlabel="y, along the array (m)", ylabel="x, ahead (m)")
        self._reach = float(np.hypot(*self._points.T).max())
        # An array cannot tell front from back. The back lobes are drawn only if users stand there.
        self._both_sides = bool(self._points[:, 1].min() < -0.1 * self._reach)
        bottom, top = (
            (-1.05 if self._both_sides else -0.12) * self._reach,
            (1.25 if slot.positions is None else 1.1) * self._reach,
        )
        half_width = max(top, (top - bottom) * self._aspect / 2)
        axes.set(xlim=(half_width, -half_width), ylim=(bottom, bottom + 2 * half_width / self._aspect))
        self._outlines: dict[int, np.ndarray] = {}
        self._label_users(slot)

    def update(self, slot: Slot) -> None:
        """Show the slot's schedule."""
        served = np.isin(np.arange(slot.config.users), slot.users // slot.config.rows_per_user)
        self._served.set_data(*self._points[served].T)
        self._idle.set_data(*self._points[~served].T)
        outlines = [self._outline(slot, beam) for beam in slot.beams.tolist()]
        if self._both_sides:
            back = 10 ** (-slot.config.front_to_back_db / 10) * np.array([1, -1])
            outlines += [outline * back for outline in outlines]
        self._lobes.set_verts(outlines)

    def _label_users(self, slot: Slot) -> None:
        """Label each user with its index, on the side that is farthest from other users and labels."""
        for text in list(self._axes.texts):
            text.remove()
        if slot.config.users > NUMBERED_USERS:
            return
        taken = self._axes.transData.transform(self._points) @ [1, 1j]
        for user, (x, y) in enumerate(self._points):
            distances = np.abs((taken[user] + _OFFSETS)[:, None] - taken).min(axis=1)
            offset = _OFFSETS[np.minimum(distances, _CLEARANCE).argmax()]
            taken = np.append(taken, taken[user] + offset)
            style: dict[str, Any] = {
                "textcoords": "offset pixels",
                "ha": "center",
                "va": "center",
                "size": 6.5,
            }
            self._axes.annotate(
                str(user * slot.config.rows_per_user), (x, y), (offset.real, offset.imag), **style
            )

    def _outline(self, slot: Slot, beam: int) -> np.ndarray:
        if beam not in self._outlines:
            gain, azimuth = self._patterns.gain(beam_vector(slot.codebook, beam)), self._patterns.azimuth
            radius = self._reach * gain / (gain.max() or 1.0)
            rim = np.column_stack([radius * np.sin(azimuth), radius * np.cos(azimuth)])
            self._outlines[beam] = np.vstack([[0.0, 0.0], rim])
        return self._outlines[beam]
