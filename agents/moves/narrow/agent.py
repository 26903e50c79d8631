"""The narrow-band move network as a policy."""

from functools import partial
from typing import Any

import numpy as np

from agents.moves.agent import DECISIONS_PER_THREAD, Inputs, MoveAgent, State
from agents.moves.choosing import Guide, Sample
from agents.moves.narrow.deciding import Result, decide
from agents.moves.narrow.features import STREAM, USER
from agents.moves.narrow.memory import KEPT, POOLED, SEEN, Memory
from agents.moves.narrow.users import Rules
from agents.moves.perceptrons import packed
from agents.moves.weights import MoveWeights
from beamgym.compute.simd_real import SINGLES
from beamgym.compute.threads import run_in_slices
from beamgym.policies.view import View
from beamgym.radio.grant import NOBODY
from beamgym.wrappers.scored import on_every_subband

CURIOSITY = 0.1
LEAST_PRICE = 0.35


class NarrowAgent(MoveAgent):
    """It gives the same users every sub-band, if there are several."""

    seen_keys, sampled = SEEN._fields, ("moves",)

    def __init__(self, weights: MoveWeights, view: View) -> None:
        super().__init__(weights, view)
        config, stages = self.config, self.config.stages
        self.networks = tuple(packed(weights.layers[name]) for name in ("belief", "moves", "streams"))
        self.rules = Rules(
            streams=int(config.streams),
            flexible=stages.action.flexible,
            sets_powers=stages.action.sets_powers,
            per_user=stages.action.sets_powers or config.power == "per_user",
            linear=config.array_shape[0] == 1
            and isinstance(config.codebook, str)
            and config.codebook == "dft",
            real_traffic=stages.traffic.real,
            queue_weights=stages.weighting.follows_queues and not stages.weighting.own,
            fair=config.fair and not config.pf_offset,
            curiosity=CURIOSITY,
            least_price=LEAST_PRICE,
        )

    def new_state(self, batch: int) -> State:
        users = self.config.receivers
        return tuple(
            Memory(
                np.zeros((batch, len(USER) + 1, users + -users % SINGLES), np.float32),
                np.zeros((batch, len(KEPT), users), np.float32),
                np.zeros((batch, len(POOLED)), np.float32),
                np.full((batch, 2, self.config.beams), NOBODY),
            )
        )

    def forget(self, state: State, rows: np.ndarray) -> None:
        Memory(*state).pooled[rows] = 0.0  # With no slot counted, the kernel clears the rest.

    def decide(
        self,
        inputs: Inputs,
        state: State,
        guide: Guide,
        samples: list[Sample] | None = None,
        notes: bool = False,
    ) -> Result:
        config, batch = self.config, len(state[0])
        users, streams = config.receivers, config.streams
        result = Result(
            np.zeros((batch, users + config.num_antennas), np.float32),
            np.empty((batch, users)),
            np.zeros((batch, len(STREAM) + 1, streams + -streams % SINGLES), np.float32),
            np.empty((batch, len(USER), users) if notes else (0, 0, 0), np.float32),
        )
        given: Any = self.networks, tuple(self.rules), *inputs, state, tuple(guide)
        taken: Any = self.kernel_samples(samples, batch), tuple(result)
        run_in_slices(partial(decide, *given, *taken), batch, DECISIONS_PER_THREAD)
        return (
            result
            if config.subbands == 1
            else result._replace(actions=on_every_subband(result.actions, config))
        )
