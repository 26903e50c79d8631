"""``beamgym inspect``: print how a channel file is read, and save a picture of its beam power."""

import argparse
import os
import shlex
import subprocess
import warnings
from pathlib import Path
from typing import Any

from beamgym.channels.options import HELP, READ_OPTIONS
from beamgym.channels.recorded import RecordedChannel
from beamgym.channels.summary import Summary
from beamgym.channels.traced import TracedChannel
from beamgym.cli.options import add_set_option, parse_settings, parse_value
from beamgym.engine.config import configure
from beamgym.errors import InputError
from beamgym.reports.tables import printable

ENV_ID = "BeamSched-Channels-v0"
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")

_NUMERIC = ("array_position", "file_power_dbm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the file, a flag for each argument of ``load_channels``, and ``--set`` for the env's other keywords."""
    parser.add_argument("file", help="a channel file, a DeepMIMO scenario folder, munich or umi")
    for name in READ_OPTIONS:
        kind = parse_value if name in _NUMERIC else str
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, help=HELP[name])
    add_set_option(parser, "antennas=8x8, coverage_db=30 or any of the flags above")
    picture = parser.add_mutually_exclusive_group()
    picture.add_argument("--out", type=Path, help="where to save the picture (default: NAME.beams.png)")
    picture.add_argument("--no-picture", action="store_true", help="print the text only")


def run(arguments: argparse.Namespace) -> None:
    """Describe the channels as an env with these keywords would use them."""
    if arguments.out is not None and arguments.out.suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(f"--out {arguments.out} is not a picture. End it in {', '.join(PICTURE_SUFFIXES)}.")
    keywords = parse_settings(arguments.set)
    flags = {name: getattr(arguments, name) for name in READ_OPTIONS if getattr(arguments, name) is not None}
    for name, value in {**flags, "channels": arguments.file}.items():
        if keywords.setdefault(name, value) != value:
            raise InputError(f"{name} is given twice, as {value!r} and as {keywords[name]!r}. Leave one out.")
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", UserWarning)
        _, model = configure(**keywords)
    if not isinstance(model, TracedChannel | RecordedChannel):
        raise InputError(
            f"{arguments.file} is a channel model, with no file to inspect. Give a channel file."
        )
    summary = Summary(model)
    warned = [("warning", str(caution.message)) for caution in cautions]
    for label, text in [*summary.lines(), *warned, *_next_steps(keywords)]:
        print(f"{label:<10}{printable(text)}")
    if not arguments.no_picture:
        from beamgym.plots.channels import channels_figure
        from beamgym.plots.style import save_figure

        out = arguments.out or Path(f"{Path(model.population.channels.source).stem}.beams.png")
        save_figure(channels_figure(summary), out)
        print(f"{'picture':<10}{out}")


def _next_steps(keywords: dict[str, Any]) -> list[tuple[str, str]]:
    """How to use the channels as they were just read, from Python and from a shell."""
    ordered = {"channels": keywords["channels"], **keywords}
    call = ", ".join([repr(ENV_ID), *(f"{name}={value!r}" for name, value in ordered.items())])
    words = ["beamgym", "bench", "--env", ENV_ID, "--set"]
    words += [f"{name}={_as_typed(value)}" for name, value in ordered.items()]
    command = subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
    return [("use", f"gym.make({call})"), ("", command)]


def _as_typed(value: Any) -> str:
    """Text that ``--set`` reads as this value."""
    return value if isinstance(value, str) and parse_value(value) == value else repr(value)
