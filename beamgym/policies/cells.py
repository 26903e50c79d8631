"""One cell of a network, for the policies and wrappers that were written for a single cell."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from beamgym.engine.observation import Observation
from beamgym.engine.simulator import Simulator
from beamgym.errors import InputError
from beamgym.policies.layers import row_of
from beamgym.policies.view import View

_SHARED = ("config", "model", "power", "scorer", "require_reset")
_BY_ROW = ("steps", "policy_seeds", "revisions", "beam_gain")


class CellSimulator:
    """Stands in for a simulator whose only downlink is this ``row`` of a network's ``simulator``. It cannot step."""

    batch = 1

    def __init__(self, simulator: Simulator, row: int) -> None:
        self.downlink = simulator, row

    def __getattr__(self, name: str) -> Any:
        if name not in (*_SHARED, *_BY_ROW):
            raise AttributeError(
                f"One cell of a network has no simulator.{name} of its own. "
                "beamgym.policies.layers.downlinks_of(env) gives the network's simulator and the cell's row in it."
            )
        simulator, row = self.downlink
        return getattr(simulator, name)[row : row + 1] if name in _BY_ROW else getattr(simulator, name)

    def observe(self, keys: Set[str] | None = None) -> Observation:
        """The cell's observation, with a batch axis."""
        simulator, row = self.downlink
        return {key: value[row : row + 1] for key, value in simulator.observe(keys).items()}

    def channel(self, env: int) -> np.ndarray:
        """The channels that the cell's next step will use."""
        simulator, row = self.downlink
        return simulator.channel(row)


class Cell:
    """What a policy needs of an env, for the cell in this ``row`` of a network's ``simulator``."""

    def __init__(self, simulator: Simulator, row: int) -> None:
        self.simulator: Any = CellSimulator(simulator, row)
        self._views = [View(simulator, row, "instantaneous")]
        self.action_space: Any = self._views[0].action_space
        self.observation_space: Any = self._views[0].observation_space


class PerCellPolicy:
    """Runs one of ``policies`` in each cell of a network, on that cell's part of the central env's observation.

    A model that sets ``plays_cells_together = True`` answers each row of a batch as a copy of its own would. It is
    asked once for all cells, unless a cell's policy or model has been replaced.
    """

    def __init__(self, policies: list[Any]) -> None:
        self.policies, self.knows = policies, policies[0].knows
        self._copies = self._players() if getattr(policies[0].model, "plays_cells_together", False) else None

    def _players(self) -> list[Any]:
        return [*self.policies, *(getattr(policy, "model", None) for policy in self.policies)]

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """The cells' actions (cells, F · N + M), and their recurrent states if they have any."""
        cells = len(self.policies)
        if not isinstance(observation, Mapping) or any(len(each) != cells for each in observation.values()):
            raise InputError(
                f"A copy of this policy plays each of the {cells} cells, so it needs the network's own Dict "
                "observation. Remove the wrapper that changes it, or set central = True on a model of the network."
            )
        if self._copies == self._players():
            return self.policies[0].predict(observation, state, episode_start, deterministic)
        answers = [
            policy.predict(row_of(observation, cell), state and state[cell], episode_start, deterministic)
            for cell, policy in enumerate(self.policies)
        ]
        actions, states = zip(*answers, strict=True)
        return np.array(actions), None if all(each is None for each in states) else list(states)
