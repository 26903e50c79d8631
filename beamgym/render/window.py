"""A window for frames, in whichever toolkit matplotlib finds."""

import time
from typing import Any

import numpy as np
from matplotlib import pyplot

from beamgym.render.canvas import DPI, HEIGHT, WIDTH


class Window:
    """Opens at the first frame. If the user closes it, the run goes on without it."""

    def __init__(self, fps: float) -> None:
        self._period, self._due = 1 / fps, 0.0
        self._figure: Any = pyplot.figure(figsize=(WIDTH / DPI, HEIGHT / DPI), dpi=DPI, layout="none")
        self._number = self._figure.number
        self._image: Any = None
        self.headless = self._figure.canvas.required_interactive_framework is None
        if self.headless:
            self.close()

    @property
    def is_open(self) -> bool:
        """Whether there is still a window to draw in."""
        return self._figure is not None and pyplot.fignum_exists(self._number)

    def show(self, frame: np.ndarray) -> None:
        """Draw the frame, and serve the window's events until the next one is due."""
        canvas = self._figure.canvas
        if self._image is None:
            self._image = self._figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[]).imshow(
                frame
            )
            canvas.manager.set_window_title("beamgym")
            self._figure.show()
        self._image.set_data(frame)
        canvas.draw()
        canvas.flush_events()
        canvas.start_event_loop(max(self._due - time.monotonic(), 0.001))
        self._due = time.monotonic() + self._period

    def close(self) -> None:
        """Close the window."""
        if self._figure is not None:
            pyplot.close(self._figure)
        self._figure = None
