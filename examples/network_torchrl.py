"""Train the cells of a network with TorchRL's multi-agent PPO, through PettingZoo, and compare with two schedulers.

All cells share one actor, which reads only its own cell. The critic reads the network's state. It needs the
pettingzoo extra and `pip install "torchrl>=0.15"`. docs/multi-agent.md has the results.
"""

import argparse
import copy

import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.collectors import Collector
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor
from torchrl.objectives.multiagent import MAPPOLoss

import beamgym
from beamgym.reports import report_text
from beamgym.seeds import TRAINING_SEED
from beamgym.wrappers import PerUser

NETWORK, FEATURES, WIDTH = "BeamSched-Network-v0", len(PerUser.FEATURES), 32
ROLLOUT, MINIBATCH, EPOCHS = 40, 10, 2  # The first two are in slots.
LEARNING_RATE, NOISE = 2e-3, 0.25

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
torch.manual_seed(settings.seed)
torch.set_num_threads(1)  # More threads would wait for each other beside any busy process.


class Critic(nn.Module):
    """Each cell's value, from a summary of its own rows and from the mean of all the cells' summaries."""

    def __init__(self, cells: int) -> None:
        super().__init__()
        self.cells = cells
        self.rows, self.value = (
            MLP(FEATURES, WIDTH, num_cells=[], activate_last_layer=True),
            MLP(2 * WIDTH, 1),
        )

    def forward(self, state: torch.Tensor) -> torch.Tensor:
        own = self.rows(state.unflatten(-1, (self.cells, -1, FEATURES))).mean(-2)
        return self.value(torch.cat([own, own.mean(-2, keepdim=True).expand_as(own)], -1))


# TorchRL gathers cell_0, cell_1, ... into the group "cell", whose tensors have an axis of cells.
cells = beamgym.parallel_env(NETWORK, [PerUser], network_reward=settings.network_reward, **keywords)
env = PettingZooWrapper(cells, return_state=True)
env.set_seed(TRAINING_SEED + settings.seed)
keys = {name: ("cell", name) for name in ("action", "reward", "done", "terminated", "value")}

scores = nn.Sequential(MLP(FEATURES, 1, num_cells=[WIDTH, WIDTH], activation_class=nn.ReLU), nn.Flatten(-2))
untrained = copy.deepcopy(scores)
actor = ProbabilisticActor(
    TensorDictModule(scores, [("cell", "observation")], [("cell", "loc")]),
    in_keys={"loc": ("cell", "loc")},
    out_keys=[keys["action"]],
    distribution_class=IndependentNormal,
    distribution_kwargs={"scale": torch.tensor(NOISE)},
    return_log_prob=True,
)
critic = TensorDictModule(Critic(cells.max_num_agents), ["state"], [keys["value"]])
loss = MAPPOLoss(actor, critic, entropy_bonus=False)
loss.set_keys(**keys)
loss.make_value_estimator(gamma=0.5, lmbda=0.8)  # The reward already prices most of the future.
optimiser = torch.optim.Adam(loss.parameters(), LEARNING_RATE)

scale = None
collector = Collector(
    env,
    actor,
    frames_per_batch=min(ROLLOUT, settings.slots),
    total_frames=settings.slots,
    auto_register_policy_transforms=False,
)
for number, rollout in enumerate(collector):
    optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - number * ROLLOUT / settings.slots)
    rewards = rollout["next", "cell", "reward"]
    if number % 10 == 0:
        print(f"slot {number * ROLLOUT}: mean reward {rewards.mean():.3f}", flush=True)
    # A slot's place in the TDD frame sways the reward more than any action does, and the critic does not see it.
    places = (
        (number * ROLLOUT + torch.arange(len(rollout))) % settings.episode_slots % len(cells.config.frame)
    )
    for place in places.unique():
        rewards[places == place] -= rewards[places == place].mean()
    scale = scale or rewards.std().item()
    rewards /= scale
    with torch.no_grad():
        loss.value_estimator(rollout)
    for _ in range(EPOCHS):
        for slots in torch.randperm(len(rollout)).split(MINIBATCH):
            terms = loss(rollout[slots])
            optimiser.zero_grad()
            (terms["loss_objective"] + terms["loss_critic"]).backward()
            nn.utils.clip_grad_norm_(loss.parameters(), 1.0)
            optimiser.step()
collector.shutdown()
torch.save(scores.state_dict(), "network_torchrl.pt")


@torch.no_grad()
def with_noise(observation: np.ndarray) -> np.ndarray:
    """The actor as it was trained."""
    return torch.normal(scores(torch.as_tensor(observation)), NOISE).numpy()


learned = {"untrained": untrained, "mappo": scores, "mappo, sampling": with_noise}
policies = {"round-robin": "round-robin", "robust-greedy": "robust-greedy", **learned}
options = {"wrappers": {name: [PerUser] for name in learned}, "reference": "robust-greedy"}
print(report_text(beamgym.compare(policies, NETWORK, settings.drops, **options, **keywords)))
