"""The labels of the NR cell's move network. Only they use the true channel."""

import copy
from typing import Any

import numpy as np

from agents.moves.agent import Inputs, State, copied
from agents.moves.cell.features import BEAM, PACKET
from agents.moves.choosing import Result, Sample
from agents.moves.training.blocks import Links, band_values, slot_values
from agents.moves.training.episodes import Episode
from agents.moves.training.trials import Schedules, after_moves, nobody_last, open_moves, turn_table
from beamgym.radio.grant import NOBODY
from beamgym.radio.mcs import mcs_table

KEPT_USERS = 0.125  # the share of the users that become examples of belief
MIN_SHARE = 3e-4  # This is added to a share of a channel's power before its log is taken.
BEAM_SHARE, BEAM_TRIALS = 0.06, 4  # In this share of the slots, so many beams of one turn are tried.
# A uniform draw is raised to this power to choose that turn, which favours the later ones.
LATE_TURN_BIAS = 0.7
HORIZON = 5 / 3  # the deadlines over which the critic counts the other users' late packets


class CellEpisode(Episode):
    """A user's move is worth what it adds to the priced blocks of the slot. A beam's is tried by deciding anew."""

    # A slow user's labels share their noise over many slots, so more epochs would fit it.
    turns, epochs = 6, 2

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._setup = self.agent.setup
        self._traffic: Any = self.simulator.pipeline.traffic
        self._slopes = np.zeros((self.batch, self.config.receivers))
        self._packets: list[np.ndarray] = []
        self._late: list[np.ndarray] = []

    def may_stop(self, name: str) -> bool:
        return name != "beams" and self._setup.flexible

    def replays_slot(self) -> bool:
        return self.rng.random() < BEAM_SHARE

    def value_moves(self, result: Result, sample: Sample, replay: tuple[Inputs, State] | None) -> None:
        is_open, links = open_moves(sample), self.links(result)
        # An empty move after the others gives the schedule that they are measured against.
        empty_move = [(0, 0), (0, 0), (0, 1), (0, 0)]
        padded = sample._replace(moves=np.pad(sample.moves, empty_move, constant_values=NOBODY))
        which = np.concatenate([is_open, is_open[..., :1]], axis=2)
        schedules, values = after_moves(padded, which), np.zeros(which.shape)
        played = self.sinrs(result.actions)
        values[which] = band_values(
            mcs_table(), links, played, tuple(schedules), *self.trials.sinrs(schedules)
        )
        labels = (values[..., :-1] - values[..., -1:]).astype(np.float32)
        self.tables[self.agent.sampled[0]].append(turn_table(sample, self._setup.flexible, values=labels))
        if replay:
            self._value_beams(*replay, links)
        slot_values(mcs_table(), links, played, True)

    def note(self, state: State, result: Result) -> None:
        envs, users = np.nonzero(self.rng.random(result.prices.shape) < KEPT_USERS)
        true, estimate = self.trials.channels[envs, :, users], self.trials.estimates[envs, :, users]
        estimated = (np.abs(estimate) ** 2).sum(axis=2) + 1e-300
        along = (np.abs((estimate.conj() * true).sum(axis=2)) ** 2 / estimated).mean(axis=1)
        error = np.maximum((np.abs(true) ** 2).sum(axis=2).mean(axis=1) - along, 0.0)
        mean = self.simulator.beam_gain[envs, users].sum(axis=1) + 1e-300
        shares = np.column_stack([error / mean, along / estimated.mean(axis=1)])
        targets = np.log(shares + MIN_SHARE).astype(np.float32)
        self.tables["belief"].append({"features": result.belief_inputs[envs, :, users], "targets": targets})
        if self._setup.deadline:
            self._packets.append(result.other_inputs.transpose(0, 2, 1))
            self._late.append(self._traffic.by_receiver(self._traffic.buffers["failed"]).copy())

    def finish(self) -> None:
        """The critic learns what came to pass: whether a packet was late, and how many of the others' were."""
        horizon = round(HORIZON * self._setup.deadline)
        if not self._setup.deadline or len(self._late) <= horizon:
            return
        features, late = np.array(self._packets[:-horizon]), np.array(self._late)
        slots, envs, users = np.nonzero(features[..., PACKET.backlog] > 0)
        features = features[slots, envs, users]
        due = slots + np.rint(features[:, PACKET.time_left] * self._setup.deadline).astype(int)
        own = late[due, envs, users] > late[slots, envs, users]
        counts = late[horizon:] - late[:-horizon]
        counts = counts - counts.mean(axis=0)  # What a user always loses, no grant can change.
        others = counts.sum(axis=2)[slots, envs] - counts[slots, envs, users]
        targets = np.column_stack([own, others]).astype(np.float32)
        self.tables["critic"].append({"features": features, "targets": targets})

    def links(self, result: Result) -> Links:
        """The links as they stand, with the prices of a decision."""
        config, everyone = self.config, np.arange(self.batch)
        link: Any = self.simulator.pipeline.link
        slots_left = self._setup.deadline + 1 - self._traffic.head_ages(everyone)
        urgent = (slots_left <= config.ack_delay) & bool(self._setup.deadline)
        share = self.trials.data_share / config.subbands
        queued, steps = self._traffic.to_send(everyone)[0], self.simulator.steps
        return Links(link.users, link.processes, steps, queued, urgent, result.prices, share, self._slopes)

    def sinrs(self, actions: np.ndarray) -> np.ndarray:
        """The true and the predicted SINRs (B, 2, F, N) of whole decisions."""
        config, everyone = self.config, np.arange(self.batch)
        scores = actions.astype(np.float64)
        grant = config.stages.action.decode(config, scores, everyone)
        envs, bands = np.indices((self.batch, config.subbands)).reshape(2, -1)
        is_selected = np.take_along_axis(scores[:, -config.num_antennas :], grant.beams, 1) > 0
        beams = nobody_last(np.where(is_selected, grant.beams, NOBODY))
        sinrs = self.trials.sinrs(Schedules(envs, bands, grant.users.reshape(len(envs), -1), beams[envs]))
        return np.stack([grant.spread(each, config.receivers) for each in sinrs], axis=1)

    def _value_beams(self, inputs: Inputs, before: State, links: Links) -> None:
        """A beam is worth the decision that the agent would make on it and the beams before it."""
        config, agent, rows = self.config, self.agent, np.arange(self.batch)[:, None]
        samples = agent.new_samples(self.batch, (0, config.beams), BEAM_TRIALS)
        agent.decide(inputs, copied(before), self.free_guide(), samples)
        turn = int(config.beams * self.rng.random() ** LATE_TURN_BIAS)
        sample = Sample(samples[1].turns, *(each[:, turn : turn + 1] for each in samples[1][1:]))
        shorter, values = copy.copy(agent), np.zeros((self.batch, 1, BEAM_TRIALS))
        shorter.setup = self._setup._replace(beams=turn + 1)
        for trial in range(BEAM_TRIALS):
            beams = np.zeros((self.batch, config.num_antennas + 1), np.bool_)  # The last takes ``NOBODY``.
            beams[rows, sample.beams[:, 0]] = beams[rows, sample.moves[:, :, trial, 1]] = True
            guide = self.free_guide()._replace(beams=beams[:, :-1].copy())
            actions = shorter.decide(inputs, copied(before), guide).actions
            values[:, 0, trial] = slot_values(mcs_table(), links, self.sinrs(actions), False)
        unit = np.exp(sample.features[..., :1, BEAM.scale]) * config.subbands
        labels = ((values - values[..., :1]) / unit).astype(np.float32)
        self.tables["beams"].append(turn_table(sample, False, values=labels))
