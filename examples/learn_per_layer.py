"""Learn a scheduler by Q-learning on the env ``PerLayer``, from the reward of each pick that it makes.

    python examples/learn_per_layer.py --env-id BeamSched-NR-v1

It starts from random weights, and is never told what another pick would have been paid. Each sub-band is treated as an
agent of its own, with its own share of the reward, and all share one network. docs/learning.md has the results.
"""

import argparse
import dataclasses

import gymnasium as gym
import torch
from torch import nn

import beamgym
from beamgym.seeds import TRAINING_SEED
from beamgym.wrappers import VectorPerLayer

FEATURES = VectorPerLayer.FEATURES


@dataclasses.dataclass
class Settings:
    env_id: str = "BeamSched-NR-v1"
    seed: int = 0
    """Chooses the first weights and the training drops."""
    priorities: str = "tuned"
    """The users' weights: those that the best solver uses, or with "env" the env's own."""
    num_envs: int = 16
    steps: int = 2000
    """The picks that each sub-env makes. A slot takes about ten."""
    episode_slots: int = 100
    """Short episodes show the network more drops."""
    gamma: float = 0.0
    """The discount from one pick to the next in a slot. With 0, a Q-value is the pick's own expected reward."""
    noise: float = 0.3
    """The deviation of the noise on the Q-values with which it explores. It falls to a sixth of this."""
    memory: int = 200_000
    updates_per_step: int = 2
    batch_size: int = 512
    learning_rate: float = 3e-3
    width: int = 48
    test_episodes: int = 10
    rivals: str = "pf-greedy,robust-greedy"
    """Policies to compare with, between commas."""
    weights_file: str = "learn_per_layer.pt"


def make_network(width: int) -> nn.Module:
    """From the features (..., C) of picks to their Q-values (...). Stopping is paid nothing, so its Q-value is 0."""
    hidden = nn.Linear(len(FEATURES), width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(width, 1), nn.Flatten(-2))


def allowed_only(q_values: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
    """The Q-values (..., N + 1) of all rows and of stopping, with minus infinity for the masked choices."""
    return nn.functional.pad(q_values, (0, 1)).masked_fill(~mask, -torch.inf)


def train(settings: Settings) -> nn.Module:
    torch.manual_seed(settings.seed)
    options = {"max_episode_steps": settings.episode_slots, "autoreset_mode": "SameStep"}
    envs = VectorPerLayer(gym.make_vec(settings.env_id, settings.num_envs, **options), settings.priorities)
    features = torch.from_numpy(envs.reset(seed=TRAINING_SEED + 10_000 * settings.seed)[0])
    rows = features.shape[2]
    mask = torch.from_numpy(envs.action_masks()).view(*features.shape[:2], rows + 1)

    network = make_network(settings.width)
    optimiser = torch.optim.Adam(network.parameters(), settings.learning_rate)
    kept_picks, kept_targets = torch.empty(settings.memory, len(FEATURES)), torch.empty(settings.memory)
    picks, mean_reward = 0, 0.0
    with torch.no_grad():
        q_values = network(features)

    for step in range(settings.steps):
        # Make one pick on each sub-band of each sub-env.
        left = 1 - step / settings.steps
        noise = settings.noise * max(left**2, 1 / 6) * torch.randn_like(q_values)
        choices = allowed_only(q_values + noise, mask).argmax(dim=-1)
        has_picked = choices < rows
        picked = features[has_picked, choices[has_picked]]
        observations, _, _, _, info = envs.step(choices.numpy())
        features, mask = torch.from_numpy(observations), torch.from_numpy(envs.action_masks()).view_as(mask)
        with torch.no_grad():
            q_values = network(features)

        # A pick's target is its reward, plus the discounted best Q-value of the sub-band's next pick in this slot.
        rewards = torch.from_numpy(info["values"] / info["unit"][:, None]).float()
        goes_on = "slot_reward" not in info
        targets = rewards + settings.gamma * goes_on * allowed_only(q_values, mask).amax(dim=-1)
        places = (picks + torch.arange(len(picked))) % settings.memory
        kept_picks[places], kept_targets[places] = picked, targets[has_picked]
        picks += len(picked)
        mean_reward += 0.01 * (rewards.mean().item() - mean_reward)

        optimiser.param_groups[0]["lr"] = settings.learning_rate * left
        for _ in range(settings.updates_per_step if picks else 0):
            batch = torch.randint(min(picks, settings.memory), (settings.batch_size,))
            loss = nn.functional.mse_loss(network(kept_picks[batch]), kept_targets[batch])
            optimiser.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimiser.step()
        if (step + 1) % 500 == 0:
            print(f"step {step + 1}: {picks} picks, reward {mean_reward:.3f} for each sub-band", flush=True)
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for field in dataclasses.fields(Settings):
        parser.add_argument(f"--{field.name.replace('_', '-')}", type=field.type, default=field.default)
    settings = Settings(**vars(parser.parse_args()))
    torch.set_num_threads(1)

    network = train(settings)
    torch.save(
        {"settings": dataclasses.asdict(settings), "weights": network.state_dict()}, settings.weights_file
    )

    policies = {name: name for name in settings.rivals.split(",")}
    policies["trained"] = beamgym.LayerPolicy(network, settings.priorities)
    print(beamgym.compare(policies, settings.env_id, settings.test_episodes, num_envs=10, optimum=False))


if __name__ == "__main__":
    main()
