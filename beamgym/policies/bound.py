"""Policies tied to an env, with Stable-Baselines3's ``predict``."""

import inspect
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Protocol, cast

import numpy as np
from gymnasium.error import ResetNeeded

from beamgym.compute.threads import run_in_slices
from beamgym.engine.observation import Observation, hidden_keys
from beamgym.engine.simulator import Simulator
from beamgym.errors import InputError
from beamgym.identity import identify
from beamgym.mac.schedule import schedule_action
from beamgym.policies.layers import Bounds, ObservationReader, is_central_env, mask_source
from beamgym.policies.observed import COMPARED_KEYS, NotObserved, ObservedView, is_identical, rows_that_differ
from beamgym.policies.view import BatchView, View, shown_knowledge

_NOT_A_DICT = "This policy reads the env's Dict observation. Remove the wrapper that changes it."


class Policy(Protocol):
    """What ``make_policy`` returns."""

    knows: str
    """Its level: ``statistical``, ``feedback``, ``reported`` or ``instantaneous``."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """The action, of the shape of the env's action space or a batch of those, and the recurrent state.

        Args:
            observation: the env's, or a batch of them with a leading axis.
            state: a recurrent policy's, as the last call returned it.
            episode_start: booleans (batch,), which tell a recurrent policy where an episode has begun.
            deterministic: False lets a model sample its action.
        """


def blanked(observation: Any, hidden: tuple[str, ...]) -> Any:
    """A Dict ``observation`` with zeros in the ``hidden`` entries. Any other is kept."""
    if not isinstance(observation, Mapping):
        return observation
    if not hidden:
        return dict(observation)
    return {key: np.zeros_like(value) if key in hidden else value for key, value in observation.items()}


class _WarnsOnce:
    _warned = False

    def _warn(self, message: str) -> None:
        if not self._warned:
            warnings.warn(message, stacklevel=4)
            self._warned = True


class SchedulerPolicy(_WarnsOnce):
    """Runs one scheduler, an object with ``schedule(view)``, for each downlink of ``env``.

    Schedulers that set ``threaded = True`` run side by side. One that has ``batch_actions(view)`` is first asked for
    all downlinks at once, through a ``BatchView``, and may answer None.
    """

    def __init__(
        self, schedulers: list[Any], views: list[View], simulators: list[Simulator], env: Any
    ) -> None:
        self.schedulers, self._views, self._simulators = schedulers, views, simulators
        self.knows = shown_knowledge(views[0].config, views[0].knows)
        if hasattr(schedulers[0], "require_fit"):
            schedulers[0].require_fit(views[0])
        self._reader, self._has_cells = ObservationReader(env), is_central_env(env)
        self._batch = BatchView.of(views) if hasattr(schedulers[0], "batch_actions") else None
        self._latest: tuple[Any, str | None] = None, None

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """The env's own action for one observation, or the actions for a batch, and ``state`` unchanged.

        For the env's present observation, or for None, the schedulers read the env itself. Any other is
        answered from its own entries if it has ``factors``, and otherwise for the env, with a warning.
        """
        several = len(self._views) if len(self._views) > 1 or self._has_cells else None
        rows = several if observation is None or self._has_cells else self._reader.batch_size(observation)
        views = self._views if observation is None else self._views_for(observation, rows)
        try:
            actions = self._decide(views, rows)
        except NotObserved as missing:
            self._warn_of_foreign(f"and it does not hold view.{missing}, which the scheduler reads", "")
            actions = self._decide(self._views, rows)
        return (actions[0] if rows is None else actions), state

    def _decide(self, views: list[Any], rows: int | None) -> np.ndarray:
        if views is self._views:
            for simulator in self._simulators:
                simulator.require_reset()
        count = len(self.schedulers)
        if (1 if rows is None else rows) != len(views):
            raise InputError(
                f"This policy follows {count} env(s) but got an observation of {1 if rows is None else rows}. "
                "Make the policy from the env that the observation came from."
            )
        if views is self._views and self._batch and (count == 1 or self._are_alike()):
            together = self.schedulers[0].batch_actions(self._batch)
            if together is not None:
                return together
        actions: list[Any] = [None] * len(views)

        def decide(start: int, stop: int) -> None:
            for row in range(start, stop):
                actions[row] = schedule_action(
                    self.schedulers[row % count].schedule(views[row]), views[row].config
                )

        side_by_side = len(views) <= count and getattr(self.schedulers[0], "threaded", False)
        run_in_slices(decide, len(views), 1 if side_by_side else len(views))
        return np.array(actions)

    def _are_alike(self) -> bool:
        """A user may have changed one downlink's scheduler."""
        first = self.schedulers[0]
        return all(type(each) is type(first) and vars(each) == vars(first) for each in self.schedulers[1:])

    def _views_for(self, observation: Any, rows: int | None) -> list[Any]:
        """A view for each row: the live one if the row is the env's present observation, else an ``ObservedView``."""
        seen = self._reader.restored(observation) if self._reader.faithful else {}
        if not seen:
            self._warn_if_env_stood_still(observation)
            return self._views
        size, present = 1 if rows is None else rows, None
        if size == len(self._views):
            with suppress(ResetNeeded):
                present = self._reader.present(COMPARED_KEYS)
        if present is not None and is_identical(seen, present):
            return self._views
        seen = seen if rows is not None else {key: np.asarray(value)[None] for key, value in seen.items()}
        foreign = np.ones(size, np.bool_) if present is None else rows_that_differ(seen, present)
        if not foreign.any():
            return self._views
        if "factors" not in seen:
            if present is not None:
                self._warn_of_foreign(
                    "and it holds no covariances", ', or make that env with csi="covariance"'
                )
            return self._views
        self._require_sizes(seen)
        return [
            ObservedView(self._views[0], {key: value[row] for key, value in seen.items()})
            if foreign[row]
            else self._views[row]
            for row in range(size)
        ]

    def _require_sizes(self, seen: Observation) -> None:
        config, shape = self._views[0].config, np.shape(seen["factors"])[1:3]
        if shape != (config.receivers, config.num_antennas):
            raise InputError(
                f"This policy was made for {config.receivers} users and {config.num_antennas} antennas, but the "
                f"observation is of {shape}. Make the policy from the env that the observation came from."
            )

    def _warn_if_env_stood_still(self, observation: Any) -> None:
        """Warn if a wrapped observation changes although the env has not stepped, since it is then another env's."""
        now, shown = [(view.revision, view.step) for view in self._views], self._latest[1]
        # The digest is taken only on a second call for the same slot, so an ordinary loop never pays for it.
        digest = identify(observation) if now == self._latest[0] else None
        if shown is not None and digest is not None and digest != shown:
            self._warn_of_foreign("which has not moved since another was given", "")
        self._latest = now, digest

    def _warn_of_foreign(self, reason: str, remedy: str) -> None:
        self._warn(
            f"This observation is not the present one of the env that the policy was made from, {reason}. The "
            "action is for that env's present state instead. Call make_policy on the env that the observations "
            f"come from, and ask it before each step{remedy}."
        )


