"""A network that scores picks, as a policy."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from beamgym.engine.observation import Observation
from beamgym.errors import InputError, one_of
from beamgym.partial.schedule import PRIORITIES, PartialSchedule
from beamgym.policies.functions import is_module
from beamgym.policies.view import View


class LayerPolicy:
    """A policy for ``evaluate``, ``compare`` and ``make_policy`` that always makes the allowed pick of highest score.

    Args:
        network: a torch module or a function, from a ``PartialSchedule``'s features (B, F, N, C) to the rows' scores
            (B, F, N). Stopping has the score 0, unless there is a further score for it: (B, F, N + 1).
        priorities: those of the ``PartialSchedule``. Give the ones that the network was trained with.
    """

    def __init__(self, network: Callable[[Any], Any], priorities: str = "env") -> None:
        if not callable(network):
            raise InputError(
                f"{network!r} cannot score picks. Give a torch module or a function of the features."
            )
        self.network, self.priorities = network, one_of("priorities", priorities, PRIORITIES)

    def __call__(self, view: View) -> "_Player":
        """The model that plays in the env of ``view``."""
        return _Player(self.network, PartialSchedule(view, self.priorities))


class _Player:
    reads_env_observation = True

    def __init__(self, network: Callable[[Any], Any], schedule: PartialSchedule) -> None:
        self._network, self._schedule = network, schedule

    def predict(self, observation: Observation) -> np.ndarray:
        schedule = self._schedule
        schedule.begin(observation)
        while not schedule.done:
            mask = schedule.mask
            schedule.pick(_best_choices(_scores(self._network, schedule.features), mask))
        return schedule.action


def _scores(network: Any, features: np.ndarray) -> np.ndarray:
    if not is_module(network):
        return np.asarray(network(features))
    torch = sys.modules["torch"]
    like = next(network.parameters(), torch.empty(0))
    training = [each for each in network.modules() if each.training]
    for each in training:
        each.training = False
    try:
        with torch.no_grad():
            return network(torch.from_numpy(features).to(like)).double().cpu().numpy()
    finally:
        for each in training:
            each.training = True


def _best_choices(scores: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The allowed choices (B, F) of highest score. A row must beat stopping to be picked."""
    of_rows = (*mask.shape[:2], mask.shape[2] - 1)
    if scores.shape not in (of_rows, mask.shape):
        raise InputError(
            f"The network gave scores of shape {scores.shape}. Return one for each sub-env, sub-band and row, "
            f"{of_rows}, or with a further one for stopping {mask.shape}."
        )
    ranked = np.zeros(mask.shape)
    ranked[..., : scores.shape[2]] = np.maximum(scores, np.finfo(np.float64).min)
    ranked[~mask] = -np.inf
    if np.isnan(ranked).any():
        env, band, _ = np.argwhere(np.isnan(ranked))[0]
        raise InputError(
            f"The network gave a score of NaN in sub-env {env}, sub-band {band}. Check it for divergence."
        )
    return np.where(ranked[..., -1] >= ranked.max(axis=2), of_rows[2], ranked.argmax(axis=2))
