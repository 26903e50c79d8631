"""Train Stable-Baselines3's own PPO on a network that all users share, and compare it with two baselines.

The default --steps is too few to learn anything. docs/agents.md has the results after a million steps.
"""

import argparse

import torch
from stable_baselines3 import PPO

from agents.sb3.shared import SharedPolicy
from beamgym.evaluation import compare
from beamgym.reports import report_text
from beamgym.sb3 import make_sb3_env
from beamgym.seeds import TRAINING_SEED
from beamgym.wrappers import PerUser

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=4096, help="slots to train on (default: %(default)s)")
steps = parser.parse_args().steps

torch.set_num_threads(1)  # More threads would wait for each other beside any busy process.
envs = make_sb3_env("BeamSched-v0", 64, wrappers=[PerUser])
# PPO hands its seed to the env. One from the training range keeps it off the test drops.
model = PPO(SharedPolicy, envs, seed=TRAINING_SEED, **SharedPolicy.PPO_SETTINGS).learn(steps)

print(report_text(compare({"ppo": model, "random": "random", "igs": "igs"}, "BeamSched-v0", episodes=2)))
