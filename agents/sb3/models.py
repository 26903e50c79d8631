"""Users' Stable-Baselines3 and sb3-contrib models, as objects or zips, with what they need to be played rightly."""

import copy
import inspect
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file

from agents.sb3.stock import StockAgent
from beamgym.errors import InputError
from beamgym.evaluation.episode import seeded_globals
from beamgym.evaluation.normalising import Statistics, load_normaliser, require_trusted
from beamgym.identity import identify
from beamgym.policies.layers import layers_of, out_of_bounds, shapes_of, single_space
from beamgym.policies.view import View

_TRAINING_ONLY = ("env", "_vec_normalize_env", "rollout_buffer", "replay_buffer", "_logger")
_SHARED_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")
_GIVE_STATISTICS = (
    "Give the VecNormalize, or the file that its save() wrote, as the last of wrappers= (--wrappers)."
)


class SB3Model:
    """An algorithm or a policy, apart from its training env. It keeps nothing from one episode to the next."""

    def __init__(self, model: Any, name: object = "This model") -> None:
        self.model, self.name = model, name
        self.observation_space, self.action_space = model.observation_space, model.action_space
        self.trained_normalised = False
        """Whether it is certain to have been trained on normalised observations."""
        self.statistics: Statistics | None = None
        self.doubt: str | None = None
        """Why the normalisation may be wrong, unless the user gives the statistics."""
        self.trained_under: list[str] = []
        """The wrappers that changed its observations or actions in training, where they are known."""
        self.exploration = 0.0
        """The share of random actions when a Q-network from a zip samples, which its algorithm would add."""
        if hasattr(model, "knows"):
            self.knows = model.knows

    @property
    def predict(self) -> Any:
        """The model's own ``predict``, whose parameters say whether it takes masks."""
        return self._explore if self.exploration else self.model.predict

    def _explore(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        action, state = self.model.predict(observation, state, episode_start, deterministic)
        if not deterministic and np.random.rand() < self.exploration:  # noqa: NPY002
            action = np.random.randint(self.action_space.n, size=action.shape)  # noqa: NPY002
        return action, state

    @cached_property
    def fingerprint(self) -> str | None:
        """The identity of its code, settings and weights, without what the latest forward pass left behind."""
        policy = getattr(self.model, "policy", self.model)
        parts = [
            (type(each), {k: v for k, v in vars(each).items() if k != "training" and _is_setting(v)})
            for each in (self.model, *policy.modules())
        ]
        return identify(parts, dict(policy.state_dict()), self.statistics)

    def adapted(self, view: View, env: Any = None) -> Any:
        """A policy for the env's own observation and action if there can be one, else for those of ``env``."""
        fits = env is not None and all(
            shapes_of(single_space(env, kind)) == shapes_of(getattr(self, f"{kind}_space"))
            for kind in ("observation", "action")
        )
        if fits and not isinstance(single_space(env, "observation"), gym.spaces.Dict):
            return self
        try:
            return StockAgent(self.model, view, None, self.name)
        except InputError:
            if fits:
                return self
            raise

    def __deepcopy__(self, memo: dict[int, Any]) -> "SB3Model":
        return self


def sb3_model(source: Any, allow_pickle: bool = False) -> SB3Model:
    """The model in ``source``: an SB3 algorithm or policy, or with ``allow_pickle`` the path of a zip."""
    if isinstance(source, Path):
        return _from_zip(source, allow_pickle)
    if isinstance(source, BasePolicy):
        return SB3Model(source)
    bare = copy.copy(source)
    vars(bare).update(dict.fromkeys(_TRAINING_ONLY))
    model = SB3Model(bare)
    if source.env is not None:
        changing = gym.ObservationWrapper | gym.ActionWrapper
        model.trained_under = [type(x).__name__ for x in layers_of(source.env) if isinstance(x, changing)]
    if (normaliser := source.get_vec_normalize_env()) is not None:
        model.statistics, model.trained_normalised = Statistics.of(normaliser), normaliser.norm_obs
    else:
        _read_traces(model, vars(source))
    return model


def _from_zip(path: Path, allow_pickle: bool) -> SB3Model:
    require_trusted(path, "agent file", allow_pickle)
    try:
        data, parameters, _ = load_from_zip_file(path, device="cpu")
        saved: Any = data
        with seeded_globals(0):  # State-dependent exploration draws its noise as it loads.
            policy = _saved_policy(saved, dict[str, Any](parameters)["policy"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is not a whole Stable-Baselines3 zip ({error}). Save it again.") from error
    model = SB3Model(policy, path)
    model.exploration = saved.get("exploration_rate", 0.0)
    _read_traces(model, saved)
    if model.doubt or saved.get("_last_obs") is None:
        _find_statistics(model, path, saved.get("_last_obs"))
    return model


def _saved_policy(saved: Mapping[str, Any], weights: Any) -> Any:
    kind, explores = saved["policy_class"], saved.get("use_sde")
    options = saved["policy_kwargs"] | ({"use_sde": True} if explores else {})
    options.pop("device", None)
    # The learning rate comes third, except in the policies of ARS, which has no optimiser.
    rate = () if list(inspect.signature(kind).parameters)[2:3] == ["net_arch"] else (lambda _: 0.0,)
    policy = kind(saved["observation_space"], saved["action_space"], *rate, **options)
    policy.load_state_dict(weights)
    if explores:
        policy.reset_noise()
    return policy


def _read_traces(model: SB3Model, saved: Mapping[str, Any]) -> None:
    """SB3 does not save whether observations were normalised, but it saves the last one, and a raw one.

    Normalised values fall on both sides of 0, so they leave any space that has entries of one sign.
    """
    last, raw, space = saved.get("_last_obs"), saved.get("_last_original_obs"), model.observation_space
    if raw is None and "_last_original_obs" in saved:  # It is absent only if it was excluded from a zip.
        return
    if last is not None and out_of_bounds(last, space):
        model.trained_normalised = True
        model.doubt = (
            f"{model.name} was trained behind VecNormalize, whose statistics are not saved with it. It is scored "
            f"on raw observations, which is not how it was trained. {_GIVE_STATISTICS}"
        )
    elif last is None or not (_has_unsigned_entries(space) or (raw is not None and _close(last, raw))):
        model.doubt = (
            f"{model.name} may have been trained on normalised observations, and is scored on raw ones. "
            f"{_GIVE_STATISTICS}"
        )


def _find_statistics(model: SB3Model, path: Path, last: Any) -> None:
    """Take the statistics beside the zip. A file that other zips may share must be seen to be this one's."""
    for file in _statistics_files(path):
        if not file.is_file():
            continue
        normaliser = load_normaliser(file, allow_pickle=True)
        statistics = Statistics.of(normaliser)
        if shapes_of(normaliser.observation_space) != shapes_of(model.observation_space):
            continue
        if model.trained_normalised and not statistics.moments:
            continue
        raw = vars(normaliser).get("old_obs")
        together = last is not None and raw is not None and _close(statistics.normalise(raw), last)
        if together or file.name not in _SHARED_NAMES:
            model.statistics, model.doubt = statistics, None
            return
        if model.trained_normalised and model.statistics is None:
            model.statistics = statistics
            model.doubt = (
                f"{path} is scored with the normalisation statistics in {file}, which were saved at another "
                f"moment or by another run. {_GIVE_STATISTICS}"
            )


def _statistics_files(path: Path) -> Iterator[Path]:
    """Under the zip's own name, then as ``CheckpointCallback``, SB3's guide and the RL Zoo name them."""
    yield path.with_name(f"{path.stem}_vecnormalize.pkl")
    if checkpoint := re.fullmatch(r"(.*)_(\d+_steps)", path.stem):
        yield path.with_name(f"{checkpoint[1]}_vecnormalize_{checkpoint[2]}.pkl")
    yield from (path.with_name(name) for name in _SHARED_NAMES)
    yield from sorted(path.parent.glob(f"*-v[0-9]*/{_SHARED_NAMES[0]}"))


def _has_unsigned_entries(space: Any) -> bool:
    boxes = space.values() if isinstance(space, gym.spaces.Dict) else [space]
    return any(isinstance(box, gym.spaces.Box) and (box.low >= 0).any() for box in boxes)


def _close(one: Any, other: Any) -> bool:
    if isinstance(one, Mapping):
        return all(_close(one[key], other[key]) for key in one)
    return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=1e-4, atol=1e-5)


def _is_setting(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_setting, value))
    return isinstance(value, bool | int | float | str | np.ndarray | type) or hasattr(value, "__code__")
