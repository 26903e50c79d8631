"""The native vector environment."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from beamgym.engine.config import Config
from beamgym.engine.curriculum import Curriculum
from beamgym.engine.observation import Observation, action_space, observation_space
from beamgym.engine.request import Request
from beamgym.engine.simulator import Simulator
from beamgym.engine.step import Outcome
from beamgym.env import BeamSchedEnv
from beamgym.errors import InputError, unknown_name, whole_number
from beamgym.mac.schedule import checked_scores
from beamgym.policies.view import View
from beamgym.registration import EPISODE_STEPS


class BeamSchedVectorEnv(VectorEnv):
    """``num_envs`` copies of ``BeamSchedEnv``, stepped as one batch and each truncated by its own step count.

    After ``reset(seed=s)``, sub-env i follows the single env with seed ``s + i`` bit for bit, across episodes
    too. ``autoreset_mode`` takes Gymnasium's three modes. ``max_episode_steps=-1`` never truncates. With
    None the limit is that of the env's id, as in ``gym.make``, and there is none if it was not made by id.
    ``keywords`` are those of ``gym.make``. There is no env checker, so ``disable_env_checker`` changes nothing.

    On a network's id a sub-env is one cell, so ``num_envs`` is a multiple of ``cells``. Network n follows
    ``gym.make`` with seed ``s + n``, and its cells are reset together.
    """

    _observation_request: Request | None = None  # set by the one that is stepping this env

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        *,
        disable_env_checker: bool | None = None,
        **keywords: Any,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs)
        self.max_episode_steps = max_episode_steps
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            raise unknown_name("autoreset_mode", autoreset_mode, [m.value for m in AutoresetMode]) from None
        self.simulator = Simulator(self.num_envs, **keywords)
        self.config: Config = self.simulator.config
        self.render_mode = self.config.render_mode
        self.metadata = {**BeamSchedEnv.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_action_space = action_space(self.config)
        self.single_observation_space = observation_space(self.config, self.simulator.model.rank)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._generators: dict[int, np.random.Generator] = {}
        self._ended = np.zeros(self.num_envs, np.bool_)
        self._curriculum = Curriculum(self.simulator)
        self._views = [View(self.simulator, env, "instantaneous") for env in range(self.num_envs)]
        self._viewer: Any = None

    @property
    def max_episode_steps(self) -> int | None:
        """The time limit, or None if there is none."""
        if self._time_limit is None:
            return self.spec.max_episode_steps if self.spec else None
        return None if self._time_limit == -1 else self._time_limit

    @max_episode_steps.setter
    def max_episode_steps(self, steps: int | None) -> None:
        self._time_limit = steps if steps is None or steps == -1 else whole_number("max_episode_steps", steps)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """A sentence for each preset of the id that was changed or left out, and each guess about the channels."""
        return self.config.assumptions

    @property
    def channel(self) -> np.ndarray:
        """The channels g_n (num_envs, N, M), or (num_envs, F, N, M) with sub-bands, that the next step will use."""
        return np.array([view.channel for view in self._views])

    @property
    def estimate(self) -> np.ndarray:
        """The estimates of ``channel``, in its shape, on which the next step's precoders are built."""
        return np.array([view.estimate for view in self._views])

    @property
    def weights(self) -> np.ndarray:
        """The weights w (num_envs, N) on the users' rates, unscaled."""
        return np.array([view.weights for view in self._views])

    @property
    def total_power(self) -> float:
        """P, at unit noise power. It is the same in every sub-env."""
        return self.simulator.power

    @property
    def np_random(self) -> np.random.Generator:
        """Assigning a generator seeds each sub-env's own from it."""
        return super().np_random

    @np_random.setter
    def np_random(self, value: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = value, -1
        self._generators = dict(
            enumerate(map(np.random.default_rng, value.integers(2**63, size=self.num_envs)))
        )

    def reconfigure(self, **keywords: Any) -> None:
        """Change ``keywords`` such as ``snr_db``, from the next time that all sub-envs are reset together.

        One that would change a space gets a warning.
        """
        self._curriculum.request(keywords)

    def set_attr(self, name: str, values: Any) -> None:
        """``reconfigure`` the keyword ``name``, as on Gymnasium's vector envs. The sub-envs share its ``values``."""
        self.reconfigure(**{name: values})

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Reset every sub-env, or those where ``options["reset_mask"]`` is true.

        ``seed`` is that of the first sub-env, or a list with one for each. A network takes its first cell's.
        Other ``options`` are keywords, as for ``reconfigure``.
        """
        seeds = self._seeds(seed)
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, np.bool_)))
        if mask.shape != (self.num_envs,) or mask.dtype != np.bool_:
            raise InputError(
                f"reset_mask has shape {mask.shape} and type {mask.dtype}. Give {self.num_envs} booleans."
            )
        cells = self.config.cells
        if (mask != mask[::cells].repeat(cells)).any():
            raise InputError(
                f"reset_mask covers only part of a network, whose cells can only be reset together. Give all "
                f"{cells} sub-envs of each network the same value."
            )
        if not mask.all():
            self.simulator.require_reset()
        self._curriculum.request(options)
        if isinstance(seed, int):
            super().reset(seed=seed)
        for env in np.flatnonzero(mask)[::cells].tolist():
            if seeds[env] is not None or env not in self._generators:
                self._generators[env] = seeding.np_random(seeds[env])[0]
        self._restart(mask)
        return self._observe(), {}

    def step(
        self, actions: np.ndarray
    ) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Play one slot in every sub-env, with the scores ``actions`` (num_envs, F · N + M).

        A bad action raises ``ValueError`` and changes none of them.
        """
        scores = checked_scores(actions, (self.num_envs, self.config.action_size))
        some_ended = np.count_nonzero(self._ended) > 0  # This is quicker than any().
        if some_ended and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded(
                f"Sub-envs {np.flatnonzero(self._ended).tolist()} have ended and autoreset is disabled. "
                'Call reset(options={"reset_mask": truncated}) first.'
            )
        active = ~self._ended
        early: Observation | None = None if self._observation_request else {}
        outcome = self.simulator.step(scores, active if some_ended else None, early)
        if some_ended:
            self._restart(~active)
        truncated = self.simulator.steps >= (self.max_episode_steps or np.inf)
        self._ended = truncated.copy()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and np.count_nonzero(truncated):
            info = self._final_info(outcome, truncated, early)
            early = None
            self._restart(truncated)
        else:
            info = _masked_info(outcome, active)
        return self._observe(early), outcome.reward, np.zeros(self.num_envs, np.bool_), truncated, info

    def render(self) -> Any:
        """A frame for each sub-env. A window shows the first one only."""
        if self.render_mode is None:
            return (None,) * self.num_envs
        if self._viewer is None:
            from beamgym.render import Viewer

            self._viewer = Viewer(self.render_mode, self.metadata["render_fps"])
        shown = 1 if self.render_mode == "human" else self.num_envs
        return tuple(self._viewer.render(self.simulator, env) for env in range(shown))

    def close_extras(self, **kwargs: Any) -> None:
        if getattr(self, "_viewer", None) is not None:
            self._viewer.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_viewer": None}

    def _seeds(self, seed: int | Sequence[int | None] | None) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if not isinstance(seed, Sequence | np.ndarray):
            first = whole_number("seed", seed, low=0)
            return [first + env // self.config.cells for env in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise InputError(f"Got {len(seed)} seeds for {self.num_envs} envs. Give one each, or one number.")
        return [None if each is None else whole_number("seed", each, low=0) for each in seed]

    def _restart(self, mask: np.ndarray) -> None:
        if self._curriculum.waiting and mask.all():
            self._curriculum.apply()
            self.config = self.simulator.config
        elif self._curriculum.waiting and mask.any():
            warnings.warn(
                "The sub-envs share their keywords, so the new ones wait until all are reset together.",
                stacklevel=3,
            )
        cells = self.config.cells
        for env in np.flatnonzero(mask)[::cells].tolist():
            self.simulator.reset(env, self._generators[env])
            self._ended[env : env + cells] = False

    def _observe(self, early: Observation | None = None) -> Observation:
        if self.render_mode == "human":
            self.render()
        request = self._observation_request
        return request.observe(self.simulator) if request else self.simulator.observe(early=early)

    def _final_info(self, outcome: Outcome, ended: np.ndarray, early: Observation | None) -> dict[str, Any]:
        """The info of a step whose ended sub-envs are about to restart."""
        observation = self.simulator.observe(early=early)
        final = np.full(self.num_envs, None, object)
        for env in np.flatnonzero(ended):
            final[env] = {key: value[env] for key, value in observation.items()}
        return {
            **_masked_info(outcome, ~ended),
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": _masked_info(outcome, ended),
            "_final_info": ended.copy(),
        }


def _masked_info(outcome: Outcome, present: np.ndarray) -> dict[str, Any]:
    """Gymnasium's layout: an array per key, and under ``_key`` which sub-envs have it."""
    info: dict[str, Any] = {}
    if count := np.count_nonzero(present):
        everyone = count == len(present)
        for key, values in outcome.info.items():
            info[key] = values if everyone else (values.T * present).T
            info[f"_{key}"] = present.copy()
    return info
