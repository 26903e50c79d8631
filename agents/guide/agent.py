"""The guide network as a policy."""

from typing import Any

import numpy as np

from agents.guide.network import Guidance, GuideWeights, guidance, inputs_of
from agents.policy import Agent, Observation, require_nr_cell
from beamgym.partial import GreedySchedule, Overview, PartialSchedule
from beamgym.policies.view import View

KNOWS = "reported"
LARGEST_STEER = 4.0
# An output of 1 is a bonus of so many times the row's weighted rate, for a layer and for a user's first layer.
BONUS_SCALES = (0.8, 1.2)
_WEIGHTED_RATE = Overview.ROW_FEATURES.index("weighted_rate")


def guided(overview: Overview, told: Guidance, beams: int) -> GreedySchedule:
    """The schedule on so many ``beams`` that follows what the network has ``told``."""
    steer = told.rows.clip(-LARGEST_STEER, LARGEST_STEER)
    factor = np.exp(steer[..., 0])
    bonuses = steer[..., 1:] * BONUS_SCALES * (factor * overview.rows[..., _WEIGHTED_RATE])[..., None]
    chosen = np.argsort(-told.beams, axis=1, kind="stable")[:, :beams]
    return overview.greedy(chosen, factor * overview.weights, bonuses[..., 0], bonuses[..., 1])


class GuideAgent(Agent):
    """A guide network's ``weights`` as a policy, for the env of ``view``.

    As ``robust-greedy`` does, it follows a weighting that was given to the env, and else the tuned priorities.
    """

    plays_cells_together = True

    def __init__(self, weights: GuideWeights, view: View) -> None:
        super().__init__(view.config, KNOWS)
        require_nr_cell(view.config)
        self.weights = weights
        priorities = "tuned" if "weighting" in view.config.presets else "env"
        self.partial_schedule = PartialSchedule(view, priorities)

    def decide(self, overview: Overview) -> GreedySchedule:
        """The schedules for the slot of this ``overview``."""
        config = self.config
        if not overview.weights.any():
            return overview.draft
        told = guidance(np, self.weights.arrays, inputs_of(overview), config.rows_per_user, config.beams)
        return guided(overview, told, config.beams)

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """The action (F · N + M,) for one ``observation``, or a row for each of a batch, and the ``state`` given.

        It remembers earlier slots and sees a new episode by itself, so it ignores ``episode_start`` (batch,). It is
        always ``deterministic``.
        """
        return self.decide(self.partial_schedule.overview(dict(observation))).action, state
