"""The command line. Each command is a module here with ``add_arguments(parser)`` and ``run(arguments)``."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from beamgym import __version__
from beamgym.cli.interrupts import INTERRUPTED, second_interrupt_exits
from beamgym.errors import InputError, unknown_name

COMMANDS = {
    "bench": "compare policies on the same drops, fading and arrivals",
    "train": "train an agent, save it and benchmark it",
    "reproduce": "rerun the paper's figures and our three studies",
    "dataset": "record a policy's demonstrations as a Minari data set",
    "inspect": "show what is understood of a channel file",
    "calibrate": "set our TR 38.901 distributions beside 3GPP's",
    "render": "write a GIF of a policy at work",
    "compile": "build the kernels ahead of time, on all cores",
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


def _plain_warnings() -> Any:
    """A ``showwarning`` that prints each message once, without the line of code that raised it."""
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"beamgym: warning: {message}", file=sys.stderr)

    return show


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 2 for a user's mistake, 130 after Ctrl-C."""
    words = list(sys.argv[1:] if argv is None else argv)
    chosen = words[0] if words and not words[0].startswith("-") else None
    if isinstance(sys.stdout, io.TextIOWrapper):  # As on stderr, what the console cannot show is escaped.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if chosen is not None and chosen not in COMMANDS:
            raise unknown_name("command", chosen, COMMANDS)
        arguments = _parser(chosen).parse_args(words)
        with second_interrupt_exits(), warnings.catch_warnings():
            warnings.showwarning = _plain_warnings()
            status = import_module(f"beamgym.cli.{arguments.command}").run(arguments) or 0
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # The reader closed the pipe early, as ``head`` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        print(f"beamgym: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nbeamgym: interrupted", file=sys.stderr)
        return INTERRUPTED
