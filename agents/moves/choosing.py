"""Taking the best of a turn's moves, and keeping a sample of the turns to learn from."""

import math
from typing import NamedTuple

import numpy as np

from beamgym.compute.draws import uniform
from beamgym.compute.jit import lean_kernel
from beamgym.radio.grant import NOBODY

TEMPERATURE = 0.02  # the value that one logit stands for
KEPT_TEMPERATURE = 0.05  # of the softmax from which the moves that are kept for learning are drawn
CLOSED = -1e30  # the value of a move that is not open
DISFAVOUR = 1e4
_DRAWS_PER_TURN = 2**20


class Turn(NamedTuple):
    """One choice among C moves, each of which adds a user, a beam or both to a schedule."""

    features: np.ndarray  # a table with a column for each move
    values: np.ndarray  # a table whose first row is the network's value of each
    moves: np.ndarray  # (2, room) each one's user and beam, or NOBODY
    users: np.ndarray  # (Ns,) of the schedule so far, padded with NOBODY
    beams: np.ndarray  # (K,)


class Sample(NamedTuple):
    """Up to S turns of each of B decisions, drawn evenly, with up to C of their best moves. The first was taken."""

    turns: np.ndarray  # (B,) how many have been played
    features: np.ndarray  # (B, S, C, features)
    moves: np.ndarray  # (B, S, C, 2) users and beams. Unused places hold NOBODY twice.
    users: np.ndarray  # (B, S, Ns)
    beams: np.ndarray  # (B, S, K)
    bands: np.ndarray  # (B, S)


class Guide(NamedTuple):
    """What steers B decisions beside the network."""

    keys: np.ndarray  # (B,) of their random streams
    noise: float  # the temperature at which moves are sampled, or 0 for the best
    users: np.ndarray  # (B, F, N) those who go before all others, or (0, 0, 0)
    beams: np.ndarray  # (B, M), or (0, 0)


def new_sample(batch: int, turns: int, moves: int, features: int, streams: int, beams: int) -> Sample:
    """An empty sample. With no ``turns``, nothing is kept."""
    return Sample(
        np.zeros(batch, np.int64),
        np.zeros((batch, turns, moves, features), np.float32),
        np.full((batch, turns, moves, 2), NOBODY),
        np.full((batch, turns, streams), NOBODY),
        np.full((batch, turns, beams), NOBODY),
        np.zeros((batch, turns), np.int64),
    )


@lean_kernel
def _gumbel(key: np.uint64, counter: int) -> float:
    return -math.log(-math.log(uniform(key, counter)))


@lean_kernel
def _keep(sample: Sample, env: int, place: int, turn: Turn, count: int, best: int, key: np.uint64) -> None:
    values = turn.values[0]
    for move in range(count):
        values[move] += KEPT_TEMPERATURE * _gumbel(key, move)
    sample.moves[env, place].fill(NOBODY)
    for rank in range(sample.moves.shape[2]):
        if values[best] <= CLOSED:
            break
        for feature in range(sample.features.shape[3]):
            sample.features[env, place, rank, feature] = turn.features[feature, best]
        sample.moves[env, place, rank, 0], sample.moves[env, place, rank, 1] = turn.moves[:, best]
        values[best] = CLOSED
        for move in range(count):
            best = move if values[move] > values[best] else best
    for j in range(len(turn.users)):
        sample.users[env, place, j] = turn.users[j]
    for k in range(len(turn.beams)):
        sample.beams[env, place, k] = turn.beams[k]


@lean_kernel
def choose(turn: Turn, count: int, band: int, may_stop: bool, guide: Guide, sample: Sample, env: int) -> int:
    """The best of the first ``count`` moves, or −1 if none is open or, where it ``may_stop``, worth anything."""
    number, key = sample.turns[env], guide.keys[env]
    first, best, most = (number + 1) * _DRAWS_PER_TURN, -1, CLOSED
    for move in range(count):
        value, user, beam = np.float64(turn.values[0, move]), turn.moves[0, move], turn.moves[1, move]
        if value > CLOSED:
            if guide.noise:
                value += guide.noise * (_gumbel(key, first + move) - may_stop * _gumbel(key, first - 1))
            if len(guide.users) and user >= 0:
                value += DISFAVOUR if guide.users[env, band, user] else -DISFAVOUR
            if len(guide.beams) and beam >= 0:
                value += DISFAVOUR * guide.beams[env, beam]
            if value > most:
                best, most = move, value
    if best < 0:
        return best
    sample.turns[env] += 1
    room = sample.bands.shape[1]
    place = number if number < room else int(uniform(key, number) * (number + 1))
    if place < room:
        sample.bands[env, place] = band
        _keep(sample, env, place, turn, count, best, key + np.uint64(number + 1))
    return -1 if may_stop and most <= 0.0 else best
