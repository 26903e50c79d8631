"""The wrappers that a policy is played under: those that the user gave, and those inferred from its spaces."""

import inspect
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from beamgym import wrappers as own_wrappers
from beamgym.errors import InputError, unknown_name
from beamgym.evaluation.normalising import Statistics, is_normaliser, load_normaliser
from beamgym.identity import short_name
from beamgym.own import load_entry
from beamgym.policies.bound import ObservingPolicy, SchedulerPolicy
from beamgym.policies.layers import downlinks_of, fits, has_spaces, is_central_env, layers_of, shapes_of
from beamgym.policies.registry import SavedAgent, bind, is_ready
from beamgym.policies.view import View

Wrapper = Callable[[gym.Env], gym.Env]

_OWN = {
    name: value
    for name in own_wrappers.__all__
    if inspect.isclass(value := getattr(own_wrappers, name)) and issubclass(value, gym.Wrapper)
}


class Wrapped(NamedTuple):
    """An env under the wrappers that a policy's ``source`` needs."""

    source: Any
    env: gym.Env
    wrappers: list[Wrapper]
    warnings: list[str]
    """The reasons why the policy may still not see what it saw in training."""

    def policy(self) -> SchedulerPolicy | ObservingPolicy:
        """Make the policy, once the env has been reset."""
        policy = bind(self.source, self.env)
        own = View(*downlinks_of(self.env)[0], "statistical").action_space
        acts_on_env = isinstance(policy, SchedulerPolicy) or hasattr(policy.model, "reads_env_observation")
        if acts_on_env and shapes_of(self.env.action_space) != shapes_of(own):
            raise InputError(
                f"This policy gives the env's own action, but a wrapper takes {self.env.action_space}. Give "
                'that wrapper to your own policy alone: wrappers={"mine": [UsersOnly]} (--wrappers mine=UsersOnly).'
            )
        return policy


def checked_wrappers(given: Any, allow_pickle: bool) -> tuple[Wrapper, ...]:
    """Functions that wrap a single env, from one or a list of classes, functions, names and ``VecNormalize``s.

    A name is that of a wrapper of beamgym or Gymnasium, ``module:name``, or the path of saved statistics.
    """
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return tuple(_wrapper(each, allow_pickle) for each in listed)


def wrapper_name(wrapper: Wrapper) -> str:
    """What a report calls a wrapper."""
    return "VecNormalize" if isinstance(wrapper, Statistics) else short_name(wrapper)


def wrap_for(source: Any, env: gym.Env, given: Sequence[Wrapper] = ()) -> Wrapped:
    """Apply ``given`` in order, then any wrappers that a model's spaces and normalisation still need."""
    if isinstance(source, SavedAgent):
        source = source(View(*downlinks_of(env)[0], "statistical"))
    # If the last wrapper is a normalisation, it stays outside the inferred ones.
    last = [each for each in given[-1:] if isinstance(each, Statistics)]
    wrappers, warnings = list(given[: len(given) - len(last)]), list[str]()
    env = _applied(wrappers, env)
    if is_ready(source) and has_spaces(source):
        more = _inferred_wrappers(source, env)
        env, wrappers = _applied(more, env), wrappers + more
    if hasattr(source, "trained_under"):
        warnings += _differences(source, env)
        if not any(isinstance(each, Statistics) for each in given):
            last = [] if source.statistics is None else [source.statistics]
            warnings += [source.doubt] if source.doubt else []
    last = [each for each in last if each.moments]
    return Wrapped(source, _applied(last, env), wrappers + last, warnings)


def plays_in_cells(source: Any, env: gym.Env, given: Sequence[Wrapper]) -> bool:
    """Whether ``env`` is a network, and ``source`` is a policy for one cell rather than for the central env."""
    if not is_central_env(env) or getattr(source, "central", False):
        return False
    if is_ready(source) and has_spaces(source):
        with suppress(Exception):  # A cell's wrappers may raise anything on the central env.
            return not fits(source, wrap_for(source, env, given).env)
    return True


