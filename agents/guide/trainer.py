"""Training the guide network: it plays, and then compares slightly different schedules for the slots that it met."""

from typing import Any, NamedTuple

import numpy as np
import torch

from agents.guide.agent import KNOWS, GuideAgent, guided
from agents.guide.blocks import Prices, blocks_of, effective_sinrs, prices_of, risks, worth
from agents.guide.network import Guidance, GuideWeights, guidance, inputs_of, ranked
from agents.training.settings import Settings
from agents.training.trainer import Stage, SupervisedTrainer, Table, joined, size_of
from beamgym.engine.config import Config
from beamgym.partial import GreedySchedule, Overview, TrueSlot
from beamgym.policies.view import View
from beamgym.vector import BeamSchedVectorEnv

PAIRS = 2  # of schedules that are tried for each slot. The two of a pair have opposite noise.
BEAM_NOISE = 0.3  # in the gap between the scores of the beams just in and just out
ROW_NOISE = 0.12
SELECTION_SCALE = 2.5  # Whether a beam is selected stands in for its noise, at this scale.
SLOTS_PER_UPDATE = 3
MOST_SLOTS = 200  # of an episode, that are kept
FAIRNESS = 1.15  # With full buffers the reward has the weights to this power, which helps the weakest users.
GAP_PENALTY = 0.5  # Only the order of the scores counts, so this holds their gap near 1.
STEER_PENALTY = 0.03  # Where an output makes no difference, this keeps it near 0.
GRADIENT_SCALE = 30.0  # Schedules differ in their worth by about 1 over this.
LARGEST_ADVANTAGE = 3.0


class _Slot(NamedTuple):
    """A slot of a vector env that was played."""

    overview: Overview
    truth: TrueSlot
    prices: Prices
    config: Config


class GuideTrainer(SupervisedTrainer):
    """The network follows the policy gradient of what the transport blocks are worth on the true channel."""

    knows, trains_in_networks = KNOWS, True
    default_learning_rate, adam_betas = 8e-4, (0.9, 0.99)

    def __init__(self, settings: Settings, model: GuideWeights, stage: Stage) -> None:
        tensors = {name: torch.nn.Parameter(torch.tensor(each)) for name, each in model.arrays.items()}
        super().__init__(settings, torch.nn.ParameterDict(tensors), stage)
        self._tensors = tensors

    def trained_model(self) -> GuideWeights:
        return GuideWeights({name: each.detach().numpy().copy() for name, each in self._tensors.items()})

    def play(self, env: BeamSchedVectorEnv, index: int, rng: np.random.Generator) -> dict[str, Table]:
        agent, config = GuideAgent(self.trained_model(), View(env.simulator, 0, "instantaneous")), env.config
        observation, met, played = env.simulator.observe(), [], []
        for is_kept in rng.permutation(env.max_episode_steps or 0) < MOST_SLOTS:
            overview = agent.partial_schedule.overview(observation)
            schedule = agent.decide(overview)
            if overview.weights.any():
                played.append(blocks_of(overview, schedule.sinrs, config.rows_per_user))
                if is_kept:
                    met.append((overview, agent.partial_schedule.true_slot(observation)))
            observation = env.step(schedule.action)[0]
        if not met:
            return {}
        slots, prices = np.empty(len(met), object), prices_of(played)
        for place, each in enumerate(met):
            slots[place] = _Slot(*each, prices, config)
        return {"network": {"slots": slots}}

    def minibatches(self, tables: list[Table], rng: np.random.Generator) -> list[tuple[Table, Any]]:
        """Each slot is used once, and a minibatch mixes all the envs."""
        table = joined(tables)
        order = rng.permutation(size_of(table))
        return [(table, rows) for rows in np.array_split(order, -(-len(order) // SLOTS_PER_UPDATE))]

    def loss(self, part: str, batch: Table, rng: np.random.Generator) -> torch.Tensor:
        return torch.stack([self._policy_loss(slot, rng) for slot in batch["slots"]]).mean()

    def _policy_loss(self, slot: _Slot, rng: np.random.Generator) -> torch.Tensor:
        """A loss whose gradient moves the outputs towards those of the better schedules."""
        overview, config = slot.overview, slot.config
        inputs = tuple(map(torch.from_numpy, inputs_of(overview)))
        scores, steer = guidance(torch, self._tensors, inputs, config.rows_per_user, config.beams)
        gap = _gap(scores, config.beams)
        beam_noise, row_noise = _paired_noise(rng, scores.shape), _paired_noise(rng, steer.shape)
        tried = zip(
            scores.detach().numpy() + BEAM_NOISE * gap.detach().numpy() * beam_noise,
            steer.detach().numpy() + ROW_NOISE * row_noise,
            strict=True,
        )
        schedules = [guided(overview, Guidance(*each), config.beams) for each in tried]
        values, sizes = np.array([self._value(slot, each) for each in schedules]).swapaxes(0, 1)
        advantage = GRADIENT_SCALE * (values - values.mean(axis=0)) / (sizes.mean(axis=0) + 1e-9)
        advantage = advantage.clip(-LARGEST_ADVANTAGE, LARGEST_ADVANTAGE)[..., None]
        # A beam's noise matters only through whether it was selected, which tells the same with less variance.
        selected = np.zeros(beam_noise.shape)
        np.put_along_axis(selected, np.array([each.beams for each in schedules]), 1.0, axis=2)
        busy = inputs[0][..., :1]
        for_beams = (advantage * selected).mean(axis=0) * (SELECTION_SCALE / BEAM_NOISE)
        for_rows = (advantage[..., None] * row_noise).mean(axis=0) * busy.numpy() / ROW_NOISE
        gain = (torch.from_numpy(for_beams) * scores).sum() + (torch.from_numpy(for_rows) * steer).sum()
        gap_error = (busy.amax(dim=1) * (gap - 1) ** 2).sum()
        penalty = STEER_PENALTY * (busy * steer**2).sum() + GAP_PENALTY * gap_error
        return (penalty - gain) / len(scores)

    def _value(self, slot: _Slot, schedule: GreedySchedule) -> tuple[np.ndarray, np.ndarray]:
        """The weighted worth (B,) of a schedule, and the weighted amount that it deals with."""
        width = slot.config.rows_per_user
        blocks, weights = blocks_of(slot.overview, schedule.sinrs, width), slot.overview.weights[:, ::width]
        if slot.config.weighting == "pf" and not slot.config.stages.traffic.real:
            weights = weights**FAIRNESS
        risk = risks(blocks, effective_sinrs(slot.truth.sinrs(schedule), schedule.sinrs > 0, width)[1])
        values = worth(blocks, risk, slot.prices, (weights > 0).sum(axis=1, keepdims=True))
        amounts = np.maximum(np.abs(values), 0.5 * slot.prices.usual_payload * (weights > 0))
        return (weights * values).sum(axis=1), (weights * amounts).sum(axis=1)


def _paired_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    noise = rng.normal(size=(PAIRS, *shape))
    return np.concatenate([noise, -noise])


def _gap(scores: torch.Tensor, beams: int) -> torch.Tensor:
    """How far (B, 1) the worse half of the selected beams lies above as many of the next ones."""
    order, out = ranked(torch, scores), scores.shape[1] - beams
    count = min(max(beams // 2, 1), out)
    if not count:
        return torch.ones(len(scores), 1)
    return (order[:, out : out + count] - order[:, out - count : out]).mean(dim=1, keepdim=True)
