"""A folder that keeps each finished job, so that an interrupted run can resume."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from beamgym.atomic import atomic_path, write_atomically
from beamgym.errors import InputError
from beamgym.jobs.job import Job

FORMAT = "beamgym-store"
FORMAT_VERSION = 1
_MANIFEST = "store.json"
_SUFFIX = ".job"
_NOT_SET = "not set"


class Store:
    """Opens or creates ``folder`` for a run with these ``settings``: a mapping that JSON can hold.

    A folder that holds jobs made under other settings is refused, unless ``restart`` empties it first.
    """

    def __init__(
        self, folder: str | os.PathLike[str], settings: Mapping[str, Any], *, restart: bool = False
    ) -> None:
        self.folder = Path(folder)
        settings = _as_json(settings)
        earlier = self._earlier_settings()
        if earlier is not None and restart:
            self.discard()
        elif earlier is not None and len(self):
            self._require_same(earlier, settings)
        manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "settings": settings}
        write_atomically(self.folder / _MANIFEST, json.dumps(manifest, indent=1))

    def __len__(self) -> int:
        return sum(1 for _ in self.folder.glob(f"[!.]*{_SUFFIX}"))

    def has(self, job: Job) -> bool:
        """Whether the job's value is here and whole. One that was made under other settings is refused."""
        try:
            with zipfile.ZipFile(self._path(job)) as archive:
                header = json.loads(archive.read("job.json"))
                if archive.testzip() is not None or header["key"] != job.key:
                    return False
                earlier = header["settings"]
        except (FileNotFoundError, zipfile.BadZipFile, EOFError, KeyError, ValueError):
            return False
        self._require_same(earlier, _as_json(job.settings))
        return True

    def read(self, job: Job) -> bytes:
        """The packed value of a job that the store has."""
        with zipfile.ZipFile(self._path(job)) as archive:
            return archive.read("value.npz")

    def write(self, job: Job, packed: bytes) -> None:
        """Keep a job's packed value."""
        header = json.dumps({"key": job.key, "settings": _as_json(job.settings)})
        with atomic_path(self._path(job)) as draft, zipfile.ZipFile(draft, "w") as archive:
            archive.writestr("job.json", header)
            archive.writestr("value.npz", packed)

    def discard(self) -> None:
        """Remove the store's own files, and the folder if nothing else is in it."""
        discard_store(self.folder)

    def _path(self, job: Job) -> Path:
        digest = hashlib.sha256(job.key.encode(errors="backslashreplace")).hexdigest()
        return self.folder / f"{digest[:32]}{_SUFFIX}"

    def _earlier_settings(self) -> Any:
        path = self.folder / _MANIFEST
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"Cannot keep finished jobs in {self.folder}: it is a file. Give a folder.")
        if not path.exists():
            if any(self.folder.glob("[!.]*")):
                raise InputError(
                    f"Cannot keep finished jobs in {self.folder}: it holds other files and no {_MANIFEST}. "
                    "Give a new or an empty folder."
                )
            return None
        damaged = InputError(
            f"{path} is damaged, or is not beamgym's. Give another folder, or delete this one."
        )
        try:
            manifest = json.loads(path.read_bytes())
            kind, version = manifest["format"], int(manifest["format_version"])
        except (ValueError, KeyError, TypeError) as error:
            raise damaged from error
        if kind == FORMAT and version > FORMAT_VERSION:
            raise InputError(
                f"{self.folder} has format version {version}, and this beamgym reads up to {FORMAT_VERSION}. "
                "Upgrade beamgym, or give another folder."
            )
        if kind != FORMAT or not isinstance(manifest.get("settings"), dict):
            raise damaged
        return manifest["settings"]

    def _require_same(self, earlier: Any, settings: Any) -> None:
        differences = list(_differences(earlier, settings, ""))
        if differences:
            more = f"; and {len(differences) - 6} more" if len(differences) > 6 else ""
            raise InputError(
                f"Cannot resume from {self.folder}, which was made under other settings: "
                f"{'; '.join(differences[:6])}{more}. Restore them, or delete that folder to start afresh."
            )


def discard_store(folder: str | os.PathLike[str]) -> None:
    """``Store.discard`` for a store that is not open. The manifest goes last, so this can be interrupted."""
    folder = Path(folder)
    if (folder / _MANIFEST).exists():
        for path in (*folder.glob(f"*{_SUFFIX}"), folder / _MANIFEST):
            path.unlink(missing_ok=True)
        with suppress(OSError):
            folder.rmdir()


def _as_json(settings: Mapping[str, Any]) -> Any:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return os.fspath(value)

    return json.loads(json.dumps(dict(settings), default=plain))


def _differences(earlier: Any, now: Any, name: str) -> Iterator[str]:
    if isinstance(earlier, dict) and isinstance(now, dict):
        for key in {**earlier, **now}:
            inner = f"{name}.{key}" if name else key
            yield from _differences(earlier.get(key, _NOT_SET), now.get(key, _NOT_SET), inner)
    elif earlier != now and repr(earlier) != repr(now):  # NaN differs from itself.
        yield f"{name} was {_brief(earlier)} and is now {_brief(now)}"


def _brief(value: Any) -> str:
    text = _NOT_SET if value is _NOT_SET else repr(value)
    return text if len(text) <= 70 else f"{text[:67]}..."
