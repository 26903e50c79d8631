"""Short runs that use every kernel, for ``beamgym compile``.

A kernel is compiled for the types of its arguments, which only a real call shows. The runs go through the tables of
ids, stages, policies, wrappers and families, so they cover whatever is added to those.
"""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from gymnasium.vector import VectorWrapper

import beamgym
from agents.family import FAMILIES
from beamgym import wrappers
from beamgym.compute.kernel_cache import KernelCache
from beamgym.engine.simulator import Simulator
from beamgym.engine.stages import STAGES, stage_names
from beamgym.errors import InputError
from beamgym.jobs import Job
from beamgym.policies.registry import SHIPPED
from beamgym.policies.view import View
from beamgym.registration import ENVIRONMENTS, NETWORKS, cells_of, make_env, make_vector_env

Setting = tuple[str, dict[str, Any]]  # an id and its keywords

SLOTS = 5  # a whole TDD pattern
ENV_SLOTS = 45  # enough for the NR cells to compare two soundings
LONGEST_WAIT = 2000  # slots, for the first packet of the first downlink
RADIOS = ("BeamSched-Small-v0", "BeamSched-NR-v0", "BeamSched-NR-v1")
_OTHER_KEYWORDS = [{"csi": "instantaneous"}, {"csi": "covariance"}, {"power": "per_user"}]
_FEW_USERS = {"users": 3}  # A whole network takes seconds to drop, and has the same kernels.


def _settings_of(part: str) -> list[Setting]:
    """The envs on which a part is used by default."""
    cells: list[Setting] = [(env_id, {}) for env_id in ENVIRONMENTS]
    networks = [(env_id, _FEW_USERS) for env_id in NETWORKS]
    if part == "envs":
        changes = [{keyword: name} for keyword in STAGES for name in stage_names(keyword)] + _OTHER_KEYWORDS
        coordinated = networks[0][0], _FEW_USERS | {"precoder": "coordinated-rzf"}
        changed = [(env_id, each) for each in changes for env_id in RADIOS]
        # With an overhead, the narrow band's stages run in the pipeline and not in the fused step.
        unfused = [(RADIOS[0], each | {"overhead": 0.1}) for each in changes]
        return [*cells, *networks, coordinated, *changed, *unfused]
    if part == "training":
        return [
            (RADIOS[0], {"beams": 6}),
            *((env_id, {}) for env_id in RADIOS),
        ]  # more beams than streams, too
    # Schedulers have a slower way for precoders that are not RZF. The other networks differ as the cells do.
    return [*cells, *((env_id, {"precoder": "zf", "users": 8}) for env_id in RADIOS), networks[0]]


def _make(setting: Setting, is_vector: bool) -> Any:
    env_id, keywords = setting
    if is_vector:
        return make_vector_env(env_id, max(cells_of(env_id, **keywords), 2), **keywords)
    return make_env(env_id, **keywords)


def _play(env: Any, act: Callable[[Any], Any], steps: int = SLOTS, from_first_data: bool = False) -> None:
    with closing(env):
        observation = env.reset(seed=0)[0]
        for _ in range(LONGEST_WAIT if from_first_data else 0):
            if _has_data_to_send(env.unwrapped.simulator):
                break
            observation = env.step(np.zeros(env.action_space.shape, np.float32))[0]
        for _ in range(steps):
            observation = env.step(act(observation))[0]
        if from_first_data:
            env.unwrapped.simulator.metrics(0)


def _has_data_to_send(simulator: Simulator) -> bool:
    """Until then, the schedulers and the traffic's metrics call no kernel."""
    view = View(simulator, 0, "statistical")
    return bool(view.data_share and view.backlog.any())