def _wrapper(given: Any, allow_pickle: bool) -> Wrapper:
    if isinstance(given, str | os.PathLike):
        text = os.fspath(given)
        if os.path.isfile(text) or text.endswith(".pkl") or os.sep in text:
            given = load_normaliser(Path(text), allow_pickle)
        elif ":" in text:
            given = load_entry(text)
        elif text in _OWN or text in gym.wrappers.__all__:
            given = _OWN.get(text) or getattr(gym.wrappers, text)
        else:
            raise unknown_name("wrapper", text, [*_OWN, "FlattenObservation"])
    if is_normaliser(given):
        return Statistics.of(given)
    if not callable(given) or (inspect.isclass(given) and not issubclass(given, gym.Env)):
        raise InputError(
            f"{given!r} does not wrap a single env. Give a class such as UsersOnly, a function from env to env, "
            "or the VecNormalize object that the model was trained behind."
        )
    return given


def _applied(wrappers: Sequence[Wrapper], env: gym.Env) -> gym.Env:
    for wrapper in wrappers:
        try:
            inspect.signature(wrapper).bind(env)
        except TypeError as error:
            raise InputError(
                f"The wrapper {wrapper_name(wrapper)} needs more than an env ({error}). Bind its other "
                "arguments with functools.partial."
            ) from None
        if not isinstance(env := wrapper(env), gym.Env):
            raise InputError(f"The wrapper {wrapper_name(wrapper)} returned {env!r}. Return the wrapped env.")
    return env


def _spaces(holder: Any) -> list[Any]:
    return [getattr(holder, name, None) for name in ("observation_space", "action_space")]


def _candidates(model: Any, env: gym.Env) -> Iterator[tuple[list[Wrapper], gym.Env]]:
    """Each stack of at most one of our wrappers and one that reshapes the observation, shortest first."""
    reshaping: list[Wrapper] = [gym.wrappers.FlattenObservation]
    if isinstance(model.observation_space, gym.spaces.Dict):
        reshaping = [partial(gym.wrappers.FilterObservation, filter_keys=list(model.observation_space))]
    for outer, inner in itertools.product([None, *reshaping], [None, *_OWN.values()]):
        wrappers = [each for each in (inner, outer) if each is not None]
        try:
            yield wrappers, _applied(wrappers, env)
        except (ValueError, TypeError, AssertionError):  # That wrapper does not go on this env.
            continue


def _inferred_wrappers(model: Any, env: gym.Env) -> list[Wrapper]:
    """The wrappers that give the model's spaces. A match of shapes and bounds is preferred to one of shapes alone."""
    shapes, alike = [shapes_of(each) for each in _spaces(model)], []
    for wrappers, wrapped in _candidates(model, env):
        if _spaces(wrapped) == _spaces(model):
            return wrappers
        if [shapes_of(each) for each in _spaces(wrapped)] == shapes:
            alike.append(wrappers)
    if alike or not hasattr(model, "trained_under"):
        return alike[0] if alike and hasattr(model, "trained_under") else []
    raise InputError(
        f"{model.name} was trained on observations {shapes[0]} and actions {shapes[1]}, but this env has "
        f"{shapes_of(env.observation_space)} and {shapes_of(env.action_space)}, and none of beamgym's wrappers "
        "makes up the difference. Use the sizes that it was trained on, and give its wrappers as wrappers= "
        "(--wrappers)."
    )


def _differences(model: Any, env: gym.Env) -> Iterator[str]:
    """Warnings that a wrapper may have changed the values in training, and is missing now."""
    present = {type(layer).__name__ for layer in layers_of(env)}
    remedy = (
        "If a wrapper changed the values, the score is wrong without it: give it in wrappers= (--wrappers)."
    )
    if missing := [name for name in model.trained_under if name not in present]:
        yield f"{model.name} was trained under {', '.join(missing)}, and is played without. {remedy}"
    elif _spaces(env) != _spaces(model):
        yield f"{model.name} was trained on spaces of the same shapes, but of other bounds or types. {remedy}"
