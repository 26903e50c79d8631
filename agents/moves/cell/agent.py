"""The NR cell's move network as a policy."""

import math
from functools import partial
from typing import Any

import numpy as np

from agents.moves.agent import DECISIONS_PER_THREAD, Inputs, MoveAgent, Observation, State, finite
from agents.moves.cell.deciding import Result, decide
from agents.moves.cell.features import PACKET, USER
from agents.moves.cell.memory import KEPT, POOLED, SEEN, Memory, Rules
from agents.moves.choosing import Guide, Sample
from agents.moves.perceptrons import packed
from agents.moves.weights import MoveWeights, kind_for
from beamgym.compute.simd_real import SINGLES
from beamgym.compute.threads import run_in_slices
from beamgym.errors import InputError
from beamgym.policies.view import View


class CellAgent(MoveAgent):
    """Under ``action="powers"`` it gives a sub-band's users equal powers."""

    seen_keys = SEEN._fields

    def __init__(self, weights: MoveWeights, view: View) -> None:
        super().__init__(weights, view)
        config, stages = self.config, self.config.stages
        if kind_for(config) != weights.kind:
            raise InputError(
                "This agent reads the reported CSI and the NR link's feedback, which this env does not observe. "
                'Make the env with csi="reported" and link="nr".'
            )
        self.sampled = "traffic_moves" if stages.traffic.real else "moves", "beams"
        self.networks = tuple(
            packed(weights.layers[name]) for name in ("belief", "critic", *self.sampled[::-1])
        )
        self.rules = Rules(
            streams=int(config.streams),
            beams=int(config.beams),
            flexible=stages.action.flexible,
            per_user=stages.action.sets_powers or config.power == "per_user",
            real_traffic=stages.traffic.real,
            files=stages.traffic.headline == "user_throughput",
            deadline=stages.traffic.deadline_slots(config),
            power=float(view.power),
            period=int(config.csi_period),
            noise=0.0 if config.csi_error_db is None else 10 ** (config.csi_error_db / 10),
        )

    def new_state(self, batch: int) -> State:
        users, antennas = self.config.receivers, self.config.num_antennas
        shapes = {
            "features": (len(USER) + 1, users + -users % SINGLES),
            "kept": (len(KEPT), users),
            "pooled": (len(POOLED),),
            "estimate": (self.config.subbands, users, antennas, 2),
            "strength": (users, antennas),
            "motion": (users, antennas),
            "sent": (self.config.ack_delay, 3, users),
            "selected": (antennas,),
        }
        return tuple(np.zeros((batch, *shapes[name]), np.float32) for name in Memory._fields)

    def forget(self, state: State, rows: np.ndarray) -> None:
        Memory(*state).pooled[rows] = 0.0  # With no slot counted, the kernel clears the rest.

    def read(self, observation: Observation) -> Inputs:
        """Also the estimates (B, F, N, M, 2)."""
        seen, snr = super().read(observation)
        shape = (len(snr), self.config.subbands, *snr.shape[1:], 2)
        estimate = np.require(observation.get("estimate", ()), np.float32, ["C", "W"])
        if estimate.size != math.prod(shape) or estimate.shape[-3:] != shape[-3:]:
            raise InputError(
                f"This policy was made for an estimate of {self.config.subbands} sub-band(s) but got one of shape "
                f"{estimate.shape}. Make it from the env that the observation came from."
            )
        return seen, snr, finite(estimate).reshape(shape)

    def decide(
        self,
        inputs: Inputs,
        state: State,
        guide: Guide,
        samples: list[Sample] | None = None,
        notes: bool = False,
    ) -> Result:
        config, batch = self.config, len(state[0])
        result = Result(
            np.zeros((batch, config.action_size), np.float32),
            np.empty((batch, config.receivers)),
            *(
                np.zeros((batch, len(x), config.receivers) if notes else (0, 0, 0), np.float32)
                for x in (USER, PACKET)
            ),
        )
        given: Any = self.networks, tuple(self.rules), inputs[0], inputs[1:], state, tuple(guide)
        taken: Any = self.kernel_samples(samples, batch), tuple(result)
        run_in_slices(partial(decide, *given, *taken), batch, DECISIONS_PER_THREAD)
        return result
