"""One episode of a move network in each sub-env, with the examples that it leaves."""

from abc import ABC, abstractmethod
from collections import defaultdict

import numpy as np

from agents.moves.agent import Inputs, MoveAgent, State, copied
from agents.moves.choosing import Guide, Result, Sample, unguided
from agents.moves.training.trials import Trials, open_moves, turn_table
from agents.training.trainer import Table
from beamgym.policies.bound import Policy
from beamgym.radio.grant import NOBODY
from beamgym.vector import BeamSchedVectorEnv

MOVES = 10  # how many of a turn's moves are labelled
FORGETTING = 0.003  # the chance in a slot that the memory is lost, so that the agent learns to do without


class Episode(ABC):
    """Subclasses say what a move is worth, and what the other perceptrons should have given."""

    turns = 4  # how many of a decision's turns are labelled
    epochs = 4  # how often training goes over each example

    def __init__(self, agent: MoveAgent, env: BeamSchedVectorEnv, rng: np.random.Generator) -> None:
        self.agent, self.env, self.rng = agent, env, rng
        self.config, self.simulator, self.batch = env.config, env.simulator, env.num_envs
        self.trials = Trials(env.simulator)  # of the coming slot
        self.tables: dict[str, list[Table]] = defaultdict(list)

    @abstractmethod
    def value_moves(self, result: Result, sample: Sample, replay: tuple[Inputs, State] | None) -> None:
        """Add examples of what a decision's moves were worth. ``replay`` is given if ``replays_slot`` asked for it."""

    @abstractmethod
    def note(self, state: State, result: Result) -> None:
        """Add the examples of the perceptrons that choose no moves, for the decision that is played next."""

    def replays_slot(self) -> bool:
        """Whether the coming slot's labels need its inputs, and the memory from before its decision."""
        return False

    def finish(self) -> None:  # noqa: B027
        """Add the examples that need the whole episode."""

    def play(self, expert: Policy | None = None, expert_share: float = 0.0) -> dict[str, list[Table]]:
        """Play to the end. An ``expert`` labels the moves in place of the simulator, and leads this share of slots."""
        agent, observation, state = self.agent, self.simulator.observe(), self.agent.new_state(self.batch)
        for _ in range(self.env.max_episode_steps or 0):
            agent.forget(state, self.rng.random(self.batch) < FORGETTING)
            inputs = agent.read(observation)
            # Inside a block, an exact estimate and its channel stay as they are.
            if not (observation["block_phase"].all() and self.config.stages.sounding.exact):
                self.trials = Trials(self.simulator)
            guide = self.free_guide()
            if expert is None:
                replay = (inputs, copied(state)) if self.replays_slot() else None
                samples = agent.new_samples(self.batch, (self.turns, 0), MOVES)
                result = agent.decide(inputs, state, guide, samples)
                if open_moves(samples[0]).any():
                    self.value_moves(result, samples[0], replay)
            elif self.rng.random() < expert_share:
                result = self._imitate(inputs, state, guide, expert.predict(observation)[0])
            else:
                self._imitate(inputs, copied(state), guide, expert.predict(observation)[0])
                result = agent.decide(
                    inputs, state, self.free_guide(), agent.new_samples(self.batch, (0, 0), 0)
                )
            self.note(state, result)
            observation = self.env.step(result.actions)[0]
        self.finish()
        return self.tables

    def free_guide(self) -> Guide:
        """A guide that favours nobody, with new random streams."""
        return unguided(self.rng.integers(2**63, size=self.batch, dtype=np.uint64))

    def may_stop(self, name: str) -> bool:
        """Whether a turn of this perceptron may take no move."""
        return False

    def _imitate(self, inputs: Inputs, state: State, guide: Guide, actions: np.ndarray) -> Result:
        """Let the agent put the expert's users and beams in its own order, and note which moves were among them."""
        config, agent, everyone = self.config, self.agent, np.arange(self.batch)
        grant = config.stages.action.decode(config, np.asarray(actions, np.float64), everyone)
        users = grant.spread(np.ones(grant.users.shape), config.receivers) > 0
        beams = (grant.beams[..., None] == np.arange(config.num_antennas)).any(axis=1)
        samples = agent.new_samples(self.batch, (self.turns, self.turns), MOVES)
        guide = guide._replace(users=np.ascontiguousarray(users), beams=beams)
        result = agent.decide(inputs, state, guide, samples)
        for name, sample in zip(agent.sampled, samples, strict=True):
            envs, (user, beam) = everyone[:, None, None], np.moveaxis(sample.moves, 3, 0)
            wanted = (users[envs, sample.bands[..., None], user] | (user == NOBODY)) & open_moves(sample)
            wanted &= beams[envs, beam] | (beam == NOBODY)
            self.tables[name].append(turn_table(sample, self.may_stop(name), wanted=wanted))
        return result
