"""The training loop: a round, a validation, a checkpoint.

A round's randomness comes from the run's seed and the round's number alone, so a resumed run ends with the same
weights as one that was never interrupted.
"""

import math
import os
import warnings
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from agents.family import get_family
from agents.loading import AGENT_FILE, load, save_agent
from agents.training.checkpoint import load_checkpoint, save_checkpoint
from agents.training.curve import plot_curve
from agents.training.folder import CHECKPOINT_FILE, new_folder, stored_settings
from agents.training.scalars import ScalarLog
from agents.training.settings import Settings
from agents.training.trainer import Stage, Trainer
from agents.training.validation import rivals_of, score_label, validate, validation_score
from beamgym.engine.config import KEYWORDS
from beamgym.errors import InputError
from beamgym.own import own_code
from beamgym.policies.registry import make_policy

CURVE_FILE = "learning-curve.png"


@dataclass
class Progress:
    """How far a run has come."""

    experts: dict[str, float]
    rounds: int = 0
    steps: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)  # a row per validation
    curve_start: int = 0  # the first row whose score can be compared with later ones


def train(settings: Settings, folder: str | os.PathLike[str] | None = None, *, progress: bool = True) -> Path:
    """Start a run with these ``settings`` and see it through. Returns its folder, which ``make_policy`` takes.

    ``folder`` must be new or empty, and is by default the next ``runs/ALGO-NUMBER``. ``progress`` shows a bar on
    stderr.
    """
    return resume(start(settings, folder), progress=progress)


def start(settings: Settings, folder: str | os.PathLike[str] | None = None) -> Path:
    """Check the settings, and claim a folder for them."""
    env, name = settings.vector_env(1), settings.family_name()
    if get_family(name).creates_model:
        settings = replace(settings, network=name)
    trainers = [get_family(name).trainers[stage] for stage, _ in settings.plan]
    if env.config.cells > 1 and not all(own_code(each).trains_in_networks for each in trainers):
        raise InputError(
            f"{settings.algo} trains in a single cell, and {settings.env} is a network of {env.config.cells}. Use "
            "--algo shared-ppo or --algo policy-gradient, or train in a single cell: that agent also plays each cell "
            "of a network."
        )
    get_family(name).require_support(settings, env.config)
    if "counterfactual" in dict(settings.plan) and env.config.reward != KEYWORDS["reward"].default:
        warnings.warn(
            f"{settings.algo} follows the env's weights and ignores reward={env.config.reward!r}. To learn from "
            "that reward, use --algo shared-ppo or --algo imitation-ppo.",
            stacklevel=2,
        )
    make_policy(settings.expert, env)
    if settings.init is not None:
        _first_model(settings)
    return new_folder(settings, folder)


def _first_model(settings: Settings) -> Any:
    name, config = settings.family_name(), settings.vector_env(1).config
    return load(settings.init, config, name).model if settings.init else get_family(name).create(config)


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
        self.family, self.config = get_family(settings.family_name()), settings.vector_env(1).config
        checkpoint = folder / CHECKPOINT_FILE
        self.saved = load_checkpoint(checkpoint) if checkpoint.exists() else None
        self.progress = Progress(**self.saved["progress"]) if self.saved else Progress(self._expert_scores())
        self.best_rank: tuple[float, ...] = (math.inf,)
        if self.saved and self.progress.rounds < bar.total and (folder / AGENT_FILE).exists():
            self._validate_saved_agent()
        bar.update(self.progress.rounds)
        self.log = ScalarLog(folder / "tensorboard", self.progress.steps + bool(self.saved))

    def finish(self) -> None:
        settings, progress, saved = self.settings, self.progress, self.saved
        torch.manual_seed(settings.seed)
        # A checkpoint's weights need a model of their sizes, which the run's best agent has.
        resumes_model = saved and self.family.creates_model and (self.folder / AGENT_FILE).exists()
        model, rounds_before = load(self.folder).model if resumes_model else _first_model(settings), 0
        for number, (name, rounds) in enumerate(settings.plan):
            self.bar.set_description(name)
            learning_rate = settings.learning_rate if number == len(settings.plan) - 1 else None
            torch.manual_seed(settings.seed)
            stage = Stage(name, rounds, learning_rate)
            trainer = own_code(self.family.trainers[name])(settings, model, stage)
            if saved and saved["stage"] == number:
                trainer.restore(saved["state"])
            if not progress.history:
                self._validate(trainer, "start")
            for index in range(progress.rounds - rounds_before, rounds):
                rng = np.random.default_rng([settings.seed, number, index])
                steps, figures = trainer.run_round(index, rng)
                progress.rounds, progress.steps = progress.rounds + 1, progress.steps + steps
                for key, value in figures.items():
                    self.log.add(f"{name}/{key}", value, progress.steps)
                if (index + 1) % settings.validate_every == 0 or index + 1 == rounds:
                    self._validate(trainer, name)
                self.log.flush()
                state = {"progress": asdict(progress), "stage": number, "state": trainer.state()}
                save_checkpoint(self.folder / CHECKPOINT_FILE, state)
                self.bar.update()
            model, rounds_before = trainer.trained_model(), rounds_before + rounds

    def _expert_scores(self) -> dict[str, float]:
        names = dict.fromkeys([self.settings.expert, *rivals_of(self.config)])
        return {name: validation_score(name, self.settings) for name in names}

    def _validate_saved_agent(self) -> None:
        """Find what later agents must beat. A later release may have corrected the env or changed its headline."""
        score, self.best_rank = validate(self.folder / AGENT_FILE, self.settings)
        earlier = [row["score"] for row in self.progress.history[self.progress.curve_start :]]
        earlier += [load(self.folder).header["notes"].get("validation", {}).get("score", math.nan)]
        if not np.isclose(earlier, score, rtol=1e-3).any():
            warnings.warn(
                f"The best agent in {self.folder} now has another validation score than when it was saved, so the "
                "env or its headline metric has changed. The run continues, and its learning curve starts anew.",
                stacklevel=4,
            )
            self.progress.experts = self._expert_scores()
            self.progress.curve_start = len(self.progress.history)

    def _validate(self, trainer: Trainer, stage: str) -> None:
        """Score the agent, keep it if it is the best so far, and redraw the curve."""
        progress, model, expert = self.progress, trainer.trained_model(), self.settings.expert
        score, rank = validate(lambda view: self.family.play(model, view, trainer.knows), self.settings)
        row = {"stage": stage, "rounds": progress.rounds, "steps": progress.steps, "score": score}
        if rank <= self.best_rank:
            notes = {"settings": asdict(self.settings), "validation": row}
            save_agent(model, self.folder / AGENT_FILE, trainer.knows, notes)
            self.best_rank = rank
        progress.history.append(row)
        for label, value in {"agent": score, **progress.experts}.items():
            self.log.add(f"validation/{label}", value, progress.steps)
        shown = progress.history[progress.curve_start :]
        plot_curve(shown, progress.experts, score_label(self.config), self.folder / CURVE_FILE)
        self.bar.set_postfix_str(f"agent {score:.3f}, {expert} {progress.experts[expert]:.3f}")
