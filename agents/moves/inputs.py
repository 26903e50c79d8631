"""What both move networks read of an env: its settings and its observation."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.perceptrons import numbered
from beamgym.compute.jit import lean_kernel
from beamgym.policies.view import View

MAX_SNR = 1e5  # Past this, float32 cannot follow a projection. A stronger user is taken to have this SNR.
NO_LIMIT = 1e3  # what a user with a full buffer can be sent in a slot


class Setup(NamedTuple):
    """The base station's own settings. The agent is told neither the fading law nor any user's speed."""

    streams: int
    beams: int
    subbands: int
    flexible: bool  # whether streams may stay empty
    sets_powers: bool
    per_user: bool  # whether each column of the precoder has a power of its own
    linear: bool  # whether the beams are those of a DFT on a linear array
    real_traffic: bool
    queue_weights: bool  # whether the env's weights are its queues
    fair: bool  # whether the utility is proportional fairness, with no offset
    files: bool  # whether the traffic is judged by its throughput
    deadline: int  # in slots, or 0 for none
    power: float
    csi_period: int
    csi_noise: float  # the power of the sounding's error, over a user's mean power


def setup_of(view: View) -> Setup:
    """The settings of the env of ``view``."""
    config, stages = view.config, view.config.stages
    return Setup(
        streams=int(config.streams),
        beams=int(config.beams),
        subbands=int(config.subbands),
        flexible=stages.action.flexible,
        sets_powers=stages.action.sets_powers,
        per_user=stages.action.sets_powers or config.power == "per_user",
        linear=config.array_shape[0] == 1 and isinstance(config.codebook, str) and config.codebook == "dft",
        real_traffic=stages.traffic.real,
        queue_weights=stages.weighting.follows_queues and not stages.weighting.own,
        fair=config.fair and not config.pf_offset,
        files=stages.traffic.headline in ("active_throughput", "user_throughput"),
        deadline=stages.traffic.deadline_slots(config),
        power=float(view.power),
        csi_period=int(config.csi_period),
        csi_noise=0.0 if config.csi_error_db is None else 10 ** (config.csi_error_db / 10),
    )


class _Seen(NamedTuple):
    """The rows of ``seen`` (rows, N), which holds the entries of the observation that have a value for each user."""

    weights: int
    queues: int
    average_rate: int
    last_rate: int
    rate_known: int
    rate_age: int
    block_phase: int
    head_age: int
    head_left: int
    link_offset_db: int
    link_rate: int
    ack: int
    resend: int
    csi_age: int
    csi_agreement: int


SEEN = numbered(_Seen)


@lean_kernel
def amount(seen: np.ndarray, row: int, n: int) -> float:
    """User ``n``'s x, for an entry that is observed as ``log2(1 + x)``."""
    return math.expm1(seen[row, n] * math.log(2.0))


@lean_kernel
def power_profile(snr: np.ndarray) -> tuple[float, int, float]:
    """For one user's SNRs (M,): their sum, the strongest beam, and the sum of the beams' squared shares."""
    total, squares, peak, most = 1e-30, 1e-30, 0, np.float32(0.0)
    for beam in range(len(snr)):
        total, squares = total + snr[beam], squares + np.float64(snr[beam]) ** 2
        if snr[beam] > most:
            peak, most = beam, snr[beam]
    return total, peak, min(squares / total**2, 1.0)


@lean_kernel
def price_scale(total: float, squares: float) -> float:
    """The factor that makes a strong user's priced rate about 1, from the sums of all those and of their squares."""
    return min(total / squares, 1e20) if total > 1e-30 else 1.0
