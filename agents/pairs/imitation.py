"""Behaviour cloning and DAgger, from any policy.

An expert gives a set of users and beams, and the network picks in order. The student orders the expert's pairs
itself. Under any fixed order it would learn that a user who was passed over early is unwanted, and starve it.
"""

from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from agents.pairs.decoding import DISFAVOUR
from agents.pairs.scene import Scene
from agents.pairs.trainer import PairTrainer, Replay
from agents.training.settings import Settings
from agents.training.trainer import Stage, Table, rows_of, size_of
from beamgym.mac.schedule import Schedule, decode_action
from beamgym.policies.registry import make_policy
from beamgym.radio.grant import NOBODY
from beamgym.vector import BeamSchedVectorEnv
from beamgym.wrappers.ordered import picks_to_action

NEGLECTED_SHARE = 0.4  # of the users' mean rate
NEGLECT_WEIGHT = 0.5
KEPT_PER_ROUND, KEPT_ROUNDS = 256, 12  # DAgger remembers so many examples from each of so many rounds.


def matched_pairs(schedule: Schedule, beam_power: np.ndarray) -> np.ndarray:
    """A schedule as a mask (N, M) of pairs: users matched to beams for the most power.

    A beam that is left over may go with any of the users.
    """
    schedule = Schedule(*(chosen[chosen != NOBODY] for chosen in schedule))
    rows, columns = linear_sum_assignment(beam_power[np.ix_(schedule.users, schedule.beams)], maximize=True)
    pairs = np.zeros(beam_power.shape, np.bool_)
    pairs[schedule.users[rows], schedule.beams[columns]] = True
    pairs[np.ix_(schedule.users, np.delete(schedule.beams, columns))] = True
    return pairs


class ImitationTrainer(PairTrainer):
    """The network learns to pick the expert's schedule. It sees feedback if the expert does.

    In behaviour cloning the expert plays. In DAgger the student takes over, and earlier rounds are remembered.
    """

    def __init__(self, settings: Settings, model: Any, stage: Stage) -> None:
        super().__init__(settings, model, stage)
        is_statistical = make_policy(settings.expert, settings.vector_env(1)).knows == "statistical"
        self.knows = "statistical" if is_statistical else "feedback"
        self.memory: list[Table] = []

    def play(self, env: BeamSchedVectorEnv, index: int, rng: np.random.Generator) -> dict[str, Table]:
        self.expert = make_policy(self.settings.expert, env)
        return super().play(env, index, rng)

    def label(self, scene: Scene, draws: np.ndarray, observation: Table) -> tuple[Table, np.ndarray]:
        config, actions = self.env.config, self.expert.predict(observation)[0]
        schedules = (decode_action(action, config) for action in actions)
        wanted = np.stack([each.ravel() for each in map(matched_pairs, schedules, observation["beam_power"])])
        picks = self.model.pick(scene, config.streams, config.beams, draws, favoured=wanted)
        if self.rng.random() >= (self.expert_share(self.index) or 0.0):
            actions = picks_to_action(self.model.pick(scene, config.streams, config.beams), config)
        return {"picks": picks, "wanted": wanted}, actions

    def replay_loss(self, replay: Replay) -> torch.Tensor:
        """Minus the log-probability of picking any of the expert's remaining pairs, and a term for neglect.

        Errors are not equally costly: always missing one rarely served user starves it. So each of the expert's
        pairs whose user has had little must also, on its own, beat all the pairs that the expert left out.
        """
        pairs, arrays = replay.turns.pairs, replay.examples
        logits = self.model.pair_logits(self.model.encode(replay.scene), replay.turns)
        entries = pairs.clamp(min=0).flatten(1)
        remaining = torch.from_numpy(arrays["wanted"]).gather(1, entries).view(pairs.shape) & (pairs >= 0)
        on_offer = remaining.any(2)  # The expert may want a beam that is not among a user's strongest.
        missed = -logits.log_softmax(2).where(remaining, -torch.inf)[on_offer].logsumexp(1).sum()

        rates = torch.from_numpy(arrays["average_rate"])
        neglect = (1 - rates / (NEGLECTED_SHARE * rates.mean(1, keepdim=True) + 1e-9)).clamp(min=0)
        neglect = neglect.gather(1, entries // replay.scene.share.shape[2]).view(pairs.shape) * remaining
        left_out = logits.where(~remaining & (pairs >= 0), -DISFAVOUR).logsumexp(2, keepdim=True)
        beaten = (neglect * torch.nn.functional.softplus(left_out - logits.where(remaining, 0.0))).sum()
        return (missed + NEGLECT_WEIGHT * beaten) / on_offer.numel()

    def _fit(self, part: str, tables: list[Table], index: int, rng: np.random.Generator) -> float:
        loss = super()._fit(part, tables + self.memory, index, rng)
        if self.stage.name == "dagger":
            kept = max(KEPT_PER_ROUND // len(tables), 1)
            self.memory += [rows_of(table, rng.permutation(size_of(table))[:kept]) for table in tables]
            self.memory = self.memory[-KEPT_ROUNDS * len(tables) :]
        return loss

    def state(self) -> dict[str, Any]:
        memory = [{key: torch.from_numpy(each) for key, each in table.items()} for table in self.memory]
        return super().state() | {"memory": memory}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.memory = [{key: each.numpy() for key, each in table.items()} for table in state["memory"]]
