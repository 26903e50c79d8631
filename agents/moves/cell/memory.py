"""What the NR agent remembers: how each user's estimates move, and what became of its own grants."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.cell.features import LAYOUTS, TRAIT, USER
from agents.moves.inputs import SEEN, Setup, amount, power_profile
from agents.moves.perceptrons import numbered
from beamgym.compute.dense import clear
from beamgym.compute.jit import lean_kernel
from beamgym.engine.config import Config
from beamgym.policies.episodes import SLOTS, starts_episode

OBSERVED = tuple(set(SEEN._fields) - {"last_rate", "rate_known", "rate_age", "block_phase"})
SOUNDING_WINDOW = 10.0  # the soundings over which a mean runs
NACK_MEMORY = 0.9  # the share of the running mean of NACKs that each new ACK or NACK keeps
GRANT_MEMORY = 0.7  # the same for a user's running mean of grants, in each slot
NOISE_IN_DRIFT = 1.8  # Two noisy estimates differ by nearly twice the noise even if the channel stands still.
NEW_PACKET = 1.3  # A ``head_age`` under this, which is a log, is that of a packet that is one slot old.


class _Kept(NamedTuple):
    """The rows that each user has in the memory beside its features. SNRs are under all of P."""

    mean_snr: int
    estimated_snr: int
    drift: int
    grants: int  # its running share of the sub-bands
    idle: int  # the slots since a packet came
    failed_bands: int
    failed_rate: int
    failed_twice: int


KEPT = numbered(_Kept)
AGE, COUNT = range(2)  # the entries of ``Memory.soundings``
# A grant's number of sub-bands, its mean predicted rate, and whether it resends.
BANDS, RATE, RESENT = range(3)


class Memory(NamedTuple):
    """The state of B downlinks, or of one."""

    clock: np.ndarray  # (B, 2)
    last_snrs: np.ndarray  # (B, N)
    features: np.ndarray  # an input table of ``USER`` for each
    kept: np.ndarray  # (B, KEPT, N)
    soundings: np.ndarray  # (B, 2) the age of the latest, and their number
    estimate: np.ndarray  # (B, F, N, M, 2) the latest
    strength: np.ndarray  # (B, N, M) its SNR under all of P, as a mean over the sub-bands
    motion: np.ndarray  # (B, N, M) the same for what is new in an estimate, as a mean over the soundings
    sent: np.ndarray  # (B, ack_delay, 3, N) a ring of the grants whose ACKs have not come
    selected: np.ndarray  # (B, M) the latest beams


def new_memory(config: Config, batch: int) -> Memory:
    """The memory of so many downlinks before their episodes."""
    users, antennas = config.receivers, config.num_antennas
    shapes = {"clock": (2,), "last_snrs": (users,), "kept": (len(KEPT), users), "soundings": (2,)}
    shapes |= {"estimate": (config.subbands, users, antennas, 2), "sent": (config.ack_delay, 3, users)}
    shapes |= {"strength": (users, antennas), "motion": (users, antennas), "selected": (antennas,)}
    arrays = {name: np.zeros((batch, *shape), np.float32) for name, shape in shapes.items()}
    return Memory(features=LAYOUTS["belief"].input_tables(batch, users), **arrays)


@lean_kernel
def memory_of(batch: Memory, env: int) -> Memory:
    """The memory of one downlink of a ``batch``. It counts no references, so only a lean kernel may call this."""
    per_user = batch.clock[env], batch.last_snrs[env], batch.features[env], batch.kept[env]
    csi = batch.soundings[env], batch.estimate[env], batch.strength[env], batch.motion[env]
    return Memory(*per_user, *csi, batch.sent[env], batch.selected[env])


@lean_kernel
def _describe_users(memory: Memory, snr: np.ndarray, streams: int) -> None:
    """Write what the statistical CSI ``snr`` (N, M) of one of so many ``streams`` says of each user."""
    for n in range(len(snr)):
        total, peak, memory.features[USER.concentration, n] = power_profile(snr[n])
        memory.kept[KEPT.mean_snr, n] = total * streams
        memory.features[USER.single_user_rate, n] = math.log2(1 + total)
        memory.features[USER.peak_share, n] = max(snr[n, peak], 1e-30) / total


@lean_kernel
def _update_motion(memory: Memory, estimate: np.ndarray, n: int, power: float, share: float) -> float:
    """Move user ``n``'s ``motion`` by this ``share`` towards what is new in ``estimate``. Returns that part's SNR.

    Rotating or scaling a whole channel does a precoder no harm, so only the orthogonal part counts as new.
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
def _drift_feature(drift: float, noise: float) -> float:
    return math.log(max(drift - NOISE_IN_DRIFT * noise, 0.0) + 2e-3) / 2 + 1


