"""The env and the solvers against plain NumPy, at 64/40/20 with new fading in every step."""

import importlib.util
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import beamgym
from beamgym.compute.threads import thread_count
from beamgym.engine.request import Request
from beamgym.policies.bound import SchedulerPolicy
from beamgym.wrappers import PerUser, VectorPerUser
from benchmarks.plain_step import PlainDownlink, plain_rates
from benchmarks.timing import Table, duration, median_seconds
from tests.oracles.literal_igs import literal_igs

ENVS = 256
EPISODE = 200


def fresh_env(env_id: str = "BeamSched-v0", seed: int = 0, **keywords: Any) -> Any:
    """An unwrapped env, reset."""
    env = gym.make(env_id, coherence_steps=1, **keywords).unwrapped
    env.reset(seed=seed)
    return env


def play(step: Callable[[np.ndarray], object], actions: np.ndarray) -> None:
    """Step through the actions, keeping nothing."""
    for action in actions:
        step(action)


def agent_decisions() -> Table:
    """Means over four drops. The policies take turns slot by slot, each in its own copy of the env.

    Each is called as ``evaluate`` does it, so a solver is spared the check of the observation, and the agent is not.
    """
    rows = [["env", "policy", "decision", "`pretrained` over it"]]
    for env_id, rivals in (
        ("BeamSched-v0", ("igs", "pretrained-1")),
        ("BeamSched-Large-v0", ("igs",)),
        ("BeamSched-NR-v0", ("pf-greedy", "robust-greedy")),
    ):
        envs = {name: gym.make(env_id) for name in ("pretrained", *rivals)}
        players = {name: beamgym.make_policy(name, env) for name, env in envs.items()}
        totals = dict.fromkeys(envs, 0.0)
        for seed in range(5):  # The first drop is a warm-up.
            observations = {name: env.reset(seed=seed)[0] for name, env in envs.items()}
            for _ in range(EPISODE if seed else 3):
                for name, player in players.items():
                    given = None if isinstance(player, SchedulerPolicy) else observations[name]
                    start = time.perf_counter()
                    action, _ = player.predict(given)
                    totals[name] += (time.perf_counter() - start) * bool(seed) / (4 * EPISODE)
                    observations[name] = envs[name].step(action)[0]
        rows += [
            [f"`{env_id}`", f"`{name}`", duration(taken), f"{totals['pretrained'] / taken:.2f}"]
            for name, taken in totals.items()
        ]
    return rows


def decision_seconds(policy: str, env: Any, seed: int, steps: int = EPISODE) -> float:
    """The mean time of ``predict`` along an episode, compilation left out."""
    player, total = beamgym.make_policy(policy, env), 0.0
    for _ in range(2):
        player.predict(env.reset(seed=seed)[0])
    observation, _ = env.reset(seed=seed)
    for _ in range(steps):
        start = time.perf_counter()
        action, _ = player.predict(observation)
        total += time.perf_counter() - start
        observation = env.step(action)[0]
    return total / steps


def steps() -> Table:
    """The plain step never draws a new drop, so the vector env is timed both without and with that."""
    env, vector = fresh_env(), gym.make_vec("BeamSched-v0", ENVS, coherence_steps=1)
    endless = gym.make_vec("BeamSched-v0", ENVS, coherence_steps=1, max_episode_steps=-1)
    vector.reset(seed=0)
    endless.reset(seed=0)
    actions = (
        np.random.default_rng(0).uniform(-1, 1, (EPISODE + 1, *vector.action_space.shape)).astype(np.float32)
    )
    singles = actions.reshape(-1, actions.shape[-1])[:4000]
    plain = PlainDownlink(env.factors, env.config.streams, env.total_power)
    runs = {
        "plain NumPy step": (partial(play, plain.step, singles), len(singles)),
        "one env's `step`": (partial(play, env.step, singles), len(singles)),
        f"{ENVS} envs, per env step": (partial(play, endless.step, actions), ENVS * len(actions)),
        "the same, with a reset every 200 steps": (partial(play, vector.step, actions), ENVS * EPISODE),
    }
    totals = median_seconds({name: run for name, (run, _) in runs.items()})
    each = {name: totals[name] / count for name, (_, count) in runs.items()}
    rows = [
        [name, duration(taken), f"{each['plain NumPy step'] / taken:.1f}×"] for name, taken in each.items()
    ]
    return [["step", "time", "against plain NumPy"], *rows]


def numpy_rzf(matrices: np.ndarray, power: float) -> np.ndarray:
    """A precoder as a user would write it."""
    streams, adjoint = matrices.shape[-2], matrices.conj().swapaxes(-1, -2)
    return adjoint @ np.linalg.inv(matrices @ adjoint + streams / power * np.eye(streams))


