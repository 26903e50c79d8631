"""The inputs and outputs of the NR agent's perceptrons.

A *predicted* SINR or rate is the one that link adaptation takes from the estimate and its OLLA offset. An *expected*
one also allows for the part of the channel that the agent believes the estimate to miss.
"""

from typing import NamedTuple

from agents.moves.perceptrons import Bits, Halved, Layout, Quartered, numbered, scales_of, shared_rows


class _User(NamedTuple):
    single_user_rate: Bits  # of one stream on all beams, by the statistical CSI
    peak_share: int  # the share of its power that is on its strongest beam
    concentration: int  # the sum of the beams' squared shares
    estimated_gain: int  # the log of the estimate's power over the mean power
    estimated_concentration: int
    trend: int  # the change in that log since the estimate before
    drift: int  # the log of the mean share of a new estimate that is orthogonal to the one before
    last_drift: int
    soundings: int  # how many soundings that mean rests on
    agreement: int
    noise: int  # the log of the sounding's error
    age: int  # the estimate's, in sounding periods
    log_age: Halved
    log_period: int
    offset: int  # the OLLA offset
    nacks: int  # the recent share of NACKs


class _Belief(NamedTuple):
    error: int  # the log of the channel's power that is orthogonal to the estimate, over its mean power
    aligned: int  # the log of its power along the estimate, over the estimate's
    uncertainty: int  # the mean absolute error of that


class _Packet(NamedTuple):
    # A packet with a deadline, as it would stand after this slot.
    backlog: Halved  # the log of what is left of it
    work: int  # the slots that it needs, over the slots of its deadline
    pressure: int  # the log of the slots that it needs over the slots that are left
    time_left: int  # as a share of the deadline
    log_time_left: Halved
    # Its user.
    attainable_rate: Bits  # by the estimate, if it were served alone
    single_user_rate: Bits
    link_rate: Bits
    estimated_gain: int
    trend: int
    drift: int
    error: int
    age: int
    offset: int
    resend: int
    # The other users, each weighted by its chance to be on time.
    others_busy: int
    others_pressure: int
    worst_pressure: int
    others_work: int
    earlier_work: int  # of the packets that are due before this one
    coming_work: int  # of the idle users, whose next packets are nearer the longer they have been idle


class _Outlook(NamedTuple):
    late: int  # the logit of the chance that the packet is late
    others_late: int  # the other users' late packets in the slots to come, less their usual number


class GainRows(NamedTuple):
    """What a beam adds to the users' log SNRs, over what the best beam adds, under three weightings of the users."""

    by_price: int
    by_priced_rate: int
    by_grants: int


class _Beam(NamedTuple):
    shared: GainRows  # by the estimate, for one stream of many
    single: GainRows  # by the estimate, for a user who is served alone
    usual: GainRows  # by the statistical CSI
    was_selected: int
    scale: Halved  # the log of the best ``shared.by_price``, which is the unit of a beam's value
    single_scale: Halved
    size: Halved  # the log of the number of beams so far
    busy: Halved  # the log of the number of users who matter
    real_traffic: int


class _Trait:
    """A move's user."""

    joins: int  # 1 for every user
    priced_rate: int  # its price times the rate that it can expect
    single_user_rate: Bits
    error: int
    aligned: int
    uncertainty: int
    drift: int
    offset: int
    nacks: int
    link_rate: int  # over the single-user rate
    resend: int
    failed_bands: Quartered  # of the block that waits to be resent
    failed_rate: Halved
    failed_twice: int
    urgent: int  # whether its deadline leaves no time to resend
    mean_covered: Bits  # its log SNR on the beams, over all sub-bands
    # Its grants on the earlier sub-bands.
    granted: Quartered  # their number
    any_granted: int
    granted_sinr: Bits  # the mean of their logs
    granted_sinr_gap: int
    need: int  # what they leave of its backlog, as a share of ``FULL_NEED``


class _Move(_Trait):
    # The move, by the estimate.
    covered: Bits  # the user's log SNR on the beams
    gain: Bits  # its log SINR behind an MMSE receiver
    sinr: Bits
    sinr_to_granted: Halved
    power_share: int
    precoder_gain: Bits  # as in ``SinrModel``
    precoder_loss: Bits  # how far the move lowers that, times the number of users
    # The move, as it is believed to be. Rates are priced, and the others' are changes.
    interference: int  # what the estimate does not show
    sinr_gap: int  # the predicted SINR over the expected one
    own_predicted: int
    own_expected: int
    own_at_risk: int  # the predicted rate times the risk that the block fails
    own_risk: int
    others_predicted: int
    others_expected: int
    others_at_risk: int
    others_risk: int
    resends_expected: int
    # The sub-band so far, and the env.
    layers: Halved
    total_priced_rate: Quartered
    bands_left: int
    bands: int
    age: int
    busy: Halved
    per_user: int
    real_traffic: int


class _Value(NamedTuple):
    value: int
    log_variance: int  # of the value's label. Training gives a noisy label less weight.


USER, BELIEF, PACKET, OUTLOOK = numbered(_User), numbered(_Belief), numbered(_Packet), numbered(_Outlook)
BEAM, TRAIT, MOVE = numbered(_Beam), numbered(_Trait), numbered(_Move)
MOVE_TRAITS = shared_rows(MOVE, TRAIT)
BAND_FEATURES = MOVE.covered + 1
"""So many of a move's first features stay the same while a sub-band is filled."""
TRAIT_COUNT = len(scales_of(_Trait))
LAYOUTS = {
    "belief": Layout(_User, (32, 24), _Belief),
    "critic": Layout(_Packet, (48, 32), _Outlook),
    "beams": Layout(_Beam, (16, 16), _Value),
    "moves": Layout(_Move, (56, 32), _Value),  # for full buffers
    "traffic_moves": Layout(_Move, (56, 32), _Value),
}
