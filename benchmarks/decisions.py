"""How long the NR cells' solver and agent take to decide, beside an earlier release and against the slot."""

import statistics
from contextlib import ExitStack

import gymnasium as gym

from beamgym.compute.threads import THREADS_VARIABLE
from benchmarks.release import RELEASE, ROOT, Version, release
from benchmarks.timing import Table, duration

# Each policy, and the name in the release of the one that it is held against.
POLICIES = {"robust-greedy": "robust-greedy", "pretrained-2": "pretrained", "pretrained": "pretrained"}
RELEASED_ENV, NEW_ENV = "BeamSched-NR-v0", "BeamSched-NR-v1"
DROPS, SETTLING_TURNS, TURNS = 4, 3, 8
# For each seed that it reads, it plays one period of sounding, and prints the mean time of a downlink slot's decision.
# It asks as ``evaluate`` does, so a solver is spared the check of the observation, and the agent is not.
PLAYER = """
import sys, time, gymnasium, beamgym
env = gymnasium.make(sys.argv[1]).unwrapped
policy, drop, frame = beamgym.make_policy(sys.argv[2], env), None, getattr(env.config, "frame", "D")
for seed in map(int, sys.stdin):
    if seed != drop:
        observation, drop = env.reset(seed=seed)[0], seed
    times = []
    for slot in range(env.config.csi_period):
        given, start = None if hasattr(policy, "schedulers") else observation, time.perf_counter()
        action = policy.predict(given)[0]
        if frame[slot % len(frame)] != "U":
            times.append(time.perf_counter() - start)
        observation = env.step(action)[0]
    print(sum(times) / len(times), flush=True)
"""


def decision_times(versions: list[tuple[Version, str]], env_id: str) -> list[list[float]]:
    """The time of each version's policy in each turn. They are one-thread processes, and play the same drops."""
    times: list[list[float]] = [[] for _ in versions]
    with ExitStack() as stack:
        words, threads = ("-c", PLAYER, env_id), {THREADS_VARIABLE: "1"}
        players = [stack.enter_context(each.start(*words, policy, **threads)) for each, policy in versions]
        for seed in range(DROPS):
            for turn in range(-SETTLING_TURNS, TURNS):
                for player, taken in zip(players, times, strict=True):
                    print(seed, file=player.stdin, flush=True)
                    seconds = float(player.stdout.readline())
                    if turn >= 0:
                        taken.append(seconds)
    return times


def against_release() -> Table:
    """Medians over the turns, of the times and of their ratios."""
    rows = [["env", "policy", "decision", "of the slot", f"release {RELEASE}", "against the release"]]
    for env_id in RELEASED_ENV, NEW_ENV:
        slot = gym.make(env_id).unwrapped.config.slot_ms / 1e3
        old = release() if env_id == RELEASED_ENV else None
        for policy, released in POLICIES.items():
            versions = [(Version(ROOT), policy), *([(old, released)] if old else [])]
            ours, *theirs = decision_times(versions, env_id)
            taken, earlier = statistics.median(ours), ["", ""]
            if theirs:
                ratio = statistics.median(then / now for now, then in zip(ours, theirs[0], strict=True))
                earlier = [duration(statistics.median(theirs[0])), f"{ratio:.2f}×"]
            rows.append([f"`{env_id}`", f"`{policy}`", duration(taken), f"{taken / slot:.2f}", *earlier])
    return rows