@lean_kernel
def _take_estimate(memory: Memory, seen: np.ndarray, estimate: np.ndarray, setup: Setup) -> None:
    """Take in the ``estimate`` (F, N, M, 2) if it is a new one, and note its age."""
    features, kept, soundings = memory.features, memory.kept, memory.soundings[COUNT]
    age = round(amount(seen, SEEN.csi_age, 0))
    is_new = not memory.clock[SLOTS] or age != memory.soundings[AGE] + 1
    for n in range(seen.shape[1] if is_new else 0):
        mean, strength = kept[KEPT.mean_snr, n] + 1e-30, memory.strength[n]
        share = 1 / min(max(soundings, 1.0), SOUNDING_WINDOW)
        drift = _update_motion(memory, estimate, n, setup.power, share) / mean if soundings else 0.0
        clear(strength)
        for band in range(len(estimate)):
            old, new = memory.estimate[band, n], estimate[band, n]
            for beam in range(len(strength)):
                old[beam, 0], old[beam, 1] = real, imaginary = new[beam, 0], new[beam, 1]
                strength[beam] += (real * real + imaginary * imaginary) * (setup.power / len(estimate))
        total, _, features[USER.estimated_concentration, n] = power_profile(strength)
        gain, kept[KEPT.estimated_snr, n] = math.log(total / mean + 1e-3), total
        if soundings:
            kept[KEPT.drift, n] += share * (drift - kept[KEPT.drift, n])
            features[USER.trend, n] = gain - features[USER.estimated_gain, n]
            features[USER.drift, n] = _drift_feature(kept[KEPT.drift, n], setup.csi_noise)
            features[USER.last_drift, n] = _drift_feature(drift, setup.csi_noise)
            features[USER.soundings, n] = 1.5 - share
        features[USER.estimated_gain, n] = gain
    periods = min(age / setup.csi_period, 3.0)
    for n in range(seen.shape[1]):
        features[USER.agreement, n] = seen[SEEN.csi_agreement, n]
        features[USER.noise, n] = math.log(setup.csi_noise + 1e-3) / 3
        features[USER.age, n], features[USER.log_age, n] = periods, math.log(periods + 0.03)
        features[USER.log_period, n] = math.log(setup.csi_period) / 3 - 1
    memory.soundings[AGE], memory.soundings[COUNT] = age, soundings + is_new


@lean_kernel
def _take_acks(memory: Memory, seen: np.ndarray) -> None:
    """Take in the ACKs and NACKs, which are those of the oldest grants in the ring."""
    features, kept = memory.features, memory.kept
    sent = memory.sent[int(memory.clock[SLOTS]) % len(memory.sent)]
    for n in range(seen.shape[1]):
        ack = seen[SEEN.ack, n]
        if ack and not sent[RESENT, n]:
            features[USER.nacks, n] += (1 - NACK_MEMORY) * (3 * (ack < 0) - features[USER.nacks, n])
        if ack < 0:
            kept[KEPT.failed_twice, n] = sent[RESENT, n]
            if not sent[RESENT, n]:
                kept[KEPT.failed_bands, n], kept[KEPT.failed_rate, n] = sent[BANDS, n], sent[RATE, n]
        features[USER.offset, n] = seen[SEEN.link_offset_db, n] / 6
        kept[KEPT.idle, n] = 0.0 if 0.0 < seen[SEEN.head_age, n] < NEW_PACKET else kept[KEPT.idle, n] + 1


@lean_kernel
def observe(memory: Memory, seen: np.ndarray, snr: np.ndarray, estimate: np.ndarray, setup: Setup) -> None:
    """Take in one slot's observation, after a fresh start if it is of a new episode."""
    _describe_users(memory, snr, setup.streams)
    if starts_episode(memory.clock, memory.last_snrs, memory.kept[KEPT.mean_snr], seen[SEEN.average_rate]):
        memory.clock[SLOTS] = 0.0
        for table in (memory.features, memory.kept, memory.motion):
            clear(table)
        clear(memory.soundings)
        clear(memory.sent)
        clear(memory.selected)
        _describe_users(memory, snr, setup.streams)
    _take_estimate(memory, seen, estimate, setup)
    _take_acks(memory, seen)


@lean_kernel
def note_grants(memory: Memory, listed: np.ndarray, traits: np.ndarray, rates: np.ndarray) -> None:
    """Remember the grants of the ``listed`` users until their ACKs come, and end the slot."""
    sent, grants = memory.sent[int(memory.clock[SLOTS]) % len(memory.sent)], memory.kept[KEPT.grants]
    clear(sent)
    for place, n in enumerate(listed):
        sent[BANDS, n], sent[RESENT, n] = traits[TRAIT.granted, place], traits[TRAIT.resend, place]
        sent[RATE, n] = rates[place] / max(sent[BANDS, n], 1.0)
    for n in range(len(grants)):
        grants[n] += (1 - GRANT_MEMORY) * (sent[BANDS, n] / len(memory.estimate) - grants[n])
    cycle = 1000 * len(memory.sent)  # The clock wraps around, so that it stays exact in float32.
    memory.clock[SLOTS] = memory.clock[SLOTS] % cycle + 1
