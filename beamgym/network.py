"""A whole network as one environment, for one central agent."""

from typing import Any

import numpy as np
from gymnasium.vector.utils import batch_space

from beamgym.engine.observation import Observation
from beamgym.env import BeamSchedEnv
from beamgym.errors import InputError
from beamgym.mac.schedule import checked_scores


class BeamSchedNetworkEnv(BeamSchedEnv):
    """Cells that interfere with each other, each of which is the downlink of ``BeamSchedEnv``.

    ## Action and observation
    Those of one cell, with a leading axis (cells,), which the arrays of the info and the properties have too.
    ``single_action_space`` and ``single_observation_space`` are one cell's. A cell also observes:

    | key | shape | meaning |
    |---|---|---|
    | `interference` | (F, N) | `log2((N + I) / N)` on each sub-band, as its users last reported it |
    | `leakage` | (M,) | `log2(1 + x)`, for the interference x that each beam would cause in other cells |

    ## Reward
    The mean of the cells' rewards, which are ``info["rewards"]``.

    ## Episode end
    A time limit truncates the episode in all cells. It never terminates.

    ## Arguments
    The ``keywords`` are the fields of ``beamgym.Config``. ``docs/network.md`` describes those of a network.
    """

    _downlinks = None

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"cells": None, **keywords})  # as many as the channels have
        cells = self.config.cells
        if cells == 1:
            raise InputError(
                "A network needs several cells. Give sites=7, or channels with several base stations."
            )
        self.single_action_space, self.single_observation_space = self.action_space, self.observation_space
        self.action_space = batch_space(self.single_action_space, cells)
        self.observation_space = batch_space(self.single_observation_space, cells)

    def step(self, action: np.ndarray) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Play one slot in every cell, with the scores ``action`` (cells, F · N + M).

        The info also has each cell's reward in ``rewards`` (cells,), and the true linear ``sinr`` (cells, F, N) of the
        scheduled rows. A bad action raises and changes nothing.
        """
        outcome = self.simulator.step(checked_scores(action, (self.config.cells, *self._action_shape)))
        info = {**outcome.info, "rewards": outcome.reward}
        return self._observe(), float(outcome.reward.mean()), False, False, info

    def _shown(self, name: str) -> np.ndarray:
        return np.array([getattr(view, name) for view in self._views])

    def _unbatched(self, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
        return arrays
