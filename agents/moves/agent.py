"""A move network as a policy: it reads the observation, carries the memory, and calls the network's kernel."""

import math
from functools import partial
from typing import Any

import numpy as np

from agents.moves.cell import deciding as cell_deciding
from agents.moves.cell import memory as cell_memory
from agents.moves.choosing import TEMPERATURE, Guide, Result, Sample, new_sample, unguided
from agents.moves.inputs import SEEN, setup_of
from agents.moves.narrow import deciding as narrow_deciding
from agents.moves.narrow import memory as narrow_memory
from agents.moves.weights import KNOWS, LAYOUTS, MoveWeights
from agents.policy import Agent, Observation, require_nr_cell
from beamgym.compute.tickets import run_with_tickets
from beamgym.engine.observation import observed_entries
from beamgym.errors import InputError
from beamgym.policies.view import View

State = tuple[np.ndarray, ...]
Inputs = tuple[np.ndarray, ...]
KERNELS: dict[str, Any] = {"narrow": narrow_deciding.decide, "cell": cell_deciding.decide}
MEMORIES: dict[str, Any] = {"narrow": narrow_memory, "cell": cell_memory}
DECISIONS_PER_THREAD = 2
_NO_POWER, _MAX_POWER, _NATS = np.float32(0.0), np.float32(60.0), np.float32(math.log(2))


def copied(state: State) -> State:
    """A memory that a decision can update without changing ``state``."""
    return tuple([each.copy() for each in state])


def _finite(values: np.ndarray) -> np.ndarray:
    """Zeros replace NaN and infinity, which would stay in the memory. ``make_policy``'s wrapper warns of them."""
    is_finite = np.isfinite(values)
    return values if is_finite.all() else np.where(is_finite, values, np.float32(0.0))


