"""How well the NR link's outer loop holds its target, by the users' speed, under ``pf-greedy``.

    python -m benchmarks.link_errors [EPISODES]

The first half of each episode of ``BeamSched-NR-v0`` is left to the loop to settle in. The seeds are test seeds.
"""

import sys

import gymnasium as gym
import numpy as np

import beamgym
from beamgym.radio.olla import MAX_OFFSET_DB


def first_tries(seed: int, policy: str) -> np.ndarray:
    """A row for each first try of an episode: its slot, the user's km/h, its MCS and offset, and whether it failed."""
    env = gym.make("BeamSched-NR-v0")
    player, pipeline = beamgym.make_policy(policy, env), env.unwrapped.simulator.pipeline
    observation, rows, users = env.reset(seed=seed)[0], [], pipeline.link.users[0]
    for slot in range(env.spec.max_episode_steps):
        before = users.copy()
        observation = env.step(player.predict(observation)[0])[0]
        failed, speeds = users["first_failures"] - before["first_failures"], 3.6 * pipeline.fading.speeds[0]
        columns = np.full(len(users), slot), speeds.round(), users["mcs"], before["offset_db"], failed
        rows.append(np.column_stack(columns)[users["first_tries"] > before["first_tries"]])
    return np.concatenate(rows)


def main(episodes: int = 10, policy: str = "pf-greedy") -> None:
    slot, speed, mcs, offset, failed = np.concatenate(
        [first_tries(seed, policy) for seed in range(episodes)]
    ).T
    late = slot > slot.max() / 2
    print(
        "| km/h | BLER, whole episode | settled | above MCS 0 | at MCS 0 | share at MCS 0 | offset | at its limit |"
    )
    print("|--:" * 8 + "|")
    for name, group in {
        "all": speed >= 0,
        **{f"{each:g}": speed == each for each in np.unique(speed)},
    }.items():
        settled = group & late
        blers = (failed[part].mean() for part in (group, settled, settled & (mcs > 0), settled & (mcs == 0)))
        print(
            f"| {name} | {' | '.join(f'{bler:.3f}' for bler in blers)} | {np.mean(mcs[settled] == 0):.0%} | "
            f"{offset[settled].mean():.1f} dB | {np.mean(offset[settled] > MAX_OFFSET_DB - 1):.0%} |"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
