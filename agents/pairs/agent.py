"""The pair network as a policy."""

import numpy as np
import torch

from agents.pairs.network import PairNetwork
from agents.pairs.scene import describe, network_inputs
from agents.policy import MemorylessAgent, Observation
from beamgym.engine.config import Config
from beamgym.wrappers.ordered import picks_to_action


class PairAgent(MemorylessAgent):
    """A pair ``network`` as a policy, on an env of ``config``. It reads the observation, up to the level ``knows``."""

    def __init__(self, network: PairNetwork, config: Config, knows: str = "feedback") -> None:
        super().__init__(config, knows)
        self.network = network

    def _act(self, batch: Observation, deterministic: bool) -> np.ndarray:
        streams, beams = self.config.streams, self.config.beams
        scene = describe(network_inputs(batch, self.knows), streams, beams)
        draws = None if deterministic else torch.rand(len(scene.share), beams).numpy()
        return picks_to_action(self.network.pick(scene, streams, beams, draws), self.config)
