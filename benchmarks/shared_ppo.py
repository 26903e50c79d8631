"""What stock PPO makes of ``SharedPolicy``, before and after training, on the standard suite's test seeds.

python benchmarks/shared_ppo.py [--env ID] [--steps 1000000] [--seeds 1 2 3] [--drops 20] [--rival igs]
"""

import argparse
import time

import numpy as np
from stable_baselines3 import PPO

import beamgym
from agents.sb3.shared import SharedPolicy
from beamgym.evaluation import SUITES
from beamgym.evaluation.intervals import paired
from beamgym.sb3 import make_sb3_env
from beamgym.seeds import TRAINING_SEED
from beamgym.wrappers import PerUser

ENVS = 64


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--env", default="BeamSched-v0")
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--drops", type=int, default=20)
    parser.add_argument("--rival", default="igs")
    arguments = parser.parse_args()
    drops = {"episodes": arguments.drops, "seed": SUITES["standard"].scenarios[0].seed, "optimum": False}
    rival = beamgym.compare([arguments.rival], arguments.env, **drops).standings[0]
    theirs = np.array(rival.results[0].per_episode[rival.headline])

    def report(title: str, model: PPO) -> None:
        played = beamgym.evaluate(model, arguments.env, **drops).per_episode
        ours = np.array(played[rival.headline])
        pair, starved = paired(ours, theirs), np.count_nonzero(played["starved_users"])
        ratio = "{:.3f} [{:.3f}, {:.3f}]".format(pair["ratio"], *pair["ratio_interval"])
        print(
            f"{title}: {rival.headline} {ours.mean():.3f}, {ratio} of {arguments.rival}, {starved} starved drops"
        )

    for seed in arguments.seeds:
        envs = make_sb3_env(arguments.env, ENVS, wrappers=[PerUser])
        model = PPO(SharedPolicy, envs, seed=TRAINING_SEED + seed * ENVS, **SharedPolicy.PPO_SETTINGS)
        if seed == arguments.seeds[0]:
            report("untrained", model)
        wall, processor = time.perf_counter(), time.process_time()
        model.learn(arguments.steps)
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
        report(f"seed {seed}, {wall:.0f} s ({processor:.0f} s of CPU)", model)


if __name__ == "__main__":
    main()
