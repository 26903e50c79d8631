"""The pair network as a family of agents: its files, and the envs on which it can learn."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch

from agents.family import WEIGHTS, Family, Header
from agents.pairs.agent import PairAgent
from agents.pairs.network import Architecture, PairNetwork
from agents.scenarios import SIZES, SMALL, SNRS_DB, StreetChannel
from agents.tensor_files import with_weights
from beamgym.config import settings_of
from beamgym.engine.config import FIRST_KEYWORDS, KEYWORDS, Config
from beamgym.errors import InputError
from beamgym.policies.view import View
from beamgym.vector import BeamSchedVectorEnv

if TYPE_CHECKING:
    from agents.training.settings import Settings

DROPS_PER_VARIATION = 4


class PairFamily(Family):
    title, model_types, file_models = "pair network", (PairNetwork,), ("pair-network",)
    trainers: ClassVar = {
        "bc": "agents.pairs.imitation:ImitationTrainer",
        "dagger": "agents.pairs.imitation:ImitationTrainer",
        "counterfactual": "agents.pairs.counterfactual:CounterfactualTrainer",
        "ppo": "agents.pairs.ppo:PairPPOTrainer",
    }
    varied_stages = ("bc", "dagger", "counterfactual")

    def create(self, config: Config) -> PairNetwork:
        return PairNetwork()

    def to_file(self, model: PairNetwork) -> tuple[Header, dict[str, Any]]:
        # Later formats change nothing for this family, so its files stay readable by every release.
        header = {"version": 1, "model": self.file_models[0], "architecture": asdict(model.architecture)}
        return header, model.state_dict()

    def from_file(self, header: Header, arrays: dict[str, Any]) -> PairNetwork:
        return with_weights(lambda: PairNetwork(Architecture(**header["architecture"])), arrays)

    def play(self, model: PairNetwork, view: View, knows: str) -> PairAgent:
        return PairAgent(model, view.config, knows)

    def knows(self, model: PairNetwork) -> str:
        return "feedback"

    def shipped_file(self, config: Config) -> Path:
        return WEIGHTS / ("traffic.safetensors" if config.stages.traffic.real else "full-buffer.safetensors")

    def suitability(self, config: Config) -> int:
        return 1

    def require_support(self, settings: "Settings", config: Config) -> None:
        if config.subbands > 1:
            raise InputError(
                f"{settings.algo} trains the pair network, which cannot choose users for each of {config.subbands} "
                "sub-bands. Use --algo shared-ppo, or in an NR cell --network moves."
            )
        stages = config.stages
        faults = {
            f"precoder={config.precoder!r}": not stages.precoder.is_rzf,
            f"link={config.link!r}": not stages.link.is_shannon,
            "an aged or noisy channel estimate": not stages.sounding.exact,
            f"pilot_cost={config.pilot_cost:g}": config.pilot_cost > 0,
            f"overhead={config.overhead:g}": config.overhead > 0,
            f"receiver={config.receiver!r}": config.receiver != "separate",
        }
        if "counterfactual" in dict(settings.plan) and (fault := next(filter(faults.get, faults), None)):
            raise InputError(
                f"{settings.algo} learns from the Shannon rates of RZF on the exact channel, but this env has "
                f"{fault}. Use --algo shared-ppo or --algo imitation-ppo, which learn from the env's own reward, or "
                "--network moves."
            )
        later = [name for name in KEYWORDS if name not in (*FIRST_KEYWORDS, *settings.KEPT_WHEN_VARIED)]
        lost = [name for name in later if getattr(config, name) != KEYWORDS[name].default]
        lost += ["traffic"] * (stages.traffic.real and "intensity" not in settings_of(stages.traffic))
        if settings.varied and lost:
            raise InputError(f"The varied drops cannot keep this env's {', '.join(lost)}. Leave varied out.")

    def varied_envs(self, settings: "Settings", rng: np.random.Generator) -> list[BeamSchedVectorEnv]:
        """A quarter of the drops are of the run's own env."""
        own = settings.vector_env(max(settings.envs // 4, 1))
        kept = {name: getattr(own.config, name) for name in settings.KEPT_WHEN_VARIED}
        kept["max_episode_steps"], has_traffic = own.max_episode_steps, own.config.stages.traffic.real
        return [own] + [
            BeamSchedVectorEnv(min(DROPS_PER_VARIATION, left), **kept, **varied_keywords(rng, has_traffic))
            for left in range(settings.envs - own.num_envs, 0, -DROPS_PER_VARIATION)
        ]


def untrained_agent(view: View, seed: int = 0) -> PairAgent:
    """The pair network as ``seed`` initialises it, for the env of ``view``. It shows what learning adds."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return PairAgent(PairNetwork(), view.config, "statistical")


def varied_keywords(rng: np.random.Generator, traffic: bool) -> dict[str, Any]:
    """Keywords of ``gym.make`` that replace an env's size, SNR and channel by random ones."""
    antennas, users, streams = SIZES[rng.integers(len(SIZES))]
    keywords: dict[str, Any] = {"antennas": antennas, "users": users, "streams": streams}
    keywords |= {
        "coherence_steps": int(rng.choice([1, 5, 10, 10, 10, 10, 20])),
        "snr_db": int(rng.choice(SNRS_DB)),
    }
    if rng.random() < 0.15:
        keywords |= SMALL | {"snr_db": int(rng.choice([24, 30, 30, 36]))}
    keywords["beams"] = keywords["streams"] + (int(rng.integers(1, 5)) if rng.random() < 0.12 else 0)
    if traffic:
        keywords["intensity"] = rng.uniform(0.2, 0.7)
    kind = rng.random()
    if kind < 0.3:
        return keywords | {"channels": StreetChannel(keywords["antennas"], keywords["users"])}
    keywords["pathloss"] = bool(rng.random() < (0.3 if traffic else 0.8))
    if kind < 0.5:
        keywords |= {"scenario": "clustered", "paths": int(rng.integers(2, 9))}
        keywords |= {"clusters": int(rng.integers(2, 7)), "angular_spread_deg": rng.uniform(1, 10)}
    return keywords
