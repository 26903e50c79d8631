"""A ``SharedPolicy`` as an agent on the unwrapped env, and its place in an agent file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from agents.shared import SharedPolicy
from beamgym.engine.observation import hidden_keys
from beamgym.errors import InputError, one_of
from beamgym.policies.view import KNOWLEDGE, View
from beamgym.wrappers.features import UserFeatures
from beamgym.wrappers.per_user import rows_space
from beamgym.wrappers.users_only import with_beams

SHARED_NETWORK = "shared-network"


class SharedAgent:
    """Does ``PerUser``'s work around a ``SharedPolicy`` of any number of users. It reads the observation only."""

    reads_env_observation = True

    def __init__(self, policy: SharedPolicy, view: View, knows: str) -> None:
        self.policy, self.knows, self._view = policy, knows, view
        self._features, self._hidden = UserFeatures(), hidden_keys(view.config, knows)

    @torch.no_grad()
    def predict(
        self,
        observation: Mapping[str, np.ndarray],
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """The env's own action for one observation, or for a batch. Sampling uses torch's random generator."""
        config = self._view.config
        shape, expected = np.shape(observation["beam_power"]), (config.receivers, config.num_antennas)
        if shape[-2:] != expected or len(shape) > 3:
            raise InputError(
                f"This policy was made for beam_power of shape {expected} but got {shape}. "
                "Make it from the env that the observation came from."
            )
        batch = observation if len(shape) == 3 else {key: value[None] for key, value in observation.items()}
        # The features can do without an entry, but would take a blanked estimate for a channel of no power.
        batch = {key: value for key, value in batch.items() if key not in self._hidden}
        rows = torch.from_numpy(self._features(batch, config, self._view.power)).to(self.policy.device)
        scores = self.policy._predict(rows, deterministic).clamp(-1, 1).cpu().numpy()
        actions = with_beams(scores, batch["beam_power"], config)
        return (actions if len(shape) == 3 else actions[0]), state


def shared_header(policy: SharedPolicy) -> dict[str, Any]:
    """What an agent file needs in order to rebuild ``policy``."""
    if policy.observation_space != rows_space(spaces.flatdim(policy.action_space)):
        raise InputError(
            "An agent file holds a SharedPolicy that reads PerUser's own rows. This one reads others, so use "
            "Stable-Baselines3's own save()."
        )
    return {"model": SHARED_NETWORK, "width": policy.width}


def shared_agent(
    view: View, path: object, header: dict[str, Any], tensors: dict[str, torch.Tensor]
) -> SharedAgent:
    """The agent in a file that ``shared_header`` describes."""
    try:
        with torch.random.fork_rng():
            policy = SharedPolicy(rows_space(1), spaces.Box(-1, 1, (1,)), lambda _: 0.0, header["width"])
        policy.load_state_dict(tensors)
    except (KeyError, RuntimeError, InputError) as error:
        raise InputError(
            f"The weights in {path} do not fit its config ({error}). Copy the file again."
        ) from error
    return SharedAgent(policy, view, one_of(f"knows in {path}", header.get("knows"), KNOWLEDGE))
