"""Training a move network: the agent plays, and each perceptron is then fitted to its own examples."""

import math
from typing import Any

import numpy as np
import torch

from agents.moves.agent import MoveAgent
from agents.moves.training.cell import CellEpisode
from agents.moves.training.model import LOSSES, MoveModel
from agents.moves.training.narrow import NarrowEpisode
from agents.moves.weights import KNOWS, MoveWeights
from agents.training.settings import Settings
from agents.training.trainer import Stage, SupervisedTrainer, Table, joined, size_of
from beamgym.policies.registry import make_policy
from beamgym.policies.view import View
from beamgym.vector import BeamSchedVectorEnv

EPISODES: dict[str, Any] = {"narrow": NarrowEpisode, "cell": CellEpisode}
MIN_BATCHES = 40  # in an epoch, so that a small round also makes progress


class MoveTrainer(SupervisedTrainer):
    """In imitation the expert labels the moves. Otherwise the simulator says what each would have been worth."""

    default_learning_rate, adam_betas = 4e-3, (0.9, 0.99)
    batch_size = 2048  # users, streams or moves

    def __init__(self, settings: Settings, model: MoveWeights, stage: Stage) -> None:
        super().__init__(settings, MoveModel.of(model), stage)
        self.knows, self._episode = KNOWS[model.kind], EPISODES[model.kind]
        self.epochs = self._episode.epochs

    def parts(self) -> dict[str, torch.nn.Module]:
        return dict(self.model.items())

    def trained_model(self) -> MoveWeights:
        return self.model.weights()

    def play(self, env: BeamSchedVectorEnv, index: int, rng: np.random.Generator) -> dict[str, Table]:
        agent = MoveAgent(self.trained_model(), View(env.simulator, 0, "statistical"))
        share = self.expert_share(index)
        expert = None if share is None else make_policy(self.settings.expert, env)
        played = self._episode(agent, env, rng).play(expert, share or 0.0)
        return {name: joined(tables) for name, tables in played.items()}

    def minibatches(self, tables: list[Table], rng: np.random.Generator) -> list[tuple[Table, Any]]:
        """Features do not depend on an env's size, so a minibatch mixes all the envs."""
        table = joined(tables)
        size, rows = size_of(table), math.prod(table["features"].shape[:-1])
        count = min(max(math.ceil(rows / self.batch_size), MIN_BATCHES), size)
        return [
            (table, each) for _ in range(self.epochs) for each in np.array_split(rng.permutation(size), count)
        ]

    def loss(self, part: str, batch: Table, rng: np.random.Generator) -> torch.Tensor:
        tensors = {key: torch.from_numpy(each) for key, each in batch.items()}
        return LOSSES[part](self.model(part, tensors["features"]), tensors)
