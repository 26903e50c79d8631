"""``beamgym calibrate``: TR 38.901's large-scale calibration, beside the results of 3GPP's companies."""

import argparse
from pathlib import Path

import numpy as np

from beamgym.channels.tr38901.calibration import (
    LABELS,
    REPORTED,
    REPORTED_CARRIER_GHZ,
    REPORTED_PERCENTILES,
    calibration_drop,
)
from beamgym.channels.tr38901.scenarios import SCENARIOS
from beamgym.plots.calibration import calibration_figure
from beamgym.plots.style import save_figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of the command."""
    parser.add_argument(
        "--users", type=int, default=100_000, metavar="N", help="of each scenario (default: %(default)s)"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the drops (default: %(default)s)")
    parser.add_argument(
        "--out", type=Path, default="figures", metavar="DIR", help="the folder (default: %(default)s)"
    )


def run(arguments: argparse.Namespace) -> None:
    """Print a Markdown table of the percentiles, and write a picture for each scenario."""
    drops = {
        name: calibration_drop(name, REPORTED_CARRIER_GHZ, arguments.users, arguments.seed)
        for name in SCENARIOS
    }
    arguments.out.mkdir(parents=True, exist_ok=True)
    print(f"| dB | {' | '.join(f'{each}%' for each in REPORTED_PERCENTILES)} |")
    print(f"|---|{'--:|' * len(REPORTED_PERCENTILES)}")
    within = []
    for scenario, drop in drops.items():
        for name, label in LABELS.items():
            ours = np.percentile(getattr(drop, name), REPORTED_PERCENTILES)
            _, lowest, highest = REPORTED[scenario][name]
            cells = (f"{a:.1f} [{b:.1f}, {c:.1f}]" for a, b, c in zip(ours, lowest, highest, strict=True))
            print(f"| {SCENARIOS[scenario].name} {label} | {' | '.join(cells)} |")
            within += list((lowest <= ours) & (ours <= highest))
    print(
        f"\n{sum(within)} of {len(within)} percentiles are within the companies' range, which is in brackets."
    )
    for scenario, drop in drops.items():
        save_figure(calibration_figure(scenario, drop), path := arguments.out / f"calibration-{scenario}.png")
        print(f"Wrote {path}")
