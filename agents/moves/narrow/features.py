"""The names of all that the narrow-band agent's three perceptrons read and give.

An agent file lists the names that it was trained on. So a name keeps its definition for ever, and a new feature gets
a new name. SNRs are those of one stream, at the power P / Ns. Rates and logarithms are scaled to be of order 1.
"""

from typing import NamedTuple

from agents.moves.perceptrons import Layout, numbered


class _User(NamedTuple):
    # Its statistical CSI.
    alone: int  # the rate on all beams, with no interference
    peak_share: int  # of its power, on its strongest beam
    concentration: int  # the sum of its squared shares
    path_share: int  # of its power, that one path beside the strongest beam would explain
    # The observation's feedback.
    block_phase: int
    known: int
    age: int
    rate: int
    relative_rate: int  # over ``alone``
    # The agent's own memory of the slot in which that rate was earned.
    tracked: int  # whether there is such a memory
    repeats: int  # the rates heard since the feedback was last wiped
    gap: int  # the age of the rate before it
    expected_rate: int
    surprise: int  # the log of the SINR over the expected one
    shared_surprise: int  # its mean over the users of that slot
    rate_to_best: int  # over that slot's best rate
    prior_gain: int  # the belief before that slot
    prior_spread: int
    coherent_error: int
    diffuse_error: int
    level: int
    log_power: int
    # Its surprises through the episode.
    measured: int
    usual_surprise: int
    usual_square: int
    # All users' surprises, which tell the fading law: with no recent rate, a fresh one, or one some slots old.
    first_count: int
    first_square: int
    first_fade: int  # of the surprises under 0
    fresh_square: int
    fresh_bias: int  # the mean of surprise × prior gain
    older_square: int
    older_bias: int
    per_user: int  # whether each user's column has its own power


class _Belief(NamedTuple):
    gain: int  # the log of the channel's power over its mean
    spread: int  # the mean error of that


class _Move(NamedTuple):
    # The user, or zeros for a move that adds only a beam.
    joins: int
    worth: int  # its price times a rate that it may hope for
    alone: int
    gain: int
    spread: int
    concentration: int
    path_share: int
    room: int  # its backlog over ``alone``
    surprise: int
    usual_surprise: int
    was_served: int  # in the slot before
    # The beam.
    was_selected: int
    on_beam: int  # the user's log SNR there
    beam_share: int
    covered: int  # its log SNR on the schedule's beams and this one
    covered_share: int
    # The sketch of the move if each user had one path ...
    coherent_others: int  # the change in the others' priced rates
    coherent_own: int  # the new user's priced rate
    coherent_rate: int
    coherent_gain: int
    coherent_level: int  # of the columns' power
    coherent_rise: int  # in that
    coherent_help: int  # from the beam
    coherent_harm: int  # from the user
    # ... and if each beam faded on its own.
    diffuse_others: int
    diffuse_own: int
    diffuse_rate: int
    diffuse_gain: int
    diffuse_level: int
    diffuse_rise: int
    diffuse_help: int
    diffuse_harm: int
    # Means over the users whom the move touches.
    touched_path_share: int
    touched_spread: int
    touched_surprise: int
    # The schedule so far, and the env.
    filled: int  # L / Ns
    spare_beams: int
    size: int
    total_worth: int
    mean_spread: int
    mean_path_share: int
    mean_concentration: int
    per_user: int
    linear: int  # whether the beams are those of a DFT on a linear array
    real_traffic: int


class _Value(NamedTuple):
    value: int


class _Stream(NamedTuple):
    price: int  # over the mean of the schedule's users
    alone: int
    gain: int
    spread: int
    concentration: int
    path_share: int
    room: int
    surprise: int
    covered: int
    coherent_rate: int
    coherent_error: int
    coherent_leak: int
    coherent_level: int
    diffuse_rate: int
    diffuse_error: int
    diffuse_leak: int
    diffuse_level: int
    mean_rate: int
    mean_room: int
    mean_spread: int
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


USER, BELIEF, MOVE = numbered(_User), numbered(_Belief), numbered(_Move)
STREAM, OUTCOME = numbered(_Stream), numbered(_Outcome)

LAYOUTS = {
    "belief": Layout(_User._fields, (48, 32), _Belief._fields),
    "moves": Layout(_Move._fields, (56, 32), _Value._fields),
    "streams": Layout(_Stream._fields, (48, 32), _Outcome._fields),
}
