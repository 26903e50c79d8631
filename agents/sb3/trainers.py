"""Training with Stable-Baselines3's own algorithms."""

import math
import sys
from abc import abstractmethod
from typing import Any

import numpy as np
from gymnasium.wrappers.vector import FlattenObservation
from stable_baselines3 import A2C, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import set_random_seed

from agents.sb3.shared import FallingRate, SharedPolicy
from agents.training.settings import Settings, training_seed
from agents.training.trainer import Stage, Trainer
from beamgym.policies.view import observed_knowledge
from beamgym.sb3 import SB3VecEnv
from beamgym.vector import BeamSchedVectorEnv
from beamgym.wrappers.per_user import VectorPerUser

SAC_BUFFER = 20_000  # SB3's default of a million observations would take 22 GB.


class SB3Trainer(Trainer):
    """Each round is one call of ``learn``, over an episode in each sub-env."""

    trains_in_networks = True

    def __init__(self, settings: Settings, model: Any, stage: Stage) -> None:
        super().__init__(settings, model, stage)
        env = settings.vector_env(settings.envs)
        slots, given = env.max_episode_steps or 0, {"learning_rate": stage.learning_rate}
        self.knows, self.steps_per_round = observed_knowledge(env.config), slots * env.num_envs
        self.algorithm: Any = self.make_algorithm(env, slots, given if stage.learning_rate else {})
        self.algorithm.set_logger(Logger(None, []))

    @abstractmethod
    def make_algorithm(self, env: BeamSchedVectorEnv, slots: int, given: dict[str, Any]) -> BaseAlgorithm:
        """The algorithm for an ``env`` whose episodes have so many ``slots``, with the user's options ``given``."""

    def trained_model(self) -> Any:
        return self.algorithm.policy

    def run_round(self, index: int, rng: np.random.Generator) -> tuple[int, dict[str, float]]:
        algorithm, before = self.algorithm, self.algorithm.num_timesteps
        set_random_seed(seed := int(rng.integers(2**32)))
        algorithm.action_space.seed(seed)
        algorithm.env.seed(training_seed(rng))
        algorithm.set_env(algorithm.env, force_reset=True)
        # SB3 clears its figures whenever it prints them, so it is kept from printing.
        algorithm.learn(self.steps_per_round, reset_num_timesteps=False, log_interval=sys.maxsize)
        logged = algorithm.logger.name_to_value.items()
        figures = {key.removeprefix("train/"): float(x) for key, x in logged if key.startswith("train/")}
        return algorithm.num_timesteps - before, figures

    def state(self) -> dict[str, Any]:
        """Weights and optimisers. SAC's replay buffer is left out, and fills again after a resume."""
        state = {"parameters": self.algorithm.get_parameters(), "steps": self.algorithm.num_timesteps}
        return state | ({"entropy": self.algorithm.log_ent_coef} if isinstance(self.algorithm, SAC) else {})

    def restore(self, state: dict[str, Any]) -> None:
        self.algorithm.set_parameters(state["parameters"])
        self.algorithm.num_timesteps = state["steps"]
        if "entropy" in state:
            self.algorithm.log_ent_coef.data.copy_(state["entropy"])


class StockTrainer(SB3Trainer):
    """An ``MlpPolicy`` with SB3's defaults, except that a PPO rollout is one episode and SAC's buffer is smaller."""

    def make_algorithm(self, env: BeamSchedVectorEnv, slots: int, given: dict[str, Any]) -> BaseAlgorithm:
        algorithm, options = {
            "sb3-ppo": (PPO, {"n_steps": slots}),
            "sb3-a2c": (A2C, {}),
            "sb3-sac": (SAC, {"buffer_size": SAC_BUFFER}),
        }[self.stage.name]
        return algorithm("MlpPolicy", SB3VecEnv(FlattenObservation(env)), device="cpu", **options, **given)


class SharedTrainer(SB3Trainer):
    """``SharedPolicy`` under its own ``PPO_SETTINGS``, with a learning rate that falls from round to round."""

    def make_algorithm(self, env: BeamSchedVectorEnv, slots: int, given: dict[str, Any]) -> BaseAlgorithm:
        options = dict(SharedPolicy.PPO_SETTINGS)
        self._rate = FallingRate(given["learning_rate"]) if given else options["learning_rate"]
        # Whole rollouts make up an episode, as nearly as they can, and whole minibatches make up a rollout.
        options["n_steps"] = max(slots // math.ceil(slots / options["n_steps"]), 2)
        rollout = options["n_steps"] * env.num_envs
        options["batch_size"] = max(
            size for size in range(2, options["batch_size"] + 1) if rollout % size == 0
        )
        self.steps_per_round = max(slots // options["n_steps"], 1) * rollout
        return PPO(SharedPolicy, SB3VecEnv(VectorPerUser(env)), **options)

    def run_round(self, index: int, rng: np.random.Generator) -> tuple[int, dict[str, float]]:
        self.algorithm.lr_schedule = lambda _: self._rate(1 - index / self.stage.rounds)
        return super().run_round(index, rng)

    def state(self) -> dict[str, Any]:
        moments = vars(self.algorithm.rollout_buffer.moments)
        return super().state() | {"moments": {name: float(x) for name, x in moments.items()}}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        moments = vars(self.algorithm.rollout_buffer.moments)
        moments.update({name: np.float64(x) for name, x in state["moments"].items()})
