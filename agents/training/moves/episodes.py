"""One episode of a move network in each sub-env, with the examples that it leaves."""

from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any

import numpy as np

from agents.moves.agent import Inputs, MoveAgent, State, unguided
from agents.moves.choosing import Guide, Sample
from agents.training.moves.model import Table
from agents.training.moves.trials import Trials, open_moves, turn_table
from beamgym.policies.bound import Policy
from beamgym.radio.grant import NOBODY
from beamgym.vector import BeamSchedVectorEnv

MOVES = 10  # that are labelled of a turn
FORGETTING = 0.003  # the chance in a slot that the memory is lost, so that the agent learns to do without


class Episode(ABC):
    """Subclasses say what a move is worth, and what the other perceptrons should have given."""

    turns = 4
    """That are labelled of each decision."""

    def __init__(self, agent: MoveAgent, env: BeamSchedVectorEnv, rng: np.random.Generator) -> None:
        self.agent, self.env, self.rng = agent, env, rng
        self.config, self.simulator, self.batch = env.config, env.simulator, env.num_envs
        self.tables: dict[str, list[Table]] = defaultdict(list)
        self.steps = 0

    @abstractmethod
    def value_moves(self, inputs: Inputs, before: State, result: Any, sample: Sample, trials: Trials) -> None:
        """Add the examples of what the moves of a decision were worth. ``before`` is the memory that it began with."""

    @abstractmethod
    def note(self, state: State, result: Any, trials: Trials) -> None:
        """Add the examples of the perceptrons that choose no moves, for the decision that is played next."""

    def finish(self) -> None:  # noqa: B027
        """Add the examples that need the whole episode."""

    def play(self, teacher: Policy | None = None, teacher_share: float = 0.0) -> dict[str, list[Table]]:
        """Play to the end. A ``teacher`` labels the moves in place of the simulator, and leads this share of slots."""
        agent, observation, ended = self.agent, self.simulator.observe(), False
        state = agent.new_state(self.batch)
        while not ended:
            agent.forget(state, self.rng.random(self.batch) < FORGETTING)
            inputs, before = agent.read(observation), tuple(each.copy() for each in state)
            # Inside a block, an exact estimate and its channel stay as they are.
            if not (observation["block_phase"].all() and self.config.stages.sounding.exact):
                trials = Trials(self.simulator)
            if teacher is None:
                samples = agent.new_samples(self.batch, (self.turns, 0), MOVES)
                result = agent.decide(inputs, state, self.free_guide(), samples, notes=True)
                self.value_moves(inputs, before, result, samples[0], trials)
            else:
                result = self._imitate(inputs, state, teacher.predict(observation)[0])
                if self.rng.random() >= teacher_share:
                    state = before
                    result = agent.decide(inputs, state, self.free_guide(), notes=True)
            self.note(state, result, trials)
            observation, _, _, truncated, _ = self.env.step(result.actions)
            self.steps, ended = self.steps + self.batch, truncated[0]
        self.finish()
        return self.tables

    def free_guide(self) -> Guide:
        """A guide that favours nobody, with new random streams."""
        return unguided(self.rng.integers(2**63, size=self.batch, dtype=np.uint64))

    def may_stop(self, name: str) -> bool:
        """Whether a turn of this perceptron may take no move."""
        return False

    def _imitate(self, inputs: Inputs, state: State, actions: np.ndarray) -> Any:
        """Let the agent put the teacher's users and beams in its own order, and note which moves were among them."""
        config, agent, everyone = self.config, self.agent, np.arange(self.batch)
        grant = config.stages.action.decode(config, np.asarray(actions, np.float64), everyone)
        users = grant.spread(np.ones(grant.users.shape), config.receivers) > 0
        beams = (grant.beams[..., None] == np.arange(config.num_antennas)).any(axis=1)
        samples = agent.new_samples(self.batch, (self.turns, self.turns), MOVES)
        guide = self.free_guide()._replace(users=np.ascontiguousarray(users), beams=beams)
        result = agent.decide(inputs, state, guide, samples, notes=True)
        for name, sample in zip(agent.sampled, samples, strict=True):
            envs, (user, beam) = everyone[:, None, None], np.moveaxis(sample.moves, 3, 0)
            wanted = (users[envs, sample.bands[..., None], user] | (user == NOBODY)) & open_moves(sample)
            wanted &= beams[envs, beam] | (beam == NOBODY)
            self.tables[name].append(turn_table(sample, self.may_stop(name), wanted=wanted))
        return result
