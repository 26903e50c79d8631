"""The pair network as a Stable-Baselines3 policy, for stock ``PPO`` or ``A2C`` over ``OrderedPicks``."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from agents.pairs.network import Architecture, PairNetwork, refuse_tracing
from agents.pairs.scene import USER_FEATURES, Scene, describe
from agents.sb3.trainers import SB3Trainer
from beamgym.errors import InputError, whole_number
from beamgym.sb3 import SB3VecEnv
from beamgym.vector import BeamSchedVectorEnv
from beamgym.wrappers.ordered import VectorOrderedPicks

CRITIC_WIDTH = 64
# The drift in the reward already prices the future, so a short horizon loses little and avoids much noise.
PAIR_PPO = {"gamma": 0.5, "gae_lambda": 0.5, "n_epochs": 2, "batch_size": 32, "learning_rate": 3e-4}


class PairPolicy(BasePolicy):
    """``PPO(PairPolicy, OrderedPicks(env))``. If K > Ns, add ``policy_kwargs={"streams": Ns}``.

    ``network`` is the actor. The critic shares no weights with it, so that fitting values cannot undo imitation.

    Args:
        observation_space: the env's ``Dict``. PPO gives this and the next two.
        action_space: that of ``OrderedPicks``.
        lr_schedule: the learning rate, by the share of the training that is left.
        streams: Ns. None is K.
        architecture: the sizes of the network. None is the default ones.
        use_sde: must stay False, since picks are discrete.
        **kwargs: those of Stable-Baselines3's ``BasePolicy``.
    """

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule,
        streams: int | None = None,
        architecture: Architecture | None = None,
        use_sde: bool = False,
        **kwargs: Any,
    ) -> None:
        if not isinstance(observation_space, spaces.Dict) or not isinstance(
            action_space, spaces.MultiDiscrete
        ):
            raise InputError(
                "PairPolicy needs the Dict observation and ordered picks. "
                "Wrap the env in beamgym.wrappers.OrderedPicks, and do not flatten it."
            )
        if use_sde:
            raise InputError("PairPolicy samples discrete picks, so use_sde does not apply. Leave it out.")
        super().__init__(observation_space, action_space, **kwargs)
        self.beams = len(action_space.nvec)
        users = observation_space["queues"].shape or (0,)
        self.streams = whole_number("streams", streams or self.beams, high=min(self.beams, users[0]))
        self.network = PairNetwork(architecture)
        width = CRITIC_WIDTH
        self.critic_users = nn.Sequential(
            nn.Linear(USER_FEATURES, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
        )
        self.critic = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1))
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def forward(
        self, obs: Any, deterministic: bool = False
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Picks (B, K), values and the picks' log-probabilities (B,), for a batch ``obs`` of B observations.

        The picks are sampled unless ``deterministic``.
        """
        scene = self._scene(obs)
        picks = self._pick(scene, deterministic)
        return picks, self._value(scene), self.network.log_probability(scene, self.streams, picks.numpy())[0]

    def evaluate_actions(
        self, obs: Any, actions: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Values (B, 1), log-probabilities (B,) and entropies, for a batch ``obs`` and its picks ``actions`` (B, K)."""
        scene = self._scene(obs)
        return self._value(scene), *self.network.log_probability(scene, self.streams, actions.long().numpy())

    def predict_values(self, obs: Any) -> torch.Tensor:
        """The critic's values (B, 1) for a batch ``obs`` of B observations."""
        return self._value(self._scene(obs))

    def _predict(self, observation: Any, deterministic: bool = False) -> torch.Tensor:
        return self._pick(self._scene(observation), deterministic)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"lr_schedule": self._dummy_schedule, "streams": self.streams}
        return {**super()._get_constructor_parameters(), **own, "architecture": self.network.architecture}

    def _scene(self, observation: dict[str, torch.Tensor]) -> Scene:
        refuse_tracing()
        if self.device.type != "cpu":
            raise InputError('PairPolicy decodes on the CPU. Pass device="cpu" to the algorithm.')
        return describe({key: value.numpy() for key, value in observation.items()}, self.streams, self.beams)

    def _pick(self, scene: Scene, deterministic: bool) -> torch.Tensor:
        draws = None if deterministic else torch.rand(len(scene.share), self.beams).numpy()
        return torch.from_numpy(self.network.pick(scene, self.streams, self.beams, draws))

    def _value(self, scene: Scene) -> torch.Tensor:
        return self.critic(self.critic_users(torch.from_numpy(scene.features)).mean(1))


class PairPPOTrainer(SB3Trainer):
    """Stock PPO, which starts from the run's network."""

    def make_algorithm(self, env: BeamSchedVectorEnv, slots: int, given: dict[str, Any]) -> PPO:
        options = PAIR_PPO | given | {"n_steps": slots}
        options["batch_size"] = max(min(options["batch_size"], slots * env.num_envs), 2)
        options["policy_kwargs"] = {"streams": env.config.streams, "architecture": self.model.architecture}
        algorithm = PPO(PairPolicy, SB3VecEnv(VectorOrderedPicks(env)), device="cpu", **options)  # type: ignore[arg-type]
        algorithm.policy.get_submodule("network").load_state_dict(self.model.state_dict())
        self.knows = "feedback"
        return algorithm

    def trained_model(self) -> Any:
        return self.algorithm.policy.network
