"""A folder that keeps each finished job, so that an interrupted run can resume.

``store.json`` holds the run's settings. Each job is a zip archive of ``value.npz`` (see ``packing``) and
``job.json``: its key, settings and identity, and a digest of the run's settings. Format 1 lacked the last two.
A store of format 1 or of other software versions moves into ``earlier/`` unchanged, and is only read from then on.
"""

import hashlib
import json
import os
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from beamgym.atomic import atomic_path, write_atomically
from beamgym.errors import InputError
from beamgym.jobs.job import Job
from beamgym.jobs.lock import InUseError, locked
from beamgym.jobs.settings import as_json, differences

FORMAT = "beamgym-store"
FORMAT_VERSION = 2
_MANIFEST, _EARLIER = "store.json", "earlier"
_JOBS = f"{'[0-9a-f]' * 32}.job"
_DRAFTS = (".*.partial.job", ".store.*.partial.json")  # A killed ``atomic_path`` leaves these.


class StoredJob(dict[str, Any]):
    """The settings of a stored job, with the settings of its ``run``, its ``identity`` and its ``packed`` value."""

    def __init__(self, header: dict[str, Any], run: dict[str, Any], packed: bytes) -> None:
        super().__init__(header["settings"])
        self.run, self.identity, self.packed = run, header.get("identity"), packed


class Store:
    """Opens or creates ``folder`` for a run with these ``settings``: a mapping that JSON can hold.

    A folder that holds jobs made under other settings is refused, unless ``restart`` empties it first. So is
    one that another run is using.

    A folder of format 1, or one made with other ``versions`` of the software, is opened and loses nothing.
    ``upgrade(stored_settings)`` rewrites its run's settings to today's form, and ``vouch(job, stored_settings)`` says
    whether a job's value still holds. If not, the job runs again. Without ``vouch``, only values of format 1 are
    reused, for jobs that ask for no identity.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        settings: Mapping[str, Any],
        *,
        restart: bool = False,
        vouch: Callable[[Job, Mapping[str, Any]], bool] | None = None,
        upgrade: Callable[[dict[str, Any]], dict[str, Any]] = dict,
        versions: Mapping[str, str] | None = None,
    ) -> None:
        self.folder = Path(folder)
        self._versions = {} if versions is None else {"versions": dict(versions)}
        self._settings = as_json({**settings, **self._versions})
        self._vouch, self._upgrade = vouch, upgrade
        self._uses = 0
        self._unidentified = uuid.uuid4().hex  # It replaces an identity of None, and matches no later run.
        _read_manifest(self.folder)  # Nothing is written to a folder that is not a store, not even the lock.
        with locked(self.folder):
            if restart:
                _empty(self.folder)
            self._claim()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep other runs out for the length of a block, as ``run_jobs`` does while it runs.

        Inside one block, a job whose identity is None runs only once.
        """
        self._uses += 1
        try:
            with locked(self.folder):
                self._claim()  # Another run may have come and gone since the store was opened.
                yield
        finally:
            self._uses -= 1
            if not self._uses:
                self._unidentified = uuid.uuid4().hex

    def __len__(self) -> int:
        paths = *self.folder.glob(_JOBS), *self.folder.glob(f"{_EARLIER}/*/{_JOBS}")
        return len({path.name for path in paths})

    def has(self, job: Job) -> bool:
        """Whether the value of ``job`` is here, whole and current. One made under other settings is refused."""
        return self.load(job) is not None

    def has_file(self, job: Job) -> bool:
        """Whether anything is stored under the key of ``job``, even if it is damaged or out of date."""
        return any((folder / _file_name(job)).exists() for folder in (self.folder, *self._earlier))

    def load(self, job: Job) -> bytes | None:
        """The packed value of ``job`` if the store ``has`` it, or else None."""
        if (stored := _read_job(self.folder, self._manifest, job)) is not None:
            self._require_same(stored, as_json(job.settings))
            return stored.packed if stored.identity == self._identity(job) else None
        for folder, manifest in self._earlier.items():
            if (stored := _read_job(folder, manifest, job)) is not None and self._still_holds(job, stored):
                with suppress(OSError):  # The copy has today's identity, so that a later change is noticed.
                    self.write(job, stored.packed)
                return stored.packed
        return None

    def read(self, job: Job) -> bytes:
        """The packed value of a ``job`` that the store has."""
        if (packed := self.load(job)) is None:
            raise FileNotFoundError(f"{self.folder} has no value for the job {job.key!r}.")
        return packed

    def write(self, job: Job, packed: bytes) -> None:
        """Keep the ``packed`` value of ``job``."""
        run = _digest(self._manifest["settings"])
        header = {
            "key": job.key,
            "settings": as_json(job.settings),
            "identity": self._identity(job),
            "run": run,
        }
        with atomic_path(self.folder / _file_name(job)) as draft, zipfile.ZipFile(draft, "w") as archive:
            archive.writestr("job.json", json.dumps(header))
            archive.writestr("value.npz", packed)

    def discard(self) -> None:
        """Remove the store's own files, and the folder if nothing else is in it."""
        discard_store(self.folder)

    def _identity(self, job: Job) -> str:
        return self._unidentified if job.identity is None else job.identity

    def _has_same_versions(self, settings: Mapping[str, Any]) -> bool:
        return all(settings.get(key) == value for key, value in self._versions.items())

    def _still_holds(self, job: Job, stored: StoredJob) -> bool:
        """Whether a job from an earlier store can be reused."""
        if self._has_same_versions(stored.run) and (stored.identity is not None or self._vouch is None):
            return stored == as_json(job.settings) and (stored.identity or "") == job.identity
        return job.identity is not None and self._vouch is not None and self._vouch(job, stored)

    def _upgraded(self, manifest: dict[str, Any]) -> dict[str, Any]:
        """The settings of a stored run, in a form that can be compared with this run's."""
        stored = manifest["settings"]
        if manifest["format_version"] > 1 and self._has_same_versions(stored):
            return stored
        return as_json({**self._upgrade(stored), **self._versions})

    def _claim(self) -> None:
        """Make the manifest this run's, unless the folder has jobs of other settings. The lock must be held."""
        found = _read_manifest(self.folder)
        self._manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "settings": self._settings}
        if found is not None and len(self):
            self._require_same(self._upgraded(found), self._settings)
            if _has_format_1_jobs(found) or not self._has_same_versions(found["settings"]):
                _set_aside(self.folder, found)
            else:
                self._manifest = found  # A new one would have another digest if 30 has become 30.0.
        if json.dumps(self._manifest) != json.dumps(found):
            write_atomically(self.folder / _MANIFEST, json.dumps(self._manifest, indent=1))
        self._earlier = {}
        for folder in sorted(self.folder.glob(f"{_EARLIER}/*")):
            with suppress(InputError):  # A damaged earlier store only means that its jobs run again.
                manifest = _read_manifest(folder)
                if manifest is not None and not any(differences(self._upgraded(manifest), self._settings)):
                    self._earlier[folder] = manifest

    def _require_same(self, earlier: Any, settings: Any) -> None:
        found = list(differences(earlier, settings))
        if found:
            more = f"; and {len(found) - 6} more" if len(found) > 6 else ""
            raise InputError(
                f"Cannot resume from {self.folder}, which was made under other settings: "
                f"{'; '.join(found[:6])}{more}. Restore them, or delete that folder to start afresh."
            )


