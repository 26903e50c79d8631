"""What trains a model during one stage of a run, and the loop that all supervised training shares."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch

from agents.training.settings import Settings
from beamgym.vector import BeamSchedVectorEnv

Table = dict[str, np.ndarray]
"""Examples, as arrays that have a row for each."""
WARM_UP_UPDATES = 50
MAX_GRADIENT_NORM = 1.0


class Stage(NamedTuple):
    """One step of an algorithm, such as the imitation that comes before PPO."""

    name: str
    rounds: int
    learning_rate: float | None  # None is the trainer's default.


class Trainer(ABC):
    """Trains a family's ``model`` for the rounds of one ``stage`` of a run with these ``settings``."""

    knows = "feedback"
    """The level of knowledge at which the model is trained, validated and saved."""
    trains_in_networks = False
    """Whether it learns the right thing where the sub-envs are cells that interfere with each other."""

    def __init__(self, settings: Settings, model: Any, stage: Stage) -> None:
        self.settings, self.model, self.stage = settings, model, stage

    @abstractmethod
    def run_round(self, index: int, rng: np.random.Generator) -> tuple[int, dict[str, float]]:
        """Play round ``index`` and learn from it. Returns the env steps taken, and figures for the log.

        All randomness must come from ``rng``, so that a resumed run ends where an unbroken one does.
        """

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Everything that the next round depends on, as dicts, lists, tensors and JSON's scalars."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None:
        """Continue from a saved ``state``."""

    def trained_model(self) -> Any:
        """The model as it is now, in the form that its family saves and plays."""
        return self.model


class SupervisedTrainer(Trainer):
    """Each round collects labelled examples and then fits ``model``, a torch module, to them with Adam.

    A subclass says how an episode is played and labelled, and what the loss is. ``settings`` and ``stage`` are
    those of ``Trainer``.
    """

    default_learning_rate, adam_betas, epochs, batch_size = 3e-3, (0.9, 0.999), 2, 32

    def __init__(self, settings: Settings, model: Any, stage: Stage) -> None:
        super().__init__(settings, model, stage)
        self.learning_rate = stage.learning_rate or self.default_learning_rate
        self.optimizers = {
            name: torch.optim.Adam(part.parameters(), self.learning_rate, self.adam_betas, fused=True)
            for name, part in self.parts().items()
        }

    def parts(self) -> dict[str, torch.nn.Module]:
        """The modules that are fitted separately, by name. By default the whole model is one, named "network"."""
        return {"network": self.model}

    @abstractmethod
    def play(self, env: BeamSchedVectorEnv, index: int, rng: np.random.Generator) -> dict[str, Table]:
        """Each part's examples from an episode in every sub-env of the reset ``env``, in round ``index``.

        Random choices come from ``rng``.
        """

    @abstractmethod
    def loss(self, part: str, batch: Table, rng: np.random.Generator) -> torch.Tensor:
        """The loss, of shape (), of one ``part`` on a ``batch`` of its examples. It may draw from ``rng``."""

    def expert_share(self, index: int) -> float | None:
        """The share of round ``index``'s slots that the expert plays, or None if this stage does not imitate."""
        return {"bc": 1.0, "dagger": 0.5**index}.get(self.stage.name)

    def minibatches(self, tables: list[Table], rng: np.random.Generator) -> list[tuple[Table, Any]]:
        """For each update, one of the ``tables`` and the numbers of the rows to take, shuffled by ``rng``."""
        batches = []
        for table in tables * self.epochs:
            order = rng.permutation(size_of(table))
            batches += [
                (table, rows) for rows in np.array_split(order, math.ceil(len(order) / self.batch_size))
            ]
        return [batches[number] for number in rng.permutation(len(batches))]

    def run_round(self, index: int, rng: np.random.Generator) -> tuple[int, dict[str, float]]:
        played: dict[str, list[Table]] = defaultdict(list)
        steps = 0
        for env in self.settings.round_envs(rng):
            for part, table in self.play(env, index, rng).items():
                played[part] += [table] * bool(size_of(table))
            steps += env.num_envs * (env.max_episode_steps or 0)
        parts = [part for part in self.optimizers if played[part]]
        return steps, {f"{part}-loss": self._fit(part, played[part], index, rng) for part in parts}

    def _fit(self, part: str, tables: list[Table], index: int, rng: np.random.Generator) -> float:
        """Returns the mean loss. The learning rate warms up, and then falls along a cosine over the whole stage."""
        optimizer, batches, losses = self.optimizers[part], self.minibatches(tables, rng), []
        for done, (table, rows) in enumerate(batches):
            warm_up = min((done + 1) / WARM_UP_UPDATES, 1.0) if index == 0 else 1.0
            decay = math.cos((index + done / len(batches)) / self.stage.rounds * math.pi / 2) ** 2
            optimizer.param_groups[0]["lr"] = self.learning_rate * warm_up * decay
            loss = self.loss(part, rows_of(table, rows), rng)
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.parts()[part].parameters(), MAX_GRADIENT_NORM, foreach=True)
            optimizer.step()
            losses.append(loss.item())
        return float(np.mean(losses))

    def state(self) -> dict[str, Any]:
        optimizers = {name: each.state_dict() for name, each in self.optimizers.items()}
        return {"model": self.model.state_dict(), "optimizers": optimizers}

    def restore(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        for name, optimizer in self.optimizers.items():
            optimizer.load_state_dict(state["optimizers"][name])


def size_of(table: Table) -> int:
    """The number of examples."""
    return len(next(iter(table.values())))


def rows_of(table: Table, rows: np.ndarray) -> Table:
    """The examples with these numbers."""
    return {key: values[rows] for key, values in table.items()}


def joined(tables: list[Table]) -> Table:
    """The examples of all the tables."""
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
