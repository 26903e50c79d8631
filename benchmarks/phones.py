"""What each part of ``BeamSched-NR-v1`` is worth, and how the schedulers rank there, as Markdown tables.

    python -m benchmarks.phones [PART ...] [--drops 10] [--jobs 2]

parts      robust-greedy with one part of the cell taken away or changed
order      the schedulers, with one antenna at a user and with four
capacity   the share of satisfied video users, against their number

Ratios have paired 95% intervals over test drops.
"""

import argparse
from typing import Any

from benchmarks.tables import Rows, print_parts, ratio, stored

CELL, VIDEO, SOLVER = "BeamSched-NR-v1", "BeamSched-NR-XR-v1", "robust-greedy"
ONE_ANTENNA = {"user_antennas": 1, "user_layers": 1, "user_polarisations": 1}
# What is measured, with the keywords of the cell that has it and of the cell that lacks it.
CHANGES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "four antennas with two layers, over one antenna": ({}, ONE_ANTENNA),
    "four antennas with one layer, over one antenna": ({"user_layers": 1}, ONE_ANTENNA),
    "MMSE-IRC, over MRC": ({}, {"receiver": "mrc"}),
    "a second layer": ({}, {"user_layers": 1}),
    "`robust-rzf`, over `rzf`": ({}, {"precoder": "rzf"}),
    "the same with all users at 30 km/h": (
        {"speed_mps": 30 / 3.6},
        {"speed_mps": 30 / 3.6, "precoder": "rzf"},
    ),
    "32 beams, over 16": ({"beams": 32}, {}),
    "64 beams, over 16": ({"beams": 64}, {}),
}
SCHEDULERS = ("round-robin", "single-user", "sus", "pf-greedy", SOLVER)
VIDEO_USERS = (6, 10, 14)


def _played(policies: Any, env_id: str, arguments: argparse.Namespace, **keywords: Any) -> Any:
    return stored("phones", policies, env_id, arguments.drops, arguments.jobs, **keywords)


def parts(arguments: argparse.Namespace) -> Rows:
    yield ["what is added", "geometric mean", "5th percentile", "sum rate"]
    for title, cells in CHANGES.items():
        with_it, without = (_played([SOLVER], CELL, arguments, **keywords)[SOLVER] for keywords in cells)
        yield [
            title,
            *(ratio(with_it, without, metric) for metric in ("geomean_rate", "p5_rate", "sum_rate")),
        ]


def order(arguments: argparse.Namespace) -> Rows:
    """A cell has the ratios of the geometric mean and of the 5th percentile to those of ``robust-greedy``."""
    four, one = (_played(SCHEDULERS, CELL, arguments, **keywords) for keywords in ({}, ONE_ANTENNA))
    yield [
        "scheduler",
        "one antenna",
        "its 5th percentile",
        "four antennas",
        "its 5th percentile",
        "Mbit/s",
        "rank 2",
    ]
    for name in SCHEDULERS:
        ratios = (
            ratio(each[name], each[SOLVER], key)
            for each in (one, four)
            for key in ("geomean_rate", "p5_rate")
        )
        second = four[name]["rank_shares"][1]
        yield [f"`{name}`", *ratios, f"{four[name].geomean_mbps:.1f}", f"{second:.0%}"]


def capacity(arguments: argparse.Namespace) -> Rows:
    yield ["users", "satisfied", "late frames", "late frames of the weakest", "utilisation"]
    for users in VIDEO_USERS:
        result = _played([SOLVER], VIDEO, arguments, users=users)[SOLVER]
        shares = result.satisfied_share, result.late_share, result.p95_late_share, result.utilisation
        yield [str(users), *(f"{share:.1%}" for share in shares)]


PARTS = {each.__name__: each for each in (parts, order, capacity)}


if __name__ == "__main__":
    print_parts(__doc__, PARTS, drops=10)
