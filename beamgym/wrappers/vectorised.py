"""A vector env under a list of wrappers, native wherever they allow it."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import gymnasium as gym
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper

from beamgym.engine.lookup import simulators_of
from beamgym.engine.networks import check_networks
from beamgym.errors import InputError, whole_number
from beamgym.policies.layers import is_central_env
from beamgym.registration import make_env, make_vector_env
from beamgym.wrappers.in_cells import WrappedCells
from beamgym.wrappers.ordered import OrderedPicks, VectorOrderedPicks
from beamgym.wrappers.per_layer import PerLayer, VectorPerLayer
from beamgym.wrappers.per_user import PerUser, VectorPerUser
from beamgym.wrappers.users_only import UsersOnly, VectorUsersOnly

Wrapper = Callable[[Any], Any]

# By the class itself: a subclass may do other work.
_VECTOR_FORMS = (
    (OrderedPicks, VectorOrderedPicks),
    (PerLayer, VectorPerLayer),
    (PerUser, VectorPerUser),
    (UsersOnly, VectorUsersOnly),
    (gym.wrappers.FlattenObservation, gym.wrappers.vector.FlattenObservation),
)


def _takes_vector_env(wrapper: Wrapper) -> bool:
    kind = wrapper.func if isinstance(wrapper, partial) else wrapper
    return isinstance(kind, type) and issubclass(kind, VectorWrapper)


def _vector_form(wrapper: Wrapper) -> Wrapper | None:
    if _takes_vector_env(wrapper):
        return wrapper
    return next((form for single, form in _VECTOR_FORMS if single is wrapper), None)


def _wrapped(env: Any, wrappers: Sequence[Any]) -> Any:
    return reduce(lambda inner, wrapper: wrapper(inner), wrappers, env)


def wrapped_vector_env(env_id: str, num_envs: int, wrappers: Sequence[Wrapper], **keywords: Any) -> VectorEnv:
    """``num_envs`` copies of an env with these ``keywords``, under ``wrappers`` from the inside out.

    A wrapper is a class, or a function of a single env. If each is a vector wrapper or has a vector form, the
    env is the native one. Otherwise the copies are single envs that step one after another, which is slower.
    In a network a sub-env is a cell either way.
    """
    if not isinstance(wrappers, list | tuple) or not all(map(callable, wrappers)):
        raise InputError(f"wrappers={wrappers!r} is not valid. Give a list of classes, such as [PerUser].")
    forms = [_vector_form(wrapper) for wrapper in wrappers]
    if all(forms):
        return _wrapped(make_vector_env(env_id, num_envs, **keywords), forms)
    singles = max(index for index, form in enumerate(forms) if form is None) + 1
    if any(map(_takes_vector_env, wrappers[:singles])):
        raise InputError(
            f"{wrappers[singles - 1]!r} wraps a single env, so it cannot follow a vector wrapper. "
            "Put the vector wrappers last."
        )
    mode = keywords.pop("autoreset_mode", AutoresetMode.NEXT_STEP)
    count, wrap = whole_number("num_envs", num_envs), partial(_wrapped, wrappers=wrappers[:singles])
    envs = [make_env(env_id, **keywords)]
    if is_network := is_central_env(envs[0]):
        (simulator,) = simulators_of(envs[0])
        check_networks(simulator.config, count, simulator.model.rank)
        count //= simulator.batch
    envs += [make_env(env_id, **keywords) for _ in range(1, count)]
    if is_network:
        return _wrapped(WrappedCells(envs, wrap), forms[singles:])
    return _wrapped(SyncVectorEnv([partial(wrap, env) for env in envs], autoreset_mode=mode), forms[singles:])


def split_info(info: dict[str, Any] | list[dict[str, Any]], count: int) -> list[dict[str, Any]]:
    """From Gymnasium's dict of arrays, each with a mask under ``_key``, to a dict per sub-env."""
    if not isinstance(info, dict):  # ``DictInfoToList`` has already split it.
        return [dict(each) for each in info]
    infos: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, values in info.items():
        if key.startswith("_") and key[1:] in info:
            continue
        rows = split_info(values, count) if isinstance(values, dict) else values
        present = info[f"_{key}"].tolist() if f"_{key}" in info else [True] * count
        for each, row, has in zip(infos, rows, present, strict=True):
            if has:
                each[key] = row
    return infos
