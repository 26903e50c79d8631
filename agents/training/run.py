"""The training loop: a round, a validation, a checkpoint.

A round's randomness comes from the run's seed and the round's number alone, so a resumed run ends with the same
weights as one that was never interrupted.
"""

import os
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from agents.agent import PairAgent
from agents.loading import AGENT_FILE, load_moves, load_network, save_agent
from agents.moves import move_agent
from agents.moves.weights import kind_for
from agents.network import Architecture, PairNetwork
from agents.shared import SharedPolicy
from agents.shared_agent import SharedAgent
from agents.stock import StockAgent
from agents.training.checkpoint import load_checkpoint, save_checkpoint
from agents.training.counterfactual import CounterfactualStage
from agents.training.curve import plot_curve
from agents.training.folder import CHECKPOINT_FILE, new_folder, stored_settings
from agents.training.imitation import CloningStage, DaggerStage
from agents.training.moves.model import MoveModel
from agents.training.moves.stages import MoveCloningStage, MoveDaggerStage, MoveStage
from agents.training.reinforcement import ReinforcementStage, SharedStage, pair_ppo_stage, stock_stage
from agents.training.scalars import ScalarLog
from agents.training.settings import MOVES, SHARED_PPO, STOCK_ALGORITHMS, Settings
from agents.training.supervised import SupervisedStage
from agents.training.support import chosen_network, require_support
from agents.training.validation import measure_of, rivals_of, validation_score
from beamgym.engine.config import Config
from beamgym.errors import InputError
from beamgym.policies.registry import make_policy
from beamgym.policies.view import View

Stage = SupervisedStage | ReinforcementStage | MoveStage

PAIR_STAGES: dict[str, Any] = {
    "bc": CloningStage,
    "dagger": DaggerStage,
    "counterfactual": CounterfactualStage,
    "ppo": pair_ppo_stage,
}
MOVE_STAGES = {"bc": MoveCloningStage, "dagger": MoveDaggerStage, "counterfactual": MoveStage}
CURVE_FILE = "learning-curve.png"


@dataclass
class Progress:
    """How far a run has come."""

    experts: dict[str, float]
    rounds: int = 0
    steps: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)  # a row per validation


def train(settings: Settings, folder: str | os.PathLike[str] | None = None, *, progress: bool = True) -> Path:
    """Start a run with these ``settings`` and see it through. Returns its folder, which ``make_policy`` takes.

    ``folder`` must be new or empty, and is by default the next ``runs/ALGO-NUMBER``. ``progress`` shows a bar on
    stderr.
    """
    return resume(start(settings, folder), progress=progress)


def start(settings: Settings, folder: str | os.PathLike[str] | None = None) -> Path:
    """Check the settings, and claim a folder for them."""
    env = settings.vector_env(1)
    settings = replace(settings, network=chosen_network(settings, env.config))
    require_support(settings, env.config)
    make_policy(settings.expert, env)
    if settings.init is not None:
        _first_network(settings, env.config)
    return new_folder(settings, folder)


def _first_network(settings: Settings, config: Config) -> PairNetwork | MoveModel:
    if settings.network != MOVES:
        return load_network(settings.init, config) if settings.init else PairNetwork()
    if not settings.init:
        return MoveModel(kind_for(config))
    if (weights := load_moves(settings.init, config)).kind != kind_for(config):
        raise InputError(
            f"{settings.init} is a {weights.kind} agent, and this env needs a {kind_for(config)} one. Leave init out, "
            "or use pretrained."
        )
    return MoveModel.of(weights)


def resume(folder: str | os.PathLike[str], *, progress: bool = True) -> Path:
    """Continue the run in ``folder`` from its last checkpoint, with a bar on stderr if ``progress``.

    Returns the folder. A finished run is left as it is.
    """
    settings = stored_settings(folder)
    total = sum(rounds for _, rounds in settings.plan)
    # The matrices are small: more BLAS threads would only fight the kernels' threads, and change the rounding.
    with (
        threadpool_limits(1),
        tqdm(total=total, unit="round", desc="validating", disable=not progress) as bar,
    ):
        _Run(settings, Path(folder), bar).finish()
    return Path(folder)


