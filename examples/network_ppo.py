"""Train one policy for all 21 cells of a network with Stable-Baselines3's PPO, and compare it with two schedulers.

Each cell is a sub-env, so a slot of the network gives 21 samples.
"""

import argparse
import copy

import torch
from stable_baselines3 import PPO

from agents.loading import save_agent
from agents.sb3.shared import SharedPolicy
from beamgym.evaluation import compare
from beamgym.reports import report_text
from beamgym.sb3 import make_sb3_env
from beamgym.seeds import TRAINING_SEED
from beamgym.wrappers import PerUser

NETWORK, CELLS = "BeamSched-Network-v0", 21

parser = argparse.ArgumentParser(description=__doc__)
add = parser.add_argument
add("--slots", type=int, default=3000, help="slots of the network to train on (default: %(default)s)")
add("--episode-slots", type=int, default=250, help="the length of an episode (default: %(default)s)")
add("--users", type=int, default=10, help="users in each cell (default: %(default)s)")
add("--network-reward", type=float, default=0.0, help="the network's share of a cell's reward (default: 0)")
add("--drops", type=int, default=3, help="test drops of the comparison (default: %(default)s)")
add("--seed", type=int, default=0, help="of the weights and the training drops (default: %(default)s)")
settings = parser.parse_args()
keywords = {"users": settings.users, "max_episode_steps": settings.episode_slots}
torch.set_num_threads(1)  # More threads would wait for each other beside any busy process.

envs = make_sb3_env(NETWORK, CELLS, wrappers=[PerUser], network_reward=settings.network_reward, **keywords)
options = SharedPolicy.PPO_SETTINGS | {"n_steps": min(40, settings.slots), "batch_size": 10 * CELLS}
model = PPO(SharedPolicy, envs, seed=TRAINING_SEED + settings.seed, **options)
untrained = copy.deepcopy(model.policy)
model.learn(settings.slots * CELLS)
save_agent(model.policy, "network_ppo.safetensors")

policies = {
    "round-robin": "round-robin",
    "robust-greedy": "robust-greedy",
    "untrained": untrained,
    "ppo": model,
}
print(report_text(compare(policies, NETWORK, settings.drops, reference="robust-greedy", **keywords)))
