"""What the NR agent remembers: how each user's estimates move, and what became of its own grants."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.cell.features import USER
from agents.moves.limits import SAME_DROP
from agents.moves.perceptrons import numbered
from beamgym.compute.jit import lean_kernel

SOUNDINGS = 10.0  # that a mean rests on, at most
NACK_MEMORY = 0.9


class Rules(NamedTuple):
    """What the agent is told of its env: the base station's own settings, and no user's speed."""

    streams: int
    beams: int
    flexible: bool
    per_user: bool
    real_traffic: bool
    files: bool  # whether each file's throughput counts
    deadline: int  # in slots, or 0
    power: float
    period: int
    noise: float  # the sounding's error, over a user's mean power


class _Seen(NamedTuple):
    """The entries of the observation that it reads beside ``beam_power`` and ``estimate``."""

    weights: int
    queues: int
    average_rate: int
    head_age: int
    head_left: int
    link_offset_db: int
    link_rate: int
    ack: int
    resend: int
    csi_age: int
    csi_agreement: int


class _Kept(NamedTuple):
    power: int  # the SNR under all of P
    estimated: int  # the same of the estimate
    drift: int
    grants: int  # a running share of the sub-bands
    idle: int  # slots since a packet came
    failed_bands: int
    failed_rate: int
    failed_twice: int


class _Pooled(NamedTuple):
    slots: int
    delivered: int
    age: int
    soundings: int


SEEN, KEPT, POOLED = numbered(_Seen), numbered(_Kept), numbered(_Pooled)


class Memory(NamedTuple):
    """The state of B decisions, or of one."""

    features: np.ndarray  # (B, USER and one more, N padded)
    kept: np.ndarray  # (B, KEPT, N)
    pooled: np.ndarray  # (B, POOLED)
    estimate: np.ndarray  # (B, F, N, M, 2) the latest
    strength: np.ndarray  # (B, N, M) its SNR under all of P, as a mean over the sub-bands
    motion: np.ndarray  # (B, N, M) the same of what is new in an estimate, as a mean over the soundings
    sent: np.ndarray  # (B, ack_delay, 3, N) a ring of grants: their sub-bands, promised rate, whether resent
    selected: np.ndarray  # (B, M) the latest beams


@lean_kernel
def describe(memory: Memory, seen: np.ndarray, snr: np.ndarray, rules: Rules) -> None:
    """Write what the statistical CSI ``snr`` (N, M) says, after a fresh start if this is a new episode."""
    features, kept, pooled, moved, delivered = memory.features, memory.kept, memory.pooled, 0, 0.0
    for n in range(len(snr)):
        total = squares = most = 1e-30
        for value in snr[n]:
            total, squares, most = total + value, squares + np.float64(value) ** 2, max(most, value)
        moved += abs(total * rules.streams - kept[KEPT.power, n]) > SAME_DROP * total * rules.streams
        kept[KEPT.power, n], delivered = total * rules.streams, delivered + seen[SEEN.average_rate, n]
        features[USER.alone, n], features[USER.peak_share, n] = math.log2(1 + total) / 4, most / total
        features[USER.concentration, n] = min(squares / total**2, 1.0)
    if not pooled[POOLED.slots] or 2 * moved >= len(snr) or (pooled[POOLED.delivered] and not delivered):
        features[USER.estimated_gain :].fill(0.0)
        kept[KEPT.estimated :].fill(0.0)
        pooled.fill(0.0)
        memory.motion.fill(0.0)
        memory.sent.fill(0.0)
        memory.selected.fill(0.0)
    pooled[POOLED.delivered] = delivered


@lean_kernel
def _compare(memory: Memory, estimate: np.ndarray, n: int, power: float, share: float) -> float:
    """Move user ``n``'s ``motion`` by this ``share``, towards the part of ``estimate`` that the last one lacks.

    A turn or a scaling of a whole channel does a precoder no harm, so that part is the orthogonal one.
    """
    motion, total, scale = memory.motion[n], 0.0, power / len(estimate)
    for beam in range(len(motion)):
        motion[beam] *= 1 - share
    for band in range(len(estimate)):
        old, new, inner, norm = memory.estimate[band, n], estimate[band, n], 0j, 1e-300
        for beam in range(len(motion)):
            before = complex(old[beam, 0], old[beam, 1])
            inner += before.conjugate() * complex(new[beam, 0], new[beam, 1])
            norm += before.real**2 + before.imag**2
        along = inner * (1 / norm)
        for beam in range(len(motion)):
            rest = complex(new[beam, 0], new[beam, 1]) - along * complex(old[beam, 0], old[beam, 1])
            motion[beam] += share * scale * (rest.real**2 + rest.imag**2)
            total += scale * (rest.real**2 + rest.imag**2)
    return total


@lean_kernel
def sound(memory: Memory, seen: np.ndarray, estimate: np.ndarray, rules: Rules) -> None:
    """Take in the ``estimate`` (F, N, M, 2) if it is a new one, and note its age."""
    features, kept, pooled = memory.features, memory.kept, memory.pooled
    age = round(2.0 ** seen[SEEN.csi_age, 0] - 1)
    is_new, soundings = not pooled[POOLED.slots] or age != pooled[POOLED.age] + 1, pooled[POOLED.soundings]
    for n in range(seen.shape[1] if is_new else 0):
        mean, strength, total, squares = kept[KEPT.power, n] + 1e-30, memory.strength[n], 1e-30, 0.0
        share = 1 / min(max(soundings, 1.0), SOUNDINGS)
        moved = _compare(memory, estimate, n, rules.power, share) if soundings else 0.0
        strength.fill(0.0)
        for band in range(len(estimate)):
            old, new = memory.estimate[band, n], estimate[band, n]
            for beam in range(len(strength)):
                old[beam, 0], old[beam, 1] = real, imaginary = new[beam, 0], new[beam, 1]
                strength[beam] += (real * real + imaginary * imaginary) * (rules.power / len(estimate))
        for value in strength:
            total, squares = total + value, squares + np.float64(value) ** 2
        gain, kept[KEPT.estimated, n] = math.log(total / mean + 1e-3), total
        if soundings:
            kept[KEPT.drift, n] += share * (moved / mean - kept[KEPT.drift, n])
            features[USER.trend, n] = gain - features[USER.estimated_gain, n]
            features[USER.drift, n] = (
                math.log(max(kept[KEPT.drift, n] - 1.8 * rules.noise, 0.0) + 2e-3) / 2 + 1
            )
            features[USER.last_drift, n] = math.log(max(moved / mean - 1.8 * rules.noise, 0.0) + 2e-3) / 2 + 1
            features[USER.soundings, n] = 1.5 - share
        features[USER.estimated_gain, n], features[USER.estimated_concentration, n] = gain, squares / total**2
    for n in range(seen.shape[1]):
        features[USER.agreement, n] = seen[SEEN.csi_agreement, n]
        features[USER.noise, n] = math.log(rules.noise + 1e-3) / 3
        features[USER.age, n] = min(age / rules.period, 3.0)
        features[USER.log_age, n] = math.log(min(age / rules.period, 3.0) + 0.03) / 2
        features[USER.log_period, n] = math.log(rules.period) / 3 - 1
    pooled[POOLED.age], pooled[POOLED.soundings] = age, soundings + is_new


@lean_kernel
def hear(memory: Memory, seen: np.ndarray) -> None:
    """Take in the ACKs and NACKs, which are of the oldest grants in the ring."""
    features, kept = memory.features, memory.kept
    sent = memory.sent[int(memory.pooled[POOLED.slots]) % len(memory.sent)]
    for n in range(seen.shape[1]):
        ack = seen[SEEN.ack, n]
        if ack and not sent[2, n]:
            features[USER.nacks, n] += (1 - NACK_MEMORY) * (3 * (ack < 0) - features[USER.nacks, n])
        if ack < 0:
            kept[KEPT.failed_twice, n] = sent[2, n]
            if not sent[2, n]:
                kept[KEPT.failed_bands, n], kept[KEPT.failed_rate, n] = sent[0, n], sent[1, n]
        features[USER.offset, n] = seen[SEEN.link_offset_db, n] / 6
        kept[KEPT.idle, n] = 0.0 if 0.0 < seen[SEEN.head_age, n] < 1.3 else kept[KEPT.idle, n] + 1
