"""A network as PettingZoo's ``ParallelEnv``. PettingZoo is optional, so it is imported only on use."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from beamgym.errors import InputError, missing_extra
from beamgym.registration import cells_of
from beamgym.wrappers.vectorised import wrapped_vector_env

if TYPE_CHECKING:
    from beamgym.parallel.env import BeamSchedParallelEnv


def parallel_env(
    env_id: str = "BeamSched-Network-v0", wrappers: Sequence[Callable[[Any], Any]] = (), **keywords: Any
) -> "BeamSchedParallelEnv":
    """The network ``env_id`` with an agent in each cell. It needs the ``pettingzoo`` extra.

    Args:
        env_id: the id of a network. That of a single cell gives one agent.
        wrappers: what each agent's cell is wrapped in, from the inside out, such as ``[PerUser]``.
        **keywords: those of ``gym.make``.
    """
    try:
        from beamgym.parallel.env import BeamSchedParallelEnv
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != "pettingzoo":
            raise
        raise missing_extra("pettingzoo", "pettingzoo") from error
    if "max_cycles" in keywords:
        raise InputError("The time limit is not called max_cycles here. Give it as max_episode_steps.")
    cells = cells_of(env_id, **{key: each for key, each in keywords.items() if key != "max_episode_steps"})
    return BeamSchedParallelEnv(wrapped_vector_env(env_id, cells, wrappers, **keywords), env_id)
