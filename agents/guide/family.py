"""The guide network as a family of agents: its files, and the envs on which it learns."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from agents.family import WEIGHTS, Family, Header
from agents.guide.agent import KNOWS, GuideAgent
from agents.guide.network import DRAFT_FEATURES, GuideWeights, layer_shapes, untrained
from agents.guide.variations import variations
from agents.policy import is_nr_cell, require_nr_cell
from beamgym.engine.config import Config
from beamgym.partial.overview import ROW_FEATURES
from beamgym.policies.view import View
from beamgym.vector import BeamSchedVectorEnv

if TYPE_CHECKING:
    from agents.training.settings import Settings

MAX_WEIGHT = 1e3  # Larger weights could overflow float32 on the way through the layers.
_INPUTS = {"embed": (*ROW_FEATURES, *DRAFT_FEATURES)}


class GuideFamily(Family):
    title, model_types, file_models = "guide network", (GuideWeights,), ("guide-network",)
    varied_stages = ("policy-gradient",)
    trainers: ClassVar = {"policy-gradient": "agents.guide.trainer:GuideTrainer"}

    def create(self, config: Config) -> GuideWeights:
        import torch  # Only training needs torch, whose generator has the run's seed.

        return untrained(np.random.default_rng(int(torch.randint(2**31, ()))))

    def to_file(self, model: GuideWeights) -> tuple[Header, dict[str, Any]]:
        return {"model": self.file_models[0], "inputs": _INPUTS, "knows": KNOWS}, model.arrays

    def from_file(self, header: Header, arrays: dict[str, Any]) -> GuideWeights:
        """Features are matched by name, and one that the file lacks gets the weight 0."""
        found = {}
        for name, (inputs, outputs) in layer_shapes().items():
            matrix, bias = arrays[name], arrays[f"{name}_bias"]
            if any(each.dtype.kind != "f" or np.abs(each).max() > MAX_WEIGHT for each in (matrix, bias)):
                raise ValueError(f"{name} has weights that are not floats of at most {MAX_WEIGHT:g}")
            places = (
                _places(header["inputs"][name], _INPUTS[name]) if name in _INPUTS else list(range(inputs))
            )
            if matrix.shape != (len(set(places)), outputs) or bias.shape != (outputs,):
                raise ValueError(f"{name} has the shapes {matrix.shape} and {bias.shape}")
            found[name], found[f"{name}_bias"] = (
                np.zeros((inputs, outputs), np.float32),
                bias.astype(np.float32),
            )
            found[name][places] = matrix
        return GuideWeights(found)

    def play(self, model: GuideWeights, view: View, knows: str) -> GuideAgent:
        return GuideAgent(model, view)

    def knows(self, model: GuideWeights) -> str:
        return KNOWS

    def shipped_file(self, config: Config) -> Path | None:
        return WEIGHTS / "guide.safetensors" if is_nr_cell(config) else None

    def require_support(self, settings: "Settings", config: Config) -> None:
        require_nr_cell(config)

    def varied_envs(self, settings: "Settings", rng: np.random.Generator) -> list[BeamSchedVectorEnv]:
        return variations(settings, rng)


def _places(stored: list[str], names: tuple[str, ...]) -> list[int]:
    if unknown := sorted(set(stored) - set(names)):
        raise ValueError(f"unknown features: {', '.join(unknown)}")
    return [names.index(name) for name in stored]
