"""How both move networks take the best of a turn's moves, and keep a sample of the turns to learn from."""

import math
from typing import NamedTuple

import numpy as np

from agents.moves.perceptrons import Packed, finish, input_table
from beamgym.compute.dense import table
from beamgym.compute.draws import uniform
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.radio.grant import NOBODY

TEMPERATURE = 0.02  # the value that one logit stands for
KEPT_TEMPERATURE = 0.05  # The moves that are kept for learning are drawn from a softmax of this temperature.
CLOSED, WORST = -1e30, -1e9  # the value of a move that is not open, and the lowest of one that is
DISFAVOUR = 1e4  # This outweighs any value, so a guide's users and beams go first.
_DRAWS_PER_TURN = 2**20
_NO_USERS, _NO_BEAMS = np.zeros((0, 0, 0), np.bool_), np.zeros((0, 0), np.bool_)


class Result(NamedTuple):
    """What B decisions give. The two tables of inputs have no rows unless training asks for them."""

    actions: np.ndarray  # (B, F · N + M)
    prices: np.ndarray  # (B, N)
    belief_inputs: np.ndarray  # (B, features, N)
    other_inputs: np.ndarray  # (B, features, N) those of the narrow-band streams, or of the cell's critic


class Turn(NamedTuple):
    """One choice among C moves, each of which adds a user, a beam or both to a schedule."""

    features: np.ndarray  # a table with a column for each move
    values: np.ndarray  # a table whose first row is the network's value of each
    move_users: np.ndarray  # (C,) the user that each move adds, or NOBODY
    move_beams: np.ndarray  # (C,)
    users: np.ndarray  # (Ns,) the schedule so far, padded with NOBODY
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

    keys: np.ndarray  # (B,) the keys of their random streams
    noise: float  # the temperature at which moves are sampled, or 0 for the best
    users: np.ndarray  # (B, F, N) those who go before all others, or (0, 0, 0)
    beams: np.ndarray  # (B, M), or (0, 0)


class Chooser(NamedTuple):
    """The perceptron that values one decision's moves, with what steers and records its choices."""

    network: Packed
    hidden: np.ndarray
    guide: Guide
    sample: Sample
    env: int


def unguided(keys: np.ndarray, noise: float = 0.0) -> Guide:
    """The guide that favours nobody, with the random streams ``keys`` (B,)."""
    return Guide(keys, noise, _NO_USERS, _NO_BEAMS)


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


@kernel
def new_turn(network: Packed, moves: int, streams: int, beams: np.ndarray) -> Turn:
    """Empty tables for so many ``moves``, on a schedule whose beams will be in the array ``beams``."""
    move_users, move_beams = np.empty(moves, np.int64), np.empty(moves, np.int64)
    for move in range(moves):
        move_users[move] = move_beams[move] = NOBODY
    users = np.empty(streams, np.int64)
    return Turn(input_table(network, moves), table(1, moves), move_users, move_beams, users, beams)


@lean_kernel
def note_inputs(out: np.ndarray, inputs: np.ndarray) -> None:
    """Copy a perceptron's ``inputs`` to one decision's table in a ``Result``."""
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            out[row, column] = inputs[row, column]


@lean_kernel
def value_moves(chooser: Chooser, turn: Turn, count: int, begun: np.ndarray, known: int) -> None:
    """Run the perceptron on the first ``count`` moves. A value of NaN becomes the worst, so the move stays open.

    The first ``known`` features have been ``begun``.
    """
    finish(chooser.network, turn.features, turn.values, chooser.hidden, begun, known, count)
    values = turn.values[0]
    for move in range(count):
        values[move] = values[move] if values[move] > WORST else WORST


@lean_kernel
def _gumbel(key: np.uint64, counter: int) -> float:
    return -math.log(-math.log(uniform(key, counter)))


@lean_kernel
def _keep(sample: Sample, env: int, place: int, turn: Turn, count: int, best: int, key: np.uint64) -> None:
    values, kept = turn.values[0], sample.moves[env, place]
    for move in range(count):
        values[move] += KEPT_TEMPERATURE * _gumbel(key, move)
    for rank in range(len(kept)):
        kept[rank, 0] = kept[rank, 1] = NOBODY
    for rank in range(len(kept)):
        if values[best] <= CLOSED:
            break
        for feature in range(sample.features.shape[3]):
            sample.features[env, place, rank, feature] = turn.features[feature, best]
        kept[rank, 0], kept[rank, 1] = turn.move_users[best], turn.move_beams[best]
        values[best] = CLOSED
        for move in range(count):
            best = move if values[move] > values[best] else best
    for j in range(len(turn.users)):
        sample.users[env, place, j] = turn.users[j]
    for k in range(len(turn.beams)):
        sample.beams[env, place, k] = turn.beams[k]


@lean_kernel
def choose(chooser: Chooser, turn: Turn, count: int, band: int, may_stop: bool) -> int:
    """The best of ``count`` moves, or −1 if none is open. If it ``may_stop``, a move needs a positive value."""
    guide, sample, env = chooser.guide, chooser.sample, chooser.env
    number, key = sample.turns[env], guide.keys[env]
    first, best, most = (number + 1) * _DRAWS_PER_TURN, -1, CLOSED
    for move in range(count):
        value, user, beam = np.float64(turn.values[0, move]), turn.move_users[move], turn.move_beams[move]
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
    capacity = sample.bands.shape[1]  # Reservoir sampling gives each turn the same chance to be kept.
    place = number if number < capacity else int(uniform(key, number) * (number + 1))
    if place < capacity:
        sample.bands[env, place] = band
        _keep(sample, env, place, turn, count, best, key + np.uint64(number + 1))
    return -1 if may_stop and most <= 0.0 else best
