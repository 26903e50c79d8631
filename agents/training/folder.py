"""A run's folder: made once, never overwritten, and holding the settings that a resume continues with."""

import dataclasses
import json
import os
from pathlib import Path

from agents.training.settings import Settings
from beamgym import __version__
from beamgym.atomic import write_atomically
from beamgym.compat.agent_files import upgraded_settings
from beamgym.errors import InputError

RUNS = Path("runs")
SETTINGS_FILE = "settings.json"
CHECKPOINT_FILE = "checkpoint.safetensors"
SETTINGS_VERSION = 2


def new_folder(settings: Settings, folder: str | os.PathLike[str] | None) -> Path:
    """Claim ``folder``, which must be new or empty, or else the first free ``runs/<algo>-<number>``."""
    # Defaults are spelled out, so that a run resumes alike under a release that has other ones.
    *imitation, last = (rounds for _, rounds in settings.plan)
    settings = dataclasses.replace(
        settings, rounds=last, imitation_rounds=imitation[0] if imitation else None
    )
    record = {"version": SETTINGS_VERSION, "beamgym": __version__, "settings": dataclasses.asdict(settings)}
    try:
        text = json.dumps(record, indent=2, default=os.fspath)
    except TypeError as error:
        raise InputError(
            "A run stores its settings as JSON. Give channels and codebooks as file paths, and numbers as "
            f"Python's own ({error})."
        ) from error
    path = _numbered_folder(settings.algo) if folder is None else Path(folder)
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(
            f"{path} already exists. Continue that run with --resume {path}, or choose a new --out."
        )
    write_atomically(path / SETTINGS_FILE, text + "\n")
    return path


def _numbered_folder(name: str) -> Path:
    number = 1
    while True:
        try:
            (path := RUNS / f"{name}-{number}").mkdir(parents=True)
            return path
        except FileExistsError:
            number += 1


def latest_folder() -> Path:
    """The run under ``runs/`` that was started last."""
    found = list(RUNS.glob(f"*/{SETTINGS_FILE}"))
    if not found:
        raise InputError(f"There is no run under {RUNS}/ to resume. Give its folder: --resume FOLDER.")
    return max(found, key=lambda path: path.stat().st_mtime_ns).parent


def stored_settings(folder: str | os.PathLike[str]) -> Settings:
    """The settings that a run was started with."""
    path = Path(folder, SETTINGS_FILE)
    if not path.is_file():
        raise InputError(f"{folder} has no {SETTINGS_FILE}, so it is not a run. Give the folder of one.")
    try:
        record = json.loads(path.read_bytes())
        if record["version"] <= SETTINGS_VERSION:
            return Settings(**upgraded_settings(record["settings"], record["version"]))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or start a new run.") from error
    raise InputError(
        f"{path} has format {record['version']}, and this beamgym reads up to {SETTINGS_VERSION}. Upgrade beamgym."
    )
