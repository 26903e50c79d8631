"""From the env's observation to a row of features for each user on each sub-band.

Saved agents rely on these definitions: a change needs a new agent format version.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from beamgym.engine.config import Config
from beamgym.engine.observation import PER_USER_KEYS

FEATURE_LIMIT = 16.0
# In the order of the columns, each with its lower bound.
FEATURES = {
    "strongest_beam": -1.0,
    "rate_alone": -1.0,
    "channel_gain": -FEATURE_LIMIT,
    "queue": -2.0,
    "backlog": 0.0,
    "slot_filled": -1.0,
    "head_age": 0.0,
    "weight": -4.0,
    "weighted_rate": -5.0,
    "expected_weighted_rate": -2.0,
    "rank": -1.0,
    "margin": -2.0,
    "average_rate": -3.0,
    "relative_rate": -3.0,
    "rate_known": 0.0,
    "feedback": -FEATURE_LIMIT,
    "block_phase": -1.0,
    "csi_age": 0.0,
    "csi_change": 0.0,
    "link_offset": -FEATURE_LIMIT,
    "link_rate": -4.0,
    "beam_fit": -2.0,
    "rivals": 0.0,
    "rivals_ahead": 0.0,
    "closest_ahead": 0.0,
    "harm": 0.0,
}
# The entries of the observation that the features are made of, where the env has them.
READ_KEYS = (
    *("beam_power", "block_phase", *PER_USER_KEYS, "channel", "estimate", "csi_age", "csi_agreement"),
    *("rate_age", "head_age", "link_rate", "link_offset_db"),
)

_LOW = np.array(list(FEATURES.values()), np.float32)
_TINY = np.float32(1e-20)
_LN2 = np.float32(np.log(2))


def _overlap(rows: np.ndarray) -> np.ndarray:
    """The magnitudes (..., N, N) of the cosines between rows (..., N, M), with 0 on the diagonal."""
    rows = rows / (np.abs(rows).max(axis=-1, keepdims=True) + _TINY)
    rows /= np.linalg.norm(rows, axis=-1, keepdims=True) + _TINY
    cosines = np.abs(rows @ rows.conj().swapaxes(-1, -2))
    np.einsum("...nn->...n", cosines)[:] = 0
    return cosines


def _of_statistics(beam_power: np.ndarray) -> tuple[np.ndarray, ...]:
    """From (B, 1, N, M): the strongest beam, the rate alone, the beams' shares of the power, and the overlaps."""
    snr = np.expm1(beam_power * _LN2)
    total = snr.sum(axis=-1)
    alone = np.log1p(total) / _LN2 + _TINY
    return beam_power.max(axis=-1), alone, snr / (total[..., None] + _TINY), _overlap(snr)


def _of_channels(pairs: np.ndarray) -> tuple[np.ndarray, ...]:
    """From (B, F, N, M, 2): each channel's power (B, F, N), and the overlaps (B, F, N, N)."""
    return np.einsum("bfnmi,bfnmi->bfn", pairs, pairs), _overlap(pairs.view(np.complex64)[..., 0]) ** 2


def _beam_fit(shares: np.ndarray, leading: np.ndarray, beams: int) -> np.ndarray:
    """How much of each user's power (B, 1, N) lies on the K beams that the ``leading`` (B, F, N) want most."""
    demand = leading.sum(axis=1, dtype=np.float32)[:, None, None] @ shares
    wanted = demand >= np.partition(demand, -beams)[..., [-beams]]
    return 4 * (shares * wanted).sum(axis=-1) - 2


def _relative(values: np.ndarray) -> np.ndarray:
    """Each user's value over the users' mean."""
    return (values + _TINY) / (values.mean(axis=-1, keepdims=True) + _TINY)


