"""What the renderers show of a network."""

from typing import NamedTuple

import numpy as np

from beamgym.engine.config import Config
from beamgym.engine.simulator import Simulator
from beamgym.radio.codebooks import Codebook
from beamgym.radio.grant import NOBODY
from beamgym.render.network_layout import NetworkLayout

SINR_RANGE_DB = (-5.0, 30.0)
LOWEST_SINR = 1e-10  # A lower one is shown as this, since 0 has no value in dB.


class NetworkSlot(NamedTuple):
    """The latest slot of C cells with U users each. Right after a reset there is none, and every cell is silent."""

    config: Config
    env_index: int  # of the network's first cell
    episode: int  # differs between episodes
    step: int
    layout: NetworkLayout
    codebooks: list[Codebook]
    beam_shares: np.ndarray  # (C, M), of the power that the cell sent
    sinr_db: np.ndarray  # (C, U), at which its layers would have the same Shannon rate; NaN if it has none
    rates: np.ndarray  # (C,), summed over the users
    average_rate: np.ndarray  # (C,)

    @property
    def sending(self) -> np.ndarray:
        """Which cells (C,) sent anything."""
        return self.beam_shares.sum(axis=1) > 0

    @property
    def headline(self) -> str:
        """The slot's number and what it achieved, in ASCII."""
        config, served, mean = self.config, ~np.isnan(self.sinr_db), self.rates.mean()
        if not self.step:
            return "After the reset: nothing is scheduled yet"
        if not self.sending.any():
            frame = f" (the TDD frame is {config.frame})" if config.stages.frame.time_division else ""
            return f"Slot {self.step}: no cell sends data{frame}"
        absolute = f" ({mean * config.bandwidth_mhz:.1f} Mbit/s)" if config.has_band else ""
        return (
            f"Slot {self.step}: {self.sending.sum()} of {config.cells} cells send to {served.sum()} of {served.size} "
            f"users, {mean:#.4g} bit/s/Hz{absolute} per cell"
        )


def latest_network_slot(simulator: Simulator, first: int, layout: NetworkLayout) -> NetworkSlot:
    """Read the network whose first cell is in the row ``first``."""
    config, info, stage = simulator.config, simulator.outcome.info, simulator.pipeline.network
    assert stage is not None
    rows, step = np.arange(first, first + config.cells), int(simulator.steps[first])
    shares, sinr_db = (
        np.zeros((config.cells, config.num_antennas)),
        np.full((config.cells, config.users), np.nan),
    )
    for cell, row in enumerate(rows.tolist() if step else ()):
        grid, beams = info["users"][row].reshape(config.subbands, -1), info["beams"][row]
        power = stage.links.sent_power(row)
        # A cell is silent on a sub-band whose users have no data. In an uplink slot the power is an earlier slot's.
        bands, layers = np.nonzero((grid != NOBODY) & power.any(axis=1, keepdims=True))
        if not len(bands):
            continue
        shares[cell, beams[beams != NOBODY]] = power.sum(axis=0)[beams != NOBODY] / power.sum()
        scheduled = grid[bands, layers]
        sinrs = info["sinr"][row].reshape(config.subbands, -1)[bands, scheduled]
        users = scheduled // config.rows_per_user
        for user in np.unique(users):
            # In a mean of decibels, one useless layer would hide the user's good ones.
            effective = np.expm1(np.log1p(sinrs[users == user]).mean())
            sinr_db[cell, user] = 10 * np.log10(max(effective, LOWEST_SINR))
    return NetworkSlot(
        config=config,
        env_index=first,
        episode=int(simulator.policy_seeds[first]),
        step=step,
        layout=layout,
        codebooks=[simulator.codebooks[row] for row in rows.tolist()],
        beam_shares=shares,
        sinr_db=sinr_db,
        rates=info["served"][rows].sum(axis=1) if step else np.zeros(config.cells),
        average_rate=simulator.pipeline.accounts(rows).average_rate.sum(axis=1),
    )
