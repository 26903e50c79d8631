"""The native vector env as a Stable-Baselines3 ``VecEnv``. Importing this module loads torch."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import iterate
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from beamgym.engine.config import KEYWORDS
from beamgym.errors import InputError, unknown_name, whole_number
from beamgym.policies.layers import downlinks_of, is_central_env
from beamgym.policies.view import View
from beamgym.wrappers.vectorised import split_info, wrapped_vector_env

# These attributes of ``BeamSchedEnv`` are given for each sub-env, so that code written for ``DummyVecEnv`` works.
_PER_ENV: dict[str, Callable[[View], Any]] = {
    "queues": lambda view: view.queues,
    "weights": lambda view: view.weights,
    "channel": lambda view: view.channel,
    "factors": lambda view: view.factors.copy(),
    "total_power": lambda view: view.power,
    "covariance": lambda view: lambda: view.factors @ view.factors.conj().transpose(0, 2, 1),
}
_SHARED_SPACES = {"action_space": "single_action_space", "observation_space": "single_observation_space"}


class _EpisodeTotals:
    """The return and the length of each sub-env's episode so far."""

    def __init__(self, count: int) -> None:
        self._returns, self._lengths, self._start = np.zeros(count), np.zeros(count, np.int64), time.time()

    def clear(self) -> None:
        self._returns[:] = self._lengths[:] = 0

    def add(self, rewards: np.ndarray) -> None:
        self._returns += rewards
        self._lengths += 1

    def take(self, env: int) -> dict[str, Any]:
        """An episode that has ended, as ``Monitor`` reports it."""
        totals = {
            "r": self._returns[env].item(),
            "l": self._lengths[env].item(),
            "t": time.time() - self._start,
        }
        self._returns[env] = self._lengths[env] = 0
        return totals


