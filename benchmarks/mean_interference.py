"""How well the mean interference of a network from a file stands for its cells' real precoders.

    python benchmarks/mean_interference.py "munich sectors=3 bearing_deg=60 coverage_db=None"

Each argument is a file and its keywords. The first rows compare two predictions of a user's interference with its
average over an episode in which every link is simulated. The last rows give the rate under fewer ``interferers``.
"""

import argparse
import re
import warnings
from typing import Any

import numpy as np

import beamgym
from beamgym.cli.options import parse_settings
from beamgym.registration import make_env

ENV_ID, POLICY = "BeamSched-Network-v0", "robust-greedy"


def errors_db(keywords: dict[str, Any], episodes: int, steps: int) -> dict[str, np.ndarray]:
    """By prediction: how far it exceeds the averaged noise and interference of each user."""
    env = make_env(ENV_ID, **keywords, interferers=1000)
    simulator, policy = env.unwrapped.simulator, beamgym.make_policy(POLICY, env)
    cells, antennas = np.arange(simulator.config.cells), simulator.config.user_antennas
    errors: dict[str, list[np.ndarray]] = {"beamed at the cell's users": [], "spread evenly": []}
    for seed in range(episodes):
        observation, total = env.reset(seed=seed)[0], 0.0
        for _ in range(steps):
            observation = env.step(policy.predict(observation)[0])[0]
            total += np.einsum("cfuaa->cu", simulator.pipeline.noise(cells)).real
        rise = simulator.pipeline.network.noise_rise
        measured = (total * rise).ravel() / (steps * simulator.config.subbands * antennas)
        drop, everyone = simulator.networks[0], np.arange(measured.size)
        even = beamgym.NetworkDrop([drop.paths(cell, everyone) for cell in cells], drop.users)
        for name, network in zip(errors, (drop, even), strict=True):
            gains = np.einsum("ucaa->uc", network.mean_interference(antennas)).real / antennas
            gains[everyone, cells.repeat(drop.users)] = 0.0
            errors[name].append(10 * np.log10((1 + simulator.power * gains.sum(axis=1)) / measured))
    return {name: np.concatenate(each) for name, each in errors.items()}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sources", nargs="*", default=["munich sectors=3 bearing_deg=60 coverage_db=None"])
    parser.add_argument("--episodes", type=int, default=3)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--interferers", type=int, nargs="*", default=[1, 0])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for source in arguments.sources:
        path, *settings = re.split(r"\s+(?=\w+=)", source)
        keywords = {"channels": path, **parse_settings(settings)}
        print(source)
        for name, errors in errors_db(keywords, arguments.episodes, arguments.steps).items():
            low, median, high = np.percentile(errors, [10, 50, 90])
            print(f"  {name}: {median:+.1f} dB in the median, {low:+.1f} to {high:+.1f} for 80% of the users")
        sizes = {"episodes": arguments.episodes, "max_episode_steps": arguments.steps}
        for count in (1000, *arguments.interferers):
            result = beamgym.evaluate(POLICY, ENV_ID, **sizes, **keywords, interferers=count)
            rates = f"sum rate {result.sum_rate:.2f}, geometric mean {result.geomean_rate:.3f}"
            print(f"  interferers={'all' if count == 1000 else count}: {rates}")


if __name__ == "__main__":
    main()
