"""Stepping an env for a reader that passes no observation on, and so need not pay for all of it."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from beamgym.engine.observation import Observation
from beamgym.engine.simulator import Simulator

# The layers that neither read nor keep an observation. They are known by name, so that no library need be imported.
_LIBRARIES = ("beamgym", "gymnasium", "stable_baselines3")
_ENVS = ("BeamSchedEnv", "BeamSchedNetworkEnv", "BeamSchedVectorEnv")
_WRAPPERS = (
    "TimeLimit",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "Monitor",
    "Meter",
)


class Request:
    """Steps an env, and has it make only the entries ``keys`` of its observation.

    A large entry that has not changed, such as the estimate between two soundings, is not copied again: the reader gets
    the array that it got before. So it must neither write to the entries nor hand them to others. They never change,
    and share no memory with the env.

    Under any wrapper that might read the observation, and in the env's own ``step`` and ``reset``, all is as usual.
    """

    def __init__(self, keys: Iterable[str]) -> None:
        self.keys = frozenset(keys)
        self.lasting: dict[str, np.ndarray] = {}
        """The large entries of the latest step, with a batch axis. It is empty if that step was an ordinary one."""
        self._kept: dict[str, tuple[Any, bytes, np.ndarray]] = {}

    def step(self, env: Any, action: Any) -> Any:
        """``env.step(action)``, with an observation that has at least the wanted entries, of those that the env has."""
        self.lasting, base = {}, _unobserved_base(env)
        if base is None:
            return env.step(action)
        base._observation_request = self
        try:
            return env.step(action)
        finally:
            base._observation_request = None

    def observe(self, simulator: Simulator) -> Observation:
        """The wanted entries, with a batch axis. An env calls this in place of ``simulator.observe``."""
        if not self.keys:
            return {}
        stamps = {key: stamp for key, stamp in simulator.stamps().items() if key in self.keys}
        kept = {
            key: entry
            for key, (source, stamp, entry) in self._kept.items()
            if source is simulator.pipeline and stamp == stamps[key]
        }
        observation = simulator.observe(self.keys.difference(kept)) | kept
        self.lasting = {key: observation[key] for key in stamps}
        self._kept = {key: (simulator.pipeline, stamps[key], entry) for key, entry in self.lasting.items()}
        return observation


@cache
def _name_of(kind: type) -> str:
    """A class's name, unless it is a user's. A subclass may do anything, so it does not count as its base."""
    return kind.__name__ if kind.__module__.partition(".")[0] in _LIBRARIES else ""


def _unobserved_base(env: Any) -> Any:
    """The env under these wrappers, or None if one of them might look at what it returns.

    Wrappers can be exchanged at any time, so this is asked at every step.
    """
    while "step" not in (members := vars(env)):
        name = _name_of(env.__class__)
        if name in _ENVS:
            return env
        is_checking = not (members.get("checked_step", True) and members.get("checked_data_reuse", True))
        if name not in _WRAPPERS or is_checking:
            break
        env = env.env
    return None
