"""The standard schedulers as policies: what each reads from a ``View``, and its settings.

The defaults are tuned on validation seeds. ``python -m benchmarks.schedulers tuning`` sets them beside others.
"""

import warnings
from typing import Any

import numpy as np

from baselines.problem import Problem
from baselines.solver import Solver
from baselines.standard.batch import greedy_actions
from baselines.standard.orthogonal import ALPHA
from baselines.standard.priorities import tuned_weights
from baselines.standard.scored import Scored
from baselines.standard.search import ROUNDS, Compiled, Plan, Search, greedy_plan, orthogonal_plan
from baselines.standard.slot import NO_CHANNELS, Slot, exact_slot
from beamgym.config import truth
from beamgym.errors import InputError, real_number, whole_number
from beamgym.mac.beams import LEAKED_SHARE
from beamgym.mac.priorities import LEAST_CORRELATION, RESEND_BONUS, RESEND_SHARE, resends_first
from beamgym.mac.schedule import Schedule
from beamgym.policies.view import BatchView, View
from beamgym.radio.ageing import EstimateError
from beamgym.radio.mcs import mcs_table

SHANNON_GAP_DB = 1.8  # what the NR link's MCS need beyond Shannon's SINR
LEAST_SINR_DB = -2.0  # about 4 dB above what its lowest MCS needs
NR_ALPHA = 0.5
MAX_CAUTION = MAX_DRAFTS = 16
IRC_MARGIN_SHARE = 1 / 3  # Users who cancel interference bear more layers, so the margin in dB is this share.
LEAK_SHARE = 0.5  # of the power, that is taken to go to other users where their leak is not worked out


class StandardSolver(Solver):
    """Chooses the beams, then each sub-band's users on the estimate.

    Users are ranked with ``margin_db`` taken off their SINRs, which makes for fewer layers. By default that is
    ``nr_margin_db`` under the NR link, a third of that under MMSE-IRC, and else 0. With ``use_offset``, what link
    adaptation takes off a user's SINR is taken off too. With ``resend_first``, a failed block gets only the sub-bands
    that it needs, and under a deadline its user's weight is raised. ``weighting`` is that of ``Solver``.
    """

    knows = "reported"
    nr_margin_db = 3.0
    sets_priorities = False
    """Whether it uses the weighting that is tuned for the traffic, where the env's is only its id's preset."""
    resend_first = True
    resend_share = RESEND_SHARE

    def __init__(
        self,
        weighting: Any = None,
        margin_db: float | None = None,
        use_offset: bool = True,
        *,
        resend_first: bool = True,
    ) -> None:
        super().__init__(weighting)
        self.use_offset, self.resend_first = (
            truth("use_offset", use_offset),
            truth("resend_first", resend_first),
        )
        self.margin_db = None if margin_db is None else real_number("margin_db", margin_db, -60, 60)

    def weights(self, view: View) -> np.ndarray:
        config, stages = view.config, view.config.stages
        is_free = self.sets_priorities and self.weighting is None and "weighting" in config.presets
        weights = tuned_weights(view) if is_free and stages.link.has_blocks else super().weights(view)
        if self.resend_first and stages.link.has_blocks and stages.traffic.deadline_slots(config):
            return resends_first(weights, view.resend)
        return weights

    def solve(self, problem: Problem, view: View) -> Schedule:
        return self.plan(self.slot(problem, view), view).schedule(view.config.subbands > 1)

    def batch_actions(self, batch: BatchView) -> np.ndarray | None:
        """The actions (E, F · N + M) of ``schedule`` for a ``batch``, or None unless one kernel makes them."""
        view, config = batch.only or batch, batch.config
        is_plain = type(self) in (PFGreedy, RobustGreedy) and not any(map(callable, vars(self).values()))
        if not is_plain or config.pilot_cost or not _is_compiled(view):
            return None
        flexible, sending = config.stages.action.flexible, view.data_share > 0
        actions = np.zeros((len(batch), config.action_size), np.float32)
        if flexible and not np.count_nonzero(sending):
            return actions
        weights = self.weights(view)
        streams: Any
        if batch.only:
            streams = min(config.streams, np.count_nonzero(weights)) if flexible else config.streams
        else:
            wanting = (weights != 0).sum(axis=1, keepdims=True) * sending
            streams = (
                np.minimum(wanting, config.streams) if flexible else np.full_like(wanting, config.streams)
            )
        if np.count_nonzero(streams):
            problem = Problem(NO_CHANNELS, weights, streams, config.beams, view.power)
            greedy_actions(self.slot(problem, view), config.beams, actions)
        return actions

    def plan(self, slot: Slot, view: View) -> Plan:
        """The decision for a ``slot`` of the downlink of ``view``."""
        return greedy_plan(_search(slot, view), view.config.beams, view.config.pilot_cost)

    def slot(self, problem: Problem, view: View) -> Slot:
        """What it knows of the present slot, from its ``problem`` and ``view``."""
        config, stages = view.config, view.config.stages
        estimate = view.estimate.reshape(*problem.weights.shape[:-1], config.subbands, config.receivers, -1)
        per_user = stages.action.sets_powers or config.power == "per_user"
        spare_antennas, margin_db = stages.receiver.spare_antennas(config), self.margin_db
        if margin_db is None:
            margin_db = (
                self.nr_margin_db * stages.link.has_blocks * (IRC_MARGIN_SHARE if spare_antennas else 1.0)
            )
        fields = {"margin": _linear(margin_db), "need": self._need(view), "spare_antennas": spare_antennas}
        if stages.link.has_blocks:
            offset_db = view.link_offset_db if self.use_offset else np.zeros(problem.weights.shape)
            fields["backoff"], fields["least_sinr"] = (
                _linear(SHANNON_GAP_DB + offset_db),
                _linear(LEAST_SINR_DB),
            )
            fields["top_rate"] = float(mcs_table().efficiency[-1])
        errors = None if stages.sounding.exact else view.estimate_error
        if errors is not None and view.scorer.uses_errors:
            fields["precoder_error"] = errors.power
        slot = exact_slot(estimate, problem, not stages.action.flexible, per_user, **fields)
        return slot if errors is None else self._with_errors(slot, errors, view)

    def _need(self, view: View) -> np.ndarray:
        """The ``need`` of a ``Slot``."""
        config, need = view.config, view.backlog
        if self.resend_first and config.stages.link.has_blocks:
            size = view.resend_size
            need = np.where(size, self.resend_share * size, need)
        share = view.data_share
        data_share = (share + (share == 0)) * (1 - config.pilot_cost * config.beams)
        return need[..., :: config.rows_per_user] * (config.subbands / data_share)

    def _with_errors(self, slot: Slot, errors: EstimateError, view: View) -> Slot:
        """The slot for an estimate that is not exact.

        These solvers choose as if it were. They only take off each user's SINR about what link adaptation will for
        its error, whoever else is served.
        """
        if not (self.use_offset and view.config.stages.link.predicts):
            return slot
        leak = self._leak_share(slot) * slot.power * errors.power.sum(axis=-1) / view.config.beams
        return slot._replace(
            backoff=slot.backoff * (1 + leak) / np.maximum(errors.correlation, LEAST_CORRELATION)
        )

    def _leak_share(self, slot: Slot) -> float:
        return LEAK_SHARE * (slot.streams > 1)