class UserFeatures:
    """A function of a batch of observations. It keeps what it made of the channels for as long as they stay."""

    def __init__(self) -> None:
        self._kept: dict[object, tuple[np.ndarray, tuple[np.ndarray, ...]]] = {}
        self._sources: dict[object, np.ndarray | None] = {}

    def __call__(
        self,
        observation: Mapping[str, np.ndarray],
        config: Config,
        power: ArrayLike,
        lasting: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """float32 (B, F · N, len(FEATURES)), for an env of this ``config`` and total ``power`` P, () or (B,).

        ``lasting`` is that of the ``Request`` which gave the observation. It spares comparing those entries.
        """
        source_of = (lasting or {}).get

        def entry(key: str, absent: float = 0.0) -> np.ndarray:
            return observation[key][:, None] if key in observation else np.full((1, 1, 1), absent, np.float32)

        strongest, mean_alone, shares, overlap = self._once(
            _of_statistics, entry("beam_power"), source_of("beam_power")
        )
        alone, shape = mean_alone, (len(strongest), config.subbands, config.receivers)
        if (pairs := observation.get("channel", observation.get("estimate"))) is not None:
            source = source_of("channel" if "channel" in observation else "estimate")
            gain, overlap = self._once(_of_channels, pairs.reshape(*shape, -1, 2), source)
            stream_power = np.asarray(power, np.float32).reshape(-1, 1, 1) / config.streams
            alone = np.log1p(stream_power * gain) / _LN2 + _TINY

        weights, last, backlog = entry("weights"), entry("last_rate"), np.expm1(entry("queues") * _LN2)
        # Feedback is trusted less as it ages. Over several sub-bands it mostly tells how many the user had.
        known = (
            entry("rate_known") * np.exp2(np.minimum(1 - entry("rate_age"), 0) / 2) * (config.subbands == 1)
        )
        # The share of their rate alone that users have been getting, starting from a half.
        typical = alone.mean(axis=-1, keepdims=True)
        usual = ((known * last).sum(-1, keepdims=True) + typical / 2) / (
            (known * alone).sum(-1, keepdims=True) + typical
        )
        forecast, unheard = alone, usual * alone
        if (
            "link_rate" in observation
        ):  # Under aged CSI it can be far below any rate that the channel suggests.
            forecast = unheard = entry("link_rate") * alone / alone.mean(axis=1, keepdims=True)
        expected = _relative(weights * (known * last + (1 - known) * unheard))
        ahead = (expected[..., None, :] > expected[..., None]).astype(np.float32)
        rank = np.einsum("...nm->...n", ahead)
        ahead *= overlap
        # SharedPolicy's first scores follow the margin. With full buffers and a fixed Ns it learns better without.
        steering = 1 if config.stages.action.flexible else 2 * config.stages.traffic.real
        columns: dict[str, Any] = {
            "strongest_beam": strongest / 4 - 1,
            "rate_alone": alone / 4 - 1,
            "channel_gain": (alone - mean_alone) / 2,
            "queue": entry("queues") / 2 - 2,
            "backlog": backlog / 64,
            "slot_filled": np.minimum(backlog, 2 * alone) / alone - 1,
            "head_age": entry("head_age") / 4,
            "weight": np.log(_relative(weights)),
            "weighted_rate": 2 * np.log(_relative(weights * forecast)),
            "expected_weighted_rate": 2 * np.minimum(expected - 1, 4),
            "rank": np.minimum(rank / config.streams, 3) - 1,
            "margin": np.where(weights > 0, 1 - (rank + 0.5) / config.streams, -2) * steering,
            "average_rate": np.log(entry("average_rate") + _TINY) / 2,
            "relative_rate": np.log(_relative(entry("average_rate") / mean_alone)) * config.fair,
            "rate_known": known,
            "feedback": known * 4 * (np.minimum(last, 2 * alone) / alone - usual),
            "block_phase": 2 * entry("block_phase") - 1,
            "csi_age": entry("csi_age") / 4,
            "csi_change": 2 * (1 - entry("csi_agreement", 1.0)),
            "link_offset": entry("link_offset_db") / 5,
            "link_rate": np.log(forecast / alone + _TINY),
            "beam_fit": _beam_fit(shares, rank < config.streams, config.beams) if config.subbands > 1 else 0,
            "rivals": np.log1p(np.einsum("...nm->...n", overlap)),
            "rivals_ahead": 2 * np.log1p(np.einsum("...nm->...n", ahead)),
            "closest_ahead": 2 * ahead.max(axis=-1),
            "harm": 2 * np.log1p((overlap @ (expected * (rank < config.streams))[..., None])[..., 0]),
        }
        rows = np.empty((*shape, len(FEATURES)), np.float32)
        for index, name in enumerate(FEATURES):
            rows[..., index] = columns[name]
        return rows.clip(_LOW, np.float32(FEATURE_LIMIT), out=rows).reshape(len(rows), -1, len(FEATURES))

    def _once(
        self, function: Callable[[np.ndarray], Any], given: np.ndarray, source: np.ndarray | None
    ) -> tuple[np.ndarray, ...]:
        """``function(given)``. ``source`` is an array that never changes and holds the same values, or None."""
        if source is None or source is not self._sources.get(function):
            if function not in self._kept or not np.array_equal(self._kept[function][0], given):
                values = np.array(given, np.float32, order="C") if source is None else given
                self._kept[function] = values, function(values)
            self._sources[function] = source
        return self._kept[function][1]
