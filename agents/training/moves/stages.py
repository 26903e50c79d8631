"""The stages that train a move network: play a round, then fit each perceptron to its examples."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import torch

from agents.moves import move_agent
from agents.moves.weights import KNOWS
from agents.training.moves.cell import CellEpisode
from agents.training.moves.model import LOSSES, MoveModel, Table
from agents.training.moves.narrow import NarrowEpisode
from agents.training.settings import Settings
from agents.training.supervised import scheduled_rate
from beamgym.policies.registry import make_policy
from beamgym.policies.view import View

LEARNING_RATE = 4e-3
EPOCHS = {"narrow": 4, "cell": 2}  # A slow user's labels share their noise over many slots.
BATCH_ROWS = 2048  # users, streams or moves
LEAST_BATCHES = 40  # in an epoch, so that a small round also gets somewhere


class MoveStage:
    """Counterfactual policy iteration: the simulator says what each move would have been worth."""

    def __init__(
        self, settings: Settings, model: MoveModel, rounds: int, learning_rate: float | None
    ) -> None:
        self.settings, self.model, self.rounds = settings, model, rounds
        self.knows, self.learning_rate = KNOWS[model.kind], learning_rate or LEARNING_RATE
        self.optimizers = {
            name: torch.optim.Adam(each.parameters(), self.learning_rate, (0.9, 0.99), fused=True)
            for name, each in model.items()
        }

    def teacher_share(self, index: int) -> float | None:
        """The share of the slots of this round that the expert leads, or None if it has no part in the stage."""
        return None

    def run_round(self, index: int, rng: np.random.Generator) -> tuple[int, dict[str, float]]:
        """Play and learn. Returns the env steps taken, and each perceptron's loss."""
        weights, share, steps = self.model.weights(), self.teacher_share(index), 0
        played: dict[str, list[Table]] = defaultdict(list)
        for env in self.settings.round_envs(rng):
            agent = move_agent(weights, View(env.simulator, 0, "statistical"))
            episode = (CellEpisode if weights.kind == "cell" else NarrowEpisode)(agent, env, rng)
            teacher = None if share is None else make_policy(self.settings.expert, env)
            for name, parts in episode.play(teacher, share or 0.0).items():
                played[name].append(_joined(parts))
            steps += episode.steps
        tables = {name: _joined(played[name]) for name in self.model if name in played}
        return steps, {
            f"{name}-loss": self._fit(name, table, index, rng)
            for name, table in tables.items()
            if len(table["features"])
        }

    def state(self) -> dict[str, Any]:
        """Everything that the next round depends on."""
        optimizers = {name: each.state_dict() for name, each in self.optimizers.items()}
        return {"model": self.model.state_dict(), "optimizers": optimizers}

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from ``state()``."""
        self.model.load_state_dict(state["model"])
        for name, optimizer in self.optimizers.items():
            optimizer.load_state_dict(state["optimizers"][name])

    def _fit(self, name: str, table: Table, index: int, rng: np.random.Generator) -> float:
        perceptron = self.model[name]
        optimizer = self.optimizers[name]
        (size, *shape) = table["features"].shape
        count = min(max(math.ceil(size * math.prod(shape[:-1]) / BATCH_ROWS), LEAST_BATCHES), size)
        batches = [
            rows
            for _ in range(EPOCHS[self.model.kind])
            for rows in np.array_split(rng.permutation(size), count)
        ]
        losses = []
        for done, rows in enumerate(batches):
            rate = scheduled_rate(self.learning_rate, index, done, len(batches), self.rounds)
            optimizer.param_groups[0]["lr"] = rate
            batch = {key: torch.from_numpy(each[rows]) for key, each in table.items()}
            loss = LOSSES[name](perceptron(batch["features"]), batch)
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(perceptron.parameters(), 1.0, foreach=True)
            optimizer.step()
            losses.append(loss.item())
        return float(np.mean(losses[:count]))


class MoveCloningStage(MoveStage):
    """The expert leads every slot, and the network learns to make its moves."""

    def teacher_share(self, index: int) -> float | None:
        return 1.0


class MoveDaggerStage(MoveStage):
    """The student takes over the playing, and the expert labels its states."""

    def teacher_share(self, index: int) -> float | None:
        return 0.5**index


def _joined(tables: list[Table]) -> Table:
    return {key: np.concatenate([each[key] for each in tables]) for key in tables[0]}
