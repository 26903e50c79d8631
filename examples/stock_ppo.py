"""Train Stable-Baselines3's own PPO on the native vector env, and compare it with two baselines.

The default --steps only shows the plumbing: so early, the policy keeps picking the same users and starves
the rest. `beamgym train` trains a network that is built for this problem.
"""

import argparse

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from beamgym.evaluation import compare
from beamgym.reports import report_text
from beamgym.sb3 import make_sb3_env
from beamgym.seeds import TRAINING_SEED

ENV_ID = "BeamSched-Small-v0"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=4096, help="slots to train on (default: %(default)s)")
steps = parser.parse_args().steps

# Only rewards are normalised, so the trained policy reads the env's own observation.
env = VecNormalize(VecMonitor(make_sb3_env(ENV_ID, num_envs=32)), norm_obs=False, gamma=0.9)
# PPO hands its seed to the env. One from the training range keeps it off the test drops.
model = PPO("MultiInputPolicy", env, n_steps=64, batch_size=512, n_epochs=5, gamma=0.9, seed=TRAINING_SEED)
model.learn(steps)

policies = {"ppo": model.policy, "random": "random", "igs": "igs"}
print(report_text(compare(policies, ENV_ID, episodes=3, optimum=False)))
