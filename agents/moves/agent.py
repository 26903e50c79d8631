"""What the two move networks share as policies: their memory, batches, and the checks of an observation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from agents.moves.choosing import TEMPERATURE, Guide, Sample, new_sample
from agents.moves.weights import KNOWS, LAYOUTS, MoveWeights
from beamgym.engine.observation import observed_entries
from beamgym.errors import InputError
from beamgym.policies.view import View

State = tuple[np.ndarray, ...]
Observation = Mapping[str, np.ndarray]
Inputs = tuple[np.ndarray, ...]
DECISIONS_PER_THREAD = 2
_NO_POWER, _MOST_POWER, _NATS = np.float32(0.0), np.float32(60.0), np.float32(math.log(2))
_NO_USERS, _NO_BEAMS = np.zeros((0, 0, 0), np.bool_), np.zeros((0, 0), np.bool_)


def unguided(keys: np.ndarray, noise: float = 0.0) -> Guide:
    """The guide that favours nobody, with the random streams ``keys`` (B,)."""
    return Guide(keys, noise, _NO_USERS, _NO_BEAMS)


def finite(values: np.ndarray) -> np.ndarray:
    """With 0 for NaN and infinity, which would stay in the memory. ``make_policy``'s wrapper warns of them."""
    return values if math.isfinite(values.sum()) else np.where(np.isfinite(values), values, np.float32(0.0))


class MoveAgent(ABC):
    """A move network's ``weights`` as a policy, for the env of ``view``. It reads the observation alone."""

    reads_env_observation = True
    weights_file: Path | None = None
    """Where a shipped agent's weights came from."""
    seen_keys: ClassVar[tuple[str, ...]]
    """The entries that it reads for each user. It takes zeros for those that the env does not have."""
    sampled: tuple[str, ...]
    """The perceptrons that choose among moves."""

    def __init__(self, weights: MoveWeights, view: View) -> None:
        self.weights, self.config, self.knows = weights, view.config, KNOWS[weights.kind]
        entries = observed_entries(view.config, 1)
        self._sizes = (view.config.receivers, view.config.num_antennas)
        self._observed = [(row, key) for row, key in enumerate(self.seen_keys) if key in entries]
        self._no_sample = tuple(new_sample(0, 0, 0, 0, 0, 0))[1:]
        self._latest: tuple[bytes, State, State] | None = None

    @abstractmethod
    def new_state(self, batch: int) -> State:
        """The memory of so many downlinks before their episodes."""

    @abstractmethod
    def forget(self, state: State, rows: np.ndarray) -> None:
        """Let the next decision start afresh in the downlinks that the booleans ``rows`` (B,) mark."""

    @abstractmethod
    def decide(
        self,
        inputs: Inputs,
        state: State,
        guide: Guide,
        samples: list[Sample] | None = None,
        notes: bool = False,
    ) -> Any:
        """The ``Result`` for a batch of ``read`` observations. It moves ``state`` on, and fills the ``samples``.

        With ``notes``, the result also has the features from which the agent formed its beliefs.
        """

    def new_samples(self, batch: int, turns: tuple[int, ...], moves: int) -> list[Sample]:
        """For each of ``sampled``, room for so many ``turns`` of each decision, with so many ``moves``."""
        layouts, config = LAYOUTS[self.weights.kind], self.config
        return [
            new_sample(batch, count, moves, len(layouts[name].inputs), config.streams, config.beams)
            for name, count in zip(self.sampled, turns, strict=False)
        ]

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, State]:
        """The action (F · N + M,) for one ``observation``, or a row for each of a batch, and the new memory.

        Args:
            observation: the env's, which should follow the one that ``state`` was returned for.
            state: the memory that the last call returned, which is left as it is. With None, the agent goes on
                from its own latest, so a plain loop needs to carry nothing.
            episode_start: booleans (batch,) that clear the memory. The agent also sees a new episode by itself.
            deterministic: False samples each move, with NumPy's global generator.
        """
        inputs = self.read(observation)
        batch, mark = len(inputs[0]), inputs[0].tobytes()
        before = self._own_state(mark, batch) if state is None else self._checked(state, batch)
        after = tuple([each.copy() for each in before])
        if episode_start is not None and np.count_nonzero(episode_start):
            self.forget(after, np.broadcast_to(np.asarray(episode_start, np.bool_).ravel(), batch))
        if deterministic:
            guide = unguided(np.zeros(batch, np.uint64))
        else:
            guide = unguided(np.random.randint(2**63, size=batch, dtype=np.uint64), TEMPERATURE)  # noqa: NPY002
        actions = self.decide(inputs, after, guide).actions
        self._latest = mark, before, after
        return (actions if np.ndim(observation["beam_power"]) == 3 else actions[0]), after

    def read(self, observation: Observation) -> Inputs:
        """The rows (B, keys, N) of ``seen_keys``, and each stream's SNR (B, N, M), for one observation or a batch."""
        power, sizes = np.asarray(observation["beam_power"], np.float32), self._sizes
        if power.shape[-2:] != sizes or power.ndim > 3:
            raise InputError(
                f"This policy was made for beam_power of shape {sizes} but got {power.shape}. Make it from the env "
                "that the observation came from."
            )
        # The bounds keep even a foreign observation's SNRs finite, and none negative.
        snr = np.fmax(power.reshape(-1, *sizes), _NO_POWER, order="C")
        np.expm1(np.multiply(np.minimum(snr, _MOST_POWER, out=snr), _NATS, out=snr), out=snr)
        seen = np.zeros((len(snr), len(self.seen_keys), sizes[0]), np.float32)
        try:
            for row, key in self._observed:
                seen[:, row] = observation[key]
        except (KeyError, ValueError) as error:
            raise InputError(
                f"The observation has no {key} that fits {len(snr)} env(s) of {sizes[0]} users. Give all of the "
                "observation of an env like the one that the policy was made from."
            ) from error
        return finite(seen), snr

    def kernel_samples(self, samples: list[Sample] | None, batch: int) -> tuple[tuple, ...]:
        """``samples`` as plain tuples. For None, some that only count the turns."""
        if samples is None:
            return tuple([(np.zeros(batch, np.int64), *self._no_sample) for _ in self.sampled])
        return tuple(map(tuple, samples))

    def _own_state(self, mark: bytes, batch: int) -> State:
        """The memory after the latest call, or before it if the same observation has come again."""
        if self._latest is None or len(self._latest[1][0]) != batch:
            return self.new_state(batch)
        return self._latest[1] if mark == self._latest[0] else self._latest[2]

    def _checked(self, state: Any, batch: int) -> State:
        if self._latest is not None and state is self._latest[2] and len(state[0]) == batch:
            return state
        fresh = self.new_state(batch)
        if not isinstance(state, tuple | list) or [np.shape(each) for each in state] != [
            x.shape for x in fresh
        ]:
            raise InputError(
                f"This state is not one that this agent returned for {batch} env(s). Pass on the state of the last "
                "call of predict, or None."
            )
        return tuple(np.array(each, like.dtype, order="C") for each, like in zip(state, fresh, strict=True))
