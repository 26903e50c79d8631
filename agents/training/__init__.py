"""Training runs for any family of agents: their settings, rounds, validation and checkpoints."""

from agents.training.run import resume, train
from agents.training.settings import Settings

__all__ = ["Settings", "resume", "train"]
