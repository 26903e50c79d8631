"""The inputs and outputs of the narrow-band agent's three perceptrons. SNRs are those of one stream, at P / Ns.

A *residual* is the log of the SINR that a user got over the one that the agent expected.
"""

from typing import NamedTuple, get_type_hints

from agents.moves.perceptrons import Bits, Layout, numbered, scales_of


class _Observed:
    single_user_rate: Bits  # on all beams with no interference, by the statistical CSI
    peak_share: int  # the share of its power that is on its strongest beam
    concentration: int  # the sum of the beams' squared shares
    path_share: int  # the share of its power that one path beside the strongest beam would explain
    block_phase: int
    known: int  # whether the observation has a latest rate
    age: int
    rate: Bits
    relative_rate: int  # that rate over the single-user rate


class _LastService:
    """The agent's memory of the slot in which the latest rate was earned. It is cleared with that rate."""

    tracked: int  # whether there is such a memory
    repeats: int  # the rates heard since the feedback was last wiped
    gap: int  # one over the age of the rate before it
    expected_log_sinr: int
    residual: int
    shared_residual: int  # the mean over the users of that slot
    rate_to_best: int  # its rate over that slot's best
    prior_gain: int  # the belief before that slot
    prior_uncertainty: int
    coherent_error: int
    diffuse_error: int
    precoder_gain: Bits
    log_power: int


class _User(_LastService, _Observed):
    measured: int  # how many residuals the next two means rest on
    usual_residual: int
    usual_square: int
    # All users' residuals, which reveal the fading law: after no recent rate, a fresh one, or an older one.
    first_count: int
    first_square: int
    first_fade: int  # the mean square of the residuals' negative part
    fresh_square: int
    fresh_bias: int  # the mean of residual × prior gain
    older_square: int
    older_bias: int
    per_user: int


class _Belief(NamedTuple):
    gain: int  # the log of the channel's present power over its mean
    uncertainty: int  # the mean absolute error of that


class _Trait:
    """A move's user. These are zeros for a move that adds only a beam."""

    joins: int  # 1 for every user
    priced_rate: int  # its price times the rate that it can expect
    single_user_rate: Bits
    gain: int
    uncertainty: int
    concentration: int
    path_share: int
    backlog_ratio: int  # its backlog over its single-user rate
    residual: int
    usual_residual: int  # its mean residual, shrunk towards 0 while it has few
    was_served: int  # in the slot before


class ModelRows(NamedTuple):
    """What one channel model predicts of a move."""

    others: int  # the change in the other users' priced rates
    own: int  # the new user's priced rate
    rate: Bits  # the new user's rate
    gain: Bits  # its rate behind an MMSE receiver
    precoder_gain: Bits  # as in ``SinrModel``
    precoder_loss: Bits  # how far the move lowers that, times the number of users
    help: int  # the priced fall in the others' errors that the beam brings
    harm: int  # the priced rise in them that the user brings


class _Move(_Trait):
    was_selected: int  # whether the beam was in the last schedule
    on_beam: Bits  # the user's log SNR on the beam
    beam_share: int
    covered: Bits  # its log SNR on the schedule's beams and this one
    covered_share: int
    coherent: ModelRows
    diffuse: ModelRows
    # Means over the scheduled users, weighted by how much the move affects each.
    touched_path_share: int
    touched_uncertainty: int
    touched_residual: int
    # The schedule so far, and the env.
    filled: int  # L / Ns
    spare_beams: int
    size: int
    mean_priced_rate: int
    mean_uncertainty: int
    mean_path_share: int
    mean_concentration: int
    per_user: int
    linear: int
    real_traffic: int


class _Value(NamedTuple):
    value: int


class StreamRows(NamedTuple):
    """What one channel model predicts for a user of the finished schedule."""

    rate: Bits
    error: int
    leak: int
    precoder_gain: Bits


class _Stream:
    """A user of the finished schedule. A name that ``_Trait`` or ``_Move`` has too means the same here."""

    price: int  # the log of its price over the mean of the scheduled users' prices
    single_user_rate: Bits
    gain: int
    uncertainty: int
    concentration: int
    path_share: int
    backlog_ratio: int
    residual: int
    covered: Bits
    coherent: StreamRows
    diffuse: StreamRows
    mean_rate: Bits
    mean_backlog_ratio: int
    mean_uncertainty: int
    mean_path_share: int
    mean_concentration: int
    filled: int
    size: int
    per_user: int
    sets_powers: int
    linear: int


class _Outcome(NamedTuple):
    log_sinr: int
    log_power: int


USER, BELIEF, TRAIT, MOVE = numbered(_User), numbered(_Belief), numbered(_Trait), numbered(_Move)
STREAM, OUTCOME = numbered(_Stream), numbered(_Outcome)
LAST_SERVICE = tuple(getattr(USER, name) for name in get_type_hints(_LastService))
TRAIT_COUNT = len(scales_of(_Trait))
LAYOUTS = {
    "belief": Layout(_User, (48, 32), _Belief),
    "moves": Layout(_Move, (56, 32), _Value),
    "streams": Layout(_Stream, (48, 32), _Outcome),
}
