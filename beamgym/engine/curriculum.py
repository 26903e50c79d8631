"""Changing keywords between episodes."""

import warnings
from collections.abc import Mapping
from typing import Any

from beamgym.engine.config import KEYWORDS
from beamgym.engine.observation import observed_entries
from beamgym.engine.simulator import Simulator
from beamgym.errors import InputError, unknown_name
from beamgym.presets import overridden

# Wrappers and policies read these once, when they are made.
_FIXED = (
    "antennas",
    "users",
    "user_antennas",
    "user_layers",
    "polarisations",
    "streams",
    "beams",
    "subbands",
    "cells",
    "action",
    "render_mode",
)


class Curriculum:
    """Holds new keywords until a reset. They then stay for every later episode."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._next: Simulator | None = None

    @property
    def waiting(self) -> bool:
        """Whether there is a change to apply."""
        return self._next is not None

    def request(self, keywords: Mapping[str, Any]) -> None:
        """Note keywords for the next reset. Those that cannot be applied get a warning, and are left out."""
        taken = {}
        for name, value in keywords.items():
            if name not in KEYWORDS:
                _ignore(name, str(unknown_name("keyword", name, KEYWORDS)))
            elif name not in _FIXED:
                taken[name] = value
            elif value != getattr(self._simulator.config, name):
                _ignore(name, "It is fixed for the life of an env. Make a new one.")
        if taken and (reason := self._prepare(taken)):
            # Some keywords are valid only together, so they are tried alone only after that.
            for name, value in taken.items():
                if len(taken) == 1 or (reason := self._prepare({name: value})):
                    _ignore(name, reason)

    def apply(self) -> None:
        """Make the change, in the object that wrappers and policies hold. Every downlink then needs a reset."""
        if self._next is not None:
            self._simulator.__dict__, self._next = self._next.__dict__, None

    def _prepare(self, keywords: dict[str, Any]) -> str:
        """Build the next simulator, or say why there can be none."""
        present = self._simulator
        sizes = {name: getattr(present.config, name) for name in _FIXED}
        try:
            changed = Simulator(
                present.batch, **overridden((self._next or present).keywords, sizes | keywords)
            )
        except InputError as error:
            return str(error)
        if observed_entries(changed.config, changed.model.rank) != observed_entries(
            present.config, present.model.rank
        ):
            return "It would change the observation space. Make a new env."
        self._next = changed
        return ""


def _ignore(name: str, reason: str) -> None:
    warnings.warn(f"The change of {name} is ignored. {reason}", stacklevel=4)
