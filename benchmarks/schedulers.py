"""What the leaderboard leaves out of the standard schedulers on the NR envs, as Markdown tables.

    python -m benchmarks.schedulers [PART ...] [--jobs 2]

speeds    each scheduler's rate, when all users have one speed
files     what sets pf-greedy apart from round-robin under file traffic
tuning    each default beside its neighbours, on validation seeds. The other parts use test seeds.
time      a decision, against the plain NumPy twin and the slot. Run it on an idle machine.
"""

import argparse
import itertools
import time
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

from baselines.problem import problem_of
from baselines.standard import SUS, GreedyInstant, PFGreedy, RobustGreedy, SingleUser
from beamgym.mac.schedule import schedule_action
from beamgym.policies.view import View
from beamgym.seeds import VALIDATION_SEED
from benchmarks.tables import TEST_SEED, Rows, chosen_parts, measured, print_table, ratio
from benchmarks.timing import duration
from tests.oracles import standard as twin

NR, PHONES = "BeamSched-NR-v0", "BeamSched-NR-v1"
STANDARD = ["single-user", "sus", "pf-greedy", "robust-greedy", "greedy-instant"]
SPEEDS_KMH = (3, 10, 30)
NEIGHBOURS: dict[type, dict[str, tuple[Any, ...]]] = {
    SingleUser: {"use_offset": (False,)},
    SUS: {"alpha": (0.35, 0.7), "layers": (6, 10), "use_offset": (False,)},
    PFGreedy: {"margin_db": (0, 6), "use_offset": (False,)},
    RobustGreedy: {
        "caution": (0, 6),
        "margin_db": (0, 3),
        "weighting": ("pf",),
        "resend_first": (False,),
        "drafts": (1, 2),
    },
}


def speeds(jobs: int) -> Rows:
    """A cell has the geometric mean and the 5th percentile in Mbit/s, and the layers on a sub-band."""
    yield ["km/h", *(f"`{name}`" for name in STANDARD)]
    for speed in SPEEDS_KMH:
        found = measured(STANDARD, NR, 3, jobs=jobs, speed_mps=speed / 3.6, max_episode_steps=600)
        results, band = [found[name] for name in STANDARD], gym.make(NR).unwrapped.config.bandwidth_mhz
        yield [
            str(speed),
            *(f"{r.geomean_mbps:.1f}, {r.p5_rate * band:.1f} ({r.layers:.1f})" for r in results),
        ]


def files(jobs: int) -> Rows:
    policies = {
        "`round-robin`": "round-robin",
        "`pf-greedy` with neither `use_offset` nor `resend_first`": partial(
            PFGreedy, use_offset=False, resend_first=False
        ),
        "`pf-greedy` without `resend_first`": partial(PFGreedy, resend_first=False),
        "`pf-greedy`": "pf-greedy",
    }
    found = measured(policies, "BeamSched-NR-FTP-v0", 5, jobs=jobs)
    yield ["policy", "active throughput", "5th percentile", "layers", "BLER"]
    for name in policies:
        metrics = ("active_throughput", "p5_active_throughput", "layers", "bler")
        yield [name, *(f"{found[name][metric]:.3g}" for metric in metrics)]


def tuning(jobs: int) -> Rows:
    yield ["env", "scheduler", "change", "÷ the default"]
    for env_id, (kind, options) in itertools.product((NR, PHONES), NEIGHBOURS.items()):
        changes = {
            f"{key}={value}": partial(kind, **{key: value}) for key in options for value in options[key]
        }
        found = measured(
            {"default": kind, **changes}, env_id, 3, VALIDATION_SEED, jobs=jobs, max_episode_steps=700
        )
        for change in changes:
            yield [env_id, kind.__name__, change, ratio(found[change], found["default"], digits=3)]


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


PARTS = {each.__name__: each for each in (speeds, files, tuning)} | {"time": decision_time}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    with threadpool_limits(1, "blas"):
        for part in chosen_parts(parser, arguments.parts, PARTS):
            print_table(PARTS[part](arguments.jobs))


if __name__ == "__main__":
    main()
