"""The labels of the NR cell's move network. Only they use the true channel."""

import copy
from typing import Any

import numpy as np

from agents.moves.agent import Inputs, State
from agents.moves.cell.deciding import Result
from agents.moves.cell.features import BEAM, PACKET
from agents.moves.choosing import Sample
from agents.training.moves.blocks import Links, band_values, slot_values
from agents.training.moves.episodes import Episode
from agents.training.moves.trials import Schedules, Trials, after_moves, open_moves, turn_table
from beamgym.radio.grant import NOBODY
from beamgym.radio.mcs import mcs_table

KEPT_SHARE = 0.125  # of the users, as examples of belief
BEAM_SHARE, BEAM_TRIALS = 0.06, 4  # of the slots, one turn's beams are tried, and so many of them
HORIZON = 5 / 3  # over which the critic counts the others' late packets, in deadlines


class CellEpisode(Episode):
    """A user's move is worth what it adds to the priced blocks of the slot. A beam's is tried by deciding anew."""

    turns = 6

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._rules = self.agent.rules  # type: ignore[attr-defined]
        self._usual_slopes = np.zeros((self.batch, self.config.receivers))
        self._packets: list[np.ndarray] = []
        self._late: list[np.ndarray] = []

    def may_stop(self, name: str) -> bool:
        return name != "beams" and self._rules.flexible

    def value_moves(
        self, inputs: Inputs, before: State, result: Result, sample: Sample, trials: Trials
    ) -> None:
        is_open, links = open_moves(sample), self.links(result)
        if not is_open.any():
            return
        # An empty move after the others gives the schedule that they are set against.
        padded = sample._replace(
            moves=np.pad(sample.moves, [(0, 0), (0, 0), (0, 1), (0, 0)], constant_values=NOBODY)
        )
        which = np.concatenate([is_open, is_open[..., :1]], axis=2)
        schedules, values = after_moves(padded, which), np.zeros(which.shape)
        played = self.sinrs(result.actions, trials)
        values[which] = band_values(mcs_table(), links, played, tuple(schedules), *trials.sinrs(schedules))
        labels = (values[..., :-1] - values[..., -1:]).astype(np.float32)
        self.tables[self.agent.sampled[0]].append(turn_table(sample, self._rules.flexible, values=labels))
        if self.rng.random() < BEAM_SHARE:
            self._value_beams(inputs, before, links, trials)
        slot_values(mcs_table(), links, played, True)

    def note(self, state: State, result: Result, trials: Trials) -> None:
        envs, users = np.nonzero(self.rng.random(result.prices.shape) < KEPT_SHARE)
        true, estimate = trials.channels[envs, :, users], trials.estimates[envs, :, users]
        estimated = (np.abs(estimate) ** 2).sum(axis=2) + 1e-300
        along = (np.abs((estimate.conj() * true).sum(axis=2)) ** 2 / estimated).mean(axis=1)
        error = np.maximum((np.abs(true) ** 2).sum(axis=2).mean(axis=1) - along, 0.0)
        shares = (
            error / (self.simulator.beam_gain[envs, users].sum(axis=1) + 1e-300),
            along / estimated.mean(axis=1),
        )
        targets = np.log(np.column_stack(shares) + 3e-4).astype(np.float32)
        self.tables["belief"].append({"features": result.beliefs[envs, :, users], "targets": targets})
        if self._rules.deadline:
            self._packets.append(result.packets.transpose(0, 2, 1))
            self._late.append(
                self.simulator.pipeline.traffic.by_receiver(self._traffic.buffers["failed"]).copy()
            )

    def finish(self) -> None:
        """The critic learns what came to pass: whether a packet was late, and how many of the others' were."""
        horizon = round(HORIZON * self._rules.deadline)
        if not self._rules.deadline or len(self._late) <= horizon:
            return
        features, late = np.array(self._packets[:-horizon]), np.array(self._late)
        slots, envs, users = np.nonzero(features[..., PACKET.backlog] > 0)
        features = features[slots, envs, users]
        due = slots + np.rint(features[:, PACKET.time_left] * self._rules.deadline).astype(int)
        own = late[due, envs, users] > late[slots, envs, users]
        counts = late[horizon:] - late[:-horizon]
        counts = counts - counts.mean(axis=0)  # What a user always loses, no grant can change.
        others = counts.sum(axis=2)[slots, envs] - counts[slots, envs, users]
        self.tables["critic"].append(
            {"features": features, "targets": np.column_stack([own, others]).astype(np.float32)}
        )

    @property
    def _traffic(self) -> Any:
        return self.simulator.pipeline.traffic

    def links(self, result: Result) -> Links:
        """The links as they stand, with the prices of a decision."""
        config, pipeline, everyone = self.config, self.simulator.pipeline, np.arange(self.batch)
        link: Any = pipeline.link
        slots_left = self._rules.deadline + 1 - self._traffic.head_ages(everyone)
        urgent = (slots_left <= config.ack_delay) & bool(self._rules.deadline)
        band_share = pipeline.sounding.data_share(config.beams) / config.subbands
        queued = self._traffic.to_send(everyone)[0]
        return Links(
            link.users,
            link.processes,
            self.simulator.steps,
            queued,
            urgent,
            result.prices,
            band_share,
            self._usual_slopes,
        )

    def sinrs(self, actions: np.ndarray, trials: Trials) -> np.ndarray:
        """The true and the predicted SINRs (B, 2, F, N) of whole decisions."""
        config, everyone = self.config, np.arange(self.batch)
        scores = actions.astype(np.float64)
        grant = config.stages.action.decode(config, scores, everyone)
        envs, bands = np.indices((self.batch, config.subbands)).reshape(2, -1)
        beams = np.where(
            np.take_along_axis(scores[:, -config.num_antennas :], grant.beams, 1) > 0, grant.beams, NOBODY
        )
        beams = np.take_along_axis(beams, np.argsort(beams == NOBODY, axis=1, kind="stable"), 1)
        sinrs = trials.sinrs(Schedules(envs, bands, grant.users.reshape(len(envs), -1), beams[envs]))
        return np.stack([grant.spread(each, config.receivers) for each in sinrs], axis=1)

    def _value_beams(self, inputs: Inputs, before: State, links: Links, trials: Trials) -> None:
        """A beam is worth the decision that the agent would make on it and the beams before it."""
        config, agent, rows = self.config, self.agent, np.arange(self.batch)[:, None]
        samples = agent.new_samples(self.batch, (0, config.beams), BEAM_TRIALS)
        agent.decide(inputs, tuple(each.copy() for each in before), self.free_guide(), samples)
        turn = int(config.beams * self.rng.random() ** 0.7)
        sample = Sample(samples[1].turns, *(each[:, turn : turn + 1] for each in samples[1][1:]))
        shorter, values = copy.copy(agent), np.zeros((self.batch, 1, BEAM_TRIALS))
        shorter.rules = self._rules._replace(beams=turn + 1)  # type: ignore[attr-defined]
        for trial in range(BEAM_TRIALS):
            beams = np.zeros((self.batch, config.num_antennas + 1), np.bool_)  # The last takes ``NOBODY``.
            beams[rows, sample.beams[:, 0]] = beams[rows, sample.moves[:, :, trial, 1]] = True
            guide = self.free_guide()._replace(beams=beams[:, :-1].copy())
            state = tuple(each.copy() for each in before)
            actions = shorter.decide(inputs, state, guide).actions
            values[:, 0, trial] = slot_values(mcs_table(), links, self.sinrs(actions, trials), False)
        unit = np.exp(2 * sample.features[..., :1, BEAM.scale]) * config.subbands
        labels = ((values - values[..., :1]) / unit).astype(np.float32)
        self.tables["beams"].append(turn_table(sample, False, values=labels))