def stages() -> Table:
    """Each row changes one stage. The fused kernel takes all but the last two. The plain step is that of ``steps``."""
    changes: dict[str, dict[str, Any]] = {
        f'`{keyword}="{name}"`': {keyword: name}
        for keyword, name in [
            *(("precoder", name) for name in ("zf", "mrt")),
            *(("action", name) for name in ("flexible", "powers")),
            ("weighting", "pf"),
            ("precoder", "robust-rzf"),
        ]
    }
    changes["a user's RZF in NumPy"] = {"precoder": numpy_rzf}
    actions = np.random.default_rng(0).uniform(-1, 1, (30, ENVS, 104)).astype(np.float32)
    actions[..., :40] += 0.5  # Twenty users are then above 0, as the plain step has.
    env, singles = fresh_env(), actions.reshape(-1, 104)[:2000]
    runs = {"plain NumPy step": partial(play, PlainDownlink(env.factors, 20, env.total_power).step, singles)}
    for name, keywords in changes.items():
        vector = gym.make_vec("BeamSched-v0", ENVS, coherence_steps=1, max_episode_steps=-1, **keywords)
        vector.reset(seed=0)
        runs[name] = partial(play, vector.step, actions)
    totals = median_seconds(runs)
    plain = totals.pop("plain NumPy step") / len(singles)
    each = {name: total / (len(actions) * ENVS) for name, total in totals.items()}
    rows = [
        [name, duration(taken), f"{plain / taken:.1f}×"]
        for name, taken in {"plain NumPy step": plain, **each}.items()
    ]
    return [[f"{ENVS} envs, per env step", "time", "against plain NumPy"], *rows]


def observations() -> Table:
    """What a reader saves by asking for a part of the observation. Any unknown wrapper makes it take the whole."""
    rows = [["reader, per env step", "whole observation", "only what it reads", "ratio"]]

    def add(name: str, steps: int, whole: Callable[[], object], part: Callable[[], object]) -> None:
        times = median_seconds({"whole": whole, "part": part}).values()
        rows.append([name, *(duration(each / steps) for each in times), f"{np.divide(*times):.2f}×"])

    for env_id, count in (("BeamSched-NR-v1", 1), ("BeamSched-NR-v1", 32), ("BeamSched-Network-v0", 21)):
        if count == 1:
            env: Any = gym.make(env_id).unwrapped
            wrapped: list[Any] = [PerUser(gym.Wrapper(env)), PerUser(env)]
        else:
            env = gym.make_vec(env_id, count, max_episode_steps=-1)
            wrapped = [VectorPerUser(gym.vector.VectorWrapper(env)), VectorPerUser(env)]
        env.reset(seed=0)
        slots, name = 20 * max(5 // count, 1), f"{count} × `{env_id}`"  # whole periods of sounding
        actions = np.random.default_rng(0).uniform(-1, 1, (slots, *env.action_space.shape))
        scores = actions[..., : -env.config.num_antennas]
        add(f"`PerUser`, {name}", slots * count, *(partial(play, each.step, scores) for each in wrapped))
        steppers = env.step, partial(Request(()).step, env)
        add(f"no reader, {name}", slots * count, *(partial(play, step, actions) for step in steppers))
    episode = partial(beamgym.evaluate, "robust-greedy", "BeamSched-NR-v1", 1, max_episode_steps=400)
    add(
        "`evaluate` of `robust-greedy`, `BeamSched-NR-v1`",
        400,
        partial(episode, wrappers=[gym.Wrapper]),
        episode,
    )
    return rows


def solvers() -> Table:
    """Means over four drops. The literal algorithm decides once on each, at the end of an episode of IGS."""
    env, large = fresh_env(), fresh_env("BeamSched-Large-v0")
    policies = ("bcu", "igs")
    times: dict[str, list[float]] = {name: [] for name in ("literal Algorithm 2", *policies)}
    for seed in range(4):
        for policy in policies:
            times[policy].append(decision_seconds(policy, env, seed))
        start = time.perf_counter()
        literal_igs(env.factors, env.weights, env.config.streams, env.total_power)
        times["literal Algorithm 2"].append(time.perf_counter() - start)
    literal = np.mean(times["literal Algorithm 2"])
    rows = [
        [name, duration(np.mean(each)), f"{literal / np.mean(each):,.0f}×"] for name, each in times.items()
    ]
    at_large = np.mean([decision_seconds("igs", large, seed) for seed in range(4)])
    return [["decision", "time", "against the literal"], *rows, ["igs at 256/100/40", duration(at_large), ""]]


def precoders() -> Table:
    """Rates of the same 20 × 20 matrices, in double precision."""
    env = fresh_env()
    policy, matrices = beamgym.make_policy("igs", env), []
    observation, _ = env.reset(seed=0)
    for _ in range(1024):
        channel = env.channel
        observation, *_, info = env.step(policy.predict(observation)[0])
        matrices.append(channel[np.ix_(info["users"], info["beams"])].conj())
    stack, power = np.array(matrices), env.total_power
    contenders = {
        "batched NumPy": partial(plain_rates, stack, power),
        "`rzf_rates`": partial(beamgym.rzf_rates, stack, power),
    }
    if importlib.util.find_spec("sionna"):
        import torch
        from sionna.phy.mimo import rzf_precoding_matrix

        torch.set_num_threads(thread_count())
        alpha = env.config.streams / power
        contenders["Sionna, the precoder alone"] = partial(
            rzf_precoding_matrix, torch.from_numpy(stack), alpha, precision="double"
        )
    times = median_seconds(contenders)
    rows = [
        [name, duration(t / len(stack)), f"{times['batched NumPy'] / t:.1f}×"] for name, t in times.items()
    ]
    return [["RZF", "per matrix", "against NumPy"], *rows]