def _linear(decibels: Any) -> Any:
    return 10 ** (decibels / 10)


def _is_compiled(view: View) -> bool:
    stages = view.config.stages
    own_rates = stages.link.memoryless(view.config) and not stages.link.is_shannon
    # Running a weighted precoder such as WMMSE on every candidate would take seconds, so RZF stands in for it.
    is_rzf = stages.precoder.is_rzf or stages.precoder.is_robust_rzf or view.scorer.uses_weights
    return is_rzf and not own_rates


def _search(slot: Slot, view: View) -> Search:
    return Compiled(slot) if _is_compiled(view) else Scored(slot, view)


class SingleUser(StandardSolver):
    """``single_user`` as a policy. It needs an action that allows fewer than Ns users.

    Args:
        weighting: what the env's keyword takes, such as ``"pf"``. None follows the env's weights.
        margin_db: the dB taken off each SINR to rank users. None is 3 under the NR link (less with IRC), and else 0.
        use_offset: whether what link adaptation takes off the SINRs is taken off too.
        resend_first: whether a failed block gets just the sub-bands that it needs, and under a deadline priority.
    """

    def require_fit(self, view: View) -> None:
        super().require_fit(view)
        if not view.config.stages.action.flexible and view.config.streams > 1:
            raise InputError(
                f"single-user serves one user on each sub-band, but action={view.config.action!r} must have "
                f'{view.config.streams}. Make the env with action="flexible".'
            )

    def _leak_share(self, slot: Slot) -> float:
        return 0.0

    def plan(self, slot: Slot, view: View) -> Plan:
        return orthogonal_plan(slot._replace(streams=1), view.config.beams, 1.0, view.config.pilot_cost)


class SUS(StandardSolver):
    """``sus`` as a policy.

    Args:
        weighting: what the env's keyword takes, such as ``"pf"``. None follows the env's weights.
        margin_db: the dB taken off each SINR to rank users. None is 3 under the NR link (less with IRC), and else 0.
        use_offset: whether what link adaptation takes off the SINRs is taken off too.
        resend_first: whether a failed block gets just the sub-bands that it needs, and under a deadline priority.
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
        *,
        resend_first: bool = True,
    ) -> None:
        super().__init__(weighting, margin_db, use_offset, resend_first=resend_first)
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
        margin_db: the dB taken off each SINR to rank users. None is 3 under the NR link (less with IRC), and else 0.
        use_offset: whether what link adaptation takes off the SINRs is taken off too.
        resend_first: whether a failed block gets just the sub-bands that it needs, and under a deadline priority.
    """