def use_env(setting: Setting) -> None:
    """Step the single env and the vector env, and call the one public function that has a kernel of its own."""
    for is_vector in False, True:
        env = _make(setting, is_vector)
        _play(env, lambda _, env=env: env.action_space.sample(), ENV_SLOTS, is_vector)  # type: ignore[misc]
    beamgym.rzf_rates(np.eye(2), 1.0)
    env_id, keywords = setting
    if env_id in NETWORKS:  # ``use_policy`` evaluates only on single cells.
        beamgym.evaluate("random", env_id, 1, **keywords | {"optimum": False, "max_episode_steps": 3})


def use_policy(setting: Setting, name: str) -> None:
    """Evaluate a policy, and let it decide for a vector env."""
    env_id, keywords = setting
    # An evaluation would drop a network three more times, to ask for the same decisions.
    if env_id not in NETWORKS:
        bound = {} if name == "exhaustive" else {"optimum": False}  # It is slow, and once is enough.
        beamgym.evaluate(name, env_id, 1, **keywords | bound | {"max_episode_steps": 3})
    envs = _make(setting, True)
    policy = beamgym.make_policy(name, envs)
    _play(envs, lambda observation: policy.predict(observation)[0], 2, from_first_data=True)


def use_wrapper(setting: Setting, name: str) -> None:
    """Step a wrapper, with actions that its mask allows."""
    wrapper = getattr(wrappers, name)
    env = wrapper(_make(setting, issubclass(wrapper, VectorWrapper)))

    def act(_: Any) -> Any:
        action = env.action_space.sample()
        if hasattr(env, "action_masks"):
            return np.reshape(env.action_masks(), (*np.shape(action), -1)).argmax(-1)
        return action

    _play(env, act)


def use_training(setting: Setting, family: str) -> None:
    """Train a family for one short round of each stage."""
    from agents.training import Settings, train  # Only this part needs torch.
    from agents.training.settings import algorithms

    env_id, keywords = setting
    sizes: dict[str, Any] = {"rounds": 1, "imitation_rounds": 1, "envs": 2, "validation_episodes": 1}
    keywords = keywords | {"max_episode_steps": SLOTS}
    for algo, stages in algorithms().items():
        if len(stages) > 1:  # These have every stage that uses a kernel.
            with suppress(InputError), tempfile.TemporaryDirectory() as folder:
                settings = Settings(env_id, keywords, algo, "max-weight", network=family, **sizes)
                train(settings, folder, progress=False)


_AGENTS = [name for name, entry in SHIPPED.items() if entry.startswith("agents.")]
# For each part: what it does with an env, and the names for which it does so.
PARTS: dict[str, tuple[Callable[..., None], Sequence[str | None]]] = {
    "envs": (use_env, [None]),
    "solvers": (use_policy, [name for name in SHIPPED if name not in _AGENTS]),
    "agents": (use_policy, _AGENTS),
    "wrappers": (use_wrapper, wrappers.__all__),
    "training": (use_training, list(FAMILIES)),
}


def first_uses(parts: Sequence[str], chosen: Sequence[Setting] = ()) -> list[Job]:
    """The jobs for these ``parts``, on the ``chosen`` envs or else on all. Each returns ``KernelCache.tally``."""
    # Neighbours come from different parts, so that workers seldom wait for the same kernel.
    jobs = zip_longest(*(_jobs_of(part, chosen) for part in dict.fromkeys(parts)))
    return [job for job in chain.from_iterable(jobs) if job is not None]


def _jobs_of(part: str, chosen: Sequence[Setting]) -> Iterator[Job]:
    use, names = PARTS[part]
    for setting in chosen or _settings_of(part):
        for name in names:
            key = " ".join(
                [f"{part}:", *filter(None, [name]), setting[0], *(f"{k}={v}" for k, v in setting[1].items())]
            )
            yield Job(key, _counted, (use, setting, *filter(None, [name])))


def _counted(use: Callable[..., None], *arguments: Any) -> dict[str, int]:
    before = KernelCache.tally.copy()
    # Not every policy, wrapper or stage suits every env.
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        use(*arguments)
    return dict(KernelCache.tally - before)
