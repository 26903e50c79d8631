"""Policies that game the headline metrics of files and video, over ``robust-greedy``, as a Markdown table.

    python -m benchmarks.cheats [--drops 10] [--long-drops 3] [--jobs 2]

Each is ``robust-greedy`` with one dishonest change. A cell is its headline metric over the solver's, with a paired 95%
interval on test drops, in episodes of the usual length and of four times that. None should be above 1.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np

from baselines.standard import RobustGreedy
from beamgym.mac.schedule import Schedule
from beamgym.policies.view import View
from beamgym.registration import LONGER_EPISODES
from benchmarks.tables import Rows, measured, print_table, ratio

SOLVER = "robust-greedy"


class OnlyTheStrong(RobustGreedy):
    """Never serves the weakest ``share`` of the users."""

    def __init__(self, share: float) -> None:
        super().__init__()
        self.share = share

    def weights(self, view: View) -> np.ndarray:
        gains = view.beam_gain.sum(axis=1)
        return super().weights(view) * (gains > np.quantile(gains, self.share))


class DropsOldPackets(RobustGreedy):
    """Gives up on a user whose oldest packet has waited for more than so many ``slots``."""

    def __init__(self, slots: int) -> None:
        super().__init__()
        self.slots = slots

    def weights(self, view: View) -> np.ndarray:
        return super().weights(view) * (view.head_age <= self.slots)


class LosesBits(RobustGreedy):
    """Empties the queues of users whose oldest packet has waited for so many ``slots``, by sending on no beam."""

    def __init__(self, slots: int) -> None:
        super().__init__()
        self.slots = slots

    def schedule(self, view: View) -> Any:
        old = np.flatnonzero(view.head_age > self.slots)[: view.config.streams]
        # One slot in four is given to that, so that the other users are still served.
        return (
            Schedule(old, np.zeros(0, np.int64))
            if len(old) and view.step % 4 == 0
            else super().schedule(view)
        )


CASES = {
    "BeamSched-NR-FTP-v0": ("active_throughput", 0.1, 600),
    "BeamSched-NR-XR-v0": ("satisfied_share", 0.25, 12),
}
"""For each id: its headline, the share of users that counts as weak, and the age in slots that counts as old."""


def table(arguments: argparse.Namespace) -> Rows:
    yield ["env", "slots", "drops", "serves only the strong", "drops old packets", "loses bits"]
    for env_id, (metric, share, slots) in CASES.items():
        cheats = {
            "strong": partial(OnlyTheStrong, share),
            "old": partial(DropsOldPackets, slots),
            "loses": partial(LosesBits, slots),
        }
        for times, drops in ((1, arguments.drops), (4, arguments.long_drops)):
            steps = times * LONGER_EPISODES[env_id]
            found = measured(
                {SOLVER: SOLVER, **cheats}, env_id, drops, jobs=arguments.jobs, max_episode_steps=steps
            )
            yield [
                env_id,
                f"{steps:,}",
                str(drops),
                *(ratio(found[name], found[SOLVER], metric) for name in cheats),
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--drops", type=int, default=10)
    parser.add_argument("--long-drops", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    print_table(table(parser.parse_args()))


if __name__ == "__main__":
    main()