class MoveAgent(Agent):
    """A move network's ``weights`` as a policy, for the env of ``view``."""

    plays_cells_together = True

    def __init__(self, weights: MoveWeights, view: View) -> None:
        super().__init__(view.config, KNOWS[weights.kind])
        if weights.kind == "cell":
            require_nr_cell(view.config)
        self.weights, self.setup = weights, setup_of(view)
        self._memory, entries = MEMORIES[weights.kind], observed_entries(view.config, 1)
        self._observed = [(getattr(SEEN, key), key) for key in self._memory.OBSERVED if key in entries]
        layouts, moves = LAYOUTS[weights.kind], "traffic_moves" if self.setup.real_traffic else "moves"
        # The perceptrons whose inputs a ``Result`` holds, and those that choose moves.
        self._noted, self.sampled = {
            "narrow": (("belief", "streams"), ("moves",)),
            "cell": (("belief", "critic"), (moves, "beams")),
        }[weights.kind]
        names = (*self._noted, *self.sampled)
        self._networks = tuple(layouts[name].packed(weights.layers[name]) for name in names)
        self._sizes = {name: len(layouts[name].inputs) for name in names}
        self._no_sample = tuple(new_sample(0, 0, 0, 0, 0, 0))[1:]
        self._latest: tuple[bytes, State, State] | None = None

    def new_state(self, batch: int) -> State:
        """The memory of so many downlinks before their episodes. Its first array is the clock."""
        return tuple(self._memory.new_memory(self.config, batch))

    def forget(self, state: State, rows: np.ndarray) -> None:
        """Stop the clock of the downlinks that the booleans ``rows`` (B,) mark. The kernel then clears the rest."""
        state[0][rows] = 0.0

    def new_samples(self, batch: int, turns: tuple[int, ...], moves: int) -> list[Sample]:
        """For each perceptron that chooses moves, an empty sample of so many ``turns`` with so many ``moves``."""
        return [
            new_sample(batch, count, moves, self._sizes[name], self.config.streams, self.config.beams)
            for name, count in zip(self.sampled, turns, strict=False)
        ]

    def decide(
        self, inputs: Inputs, state: State, guide: Guide, samples: list[Sample] | None = None
    ) -> Result:
        """Decide for a batch of observations that were ``read``. It updates ``state``.

        Training gives ``samples`` to fill, and then also gets the inputs of the perceptrons that choose no moves.
        """
        batch, users, actions = len(state[0]), self.config.receivers, self.config.action_size
        rows = [self._sizes[name] if samples else 0 for name in self._noted]
        noted = [np.zeros((batch, count, users), np.float32) for count in rows]
        result = Result(np.zeros((batch, actions), np.float32), np.empty((batch, users)), *noted)
        kept = samples or [Sample(np.zeros(batch, np.int64), *self._no_sample) for _ in self.sampled]
        # Numba takes plain tuples from Python faster than named ones.
        given = tuple(self.setup), inputs, state, tuple(guide), tuple(map(tuple, kept)), tuple(result)
        run_with_tickets(
            partial(KERNELS[self.weights.kind], self._networks, given), batch, DECISIONS_PER_THREAD
        )
        return result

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
                from its own latest memory, so a plain loop needs to carry nothing.
            episode_start: booleans (batch,) that clear the memory. The agent also detects a new episode by itself.
            deterministic: False samples each move, with NumPy's global generator.
        """
        is_batch, inputs = self._is_batch(observation), self.read(observation)
        batch, mark = len(inputs[0]), inputs[0].tobytes()
        before = self._own_state(mark, batch) if state is None else self._checked(state, batch)
        after = copied(before)
        if episode_start is not None and np.count_nonzero(episode_start):
            self.forget(after, np.broadcast_to(np.asarray(episode_start, np.bool_).ravel(), batch))
        if deterministic:
            guide = unguided(np.zeros(batch, np.uint64))
        else:
            guide = unguided(np.random.randint(2**63, size=batch, dtype=np.uint64), TEMPERATURE)  # noqa: NPY002
        actions = self.decide(inputs, after, guide).actions
        self._latest = mark, before, after
        return (actions if is_batch else actions[0]), after

    def read(self, observation: Observation) -> Inputs:
        """The rows (B, SEEN, N), one stream's SNRs (B, N, M), and in an NR cell the estimates (B, F, N, M, 2)."""
        sizes, bands = (self.config.receivers, self.config.num_antennas), self.config.subbands
        # The bounds keep the SNRs finite and not negative, whatever the observation holds.
        power = np.asarray(observation["beam_power"], np.float32).reshape(-1, *sizes)
        snr = np.fmax(power, _NO_POWER, order="C")
        np.expm1(np.multiply(np.minimum(snr, _MAX_POWER, out=snr), _NATS, out=snr), out=snr)
        seen = np.zeros((len(snr), len(SEEN), sizes[0]), np.float32)
        try:
            for row, key in self._observed:
                seen[:, row] = observation[key]
        except (KeyError, ValueError) as error:
            raise InputError(
                f"The observation has no {key} that fits {len(snr)} env(s) of {sizes[0]} users. Give all of the "
                "observation of an env like the one that the policy was made from."
            ) from error
        if self.knows != "reported":
            return _finite(seen), snr
        estimate, shape = np.ascontiguousarray(observation.get("estimate", ()), np.float32), (*sizes, 2)
        if not estimate.flags.writeable:  # The kernel would be compiled again for it.
            estimate = estimate.copy()
        if estimate.size != 2 * bands * snr.size or estimate.shape[-3:] != shape:
            raise InputError(
                f"This policy was made for an estimate of {bands} sub-band(s) but got one of shape "
                f"{estimate.shape}. Make it from the env that the observation came from."
            )
        return _finite(seen), snr, _finite(estimate).reshape(-1, bands, *shape)

    def _own_state(self, mark: bytes, batch: int) -> State:
        """The memory after the latest call, or before it if the same observation has come again."""
        if self._latest is None or len(self._latest[1][0]) != batch:
            return self.new_state(batch)
        return self._latest[1] if mark == self._latest[0] else self._latest[2]

    def _checked(self, state: Any, batch: int) -> State:
        if self._latest is not None and state is self._latest[2] and len(state[0]) == batch:
            return state
        fresh = self.new_state(batch)
        if not isinstance(state, tuple | list) or list(map(np.shape, state)) != list(map(np.shape, fresh)):
            raise InputError(
                f"This state is not one that this agent returned for {batch} env(s). Pass on the state of the last "
                "call of predict, or None."
            )
        return tuple(np.array(each, like.dtype, order="C") for each, like in zip(state, fresh, strict=True))
