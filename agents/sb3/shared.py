"""One small network shared by all users, as a Stable-Baselines3 policy over ``beamgym.wrappers.PerUser``."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from beamgym.errors import InputError, whole_number
from beamgym.wrappers.features import FEATURES

# Under flexible actions or real traffic, scores start as max-weight scheduling. Otherwise PPO leaves it to the noise
# to lift users above 0 or to serve long queues, and the deterministic policy does neither.
FIRST_SLOPES = {"margin": 0.2}
TUNED_ROWS = 40  # the number that the learning rate suits
LONG_BACKLOG = 0.625  # in that feature's unit: a virtual queue after 80 slots without service
REWARD_LIMIT = 5.0  # standard deviations


class ScaledRewards(RolloutBuffer):
    """A rollout buffer that standardises rewards by their running mean and deviation, so the env's stay raw.

    The critic works in those units. SB3 adds its last value to an episode's last raw reward, which mixes the
    two, so that step only ends the sum for the steps before it and teaches nothing itself.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.moments = RunningMeanStd(epsilon=1e-12)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        """Generalised advantage estimation on the standardised rewards."""
        last = np.vstack([self.episode_starts[1:], dones]) > 0
        if not last.all():
            self.moments.update(self.rewards[~last].astype(np.float64))
        scaled = (self.rewards - self.moments.mean) / np.sqrt(self.moments.var + 1e-30)
        self.rewards = np.where(last, self.values, scaled.clip(-REWARD_LIMIT, REWARD_LIMIT)).astype(
            np.float32
        )
        super().compute_returns_and_advantage(last_values, dones)


class FallingRate:
    """A learning rate that falls in a straight line from ``start`` to 0 over a call of ``learn``."""

    def __init__(self, start: float) -> None:
        self.start = start

    def __call__(self, progress_remaining: float) -> float:
        return self.start * max(progress_remaining, 0.0)

    def __repr__(self) -> str:
        return f"FallingRate({self.start})"


def _neglected(rows: torch.Tensor) -> torch.Tensor:
    """Which rows (B, rows) have a long queue and under 5% of the usual service.

    A link whose blocks can fail is left out: a user there may get nothing however often it is scheduled.
    """
    backlog, rate, link = (
        rows[..., list(FEATURES).index(name)] for name in ("backlog", "relative_rate", "link_rate")
    )
    return (backlog > LONG_BACKLOG) & (rate <= FEATURES["relative_rate"]) & (link == 0)


