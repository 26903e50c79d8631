"""The object that an env renders through."""

import copy
import sys
from collections.abc import Callable
from typing import Any

from beamgym.engine.config import RENDER_MODES
from beamgym.engine.simulator import Simulator
from beamgym.errors import one_of, real_number
from beamgym.render.network_layout import network_layout
from beamgym.render.network_slot import NetworkSlot, latest_network_slot
from beamgym.render.network_text import network_text
from beamgym.render.slot import latest_slot
from beamgym.render.text import slot_text


class Viewer:
    """Shows the latest slot, by its ``mode`` as a frame (``rgb_array``), as text (``ansi``) or in a window (``human``).

    A window shows at most ``fps`` frames a second. Where there is no display, ``human`` prints the text.
    """

    def __init__(self, mode: str, fps: float) -> None:
        self.mode = one_of("render_mode", mode, RENDER_MODES)
        self.fps = real_number("fps", fps, 0, above=True)
        self._picture: Any = None
        self._window: Any = None
        self._layouts: dict[int, tuple[Any, Any]] = {}  # for each network, its drop and that drop's map
        self._latest: tuple[Any, ...] = (
            None,
            None,
            None,
        )  # a network's drop and outcome, and what showed them

    def render(self, simulator: Simulator, env_index: int) -> Any:
        """Show downlink ``env_index`` of ``simulator``, or the whole network of which it is a cell.

        Returns a new uint8 array (576, 960, 3), a string, or None, according to the mode.
        """
        if simulator.config.cells == 1:
            return self._shown(latest_slot(simulator, env_index), slot_text)
        simulator.require_reset()
        number, cell = divmod(env_index, simulator.config.cells)
        drop, first = simulator.networks[number], env_index - cell
        # A vector env asks for each cell in turn, and the later ones get copies of what the first got.
        if not (cell and self._latest[0] is drop and self._latest[1] is simulator.outcome):
            if self._layouts.get(number, (None,))[0] is not drop:
                self._layouts[number] = drop, network_layout(simulator, first)
            slot = latest_network_slot(simulator, first, self._layouts[number][1])
            self._latest = drop, simulator.outcome, self._shown(slot, network_text)
        return copy.copy(self._latest[2])

    def _shown(self, slot: Any, text: Callable[[Any], str]) -> Any:
        if self.mode == "ansi":
            return text(slot)
        if self.mode == "rgb_array":
            return self._frame(slot)
        if self._window is None:
            from beamgym.render.window import Window

            self._window = Window(self.fps)
            if self._window.headless:
                print("beamgym: found no display to open a window on, so frames are text.", file=sys.stderr)
        if self._window.headless:
            print(text(slot))
        elif self._window.is_open:
            self._window.show(self._frame(slot))
        return None

    def close(self) -> None:
        """Close the window, if there is one. A later ``render`` opens another."""
        if self._window is not None:
            self._window.close()
        self._picture = self._window = None

    def _frame(self, slot: Any) -> Any:
        if self._picture is None:
            from beamgym.render.network_picture import NetworkPicture
            from beamgym.render.picture import Picture

            self._picture = NetworkPicture() if isinstance(slot, NetworkSlot) else Picture()
        return self._picture.draw(slot)
