"""What trained agents share as policies."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from beamgym.engine.config import Config
from beamgym.engine.observation import observed_entries
from beamgym.errors import InputError

Observation = Mapping[str, np.ndarray]


def is_nr_cell(config: Config) -> bool:
    """Whether the observation has the estimate and the NR link's feedback."""
    return config.stages.link.has_blocks and "estimate" in observed_entries(config, 1)


def require_nr_cell(config: Config) -> None:
    """Raise ``InputError`` unless an agent for the NR cells can play an env of ``config``."""
    if not is_nr_cell(config):
        raise InputError(
            "This agent reads the reported CSI and the NR link's feedback, which this env does not observe. "
            'Make the env with csi="reported" and link="nr".'
        )


class Agent:
    """A policy that reads the observation of an env of ``config``, up to the level ``knows``, and nothing else."""

    reads_env_observation = True
    weights_file: Path | None = None
    """Where a shipped agent's weights came from."""

    def __init__(self, config: Config, knows: str) -> None:
        self.config, self.knows = config, knows

    def _is_batch(self, observation: Observation) -> bool:
        """Whether the observation has a batch axis. One from an env of another size is refused."""
        shape = np.shape(observation["beam_power"])
        expected = (self.config.receivers, self.config.num_antennas)
        if shape[-2:] != expected or len(shape) > 3:
            raise InputError(
                f"This policy was made for beam_power of shape {expected} but got {shape}. "
                "Make it from the env that the observation came from."
            )
        return len(shape) == 3


class MemorylessAgent(Agent, ABC):
    """An agent whose action depends on the present observation alone."""

    @abstractmethod
    def _act(self, batch: Observation, deterministic: bool) -> np.ndarray:
        """The actions (B, F · N + M) for a batch of observations."""

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """The action (F · N + M,) for one ``observation``, or a row for each of a batch, and the ``state`` given.

        Unless ``deterministic``, it samples with torch's random generator. It ignores ``episode_start`` (batch,).
        """
        if self._is_batch(observation):
            return self._act(observation, deterministic), state
        return self._act({key: value[None] for key, value in observation.items()}, deterministic)[0], state
