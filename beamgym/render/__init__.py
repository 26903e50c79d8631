"""Pictures and text of a downlink or a network. Only the picture modes load matplotlib."""

from beamgym.render.viewer import Viewer

__all__ = ["Viewer"]
