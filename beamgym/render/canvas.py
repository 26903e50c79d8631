"""The figure that frames are drawn on, and the bars that they share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

WIDTH, HEIGHT = 960, 576  # Video codecs want multiples of 16.
DPI = 96
STYLE: Any = ["default", {"font.size": 9, "axes.titlesize": 10}]


class Canvas:
    """A figure with a headline. All but its moving artists are kept as a bitmap, the backdrop."""

    def __init__(self) -> None:
        self.figure = Figure((WIDTH / DPI, HEIGHT / DPI), DPI)
        self._agg = FigureCanvasAgg(self.figure)
        self._headline = self.figure.text(0.5, 0.962, "", ha="center", size=12)
        self._backdrop_key: Any = None

    def axes(self, box: tuple[int, int, int, int], **settings: Any) -> Axes:
        """New axes. The ``box`` is their left, bottom, width and height in pixels."""
        return self.figure.add_axes(tuple(np.divide(box, [WIDTH, HEIGHT] * 2)), **settings)

    def legend(self, handles: Sequence[Any], labels: Sequence[str]) -> None:
        """A legend in one line under the headline."""
        place: dict[str, Any] = {"loc": "center", "bbox_to_anchor": (0.5, 0.932), "ncols": len(labels)}
        self.figure.legend(handles, labels, frameon=False, handletextpad=0.4, **place)

    def frame(self, headline: str, moving: Sequence[Artist], backdrop_key: Any) -> np.ndarray:
        """The frame, uint8 (HEIGHT, WIDTH, 3). The backdrop is drawn anew if its key has changed."""
        self._headline.set_text(headline)
        moving = [self._headline, *moving]
        if backdrop_key != self._backdrop_key:
            for artist in moving:
                artist.set_animated(True)
            self._agg.draw()
            self._backdrop, self._backdrop_key = self._agg.copy_from_bbox(self.figure.bbox), backdrop_key
        self._agg.restore_region(self._backdrop)
        for artist in moving:
            self.figure.draw_artist(artist)
        return np.asarray(self._agg.buffer_rgba())[..., :3].copy()


class ScaleTops:
    """The tops of some axes: powers of two that only grow within an episode."""

    def __init__(self) -> None:
        self._peaks: dict[int, tuple[int, int, np.ndarray]] = {}

    def __call__(self, slot: Any, peaks: np.ndarray) -> tuple[float, ...]:
        episode, step, earlier = self._peaks.get(slot.env_index, (None, 0, peaks))
        if episode == slot.episode and step <= slot.step:
            peaks = np.maximum(peaks, earlier)
        self._peaks[slot.env_index] = (slot.episode, slot.step, peaks)
        return tuple(2.0 ** np.ceil(np.log2(peaks)))


def bars(centres: np.ndarray, half_width: float, bottom: float, tops: Any) -> Any:
    """The corners (count, 4, 2) of upright rectangles."""
    corners = np.full((len(centres), 4, 2), bottom)
    corners[..., 0] = centres[:, None] + half_width * np.array([-1, 1, 1, -1])
    corners[:, 2, 1] = corners[:, 3, 1] = tops
    return corners
