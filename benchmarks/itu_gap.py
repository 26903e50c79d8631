"""Why the network's rates in the set-up of TR 37.910 are above the companies', as a Markdown table.

    python -m benchmarks.itu_gap [--drops 2] [--jobs 2]

The companies' base stations get Type II codebook feedback, and their users estimate the interference from pilots. Each
row puts a stand-in for one of those into a network of 7 sites, for 400 slots. No value is fitted to their results.
"""

import argparse
import zlib

import gymnasium as gym
import numpy as np

from benchmarks.network import ITU_CHANNELS, ITU_SETUP, NETWORK, SOLVER
from benchmarks.tables import TEST_SEED, Rows, measured, print_parts, ratio

BAND, POWER, _ = ITU_CHANNELS[10]
SETUP = {**ITU_SETUP, "sites": 7, "bandwidth_mhz": BAND, "tx_power_dbm": POWER, "max_episode_steps": 400}
PILOTS = 12  # from which a user estimates its interference: one symbol of one resource block
CODEBOOK_BEAMS, OVERSAMPLING, PHASES = 4, 4, 8  # of Type II feedback


def estimating_receiver(signals: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """MMSE-IRC on the sample covariance of ``PILOTS`` draws of the interference and noise."""
    rng = np.random.default_rng(zlib.crc32(signals.tobytes()))
    white = rng.standard_normal((*signals.shape, 2 * PILOTS)).view(np.complex128)
    samples = np.linalg.cholesky(covariances) @ white
    return np.linalg.solve(samples @ samples.conj().swapaxes(1, 2), signals[..., None])[..., 0]


def codebook_error_db() -> float:
    """The ``csi_error_db`` at which the median layer's estimate misses as much of it as Type II feedback would.

    That feedback keeps a user's four strongest beams of the best rotated DFT basis, and rounds their phases.
    """
    env = gym.make(NETWORK, **SETUP, codebook="identity", csi_error_db=None, interferers=0).unwrapped
    env.reset(seed=TEST_SEED)
    config, (rows, columns) = env.config, env.config.array_shape
    layers = env.channel.reshape(
        config.cells, config.subbands, config.users, config.user_layers, 2, rows, columns
    )
    power = (np.abs(layers) ** 2).sum(axis=(1, 4, 5, 6))
    beams = np.abs(np.fft.fft2(layers, (rows * OVERSAMPLING, columns * OVERSAMPLING))) ** 2 / (rows * columns)
    shares = beams.sum(axis=(1, 3, 4)) / power.sum(axis=2)[..., None, None]
    bases = shares.reshape(-1, rows, OVERSAMPLING, columns, OVERSAMPLING).transpose(0, 2, 4, 1, 3)
    strongest = np.sort(bases.reshape(len(bases), OVERSAMPLING**2, -1))[..., -CODEBOOK_BEAMS:]
    kept = strongest.sum(axis=2).max(axis=1) * np.sinc(1 / PHASES) ** 2
    # The keyword is relative to the mean power at one antenna, and a layer gathers more than that.
    at_antenna = (
        env.simulator.paths.beam_gain.reshape(len(kept), config.user_antennas, -1).sum(axis=2).mean(axis=1)
    )
    of_layer = power.mean(axis=2).ravel() / config.subbands
    return round(10 * np.log10(np.median((1 / kept - 1) * of_layer / at_antenna)), 1)


def causes(arguments: argparse.Namespace) -> Rows:
    drops, jobs = arguments.drops, arguments.jobs
    yield ["stand-in", "cell rate", "5th percentile"]
    error_db = codebook_error_db()
    feedback, receiver = {"csi_error_db": error_db}, {"receiver": "benchmarks.itu_gap:estimating_receiver"}
    plain = measured([SOLVER], NETWORK, drops, jobs=jobs, **SETUP)[SOLVER]
    for title, changes in {
        f"estimates as poor as Type II feedback (`csi_error_db={error_db}`)": feedback,
        f"interference that is estimated from {PILOTS} pilots": receiver,
        "both": feedback | receiver,
    }.items():
        result = measured([SOLVER], NETWORK, drops, jobs=jobs, **SETUP | changes)[SOLVER]
        yield [title, ratio(result, plain, "sum_rate"), ratio(result, plain, "p5_rate")]


if __name__ == "__main__":
    print_parts(__doc__, {"causes": causes}, drops=2)
