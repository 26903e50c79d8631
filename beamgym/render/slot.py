"""What the renderers show of one downlink."""

from typing import NamedTuple

import numpy as np

from beamgym.engine.config import Config
from beamgym.engine.observation import beam_power
from beamgym.engine.simulator import Simulator
from beamgym.policies.view import View
from beamgym.radio.codebooks import Codebook
from beamgym.radio.grant import NOBODY


class Slot(NamedTuple):
    """The latest slot. Right after a reset there is none, so ``users`` and ``beams`` are empty."""

    config: Config
    env_index: int
    episode: int  # differs between episodes
    revision: int  # differs whenever the statistical CSI does
    step: int
    codebook: Codebook
    factors: np.ndarray  # (users, M, rank), in the antenna domain, at each user's first antenna
    positions: np.ndarray | None  # (users, 2)
    beam_power: np.ndarray  # (N, M)
    users: np.ndarray  # on any sub-band
    grid: np.ndarray  # (F, Ns) each sub-band's users, padded with −1
    beams: np.ndarray
    queues: np.ndarray  # (N,), as are the rest
    weights: np.ndarray
    rates: np.ndarray
    average_rate: np.ndarray

    @property
    def headline(self) -> str:
        """The slot's number and what it achieved, in ASCII."""
        if not self.step:
            return "After the reset: nothing is scheduled yet"
        config, total = self.config, self.rates.sum()
        bands = f" in {config.subbands} sub-bands" if config.subbands > 1 else ""
        absolute = f" ({total * config.bandwidth_mhz:.1f} Mbit/s)" if config.has_band else ""
        return (
            f"Slot {self.step}: {len(self.users)} of {len(self.rates)} {self.receiver}s on {len(self.beams)} "
            f"of {self.config.num_antennas} beams{bands}, sum rate {total:#.4g} bit/s/Hz{absolute}"
        )

    @property
    def shows_queues(self) -> bool:
        """Whether to show the queues. If they are virtual and do not set the weights, the weights are shown."""
        return self.config.stages.traffic.real or self.config.stages.weighting.follows_queues

    @property
    def demands(self) -> np.ndarray:
        """The queues if they are shown, or else the weights divided by the largest of them."""
        return self.queues if self.shows_queues else self.weights / (self.weights.max() or 1.0)

    @property
    def receiver(self) -> str:
        """What one entry of a per-user array stands for."""
        if self.config.rows_per_user == 1:
            return "user"
        return "layer" if self.config.combines else "user antenna"


def latest_slot(simulator: Simulator, env: int) -> Slot:
    """Read one downlink. The result is valid until the simulator next changes."""
    simulator.require_reset()
    view, info, drop = View(simulator, env, "statistical"), simulator.outcome.info, simulator.drops[env]
    step, nobody = view.step, np.zeros(0, np.int64)
    grid = info["users"][env].reshape(simulator.config.subbands, -1) if step else nobody[None]
    beams = info["beams"][env] if step else nobody
    placed = drop.positions is not None and np.isfinite(drop.positions).all() and np.any(drop.positions)
    factors = drop.factors
    return Slot(
        config=simulator.config,
        env_index=env,
        episode=view.seed,
        revision=int(simulator.revisions[env]),
        step=step,
        codebook=simulator.codebooks[env],
        factors=factors[:: len(factors) // simulator.config.users],
        positions=np.asarray(drop.positions, float) if placed else None,
        beam_power=beam_power(view.beam_gain, simulator.power / simulator.config.streams),
        users=np.unique(grid[grid != NOBODY]),
        grid=grid,
        beams=beams[beams != NOBODY],
        queues=view.queues,
        weights=view.weights,
        rates=info["rates"][env] if step else np.zeros(simulator.config.receivers),
        average_rate=view.average_rate,
    )