class ObservingPolicy(_WarnsOnce):
    """Runs an object with ``predict(observation)`` on ``env``, with zeros in the entries that it may not know.

    A model that sets ``reads_env_observation = True`` gets the env's own observation under any wrappers.
    """

    def __init__(self, model: Any, knows: str, env: Any, view: View) -> None:
        self.model, self.knows = model, shown_knowledge(view.config, knows)
        self._hidden = hidden_keys(view.config, self.knows)
        parameters = inspect.signature(model.predict).parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        self._options = [
            n for n in ("state", "episode_start", "deterministic") if takes_any or n in parameters
        ]
        self._takes_masks = "action_masks" in parameters
        self._masks = mask_source(env) if self._takes_masks else None
        self._reader = ObservationReader(env) if getattr(model, "reads_env_observation", False) else None
        self._bounds: Any = None if self._reader is None else Bounds(cast(Any, view.observation_space))

    @property
    def reads_masks(self) -> bool:
        """Whether it asks its env which actions are allowed."""
        return self._masks is not None

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Any]:
        """The model's action, and its recurrent state. ``action_masks`` are the env's present ones by default."""
        if self._reader is not None:
            observation = self._env_observation(self._reader, observation)
        given = {"state": state, "episode_start": episode_start, "deterministic": deterministic}
        options = {name: given[name] for name in self._options}
        if action_masks is None and self._masks is not None:
            action_masks = self._masks()
        if self._takes_masks and action_masks is not None:
            options["action_masks"] = action_masks
        try:
            result = self.model.predict(blanked(observation, self._hidden), **options)
        except IndexError as error:
            if isinstance(observation, np.ndarray) and str(error).startswith("only integers"):
                raise InputError(_NOT_A_DICT) from error
            raise
        return result if isinstance(result, tuple) else (result, state)

    def _env_observation(self, reader: ObservationReader, observation: Any) -> Observation:
        seen = reader.restored(observation)
        if reader.normalised:
            self._warn(
                "A wrapper normalises the observations, which puts them outside the space that this agent was "
                "trained on. It reads the env's present observation instead. Use norm_obs=False, or no wrapper."
            )
            seen = {}
        elif self._bounds.broken_by(seen):
            self._warn(
                "This observation has values outside the env's observation space, on which the agent was "
                "trained, so its actions mean little. Give it the env's own observations, not normalised ones."
            )
        if not reader.hides_entries or seen.keys() >= self._bounds.space.keys():
            if not seen:
                raise InputError(_NOT_A_DICT)
            return seen
        single = reader.batch_size(observation) is None
        return {**{key: value[0] if single else value for key, value in reader.present().items()}, **seen}
