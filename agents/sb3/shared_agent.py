"""A ``SharedPolicy`` as a family of agents, which play the env without a wrapper."""

from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces

from agents.family import Family, Header
from agents.policy import MemorylessAgent, Observation
from agents.sb3.shared import SharedPolicy
from agents.tensor_files import with_weights
from beamgym.engine.observation import hidden_keys
from beamgym.errors import InputError
from beamgym.policies.view import View
from beamgym.wrappers.features import UserFeatures
from beamgym.wrappers.per_user import rows_space
from beamgym.wrappers.users_only import with_beams


class SharedAgent(MemorylessAgent):
    """Does the work of ``PerUser`` around a ``SharedPolicy``, for any number of users."""

    def __init__(self, policy: SharedPolicy, view: View, knows: str) -> None:
        super().__init__(view.config, knows)
        self.policy, self._view = policy, view
        self._features, self._hidden = UserFeatures(), hidden_keys(view.config, knows)

    @torch.no_grad()
    def _act(self, batch: Observation, deterministic: bool) -> np.ndarray:
        # The features can do without an entry, but would take a blanked estimate for a channel of no power.
        batch = {key: value for key, value in batch.items() if key not in self._hidden}
        rows = torch.from_numpy(self._features(batch, self.config, self._view.power)).to(self.policy.device)
        scores = self.policy._predict(rows, deterministic).clamp(-1, 1).cpu().numpy()
        return with_beams(scores, batch["beam_power"], self.config)


class SharedFamily(Family):
    title, model_types, file_models = "shared network", (SharedPolicy,), ("shared-network",)
    trainers: ClassVar = {"shared-ppo": "agents.sb3.trainers:SharedTrainer"}
    creates_model, default_envs = False, 64

    def to_file(self, model: SharedPolicy) -> tuple[Header, dict[str, Any]]:
        if model.observation_space != rows_space(spaces.flatdim(model.action_space)):
            raise InputError(
                "An agent file holds a SharedPolicy that reads PerUser's own rows. This one reads others, so use "
                "Stable-Baselines3's own save()."
            )
        return {"model": self.file_models[0], "width": model.width}, model.state_dict()

    def from_file(self, header: Header, arrays: dict[str, Any]) -> SharedPolicy:
        one_user = rows_space(1), spaces.Box(-1, 1, (1,))
        return with_weights(lambda: SharedPolicy(*one_user, lambda _: 0.0, header["width"]), arrays)

    def play(self, model: SharedPolicy, view: View, knows: str) -> SharedAgent:
        return SharedAgent(model, view, knows)
