"""Whether the NR link holds its target BLER away from the presets, under ``robust-greedy``, as Markdown tables.

    python -m benchmarks.link_errors [PART ...] [--channels "FILE KEYWORD=VALUE ..." ...] [--drops 3] [--jobs 2]

powers    BeamSched-NR-v0 from 17 to 87 dBm, on the UMi table, on Munich and on each FILE
phones    BeamSched-NR-v1 over 60 dB of power, and from 3 to 120 km/h

A cell has the BLER of first tries above MCS 0, then the geometric-mean and the sum rate in Mbit/s. A * marks a result
that warns of its link. The drops are validation drops.
"""

import argparse
import shlex
from pathlib import Path
from typing import Any

from beamgym.cli.options import parse_settings
from beamgym.seeds import VALIDATION_SEED
from benchmarks.tables import Rows, chosen_parts, measured, print_table

POLICY = "robust-greedy"
POWERS_DBM, PHONE_POWERS_DBM, SPEEDS_KMH = (17, 32, 47, 67, 87), (17, 32, 47, 62, 77), (3, 10, 30, 60, 120)


def cell(env_id: str, arguments: argparse.Namespace, **keywords: Any) -> str:
    """One setting's figures."""
    result = measured([POLICY], env_id, arguments.drops, VALIDATION_SEED, jobs=arguments.jobs, **keywords)[
        POLICY
    ]
    mark = "*" * any("BLER" in text or "OLLA" in text for text in result.warnings)
    return f"{result.adapted_bler:.2f}{mark}, {result.geomean_mbps:.1f}, {result.sum_mbps:.0f}"


def powers(arguments: argparse.Namespace) -> Rows:
    yield ["channels", *(f"{power} dBm" for power in POWERS_DBM)]
    for source, *settings in map(shlex.split, ("umi", "munich", *arguments.channels)):
        keywords = {"channels": source, **parse_settings(settings)}
        cells = (cell("BeamSched-NR-v0", arguments, tx_power_dbm=each, **keywords) for each in POWERS_DBM)
        yield [Path(source).name, *cells]


def phones(arguments: argparse.Namespace) -> Rows:
    yield ["dBm", *map(str, PHONE_POWERS_DBM)]
    yield ["", *(cell("BeamSched-NR-v1", arguments, tx_power_dbm=power) for power in PHONE_POWERS_DBM)]
    yield ["km/h", *map(str, SPEEDS_KMH)]
    yield ["", *(cell("BeamSched-NR-v1", arguments, speed_mps=speed / 3.6) for speed in SPEEDS_KMH)]


PARTS = {"powers": powers, "phones": phones}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--channels", nargs="*", default=[], metavar="FILE")
    parser.add_argument("--drops", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    for part in chosen_parts(parser, arguments.parts, PARTS):
        print_table(PARTS[part](arguments))


if __name__ == "__main__":
    main()
