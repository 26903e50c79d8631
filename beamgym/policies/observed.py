"""A stand-in for the ``View`` that reads one observation, so that a scheduler can answer stored observations."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from beamgym.engine.observation import Observation, observed_entries
from beamgym.policies.view import View, read_only
from beamgym.stage import LOG_LIMIT

# These entries are cheap to compare, and at least one of them differs between any two drops or slots.
COMPARED_KEYS = frozenset({"beam_power", "queues", "weights", "average_rate", "block_phase", "last_rate"})
_FROM_VIEW = ("config", "knows", "action_space", "observation_space")


def _from_log(values: np.ndarray) -> np.ndarray:
    """The inverse of ``log2(1 + x)``."""
    return np.expm1(values * np.log(2))


# The view's attributes that an observation holds under the same name, and how to undo each entry's scaling.
_DECODERS: dict[str, Callable[[np.ndarray], Any]] = {
    **dict.fromkeys(("beam_power", "weights", "average_rate", "last_rate"), np.asarray),
    **dict.fromkeys(("link_offset_db", "link_rate", "ack"), np.asarray),
    **dict.fromkeys(("queues", "head_left"), _from_log),
    **dict.fromkeys(("head_age", "rate_age"), lambda logs: np.rint(_from_log(logs))),
    **dict.fromkeys(("rate_known", "resend"), lambda flags: flags > 0),
    **dict.fromkeys(("block_phase", "data_share", "frame_phase"), np.ndarray.item),
}
# An env leaves these out of its observation only where they never change.
_CONSTANT_UNLESS_OBSERVED = (
    *("head_age", "head_left", "rate_age", "link_offset_db"),
    *("ack", "resend", "data_share", "frame_phase"),
)


class NotObserved(LookupError):
    """A scheduler asked for something that the observation does not hold. The argument is its name."""


def is_identical(seen: Observation, present: Observation) -> bool:
    """Whether each entry that both have holds the same bytes, with or without a batch axis. This test is quick."""
    for key in COMPARED_KEYS:
        if (
            key in seen
            and key in present
            and not (type(seen[key]) is np.ndarray and seen[key].tobytes() == present[key].tobytes())
        ):
            return False
    return True


def rows_that_differ(seen: Observation, present: Observation) -> np.ndarray:
    """For two batches of B observations, whether each pair differs in an entry that both have (B,)."""
    count = len(present["queues"])
    differ = np.zeros(count, np.bool_)
    for key in COMPARED_KEYS:
        if key in seen and key in present:
            if np.shape(seen[key]) != present[key].shape:
                return np.ones(count, np.bool_)
            differ |= (np.asarray(seen[key], np.float32) != present[key]).reshape(count, -1).any(axis=1)
    return differ


class ObservedView:
    """Stands in for ``view``, with the values of one ``observation`` that has ``factors``.

    The values have float32's precision, and the weights are relative to the largest. ``seed`` and ``revision`` are
    computed from the factors. Reading what an observation lacks, such as ``step``, raises ``NotObserved``.
    """

    def __init__(self, view: View, observation: Observation) -> None:
        self._view, self._observation = view, observation

    def __getattr__(self, name: str) -> Any:
        if name in _FROM_VIEW:
            return getattr(self._view, name)
        if name in _DECODERS:
            return self._decoded(name)
        if name.startswith("_") or not hasattr(View, name):
            raise AttributeError(f"A View has no attribute {name!r}.")
        raise NotObserved(name)

    @cached_property
    def factors(self) -> np.ndarray:
        return read_only(self._entry("factors").view(np.complex128)[..., 0])

    @cached_property
    def beam_gain(self) -> np.ndarray:
        return read_only((self.factors.real**2 + self.factors.imag**2).sum(axis=2))

    @cached_property
    def power(self) -> float:
        """The env's total power, unless ``beam_power`` shows that the observation was made at another SNR."""
        if "beam_power" not in self._observation:
            return self._view.power
        logs = self._entry("beam_power").ravel()
        best = int(np.where(logs < LOG_LIMIT, logs, 0).argmax())
        if not (gain := self.beam_gain.flat[best]):
            return self._view.power
        power = float(np.expm1(logs[best] * np.log(2)) / gain * self._view.config.streams)
        return self._view.power if abs(power / self._view.power - 1) < 1e-4 else power

    @property
    def scorer(self) -> Any:
        if self.power != self._view.power:
            raise NotObserved("scorer")
        return self._view.scorer

    @cached_property
    def seed(self) -> int:
        return int.from_bytes(hashlib.blake2b(self.factors.tobytes(), digest_size=7).digest())

    @property
    def revision(self) -> int:
        """A negative number, so that it differs from the revision of every live view."""
        return -1 - abs(hash((self.seed, self.power)))

    @property
    def backlog(self) -> np.ndarray:
        """An observation shows whether a failed block waits, but not its size. So the backlog is known if none does."""
        if not self.config.stages.traffic.real:
            return self._view.backlog
        if self.config.stages.link.has_blocks and self._entry("resend").any():
            raise NotObserved("backlog")
        return self.queues

    @property
    def late_share(self) -> np.ndarray:
        """No observation holds it, so it is known only where packets have no deadline."""
        if self.config.stages.traffic.deadline_slots(self.config):
            raise NotObserved("late_share")
        return self._view.late_share

    def _decoded(self, name: str) -> Any:
        """The attribute ``name`` of the view, from the observation's entry of that name."""
        live = getattr(self._view, name)  # This raises if the policy's level does not allow it.
        is_missing = name not in self._observation and name not in observed_entries(self.config, 1)
        if is_missing and name in _CONSTANT_UNLESS_OBSERVED:
            return live
        return _DECODERS[name](self._entry(name))

    def _entry(self, key: str) -> np.ndarray:
        if key not in self._observation:
            raise NotObserved(key)
        return np.array(self._observation[key], np.float64, order="C")
