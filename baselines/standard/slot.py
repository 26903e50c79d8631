"""What a standard scheduler knows of one slot."""

import math
from typing import Any, NamedTuple

import numpy as np

from baselines.problem import Problem
from beamgym.compute.jit import lean_kernel

NO_CHANNELS = np.zeros((0, 0, 0), np.complex128)
NO_ERROR = NO_BONUSES = np.zeros((0, 0))
_IDEAL: dict[str, Any] = {"margin": 1.0, "caution": 0, "least_sinr": 0.0, "top_rate": math.inf}
_IDEAL |= {"error": NO_ERROR, "channel": NO_CHANNELS}
_LEAST_WEIGHT = math.ulp(0.0)  # stands in for the heaviest weight if all are 0


class Slot(NamedTuple):
    """Choose up to ``streams`` users on each sub-band, for the best weighted sum of their rates.

    A user's rate is ``min(log2(1 + SINR / backoff), top_rate)``. The SINR is the one on ``channel`` if that is given.
    Else it is the predicted one, which ``kept`` and ``error`` lead one to expect of the estimate, less what a receiver
    with ``spare_antennas`` cancels. The weighted sum divides it by ``margin`` too.

    A link that picks its MCS from the predicted SINR gains nothing from a true one that is better, and pays for a worse
    one with failed blocks. So with a ``channel`` and ``caution`` above 0, the weighted sum counts
    ``predicted · min(1, tolerance · SINR / predicted) ^ caution``, and a queue is emptied at the predicted rate.
    Its lowest MCS needs a certain SINR too, so what is counted is multiplied by ``min(1, SINR / least_sinr)²``.

    The greedy choice adds any ``bonuses`` to the weighted sum. It fills the sub-bands in order, so it counts the bonus
    for a user's first layer with the share of the sub-bands that it has reached. Else all would crowd the first.
    The choice of beams takes a row with such a bonus for a failed block, which needs few layers.

    All arrays are C-ordered and writable, so that each kernel is compiled once. For a batch of downlinks, those
    that are not empty have a leading axis (E,), and ``streams`` is (E, 1).
    """

    estimate: np.ndarray  # (F, N, M), on which the precoder is built
    weights: np.ndarray  # (N,)
    streams: int
    power: float
    fill: bool  # whether every sub-band must have ``streams`` users
    per_user: bool  # whether each user gets the power P / L. If not, one factor scales the whole precoder.
    need: np.ndarray  # (users,) the sum of its rates on the sub-bands that would empty a user's queue
    backoff: np.ndarray  # (N,)
    margin: float
    tolerance: np.ndarray  # (N,)
    caution: int
    least_sinr: float
    top_rate: float
    kept: np.ndarray  # (N,) the share ρ² of the estimate's power that the channel still has
    error: np.ndarray  # (N, M) the power, on each beam, of what the estimate does not tell; or ``NO_ERROR``
    channel: np.ndarray  # (F, N, M), or ``NO_CHANNELS``
    spare_antennas: int = 0
    precoder_error: np.ndarray = NO_ERROR  # (N, M) the error that ``robust-rzf`` adds to its regulariser
    bonuses: np.ndarray = NO_BONUSES  # (N, 2) for each layer of a row, and for its user's first layer
    leaked_share: float = 0.0  # of a row's ``error``, that the choice of beams takes to interfere
    drafts: int = 0  # how often the beams are chosen again, for the users who would be served on them


def exact_slot(channels: np.ndarray, problem: Problem, fill: bool, per_user: bool, **others: Any) -> Slot:
    """The slot with exact ``channels`` (F, N, M), Shannon's rates and full buffers, but for any ``others`` fields."""
    weights = problem.weights / np.maximum.reduce(problem.weights, -1, keepdims=True, initial=_LEAST_WEIGHT)
    streams, ones = problem.streams if weights.ndim > 1 else int(problem.streams), np.ones(weights.shape)
    fields = {"backoff": ones, "tolerance": ones, "kept": ones, **_IDEAL, **others}
    if "need" not in fields:
        fields["need"] = ones * math.inf
    return Slot(channels, weights, streams, float(problem.power), fill, per_user, **fields)


@lean_kernel
def wanting(slot: Slot, need: np.ndarray, out: np.ndarray) -> int:
    """Write to ``out`` the receivers that a sub-band may serve while ``need`` is left, and count them."""
    width, count = len(slot.weights) // len(need), 0
    for n in range(len(slot.weights)):
        if slot.fill or (slot.weights[n] > 0.0 and need[n // width] > 0.0):
            out[count] = n
            count += 1
    return count


@lean_kernel
def weight_of(slot: Slot, need: np.ndarray, n: int) -> float:
    """A receiver's weight, which is 0 once its user's need is met."""
    return slot.weights[n] if need[n // (len(slot.weights) // len(need))] > 0.0 else 0.0


@lean_kernel
def rate_of(slot: Slot, n: int, sinr: float) -> float:
    """The rate of receiver ``n`` in bit/s/Hz."""
    return min(math.log1p(sinr / slot.backoff[n]) / math.log(2.0), slot.top_rate)


@lean_kernel
def serve(slot: Slot, need: np.ndarray, n: int, sinr: float) -> None:
    """Take receiver ``n``'s rate on one sub-band off its user's ``need``."""
    need[n // (len(slot.weights) // len(need))] -= rate_of(slot, n, sinr)
