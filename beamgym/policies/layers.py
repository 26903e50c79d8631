"""What the wrappers between a policy and its env do to observations, and how to undo it."""

from collections.abc import Callable, Iterator, Mapping, Set
from functools import partial
from typing import Any

import numpy as np
from gymnasium import Env, spaces

from beamgym.engine.lookup import simulators_of
from beamgym.engine.observation import Observation
from beamgym.engine.simulator import Simulator

# Layers are known by the names of their classes, so that their libraries need not be imported.
_KEEP_VALUES = {
    *("BeamSchedEnv", "BeamSchedVectorEnv", "BeamSchedNetworkEnv", "Cell"),
    *("SyncVectorEnv", "DummyVecEnv", "SB3VecEnv", "OnePickPerStep"),
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "FilterObservation", "DictInfoToList"),
    *("RecordEpisodeStatistics", "RecordVideo", "Monitor", "VecMonitor", "VecCheckNan", "NormalizeReward"),
    *("ActionWrapper", "RewardWrapper", "VectorActionWrapper", "VectorRewardWrapper", "Wrapper"),
}
_NORMALISERS = {"VecNormalize", "NormalizeObservation", "Normalised"}
_KINDS = ("observation", "action")
_LARGE_ENTRY = 10_000  # numbers


def layers_of(env: Any) -> Iterator[Any]:
    """The wrappers from the outside in, then the env. Among several sub-envs, it follows the first."""
    while env is not None:
        yield env
        members = vars(env)
        inner = members["envs"][0] if "envs" in members else members.get("env", members.get("venv"))
        env = None if "simulator" in members else inner


def downlinks_of(env: Any) -> list[tuple[Simulator, int]]:
    """The simulator and the row in it of each downlink under ``env``, which may be one cell of a network."""
    return [
        getattr(simulator, "downlink", (simulator, row))
        for simulator in simulators_of(env)
        for row in range(simulator.batch)
    ]


def is_central_env(env: Any) -> bool:
    """Whether ``env`` is a whole network as one env, whose actions and observations have an axis of cells."""
    return isinstance(env, Env) and hasattr(env.unwrapped, "single_action_space")


def single_space(env: Any, kind: str) -> Any:
    """The ``"observation"`` or ``"action"`` space of one sub-env of ``env``, or its own if it is no vector env."""
    name = f"{kind}_space"
    is_vector = hasattr(env, f"single_{name}") and not is_central_env(env)
    return getattr(env, f"single_{name}" if is_vector else name)


def has_spaces(model: Any) -> bool:
    """Whether ``model`` states its observation and action spaces."""
    return all(isinstance(getattr(model, f"{kind}_space", None), spaces.Space) for kind in _KINDS)


def fits(model: Any, env: Any) -> bool:
    """Whether ``model`` states its spaces, and they have the shapes of those of ``env``."""
    return has_spaces(model) and all(
        shapes_of(getattr(model, f"{kind}_space")) == shapes_of(single_space(env, kind)) for kind in _KINDS
    )


def row_of(batch: Any, row: int) -> Any:
    """One of a batch of observations or actions."""
    return (
        {key: row_of(each, row) for key, each in batch.items()} if isinstance(batch, Mapping) else batch[row]
    )


def shapes_of(space: Any) -> Any:
    """A space's shape, by key if it is a ``Dict``. A discrete one is described by its number of choices."""
    if isinstance(space, spaces.Dict):
        return {key: shapes_of(each) for key, each in space.items()}
    if isinstance(space, spaces.MultiDiscrete):
        return f"{space.nvec.size} of {space.nvec.max()} choices"
    return f"1 of {space.n} choices" if isinstance(space, spaces.Discrete) else space.shape


def out_of_bounds(observation: Any, space: Any) -> bool:
    """Whether an observation, or any of a batch, has a value outside the bounds of ``space``."""
    if isinstance(space, spaces.Dict):
        return any(out_of_bounds(observation[key], each) for key, each in space.items() if key in observation)
    if not isinstance(space, spaces.Box) or np.shape(observation)[-len(space.shape) :] != space.shape:
        return False
    return not ((observation >= space.low) & (observation <= space.high)).all()


class Bounds:
    """``out_of_bounds`` for the env's own Dict ``space``, in one pass, since a policy asks at every decision."""

    def __init__(self, space: spaces.Dict) -> None:
        self.space = space
        boxes: list[Any] = list(space.values())
        self._keys, self._shapes = list(space.spaces), [box.shape for box in boxes]
        # A large entry with one pair of bounds is checked by its extremes, which needs no copy of it.
        self._large = {
            index: (box.low.flat[0], box.high.flat[0])
            for index, box in enumerate(boxes)
            if box.low.size > _LARGE_ENTRY and not (np.ptp(box.low) or np.ptp(box.high))
        }
        self._small = [index for index in range(len(boxes)) if index not in self._large]
        self._low, self._high = (
            np.concatenate([getattr(boxes[index], end) for index in self._small], None)
            for end in ("low", "high")
        )

    def broken_by(self, observation: Observation) -> bool:
        """Whether an observation, or any of a batch, has a value outside them."""
        entries: list[Any] = [observation.get(key) for key in self._keys]
        if [getattr(each, "shape", None) for each in entries] != self._shapes:
            return out_of_bounds(observation, self.space)
        for index, (low, high) in self._large.items():
            if not (low <= entries[index].min() and entries[index].max() <= high):
                return True
        values = np.concatenate([entries[index] for index in self._small], None)
        return bool(np.count_nonzero((values >= self._low) & (values <= self._high)) < len(values))


