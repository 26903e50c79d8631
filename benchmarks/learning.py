"""What the examples that learn on a ``PartialSchedule`` reach, and what its features and values cost.

    python -m benchmarks.learning [PART ...] [--drops 12] [--seeds 3]

values      examples/learn_values.py on BeamSched-NR-v1
paper       the same file on BeamSched-v0
per-layer   examples/learn_per_layer.py on BeamSched-NR-v1
speed       features and values, against scoring every candidate through the scorer

Each example is trained with its default settings. Ratios have paired 95% intervals over test drops, and times are CPU
times on one thread.
"""

import argparse
import contextlib
import os
import sys
import time
from collections import Counter
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
import torch

import beamgym
from beamgym.compute.threads import THREADS_VARIABLE
from beamgym.partial import FEATURES
from beamgym.seeds import VALIDATION_SEED
from benchmarks.tables import Rows, chosen_parts, measured, print_table, ratio
from examples import learn_per_layer, learn_values

CELL, PAPER = "BeamSched-NR-v1", "BeamSched-v0"
SUB_ENVS, WARM_UP_SLOTS, TIMED_SLOTS = 16, 5, 10


def by_gain(features: np.ndarray) -> np.ndarray:
    """The rule without learning: make the pick whose closed-form gain is largest."""
    return features[..., FEATURES.index("gain")]


def _policies(example: ModuleType, env_id: str, seeds: int) -> Iterator[tuple[str, str, Any]]:
    """The title, the seconds of training and the policy, for each seed."""
    for seed in range(seeds):
        settings, start = example.Settings(env_id=env_id, seed=seed), time.process_time()
        with contextlib.redirect_stdout(sys.stderr):
            network = example.train(settings)
        seconds = f"{time.process_time() - start:.0f}"
        yield f"trained, seed {seed}", seconds, beamgym.LayerPolicy(network, settings.priorities)


def _table(example: ModuleType, env_id: str, solvers: list[str], rules: list[str], arguments: Any) -> Rows:
    """The example beside the ``solvers``, and beside the rule under each of the priorities in ``rules``."""

    def result(policy: Any) -> Any:
        return measured({"policy": policy}, env_id, arguments.drops, num_envs=arguments.drops)["policy"]

    def row(title: str, seconds: str, ours: Any) -> list[str]:
        shown = (("geomean_rate", 3), ("p5_rate", 2))
        ratios = [ratio(ours, rival, *each) for rival in rivals for each in shown]
        over_rule = [ratio(ours, rule, digits=3) for rule in of_rules[:1]]
        return [title, seconds, *ratios, *over_rule, f"{sum(ours.per_episode['starved_users']):g}"]

    rivals, of_rules = (
        [result(name) for name in solvers],
        [result(beamgym.LayerPolicy(by_gain, each)) for each in rules],
    )
    over = [title for name in solvers for title in (f"over `{name}`", "weakest users")]
    yield [f"`{env_id}`", "training (s)", *over, *["over the rule"] * bool(rules), "starved"]
    for priorities, rule in zip(rules, of_rules, strict=True):
        yield row(f"the rule, {priorities} priorities", "0", rule)
    for title, seconds, policy in _policies(example, env_id, arguments.seeds):
        yield row(title, seconds, result(policy))


def values(arguments: argparse.Namespace) -> Rows:
    return _table(learn_values, CELL, ["robust-greedy"], ["tuned"], arguments)


def paper(arguments: argparse.Namespace) -> Rows:
    return _table(learn_values, PAPER, ["igs-feedback", "igs-feedback-learned"], ["env"], arguments)


def per_layer(arguments: argparse.Namespace) -> Rows:
    return _table(learn_per_layer, CELL, ["pf-greedy", "robust-greedy"], [], arguments)


class _Clock(Counter):
    @contextlib.contextmanager
    def timing(self, name: str) -> Iterator[None]:
        start = time.process_time()
        yield
        self[name] += time.process_time() - start


def _timed_slot(envs: Any, schedule: beamgym.PartialSchedule, observations: Any, clock: _Clock) -> Any:
    """Play one slot by the rule. The scorer gets all candidates of all sub-envs and sub-bands in one call."""
    with clock.timing("features"):
        schedule.begin(observations)
    views = [beamgym.View(envs.simulator, env, "instantaneous") for env in range(envs.num_envs)]
    scorer, shape, turn = views[0].scorer, (envs.config.subbands, envs.config.receivers, -1), 0
    with clock.timing("gather"):
        on_beams = [
            (
                *(each.reshape(shape)[..., beams].conj() for each in (view.channel, view.estimate)),
                correlation,
                power[:, beams],
            )
            for view, beams in zip(views, schedule.beams, strict=True)
            for correlation, power in [view.estimate_error]
        ]
        true, known, correlation, power = map(np.array, zip(*on_beams, strict=True))
    while not schedule.done:
        with clock.timing("features"):
            features, mask = schedule.features, schedule.mask
        with clock.timing("values"):
            schedule.values()
        with clock.timing("gather"):
            env, band, row = np.nonzero(mask[..., :-1])
            at = env[:, None], band[:, None], np.column_stack([schedule.rows[env, band, :turn], row])
            matrices, estimates, errors = true[at], known[at], (correlation[at[::2]], power[at[::2]])
        with clock.timing("true"):
            scorer.sinrs(matrices, None, estimates, errors)
        with clock.timing("predicted"):
            scorer.predicted_sinrs(estimates, errors)
        choices = np.where(mask, np.pad(by_gain(features), [(0, 0), (0, 0), (0, 1)]), -np.inf).argmax(axis=2)
        with clock.timing("features"):
            schedule.pick(choices)
        clock["candidates"], turn = clock["candidates"] + len(row), turn + 1
    return envs.step(schedule.action)[0]


def speed(_: argparse.Namespace) -> Rows:
    yield [
        "µs for each candidate",
        "features",
        "values",
        "`sinrs`",
        "share",
        "with `predicted_sinrs`",
        "share",
    ]
    for env_id in (CELL, "BeamSched-NR-v0", PAPER):
        envs, clock = gym.make_vec(env_id, SUB_ENVS), _Clock()
        schedule, observations = beamgym.PartialSchedule(envs), envs.reset(seed=VALIDATION_SEED)[0]
        for slot in range(WARM_UP_SLOTS + TIMED_SLOTS):
            observations = _timed_slot(
                envs, schedule, observations, _Clock() if slot < WARM_UP_SLOTS else clock
            )
        each = {name: 1e6 * seconds / clock["candidates"] for name, seconds in clock.items()}
        ours, once = each["features"] + each["values"], each["gather"] + each["true"]
        twice = once + each["predicted"]
        cells = each["features"], each["values"], once, ours / once, twice, ours / twice
        yield [f"`{env_id}`", *(f"{cell:.2f}" for cell in cells)]


PARTS = {"values": values, "paper": paper, "per-layer": per_layer, "speed": speed}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--drops", type=int, default=12)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    os.environ[THREADS_VARIABLE] = "1"
    torch.set_num_threads(1)
    for part in chosen_parts(parser, arguments.parts, PARTS):
        print_table(PARTS[part](arguments))


if __name__ == "__main__":
    main()
