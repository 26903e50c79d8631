"""Stock Stable-Baselines3 agents: a multilayer perceptron from the flattened observation to the scores."""

from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.sac.policies import SACPolicy

from agents.family import Family, Header
from agents.policy import Observation
from agents.tensor_files import with_weights
from beamgym.errors import InputError
from beamgym.policies.layers import shapes_of
from beamgym.policies.view import View, observed_knowledge
from beamgym.wrappers.ordered import picks_space, picks_to_action

POLICIES: dict[str, Any] = {"sb3-actor-critic": ActorCriticPolicy, "sb3-sac": SACPolicy}


class StockAgent:
    """An SB3 policy on the env itself, whether it learned on flattened observations, on picks or on neither."""

    reads_env_observation = False

    def __init__(self, policy: BasePolicy, view: View, knows: str | None, source: object) -> None:
        self.policy, self._config = policy, view.config
        self.knows = knows or observed_knowledge(view.config)
        env_space: Any = view.observation_space
        self._flattened = list(env_space) if isinstance(policy.observation_space, spaces.Box) else []
        self._picks = policy.action_space == picks_space(view.config)
        observed = shapes_of(spaces.flatten_space(env_space) if self._flattened else env_space)
        acted = shapes_of(policy.action_space if self._picks else view.action_space)
        if (shapes_of(policy.observation_space), shapes_of(policy.action_space)) != (observed, acted):
            raise InputError(
                f"{source} was trained on observations {shapes_of(policy.observation_space)} and actions "
                f"{shapes_of(policy.action_space)}, but this env has {observed} and {acted}. "
                "Use the env, the sizes and the wrappers that it was trained on."
            )

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """The action for one observation, or for a batch."""
        shown: Any = dict(observation)
        if self._flattened:
            batch = observation["queues"].shape[:-1]
            shown = np.concatenate([observation[key].reshape(*batch, -1) for key in self._flattened], -1)
        action, state = self.policy.predict(shown, state, episode_start, deterministic)
        return (picks_to_action(action, self._config) if self._picks else action), state


def _default_policy(model: str, inputs: int, outputs: int) -> BasePolicy:
    boxes = spaces.Box(-np.inf, np.inf, (inputs,)), spaces.Box(-1, 1, (outputs,))
    with torch.random.fork_rng():
        return POLICIES[model](*boxes, lambda _: 0.0)


class StockFamily(Family):
    """An ``MlpPolicy`` of the default architecture."""

    title, model_types, file_models = "stock policy", (BasePolicy,), tuple(POLICIES)
    trainers: ClassVar = dict.fromkeys(("sb3-ppo", "sb3-a2c", "sb3-sac"), "agents.sb3.trainers:StockTrainer")
    creates_model = fits_any_size = False

    def to_file(self, model: BasePolicy) -> tuple[Header, dict[str, Any]]:
        inputs, outputs = spaces.flatdim(model.observation_space), spaces.flatdim(model.action_space)
        for name, policy_class in POLICIES.items():
            if type(model) is policy_class and repr(_default_policy(name, inputs, outputs)) == repr(model):
                return {"model": name, "inputs": inputs, "outputs": outputs}, model.state_dict()
        raise InputError(
            f"Cannot save this {type(model).__name__} as an agent file: give a pair network or a default MlpPolicy. "
            "Use Stable-Baselines3's own save() for others."
        )

    def from_file(self, header: Header, arrays: dict[str, Any]) -> BasePolicy:
        return with_weights(
            lambda: _default_policy(header["model"], header["inputs"], header["outputs"]), arrays
        )

    def play(self, model: BasePolicy, view: View, knows: str) -> StockAgent:
        agent = StockAgent(model, view, knows, "This agent")
        agent.reads_env_observation = True
        return agent