def normalises(env: Any) -> bool:
    """Whether a wrapper of ``env`` normalises its observations."""
    return any(_normalises(layer) for layer in layers_of(env))


def mask_source(env: Any) -> Callable[[], np.ndarray] | None:
    """What gives the allowed actions of ``env``, with a row for each sub-env, or None if it masks none."""
    for layer in layers_of(env):
        if "action_masks" in vars(layer) or hasattr(type(layer), "action_masks"):
            return layer.action_masks
        if "envs" in vars(layer):
            sources: list[Any] = [mask_source(each) for each in layer.envs]
            return partial(_stacked, sources) if all(sources) else None
    return None


class ObservationReader:
    """Relates what the wrappers of ``env`` hand out to the env's own Dict observation."""

    def __init__(self, env: Any) -> None:
        self._simulators, self._space = simulators_of(env), single_space(env, "observation")
        boxes = self._space.items() if isinstance(self._space, spaces.Dict) else []
        ranks: list[Any] = [(key, len(each.shape)) for key, each in boxes if each.shape is not None]
        self._first_key: str | None = ranks[0][0] if ranks else None
        self._first_axes: int | None = ranks[0][1] if ranks else None
        self.normalised = normalises(env)
        self.faithful = True
        """Whether each wrapper is known to keep the values that it passes on."""
        self._undo: list[Callable[[Any, int], Any]] = []
        layers = list(layers_of(env))
        for layer, inner in zip(layers, [*layers[1:], None], strict=True):
            name = type(layer).__name__
            if name == "FlattenObservation":
                self._undo.append(partial(_unflattened, single_space(inner, "observation")))
            elif name == "FrameStackObservation":
                self._undo.append(_newest_frame)
            elif not _keeps_values(layer):
                self.faithful = False
        self.hides_entries = not self.faithful or "FilterObservation" in (type(x).__name__ for x in layers)
        """Whether ``restored`` may lack entries that the env gave."""

    def batch_size(self, observation: Any) -> int | None:
        """How many observations these are, or None for a single one with no batch axis."""
        shape, axes = self._leaf(observation)
        return shape[0] if len(shape) > (1 if axes is None else axes) else None

    def restored(self, observation: Any) -> Observation:
        """The entries in ``observation``, with flattening and stacking undone. Empty if there are none."""
        if self._undo and self._leaf(observation)[1] is not None:
            batch_axes = int(self.batch_size(observation) is not None)
            try:
                for undo in self._undo:
                    observation = undo(observation, batch_axes)
            except (ValueError, TypeError, IndexError):  # Another wrapper has changed the layout.
                return {}
        return dict(observation) if isinstance(observation, Mapping) else {}

    def present(self, keys: Set[str] | None = None) -> Observation:
        """The env's own observation now, or those ``keys`` of it, with a batch axis."""
        for simulator in self._simulators:
            simulator.require_reset()
        first, *others = seen = [simulator.observe(keys) for simulator in self._simulators]
        return {key: np.concatenate([each[key] for each in seen]) for key in first} if others else first

    def _leaf(self, observation: Any) -> tuple[tuple[int, ...], int | None]:
        """The shape of one entry, and the number of axes of its space, or None if the entry does not fit that."""
        if type(observation) is dict and self._first_key in observation:  # the usual case, kept quick
            return np.shape(observation[self._first_key]), self._first_axes
        space, entry = self._space, observation
        while isinstance(entry, Mapping) and isinstance(space, spaces.Dict):
            key = next((key for key in space.spaces if key in entry), None)
            if key is None:
                break
            space, entry = space[key], entry[key]
        if isinstance(entry, Mapping):
            return np.shape(entry.get("queues", 0)), None
        if isinstance(entry, tuple) and isinstance(space, spaces.Tuple):
            space, entry = space[0], entry[0]
        shape, own = np.shape(entry), space.shape
        return tuple(shape), len(own) if own is not None and len(shape) - len(own) in (0, 1) else None


def _normalises(layer: Any) -> bool:
    named = _NORMALISERS & {each.__name__ for each in type(layer).__mro__}
    return bool(named and vars(layer).get("norm_obs", True))


def _keeps_values(layer: Any) -> bool:
    """Whether the class that decides what the layer observes is one that is known to change nothing."""
    methods = {"reset", "step", "step_wait", "observation", "observations"}
    for kind in type(layer).__mro__:
        if kind.__name__ in _KEEP_VALUES or methods & vars(kind).keys():
            return kind.__name__ in _KEEP_VALUES or (kind.__name__ == "VecNormalize" and not layer.norm_obs)
    return False


def _stacked(sources: list[Callable[[], np.ndarray]]) -> np.ndarray:
    return np.stack([source() for source in sources])


def _unflattened(space: Any, flat: np.ndarray, batch_axes: int) -> Any:
    if not isinstance(space, spaces.Dict):
        return np.reshape(flat, (*np.shape(flat)[:batch_axes], *space.shape))
    ends = np.cumsum([spaces.flatdim(each) for each in space.values()])
    parts = zip(space.items(), np.split(flat, ends[:-1], axis=-1), strict=True)
    return {key: _unflattened(each, part, batch_axes) for (key, each), part in parts}


def _newest_frame(frames: Any, batch_axes: int) -> Any:
    if isinstance(frames, Mapping):
        return {key: _newest_frame(each, batch_axes) for key, each in frames.items()}
    return np.take(frames, -1, axis=batch_axes)
