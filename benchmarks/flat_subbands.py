"""What a flat sub-band stands for: the rate that is left when one precoder serves a group of resource blocks.

    python -m benchmarks.flat_subbands

The NR cell is made with 105 sub-bands, about one for each resource block, with exact channels and Shannon's rates.
Each 15 of them, which make a sub-band of the NR ids, get the users that ``pf-greedy`` picks at their centre. A group's
precoder is built on the channel at its own centre. The rates are over those with a precoder for each block.
"""

import gymnasium as gym
import numpy as np

from baselines.standard import PFGreedy
from beamgym.policies.view import View
from beamgym.radio.grant import NOBODY
from benchmarks.tables import TEST_SEED, print_table

BLOCKS, SUBBANDS, GROUPS, DROPS = 15, 7, (1, 3, 5, 15), 20
EXACT = {"link": "shannon", "csi_period": 1, "csi_delay": 0, "csi_error_db": None}


def sum_rates(seed: int) -> np.ndarray:
    """One drop's sum rate in its first slot, for each size of group."""
    envs = [gym.make("BeamSched-NR-v0", subbands=count, **EXACT) for count in (SUBBANDS, SUBBANDS * BLOCKS)]
    for env in envs:
        env.reset(seed=seed)
    coarse, fine = (View(env.unwrapped.simulator, 0, "instantaneous") for env in envs)
    (users, beams), rates = PFGreedy().schedule(coarse), np.zeros(len(GROUPS))
    for chosen, channels in zip(users, np.split(fine.channel, SUBBANDS), strict=True):
        matrices = channels[:, chosen[chosen != NOBODY]][:, :, beams].conj()
        for index, size in enumerate(GROUPS):
            rates[index] += fine.scorer.rates(
                matrices, None, matrices[size // 2 :: size].repeat(size, axis=0)
            ).sum()
    return rates


def main() -> None:
    rates = np.sum([sum_rates(TEST_SEED + drop) for drop in range(DROPS)], axis=0)
    print_table(
        [["resource blocks", *map(str, GROUPS)], ["rate", *(f"{rate / rates[0]:.2f}" for rate in rates)]]
    )


if __name__ == "__main__":
    main()
