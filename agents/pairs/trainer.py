"""What the pair network's imitation and counterfactual training share."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import torch

from agents.pairs.network import Turns
from agents.pairs.scene import Scene, describe, network_inputs
from agents.training.trainer import SupervisedTrainer, Table, joined
from beamgym.vector import BeamSchedVectorEnv

TURNS_PER_EXAMPLE = 5  # The turns of one decision are alike, so a few of them are enough for a gradient.
# Late turns settle who is left out, so the last is drawn this much more often than the first.
LAST_TURN_WEIGHT = 4


class Replay(NamedTuple):
    """A minibatch of B decisions, each replayed to S of its turns."""

    examples: Table
    scene: Scene
    turns: Turns
    adds_only_a_beam: torch.Tensor  # (B, S) whether a turn comes after the first Ns


class PairTrainer(SupervisedTrainer):
    """An example is one decision: the network's inputs, Ns, the picks that it sampled, and a subclass's labels."""

    @abstractmethod
    def label(self, scene: Scene, draws: np.ndarray, observation: Table) -> tuple[Table, np.ndarray]:
        """Sample picks with the uniform ``draws`` (B, K). Returns them with their labels, and the actions to play."""

    @abstractmethod
    def replay_loss(self, replay: Replay) -> torch.Tensor:
        """The mean loss per turn."""

    def play(self, env: BeamSchedVectorEnv, index: int, rng: np.random.Generator) -> dict[str, Table]:
        self.env, self.index, self.rng = env, index, rng
        config, observation, slots = env.config, env.simulator.observe(), []
        for _ in range(env.max_episode_steps or 0):
            inputs, draws = network_inputs(observation, self.knows), rng.random((env.num_envs, config.beams))
            labels, actions = self.label(describe(inputs, config.streams, config.beams), draws, observation)
            slots.append({**inputs, **labels, "streams": np.full(env.num_envs, config.streams)})
            observation = env.step(actions)[0]
        return {"network": joined(slots)}

    def loss(self, part: str, batch: Table, rng: np.random.Generator) -> torch.Tensor:
        picks, streams = batch["picks"], int(batch["streams"][0])
        scene = describe(batch, streams, picks.shape[1])
        order = rng.exponential(size=picks.shape) / np.linspace(1, LAST_TURN_WEIGHT, picks.shape[1])
        numbers = np.argsort(order, axis=1)[:, :TURNS_PER_EXAMPLE]
        turns = self.model.replay(scene, streams, picks, numbers)
        return self.replay_loss(Replay(batch, scene, turns, torch.from_numpy(numbers >= streams)))
