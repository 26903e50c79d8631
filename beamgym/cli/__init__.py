"""The command line. Each command is a module here with ``add_arguments(parser)`` and ``run(arguments)``."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from beamgym import __version__
from beamgym.errors import InputError, unknown_name

COMMANDS = {
    "bench": "compare policies on the same drops, fading and arrivals",
    "train": "train an agent, save it and benchmark it",
    "reproduce": "rerun the paper's figures and our two studies",
    "dataset": "record a policy's demonstrations as a Minari data set",
    "inspect": "show what is understood of a channel file",
    "render": "write a GIF of a policy at work",
}


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """Only the chosen command is imported, since some of them load torch."""
    parser = argparse.ArgumentParser(prog="beamgym", description="User and beam scheduling for massive MIMO.")
    parser.add_argument("--version", action="version", version=f"beamgym {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            import_module(f"beamgym.cli.{name}").add_arguments(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 2 for a user's mistake, 130 after Ctrl-C."""
    words = list(sys.argv[1:] if argv is None else argv)
    chosen = words[0] if words and not words[0].startswith("-") else None
    try:
        if chosen is not None and chosen not in COMMANDS:
            raise unknown_name("command", chosen, COMMANDS)
        arguments = _parser(chosen).parse_args(words)
        return import_module(f"beamgym.cli.{arguments.command}").run(arguments) or 0
    except (InputError, OSError) as error:
        print(f"beamgym: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nbeamgym: interrupted", file=sys.stderr)
        return 130
