"""The names of all that the NR agent's perceptrons read and give.

An agent file lists the names that it was trained on. So a name keeps its definition for ever, and a new feature gets
a new name. Rates and logarithms are scaled to be of order 1.
"""

from typing import NamedTuple

from agents.moves.perceptrons import Layout, numbered


class _User(NamedTuple):
    alone: int  # the rate of one stream on all beams, by the statistical CSI
    peak_share: int  # of its power, on its strongest beam
    concentration: int  # the sum of its squared shares
    estimated_gain: int  # the log of the estimate's power over the mean power
    estimated_concentration: int
    trend: int  # in that log, since the estimate before
    drift: int  # the log of the share of a new estimate that is orthogonal to the last, in the mean
    last_drift: int
    soundings: int  # how much that mean rests on
    agreement: int
    noise: int  # the log of the sounding's error
    age: int  # of the estimate, in sounding periods
    log_age: int
    log_period: int
    offset: int  # of the link's outer loop
    nacks: int  # their recent share


class _Belief(NamedTuple):
    error: int  # the log of the channel's power that is orthogonal to the estimate, over its mean power
    kept: int  # the log of its power along the estimate, over the estimate's
    spread: int  # the mean error of that


class _Packet(NamedTuple):
    # A packet with a deadline, as it would stand after this slot.
    backlog: int
    work: int  # the slots that it needs, over those of its budget
    pressure: int  # the log of those slots over the ones that are left
    time_left: int
    log_time_left: int
    # Its user.
    hoped_rate: int  # if it were served alone
    alone: int
    link_rate: int
    estimated_gain: int
    trend: int
    drift: int
    error: int
    age: int
    offset: int
    resend: int
    # The other users, each weighed by its chance to be on time.
    others_busy: int
    others_pressure: int
    worst_pressure: int
    others_work: int
    earlier_work: int  # of packets that are due first
    coming_work: int  # of idle users, by how long they have been idle


class _Outlook(NamedTuple):
    late: int  # the logit of the chance that the packet is late
    others_late: int  # the other users' late packets in the slots to come, less their usual number


class _Beam(NamedTuple):
    # What the beam adds to the users' priced log SNRs, over what the best one does: for one stream of many, ...
    shared: int
    shared_by_worth: int  # with the users weighed by their worth
    shared_by_grants: int  # by their latest grants
    # ... for a user who is served alone, ...
    single: int
    single_by_worth: int
    single_by_grants: int
    # ... and by the statistical CSI.
    usual: int
    usual_by_worth: int
    usual_by_grants: int
    was_selected: int
    # The turn.
    scale: int  # the log of the best ``shared``, which is the unit of the value
    single_scale: int
    size: int
    busy: int  # the log of the number of users who count
    real_traffic: int


class _Move(NamedTuple):
    # The user.
    joins: int
    worth: int  # its price times a rate that it may hope for
    alone: int
    error: int
    kept: int
    spread: int
    drift: int
    offset: int
    nacks: int
    link_rate: int  # over ``alone``
    resend: int
    failed_bands: int  # of the block that waits to be resent
    failed_rate: int
    failed_twice: int
    urgent: int  # whether its deadline leaves no time to resend
    mean_covered: int  # its log SNR on the beams, over all sub-bands
    # Its grants on the earlier sub-bands.
    granted: int
    any_granted: int
    granted_sinr: int  # the mean of the logs
    granted_shortfall: int
    room: int  # what is left of its backlog
    # The move, by the estimate.
    covered: int
    gain: int
    sinr: int
    sinr_to_granted: int
    power_share: int
    level: int
    rise: int  # in the level of the columns' power
    # The move, as it is believed to be. A promised rate is by the estimate and the offset.
    exposure: int  # the interference that the estimate does not show
    shortfall: int  # of the SINR from the promised one
    own_promised: int
    own_believed: int
    own_at_risk: int
    own_risk: int
    others_promised: int
    others_believed: int
    others_at_risk: int
    others_risk: int
    resends_believed: int
    # The sub-band so far, and the env.
    layers: int
    total_worth: int
    bands_left: int
    bands: int
    age: int
    busy: int
    per_user: int
    real_traffic: int


class _Value(NamedTuple):
    value: int
    log_variance: int  # of its label, by which training weighs it


USER, BELIEF, PACKET, OUTLOOK = numbered(_User), numbered(_Belief), numbered(_Packet), numbered(_Outlook)
BEAM, MOVE = numbered(_Beam), numbered(_Move)

LAYOUTS = {
    "belief": Layout(_User._fields, (32, 24), _Belief._fields),
    "critic": Layout(_Packet._fields, (48, 32), _Outlook._fields),
    "beams": Layout(_Beam._fields, (16, 16), _Value._fields),
    "moves": Layout(_Move._fields, (56, 32), _Value._fields),  # for full buffers
    "traffic_moves": Layout(_Move._fields, (56, 32), _Value._fields),
}
