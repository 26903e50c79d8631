"""Make the env, and play an episode with random scores and one with the paper's greedy scheduler."""

import gymnasium as gym
import numpy as np

import beamgym

env = gym.make("BeamSched-v0", snr_db=20)
igs = beamgym.make_policy("igs", env)
env.action_space.seed(0)

for name in ("random scores", "igs"):
    observation, _ = env.reset(seed=0)  # One seed gives both the same users and the same fading.
    episode_return, truncated = 0.0, False
    while not truncated:
        action = igs.predict(observation)[0] if name == "igs" else env.action_space.sample()
        observation, reward, _, truncated, info = env.step(action)
        episode_return += float(reward)
    geomean = np.exp(np.log(observation["average_rate"]).mean())
    print(f"{name:<14} return {episode_return:7.1f}, geometric-mean rate {geomean:.3f} bit/s/Hz")

print("Users of the last slot:", info["users"])
print("Beams of the last slot:", info["beams"])
env.close()
