"""``beamgym reproduce``: the paper's figures and our studies, as pictures and CSV."""

import argparse

from tqdm import tqdm

from baselines.reproduce import EXPERIMENTS, reproduce
from beamgym.cli.options import add_job_options, job_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of the command."""
    parser.add_argument(
        "figures", nargs="*", metavar="FIGURE", help=f"any of {', '.join(EXPERIMENTS)} (default: all)"
    )
    parser.add_argument("--quick", action="store_true", help="fewer drops, blocks and points, at full size")
    parser.add_argument("--out", default="figures", metavar="DIR", help="the folder (default: %(default)s)")
    parser.add_argument("--drops", type=int, metavar="N", help="drops per point (default: each figure's own)")
    parser.add_argument("--blocks", type=int, metavar="N", help="fading blocks per drop (the paper has 1000)")
    parser.add_argument("--restart", action="store_true", help="forget the finished jobs in the folder")
    add_job_options(parser, all_cores=True)


def run(arguments: argparse.Namespace) -> None:
    """Run what is not finished yet, and name each file as it is written."""
    for path in reproduce(
        arguments.figures,
        arguments.out,
        quick=arguments.quick,
        drops=arguments.drops,
        blocks=arguments.blocks,
        restart=arguments.restart,
        progress="reproduce",
        **job_options(arguments),
    ):
        tqdm.write(f"Wrote {path}")
