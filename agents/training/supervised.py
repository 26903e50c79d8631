"""What imitation and counterfactual training share: play a round, then fit the network to its examples."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch

from agents.network import PairNetwork, Turns
from agents.scene import Scene, describe
from agents.training.settings import Settings
from beamgym.vector import BeamSchedVectorEnv

BATCH = 32
EPOCHS = 2
LEARNING_RATE = 3e-3
TURNS_PER_EXAMPLE = 5  # The turns of one decision are alike, so a few of them are enough for a gradient.
WARM_UP_UPDATES = 50


class Examples(NamedTuple):
    """Decisions on envs of one size. ``arrays`` holds the network's inputs, ``picks``, and any labels."""

    streams: int
    arrays: dict[str, np.ndarray]

    @property
    def size(self) -> int:
        return len(self.arrays["picks"])

    def subset(self, rows: np.ndarray) -> "Examples":
        return Examples(self.streams, {key: value[rows] for key, value in self.arrays.items()})


class Batch(NamedTuple):
    """A minibatch, replayed to some of its turns."""

    examples: Examples
    scene: Scene
    numbers: torch.Tensor  # (B, S) which turns
    turns: Turns


def stacked(streams: int, steps: list[dict[str, np.ndarray]]) -> Examples:
    """The examples of a list of batched steps."""
    return Examples(streams, {key: np.concatenate([step[key] for step in steps]) for key in steps[0]})


def scheduled_rate(rate: float, index: int, done: int, updates: int, rounds: int) -> float:
    """The learning rate after ``done`` of round ``index``'s ``updates``: a warm-up, then a cosine over the stage."""
    warmth = min((done + 1) / WARM_UP_UPDATES, 1.0) if index == 0 else 1.0
    return rate * warmth * math.cos((index + done / updates) / rounds * math.pi / 2) ** 2


class SupervisedStage(ABC):
    """Subclasses say how to play and label an episode, and what the loss is."""

    knows = "feedback"

    def __init__(
        self, settings: Settings, network: PairNetwork, rounds: int, learning_rate: float | None
    ) -> None:
        self.settings, self.model, self.rounds = settings, network, rounds
        self.learning_rate = learning_rate or LEARNING_RATE
        self.optimizer = torch.optim.Adam(network.parameters(), self.learning_rate, fused=True)

    @abstractmethod
    def play(self, env: BeamSchedVectorEnv, index: int, rng: np.random.Generator) -> Examples:
        """One episode in each sub-env of a reset ``env``, in round ``index``."""

    @abstractmethod
    def loss(self, batch: Batch) -> torch.Tensor:
        """The mean loss per turn."""

    def run_round(self, index: int, rng: np.random.Generator) -> tuple[int, dict[str, float]]:
        """Play and learn. Returns the env steps taken, and figures for the log."""
        played = [self.play(env, index, rng) for env in self.settings.round_envs(rng)]
        return sum(examples.size for examples in played), {"loss": self.fit(played, index, rng)}

    def fit(self, played: list[Examples], index: int, rng: np.random.Generator) -> float:
        """Adam on shuffled minibatches, with a learning rate that falls along a cosine over the stage."""
        batches = [
            (examples, rows)
            for examples in played * EPOCHS
            for rows in np.array_split(rng.permutation(examples.size), math.ceil(examples.size / BATCH))
        ]
        total = 0.0
        for done, chosen in enumerate(rng.permutation(len(batches))):
            rate = scheduled_rate(self.learning_rate, index, done, len(batches), self.rounds)
            self.optimizer.param_groups[0]["lr"] = rate
            examples, rows = batches[chosen]
            loss = self.loss(self._replayed(examples.subset(rows), rng))
            self.optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.model.parameters(), 1.0, foreach=True)
            self.optimizer.step()
            total += loss.item()
        return total / len(batches)

    def state(self) -> dict[str, Any]:
        """Everything that the next round depends on."""
        return {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from ``state()``."""
        self.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])

    def _replayed(self, examples: Examples, rng: np.random.Generator) -> Batch:
        picks = examples.arrays["picks"]
        scene = describe(examples.arrays, examples.streams, picks.shape[1])
        # Late turns are drawn more often: they settle who is left out.
        lateness = rng.exponential(size=picks.shape) / np.linspace(1, 4, picks.shape[1])
        numbers = np.argsort(lateness, axis=1)[:, :TURNS_PER_EXAMPLE]
        turns = self.model.replay(scene, examples.streams, picks, numbers)
        return Batch(examples, scene, torch.from_numpy(numbers), turns)
