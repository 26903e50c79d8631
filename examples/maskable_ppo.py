"""Train sb3-contrib's MaskablePPO to pick one (user, beam) pair at a time. It needs the "maskable" extra.

The default --steps only shows the plumbing, and is far too few to learn from.
"""

import argparse

import gymnasium as gym
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from beamgym.seeds import TRAINING_SEED
from beamgym.wrappers import OnePickPerStep


def make_env() -> gym.Env:
    return OnePickPerStep(gym.make("beamgym:BeamSched-Small-v0"))


if __name__ == "__main__":  # With this guard, make_vec_env may be given vec_env_cls=SubprocVecEnv.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2048, help="picks to train on (default: %(default)s)")
    steps = parser.parse_args().steps

    torch.set_num_threads(1)  # More threads would wait for each other beside any busy process.
    env = VecNormalize(make_vec_env(make_env, n_envs=16), norm_obs=False, gamma=0.95)
    model = MaskablePPO(
        "MultiInputPolicy", env, n_steps=128, batch_size=512, n_epochs=5, gamma=0.95, seed=TRAINING_SEED
    )
    model.learn(steps)

    mean, spread = evaluate_policy(model, make_vec_env(make_env, n_envs=3, seed=0), n_eval_episodes=3)
    print(f"Return on three test drops: mean {mean:.1f}, standard deviation {spread:.1f}")
