"""What the shipped solvers share as policies: their weights, and leaving out users with nothing to send."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from baselines.problem import Problem
from beamgym.engine.stages import checked_stage
from beamgym.mac.schedule import PoweredSchedule, Schedule
from beamgym.policies.view import View

_NOBODY = Schedule(np.zeros(0, np.int64), np.zeros(0, np.int64))


class Solver(ABC):
    """A scheduler that solves each slot's ``Problem``.

    ``weighting`` takes what the env's keyword does, such as ``"pf"``. With None it follows the env's weights.
    Where the action allows fewer than Ns users, it leaves out those of weight 0, and everyone in an uplink slot.
    """

    knows = "statistical"
    threaded = True
    weighting: Any = None

    def __init__(self, weighting: Any = None) -> None:
        if weighting is not None:
            self.weighting = checked_stage("weighting", weighting)

    def require_fit(self, view: View) -> None:
        """Raise ``InputError`` if it cannot work on the env of ``view``, which may not have been reset yet."""
        if isinstance(self.weighting, str):
            view.weights_under(self.weighting)

    @abstractmethod
    def solve(self, problem: Problem, view: View) -> Schedule | PoweredSchedule:
        """The schedule for ``problem``, which ``view`` poses. Its ``streams`` may be fewer than the env's."""

    def weights(self, view: View) -> np.ndarray:
        """The weights (N,) that it puts on the users' rates in the next slot of ``view``."""
        return view.weights if self.weighting is None else view.weights_under(self.weighting)

    def schedule(self, view: View) -> Schedule | PoweredSchedule:
        """The users and beams for the next slot of ``view``, with powers if the solver and the action have them."""
        config = view.config
        if config.stages.frame.time_division and config.stages.action.flexible and not view.data_share:
            return _NOBODY
        weights = self.weights(view)
        problem = Problem(view.factors, weights, config.streams, config.beams, view.power)
        if weights.all() or not config.stages.action.flexible:
            return self.solve(problem, view)
        if not weights.any():
            return _NOBODY
        schedule = self.solve(
            problem._replace(streams=min(config.streams, int(np.count_nonzero(weights)))), view
        )
        busy = weights[schedule.users] > 0
        if busy.all() or busy.ndim > 1:
            return schedule
        if isinstance(schedule, PoweredSchedule):
            return PoweredSchedule(schedule.users[busy], schedule.beams, schedule.powers[busy])
        return Schedule(schedule.users[busy], schedule.beams)