class SB3VecEnv(VecEnv):
    """Adapts Gymnasium's ``vector_env``, in any autoreset mode and under any vector wrappers.

    As Stable-Baselines3 expects, the step that ends an episode returns the next episode's first observation,
    and its info holds ``terminal_observation`` and ``TimeLimit.truncated``. With ``monitor`` it also holds the
    ``episode`` entry of Stable-Baselines3's ``Monitor``, for the rewards that come out of the wrappers, unless one
    of the wrappers has made that entry.
    """

    def __init__(self, vector_env: VectorEnv, monitor: bool = False) -> None:
        if not isinstance(vector_env, VectorEnv):
            raise InputError(
                f"SB3VecEnv takes a Gymnasium vector env, not {type(vector_env).__name__}. "
                "Make one with gym.make_vec, or use make_sb3_env."
            )
        self.env = vector_env
        self._resets_itself = vector_env.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
        self._actions: np.ndarray | None = None
        self._monitor = _EpisodeTotals(vector_env.num_envs) if monitor else None
        self._cells: int = getattr(getattr(vector_env.unwrapped, "config", None), "cells", 1)
        super().__init__(
            vector_env.num_envs, vector_env.single_observation_space, vector_env.single_action_space
        )
        self.metadata = {**vector_env.metadata, **self.metadata}

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Give sub-env i the ``seed`` + i at the next reset. In a network, i is the number of the network."""
        seeds = super().seed(seed)
        self._seeds = [seeds[env // self._cells] for env in range(self.num_envs)]
        return self._seeds

    def reset(self) -> Any:
        """Start a new episode in every sub-env, with the seeds of the last ``seed()`` if there was one."""
        seeds: Any = self._seeds if any(seed is not None for seed in self._seeds) else None
        observation, info = self.env.reset(seed=seeds, options=self._options[0] or None)
        self.reset_infos = split_info(info, self.num_envs)
        if self._monitor:
            self._monitor.clear()
        self._reset_seeds()
        self._reset_options()
        return observation

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observation, rewards, terminated, truncated, info = self.env.step(self._actions)
        infos = split_info(info, self.num_envs)
        done = terminated | truncated
        ended = np.flatnonzero(done).tolist()
        if self._resets_itself:
            for env in ended:
                after = infos[env]
                infos[env] = {**after.pop("final_info", {}), "terminal_observation": after.pop("final_obs")}
                infos[env].update(after)
        elif ended:
            last = list(iterate(self.env.observation_space, observation))
            # Some of Gymnasium's wrappers take no mask, and sub-envs that start together need none.
            observation, info = self.env.reset(options=None if done.all() else {"reset_mask": done.copy()})
            reset_infos = split_info(info, self.num_envs)
            for env in ended:
                infos[env]["terminal_observation"], self.reset_infos[env] = last[env], reset_infos[env]
        for each, cut in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            each["TimeLimit.truncated"] = cut
        if self._monitor:
            self._monitor.add(rewards)
            for env in ended:
                infos[env].setdefault("episode", self._monitor.take(env))
        return observation, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[Any]:
        """A frame for each sub-env, or for each network, if the render mode is ``rgb_array``."""
        frames = self.env.render() if self.render_mode == "rgb_array" else None
        return list(frames or [None] * self.num_envs)[:: self._cells]

    def has_attr(self, attr_name: str) -> bool:
        """Whether ``get_attr`` knows this name."""
        shared = any(hasattr(layer, attr_name) for layer in self._layers())
        return (
            shared
            or attr_name in _PER_ENV
            or self._is_keyword(attr_name)
            or bool(self._single_owners(attr_name))
        )

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Each sub-env's own ``queues``, ``weights``, ``channel`` or ``factors``, or the keyword in force.

        On the native vector env, all else is shared.
        """
        chosen = self._chosen(indices)
        if self._is_keyword(attr_name):
            configs = [simulator.config for simulator, _ in downlinks_of(self.env)]
            return [getattr(configs[env * len(configs) // self.num_envs], attr_name) for env in chosen]
        if attr_name in _PER_ENV and not any(map(is_central_env, self._singles())):
            views = []
            for simulator, row in downlinks_of(self.env):
                simulator.require_reset()
                views.append(View(simulator, row, "instantaneous"))
            return [_PER_ENV[attr_name](views[env]) for env in chosen]
        if singles := self._single_owners(attr_name):
            return [singles[env].get_wrapper_attr(attr_name) for env in chosen]
        name = _SHARED_SPACES.get(attr_name, attr_name)
        return [getattr(self._owner(name), name)] * len(chosen)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute on the outermost wrapper that has it, or a keyword such as ``snr_db`` at the next reset."""
        if attr_name in _PER_ENV or attr_name == "config":
            raise InputError(f"{attr_name} is read-only. Make a new env with the keywords you want.")
        if self._is_keyword(attr_name):
            self.env_method("reconfigure", indices=indices, **{attr_name: value})
        elif singles := self._single_owners(attr_name):
            for env in self._chosen(indices):
                singles[env].set_wrapper_attr(attr_name, value)
        else:
            self._require_all(indices, f"set {attr_name}")
            if not self.has_attr(attr_name):
                unknown = unknown_name("keyword", attr_name, KEYWORDS)
                warnings.warn(f"{attr_name} is stored, but the env does not read it. {unknown}", stacklevel=2)
            setattr(self._owner(attr_name), attr_name, value)

    def set_options(self, options: list[dict] | dict | None = None) -> None:
        """Options for the next ``reset()``. Keywords among them apply at an automatic reset too, as in ``learn``."""
        super().set_options(options)
        keywords = [{k: v for k, v in each.items() if self._is_keyword(k)} for each in self._options]
        self._options = [{k: v for k, v in each.items() if not self._is_keyword(k)} for each in self._options]
        separate = bool(self._singles()) and self._cells == 1
        if separate:
            for env, each in enumerate(keywords):
                if each:
                    self.env_method("reconfigure", indices=env, **each)
        elif keywords[0]:
            self.env_method("reconfigure", **keywords[0])
        if (not separate and _differ(keywords)) or _differ(self._options):
            warnings.warn(
                "The sub-envs are reset together, so all of them get the first one's options.", stacklevel=2
            )

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        """Call the vector env's method once. A result with an entry per sub-env is split among them."""
        if method_name in _PER_ENV or self._single_owners(method_name):
            return [method(*method_args, **method_kwargs) for method in self.get_attr(method_name, indices)]
        if method_name in ("reset", "step"):
            raise InputError(f"Call {method_name}() on the VecEnv itself, not through env_method.")
        if method_name not in ("render", "action_masks"):
            self._require_all(indices, f"call {method_name}")
        result = getattr(self._owner(method_name), method_name)(*method_args, **method_kwargs)
        listed = isinstance(result, tuple | list) or np.ndim(result) > 0
        return [
            result[env] if listed and len(result) == self.num_envs else result
            for env in self._chosen(indices)
        ]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """For each sub-env, whether this vector wrapper or single env's wrapper is around it."""
        shared = any(isinstance(layer, wrapper_class) for layer in self._layers())
        shared |= wrapper_class is Monitor and self._monitor is not None
        singles = self._singles()
        return [
            shared or bool(singles and is_wrapped(singles[env], wrapper_class))
            for env in self._chosen(indices)
        ]

    def _is_keyword(self, name: str) -> bool:
        """Whether ``name`` is a keyword of a beamgym env under here, and no wrapper's attribute."""
        if (
            name not in KEYWORDS
            or any(hasattr(layer, name) for layer in self._layers())
            or self._single_owners(name)
        ):
            return False
        return hasattr(self.env.unwrapped, "reconfigure") or bool(self._single_owners("reconfigure"))

    def _singles(self) -> list[Any]:
        """The sub-envs, if they are objects of their own in this process."""
        return self.env.unwrapped.envs if isinstance(self.env.unwrapped, SyncVectorEnv) else []

    def _single_owners(self, name: str) -> list[Any]:
        """The single sub-envs, if they have this attribute and no vector wrapper has it."""
        singles = [] if any(hasattr(layer, name) for layer in self._layers()) else self._singles()
        return singles if all(single.has_wrapper_attr(name) for single in singles) else []

    def _layers(self) -> Iterator[Any]:
        """The wrappers from the outside in, then the vector env."""
        layer: Any = self.env
        while layer is not None:
            yield layer
            layer = vars(layer).get("env")

    def _owner(self, name: str) -> Any:
        return next((layer for layer in self._layers() if hasattr(layer, name)), self.env)

    def _chosen(self, indices: VecEnvIndices) -> list[int]:
        listed = [indices] if isinstance(indices, np.integer) else self._get_indices(indices)
        return [range(self.num_envs)[env] for env in listed]

    def _require_all(self, indices: VecEnvIndices, what: str) -> None:
        if len(set(self._chosen(indices))) < self.num_envs:
            raise InputError(f"Cannot {what} for some sub-envs only: they are one object. Leave indices out.")


def _differ(options: Sequence[dict[str, Any]]) -> bool:
    return len(set(map(repr, options))) > 1


def make_sb3_env(
    env_id: str,
    num_envs: int,
    seed: int | None = None,
    wrappers: Sequence[Callable[[Any], Any]] = (),
    **keywords: Any,
) -> SB3VecEnv:
    """``num_envs`` copies of the env ``env_id`` for Stable-Baselines3. Sub-env i starts from the seed ``seed + i``.

    ``wrappers`` apply in the order given, as in ``beamgym.wrappers.vectorised.wrapped_vector_env``. ``keywords``
    are those of ``gym.make_vec``. An algorithm that is given its own ``seed`` reseeds the env. The env reports its
    episodes' returns and lengths as ``Monitor`` does.

    In a network a sub-env is a cell, so ``num_envs`` is a multiple of the cells. Network n starts from ``seed + n``.
    """
    env = SB3VecEnv(wrapped_vector_env(env_id, num_envs, wrappers, **keywords), monitor=True)
    if seed is not None:
        env.seed(whole_number("seed", seed, low=0))
    return env
