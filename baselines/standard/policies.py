"""The standard schedulers as policies: what each reads from a ``View``, and its settings.

The defaults are tuned on validation seeds. ``python -m benchmarks.schedulers tuning`` sets them beside others.
"""

from typing import Any

import numpy as np

from baselines.problem import Problem
from baselines.solver import Solver
from baselines.standard.orthogonal import ALPHA
from baselines.standard.scored import Scored
from baselines.standard.search import ROUNDS, Compiled, Plan, Search, greedy_plan, orthogonal_plan
from baselines.standard.slot import Slot, exact_slot
from beamgym.config import truth
from beamgym.errors import InputError, real_number, whole_number
from beamgym.mac.schedule import Schedule
from beamgym.policies.view import View
from beamgym.radio.mcs import mcs_table

SHANNON_GAP_DB = 1.8  # what the NR link's MCS need beyond Shannon's SINR
LEAST_SINR_DB = -2.0  # about 4 dB above what its lowest MCS needs
NR_ALPHA = 0.5
MAX_CAUTION = 16


class StandardSolver(Solver):
    """Chooses the beams, then each sub-band's users on the estimate.

    Users are ranked with ``margin_db`` taken off their SINRs, which makes for fewer layers. By default that is
    ``nr_margin_db`` under the NR link, and else 0. With ``use_offset``, the offset of the link's outer loop is taken
    off too. ``weighting`` is that of ``Solver``.
    """

    knows = "reported"
    nr_margin_db = 3.0

    def __init__(
        self, weighting: Any = None, margin_db: float | None = None, use_offset: bool = True
    ) -> None:
        super().__init__(weighting)
        self.use_offset = truth("use_offset", use_offset)
        self.margin_db = None if margin_db is None else real_number("margin_db", margin_db, -60, 60)

    def solve(self, problem: Problem, view: View) -> Schedule:
        return self.plan(self.slot(problem, view), view).schedule(view.config.subbands > 1)

    def plan(self, slot: Slot, view: View) -> Plan:
        """The decision for a ``slot`` of the downlink of ``view``."""
        return greedy_plan(_search(slot, view), view.config.beams, view.config.pilot_cost)

    def slot(self, problem: Problem, view: View) -> Slot:
        """What it knows of the present slot, from its ``problem`` and ``view``."""
        config, stages = view.config, view.config.stages
        estimate = view.estimate.reshape(config.subbands, len(problem.weights), -1)
        per_user = stages.action.sets_powers or config.power == "per_user"
        margin_db = self.nr_margin_db * stages.link.has_blocks if self.margin_db is None else self.margin_db
        known: dict[str, Any] = {"margin": _linear(margin_db)}
        if stages.traffic.real:
            data_share = 1 - config.pilot_cost * config.beams
            known["need"] = view.backlog[:: config.user_antennas] * (config.subbands / data_share)
        if stages.link.has_blocks:
            known["backoff"] = _linear(SHANNON_GAP_DB + self.use_offset * view.link_offset_db)
            known["least_sinr"] = _linear(LEAST_SINR_DB)
            known["top_rate"] = float(mcs_table().efficiency[-1])
        if not stages.sounding.exact:
            known |= self._doubts(estimate, view)
        return exact_slot(estimate, problem, not stages.action.flexible, per_user)._replace(**known)

    def _doubts(self, estimate: np.ndarray, view: View) -> dict[str, Any]:
        """The fields of a ``Slot`` that tell how the channel differs from an inexact estimate."""
        return {}


def _linear(decibels: Any) -> Any:
    return 10 ** (decibels / 10)


def _search(slot: Slot, view: View) -> Search:
    stages = view.config.stages
    own_rates = stages.link.memoryless(view.config) and not stages.link.is_shannon
    return Compiled(slot) if stages.precoder.is_rzf and not own_rates else Scored(slot, view)


class SingleUser(StandardSolver):
    """``single_user`` as a policy. It needs an action that allows fewer than Ns users.

    Args:
        weighting: what the env's keyword takes, such as ``"pf"``. None follows the env's weights.
        margin_db: the dB taken off each SINR to rank users. None is 3 under the NR link, and else 0.
        use_offset: whether the offset of the link's outer loop is taken off the SINRs too.
    """

    def require_fit(self, view: View) -> None:
        super().require_fit(view)
        if not view.config.stages.action.flexible and view.config.streams > 1:
            raise InputError(
                f"single-user serves one user on each sub-band, but action={view.config.action!r} must have "
                f'{view.config.streams}. Make the env with action="flexible".'
            )

    def plan(self, slot: Slot, view: View) -> Plan:
        return orthogonal_plan(slot._replace(streams=1), view.config.beams, 1.0, view.config.pilot_cost)


