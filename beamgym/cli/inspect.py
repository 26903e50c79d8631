"""``beamgym inspect``: print how a channel file is read, and save a picture of its beam power."""

import argparse
import os
import re
import shlex
import subprocess
import warnings
from pathlib import Path
from typing import Any

from beamgym.channels.files import load_channels
from beamgym.channels.options import HELP, READ_OPTIONS
from beamgym.channels.recorded import RecordedChannel
from beamgym.channels.settings import names_tr38901
from beamgym.channels.stations import NetworkTable
from beamgym.channels.summary import Summary
from beamgym.channels.traced import TracedChannel
from beamgym.channels.traced_network import TooFewUsers, TracedNetwork
from beamgym.cli.options import add_set_option, parse_settings, parse_value
from beamgym.engine.config import configure
from beamgym.errors import InputError
from beamgym.presets import overridden
from beamgym.registration import ALL_IDS
from beamgym.reports.tables import printable

ENV_ID, NETWORK_ID = "BeamSched-Channels-v0", "BeamSched-Network-v0"
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")

_NUMERIC = ("array_position", "file_power_dbm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the file, a flag for each argument of ``load_channels``, and ``--set`` for the env's other keywords."""
    parser.add_argument("file", help="a channel file, a folder of DeepMIMO or InSite, munich or umi")
    for name in READ_OPTIONS:
        kind = parse_value if name in _NUMERIC else str
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, help=HELP[name])
    add_set_option(parser, "antennas=8x8, coverage_db=30 or any of the flags above")
    picture = parser.add_mutually_exclusive_group()
    picture.add_argument("--out", type=Path, help="where to save the picture (default: NAME.beams.png)")
    picture.add_argument("--no-picture", action="store_true", help="print the text only")


def run(arguments: argparse.Namespace) -> None:
    """Describe the channels as an env with these keywords would use them. Several base stations make a network."""
    if arguments.out is not None and arguments.out.suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(f"--out {arguments.out} is not a picture. End it in {', '.join(PICTURE_SUFFIXES)}.")
    keywords = parse_settings(arguments.set)
    flags = {name: getattr(arguments, name) for name in READ_OPTIONS if getattr(arguments, name) is not None}
    if re.fullmatch(r"\d+(,\d+)+", flags.get("base_station", "")):
        flags["base_station"] = parse_value(flags["base_station"])
    for name, value in {**flags, "channels": arguments.file}.items():
        if keywords.setdefault(name, value) != value:
            raise InputError(f"{name} is given twice, as {value!r} and as {keywords[name]!r}. Leave one out.")
    env_id, presets, refusal = ENV_ID, {}, None
    if _is_network(keywords):
        env_id, presets = NETWORK_ID, ALL_IDS[NETWORK_ID] | {"preset": {"id": NETWORK_ID, "given": []}}
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", UserWarning)
        try:
            model: Any = configure(**overridden(presets, keywords))[1]
        except TooFewUsers as error:  # The cells are shown first, since they help to choose the fix.
            model, refusal = error.model, error
    if not isinstance(model, TracedChannel | TracedNetwork | RecordedChannel):
        raise InputError(
            f"{arguments.file} is a channel model, with no file to inspect. Give a channel file."
        )
    summary = Summary(model)
    warned = [
        ("" if row else "warning", line)
        for caution in cautions
        for row, line in enumerate(str(caution.message).split("\n"))
    ]
    lines = [line for line in summary.lines() if not (refusal and line[0] == "env")]
    for label, text in [*lines, *warned, *([] if refusal else _next_steps(env_id, keywords))]:
        print(f"{label:<10}{printable(text)}")
    if not arguments.no_picture:
        from beamgym.plots.channels import channels_figure
        from beamgym.plots.style import save_figure

        out = arguments.out or Path(f"{Path(model.population.channels.source).stem}.beams.png")
        save_figure(channels_figure(summary), out)
        print(f"{'picture':<10}{out}")
    if refusal:
        raise refusal


def _is_network(keywords: dict[str, Any]) -> bool:
    """Whether the keywords give several cells. A file is parsed only once, so this adds no time."""
    if names_tr38901(keywords["channels"]):
        return False
    with warnings.catch_warnings(action="ignore"):
        channels = load_channels(keywords["channels"], **{name: keywords.get(name) for name in READ_OPTIONS})
    return isinstance(channels, NetworkTable) or keywords.get("sectors", 1) != 1


def _next_steps(env_id: str, keywords: dict[str, Any]) -> list[tuple[str, str]]:
    """How to use the channels as they were just read, from Python and from a shell."""
    ordered = {"channels": keywords["channels"], **keywords}
    call = ", ".join([repr(env_id), *(f"{name}={value!r}" for name, value in ordered.items())])
    words = ["beamgym", "bench", "--env", env_id, "--set"]
    words += [f"{name}={_as_typed(value)}" for name, value in ordered.items()]
    command = subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
    return [("use", f"gym.make({call})"), ("", command)]


def _as_typed(value: Any) -> str:
    """Text that ``--set`` reads as this value."""
    return value if isinstance(value, str) and parse_value(value) == value else repr(value)