def _file_name(job: Job) -> str:
    return f"{hashlib.sha256(job.key.encode(errors='backslashreplace')).hexdigest()[:32]}.job"


def _digest(settings: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()


def _has_format_1_jobs(manifest: Mapping[str, Any]) -> bool:
    return manifest["format_version"] == 1 or "from_format_1" in manifest


def _read_job(folder: Path, manifest: dict[str, Any], job: Job) -> StoredJob | None:
    """What ``folder`` holds under the job's key, if it is whole and belongs to the run of this ``manifest``."""
    try:
        with zipfile.ZipFile(folder / _file_name(job)) as archive:
            header, packed = json.loads(archive.read("job.json")), archive.read("value.npz")
        run = manifest["settings"]
        belongs = header["run"] == _digest(run) if "run" in header else _has_format_1_jobs(manifest)
        return StoredJob(header, run, packed) if belongs and header["key"] == job.key else None
    except Exception:  # Reading checks the CRCs. A damaged directory can make zipfile raise anything.
        return None


def _set_aside(folder: Path, manifest: dict[str, Any]) -> None:
    """Move the jobs to a store of their own under ``earlier/``. If this is interrupted, the next run completes it."""
    target = folder / _EARLIER / _digest(manifest)[:12]
    write_atomically(target / _MANIFEST, json.dumps(manifest, indent=1))
    for path in list(folder.glob(_JOBS)):
        path.replace(target / path.name)


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    """The checked manifest. None for a new store, and for one that has only its jobs left."""
    path = folder / _MANIFEST
    if folder.exists() and not folder.is_dir():
        raise InputError(f"Cannot keep finished jobs in {folder}: it is a file. Give a folder.")
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        ours = {path, *(each.parents[1] for each in folder.glob(f"{_EARLIER}/*/{_MANIFEST}"))}
        if any(not each.match(_JOBS) and each not in ours for each in folder.glob("[!.]*")):
            raise InputError(
                f"Cannot keep finished jobs in {folder}: it holds other files and no {_MANIFEST}. "
                "Give a new or an empty folder."
            ) from None
        return None
    damaged = InputError(f"{path} is damaged, or is not beamgym's. Give another folder, or delete this one.")
    try:
        manifest = json.loads(content)
        kind, version = manifest["format"], int(manifest["format_version"])
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise damaged from error
    if kind == FORMAT and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this beamgym reads up to {FORMAT_VERSION}. "
            "Upgrade beamgym, or give another folder."
        )
    if kind != FORMAT or not isinstance(manifest.get("settings"), dict):
        raise damaged
    return manifest


def discard_store(folder: str | os.PathLike[str]) -> None:
    """``Store.discard`` for a store that is not open. One that another run has begun to use is left to it."""
    folder = Path(folder)
    if (folder / _MANIFEST).exists():
        with suppress(InUseError):
            with locked(folder):
                _empty(folder)
            with suppress(OSError):
                folder.rmdir()


def _empty(folder: Path) -> None:
    """Remove a store's files. The manifest goes last, so that this can be interrupted."""
    for manifest in list(folder.glob(f"{_EARLIER}/*/{_MANIFEST}")):
        _empty(manifest.parent)
        with suppress(OSError):  # A folder that holds other files stays.
            manifest.parent.rmdir()
            manifest.parent.parent.rmdir()
    for pattern in (_JOBS, *_DRAFTS, _MANIFEST):
        for path in list(folder.glob(pattern)):
            path.unlink(missing_ok=True)
