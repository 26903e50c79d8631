"""The move networks as a family of agents: their files, and the envs on which they can learn."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from agents.family import WEIGHTS, Family, Header
from agents.loading import load_moves
from agents.moves.agent import MoveAgent
from agents.moves.training.variations import variations
from agents.moves.weights import KNOWS, LAYOUTS, MoveWeights, kind_for, stored_layers
from beamgym.engine.config import Config
from beamgym.errors import InputError
from beamgym.policies.view import View
from beamgym.vector import BeamSchedVectorEnv

if TYPE_CHECKING:
    from agents.training.settings import Settings


class MoveFamily(Family):
    title, model_types, file_models = "move network", (MoveWeights,), ("move-network",)
    varied_stages = ("bc", "dagger", "counterfactual")
    trainers: ClassVar = dict.fromkeys(varied_stages, "agents.moves.training.trainer:MoveTrainer")

    def create(self, config: Config) -> MoveWeights:
        from agents.moves.training.model import MoveModel  # Only training needs torch.

        return MoveModel(kind_for(config)).weights()

    def to_file(self, model: MoveWeights) -> tuple[Header, dict[str, Any]]:
        layouts = LAYOUTS[model.kind]
        names = {name: {"inputs": each.inputs, "outputs": each.outputs} for name, each in layouts.items()}
        tensors = {f"{name}.{k}": layer for name in layouts for k, layer in enumerate(model.layers[name])}
        header = {"model": self.file_models[0], "kind": model.kind, "perceptrons": names}
        return header | {"knows": self.knows(model)}, tensors

    def from_file(self, header: Header, arrays: dict[str, Any]) -> MoveWeights:
        kind = header["kind"]
        return MoveWeights(kind, {name: stored_layers(name, header, arrays) for name in LAYOUTS[kind]})

    def play(self, model: MoveWeights, view: View, knows: str) -> MoveAgent:
        return MoveAgent(model, view)

    def knows(self, model: MoveWeights) -> str:
        return KNOWS[model.kind]

    def shipped_file(self, config: Config) -> Path:
        return WEIGHTS / f"{kind_for(config)}.safetensors"

    def suitability(self, config: Config) -> int:
        return 2 if kind_for(config) == "cell" else 0

    def require_support(self, settings: "Settings", config: Config) -> None:
        stages, kind = config.stages, kind_for(config)
        is_narrow, antennas = kind == "narrow", config.user_antennas
        faults = {
            f"a TDD frame such as {config.frame!r}": stages.frame.time_division,
            f"receiver={config.receiver!r}": config.receiver != "separate",
            f"the NR link with user_antennas={antennas}": not is_narrow and antennas > 1,
            'the NR link without csi="reported"': is_narrow and stages.link.has_blocks,
            "a link of your own that has state": is_narrow and not stages.link.memoryless(config),
            f"{config.subbands} sub-bands without an NR cell": is_narrow and config.subbands > 1,
        }
        if fault := next(filter(faults.get, faults), None):
            algo = "shared-ppo" if is_narrow else "policy-gradient"
            raise InputError(f"The move network cannot learn {fault}. Use --algo {algo}.")
        lost = ["precoder"] * (not stages.precoder.is_rzf) + ["link"] * stages.link.own
        if settings.varied and lost:
            raise InputError(f"The varied drops cannot keep this env's {', '.join(lost)}. Leave varied out.")
        if settings.init and (given := load_moves(settings.init, config).kind) != kind:
            raise InputError(
                f"{settings.init} is a {given} agent, and this env needs a {kind} one. Use pretrained or no init."
            )

    def varied_envs(self, settings: "Settings", rng: np.random.Generator) -> list[BeamSchedVectorEnv]:
        """An eighth of the drops are of the run's own env, since the variations have shorter episodes."""
        own = settings.vector_env(max(settings.envs // 8, 1))
        return [own, *variations(kind_for(own.config), settings.envs - own.num_envs, rng)]