class RobustGreedy(StandardSolver):
    """``robust_greedy`` as a policy, on the errors that the base station expects of its estimates.

    Args:
        weighting: what the env's keyword takes. None follows a weighting that was given to the env. In place of the
            preset of an NR id, it takes the one that is tuned for the traffic.
        margin_db: the dB taken off each SINR to rank users. None is 1.5 under the NR link (less with IRC), and else 0.
        use_offset: whether the offset of the link's outer loop is taken off the SINRs too.
        caution: under the NR link, an SINR is multiplied by ρ to the power ``caution / 2``, since one that is predicted
            from a stale estimate is also uncertain.
        tolerance_db: accepted for programs written for version 0.1.0. It has no effect.
        resend_first: whether a failed block gets just the sub-bands that it needs, and a bonus for the first of them.
        drafts: how often it drafts the schedule and then chooses the beams again, for those who would be served. One
            draft gains 1 to 2% with full buffers, and takes about 1.7 times as long.
    """

    nr_margin_db, sets_priorities = 1.5, True

    def __init__(
        self,
        weighting: Any = None,
        margin_db: float | None = None,
        use_offset: bool = True,
        caution: int = 3,
        tolerance_db: float | None = None,
        *,
        resend_first: bool = True,
        drafts: int = 0,
    ) -> None:
        super().__init__(weighting, margin_db, use_offset, resend_first=resend_first)
        self.drafts = whole_number("drafts", drafts, 0, MAX_DRAFTS)
        self.caution = whole_number("caution", caution, 0, MAX_CAUTION)
        self.tolerance_db = tolerance_db
        if tolerance_db is not None:
            real_number("tolerance_db", tolerance_db, -60, 60)
            warnings.warn(
                "tolerance_db has no effect, since link adaptation now expects the shortfall that it was for.",
                stacklevel=2,
            )

    def slot(self, problem: Problem, view: View) -> Slot:
        slot = super().slot(problem, view)
        if not view.config.stages.link.has_blocks:
            return slot._replace(drafts=self.drafts)
        bonuses = np.zeros((*slot.weights.shape, 2))
        np.multiply(slot.weights, RESEND_BONUS * self.resend_first, out=bonuses[..., 1], where=view.resend)
        return slot._replace(bonuses=bonuses, leaked_share=LEAKED_SHARE, drafts=self.drafts)

    def _with_errors(self, slot: Slot, errors: EstimateError, view: View) -> Slot:
        exponent = self.caution / 4 * view.config.stages.link.predicts
        backoff = slot.backoff / np.maximum(errors.correlation, LEAST_CORRELATION) ** exponent
        return slot._replace(kept=errors.correlation, error=errors.power, backoff=backoff)


class GreedyInstant(StandardSolver):
    """``greedy_instant`` as a policy, under the env's own precoder, which is built on the env's estimate.

    Args:
        weighting: as for ``RobustGreedy``.
        margin_db: the dB taken off each SINR to rank users. None is 1.5 under the NR link (less with IRC), and else 0.
        rounds: how often each beam and user may make way for a better one. With 0 it is several times faster.
        caution: under the NR link, how many times over a shortfall of the true SINR from the predicted one counts.
            It tolerates a shortfall of half the outer loop's offset.
        resend_first: whether a failed block gets just the sub-bands that it needs, and under a deadline priority.
    """

    knows = "instantaneous"
    nr_margin_db, sets_priorities = 1.5, True

    def __init__(
        self,
        weighting: Any = None,
        margin_db: float | None = None,
        rounds: int = ROUNDS,
        caution: int = 3,
        *,
        resend_first: bool = True,
    ) -> None:
        super().__init__(weighting, margin_db, resend_first=resend_first)
        self.rounds = whole_number("rounds", rounds, 0)
        self.caution = whole_number("caution", caution, 0, MAX_CAUTION)

    def plan(self, slot: Slot, view: View) -> Plan:
        return greedy_plan(_search(slot, view), view.config.beams, view.config.pilot_cost, self.rounds)

    def _with_errors(self, slot: Slot, errors: EstimateError, view: View) -> Slot:
        slot = slot._replace(channel=view.channel.reshape(slot.estimate.shape))
        if not view.config.stages.link.predicts:
            return slot
        tolerance = _linear(view.link_offset_db / 2)
        return slot._replace(
            kept=errors.correlation, error=errors.power, tolerance=tolerance, caution=self.caution
        )