class _Networks(nn.Module):
    """The actor and the critic, in the shape of SB3's ``MlpExtractor``. They share no weights."""

    first_slopes: torch.Tensor
    gain: torch.Tensor

    def __init__(self, rows: int, features: int, width: int) -> None:
        super().__init__()
        self.features = features
        slopes = [FIRST_SLOPES.get(name, 0.0) for name in FEATURES]
        self.register_buffer(
            "first_slopes", torch.tensor(slopes) if features == len(slopes) else torch.zeros(features)
        )
        # A step of the weights moves every row's score, so PPO's change of policy grows with the number of rows.
        self.register_buffer("gain", torch.tensor(min(math.sqrt(TUNED_ROWS / rows), 1.0)))
        self.actor = nn.Sequential(
            nn.Linear(features, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1)
        )
        self.actor_direct = nn.Linear(features, 1, bias=False)
        self.critic_users = nn.Sequential(nn.Linear(features, width), nn.ReLU())
        self.critic = nn.Sequential(nn.Linear(width + features, 2 * width), nn.ReLU())
        with torch.no_grad():
            for parameter in (*self.actor[-1].parameters(), self.actor_direct.weight):
                parameter *= 0.01

    def forward(self, flat: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(flat), self.forward_critic(flat)

    def forward_actor(self, flat: torch.Tensor) -> torch.Tensor:
        rows = flat.reshape(flat.shape[0], -1, self.features)
        scores = rows @ self.first_slopes + self.gain * (self.actor(rows) + self.actor_direct(rows))[..., 0]
        # SB3 clips actions to the box. Clipped scores would tie, and ties always go to the same users.
        return scores * torch.rsqrt(1 + scores * scores)

    def forward_critic(self, flat: torch.Tensor) -> torch.Tensor:
        rows = flat.reshape(flat.shape[0], -1, self.features)
        means = rows.mean(1)
        return torch.cat([self.critic(torch.cat([self.critic_users(rows).mean(1), means], 1)), means], 1)


class SharedPolicy(ActorCriticPolicy):
    """``PPO(SharedPolicy, envs, **SharedPolicy.PPO_SETTINGS)``, on envs under ``PerUser``.

    One perceptron turns each row of the observation (rows, C) into the mean of that row's score, and the critic
    averages over the rows. So the weights fit any number of users, in any order.

    Args:
        observation_space: that of ``PerUser``. PPO gives this and the next two.
        action_space: a score for each row.
        lr_schedule: the learning rate, by the share of the training that is left.
        width: the units in a hidden layer. Set this and the rest through ``policy_kwargs``.
        log_std_init: the logarithm of the scores' first standard deviation.
        **kwargs: those of Stable-Baselines3's ``ActorCriticPolicy``.
    """

    PPO_SETTINGS: ClassVar[dict[str, Any]] = {
        "n_steps": 40,
        "batch_size": 512,
        "n_epochs": 2,
        "gamma": 0.5,
        "gae_lambda": 0.8,
        "learning_rate": FallingRate(3e-3),
        "rollout_buffer_class": ScaledRewards,
        "device": "cpu",
    }
    """Keywords of ``PPO`` that suit every env."""

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule,
        width: int = 32,
        log_std_init: float = -1.5,
        **kwargs: Any,
    ) -> None:
        shape = observation_space.shape or ()
        if len(shape) != 2 or not isinstance(action_space, spaces.Box) or action_space.shape != shape[:1]:
            raise InputError(
                "SharedPolicy needs a row of features and a score for each user. Wrap the env in "
                "beamgym.wrappers.PerUser, as make_sb3_env(..., wrappers=[PerUser]) does, and do not flatten it. In a "
                "network, use make_sb3_env rather than gym.make, so that each cell is a sub-env."
            )
        if kwargs.get("use_sde"):
            raise InputError("SharedPolicy explores with plain Gaussian noise. Leave use_sde out.")
        self.width, self._shape = whole_number("width", width, high=4096), shape
        super().__init__(observation_space, action_space, lr_schedule, log_std_init=log_std_init, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.mlp_extractor = _Networks(self._shape[0], self._shape[1], self.width)  # type: ignore[assignment]
        self.action_net = nn.Identity()
        self.value_net = nn.Linear(2 * self.width + self._shape[1], 1)
        self.log_std = nn.Parameter(torch.full((1,), float(self.log_std_init)))
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def forward(
        self, obs: torch.Tensor, deterministic: bool = False
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Scores (B, rows), values (B, 1) and the scores' log-probabilities (B,), for observations (B, rows, C).

        In training, noise gets every user served now and then. With ``deterministic`` there is none, so a user
        who has long had next to nothing gets the top score instead.

        It is plain arithmetic, because torch cannot export the checks inside its ``Normal`` to ONNX.
        """
        means, latent = self.mlp_extractor(self.extract_features(obs))
        if deterministic and self._shape[1] == len(FEATURES):
            means = torch.where(_neglected(obs), 1.0, means)
        noise = torch.zeros_like(means) if deterministic else torch.randn_like(means)
        logs = -(noise * noise + math.log(2 * math.pi)) / 2 - self.log_std
        return means + noise * self.log_std.exp(), self.value_net(latent), logs.sum(1)

    def _predict(self, observation: Any, deterministic: bool = False) -> torch.Tensor:
        return self(observation, deterministic)[0]

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), "width": self.width}
