"""Check the SINRs of ``receiver="irc"`` against Sionna's ``LMMSEPostEqualizationSINR``.

    python -m benchmarks.sionna.check_irc [--drops 4] [--slots 25]

BeamSched-NR-v1 is played with random schedules, with the other cells silent and sending. Sionna gets the true channels
under the env's own precoders. It knows only white noise, so the other cells reach it as further streams with their
covariance. All streams are declared as the user's own, which leaves MMSE-IRC's SINRs as they are. Sionna whitens the
streams of other receivers and then adds them once more: for a signal, an interferer and a noise of power 1 at one
antenna it gives 1/3, not 1/2.

The script exits with 1 if any layer's SINR differs by more than 1e-4 of its value.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEPostEqualizationSINR, ResourceGrid

from beamgym.radio.grant import Grant

LIMIT = 1e-4
LOADS = (0.0, 0.3, 1.0)


def sionna_sinrs(received: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The SINRs (L,) of the precoded channels (A, L) at one user's antennas, whose ``noise`` is (A, A)."""
    powers, directions = np.linalg.eigh(noise)
    columns = np.c_[received, directions * np.sqrt(powers - powers[0])]
    antennas, streams = columns.shape
    grid = ResourceGrid(1, 1, 30e3, num_streams_per_tx=streams)
    block = LMMSEPostEqualizationSINR(
        grid, StreamManagement(np.ones((1, 1), int), streams), precision="double"
    )
    channels = torch.from_numpy(columns.reshape(1, 1, antennas, 1, streams, 1, 1))
    return block(channels, torch.tensor([powers[0]])).numpy().ravel()[: received.shape[1]]


def sinr_pairs(seed: int, slots: int, load: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The env's SINRs and Sionna's, for each scheduled user of one sub-band in each downlink slot."""
    env, rng = gym.make("BeamSched-NR-v1", load=load).unwrapped, np.random.default_rng(seed)
    env.reset(seed=seed)
    config, simulator, calls = env.config, env.simulator, []
    receiver = simulator.pipeline.receiver

    def recorded(grant: Grant, gains: np.ndarray, precoders: np.ndarray, *others: Any) -> np.ndarray:
        calls.append((grant, precoders, type(receiver).sinrs(receiver, grant, gains, precoders, *others)))
        return calls[-1][2]

    receiver.sinrs = recorded
    for slot in range(slots):
        band = slot % config.subbands
        channels = simulator.pipeline.sounding.antenna_channels(np.zeros(1, int))[0, band].conj()
        env.step(rng.uniform(-1, 1, config.action_size) - rng.uniform(0, 0.8))
        if not calls:
            continue
        grant, precoders, sinrs = calls.pop()
        layers, beams = grant.sizes[0, band]
        precoder = precoders[band, :beams, :layers]
        received = (
            channels[:, grant.beams[0, :beams]] @ precoder * (simulator.power**0.5 / np.linalg.norm(precoder))
        )
        owners = grant.users[0, band, :layers] // config.user_layers
        for user in np.unique(owners):
            columns, is_own = received.reshape(config.users, -1, layers)[user], owners == user
            noise = simulator.paths.noise_covariance[0, user]
            yield sinrs[band, :layers][is_own], sionna_sinrs(columns, noise)[is_own]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--drops", type=int, default=4)
    parser.add_argument("--slots", type=int, default=25)
    options, worst = parser.parse_args(), 0.0
    for load in LOADS:
        pairs = [pair for seed in range(options.drops) for pair in sinr_pairs(seed, options.slots, load)]
        ours, theirs = np.concatenate(pairs, axis=1)
        difference, decibels = np.abs(ours / theirs - 1).max(), 10 * np.log10(ours)
        print(
            f"load {load:g}: {len(ours)} layers with SINRs from {decibels.min():.0f} to {decibels.max():.0f} dB "
            f"differ by at most {difference:.1e} of their value"
        )
        worst = np.maximum(worst, difference)
    return int(not worst <= LIMIT)


if __name__ == "__main__":
    sys.exit(main())
