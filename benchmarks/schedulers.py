"""What the leaderboard leaves out of the standard schedulers on the NR envs, as Markdown tables.

    python -m benchmarks.schedulers [PART ...] [--jobs 2]

speeds    the best number of layers and each scheduler's rate, when all users have one speed
traffic   files and video under each other weighting, over the same scheduler under the env's own
tuning    each default beside its neighbours, on validation seeds. The other parts use test seeds.
time      a decision, against the plain NumPy twin and the slot. Run it on an idle machine.
"""

import argparse
import time
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.stats import kendalltau
from threadpoolctl import threadpool_limits

from baselines.problem import problem_of
from baselines.standard import SUS, GreedyInstant, PFGreedy, RobustGreedy, SingleUser
from beamgym.evaluation import Comparison, Result, compare
from beamgym.evaluation.intervals import paired
from beamgym.mac.schedule import schedule_action
from beamgym.policies.view import View
from beamgym.seeds import VALIDATION_SEED
from benchmarks.timing import duration
from tests.oracles import standard as twin

NR, TEST_SEED = "BeamSched-NR-v0", 100_000
STANDARD = ["single-user", "sus", "pf-greedy", "robust-greedy"]
SPEEDS_KMH, LAYERS = (3, 10, 30), (2, 4, 6, 8, 10, 12)
NEIGHBOURS: dict[type, dict[str, tuple[Any, ...]]] = {
    SingleUser: {"use_offset": (False,)},
    SUS: {"alpha": (0.35, 0.7), "layers": (6, 10), "use_offset": (False,)},
    PFGreedy: {"margin_db": (0, 6), "use_offset": (False,)},
    RobustGreedy: {"caution": (0, 6), "tolerance_db": (0, 3), "use_offset": (False,)},
}

Rows = Iterator[list[str]]


def measured(policies: Any, env_id: str, episodes: int, seed: int = TEST_SEED, **keywords: Any) -> Comparison:
    comparison = compare(policies, env_id, episodes, seed, optimum=False, **keywords)
    for crash in comparison.crashes:
        raise crash.failure.exception(crash.policy)
    return comparison


def ratio(ours: Result, theirs: Result, metric: str = "geomean_rate", digits: int = 3) -> str:
    found = paired(np.array(ours.per_episode[metric]), np.array(theirs.per_episode[metric]))
    low, high = found["ratio_interval"]
    return f"{found['ratio']:.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]"


def agreement(results: Iterable[Result], metric: str) -> str:
    """Kendall's τ between the policies' mean returns and a metric: ±1 if they rank alike."""
    returns, values = zip(*((each.episode_return, each[metric]) for each in results), strict=True)
    return f"τ of return and {metric}: {kendalltau(returns, values).statistic:.2f}"


def speeds(jobs: int) -> Rows:
    """The best number of layers is that of `sus`, which can be told how many to serve."""
    names = [*STANDARD, "greedy-instant"]
    policies = {name: name for name in names} | {str(count): partial(SUS, layers=count) for count in LAYERS}
    yield ["km/h", "best layers", *(f"`{name}` (layers)" for name in names), f"`sus` with {LAYERS} layers"]
    for speed in SPEEDS_KMH:
        found = measured(policies, NR, 3, jobs=jobs, speed_mps=speed / 3.6, max_episode_steps=600)
        rates = [found[str(count)].geomean_mbps for count in LAYERS]
        cells = (f"{found[name].geomean_mbps:.2f} ({found[name].layers:.1f})" for name in names)
        yield [str(speed), str(LAYERS[np.argmax(rates)]), *cells, " ".join(f"{rate:.2f}" for rate in rates)]


def traffic(jobs: int) -> Rows:
    yield ["env", "weighting", *(f"`{name}`" for name in STANDARD)]
    for env_id, steps, metric, weightings in (
        ("BeamSched-NR-FTP-v0", 4000, "user_throughput", ("pf", "m-lwdf", "exp-pf")),
        ("BeamSched-NR-XR-v0", 1000, "late_share", ("exp-pf", "pf", "m-lwdf")),
    ):
        own, *others = (
            measured(STANDARD, env_id, 10, jobs=jobs, weighting=each, max_episode_steps=steps)
            for each in weightings
        )
        for weighting, found in zip(weightings[1:], others, strict=True):
            yield [env_id, weighting, *(ratio(found[name], own[name], metric, 2) for name in STANDARD)]
        yield [agreement((result for found in (own, *others) for result in found.results), metric)]
    alone = measured(["pf-greedy"], env_id, 100, jobs=jobs, users=1, streams=1, max_episode_steps=200)
    yield [f"one user alone in the cell: satisfied_share {alone['pf-greedy'].satisfied_share:.2f}"]


def tuning(jobs: int) -> Rows:
    yield ["scheduler", "change", "÷ the default"]
    for kind, options in NEIGHBOURS.items():
        changes = {
            f"{key}={value}": partial(kind, **{key: value}) for key in options for value in options[key]
        }
        found = measured(
            {"default": kind, **changes}, NR, 3, VALIDATION_SEED, jobs=jobs, max_episode_steps=700
        )
        for change in changes:
            yield [kind.__name__, change, ratio(found[change], found["default"])]


def decision_time(jobs: int) -> Rows:
    """Medians over an episode's slots. The twin is given the ``Slot``, and the others read the env themselves."""
    env: Any = gym.make(NR).unwrapped
    env.reset(seed=TEST_SEED)
    view, greedy = View(env.simulator, 0, "instantaneous"), PFGreedy()
    kinds = SingleUser(), SUS(), greedy, RobustGreedy(), GreedyInstant()
    times: dict[str, list[float]] = {}

    def timed(name: str, work: Any, *arguments: Any) -> Any:
        start, result = time.perf_counter(), work(*arguments)
        times.setdefault(name, []).append(time.perf_counter() - start)
        return result

    for _ in range(10):  # In turns of 20 slots, so that drift hits all alike and the caches stay warm.
        for scheduler in kinds:
            for _ in range(20):
                schedule = timed(type(scheduler).__name__, scheduler.schedule, view)
                env.step(schedule_action(schedule, view.config))
        for _ in range(20):
            slot = greedy.slot(problem_of(view), view)
            users, beams = timed("twin", twin.plan, slot, view.config.beams, twin.greedy_users)
            env.step(schedule_action((users, beams), view.config))
    medians = {name: float(np.median(taken)) for name, taken in times.items()}
    yield ["scheduler", "decision", "of the slot"]
    for name, seconds in medians.items():
        yield [name, duration(seconds), f"{1e3 * seconds / view.config.slot_ms:.2f}"]
    yield [f"PFGreedy decides at {medians['twin'] / medians['PFGreedy']:.1f} × its twin"]


PARTS = {each.__name__: each for each in (speeds, traffic, tuning)} | {"time": decision_time}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    with threadpool_limits(1, "blas"):
        for part in arguments.parts or PARTS:
            for number, row in enumerate(PARTS[part](arguments.jobs)):
                line = f"| {' | '.join(row)} |"
                print(line if number else f"\n{line}\n|{'---|' * len(row)}", flush=True)


if __name__ == "__main__":
    main()
