"""Behaviour cloning and DAgger, from any policy."""

from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from agents.agent import PairAgent, network_inputs
from agents.network import PairNetwork
from agents.training.settings import Settings
from agents.training.supervised import Batch, Examples, SupervisedStage, stacked
from beamgym.policies.registry import make_policy
from beamgym.schedule import Schedule, decode_action
from beamgym.vector import BeamSchedVectorEnv

ORDER_WEIGHT = 0.2  # The teacher gives a set, so the order is only a light hint.
KEPT_PER_ROUND = 256
KEPT_ROUNDS = 12


def ordered_picks(schedule: Schedule, beam_power: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A schedule as picks (K,): users matched to beams for the most power, the best weighted pair first."""
    power = beam_power[np.ix_(schedule.users, schedule.beams)]
    rows, columns = linear_sum_assignment(power, maximize=True)
    order = np.argsort(-weights[schedule.users] * power[rows, columns], kind="stable")
    extra = np.setdiff1d(np.arange(power.shape[1]), columns)
    extra = extra[np.argsort(-power[:, extra].max(axis=0), kind="stable")]
    rows = np.concatenate([rows[order], power[:, extra].argmax(axis=0)])
    return (
        schedule.users[rows] * beam_power.shape[1] + schedule.beams[np.concatenate([columns[order], extra])]
    )


class CloningStage(SupervisedStage):
    """The teacher plays, and the network learns to pick its schedule. It sees feedback if the teacher has any."""

    epochs = 3

    def __init__(
        self, settings: Settings, network: PairNetwork, rounds: int, learning_rate: float | None
    ) -> None:
        super().__init__(settings, network, rounds, learning_rate)
        teacher = make_policy(settings.expert, settings.vector_env(1))
        self.knows = "statistical" if teacher.knows == "statistical" else "feedback"

    def teacher_share(self, index: int) -> float:
        """The share of the steps of this round in which the teacher's action is played."""
        return 1.0

    def play(self, env: BeamSchedVectorEnv, index: int, rng: np.random.Generator) -> Examples:
        config, steps = env.config, []
        teacher, student = make_policy(self.settings.expert, env), PairAgent(self.model, config, self.knows)
        observation, ended = env.simulator.observe(), False
        while not ended:
            actions, _ = teacher.predict(observation)
            cases = zip(actions, observation["beam_power"], observation["weights"], strict=True)
            picks = [ordered_picks(decode_action(action, config), *seen) for action, *seen in cases]
            steps.append({**network_inputs(observation, self.knows), "picks": np.stack(picks)})
            if rng.random() >= self.teacher_share(index):
                actions, _ = student.predict(observation)
            observation, _, _, truncated, _ = env.step(actions)
            ended = truncated[0]
        return stacked(config.streams, steps)

    def loss(self, batch: Batch) -> torch.Tensor:
        """Minus the log-probability of any of the teacher's remaining pairs, and a little that of its next."""
        pairs, picks = batch.turns.pairs, torch.from_numpy(batch.examples.arrays["picks"])
        logs = self.model.pair_logits(self.model.encode(batch.scene), batch.turns).log_softmax(2)
        wanted = torch.zeros((len(picks), batch.scene.share[0].size), dtype=torch.bool).scatter(
            1, picks, True
        )
        remaining = wanted.gather(1, pairs.clamp(min=0).flatten(1)).view(pairs.shape) & (pairs >= 0)
        following = pairs == picks.gather(1, batch.numbers)[..., None]
        on_offer = remaining.any(2)  # The teacher may want a beam that is not among a user's strongest.
        any_of_them = logs.where(remaining, -torch.inf)[on_offer].logsumexp(1)
        return -(any_of_them.sum() + ORDER_WEIGHT * logs[following].sum()) / on_offer.numel()


class DaggerStage(CloningStage):
    """The student takes over the playing, the teacher labels its states, and earlier rounds are remembered."""

    def __init__(
        self, settings: Settings, network: PairNetwork, rounds: int, learning_rate: float | None
    ) -> None:
        super().__init__(settings, network, rounds, learning_rate)
        self.memory: list[Examples] = []

    def teacher_share(self, index: int) -> float:
        return 0.5**index

    def fit(self, played: list[Examples], index: int, rng: np.random.Generator) -> float:
        loss = super().fit(played + self.memory, index, rng)
        kept = max(KEPT_PER_ROUND // len(played), 1)
        self.memory += [examples.subset(rng.permutation(examples.size)[:kept]) for examples in played]
        self.memory = self.memory[-KEPT_ROUNDS * len(played) :]
        return loss

    def state(self) -> dict[str, Any]:
        memory = [
            [each.streams, {k: torch.from_numpy(v) for k, v in each.arrays.items()}] for each in self.memory
        ]
        return {**super().state(), "memory": memory}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.memory = [
            Examples(streams, {key: value.numpy() for key, value in arrays.items()})
            for streams, arrays in state["memory"]
        ]
