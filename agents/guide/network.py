"""The guide network's layers, and one forward pass that runs on NumPy's arrays and on torch's tensors alike."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from beamgym.mac.beams import LEAKED_SHARE, UNSERVED_SHARE
from beamgym.partial import Overview
from beamgym.partial.overview import ROW_FEATURES

ROUNDS, WIDTH, MESSAGES = 3, 32, 4
DRAFT_FEATURES = ("draft_share", "draft_log_share", "draft_sinr")
"""What the network knows of each row's layers in the draft, beside the overview's features."""
SHARPNESS = 3.0  # of the step from a beam's score to how far it counts as selected
HEAD_START = 0.3  # the score of the beams that cover the draft's rows, and minus that of the others
STEER_SCALE = 0.25  # The greedy choice is sensitive, so an update must move these outputs only a little.
_STATE = 4 + MESSAGES  # what a row learns from the selected beams
_TINY = 1e-9

Arrays = Mapping[str, Any]
"""Each layer's matrix (inputs, outputs) under its name, and its bias under that name with ``_bias``."""


class GuideWeights(NamedTuple):
    """The network's float32 ``arrays`` by name: matrices (inputs, outputs), and their biases (outputs,)."""

    arrays: dict[str, np.ndarray]


class Guidance(NamedTuple):
    """What the network tells the greedy choice."""

    beams: Any  # (B, M) scores, which are above 0 for the K best
    rows: Any  # (B, N, 3) the log of a factor on each weight, and the two bonuses


def layer_shapes() -> dict[str, tuple[int, int]]:
    """The numbers of inputs and outputs of each layer."""
    shapes = {"embed": (len(ROW_FEATURES) + len(DRAFT_FEATURES), WIDTH), "steer_out": (WIDTH, 3)}
    for turn in range(ROUNDS + 1):
        shapes |= {f"hear{turn}": (_STATE + WIDTH, WIDTH), f"update{turn}": (WIDTH, WIDTH)}
        shapes |= {f"user{turn}": (WIDTH, WIDTH), f"cell{turn}": (WIDTH, WIDTH)}
    for turn in range(ROUNDS):
        shapes |= {f"ask{turn}_out": (WIDTH, 2 * MESSAGES), f"beam{turn}": (2 * MESSAGES + 2, 4 * MESSAGES)}
        shapes[f"beam{turn}_out"] = (4 * MESSAGES, MESSAGES + 1)
    return shapes


def untrained(rng: np.random.Generator) -> GuideWeights:
    """Weights whose output layers are 0. The network then decides by its closed-form features alone."""
    arrays = {}
    for name, (inputs, outputs) in layer_shapes().items():
        scale = 0.0 if name.endswith("_out") else 0.7 / math.sqrt(inputs)
        arrays[name] = (scale * rng.normal(size=(inputs, outputs))).astype(np.float32)
        arrays[f"{name}_bias"] = np.zeros(outputs, np.float32)
    return GuideWeights(arrays)


def inputs_of(overview: Overview) -> tuple[np.ndarray, ...]:
    """The float32 arrays that ``guidance`` reads: the features, SNRs, errors, weights, demands and first scores."""
    sinrs, weights = overview.draft.sinrs, overview.weights
    share = (sinrs > 0).mean(axis=1)
    counted = share + UNSERVED_SHARE
    of_draft = 2 * share, np.log(counted) / 2 + 1, np.log1p(sinrs).mean(axis=1) / counted / 2
    demand, scores = weights * counted, np.full(overview.snr.shape[::2], -HEAD_START)
    np.put_along_axis(scores, overview.covering_beams(demand), HEAD_START, axis=1)
    features = np.concatenate([overview.rows, np.stack(of_draft, axis=2)], axis=2, dtype=np.float32)
    columns = (each.astype(np.float32)[..., None] for each in (weights, 2 * demand, scores))
    return features, overview.snr, overview.error, *columns


def _layer(arrays: Arrays, name: str, inputs: Any) -> Any:
    return inputs @ arrays[name] + arrays[f"{name}_bias"]


def ranked(xp: Any, scores: Any) -> Any:
    """Scores (B, M) in increasing order."""
    return np.sort(scores, axis=1) if xp is np else scores.sort(dim=1).values


def guidance(xp: Any, arrays: Arrays, inputs: tuple, rows_per_user: int, beams: int) -> Guidance:
    """The forward pass, where ``xp`` is ``numpy`` or ``torch``, for a choice of so many ``beams``.

    Rows and beams exchange messages for some rounds. Each row sees what the beams that are selected so far would give
    it, and says how much it asks for. Each beam sums what it would add to the rows that ask, and gets a new score.
    """
    features, snr, error, weights, demand, first_scores = inputs
    by_user, antennas = (len(snr), -1, rows_per_user, WIDTH), snr.shape[2]
    total_snr, total_error = snr.sum(axis=2, keepdims=True) + _TINY, error.sum(axis=2, keepdims=True) + _TINY
    busy = features[..., :1]
    share = (busy / busy.sum(axis=1, keepdims=True).clip(min=1)).swapaxes(1, 2)
    state = _layer(arrays, "embed", features)
    scores, messages = 3 * first_scores, xp.concatenate([first_scores] * MESSAGES, axis=2)
    for turn in range(ROUNDS + 1):
        selected = 0.5 + 0.5 * xp.tanh(scores * (SHARPNESS / 2))
        signal, leak = snr @ selected, error @ selected
        rate, cover = xp.log1p(signal / (1 + LEAKED_SHARE * leak)) / 2, signal / total_snr
        heard = snr @ (messages * selected) / (signal + 0.05 * total_snr)
        told = [rate, rate * weights.clip(max=4), cover, xp.log1p(leak) / 2, heard, state]
        hidden = _layer(arrays, f"hear{turn}", xp.concatenate(told, axis=2))
        hidden = hidden + _layer(arrays, f"cell{turn}", share @ state)
        of_user = _layer(arrays, f"user{turn}", state.reshape(by_user).mean(axis=2))
        hidden = (hidden.reshape(by_user) + of_user[:, :, None]).reshape(state.shape)
        state = state + _layer(arrays, f"update{turn}", hidden.clip(min=0))
        state = state * ((state * state).mean(axis=2, keepdims=True) + 0.01) ** -0.5
        if turn == ROUNDS:
            break
        asked = _layer(arrays, f"ask{turn}_out", state)
        claims = xp.exp(asked[..., :MESSAGES].clip(-8, 4)) * (demand / (1 + LEAKED_SHARE * leak + signal))
        added = snr.swapaxes(1, 2) @ claims
        added = xp.log(added / (added.mean(axis=1, keepdims=True) + _TINY) + 0.01)
        disturbed = error.swapaxes(1, 2) @ (asked[..., MESSAGES:] * (weights / total_error))
        hidden = xp.concatenate([added, disturbed, selected, scores.clip(-3, 3)], axis=2)
        answer = _layer(arrays, f"beam{turn}_out", _layer(arrays, f"beam{turn}", hidden).clip(min=0))
        scores, messages = first_scores + added[..., :1] + answer[..., :1], added + answer[..., 1:]
        last_out = max(antennas - beams - 1, 0)
        scores = scores - ranked(xp, scores[..., 0])[:, last_out : last_out + 2].mean(axis=1)[:, None, None]
    return Guidance(scores[..., 0], STEER_SCALE * _layer(arrays, "steer_out", state))
