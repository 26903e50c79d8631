"""Training runs: imitation, counterfactual policy iteration and Stable-Baselines3."""

from agents.training.run import resume, train
from agents.training.settings import Settings

__all__ = ["Settings", "resume", "train"]
