"""Counterfactual policy iteration: learn each pair's marginal RZF reward under the agent's own policy.

The agent plays. After each decision the simulator is asked what every plausible pair would have added to that
schedule, on the same fading. The logits are regressed on those values, so the agent learns their mean given the
observation, and picking the best pair improves the policy. The alternatives share their fading, and one slot
gives dozens of them, so the signal is far less noisy than a policy gradient's. The fading is used in the labels
only: the network sees the observation.
"""

import numpy as np
import torch

from agents.pairs.marginals import Slot, extra_beam_values, marginal_values
from agents.pairs.scene import Scene
from agents.pairs.trainer import PairTrainer, Replay
from agents.training.trainer import Table
from beamgym.engine.simulator import Simulator
from beamgym.policies.view import View
from beamgym.wrappers.ordered import picks_to_action

# Values are in units of an average user's weighted rate without interference.
TEMPERATURE = 0.02  # the value that one logit stands for
ATTENTION = 4.0  # The regression weighs pairs by a softmax this many times flatter than the policy.
LABELS_PER_BEAM = 4
BACKLOG_PRICE = 20.0  # κ under real traffic, in packets: delay is linear in the backlog
# Serving an unseen user reveals its fading for the rest of the block. It earns this share of its weighted rate
# as a bonus when the horizon's number of slots remain, and less when fewer do.
EXPLORATION, EXPLORATION_HORIZON = 0.1, 9


class CounterfactualTrainer(PairTrainer):
    def label(self, scene: Scene, draws: np.ndarray, observation: Table) -> tuple[Table, np.ndarray]:
        config, simulator = self.env.config, self.env.simulator
        closeness = np.full((len(draws), scene.share[0].size), -np.inf, np.float32)
        picks = self.model.pick(scene, config.streams, config.beams, draws, closeness=closeness)
        values = [_values(simulator, env, scene, picks[env], closeness[env]) for env in range(len(draws))]
        return {"picks": picks, "values": np.stack(values)}, picks_to_action(picks, config)

    def replay_loss(self, replay: Replay) -> torch.Tensor:
        """The weighted variance, within each turn, of logit minus value. A common offset costs nothing."""
        pairs, (_, users, antennas) = replay.turns.pairs, replay.scene.share.shape
        beam_entries = users * antennas + pairs % antennas
        entries = torch.where(replay.adds_only_a_beam[..., None], beam_entries, pairs.clamp(min=0))
        values = torch.from_numpy(replay.examples["values"]).gather(1, entries.flatten(1)).view(pairs.shape)
        labelled = (pairs >= 0) & ~values.isnan()
        logits = self.model.pair_logits(self.model.encode(replay.scene), replay.turns, labelled)
        attention = (logits.detach() / ATTENTION).softmax(2)
        error = (logits * TEMPERATURE - values).where(labelled, 0.0)
        centred = error - (attention * error).sum(2, keepdim=True)
        return (attention * centred**2).sum(2).mean() / TEMPERATURE


def slot_of(view: View, backlog_price: float) -> Slot:
    """The next slot, valued by the fall in ``Σ (Q²/2 + κ Q)`` if the queues are the weights, or else by ``Σ w rate``.

    ``backlog_price`` is κ, in the queues' unit.
    """
    config, stages = view.config, view.config.stages
    if stages.weighting.follows_queues and not stages.weighting.own:
        queues, units = view.queues, view.units
        terms = (queues + backlog_price) / units, 0.5 / units**2, queues * units
    else:
        terms = view.weights, np.zeros(config.receivers), view.backlog
    # Picks have equal scores, which as powers give each stream the same.
    equal_powers = config.power == "per_user" or stages.action.sets_powers
    return Slot(view.channel, *terms, view.power / config.streams, equal_powers)


def _values(
    simulator: Simulator, env: int, scene: Scene, picks: np.ndarray, closeness: np.ndarray
) -> np.ndarray:
    """Labels for the N · M pairs, NaN for those that never came near being picked, then for the M beams."""
    config, view = simulator.config, View(simulator, env, "instantaneous")
    slot = slot_of(view, BACKLOG_PRICE * getattr(simulator.pipeline.traffic, "packet", 0.0))
    single_user_rates = np.log2(1 + scene.snr[env].sum(axis=1))

    closeness[picks] = np.inf
    count = min(LABELS_PER_BEAM * config.beams + 8, int((closeness > -np.inf).sum()))
    pairs = np.argpartition(closeness, -count)[-count:]
    found = np.empty(count)
    marginal_values(slot, picks, config.streams, pairs, found)
    values = np.full(closeness.size + config.num_antennas, np.nan)
    values[pairs] = found
    if config.beams > config.streams:
        extra_beam_values(slot, picks, config.streams, values[closeness.size :])

    weighted_rates = np.minimum(single_user_rates, slot.limits) * slot.weights
    slots_left = config.coherence_steps - 1 - view.step % config.coherence_steps
    if not config.stages.fading.in_blocks:  # Feedback is never wiped.
        slots_left = EXPLORATION_HORIZON
    users = pairs // config.num_antennas
    bonus = EXPLORATION * min(slots_left / EXPLORATION_HORIZON, 1)
    values[pairs] += bonus * (weighted_rates * ~view.rate_known)[users]
    return (values / max(weighted_rates.mean(), 1e-9)).astype(np.float32)