class SUS(StandardSolver):
    """``sus`` as a policy.

    Args:
        weighting: what the env's keyword takes, such as ``"pf"``. None follows the env's weights.
        margin_db: the dB taken off each SINR to rank users. None is 3 under the NR link, and else 0.
        use_offset: whether the offset of the link's outer loop is taken off the SINRs too.
        alpha: the largest correlation between users. None is 0.5 under the NR link, and else 0.7.
        layers: the most users on a sub-band, if the action allows. None is K / 2 under the NR link, and else Ns.
    """

    def __init__(
        self,
        weighting: Any = None,
        margin_db: float | None = None,
        use_offset: bool = True,
        alpha: float | None = None,
        layers: int | None = None,
    ) -> None:
        super().__init__(weighting, margin_db, use_offset)
        self.alpha = None if alpha is None else real_number("alpha", alpha, 0, 1)
        self.layers = None if layers is None else whole_number("layers", layers)

    def plan(self, slot: Slot, view: View) -> Plan:
        config = view.config
        alpha, layers = (
            (NR_ALPHA, -(-config.beams // 2)) if config.stages.link.has_blocks else (ALPHA, slot.streams)
        )
        if not slot.fill:
            slot = slot._replace(streams=min(slot.streams, self.layers or layers))
        return orthogonal_plan(
            slot, config.beams, alpha if self.alpha is None else self.alpha, config.pilot_cost
        )


class PFGreedy(StandardSolver):
    """``pf_greedy`` as a policy, under the env's own precoder, and its own link if that has no state.

    Args:
        weighting: what the env's keyword takes, such as ``"pf"``. None follows the env's weights.
        margin_db: the dB taken off each SINR to rank users. None is 3 under the NR link, and else 0.
        use_offset: whether the offset of the link's outer loop is taken off the SINRs too.
    """


class RobustGreedy(StandardSolver):
    """``robust_greedy`` as a policy. It learns each user's ρ within the episode, so ask it at every step.

    Args:
        weighting: what the env's keyword takes, such as ``"pf"``. None follows the env's weights.
        margin_db: the dB taken off each SINR to rank users. None is 1.5 under the NR link, and else 0.
        use_offset: whether the offset of the link's outer loop is taken off the SINRs too.
        caution: under the NR link, how many times over an expected shortfall from the predicted SINR counts.
        tolerance_db: the dB of that shortfall that do not count, or the users' median offset if that is more.
    """

    nr_margin_db = 1.5

    def __init__(
        self,
        weighting: Any = None,
        margin_db: float | None = None,
        use_offset: bool = True,
        caution: int = 3,
        tolerance_db: float = 1.5,
    ) -> None:
        super().__init__(weighting, margin_db, use_offset)
        self.caution = whole_number("caution", caution, 0, MAX_CAUTION)
        self.tolerance_db = real_number("tolerance_db", tolerance_db, -60, 60)

    def _doubts(self, estimate: np.ndarray, view: View) -> dict[str, Any]:
        kept, error = view.estimate_error
        # Where most users are fast, no slot is much better than another, and a usual shortfall must not count.
        usual_db = float(np.median(view.link_offset_db))
        tolerance, caution = np.full(len(kept), _linear(max(self.tolerance_db, usual_db))), self.caution
        predicts = view.config.stages.link.predicts
        return {"kept": kept, "error": error, "tolerance": tolerance, "caution": caution * predicts}


class GreedyInstant(StandardSolver):
    """``greedy_instant`` as a policy, under the env's own precoder, which is built on the env's estimate.

    Args:
        weighting: what the env's keyword takes, such as ``"pf"``. None follows the env's weights.
        margin_db: the dB taken off each SINR to rank users. None is 1.5 under the NR link, and else 0.
        rounds: how often each beam and user may make way for a better one. With 0 it is several times faster.
        caution: that of ``RobustGreedy``. It tolerates a shortfall of half the outer loop's offset.
    """

    knows = "instantaneous"
    nr_margin_db = 1.5

    def __init__(
        self, weighting: Any = None, margin_db: float | None = None, rounds: int = ROUNDS, caution: int = 3
    ) -> None:
        super().__init__(weighting, margin_db)
        self.rounds = whole_number("rounds", rounds, 0)
        self.caution = whole_number("caution", caution, 0, MAX_CAUTION)

    def plan(self, slot: Slot, view: View) -> Plan:
        return greedy_plan(_search(slot, view), view.config.beams, view.config.pilot_cost, self.rounds)

    def _doubts(self, estimate: np.ndarray, view: View) -> dict[str, Any]:
        return {
            "channel": view.channel.reshape(estimate.shape),
            "tolerance": _linear(view.link_offset_db / 2),
            "caution": self.caution * view.config.stages.link.predicts,
        }