class _Run:
    def __init__(self, settings: Settings, folder: Path, bar: tqdm) -> None:
        self.settings, self.folder, self.bar = settings, folder, bar
        self.config = settings.vector_env(1).config
        self.measure = measure_of(self.config)
        checkpoint = folder / CHECKPOINT_FILE
        self.saved = load_checkpoint(checkpoint) if checkpoint.exists() else None
        if self.saved:
            self.progress = Progress(**self.saved["progress"])
        else:
            names = dict.fromkeys([settings.expert, *rivals_of(self.config)])
            self.progress = Progress({name: validation_score(name, settings) for name in names})
        bar.update(self.progress.rounds)
        self.log = ScalarLog(folder / "tensorboard", self.progress.steps + bool(self.saved))

    def finish(self) -> None:
        settings, progress = self.settings, self.progress
        torch.manual_seed(settings.seed)
        if not self.saved:
            network = _first_network(settings, self.config)
        elif settings.network == MOVES:
            network = MoveModel(**self.saved["architecture"])
        else:
            network = PairNetwork(Architecture(**self.saved["architecture"]))
        first = 0
        for number, (name, rounds) in enumerate(settings.plan):
            self.bar.set_description(name)
            stage = self._stage(number, network)
            if self.saved and self.saved["stage"] == number:
                stage.restore(self.saved["state"])
            if not progress.history:
                self._validate(stage, "start")
            for index in range(progress.rounds - first, rounds):
                steps, figures = stage.run_round(index, np.random.default_rng([settings.seed, number, index]))
                progress.rounds, progress.steps = progress.rounds + 1, progress.steps + steps
                for key, value in figures.items():
                    self.log.add(f"{name}/{key}", value, progress.steps)
                if (index + 1) % settings.validate_every == 0 or index + 1 == rounds:
                    self._validate(stage, name)
                self.log.flush()
                place = {"stage": number, "architecture": asdict(network.architecture)}
                state = {"progress": asdict(progress), **place, "state": stage.state()}
                save_checkpoint(self.folder / CHECKPOINT_FILE, state)
                self.bar.update()
            first += rounds

    def _stage(self, number: int, network: PairNetwork | MoveModel) -> Stage:
        settings = self.settings
        name, rounds = settings.plan[number]
        learning_rate = settings.learning_rate if number == len(settings.plan) - 1 else None
        torch.manual_seed(settings.seed)
        if name == SHARED_PPO:
            return SharedStage(settings, rounds, learning_rate)
        if name in STOCK_ALGORITHMS:
            return stock_stage(settings, rounds, learning_rate)
        if isinstance(network, MoveModel):
            return MOVE_STAGES[name](settings, network, rounds, learning_rate)
        return PAIR_STAGES[name](settings, network, rounds, learning_rate)

    def _validate(self, stage: Stage, name: str) -> None:
        """Score the agent, keep it if it is the best so far, and redraw the curve."""
        progress, sign = self.progress, self.measure.sign
        score = validation_score(partial(_player, stage), self.settings)
        row = {"stage": name, "rounds": progress.rounds, "steps": progress.steps, "score": score}
        if all(sign * score >= sign * earlier["score"] for earlier in progress.history):
            notes = {"settings": asdict(self.settings), "validation": row}
            model = stage.model.weights() if isinstance(stage, MoveStage) else stage.model
            save_agent(model, self.folder / AGENT_FILE, stage.knows, notes)
        progress.history.append(row)
        for label, value in {"agent": score, **progress.experts}.items():
            self.log.add(f"validation/{label}", value, progress.steps)
        plot_curve(progress.history, progress.experts, self.measure.label, self.folder / CURVE_FILE)
        self.bar.set_postfix_str(
            f"agent {score:.3f}, {self.settings.expert} {progress.experts[self.settings.expert]:.3f}"
        )


def _player(stage: Stage, view: View) -> Any:
    if isinstance(stage, MoveStage):
        return move_agent(stage.model.weights(), view)
    model: Any = getattr(stage.model, "network", stage.model)
    if isinstance(model, PairNetwork):
        return PairAgent(model, view.config, stage.knows)
    if isinstance(model, SharedPolicy):
        return SharedAgent(model, view, stage.knows)
    return StockAgent(model, view, stage.knows, "The agent")
