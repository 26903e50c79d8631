"""Train a precoder through the gradient of the weighted rate, and compare it with RZF and WMMSE in the NR cell.

The best linear precoder is RZF with a regulariser and a power for each layer. A graph network chooses those two
numbers. It needs no labels: `beamgym.differentiable` gives the rates, and Adam climbs them. Any setting is a flag:

    python examples/learn_precoder.py --seed 1 --updates 500
"""

import argparse
from collections.abc import Callable
from dataclasses import asdict, dataclass

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn

import beamgym
from beamgym import differentiable
from beamgym.differentiable import Scheduled
from beamgym.seeds import TRAINING_SEED

STRIDE = 7  # One slot in so many is kept. It shares no factor with the frame or the sounding period.
EXACT = {"csi_period": 1, "csi_delay": 0, "csi_error_db": None, "frame": "D"}  # The estimate is the channel.


@dataclass
class Settings:
    env_id: str = "BeamSched-NR-v1"
    scheduler: str = "robust-greedy"  # chooses the users and the beams, in training and in the comparison
    seed: int = 0
    drops: int = 24  # to train on
    slots: int = 300  # played in each drop
    updates: int = 1000
    batch_size: int = 64  # sub-bands
    learning_rate: float = 3e-3
    width: int = 48
    episodes: int = 3  # test drops, for the comparisons at the end
    output: str = "precoder.pt"


class Precoder(nn.Module):
    """Passes messages between the scheduled layers, each in proportion to how much their channels overlap."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.embed = nn.Linear(7, width)
        self.rounds = nn.ModuleList(
            nn.Sequential(nn.Linear(3 * width, width), nn.SiLU(), nn.Linear(width, width)) for _ in range(3)
        )
        self.head = nn.Linear(width, 2)
        nn.init.zeros_(self.head.weight)

    def forward(self, H: Tensor, power: float, weights: Tensor, errors: tuple[Tensor, Tensor]) -> Tensor:
        """W (B, K, L) for the estimates H (B, L, K). Unused places hold zeros."""
        mask = (H != 0).any(-1)
        layers = mask.sum(-1, keepdim=True).clamp(min=1)
        shares = weights / weights.sum(-1, keepdim=True).clamp(min=1e-30)
        plain = differentiable.robust_rzf(H, power, errors)
        gains = torch.stack(
            [
                power / layers * H.norm(dim=-1) ** 2,
                power * errors[1].mean(-1),
                differentiable.sinrs(H, plain, power, mask),
                differentiable.predicted_sinrs(H, plain, power, mask, errors=errors),
            ],
            dim=-1,
        )
        others = torch.stack([(shares * layers + 1e-3).log(), errors[0], layers.log() * mask], dim=-1)
        units = nn.functional.normalize(H, dim=-1)
        overlaps = (units @ units.mH).abs() ** 2 * (1 - torch.eye(H.shape[1]))

        state = self.embed(torch.cat([gains.log1p() / 2, others], dim=-1))
        for update in self.rounds:
            mean = (mask / layers)[:, None] @ state
            state = state + update(torch.cat([state, overlaps @ state, mean.expand_as(state)], dim=-1))
        loading, boost = (6 * torch.tanh(self.head(state) / 6)).exp().unbind(-1)
        W = differentiable.robust_rzf(H, power, errors, loading=loading)
        return nn.functional.normalize(W, dim=-2) * (boost * shares.sqrt())[:, None]


def for_env(precoder: Precoder) -> Callable[..., np.ndarray]:
    """The function for `precoder=`. The env passes `weights` and `errors` because it names them."""

    def learned(H: np.ndarray, power: float, weights: np.ndarray, errors: tuple) -> np.ndarray:
        real = [torch.tensor(each, dtype=torch.float32) for each in (weights, *errors)]
        with torch.no_grad():
            return precoder(
                torch.tensor(H, dtype=torch.complex64), power, real[0], (real[1], real[2])
            ).numpy()

    return learned


def collect(settings: Settings, drops: int, seed: int, **keywords: object) -> tuple[Scheduled, float]:
    """The sub-bands that the scheduler fills in so many drops, along one axis, and the power P."""
    envs = gym.make_vec(settings.env_id, drops, **keywords)
    scheduler, kept = beamgym.make_policy(settings.scheduler, envs), []
    observations, _ = envs.reset(seed=seed)
    for slot in range(settings.slots):
        actions, _ = scheduler.predict(observations)
        if slot % STRIDE == 0:
            scheduled = differentiable.scheduled(envs, actions, torch.float32)
            kept.append([field[scheduled.mask.any(-1)] for field in scheduled])
        observations = envs.step(actions)[0]
    return Scheduled(*map(torch.cat, zip(*kept, strict=True))), envs.unwrapped.total_power


def objectives(precoder: Precoder, batch: Scheduled, power: float) -> Tensor:
    """The weighted mean of the layers' rates, if the precoder knows the channel and if it has only the estimate."""
    no_errors = batch.mask.float(), torch.zeros_like(batch.error)
    exact = differentiable.rates(
        batch.channel, precoder(batch.channel, power, batch.weights, no_errors), power
    )
    W = precoder(batch.estimate, power, batch.weights, batch.errors)
    aged = differentiable.combined_rates(batch.antennas, W, power, noise=batch.noise)
    shares = batch.weights / batch.weights.sum(-1, keepdim=True).clamp(min=1e-30)
    return (shares * torch.stack([exact, aged])).sum(-1).mean(-1)


def train(settings: Settings) -> Precoder:
    torch.set_num_threads(1)  # More only slow down matrices this small.
    torch.manual_seed(settings.seed)
    data, power = collect(settings, settings.drops, TRAINING_SEED + settings.seed * settings.drops)
    precoder = Precoder(settings.width)
    optimiser = torch.optim.Adam(precoder.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, settings.learning_rate, settings.updates)
    for update in range(settings.updates):
        chosen = torch.randint(len(data.mask), (settings.batch_size,))
        exact, aged = objectives(precoder, Scheduled(*(field[chosen] for field in data)), power)
        optimiser.zero_grad()
        (-exact - aged).backward()
        nn.utils.clip_grad_norm_(precoder.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        if update % 200 == 0:
            print(
                f"update {update}: {exact.item():.2f} bit/s/Hz on exact channels, {aged.item():.2f} on aged ones"
            )
    return precoder


@torch.no_grad()
def share_of_wmmse(precoder: Precoder, settings: Settings) -> float:
    """The weighted rate on the exact channels of test drops, over that of WMMSE run to convergence."""
    data, power = collect(settings, settings.episodes, 0, **EXACT)
    H, weights = data.channel.cdouble(), data.weights
    learned, best = (
        (weights * differentiable.rates(H, W, power)).sum()
        for W in (
            precoder(data.channel, power, weights, data.errors),
            differentiable.wmmse(H, power, weights),
        )
    )
    return float(learned / best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in asdict(Settings()).items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=type(default), default=default)
    settings = Settings(**vars(parser.parse_args()))
    precoder = train(settings)
    torch.save({"settings": asdict(settings), "weights": precoder.state_dict()}, settings.output)
    print(f"On exact channels it reaches {share_of_wmmse(precoder, settings):.2%} of WMMSE's weighted rate.")
    print(
        beamgym.compare(
            [settings.scheduler],
            settings.env_id,
            settings.episodes,
            sweep={"precoder": ["robust-rzf", "wmmse", for_env(precoder)]},
            max_episode_steps=settings.slots,
        )
    )


if __name__ == "__main__":
    main()
