"""Train an attention network to predict what each pick adds on the true channel, and schedule by its predictions.

    python examples/learn_values.py --env-id BeamSched-NR-v1

The network plays, and ``PartialSchedule.values`` labels all the picks that it could have made.
docs/learning-tutorial.md walks through this file.
"""

import argparse
import dataclasses

import gymnasium as gym
import torch
from torch import nn

import beamgym
from beamgym.seeds import TRAINING_SEED

FEATURES = beamgym.PartialSchedule.FEATURES
ALLOWED, GAIN, OWN_GAIN = map(FEATURES.index, ("allowed", "gain", "own_gain"))


@dataclasses.dataclass
class Settings:
    env_id: str = "BeamSched-NR-v1"
    seed: int = 0
    """Chooses the first weights and the training drops."""
    priorities: str = "tuned"
    """The users' weights: those that the best solver uses, or with "env" the env's own."""
    num_envs: int = 16
    slots: int = 450
    """The slots that each sub-env plays."""
    episode_slots: int = 150
    """Short episodes show the network more drops."""
    labelled_share: float = 0.3
    """The share of the slots whose picks are labelled. Neighbouring slots tell much the same."""
    memory: int = 40_000
    """How many labelled turns are kept. A turn is one sub-band's choice among all rows."""
    updates_per_slot: int = 4
    batch_size: int = 96
    learning_rate: float = 3e-3
    width: int = 32
    focus: float = 0.5
    """A row counts less in the loss the further it is predicted to fall behind the best, on this scale."""
    test_episodes: int = 10
    rivals: str = ""
    """Policies to compare with, between commas. By default it is the best solver that knows as much."""
    weights_file: str = "learn_values.pt"


class Network(nn.Module):
    """From the features (..., N, C) of a sub-band's rows to their values (..., N). It fits any number of rows."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(len(FEATURES), width), nn.ReLU())
        self.attend = nn.Linear(width, 3 * (width // 2))
        self.head = nn.Sequential(nn.Linear(width + width // 2, width), nn.ReLU(), nn.Linear(width, 2))
        nn.init.zeros_(self.head[-1].weight)
        nn.init.zeros_(self.head[-1].bias)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        rows = self.embed(features)
        query, key, value = self.attend(rows).chunk(3, dim=-1)
        others = nn.functional.scaled_dot_product_attention(query, key, value)
        scale, shift = self.head(torch.cat([rows, others], dim=-1)).unbind(-1)
        # It starts as the closed-form gain, and learns what that leaves out.
        return features[..., GAIN] + scale * features[..., OWN_GAIN] + shift


def best_choices(values: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
    """The allowed choice of most value on each sub-band. The last choice is to stop, which is worth 0."""
    return nn.functional.pad(values, (0, 1)).masked_fill(~mask, -torch.inf).argmax(dim=-1)


def loss_of(network: Network, features: torch.Tensor, labels: torch.Tensor, focus: float) -> torch.Tensor:
    """The squared error of the predicted values. The labels are noisy, so the network learns their mean."""
    predicted = network(features)
    contenders = predicted.detach().masked_fill(features[..., ALLOWED] == 0, -torch.inf)
    return ((contenders / focus).softmax(dim=-1) * (predicted - labels) ** 2).sum(dim=-1).mean()


def train(settings: Settings) -> Network:
    torch.manual_seed(settings.seed)
    envs = gym.make_vec(settings.env_id, settings.num_envs, max_episode_steps=settings.episode_slots)
    observations, _ = envs.reset(seed=TRAINING_SEED + 10_000 * settings.seed)
    schedule = beamgym.PartialSchedule(envs, settings.priorities)

    network = Network(settings.width)
    optimiser = torch.optim.Adam(network.parameters(), settings.learning_rate)
    rows = envs.unwrapped.config.receivers
    kept_features = torch.empty(settings.memory, rows, len(FEATURES))
    kept_labels, turns, mean_loss = torch.empty(settings.memory, rows), 0, 0.0

    for slot in range(settings.slots):
        # Build this slot's schedules, a layer at a time.
        schedule.begin(observations)
        is_labelled = torch.rand(()) < settings.labelled_share
        while not schedule.done:
            features, mask = torch.from_numpy(schedule.features), torch.from_numpy(schedule.mask)
            if is_labelled:
                labels = torch.from_numpy(schedule.values() / schedule.unit[:, None, None]).float()
                has_choice = mask[..., :-1].any(dim=-1)
                places = (turns + torch.arange(int(has_choice.sum()))) % settings.memory
                kept_features[places], kept_labels[places] = features[has_choice], labels[has_choice]
                turns += len(places)
            with torch.no_grad():
                schedule.pick(best_choices(network(features), mask))
        observations, *_ = envs.step(schedule.action)

        # Learn from the turns that have been kept.
        optimiser.param_groups[0]["lr"] = settings.learning_rate * (1 - slot / settings.slots)
        for _ in range(settings.updates_per_slot if turns else 0):
            batch = torch.randint(min(turns, settings.memory), (settings.batch_size,))
            loss = loss_of(network, kept_features[batch], kept_labels[batch], settings.focus)
            optimiser.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimiser.step()
            mean_loss += 0.01 * (loss.item() - mean_loss)
        if (slot + 1) % 100 == 0:
            print(f"slot {slot + 1}: {turns} labelled turns, loss {mean_loss:.4f}", flush=True)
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

    has_estimate = "estimate" in gym.make(settings.env_id).observation_space.spaces
    rivals = (settings.rivals or ("robust-greedy" if has_estimate else "igs-feedback")).split(",")
    policies = {name: name for name in rivals}
    policies["untrained"] = beamgym.LayerPolicy(Network(settings.width), settings.priorities)
    policies["trained"] = beamgym.LayerPolicy(network, settings.priorities)
    print(beamgym.compare(policies, settings.env_id, settings.test_episodes, num_envs=10, optimum=False))


if __name__ == "__main__":
    main()
