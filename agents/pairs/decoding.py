"""The compiled decoding loop. It samples, picks greedily, or replays picks so that torch can score them."""

import math
from typing import NamedTuple

import numpy as np

from agents.pairs.candidates import PAIR_FEATURES, list_pairs, new_totals, place
from agents.pairs.scene import Scene
from beamgym.compute.jit import kernel

DISFAVOUR = 1e4  # Taken off a logit, this puts a pair behind all favoured ones.


class Scorer(NamedTuple):
    """The network's pair layers for B decisions, as float32 arrays. See ``PairNetwork.pair_logits``."""

    user_bias: np.ndarray  # (B, N, H)
    beam_bias: np.ndarray  # (B, M, H)
    first: np.ndarray  # (PAIR_FEATURES, H)
    second: np.ndarray  # (H, H2)
    second_bias: np.ndarray  # (H2,)
    last: np.ndarray  # (H2,)


class Trace(NamedTuple):
    """What the loop reads and writes for B decisions. It records the open pairs of S turns each."""

    picks: np.ndarray  # (B, K) as ``user * M + beam``; those that are −1 get chosen
    draws: np.ndarray  # (B, K) uniform numbers for sampling, or −1 for the best pair
    slots: np.ndarray  # (B, K) where in the S records a turn goes, or −1
    pairs: np.ndarray  # (B, S, N · C), −1 past the open ones
    features: np.ndarray  # (B, S, N · C, PAIR_FEATURES)
    favoured: np.ndarray  # (B, N · M) whether a pair goes before all that are not, or (B, 0)
    closeness: np.ndarray  # (B, N · M) the nearest that each pair's logit came to its turn's best, or (B, 0)


@kernel
def _score(scorer: Scorer, env: int, pairs: np.ndarray, rows: np.ndarray, logits: np.ndarray) -> None:
    antennas, zero = scorer.beam_bias.shape[1], np.float32(0.0)
    user_bias, beam_bias = scorer.user_bias[env], scorer.beam_bias[env]
    hidden = np.dot(rows, scorer.first)
    for row in range(len(rows)):
        user, beam = np.uint64(pairs[row] // antennas), np.uint64(pairs[row] % antennas)
        for unit in range(hidden.shape[1]):
            hidden[row, unit] = max(hidden[row, unit] + user_bias[user, unit] + beam_bias[beam, unit], zero)
    deeper = np.dot(hidden, scorer.second)
    for row in range(len(rows)):
        for unit in range(deeper.shape[1]):
            deeper[row, unit] = max(deeper[row, unit] + scorer.second_bias[unit], zero)
    np.dot(deeper, scorer.last, logits)


@kernel
def _choose(logits: np.ndarray, best: int, draw: float) -> int:
    """A draw from the softmax, by inverting its distribution function."""
    remaining = 0.0
    for logit in logits:
        remaining += math.exp(logit - logits[best])
    remaining *= draw
    for row in range(len(logits)):
        remaining -= math.exp(logits[row] - logits[best])
        if remaining < 0.0:
            return row
    return best


@kernel
def decode(
    scene: Scene, scorer: Scorer, trace: Trace, streams: int, width: int, start: int, stop: int
) -> None:
    """Walk decisions ``start`` to ``stop`` through their K turns, with ``width`` candidate beams per user."""
    _, users, antennas = scene.share.shape
    pairs = np.empty(users * width, np.int64)
    rows = np.empty((users * width, PAIR_FEATURES), np.float32)
    logits = np.empty(users * width, np.float32)
    for env in range(start, stop):
        picks = trace.picks[env]
        totals = new_totals(scene, env, streams, len(picks), width)
        for turn in range(len(picks)):
            slot, count = trace.slots[env, turn], 0
            if slot >= 0:
                list_pairs(totals, scene, env, turn, trace.pairs[env, slot], trace.features[env, slot])
            if picks[turn] < 0:
                count = list_pairs(totals, scene, env, turn, pairs, rows)
                _score(scorer, env, pairs, rows[:count], logits[:count])
                for row in range(count if trace.favoured.size else 0):
                    logits[row] -= 0.0 if trace.favoured[env, pairs[row]] else DISFAVOUR
                best = 0
                for row in range(count):
                    if logits[row] > logits[best]:
                        best = row
                for row in range(count if trace.closeness.size else 0):
                    gap = logits[row] - logits[best]
                    trace.closeness[env, pairs[row]] = max(trace.closeness[env, pairs[row]], gap)
                draw = trace.draws[env, turn]
                picks[turn] = pairs[best if draw < 0.0 else _choose(logits[:count], best, draw)]
            place(totals, scene, env, turn, picks[turn] // antennas, picks[turn] % antennas)
